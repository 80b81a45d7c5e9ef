"""Thousands of small Gaussian conditionals at once.

LAPACK spends most of a 21 × 21 factorisation on overhead. Here the blocks lie side by side on the
last axis, so every arithmetic step serves a whole chunk of them, and a chunk stays in the cache.
The steps are loops: unrolled, they take several times longer to compile and run no faster.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.kernels.arrays import take

LANES = 64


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
    own = _own(size, fields)
    before = np.tri(size, k=-1)[-fields:, :, None].astype(bool)
    first, second = triangle(size)
    diagonal = np.flatnonzero(first == second)

    def add_chunk(total: Array, chunk: Any) -> tuple[Array, None]:
        index, counts, rows, cotangent = chunk
        packed = _gather(distinct, index)
        blocks = _eliminate(packed, counts, fields, jitter)
        variances = packed[diagonal[-fields:]]
        floored = blocks.pivots[-fields:] <= _tolerance(size, packed.dtype) * variances
        share = jnp.where(own & ~floored[:, None], 0.5, before.astype(packed.dtype))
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
