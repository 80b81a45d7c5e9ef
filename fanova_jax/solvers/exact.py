"""The exact solver: Cholesky factors, and the structures that spare them.

In a suitable basis Σₜ Wₜ ⊗ Kₜ is block diagonal, D, plus (F ⊗ I) M (F ⊗ I)ᵀ with a thin F. With
A = (F ⊗ I)ᵀ D⁻¹ (F ⊗ I), the determinant is |D| |I + M A|, and Woodbury's identity gives the
inverse. M may be singular or indefinite, so I + M A gets an LU factorisation.

Two Kronecker products can be diagonalised together, axis by axis; three cannot. So a covariance
may be a separable kernel plus either white noise or a second separable kernel.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.base import Kernel, Separable, White, summands
from fanova_jax.linalg import LU, cho_solve, cholesky, eigh, hartley, invert_lower, solve_lower
from fanova_jax.solvers import base
from fanova_jax.solvers.base import Columns, Factorisation, Plan, Solver, SquareRoot, Weights
from fanova_jax.solvers.pairs import Pairs

TOLERANCE = 1e-10
Matrices = Sequence[Float[Array, "along along"]]


class Exact(Solver):
    """No approximation. Models add the structure that the design and the sites allow."""

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "DensePlan":
        order = np.arange(len(sites))
        return DensePlan(Pairs.between(sites, order[:, None], order[None], kernels))


class DenseRoot(SquareRoot):
    covariance: Float[Array, "site site"]
    lower: Float[Array, "site site"]

    def apply(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return white @ self.lower.T

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return fields @ self.covariance

    @property
    def white_size(self) -> int:
        return len(self.lower)


class DenseFactorisation(Factorisation):
    lower: Float[Array, "entry entry"]

    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        return cho_solve(self.lower, rows.reshape(len(rows), -1).T).T.reshape(rows.shape)

    def gram(self, columns: Columns) -> Float[Array, "column column"]:
        flat = columns.reshape(-1, len(self.lower))
        white = solve_lower(self.lower, flat.T).T.reshape(len(columns), -1)
        return white @ white.T


class DensePlan(Plan):
    pairs: Pairs

    def tabulated(self, kernel: Kernel) -> Kernel:
        return self.pairs.tabulated(kernel)

    def covariance(self, kernel: Kernel) -> Float[Array, "site site"]:
        return self.pairs.spread(self.pairs.distinct(kernel))

    def square_root(self, kernel: Kernel) -> DenseRoot:
        covariance = self.covariance(kernel)
        size = len(covariance)
        # Factorising the correlation keeps a scale of zero, or a tiny one, finite.
        variance = jnp.diagonal(covariance).max()
        unit = jnp.where(variance > 0, variance, 1.0)
        lower = cholesky(covariance / unit + base.relative_jitter(size) * jnp.eye(size))
        return DenseRoot(covariance, lower * jnp.where(variance > 0, jnp.sqrt(unit), 0.0))

    def coupled(self, kernels: Sequence[Kernel], weights: Weights) -> Float[Array, "entry entry"]:
        """Σₜ Wₜ ⊗ Kₜ."""
        distinct: Any = sum(
            weight[:, :, None] * self.pairs.distinct(kernel)[None, None]
            for kernel, weight in zip(kernels, weights, strict=True)
        )
        if len(distinct) == 1:
            return self.pairs.spread(distinct[0, 0])
        blocks = jax.vmap(jax.vmap(self.pairs.spread))(distinct)
        size = blocks.shape[0] * blocks.shape[2]
        return blocks.transpose(0, 2, 1, 3).reshape(size, size)

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> DenseFactorisation:
        return DenseFactorisation(cholesky(self.coupled(kernels, weights)))


def generic_eigenvectors(matrices: Sequence[np.ndarray]) -> Float[np.ndarray, "n n"]:
    """An orthonormal basis with every eigenvector that the symmetric matrices share."""
    shares = np.random.default_rng(0).uniform(1, 2, len(matrices))
    sizes = [np.abs(matrix).max() or 1.0 for matrix in matrices]
    return np.linalg.eigh(np.tensordot(shares / sizes, np.stack(matrices), 1))[1]


def equal_rows(values: Float[np.ndarray, "row column"]) -> Int[np.ndarray, " row"]:
    """For each row, the first that equals it to rounding."""
    scaled = values / np.maximum(np.abs(values).max(axis=0), 1e-300)
    return np.array([np.argmax(np.abs(scaled - row).max(axis=1) < 1e-12) for row in scaled])


class Splitting(eqx.Module):
    """Tᵀ Wₜ T = diag(dₜ) + F Mₜ Fᵀ for each t.

    Attributes:
        basis: T.
        patterns: the distinct rows of the matrix whose columns are the dₜ.
        pattern: which of them each field has.
        thin: F.
        cores: each Mₜ, or None where it is zero.
    """

    basis: Float[np.ndarray, "field field"]
    log_volume: Float[np.ndarray, ""]
    patterns: Float[np.ndarray, "pattern term"]
    pattern: Int[np.ndarray, " field"]
    thin: Float[np.ndarray, "field rank"]
    cores: tuple[Float[np.ndarray, "rank rank"] | None, ...]

    def flops(self, sites: int) -> float:
        rank, cores = self.thin.shape[1], sum(core is not None for core in self.cores)
        return sites**3 * (4 * len(self.patterns) * (1 + cores / 2) + rank**3)


def cheapest_splitting(weights: Sequence[np.ndarray]) -> Splitting:
    """The best of two kinds of splitting; the last weights, the residual's, are positive definite.

    One term can always be diagonalised with the residual, which leaves the other terms. Where all
    terms commute, as in a complete factorial, only the cells of an unusual size are left.
    """
    *terms, residual = weights
    options = []
    for chosen, term in enumerate(terms):
        values, basis = scipy.linalg.eigh(term, residual)
        diagonal = np.zeros((len(term), len(weights)))
        diagonal[:, chosen], diagonal[:, -1] = np.maximum(values, 0), 1.0
        options.append(_splitting(weights, basis, diagonal))
    basis, sizes = generic_eigenvectors(terms), np.linalg.eigvalsh(residual)
    usual = sizes[np.bincount(equal_rows(sizes[:, None])).argmax()]
    shares = [np.maximum(np.diag(basis.T @ term @ basis), 0) for term in terms]
    with_usual = np.column_stack([*shares, np.full(len(basis), usual)])
    options.append(_splitting(weights, basis, with_usual))
    return min(options, key=lambda option: option.flops(1))


def _splitting(weights: Sequence[np.ndarray], basis: np.ndarray, diagonal: np.ndarray) -> Splitting:
    rotated = [basis.T @ weight @ basis for weight in weights]
    rests = [matrix - np.diag(share) for matrix, share in zip(rotated, diagonal.T, strict=True)]
    relative = [rest / np.abs(matrix).max() for rest, matrix in zip(rests, rotated, strict=True)]
    vectors, values, _ = np.linalg.svd(np.hstack(relative), full_matrices=False)
    thin = vectors[:, : max(1, int((values > TOLERANCE).sum()))]
    cores = tuple(
        thin.T @ rest @ thin if np.abs(size).max() > TOLERANCE else None
        for rest, size in zip(rests, relative, strict=True)
    )
    first, pattern = np.unique(equal_rows(diagonal), return_inverse=True)
    log_volume = np.asarray(np.linalg.slogdet(basis)[1])
    return Splitting(basis, log_volume, diagonal[first], pattern, thin, cores)


class LowRankFactorisation(Factorisation):
    splitting: Splitting
    inverses: Float[Array, "pattern site site"]
    log_determinants: Float[Array, " pattern"]
    covariances: tuple[Float[Array, "site site"], ...]
    lu: LU

    def log_determinant(self) -> Float[Array, ""]:
        blocks = self.log_determinants[self.splitting.pattern].sum()
        rotation = 2 * self.inverses.shape[-1] * self.splitting.log_volume
        return blocks + self.lu.log_determinant() - rotation

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        split = self.splitting
        inverses = self.inverses[split.pattern]
        first = jnp.einsum("fst,nft->nfs", inverses, jnp.einsum("gf,ngs->nfs", split.basis, rows))
        thin = jnp.einsum("fk,nfs->nks", split.thin, first)
        pushed = jnp.zeros_like(thin)
        for core, covariance in zip(split.cores, self.covariances, strict=True):
            if core is not None:
                pushed += jnp.einsum("kl,nls->nks", core, thin @ covariance)
        thin = self.lu.solve(pushed.reshape(len(rows), -1).T).T.reshape(thin.shape)
        second = jnp.einsum("fst,nft->nfs", inverses, jnp.einsum("fk,nks->nfs", split.thin, thin))
        return jnp.einsum("gf,nfs->ngs", split.basis, first - second)


class LowRankPlan(Plan):
    """Dense blocks under a splitting of fixed weights, which therefore are not read again."""

    dense: DensePlan
    splitting: Splitting

    def tabulated(self, kernel: Kernel) -> Kernel:
        return self.dense.tabulated(kernel)

    def square_root(self, kernel: Kernel) -> SquareRoot:
        return self.dense.square_root(kernel)

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> LowRankFactorisation:
        split = self.splitting
        covariances = tuple(self.dense.covariance(kernel) for kernel in kernels)
        sites, rank = len(covariances[0]), split.thin.shape[1]
        lower = cholesky(jnp.tensordot(split.patterns, jnp.stack(covariances), 1))
        half = invert_lower(lower)
        inverses = half.transpose(0, 2, 1) @ half
        members = jax.nn.one_hot(split.pattern, len(split.patterns))
        loadings = jnp.einsum("fj,fk,fl->jkl", members, split.thin, split.thin)
        coupling = jnp.eye(rank * sites)
        for core, covariance in zip(split.cores, covariances, strict=True):
            if core is not None:
                blocks = jnp.einsum(
                    "jkl,jst->kslt", core[None] @ loadings, covariance[None] @ inverses
                )
                coupling += blocks.reshape(coupling.shape)
        log_determinants = 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(axis=1)
        return LowRankFactorisation(split, inverses, log_determinants, covariances, LU.of(coupling))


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


class KroneckerRoot(SquareRoot):
    """For each summand, a root on each axis."""

    products: tuple[tuple[DenseRoot, ...], ...]

    def apply(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        shares = zip(self.products, jnp.split(white, len(self.products), axis=1), strict=True)
        fields = [_along_axes([axis.lower for axis in axes], noise) for axes, noise in shares]
        return functools.reduce(jnp.add, fields)

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        shares = [_along_axes([a.covariance for a in axes], fields) for axes in self.products]
        return functools.reduce(jnp.add, shares)

    @property
    def white_size(self) -> int:
        return len(self.products) * math.prod(axis.white_size for axis in self.products[0])


class KroneckerFactorisation(Factorisation):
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


class KroneckerPlan(Plan):
    axes: tuple[DensePlan, ...]

    @classmethod
    def of(cls, axes: Sequence[np.ndarray], kernels: Sequence[Kernel]) -> "KroneckerPlan":
        products = [_factors(part, len(axes)) for kernel in kernels for part in summands(kernel)]
        each = zip(axes, zip(*products, strict=True), strict=True)
        return cls(tuple(Exact().prepare(axis[:, None], factors) for axis, factors in each))

    def square_root(self, kernel: Kernel) -> KroneckerRoot:
        products = [_factors(part, len(self.axes)) for part in summands(kernel)]
        roots = (tuple(map(DensePlan.square_root, self.axes, product)) for product in products)
        return KroneckerRoot(tuple(roots))

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> KroneckerFactorisation:
        parts = [(p, w) for k, w in zip(kernels, weights, strict=True) for p in summands(k)]
        # The last product is the one to factorise: the noise if there is any, else the residual.
        parts.sort(key=lambda part: part[0].is_white)
        products = []
        for part, weight in parts:
            first, *rest = map(DensePlan.covariance, self.axes, _factors(part, len(self.axes)))
            products.append([weight * first, *rest])
        bases, log_volumes = [], []
        for other, definite in zip(
            *jax.lax.stop_gradient([products[0], products[-1]]), strict=True
        ):
            inverse = invert_lower(cholesky(definite))
            whitened = inverse @ other @ inverse.T
            bases.append(inverse.T @ eigh((whitened + whitened.T) / 2)[1])
            log_volumes.append(jnp.log(jnp.diagonal(inverse)).sum())
        return KroneckerFactorisation(tuple(products), bases, log_volumes)


def _factors(kernel: Kernel, axes: int) -> Sequence[Kernel]:
    return kernel.axis_kernels or [kernel, *[White(1.0)] * (axes - 1)]


def is_even_circle(sites: Float[np.ndarray, "site axis"], kernels: Sequence[Kernel]) -> bool:
    """Whether the sites, in order, divide evenly a circle on which all kernels are stationary."""
    count = len(sites)
    period = np.ptp(sites) * count / max(count - 1, 1)
    even = sites[0, 0] + np.arange(count)[:, None] * period / count
    if sites.shape[1] > 1 or not np.allclose(sites, even, rtol=0, atol=1e-12 * period):
        return False
    return all(kernel.is_stationary and kernel.is_periodic(period) for kernel in kernels)


class CirculantRoot(SquareRoot):
    """K = H diag(spectrum) H, where H is the Hartley transform."""

    spectrum: Float[Array, " frequency"]

    def apply(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        floor = base.relative_jitter(self.white_size) * self.spectrum.mean()
        return hartley(hartley(white) * jnp.sqrt(jnp.maximum(self.spectrum, floor))[None])

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return hartley(hartley(fields) * self.spectrum[None])

    @property
    def white_size(self) -> int:
        return len(self.spectrum)


class CirculantFactorisation(Factorisation):
    """Each frequency's block of C has the inverse Mᵀ M, for a lower triangular `whitener` M."""

    whitener: Float[Array, "frequency field field"]

    def log_determinant(self) -> Float[Array, ""]:
        return -2 * jnp.log(jnp.diagonal(self.whitener, axis1=1, axis2=2)).sum()

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        return hartley(jnp.einsum("fji,bjf->bif", self.whitener, self._whiten(rows)))

    def gram(self, columns: Columns) -> Float[Array, "column column"]:
        white = self._whiten(columns.reshape(-1, *columns.shape[2:])).reshape(len(columns), -1)
        return white @ white.T

    def _whiten(self, rows: Array) -> Float[Array, "batch field frequency"]:
        return jnp.einsum("fij,bjf->bif", self.whitener, hartley(rows))


class CirculantPlan(Plan):
    first_row: Pairs

    @classmethod
    def of(cls, sites: Float[np.ndarray, "site 1"], kernels: Sequence[Kernel]) -> "CirculantPlan":
        return cls(Pairs.between(sites, np.zeros(1, dtype=int), np.arange(len(sites)), kernels))

    def tabulated(self, kernel: Kernel) -> Kernel:
        return self.first_row.tabulated(kernel)

    def _spectrum(self, kernel: Kernel) -> Float[Array, " frequency"]:
        row = self.first_row.spread(self.first_row.distinct(kernel))
        return hartley(row) * len(row) ** 0.5

    def square_root(self, kernel: Kernel) -> CirculantRoot:
        return CirculantRoot(self._spectrum(kernel))

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> CirculantFactorisation:
        spectra = jnp.stack([self._spectrum(kernel) for kernel in kernels])
        blocks = jnp.einsum("tf,tij->fij", spectra, jnp.stack(weights))
        if blocks.shape[-1] == 1:
            return CirculantFactorisation(blocks**-0.5)
        # The frequencies k and n − k have the same block.
        frequency = np.arange(len(blocks))
        distinct = invert_lower(cholesky(blocks[: len(blocks) // 2 + 1]))
        return CirculantFactorisation(distinct[np.minimum(frequency, len(blocks) - frequency)])
