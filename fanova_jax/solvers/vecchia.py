"""Vecchia's (1988) approximation: each site depends on its nearest earlier sites alone."""

import numbers
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, as_points, is_traced, take
from fanova_jax.kernels.base import Kernel
from fanova_jax.solvers.base import Factor, Geometry, Solver, Weights, relative_jitter
from fanova_jax.solvers.conditionals import LANES, triangle, whitening_rows
from fanova_jax.solvers.ordering import comparable, earlier_neighbours, max_min_order, on_lattice
from fanova_jax.solvers.pairs import Pairs
from fanova_jax.solvers.substitution import Sweep, VecchiaColouring


class Vecchia(Solver):
    """p(y) ≈ Π p(yᵢ | y at the `neighbours` nearest sites before i), in max-min order.

    Time and memory are linear in the number of sites. With as many neighbours as there are other
    sites, it is exact.
    """

    neighbours: int = eqx.field(static=True, default=20)

    def __check_init__(self) -> None:
        if not isinstance(self.neighbours, numbers.Integral) or self.neighbours < 1:
            raise InputError(
                f"Vecchia's neighbours must be a whole number from 1 up, not {self.neighbours!r}."
            )

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "VecchiaGeometry":
        if is_traced(sites):
            raise InputError(
                "Vecchia orders the sites before anything compiles, so they cannot be traced. "
                'Close over them as a NumPy array, or use solver="exact".'
            )
        sites = as_points(sites)
        size, count = len(sites), min(int(self.neighbours), len(sites) - 1)
        points = on_lattice(comparable(kernels, sites))
        order = max_min_order(points)
        neighbours = earlier_neighbours(points[order], count)

        # Blocks that are close in space share pairs, so they are kept close in memory.
        rank = KDTree(points[order]).indices
        block = np.argsort(rank).astype(np.int32)
        members = block[np.column_stack([neighbours[rank], rank])]
        chunks = -(-size // LANES)
        lanes = np.minimum(np.arange(chunks * min(LANES, size)), size - 1).reshape(chunks, -1)
        chunked = members[lanes].transpose(0, 2, 1)
        first, second = triangle(count + 1)
        return VecchiaGeometry(
            pairs=Pairs.between(sites[order[rank]], chunked[:, first], chunked[:, second], kernels),
            counts=np.minimum(rank, count)[lanes].astype(np.int32),
            sites=order[rank].astype(np.int32),
            members=np.ascontiguousarray(members.T),
            sweep=Sweep.through(neighbours, order, block),
        )


class VecchiaFactor(Factor):
    """C⁻¹ ≈ U Uᵀ, where Uᵀ has one sparse row for each site and field."""

    sites: Int[AnyArray, " block"]
    members: Int[AnyArray, "member block"]
    rows: Float[Array, "member field field block"]

    def log_determinant(self) -> Float[Array, ""]:
        return -2 * jnp.log(jnp.diagonal(self.rows[-1])).sum()

    def whiten(self, values: Float[Array, "batch field site"]) -> Float[Array, "field block batch"]:
        """Uᵀ v for each v."""
        # In the order of the blocks, a site's neighbours are near it in memory.
        by_site = take(jnp.asarray(values).T, self.sites).swapaxes(0, 1)
        by_site = jax.lax.optimization_barrier(by_site)

        @jax.checkpoint
        def add_member(white: Array, member: tuple[Array, Array]) -> tuple[Array, None]:
            sites, rows = member
            for weights, field in zip(rows, by_site, strict=True):
                white += weights[..., None] * take(field, sites)[None]
            return white, None

        start = jnp.zeros(by_site.shape, jnp.result_type(by_site, self.rows))
        return jax.lax.scan(add_member, start, (self.members, self.rows), unroll=7)[0]

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        white, transpose = jax.vjp(self.whiten, jnp.asarray(rows, dtype=self.rows.dtype))
        return transpose(white)[0]

    def gram(
        self, columns: Float[Array, "column copy field site"]
    ) -> Float[Array, "column column"]:
        white = self.whiten(columns.swapaxes(0, 1).reshape(-1, *columns.shape[2:]))
        white = white.reshape(-1, len(columns))
        return white.T @ white


class VecchiaGeometry(Geometry):
    """A block for each site: its neighbours and then itself.

    Attributes:
        pairs: each block's pairs of members, as (chunk, pair, lane).
        counts: how many of each block's neighbours are real; the first sites have too few.
        sites: each block's own site, numbered as the caller does.
        members: each block's members, numbered by their own blocks.
        sweep: the order in which a field is built from white noise.
    """

    pairs: Pairs
    counts: Int[AnyArray, "chunk lane"]
    sites: Int[AnyArray, " block"]
    members: Int[AnyArray, "member block"]
    sweep: Sweep

    def _rows(self, distinct: Float[Array, "field field distinct"], jitter: float) -> Array:
        index, counts = jnp.asarray(self.pairs.index), jnp.asarray(self.counts)
        return whitening_rows(distinct, index, counts, jitter)[..., : len(self.sites)]

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> VecchiaFactor:
        distinct = sum(
            weight[:, :, None] * self.pairs.distinct(kernel)[None, None]
            for kernel, weight in zip(kernels, weights, strict=True)
        )
        return VecchiaFactor(self.sites, self.members, self._rows(jnp.asarray(distinct), 0.0))

    def colouring(self, kernel: Kernel) -> VecchiaColouring:
        distinct = self.pairs.distinct(kernel)
        # Factorising the correlation keeps a scale of zero, or a tiny one, finite.
        variance = distinct.max()
        unit = jnp.where(variance > 0, variance, 1.0)
        correlation = jnp.where(variance > 0, distinct / unit, 1.0)
        rows = self._rows(correlation[None, None], relative_jitter(len(self.members)))
        scale = jnp.where(variance > 0, jnp.sqrt(unit), 0.0)
        return self.sweep.colouring(rows[:, 0, 0].T, scale)
