"""The exact solver for any sites: a Cholesky factor of the whole covariance."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Kernel
from fanova_jax.linalg import cho_solve, cholesky, solve_lower
from fanova_jax.solvers.base import Colouring, Factor, Geometry, Solver, Weights, relative_jitter
from fanova_jax.solvers.pairs import Pairs


class Exact(Solver):
    """No approximation. Models add the structure that the design and the sites allow."""

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "DenseGeometry":
        order = np.arange(len(sites))
        return DenseGeometry(Pairs.between(sites, order[:, None], order[None], kernels))


class DenseColouring(Colouring):
    covariance: Float[Array, "site site"]
    lower: Float[Array, "site site"]

    def colour(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return white @ self.lower.T

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return fields @ self.covariance

    @property
    def white_size(self) -> int:
        return len(self.lower)


class DenseFactor(Factor):
    lower: Float[Array, "entry entry"]

    def log_determinant(self) -> Float[Array, ""]:
        return 2 * jnp.log(jnp.diagonal(self.lower)).sum()

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        return cho_solve(self.lower, rows.reshape(len(rows), -1).T).T.reshape(rows.shape)

    def gram(
        self, columns: Float[Array, "column copy field site"]
    ) -> Float[Array, "column column"]:
        flat = columns.reshape(-1, len(self.lower))
        white = solve_lower(self.lower, flat.T).T.reshape(len(columns), -1)
        return white @ white.T


class DenseGeometry(Geometry):
    pairs: Pairs

    def covariance(self, kernel: Kernel) -> Float[Array, "site site"]:
        return self.pairs.spread(self.pairs.distinct(kernel))

    def colouring(self, kernel: Kernel) -> DenseColouring:
        covariance = self.covariance(kernel)
        size = len(covariance)
        # Factorising the correlation keeps a scale of zero, or a tiny one, finite.
        variance = jnp.diagonal(covariance).max()
        unit = jnp.where(variance > 0, variance, 1.0)
        lower = cholesky(covariance / unit + relative_jitter(size) * jnp.eye(size))
        return DenseColouring(covariance, lower * jnp.where(variance > 0, jnp.sqrt(unit), 0.0))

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

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> DenseFactor:
        return DenseFactor(cholesky(self.coupled(kernels, weights)))
