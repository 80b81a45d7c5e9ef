"""The factorisations, solves and Fourier transforms of compiled code. Call JAX's only from here.

On a CPU, JAX 0.10 and 0.11 deal a batch of matrices or of FFTs out to the thread pool that the call
itself runs on, and wait. Once every thread waits so, the process hangs for good. A single matrix or
FFT is done on the spot. So these functions go through a batch one at a time on a CPU, whether it
comes from the arrays' shapes, from `vmap` or from a derivative. Other devices get the whole batch.

Many small matrices are not worth a call each. They are eliminated side by side, without LAPACK.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Float, Int

Matrices = Float[Array, "*batch n n"]
Columns = Float[Array, "*batch n column"]

# A batch goes side by side if its matrices have at most so many rows, and there are so many.
SMALL, MANY = 12, 64
SideBySide = Callable[..., Array] | None


def _in_turn(
    function: Callable[..., Any], rank: int, *arrays: Array, side_by_side: SideBySide = None
) -> Any:
    """`function` of arrays whose items have `rank` axes, and which share the axes before those."""
    batch = arrays[0].shape[:-rank]
    if not batch:
        return function(*arrays)

    def on_a_cpu(*arrays: Array) -> Any:
        items = [lax.collapse(array, 0, len(batch)) for array in arrays]
        small = all(0 < size <= SMALL for item in items for size in item.shape[1:])
        if side_by_side and small and len(items[0]) >= MANY:
            last = side_by_side(*(jnp.moveaxis(item, 0, -1) for item in items))
            results = jnp.moveaxis(last, -1, 0)
        else:
            results = lax.map(lambda item: function(*item), items)
        return jax.tree.map(lambda result: result.reshape(batch + result.shape[1:]), results)

    return lax.platform_dependent(*arrays, cpu=on_a_cpu, default=function)


def _factors_side_by_side(matrices: Float[Array, "n n batch"]) -> Float[Array, "n n batch"]:
    rows = jnp.arange(len(matrices))[:, None]

    def eliminate(rest: Array, pivot: Array) -> tuple[Array, Array]:
        column = jnp.where(rows >= pivot, rest[pivot] * lax.rsqrt(rest[pivot, pivot])[None], 0.0)
        column = lax.optimization_barrier(column)
        return rest - column[:, None] * column[None], column

    return lax.scan(eliminate, matrices, rows[:, 0])[1].swapaxes(0, 1)


def _substitution_side_by_side(
    lower: Float[Array, "n n batch"], columns: Float[Array, "n column batch"], transpose_a: bool
) -> Float[Array, "n column batch"]:
    def eliminate(rest: Array, step: tuple[Array, Array]) -> tuple[Array, Array]:
        pivot, column = step
        row = lax.optimization_barrier(rest[pivot] / column[pivot][None])
        return rest - column[:, None] * row[None], row

    steps = jnp.arange(len(lower)), lower if transpose_a else lower.swapaxes(0, 1)
    return lax.scan(eliminate, columns, steps, reverse=transpose_a)[1]


def _never_batched(
    function: Callable[[Array], Any], rank: int, side_by_side: SideBySide = None
) -> Callable[[Array], Any]:
    """A function of one array, for which an axis that `vmap` adds is one more of the batch."""
    wrapped = custom_vmap(lambda array: _in_turn(function, rank, array, side_by_side=side_by_side))

    @wrapped.def_vmap
    def _(size: int, mapped: list[bool], array: Array) -> tuple[Any, Any]:
        result = wrapped(array)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


# A symmetric matrix is its own transpose, which is already in LAPACK's layout.
_cholesky = _never_batched(
    lambda a: lax.linalg.cholesky(a.mT, symmetrize_input=False), 2, _factors_side_by_side
)
_eigh = _never_batched(lambda a: tuple(jnp.linalg.eigh(a, symmetrize_input=False)), 2)
_lu = _never_batched(lambda a: tuple(lax.linalg.lu(a)[::2]), 2)


@functools.cache
def _substitution(**options: bool) -> Callable[[Array, Array], Array]:
    """A triangular solve without derivatives, with the options of `lax.linalg.triangular_solve`."""
    solve = functools.partial(lax.linalg.triangular_solve, left_side=True, **options)
    together = None
    if options["lower"] and not options.get("unit_diagonal"):
        together = functools.partial(_substitution_side_by_side, transpose_a=options["transpose_a"])
    wrapped = custom_vmap(lambda *arrays: _in_turn(solve, 2, *arrays, side_by_side=together))

    @wrapped.def_vmap
    def _(size: int, mapped: list[bool], triangle: Array, columns: Array) -> tuple[Array, bool]:
        if not mapped[1]:
            columns = lax.broadcast(columns, (size,))
        if mapped[0]:
            return wrapped(triangle, columns), True
        # One matrix serves them all, as further columns.
        beside = jnp.moveaxis(columns, 0, -1)
        solved = wrapped(triangle, lax.collapse(beside, beside.ndim - 2))
        return jnp.moveaxis(solved.reshape(beside.shape), -1, 0), True

    return wrapped


@jax.jit
def cholesky(matrix: Matrices) -> Matrices:
    """The lower factor L of a matrix that is symmetric by construction; NaN if it has none."""
    return _differentiable_cholesky(matrix)


@jax.custom_jvp
def _differentiable_cholesky(matrix: Array) -> Array:
    return _cholesky(matrix)


@_differentiable_cholesky.defjvp
def _cholesky_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dL = L Φ(L⁻¹ dA L⁻ᵀ), where Φ keeps the lower triangle and halves the diagonal."""
    lower = cholesky(*primals)
    inner = solve_lower(lower, solve_lower(lower, tangents[0]).mT)
    halved = (jnp.tril(inner) + jnp.tril(inner, -1)) / 2
    return lower, jnp.matmul(lower, halved, precision="highest")


@functools.partial(jax.jit, static_argnames="transposed")
def solve_lower(lower: Matrices, right: Array, *, transposed: bool = False) -> Array:
    """L⁻¹ B, or L⁻ᵀ B, for the columns B of each matrix, or for one vector."""
    if right.ndim < lower.ndim:
        return solve_lower(lower, right[..., None], transposed=transposed)[..., 0]
    dtype = jnp.result_type(lower, right)
    lower, right = lower.astype(dtype), right.astype(dtype)

    def multiply(columns: Array) -> Array:
        triangle = jnp.tril(lower)
        return jnp.matmul(triangle.mT if transposed else triangle, columns, precision="highest")

    return lax.custom_linear_solve(
        multiply,
        right,
        lambda _, b: _substitution(lower=True, transpose_a=transposed)(lower, b),
        lambda _, b: _substitution(lower=True, transpose_a=not transposed)(lower, b),
    )


def cho_solve(lower: Matrices, right: Any) -> Array:
    """(L Lᵀ)⁻¹ B."""
    return solve_lower(lower, solve_lower(lower, right), transposed=True)


def invert_lower(lower: Matrices) -> Matrices:
    """L⁻¹."""
    return solve_lower(lower, jnp.broadcast_to(jnp.eye(lower.shape[-1]), lower.shape))


def inverted(matrices: Float[Array, "batch n n"]) -> tuple[Array, Float[Array, ""]]:
    """The inverses of positive definite matrices, and the sum of their log determinants."""
    size = matrices.shape[-1]
    if size > SMALL or len(matrices) < size:
        white = invert_lower(lower := cholesky(matrices))
        return white.mT @ white, 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum()
    # The sweep operator (Goodnight 1979) side by side, as updates of rank one. Those cancel
    # digits unless the diagonal is one, and leave it too large by two.
    rest, eye = jnp.moveaxis(matrices, 0, -1), jnp.eye(size)[..., None]
    scale = lax.optimization_barrier(lax.rsqrt(jnp.diagonal(matrices, axis1=1, axis2=2).T))
    rest, pivots = rest * scale[:, None] * scale[None], []
    for k in range(size):
        column, pivot = rest[k] - eye[k], rest[k, k][None]
        column, over, pivot = lax.optimization_barrier((column, column / pivot, pivot))
        rest = rest - over[:, None] * column[None]
        pivots.append(pivot)
    inverse = jnp.moveaxis((2 * eye - rest) * scale[:, None] * scale[None], -1, 0)
    return inverse, jnp.log(jnp.concatenate(pivots) / scale**2).sum()


@jax.jit
def eigh(matrix: Matrices) -> tuple[Float[Array, "*batch n"], Matrices]:
    """The eigenvalues and eigenvectors of a symmetric matrix. They have no reverse derivative."""
    return _eigh(matrix)


class LU(eqx.Module):
    """A square matrix A with its factors: A[order] = L U, with L and U packed in one array."""

    matrix: Float[Array, "n n"]
    packed: Float[Array, "n n"]
    order: Int[Array, " n"]

    @classmethod
    def of(cls, matrix: Float[Array, "n n"]) -> "LU":
        return cls(matrix, *_lu(lax.stop_gradient(matrix)))

    def log_determinant(self) -> Float[Array, ""]:
        """log |det A|."""
        return _log_determinant(self.matrix, self.packed, self.order)

    def solve(self, columns: Columns) -> Columns:
        """A⁻¹ B."""
        return _lu_solve(self.matrix, self.packed, self.order, columns)


@jax.jit
def _lu_solve(matrix: Array, packed: Array, order: Array, columns: Array) -> Array:
    def below(b: Array, transposed: bool) -> Array:
        return _substitution(lower=True, unit_diagonal=True, transpose_a=transposed)(packed, b)

    def above(b: Array, transposed: bool) -> Array:
        return _substitution(lower=False, transpose_a=transposed)(packed, b)

    return lax.custom_linear_solve(
        lambda x: jnp.matmul(matrix, x, precision="highest"),
        columns,
        lambda _, b: above(below(b[order], False), False),
        lambda _, b: below(above(b, True), True)[jnp.argsort(order)],
    )


@jax.custom_jvp
def _log_determinant(matrix: Array, packed: Array, order: Array) -> Array:
    return jnp.log(jnp.abs(jnp.diagonal(packed))).sum()


@_log_determinant.defjvp
def _log_determinant_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> Any:
    """d log |det A| = tr(A⁻¹ dA)."""
    inverse = _lu_solve(*primals, jnp.eye(len(primals[0]), dtype=primals[0].dtype))
    return _log_determinant(*primals), (inverse.T * tangents[0]).sum()


def _hartley_by_fft(values: Array) -> Array:
    half, size = jnp.fft.rfft(values, norm="ortho"), values.shape[-1]
    mirrored = (half.real + half.imag)[..., 1 : (size + 1) // 2][..., ::-1]
    return jnp.concatenate([half.real - half.imag, mirrored], axis=-1)


_hartley = _never_batched(_hartley_by_fft, 1)


@jax.jit
def hartley(values: Float[Array, "*batch n"]) -> Float[Array, "*batch n"]:
    """H v along the last axis, where H[j, k] = (cos + sin)(2π j k / n) / √n: Fourier's real form.

    H is symmetric and its own inverse, so the product is a linear solve, which JAX can transpose.
    """
    return lax.custom_linear_solve(_hartley, values, lambda _, v: _hartley(v), symmetric=True)
