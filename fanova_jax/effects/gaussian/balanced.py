"""Makes an unbalanced design balanced, by sampling the error that some cells have in excess.

Cells of unequal size or spread couple the contrasts, whose error has the covariance V ⊗ K. Let V₀
be that if every cell's mean were as precise as the most precise one. Then the error is a balanced
one, plus F u, with F Fᵀ = V − V₀ and fields u that have the residual's kernel K. Given this
*excess* u the design is balanced, so a likelihood needs one small factor for each term.

A Gibbs sampler moves the hyperparameters given u. It then draws the effects and u together, given
the data alone, by conjugate gradients with the balanced factors as the preconditioner. So the
effects' draws are nearly independent, however uneven the cells are.
"""

import dataclasses
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.contrasts import ContrastEngine, Split
from fanova_jax.effects.gaussian.marginal import Augmented, DrawB, Marginal
from fanova_jax.effects.gaussian.reduction import least_squares
from fanova_jax.effects.parameters import Noise, Outputs, ParameterSpace, Position
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.levels import DiagonalLoadings
from fanova_jax.linalg import cholesky
from fanova_jax.solvers.exact import TOLERANCE

Excess = Float[AnyArray, "excess site"]


def cell_variances(spec: Specification) -> Float[np.ndarray, " unit"]:
    """That of the mean of each unit's cell, which holds the units that no term tells apart."""
    keys = np.column_stack([x for term in spec.terms for x in (term.level, term.weight)])
    cell = np.unique(keys, axis=0, return_inverse=True)[1]
    return 1 / np.bincount(cell, spec.unit_sd**-2.0)[cell]


def evened(spec: Specification) -> Specification:
    """With the units' sds lowered until all cells' means are equally precise."""
    variances = cell_variances(spec)
    loadings = DiagonalLoadings(spec.unit_sd * np.sqrt(variances.min() / variances))
    parts = (
        dataclasses.replace(part, loadings=loadings) if part is spec.residual else part
        for part in spec.components
    )
    return dataclasses.replace(spec, components=tuple(parts))


class ExcessEngine(ContrastEngine):
    """The data less F u, with u itself as further residuals. Its split has the covariance V₀.

    Attributes:
        loadings: F.
    """

    loadings: Float[np.ndarray, "contrast excess"]
    excess: Excess

    @property
    def _residual_df(self) -> int:
        return super()._residual_df + len(self.excess)

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        """The terms' fields, and last a new u."""
        split = self._split(spec)
        factors, data = self._completed(spec, split, coefficients, noise)
        errors = [self.loadings, cholesky(jnp.asarray(split.covariance))]
        return self._fields(spec, factors, data + self.loadings @ self.excess, errors, noise)

    def _split(self, spec: Specification) -> Split:
        split, error = super()._split(spec), self.loadings @ self.excess
        pairs = zip(split.columns[:-1], self.reduction.groups, strict=True)
        columns = [jnp.asarray(part).at[-1].add(-group.of(error)) for part, group in pairs]
        within, gaps, rows = split.columns[-1], split.missing[-1], self.excess[:, None]
        more = jnp.zeros((len(within), *rows.shape)).at[-1].set(rows)
        gaps = jnp.concatenate([gaps, jnp.zeros((len(rows), *gaps.shape[1:]))])
        return split._replace(
            columns=(*columns, jnp.concatenate([within, more], axis=1)),
            missing=(*split.missing[:-1], gaps),
        )


class Balanced(Augmented):
    """Its `marginal` gives all cells their average precision."""

    engine: ExcessEngine

    @classmethod
    def of(cls, spec: Specification, engine: ContrastEngine) -> Self:
        """The `engine` splits the true design, in the groups of the evened one."""
        split, basis = engine.data, engine.reduction.basis
        assert isinstance(split, Split)
        least = least_squares(basis, evened(spec), basis).covariance
        values, vectors = np.linalg.eigh(split.covariance - least)
        kept = values > TOLERANCE * values[-1]
        loadings, start = (vectors * np.sqrt(abs(values)))[:, kept], (kept.sum(), len(spec.sites))
        typical = least * len(least) / np.trace(np.linalg.solve(split.covariance, least))
        near = dataclasses.replace(engine, data=split._replace(covariance=typical))
        changes: Any = {"data": split._replace(covariance=least), "approximate": True}
        given = ExcessEngine(**vars(engine) | changes, loadings=loadings, excess=np.zeros(start))
        return cls(Marginal(ParameterSpace.of(spec), spec, near), given)

    @property
    def start(self) -> Excess:
        return self.engine.excess

    def given(self, latent: Excess) -> Marginal:
        engine = dataclasses.replace(self.engine, excess=latent)
        return dataclasses.replace(self.marginal, engine=engine)

    def renewed(
        self, latent: Array, position: Position, noise: Noise, key: PRNGKeyArray
    ) -> tuple[Outputs, Array, Float[Array, ""]]:
        values = self.marginal.space.values(position)
        coefficients, effects, [excess] = self.given(latent).draw_with_rest(values, noise)
        return Outputs(values, coefficients, effects), excess, jnp.zeros(())
