"""A model seen as one normal vector over its rows, with the covariance Σ = Σₜ Zₜ Zₜᵀ ⊗ Kₜ.

For a Gaussian response the vector is the data less the trend. For counts it is the sampled
predictor less the trend. Either way, leaving rows out is conditioning on the others.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.effects.drawwise import Stacked, root_matrices
from fanova_jax.effects.families import Family
from fanova_jax.effects.gaussian.reduction import Reduction, generic_cases, reduce_design
from fanova_jax.effects.terms import Term
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Chosen, Fitted
from fanova_jax.posterior.predictor import linear_predictor

AtRows = Float[np.ndarray, "draw row"]
Across = Float[np.ndarray, "#draw unit unit"]


class State(NamedTuple):
    """Some draws.

    Attributes:
        levels: the variance of a constant that each kernel's functions hold as well.
        gap: the normal vector.
        predictor: the whole of it on the link scale, with the offset.
        source: what a joint model's link function reads at each row.
    """

    values: Stacked
    levels: Float[np.ndarray, "draw kernel"]
    gap: AtRows
    predictor: AtRows
    source: AtRows


class View(abc.ABC):
    """What scoring needs of a fit.

    Attributes:
        kernels: each Kₜ.
        pattern: for each unit, a number that it shares with those that are left out with it.
        cluster: for each unit, a number that it shares with all that Σ ties it to.
        types: how many units share a pattern.
        curve: the function through which a pattern's first type moves the others, if any.
        holds_source: whether the first type must stay at its draws, as other sites depend on it.
    """

    draws: Draws
    family: Family | None
    trials: Float[np.ndarray, " row"]
    kernels: list[Kernel]
    pattern: Int[np.ndarray, " unit"]
    cluster: Int[np.ndarray, " unit"]
    types: int = 1
    curve: Any = None
    holds_source: bool = False

    @abc.abstractmethod
    def state(self, chosen: Chosen) -> State: ...

    @abc.abstractmethod
    def across(self, state: State, units: np.ndarray) -> list[Across]:
        """Each Zₜ Zₜᵀ, among some units."""


class AnovaView(View):
    """With `shared`, Σ holds all terms. Without, those that units share stay at their draws."""

    def __init__(self, fitted: Fitted, shared: bool = True) -> None:
        spec, units = fitted.spec, len(fitted.draws.layout.units)
        self.fitted, self.shared = fitted, shared
        self.draws, self.family, self.trials = fitted.draws, fitted.family, fitted.trials
        self.terms = [t for t in spec.terms if shared or not spec.replicates and _is_private(t)]
        own = [kernel for kernel in (spec.level, spec.residual) if kernel]
        self.kernels = [*(term.kernel for term in self.terms), *own]
        self.pattern, self.cluster = np.arange(units), np.arange(units) * (not shared)
        for series in spec.replicates.rows if spec.replicates and not shared else ():
            self.cluster[series] = series[:, :1]

    def state(self, chosen: Chosen) -> State:
        spec, layout = self.fitted.spec, self.draws.layout
        predictor = linear_predictor(self.draws, chosen, units=False)
        whole = layout.y if self.family is None else linear_predictor(self.draws, chosen)
        gap, levels = whole - predictor, np.zeros((len(chosen), len(self.kernels)))
        for index, term in enumerate(self.terms):
            fields, _, levels[:, index] = self.fitted.process(term, chosen)
            at_rows = fields[:, term.level[spec.row_unit], spec.row_site]
            gap += at_rows * term.weight[spec.row_unit]
        whole = np.broadcast_to(whole, gap.shape)
        return State(self.fitted.values(chosen), levels, gap, whole, gap[:, :0])

    def loadings(self, state: State) -> list[Float[np.ndarray, "#draw unit contrast"]]:
        return [
            root_matrices(term.root, state.values, len(state.gap))[:, term.level]
            * term.weight[:, None]
            for term in self.terms
        ]

    def replicates(self, state: State, units: Any = slice(None)) -> Across | None:
        if (root := self.fitted.spec.replicates) is None:
            return None
        lower = root_matrices(root, state.values, len(state.gap))[:, units]
        return lower @ lower.swapaxes(1, 2)

    def across(self, state: State, units: np.ndarray) -> list[Across]:
        terms = [z[:, units] @ z[:, units].swapaxes(1, 2) for z in self.loadings(state)]
        own = self.replicates(state, units)
        own = np.eye(len(units))[None] if own is None else own
        return terms + [own] * (len(self.kernels) - len(terms))

    def reduction(self) -> Reduction:
        """Of the terms that units share."""
        if self.shared:
            return reduce_design(generic_cases(self.fitted.spec))
        return Reduction(np.zeros((len(self.pattern), 0)), (), ())


def _is_private(term: Term) -> bool:
    """Whether each unit has an independent function of its own, as a subject with one curve has."""
    if free_parameters(term.root):
        return False
    loading = np.asarray(term.loading())
    return np.allclose(loading @ loading.T, np.eye(len(loading)))
