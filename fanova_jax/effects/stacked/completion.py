"""Draws the excess and the missing values in turn, with the effects integrated out."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from fanova_jax.effects.padding import grown, room_for
from fanova_jax.effects.parameters import Noise
from fanova_jax.effects.stacked.density import (
    Chunks,
    Fields,
    Ledger,
    StackedDensity,
    Store,
)
from fanova_jax.effects.stacked.loops import for_first
from fanova_jax.effects.stacked.rows import Strata
from fanova_jax.kernels.arrays import AnyArray, put, take
from fanova_jax.linalg import cholesky, solve_lower
from fanova_jax.solvers.base import conjugate_gradients

# So many missing values are drawn at once.
LARGEST_BATCH = 192


def drawn_excess(
    density: StackedDensity, store: Store, ledger: Ledger, chunks: Int[AnyArray, ""], noise: Noise
) -> Fields:
    """As white noise z. Only so many `chunks` have any.

    With A the map from z to the rows, z has the precision I + Aᵀ C⁻¹ A. Its eigenvalues lie between
    one and the design's unevenness, so conjugate gradients need few steps and no preconditioner.
    """
    shape, rows = ledger.excess.shape, store.completion.rows[: len(density.loadings) - 1]
    loadings = density.loadings[:-1].reshape(-1, density.loadings.shape[-1])
    uppers = [store.factors[ledger.factor[root]] for root in density.roots]
    # XLA takes twenty times as long over a product whose large factor is transposed in it.
    lowers = jax.lax.optimization_barrier([upper.T for upper in uppers])

    def coloured(white: Fields) -> Fields:
        return jnp.stack([z @ upper for z, upper in zip(white, uppers, strict=True)])

    def back(rows: Chunks, noise: Chunks | None = None) -> Fields:
        solved = density.solved(store, ledger, jnp.arange(len(rows)) < chunks, rows, noise)
        fields = (loadings.T @ solved.reshape(len(loadings), -1)).reshape(shape)
        return jnp.stack([u @ lower for u, lower in zip(fields, lowers, strict=True)])

    def multiply(white: Fields) -> Fields:
        return white + back((loadings @ coloured(white).reshape(-1, shape[2])).reshape(rows.shape))

    target = noise.take(*shape) + back(rows, noise.take(*rows.shape))
    return conjugate_gradients(multiply, target, lambda residual: residual)


class Gaps(eqx.Module):
    """The missing values, in batches that are drawn in turn.

    Attributes:
        sites: those that have any, as unit vectors.
        site: each value's position among them.
        loadings: what each value adds to the rows at its site.
        products: the cross-products of those within each stratum.
        counts: of the batches and of the strata.
    """

    sites: Float[np.ndarray, "gappy site"]
    site: UInt32[np.ndarray, "batch value"]
    loadings: Float[np.ndarray, "batch row value"]
    products: Float[np.ndarray, "batch stratum value value"]
    is_padding: Float[np.ndarray, "batch value"]
    counts: Int[np.ndarray, " 2"]

    @classmethod
    def of(
        cls,
        strata: Strata,
        loadings: Float[np.ndarray, "row missing"],
        site: Int[np.ndarray, " missing"],
        density: StackedDensity,
    ) -> Self:
        sites, site = np.unique(site, return_inverse=True)
        batches = np.array_split(np.arange(len(site)), -(-len(site) // LARGEST_BATCH))
        size, room = room_for(len(batches[0]), steps=2, least=8), len(density.is_padding)
        chunked = strata.chunked(loadings)
        chunked = np.stack([grown(chunked[..., b].T, size).T for b in batches])
        products = np.zeros((len(batches), len(density.df), size, size))
        for stratum in np.unique(strata.stratum):
            rows = chunked[:, strata.stratum == stratum].reshape(len(batches), -1, size)
            products[:, stratum] = rows.mT @ rows
        return cls(
            grown(np.eye(room)[sites], min(room, room_for(len(sites), steps=1, least=8))),
            np.stack([grown(site[b], size) for b in batches]).astype(np.uint32),
            grown(chunked, len(batches), len(density.stratum)).reshape(len(batches), -1, size),
            products,
            np.stack([np.arange(size) >= len(b) for b in batches]) * 1.0,
            np.array([len(batches), strata.stratum.max() + 1]),
        )

    def refilled(
        self, density: StackedDensity, store: Store, ledger: Ledger, noise: Noise
    ) -> Chunks:
        """The rows, with each batch drawn from its normal distribution given all else."""
        batches, strata = self.counts
        whites = noise.take(*self.site.shape)

        def invert(stratum: Array, inverses: Array) -> Array:
            white = solve_lower(store.factors[ledger.factor[stratum]].T, self.sites.T)
            return put(inverses, stratum, white.T @ white)

        inverses = for_first(strata, invert, jnp.zeros((len(density.df), *[len(self.sites)] * 2)))

        def refill(batch: Array, rows: Array) -> Array:
            site, loadings = self.site[batch], self.loadings[batch]
            pairs = site[:, None] * len(self.sites) + site[None]

            def add(stratum: Array, total: Array) -> Array:
                inverse = take(inverses[stratum].ravel(), pairs)
                return total + self.products[batch, stratum] * inverse

            lower = cholesky(for_first(strata, add, jnp.diag(self.is_padding[batch])))
            residual = density.all_less_excess(rows, ledger.excess)
            solved = density.solved(store, ledger, density.completed, residual).reshape(
                len(loadings), -1
            )
            slope = ((loadings.T @ solved) * (places := take(self.sites, site))).sum(axis=1)
            change = solve_lower(lower, whites[batch] - solve_lower(lower, slope), transposed=True)
            return rows + (loadings @ (change[:, None] * places)).reshape(rows.shape)

        return for_first(batches, refill, store.completion.rows)
