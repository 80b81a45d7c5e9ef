"""The exact solver for evenly spaced sites round a circle, where the FFT diagonalises K."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Kernel
from fanova_jax.linalg import cholesky, hartley, invert_lower
from fanova_jax.solvers.base import Colouring, Factor, Geometry, Weights, relative_jitter
from fanova_jax.solvers.pairs import Pairs


def is_even_circle(sites: Float[np.ndarray, "site axis"], kernels: Sequence[Kernel]) -> bool:
    """Whether the sites, in order, divide evenly a circle on which all kernels are stationary."""
    count = len(sites)
    period = np.ptp(sites) * count / max(count - 1, 1)
    even = sites[0, 0] + np.arange(count)[:, None] * period / count
    if sites.shape[1] > 1 or not np.allclose(sites, even, rtol=0, atol=1e-12 * period):
        return False
    return all(kernel.is_stationary and kernel.is_periodic(period) for kernel in kernels)


class CirculantColouring(Colouring):
    """K = H diag(spectrum) H, where H is the Hartley transform."""

    spectrum: Float[Array, " frequency"]

    def colour(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        floor = relative_jitter(self.white_size) * self.spectrum.mean()
        return hartley(hartley(white) * jnp.sqrt(jnp.maximum(self.spectrum, floor))[None])

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return hartley(hartley(fields) * self.spectrum[None])

    @property
    def white_size(self) -> int:
        return len(self.spectrum)


class CirculantFactor(Factor):
    """Each frequency's block of C has the inverse Mᵀ M, for a lower triangular `whitener` M."""

    whitener: Float[Array, "frequency field field"]

    def log_determinant(self) -> Float[Array, ""]:
        return -2 * jnp.log(jnp.diagonal(self.whitener, axis1=1, axis2=2)).sum()

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        return hartley(jnp.einsum("fji,bjf->bif", self.whitener, self._whiten(rows)))

    def gram(
        self, columns: Float[Array, "column copy field site"]
    ) -> Float[Array, "column column"]:
        white = self._whiten(columns.reshape(-1, *columns.shape[2:])).reshape(len(columns), -1)
        return white @ white.T

    def _whiten(self, rows: Array) -> Float[Array, "batch field frequency"]:
        return jnp.einsum("fij,bjf->bif", self.whitener, hartley(rows))


class CirculantGeometry(Geometry):
    first_row: Pairs

    @classmethod
    def of(
        cls, sites: Float[np.ndarray, "site 1"], kernels: Sequence[Kernel]
    ) -> "CirculantGeometry":
        return cls(Pairs.between(sites, np.zeros(1, dtype=int), np.arange(len(sites)), kernels))

    def _spectrum(self, kernel: Kernel) -> Float[Array, " frequency"]:
        row = self.first_row.spread(self.first_row.distinct(kernel))
        return hartley(row) * len(row) ** 0.5

    def colouring(self, kernel: Kernel) -> CirculantColouring:
        return CirculantColouring(self._spectrum(kernel))

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> CirculantFactor:
        spectra = jnp.stack([self._spectrum(kernel) for kernel in kernels])
        blocks = jnp.einsum("tf,tij->fij", spectra, jnp.stack(weights))
        if blocks.shape[-1] == 1:
            return CirculantFactor(blocks**-0.5)
        # The frequencies k and n − k have the same block.
        frequency = np.arange(len(blocks))
        distinct = invert_lower(cholesky(blocks[: len(blocks) // 2 + 1]))
        return CirculantFactor(distinct[np.minimum(frequency, len(blocks) - frequency)])
