"""The exact solver for coupled fields that are independent but for a few directions.

In a suitable basis Σₜ Wₜ ⊗ Kₜ is block diagonal, D, plus (F ⊗ I) M (F ⊗ I)ᵀ with a thin F. With
A = (F ⊗ I)ᵀ D⁻¹ (F ⊗ I), the determinant is |D| |I + M A|, and Woodbury's identity gives the
inverse. M may be singular or indefinite, so I + M A gets an LU factorisation.
"""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.base import Kernel
from fanova_jax.linalg import LU, cholesky, invert_lower
from fanova_jax.solvers.base import Colouring, Factor, Geometry, Weights
from fanova_jax.solvers.dense import DenseGeometry

TOLERANCE = 1e-10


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
    options.append(
        _splitting(weights, basis, np.column_stack([*shares, np.full(len(basis), usual)]))
    )
    return min(options, key=lambda option: option.flops(1))


def _splitting(weights: Sequence[np.ndarray], basis: np.ndarray, diagonal: np.ndarray) -> Splitting:
    rotated = [basis.T @ weight @ basis for weight in weights]
    rests = [own - np.diag(share) for own, share in zip(rotated, diagonal.T, strict=True)]
    relative = [rest / np.abs(own).max() for rest, own in zip(rests, rotated, strict=True)]
    vectors, values, _ = np.linalg.svd(np.hstack(relative), full_matrices=False)
    thin = vectors[:, : max(1, int((values > TOLERANCE).sum()))]
    cores = tuple(
        thin.T @ rest @ thin if np.abs(size).max() > TOLERANCE else None
        for rest, size in zip(rests, relative, strict=True)
    )
    first, pattern = np.unique(equal_rows(diagonal), return_inverse=True)
    log_volume = np.asarray(np.linalg.slogdet(basis)[1])
    return Splitting(basis, log_volume, diagonal[first], pattern, thin, cores)


class LowRankFactor(Factor):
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


class LowRankGeometry(Geometry):
    """Dense blocks under a splitting of fixed weights, which therefore are not read again."""

    dense: DenseGeometry
    splitting: Splitting

    def colouring(self, kernel: Kernel) -> Colouring:
        return self.dense.colouring(kernel)

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> LowRankFactor:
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
        return LowRankFactor(split, inverses, log_determinants, covariances, LU.of(coupling))
