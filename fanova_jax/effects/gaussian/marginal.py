"""The marginal likelihood of a Gaussian model, and exact draws of its effects.

The data are y = X b + w, with w ~ N(0, Σ) the sum of the terms over the sites and the residual.
The columns X hold the trend and the smooth terms, and b ~ N(0, S Sᵀ). An `Engine` supplies log |Σ|
and G = [X y]ᵀ Σ⁻¹ [X y], and b is integrated out here.
"""

import abc
import dataclasses
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag  # noqa: TID251  it calls no LAPACK
from jaxtyping import Array, Float, PRNGKeyArray

from fanova_jax.effects.components import Specification
from fanova_jax.effects.parameters import Density, Noise, Outputs, Position, Values
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.linalg import cholesky, solve_lower

# From the Gram matrix of [X y] to a draw of b.
DrawB = Callable[[Array], Array]


class Gram(NamedTuple):
    """log |Σ|, and the Gram matrix under Σ⁻¹ of some columns, of which the last is the data."""

    log_determinant: Float[Array, ""]
    gram: Float[Array, "column column"]


class Engine(eqx.Module):
    """One way to work with Σ. Its methods take the specification with values bound.

    Attributes:
        has_small_loops: whether its program is made of those, whatever the size of the data.
    """

    has_small_loops: ClassVar[bool] = False

    @abc.abstractmethod
    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        """One kernel's values, if they can take its place in the other methods."""

    @abc.abstractmethod
    def needs(self, spec: Specification) -> list[set[str]]:
        """For each piece, the parameters that it reads; here the specification is unbound."""

    @abc.abstractmethod
    def piece(self, index: int, spec: Specification) -> Any: ...

    @abc.abstractmethod
    def join(self, spec: Specification, pieces: list[Any]) -> Gram:
        """The summary of the columns [X y]."""

    @abc.abstractmethod
    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        """Each term's (contrast, site) draw given the data, and then any of the engine's own."""

    @abc.abstractmethod
    def less(self, spec: Specification, shift: Float[Array, " row"]) -> "Engine":
        """For the response less this, in a model with tails."""


def linear_columns(spec: Specification) -> Float[np.ndarray, "column row"]:
    """[X y]ᵀ. A smooth term has a column for each combination of levels at each knot."""
    columns = [spec.trend.standard_columns().T]
    for smooth in spec.smooths:
        member = np.eye(smooth.loadings.shape[0])[smooth.level[spec.row_unit]]
        columns.append(np.einsum("nl,nk->lkn", member, smooth.hats).reshape(-1, len(spec.y)))
    return np.vstack([*columns, spec.y - spec.offset - spec.trend.columns @ spec.trend.centre])


class Marginal(Density):
    """Its first pieces are the kernels' values, and the others are the engine's.

    Attributes:
        priors: those of its space, in a form whose program does not grow with the terms.
    """

    spec: Specification
    engine: Engine
    priors: StackedPriors | None = None

    def constrain(self, position: Position) -> tuple[Values, Float[Array, ""]]:
        if self.priors is None:
            return self.space.constrain(position)
        values, log_prior = self.priors.constrain(position)
        return dict(zip(self.space.names, values, strict=True)), log_prior

    def needs(self) -> list[set[str]]:
        return [*map(set, map(free_parameters, self.spec.kernels())), *self.engine.needs(self.spec)]

    def piece(self, index: int, values: Values, earlier: list[Any]) -> Any:
        kernels = self.spec.kernels()
        if index < len(kernels):
            return self.engine.tabulated(bind(kernels, values), index)
        return self.engine.piece(index - len(kernels), self._bound(values, earlier))

    def join(self, values: Values, pieces: list[Any], latent: Any = None) -> Float[Array, ""]:
        spec = self._bound(values, pieces)
        summary = self.engine.join(spec, pieces[len(spec.kernels()) :])
        lower, half = _coefficient_posterior(summary.gram, _prior_root(spec))
        log_determinant = summary.log_determinant + 2 * jnp.log(jnp.diagonal(lower)).sum()
        quadratic = summary.gram[-1, -1] - half @ half
        anchor = spec.anchor.log_density(values) if spec.anchor else 0.0
        return anchor - (log_determinant + quadratic + len(spec.y) * np.log(2 * np.pi)) / 2

    def draw(self, values: Values, noise: Noise) -> tuple[Array, dict[str, Array]]:
        """The trend's coefficients and each term's effects, an affine function of the noise."""
        return self.draw_with_rest(values, noise)[:2]

    def draw_with_rest(
        self, values: Values, noise: Noise
    ) -> tuple[Array, dict[str, Array], list[Array]]:
        """And any further fields that the engine draws."""
        tables = [self.piece(index, values, []) for index in range(len(self.spec.kernels()))]
        root, drawn = _prior_root(spec := self._bound(values, tables)), []

        def coefficients(gram: Array) -> Array:
            lower, half = _coefficient_posterior(gram, root)
            shifted = half + noise.take(len(half))
            drawn.append(root @ solve_lower(lower, shifted, transposed=True))
            return drawn[0]

        contrasts = self.engine.draw(spec, coefficients, noise)
        effects: dict[str, Array] = {}
        for term, fields in zip(spec.terms, contrasts, strict=False):
            effects |= term.effects(fields)
        sizes = [len(spec.trend.centre), *(math.prod(s.shape) * len(s.knots) for s in spec.smooths)]
        standard, *knots = jnp.split(drawn[0], np.cumsum(sizes)[:-1])
        for smooth, at_knots in zip(spec.smooths, knots, strict=True):
            effects[smooth.name] = at_knots.reshape(*smooth.shape, -1)
        return spec.trend.from_standard(standard), effects, contrasts[len(spec.terms) :]

    def outputs(self, position: Float[Array, " entry"], noise: Noise) -> Outputs:
        values = self.constrain(position)[0]
        return Outputs(values, *self.draw(values, noise))

    def _bound(self, values: Values, pieces: list[Any]) -> Specification:
        """With the tabulated kernels in place of the others."""
        tables = dict(zip(self.spec.named_kernels(), pieces, strict=False))
        parts = tuple(
            dataclasses.replace(part, kernel=tables.get(part.name) or part.kernel)
            for part in self.spec.components
        )
        return bind(dataclasses.replace(self.spec, components=parts), values)


class Augmented(eqx.Module):
    """A model that is a `Marginal` given some latent variables, which a Gibbs sampler redraws.

    Attributes:
        marginal: a model near enough to say where the chains should start.
    """

    marginal: Marginal

    @property
    @abc.abstractmethod
    def start(self) -> AnyArray:
        """Of the latent variables."""

    @abc.abstractmethod
    def given(self, latent: AnyArray) -> Marginal: ...

    @abc.abstractmethod
    def renewed(
        self, latent: Array, position: Position, noise: Noise, key: PRNGKeyArray
    ) -> tuple[Outputs, Array, Float[Array, ""]]:
        """A draw of the effects, new latent variables, and what the old add to the log density."""


def _prior_root(spec: Specification) -> Float[Array, "column white"]:
    pairs = [(s.loadings.matrix(), s.plan.square_root(s.kernel).lower) for s in spec.smooths]
    roots = [jnp.kron(across, along) for across, along in pairs]
    return block_diag(jnp.eye(len(spec.trend.centre)), *roots)


def _coefficient_posterior(gram: Array, root: Array) -> tuple[Array, Array]:
    """L and h, such that the standardised coefficients are N(L⁻ᵀ h, (L Lᵀ)⁻¹)."""
    lower = cholesky(jnp.eye(root.shape[1]) + root.T @ gram[:-1, :-1] @ root)
    return lower, solve_lower(lower, root.T @ gram[:-1, -1])
