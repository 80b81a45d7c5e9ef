"""A fit's draws beside the model that made them: what prediction, scoring and checks all read."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from fanova_jax.design.columns import first_rows
from fanova_jax.design.structure import TermSpec
from fanova_jax.design.trend import Trend
from fanova_jax.effects.batched import ByDraw, Covariances, solve_lower
from fanova_jax.effects.components import Component, Specification, Term
from fanova_jax.effects.kriging import jittered_cholesky
from fanova_jax.effects.rng import Keys, fold, key_of
from fanova_jax.errors import InputError
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import twin_of
from fanova_jax.posterior.predictor import EVERY, linear_predictor, units_at_rows
from fanova_jax.posterior.subsets import at_rows
from fanova_jax.solvers.base import Solver

Chosen = Int[np.ndarray, " draw"]
AtRows = Float[np.ndarray, "draw row"]


class Process(NamedTuple):
    """A term's draws as `centre` + `fields`, the latter with the prior H Hᵀ ⊗ (K + constant).

    Labelling moves a smooth term's average to its twin over the sites. Given what is left of the
    smooth, that average is normal: `centre` is its mean and `constant` its variance.
    """

    fields: Float[np.ndarray, "draw level site"]
    centre: Float[np.ndarray, "draw level 1"]
    constant: Float[np.ndarray, " draw"]

    @classmethod
    def plain(cls, fields: np.ndarray) -> "Process":
        return cls(fields, np.zeros((*fields.shape[:2], 1)), np.zeros(len(fields)))


class NormalVector(NamedTuple):
    """Some draws of the sum of some components at the rows, which has the covariance Σ Z Zᵀ ⊗ K.

    Attributes:
        constants: the variance of a constant that each component's fields hold as well.
        predictor: the whole predictor, with the offset.
        source: what a link term reads at each row.
    """

    values: ByDraw
    constants: Float[np.ndarray, "draw component"]
    vector: AtRows
    predictor: AtRows
    source: AtRows


@dataclass(frozen=True, eq=False)
class Fitted:
    """Draws are chosen by their positions among all chains, end to end.

    Attributes:
        wraps: whether the fields were made by the FFT, and so are periodic beyond its padding.
        arguments: those that the model was made with.
    """

    draws: Draws
    spec: Specification
    trend: Trend
    solver: Solver
    wraps: bool
    arguments: dict[str, Any]

    def at_rows(self, kept: Bool[np.ndarray, " row"]) -> Self:
        """It serves only to read those rows, and to replicate them."""
        return replace(self, draws=at_rows(self.draws, kept), spec=self.spec.with_rows(kept))

    def values(self, chosen: Chosen) -> dict[str, np.ndarray]:
        return {name: self._values[name][chosen] for name in free_parameters(self.spec)}

    def coefficients(self, chosen: Chosen) -> Float[np.ndarray, "draw coefficient"]:
        """In the order of the specification's columns."""
        columns = [self._values[f"trend.{name}"][chosen] for name in self.trend.names]
        stacked = np.stack(columns, axis=-1) if columns else np.empty((len(chosen), 0))
        return stacked.reshape(len(chosen), len(self.spec.trend.centre))

    def trend_in_mean(self, columns: Float[np.ndarray, "site coefficient"]) -> np.ndarray:
        """The columns as "mean" holds them: averaged, unless they depend on the domain alone."""
        apart = np.array([f"trend.{n}" in self.draws.row_trend for n in self.trend.names], bool)
        return np.where(apart, self.spec.trend.columns.mean(axis=0), columns)

    def effect(self, name: str, chosen: Chosen) -> Float[np.ndarray, "draw level site"]:
        """With zeros for the nested levels that do not exist."""
        effect = self.draws.effects[name].to_numpy()
        return np.nan_to_num(effect.reshape(self.draws.count, -1, effect.shape[-1])[chosen], False)

    def require_terms(self, wanted: str) -> None:
        """Refuse what is `wanted` if the model has no terms of a formula."""
        if not self.spec.terms:
            raise InputError(
                f"A joint model has no {wanted}. Use fit.predict for its intensities at new sites, "
                'and fj.compare against link="independent" to ask whether its types are linked.'
            )

    def terms(self) -> list[tuple[Term, TermSpec]]:
        """The components that carry over to new rows, each with the columns that pick its level."""
        specs = {term.name: term for term in self.draws.layout.terms}
        return [(term, specs[term.name]) for term in (*self.spec.terms, *self.spec.smooths)]

    def process(self, term: Term, chosen: Chosen) -> Process:
        fields = self.effect(term.name, chosen)
        if term.name == "mean":
            fields -= (self.coefficients(chosen) @ self._trend_at_sites.T)[:, None]
        if term.name not in self._smooths:
            return Process.plain(fields)
        name, covariances = self._smooths[term.name]
        lower = jittered_cholesky(covariances(self.values(chosen), len(chosen)))
        ones = solve_lower(lower, np.ones((*lower.shape[:2], 1)))
        white = solve_lower(lower, self.effect(name, chosen).swapaxes(1, 2))
        constant = 1 / np.square(ones).sum(axis=(1, 2))
        centre = -constant[:, None, None] * (white.swapaxes(1, 2) @ ones)
        return Process(fields - centre, centre, constant)

    def keys(self, seed: int, term: Term, *labels: str) -> Keys:
        """For the noise of each of a term's fields; `labels` name a new level."""
        return fold(key_of(self.seed(seed), term.name, *labels), np.arange(term.count))

    def unit_keys(self, seed: int, name: str, labels: Sequence[Sequence[str]]) -> Keys:
        """For the noise that is called `name`, of new units with these labels."""
        return np.concatenate([key_of(self.seed(seed), name, *unit) for unit in labels])

    def seed(self, seed: int) -> str:
        return f"{self.draws.run.get('seed')} {seed}"

    def normal_components(self, shared: bool) -> list[Component]:
        """Those that scoring integrates out. Without `shared`, the terms of several units stay."""
        alone = not self.spec.replicates
        terms = [term for term in self.spec.terms if shared or alone and _is_private(term)]
        return [*terms, *self.spec.per_unit]

    def normal_vector(self, components: list[Component], chosen: Chosen) -> NormalVector:
        """Of what the draws hold, so without a residual that was integrated out."""
        spec, held = self.spec, linear_predictor(self.draws, chosen, units=False)
        vector = units_at_rows(self.draws, chosen, EVERY) + np.zeros_like(held)
        whole, constants = held + vector, np.zeros((len(chosen), len(components)))
        for index, term in enumerate(components):
            if isinstance(term, Term):
                fields, _, constants[:, index] = self.process(term, chosen)
                at_rows = fields[:, term.level[spec.row_unit], spec.row_site]
                vector += at_rows * term.weight[spec.row_unit]
        return NormalVector(self.values(chosen), constants, vector, whole, vector[:, :0])

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {str(k): np.concatenate(v.to_numpy()) for k, v in self.draws.hyperparameters.items()}

    @cached_property
    def _trend_at_sites(self) -> np.ndarray:
        return self.trend_in_mean(self.spec.trend.columns[first_rows(self.spec.row_site)])

    @cached_property
    def _smooths(self) -> dict[str, tuple[str, Covariances]]:
        """By the name of its twin over the sites, each smooth's name and covariance."""
        each = [(s.name, Covariances.among(s.kernel, s.knots[:, None])) for s in self.spec.smooths]
        return {twin_of(self.draws.layout, smooth[0]): smooth for smooth in each}


def _is_private(term: Term) -> bool:
    """Whether each unit has an independent function of its own, as a subject with one curve has."""
    if free_parameters(term.loadings):
        return False
    loading = np.asarray(term.design())
    return np.allclose(loading @ loading.T, np.eye(len(loading)))
