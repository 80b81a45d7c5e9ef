"""The trend of a stacked model. Its columns depend on the site alone, or on the unit alone.

The former are one more kernel in the rows of the mean. The coefficients of the latter are latent
variables, which are drawn with the effects integrated out.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.components import Specification
from fanova_jax.effects.padding import grown
from fanova_jax.effects.parameters import Noise
from fanova_jax.effects.stacked.density import Completion, Ledger, StackedDensity, Store
from fanova_jax.effects.stacked.loops import for_each
from fanova_jax.effects.stacked.rows import Strata
from fanova_jax.kernels.arrays import put
from fanova_jax.linalg import cho_solve, cholesky, solve_lower


class TrendParts(NamedTuple):
    """The standardised columns. `order` gives each one's place once the two kinds are joined."""

    of_sites: Float[np.ndarray, "site coefficient"]
    of_units: Float[np.ndarray, "unit covariate"]
    order: Int[np.ndarray, " column"]

    @classmethod
    def of(cls, spec: Specification) -> "TrendParts | None":
        """None if a column is of neither kind."""
        columns = spec.trend.standard_columns()

        def by(label: np.ndarray, size: int) -> tuple[np.ndarray, Bool[np.ndarray, " column"]]:
            values = np.zeros((size, columns.shape[1]))
            values[label] = columns
            return values, (abs(values[label] - columns) <= 1e-12 * spec.spread).all(axis=0)

        at_sites, is_shared = by(spec.row_site, len(spec.sites))
        at_units, is_covariate = by(spec.row_unit, spec.units)
        if not (is_shared | is_covariate).all():
            return None
        order = np.argsort(np.argsort(~is_shared, kind="stable"))
        return cls(at_sites[:, is_shared], at_units[:, ~is_shared], order)


class Covariates(eqx.Module):
    """Each adds to a row its loading times its coefficient, at every site.

    Attributes:
        products: the loadings' cross-products within each stratum.
    """

    loadings: Float[np.ndarray, "chunk slot covariate"]
    products: Float[np.ndarray, "stratum covariate covariate"]

    @classmethod
    def of(
        cls, strata: Strata, loadings: Float[np.ndarray, "row covariate"], density: StackedDensity
    ) -> Self:
        chunked = strata.chunked(loadings)
        products = np.zeros((len(density.df), *[loadings.shape[1]] * 2))
        np.add.at(products, strata.stratum, chunked.mT @ chunked)
        return cls(grown(chunked, len(density.stratum)), products)

    def redrawn(
        self, density: StackedDensity, store: Store, ledger: Ledger, noise: Noise
    ) -> Completion:
        """With the coefficients from their normal distribution given all else."""
        excess, rows, coefficients = store.completion
        ones = 1 - jnp.asarray(density.is_padding)

        def solve(stratum: Array, solved: Array) -> Array:
            lower = store.factors[ledger.factor[stratum]].T
            return put(solved, stratum, cho_solve(lower, ones))

        seen = jnp.any(self.products != 0, axis=(1, 2))
        solved = for_each(seen, solve, jnp.zeros((len(density.df), len(ones))))
        precision = jnp.eye(len(coefficients)) + jnp.tensordot(solved @ ones, self.products, 1)
        residual = density.all_less_excess(rows, ledger.excess)
        levels = jnp.einsum("crs,cs->cr", residual, solved[density.stratum])
        slope = jnp.tensordot(levels, self.loadings, 2) - coefficients
        lower = cholesky(precision)
        change = solve_lower(
            lower, solve_lower(lower, slope) + noise.take(len(slope)), transposed=True
        )
        rows -= (self.loadings @ change)[..., None] * ones[None, None]
        return Completion(excess, rows, coefficients + change)


def first_guess(
    loadings: Float[np.ndarray, "residual covariate"], rows: Float[np.ndarray, "residual site"]
) -> Float[np.ndarray, " covariate"]:
    """From the rows' averages, as if those were independent and all noise."""
    variance = np.square(rows).sum() / max(rows.size, 1) + 1e-300
    precision = np.eye(loadings.shape[1]) + loadings.T @ loadings / variance
    return np.linalg.solve(precision, loadings.T @ rows.mean(axis=1) / variance)
