"""Vecchia's (1988) approximation: each site depends on its nearest earlier sites alone.

LAPACK spends most of a 21 × 21 factorisation on overhead. Here the blocks lie side by side on the
last axis, so every arithmetic step serves a whole chunk of them, and a chunk stays in the cache.
The steps are loops: unrolled, they take several times longer to compile and run no faster.
"""

import functools
import math
import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, as_points, is_traced, take
from fanova_jax.kernels.base import Kernel, measuring
from fanova_jax.solvers import base
from fanova_jax.solvers.base import Columns, Factorisation, Plan, Solver, SquareRoot, Weights
from fanova_jax.solvers.ordering import earlier_neighbours, max_min_order, on_lattice, schedule
from fanova_jax.solvers.pairs import Pairs

LANES = 64
_PROBES = 32


def triangle(members: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a block's members, in the order in which they are stored."""
    return np.triu_indices(members)


def _row(array: Array, index: Any, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, False, allow_negative_indices=False)


def _with_row(array: Array, row: Array, *start: Any) -> Array:
    corner = [jnp.int32(index) for index in (*start, *[0] * (array.ndim - len(start)))]
    return lax.dynamic_update_slice(array, row[None], corner, allow_negative_indices=False)


class _Elimination(NamedTuple):
    """A = M D Mᵀ with a unit lower triangular M, for each lane.

    Attributes:
        columns: the columns of M below the diagonal.
        pivots: the diagonal of D, and 0 for a neighbour that is left out.
    """

    columns: Float[Array, "column row lane"]
    pivots: Float[Array, "row lane"]

    def substitute(self, right: Float[Array, "field row lane"], *, transposed: bool) -> Array:
        """M⁻¹ v or M⁻ᵀ v."""
        last = len(self.pivots) - 1

        def step(done: Array, solution: Array) -> Array:
            known = last - done if transposed else done
            weights = _row(self.columns, known, axis=int(transposed))
            return solution - weights[None] * _row(solution, known, axis=1)[:, None]

        return lax.fori_loop(0, last, step, right)


def _tolerance(size: int, dtype: Any) -> float:
    """The share of a variance below which a conditional variance is rounding error."""
    return 2 * size * float(jnp.finfo(dtype).eps)


def _eliminate(
    packed: Float[Array, "entry lane"], counts: Int[Array, " lane"], fields: int, jitter: float
) -> _Elimination:
    """Left-looking elimination of blocks that are stored column by column from the diagonal down.

    A neighbour that the ones before it determine (a repeated site) adds nothing and is left out.
    A site that its neighbours determine keeps a conditional variance of the size of rounding error.
    """
    size, lanes = math.isqrt(2 * len(packed)), packed.shape[1]
    tolerance = _tolerance(size, packed.dtype)

    def add_column(top: int, index: Array, state: _Elimination) -> _Elimination:
        start = index * size - (index * (index + 1) >> 1)
        given = lax.dynamic_slice_in_dim(
            packed, start + top, size - top, allow_negative_indices=False
        )
        weights = _row(state.columns, index, axis=1) * state.pivots

        def subtract(earlier: Array, column: Array) -> Array:
            return column - _row(state.columns[:, top:], earlier) * _row(weights, earlier)[None]

        column = lax.fori_loop(0, index, subtract, given)
        variance = _row(packed, start + index)
        pivot, floor = _row(column, index - top) + jitter * variance, tolerance * variance
        is_own = index >= size - fields
        left_out = ~is_own & ((index >= counts * fields) | (pivot <= floor))
        indefinite = (index < counts * fields) | is_own
        indefinite &= pivot < -math.sqrt(tolerance) * variance
        pivot = jnp.where(indefinite, jnp.nan, jnp.where(left_out, 0, jnp.maximum(pivot, floor)))
        pivots = _with_row(state.pivots, pivot, index)
        inverse = lax.optimization_barrier(_inverse(_row(pivots, index)))
        below = (jnp.arange(top, size) > index)[:, None]
        column = jnp.where(below, column * inverse[None], 0)
        return _Elimination(_with_row(state.columns, column, index, top), pivots)

    state = _Elimination(*(jnp.zeros((size,) * rank + (lanes,), packed.dtype) for rank in (2, 1)))
    # Each stage works on the rows from its first column down, which halves the arithmetic.
    stage = max(7, -(-size // 3)) if size > 14 else size
    for top in range(0, size, stage):
        stop = min(size, top + stage)
        state = lax.fori_loop(top, stop, functools.partial(add_column, top), state)
    return state


def _inverse(pivots: Array) -> Array:
    return jnp.where(pivots == 0, 0, 1 / jnp.where(pivots == 0, 1, pivots))


def _entries(index: Int[Array, "pair lane"], fields: int) -> tuple[Any, ...]:
    """Where each stored entry of a block lies in the (field, field, distinct) covariances."""
    if fields == 1:
        return 0, 0, index
    members = math.isqrt(2 * len(index))
    stored = np.zeros((members, members), dtype=int)
    stored[triangle(members)] = np.arange(len(index))
    first, second = triangle(members * fields)
    pairs = stored[first // fields, second // fields]
    return (first % fields)[:, None], (second % fields)[:, None], index[pairs]


def _gather(distinct: Array, index: Int[Array, "pair lane"]) -> Float[Array, "entry lane"]:
    if len(distinct) == 1:
        return take(distinct[0, 0], index)
    return take(distinct, _entries(index, len(distinct)))


def _own(size: int, fields: int) -> Bool[np.ndarray, "field row 1"]:
    return np.eye(size, dtype=bool)[-fields:, :, None]


def _rows(
    distinct: Array, index: Array, counts: Array, jitter: float
) -> Float[Array, "chunk field row lane"]:
    fields = len(distinct)

    def chunk_rows(chunk: tuple[Array, Array]) -> Array:
        blocks = _eliminate(_gather(distinct, chunk[0]), chunk[1], fields, jitter)
        start = jnp.where(
            _own(len(blocks.pivots), fields), blocks.pivots[-fields:, None] ** -0.5, 0
        )
        return blocks.substitute(start, transposed=True)

    return lax.map(chunk_rows, (index, counts))


def _rows_and_inputs(distinct: Array, index: Array, counts: Array, jitter: float) -> Any:
    rows = _rows(distinct, index, counts, jitter)
    return rows, (distinct, index, counts, rows)


def _pull_back(jitter: float, saved: Any, cotangent: Array) -> tuple[Array, None, None]:
    """A row w changes by −P dA w, with P = A⁻¹ − ½ w wᵀ on the block up to its own entry.

    So the gradient in A is −(P w̄) wᵀ, of rank one. The blocks are factorised again, not stored.
    """
    distinct, index, counts, all_rows = saved
    fields, size = all_rows.shape[1:3]
    last = _own(size, fields)
    before = np.tri(size, k=-1)[-fields:, :, None].astype(bool)
    first, second = triangle(size)
    diagonal = np.flatnonzero(first == second)

    def add_chunk(total: Array, chunk: Any) -> tuple[Array, None]:
        index, counts, rows, cotangent = chunk
        packed = _gather(distinct, index)
        blocks = _eliminate(packed, counts, fields, jitter)
        variances = packed[diagonal[-fields:]]
        floored = blocks.pivots[-fields:] <= _tolerance(size, packed.dtype) * variances
        share = jnp.where(last & ~floored[:, None], 0.5, before.astype(packed.dtype))
        scaled = share * _inverse(blocks.pivots)[None]
        scaled *= blocks.substitute(cotangent, transposed=False)
        pulled = blocks.substitute(scaled, transposed=True)
        entries = -(pulled[:, first] * rows[:, second] + pulled[:, second] * rows[:, first]).sum(0)
        entries *= np.where(first == second, (1 + jitter) / 2, 1).astype(packed.dtype)[:, None]
        # A floored pivot is a fixed share of the site's variance, and moves with that alone.
        through_floor = jnp.where(floored, -(rows * cotangent).sum(axis=1) / (2 * variances), 0)
        entries = entries.at[diagonal[-fields:]].add(through_floor)
        return total.at[_entries(index, fields)].add(entries, mode="promise_in_bounds"), None

    chunks = (index, counts, all_rows, cotangent)
    return lax.scan(add_chunk, jnp.zeros_like(distinct), chunks)[0], None, None


_differentiable_rows = jax.custom_vjp(_rows, nondiff_argnums=(3,))
_differentiable_rows.defvjp(_rows_and_inputs, _pull_back)


@functools.partial(jax.jit, static_argnames="jitter")
def whitening_rows(
    distinct: Float[Array, "field field distinct"],
    index: Int[Array, "chunk pair lane"],
    counts: Int[Array, "chunk lane"],
    jitter: float,
) -> Float[Array, "member field field block"]:
    """The last rows of each block's inverse Cholesky factor, which whiten its last member.

    The first field axis is that of the members' values, and the second that of the whitened ones.

    Args:
        distinct: the covariances at each distinct separation.
        index: the separation of each block's pairs of members, in the order of `triangle`.
        counts: how many of each block's first members are real neighbours.
        jitter: what to add to the diagonal, as a share of it.
    """
    fields = len(distinct)
    rows = _differentiable_rows(distinct, index, counts, jitter)
    return rows.transpose(2, 1, 0, 3).reshape(-1, fields, fields, counts.size)


class Substitution(eqx.Module):
    """Sites in steps. Those of one step do not depend on each other, and are computed together.

    Attributes:
        parents: the slots, counted through all steps, of each slot's neighbours.
        blocks: the block that holds each slot's conditional.
        sites: the site in each slot. Nothing reads the spare slots, which repeat a site.
        slots: the slot of each site.
    """

    parents: Int[AnyArray, "step neighbour width"]
    blocks: Int[AnyArray, " slot"]
    sites: Int[AnyArray, " slot"]
    slots: Int[AnyArray, " site"]

    @classmethod
    def through(
        cls,
        neighbours: Int[np.ndarray, "rank neighbour"],
        sites: Int[np.ndarray, " rank"],
        blocks: Int[np.ndarray, " rank"],
    ) -> "Substitution":
        """From the earlier neighbours, the site and the block at each rank of the ordering."""
        steps = schedule(neighbours)
        ranks = steps.ravel()
        slots = np.unique(ranks, return_index=True)[1]
        parents = slots[neighbours[steps]].swapaxes(1, 2)
        indices = parents, blocks[ranks], sites[ranks], slots[np.argsort(sites)]
        return cls(*(np.ascontiguousarray(index, dtype=np.int32) for index in indices))

    def square_root(
        self, rows: Float[Array, "block member"], scale: Float[Array, ""]
    ) -> "VecchiaRoot":
        """From each block's (−b, 1) / σ for a field of unit variance."""
        rows = take(rows, self.blocks)
        steps, count, width = self.parents.shape
        coefficients = (-rows[:, :-1] / rows[:, -1:]).reshape(steps, width, count).swapaxes(1, 2)
        return VecchiaRoot(self, coefficients, scale / rows[:, -1])


class VecchiaRoot(SquareRoot):
    """L = (I − B)⁻¹ diag(σ). White coordinate i is the innovation of the caller's site i."""

    substitution: Substitution
    coefficients: Float[Array, "step neighbour width"]
    deviations: Float[Array, " slot"]

    @property
    def white_size(self) -> int:
        return len(self.substitution.slots)

    @property
    def innovation_variance(self) -> Float[Array, " site"]:
        """σᵢ²: each site's variance given its neighbours."""
        return take(self.deviations, self.substitution.slots) ** 2

    @property
    def footprint(self) -> Float[Array, " site"]:
        """An estimate of |L eᵢ|², within about a quarter, for the cost of one batch of 32.

        Sites are dealt to 32 probes r with random signs, near sites to different ones, and
        E Σ (Lᵀ r)ᵢ² = |L eᵢ|². It is never below σᵢ², which is the site's own part.
        """
        probe = take(self.substitution.blocks, self.substitution.slots) % _PROBES
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), self.white_size)
        probes = jnp.where(probe[None] == np.arange(_PROBES)[:, None], signs[None], 0)
        _, transpose = jax.vjp(self.apply, jnp.zeros(probes.shape, self.deviations.dtype))
        sketch = transpose(probes.astype(self.deviations.dtype))[0]
        return jnp.maximum((sketch**2).sum(axis=0), self.innovation_variance)

    def apply(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        innovations = take(white.T, self.substitution.sites) * self.deviations[:, None]
        field = _substitute(jnp.asarray(self.substitution.parents), self.coefficients, innovations)
        return take(field, self.substitution.slots).T

    def whiten(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        """L⁻¹ v for each v."""
        in_slots = take(jnp.asarray(fields).T, self.substitution.sites)
        innovations = _less_predictions(self.substitution.parents, self.coefficients, in_slots)
        return take(innovations / self.deviations[:, None], self.substitution.slots).T


def _less_predictions(parents: Any, coefficients: Array, field: Array) -> Array:
    """(I − B) v."""
    predicted = (coefficients[..., None] * take(field, parents)).sum(axis=1)
    return field - predicted.reshape(field.shape)


@jax.jit
def _substitute(
    parents: Int[Array, "step neighbour width"],
    coefficients: Float[Array, "step neighbour width"],
    innovations: Float[Array, "slot batch"],
) -> Float[Array, "slot batch"]:
    """(I − B)⁻¹ v, differentiated as a linear solve and not step by step."""
    steps, _, width = parents.shape
    scanned = (jnp.arange(steps) * width, parents, coefficients)

    def pull(field: Array, step: Any) -> tuple[Array, None]:
        start, sources, weights = step

        # A loop adds each neighbour as it is read; a sum would first copy them all.
        def add(values: Array, neighbour: tuple[Array, Array]) -> tuple[Array, None]:
            return values + neighbour[1][:, None] * take(field, neighbour[0]), None

        values = jax.lax.dynamic_slice_in_dim(field, start, width)
        values = jax.lax.scan(add, values, (sources, weights), unroll=5)[0]
        return jax.lax.dynamic_update_slice_in_dim(field, values, start, 0), None

    def push(field: Array, step: Any) -> tuple[Array, None]:
        start, targets, weights = step
        values = jax.lax.dynamic_slice_in_dim(field, start, width)
        shares = weights[..., None] * values[None]
        pushed = field.at[targets].add(
            shares, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return pushed, None

    return jax.lax.custom_linear_solve(
        lambda field: _less_predictions(parents, coefficients, field),
        innovations,
        solve=lambda _, given: jax.lax.scan(pull, given, scanned)[0],
        transpose_solve=lambda _, given: jax.lax.scan(push, given, scanned, reverse=True)[0],
    )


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

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "VecchiaPlan":
        if is_traced(sites):
            raise InputError(
                "Vecchia orders the sites before anything compiles, so they cannot be traced. "
                'Close over them as a NumPy array, or use solver="exact".'
            )
        sites = as_points(sites)
        size, count = len(sites), min(int(self.neighbours), len(sites) - 1)
        points = on_lattice(measuring(kernels).ordering_points(sites))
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
        return VecchiaPlan(
            pairs=Pairs.between(sites[order[rank]], chunked[:, first], chunked[:, second], kernels),
            counts=np.minimum(rank, count)[lanes].astype(np.int32),
            sites=order[rank].astype(np.int32),
            members=np.ascontiguousarray(members.T),
            substitution=Substitution.through(neighbours, order, block),
        )


class VecchiaFactorisation(Factorisation):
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

    def gram(self, columns: Columns) -> Float[Array, "column column"]:
        white = self.whiten(columns.swapaxes(0, 1).reshape(-1, *columns.shape[2:]))
        white = white.reshape(-1, len(columns))
        return white.T @ white


class VecchiaPlan(Plan):
    """A block for each site: its neighbours and then itself.

    Attributes:
        pairs: each block's pairs of members, as (chunk, pair, lane).
        counts: how many of each block's neighbours are real; the first sites have too few.
        sites: each block's own site, numbered as the caller does.
        members: each block's members, numbered by their own blocks.
        substitution: the order in which a field is built from white noise.
    """

    pairs: Pairs
    counts: Int[AnyArray, "chunk lane"]
    sites: Int[AnyArray, " block"]
    members: Int[AnyArray, "member block"]
    substitution: Substitution

    def _rows(self, distinct: Float[Array, "field field distinct"], jitter: float) -> Array:
        index, counts = jnp.asarray(self.pairs.index), jnp.asarray(self.counts)
        return whitening_rows(distinct, index, counts, jitter)[..., : len(self.sites)]

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> VecchiaFactorisation:
        distinct = sum(
            weight[:, :, None] * self.pairs.distinct(kernel)[None, None]
            for kernel, weight in zip(kernels, weights, strict=True)
        )
        factor_rows = self._rows(jnp.asarray(distinct), 0.0)
        return VecchiaFactorisation(self.sites, self.members, factor_rows)

    def square_root(self, kernel: Kernel) -> VecchiaRoot:
        distinct = self.pairs.distinct(kernel)
        # Factorising the correlation keeps a scale of zero, or a tiny one, finite.
        variance = distinct.max()
        unit = jnp.where(variance > 0, variance, 1.0)
        correlation = jnp.where(variance > 0, distinct / unit, 1.0)
        rows = self._rows(correlation[None, None], base.relative_jitter(len(self.members)))
        scale = jnp.where(variance > 0, jnp.sqrt(unit), 0.0)
        return self.substitution.square_root(rows[:, 0, 0].T, scale)
