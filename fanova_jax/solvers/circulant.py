"""The exact solver for evenly spaced sites round a circle, where the FFT diagonalises K."""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Constant, Kernel, White, components
from fanova_jax.kernels.distances import Circle
from fanova_jax.solvers.base import Colouring, Factor, Geometry, Weights, relative_jitter
from fanova_jax.solvers.dense import cholesky
from fanova_jax.solvers.pairs import Pairs


def is_even_circle(sites: Float[np.ndarray, "site axis"], kernels: Sequence[Kernel]) -> bool:
    """Whether all kernels live on one circle that the sites, in order, divide evenly."""
    parts = [part for kernel in kernels for part in components(kernel)]
    distances = [getattr(p, "distance", None) for p in parts if not isinstance(p, White | Constant)]
    periods = {distance.period if isinstance(distance, Circle) else None for distance in distances}
    if len(periods) != 1 or (period := periods.pop()) is None:
        return False
    even = sites[0, 0] + np.arange(len(sites)) * period / len(sites)
    return bool(np.allclose(sites[:, 0], even, rtol=0, atol=1e-12 * period))


class CirculantColouring(Colouring):
    spectrum: Float[Array, " frequency"]
    size: int = eqx.field(static=True)

    def colour(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        floor = relative_jitter(self.size) * self.spectrum.mean()
        root = jnp.sqrt(jnp.maximum(self.spectrum, floor))
        return jnp.fft.irfft(jnp.fft.rfft(white) * root[None], self.size)

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return jnp.fft.irfft(jnp.fft.rfft(fields) * self.spectrum[None], self.size)

    @property
    def white_size(self) -> int:
        return self.size


class CirculantFactor(Factor):
    lower: Float[Array, "frequency field field"]
    size: int = eqx.field(static=True)

    def log_determinant(self) -> Float[Array, ""]:
        frequency = np.arange(len(self.lower))
        # The real FFT keeps one of each conjugate pair.
        copies = np.where((frequency == 0) | (2 * frequency == self.size), 1.0, 2.0)
        return 2 * copies @ jnp.log(jnp.diagonal(self.lower, axis1=1, axis2=2)).sum(axis=1)

    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        waves = jnp.fft.rfft(rows).T
        if self.lower.shape[-1] == 1:
            return jnp.fft.irfft((waves / self.lower**2).T, self.size)
        parts = cho_solve((self.lower, True), jnp.concatenate([waves.real, waves.imag], axis=-1))
        real, imaginary = jnp.split(parts, 2, axis=-1)
        return jnp.fft.irfft((real + 1j * imaginary).T, self.size)


class CirculantGeometry(Geometry):
    first_row: Pairs

    @classmethod
    def of(
        cls, sites: Float[np.ndarray, "site 1"], kernels: Sequence[Kernel]
    ) -> "CirculantGeometry":
        return cls(Pairs.between(sites, np.zeros(1, dtype=int), np.arange(len(sites)), kernels))

    def _spectrum(self, kernel: Kernel) -> Float[Array, " frequency"]:
        return jnp.fft.rfft(self.first_row.spread(self.first_row.distinct(kernel))).real

    def colouring(self, kernel: Kernel) -> CirculantColouring:
        return CirculantColouring(self._spectrum(kernel), len(self.first_row.index))

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> CirculantFactor:
        spectra = jnp.stack([self._spectrum(kernel) for kernel in kernels])
        blocks = jnp.einsum("tf,tij->fij", spectra, jnp.stack(weights))
        lower = jnp.sqrt(blocks) if blocks.shape[-1] == 1 else cholesky(blocks)
        return CirculantFactor(lower, len(self.first_row.index))
