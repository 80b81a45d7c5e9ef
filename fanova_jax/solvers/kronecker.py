"""The exact solver for separable kernels on a full grid.

Two Kronecker products can be diagonalised together, axis by axis; three cannot. So a covariance
may be a separable kernel plus either white noise or a second separable kernel.
"""

import functools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Kernel, Separable, White, summands
from fanova_jax.linalg import cholesky, eigh, invert_lower
from fanova_jax.solvers.base import Colouring, Factor, Geometry, Weights
from fanova_jax.solvers.dense import DenseColouring, DenseGeometry, Exact

Matrices = Sequence[Float[Array, "along along"]]


def grid_axes(sites: Float[np.ndarray, "site axis"]) -> list[np.ndarray] | None:
    """The axes of the full grid that the sites list row by row, if they do."""
    axes = [np.unique(column) for column in sites.T]
    if math.prod(map(len, axes)) != len(sites):
        return None
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(sites.shape)
    return axes if np.array_equal(grid, sites) else None


def is_two_products(kernels: Sequence[Kernel]) -> bool:
    """Whether the kernels' sum is at most two Kronecker products."""
    parts = [part for kernel in kernels for part in summands(kernel)]
    return len(parts) <= 2 and all(type(part) is Separable or part.is_white for part in parts)


def _along_axes(matrices: Matrices, fields: Float[Array, "... site"]) -> Float[Array, "... site"]:
    """(M₁ ⊗ M₂ ⊗ …) v for each v."""
    grid = fields.reshape(-1, *(len(matrix) for matrix in matrices))
    for matrix in matrices:
        grid = jnp.tensordot(grid, matrix, axes=(1, 1))
    return grid.reshape(fields.shape)


class KroneckerColouring(Colouring):
    """For each summand, a root on each axis."""

    products: tuple[tuple[DenseColouring, ...], ...]

    def colour(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        shares = zip(self.products, jnp.split(white, len(self.products), axis=1), strict=True)
        fields = [_along_axes([axis.lower for axis in axes], own) for axes, own in shares]
        return functools.reduce(jnp.add, fields)

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        shares = [_along_axes([a.covariance for a in axes], fields) for axes in self.products]
        return functools.reduce(jnp.add, shares)

    @property
    def white_size(self) -> int:
        return len(self.products) * math.prod(axis.white_size for axis in self.products[0])


class KroneckerFactor(Factor):
    """Qᵀ C Q is diagonal, with Q = Q₁ ⊗ Q₂ ⊗ …

    No gradient flows through Q. The log determinant's does not need it, and `solve` is
    differentiated implicitly, so repeated eigenvalues do no harm.

    Attributes:
        log_volumes: each log |Qᵢ|.
    """

    products: tuple[Matrices, ...]
    bases: Matrices
    log_volumes: Sequence[Float[Array, ""]]

    def _diagonal(self) -> Float[Array, " site"]:
        shares = [
            functools.reduce(
                jnp.kron, [(q * (m @ q)).sum(0) for q, m in zip(self.bases, product, strict=True)]
            )
            for product in self.products
        ]
        return functools.reduce(jnp.add, shares)

    def log_determinant(self) -> Float[Array, ""]:
        diagonal = self._diagonal()
        axes = zip(self.log_volumes, self.bases, strict=True)
        volume = sum(log_volume * len(diagonal) / len(q) for log_volume, q in axes)
        return jnp.log(diagonal).sum() - 2 * volume

    def solve(self, rows: Float[Array, "batch 1 site"]) -> Float[Array, "batch 1 site"]:
        diagonal = jax.lax.stop_gradient(self._diagonal())[None, None]
        transposed = [basis.T for basis in self.bases]
        return jax.lax.custom_linear_solve(
            lambda v: sum(_along_axes(product, v) for product in self.products),
            rows,
            lambda _, v: _along_axes(self.bases, _along_axes(transposed, v) / diagonal),
            symmetric=True,
        )


class KroneckerGeometry(Geometry):
    axes: tuple[DenseGeometry, ...]

    @classmethod
    def of(cls, axes: Sequence[np.ndarray], kernels: Sequence[Kernel]) -> "KroneckerGeometry":
        products = [_factors(part, len(axes)) for kernel in kernels for part in summands(kernel)]
        return cls(
            tuple(
                Exact().prepare(axis[:, None], [product[index] for product in products])
                for index, axis in enumerate(axes)
            )
        )

    def colouring(self, kernel: Kernel) -> KroneckerColouring:
        products = [_factors(part, len(self.axes)) for part in summands(kernel)]
        return KroneckerColouring(
            tuple(tuple(map(DenseGeometry.colouring, self.axes, product)) for product in products)
        )

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> KroneckerFactor:
        parts = [
            (p, w) for kernel, w in zip(kernels, weights, strict=True) for p in summands(kernel)
        ]
        # The last product is the one to factorise: the noise if there is any, else the residual.
        parts.sort(key=lambda part: part[0].is_white)
        products = []
        for part, weight in parts:
            first, *rest = map(DenseGeometry.covariance, self.axes, _factors(part, len(self.axes)))
            products.append([weight * first, *rest])
        bases, log_volumes = [], []
        for other, definite in jax.lax.stop_gradient(
            list(zip(products[0], products[-1], strict=True))
        ):
            inverse = invert_lower(cholesky(definite))
            whitened = inverse @ other @ inverse.T
            bases.append(inverse.T @ eigh((whitened + whitened.T) / 2)[1])
            log_volumes.append(jnp.log(jnp.diagonal(inverse)).sum())
        return KroneckerFactor(tuple(products), bases, log_volumes)


def _factors(kernel: Kernel, axes: int) -> Sequence[Kernel]:
    if isinstance(kernel, Separable):
        return kernel.parts
    return [kernel, *[White(1.0)] * (axes - 1)]
