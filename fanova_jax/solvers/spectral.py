"""The spectral solver: a field as a sum of waves on a box that reaches beyond its sites.

On a lattice the waves are those of the FFT; elsewhere they are the sine basis of Solin and Särkkä
(2020). Either way a wave's variance is the kernel's spectral density, computed in logs, and the
approximation has two faults to check: too little padding, and too few waves.
"""

import abc
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.fft import next_fast_len

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, is_traced
from fanova_jax.kernels.base import Constant, Kernel, Separable, White, summands
from fanova_jax.kernels.distances import Euclidean
from fanova_jax.kernels.stationary import Matern, SquaredExponential
from fanova_jax.solvers.base import Colouring, Geometry, Solver

# Keeps the root of an underflowing spectrum, and its gradient, finite.
_LOG_FLOOR = -600.0


class Spectral(Solver):
    """Waves on a padded box, for stationary kernels on a flat domain.

    Attributes:
        padding: what is added to each axis, as a share of its extent. It should exceed the
            distance at which correlation has died away.
        basis: the number of sine functions on each axis. Left out, sites on a lattice use the FFT,
            and others 96, 24 or 10 functions an axis in one, two or three dimensions.
    """

    padding: float = eqx.field(static=True, default=0.5)
    basis: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not self.padding > 0 or (self.basis is not None and self.basis < 2):
            raise InputError("Spectral needs a positive padding, and a basis of at least 2.")

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "SpectralGeometry":
        if is_traced(sites):
            raise InputError('The spectral solver needs fixed sites. Use solver="exact".')
        found = lattice(sites) if self.basis is None else None
        return self.sines(sites) if found is None else FourierGeometry.of(*found, self.padding)

    def uses_fft(self, sites: Float[np.ndarray, "site axis"]) -> bool:
        return self.basis is None and lattice(sites) is not None

    def sines_per_axis(self, axes: int) -> int:
        return self.basis or {1: 96, 2: 24}.get(axes, 10)

    def sines(self, sites: Float[np.ndarray, "site axis"]) -> "SineGeometry":
        axes = sites.shape[1]
        count = self.sines_per_axis(axes)
        extent = np.where(np.ptp(sites, axis=0) > 0, np.ptp(sites, axis=0), 1.0)
        # A sine vanishes at the box's edge, which is felt further in than wrapping round is.
        width = extent * (1 + 2 * self.padding)
        inside = sites - sites.min(axis=0) + self.padding * extent
        frequency = np.pi * (np.indices((count,) * axes).reshape(axes, -1).T + 1) / width
        functions = np.ones((len(sites), len(frequency)))
        for axis in range(axes):
            functions *= np.sqrt(2) * np.sin(np.outer(inside[:, axis], frequency[:, axis]))
        log_volume = np.asarray(np.log(width).sum())
        functions = np.column_stack([np.ones(len(sites)), functions])
        density = np.asarray(len(sites) * (1 + 2 * self.padding) ** axes)
        return SineGeometry(density, frequency, log_volume, functions)

    def __str__(self) -> str:
        return f"Spectral(padding={self.padding:g}, basis={self.basis})"


def has_spectrum(kernel: Kernel) -> bool:
    """Whether either kind of wave can represent the kernel."""
    parts = [
        axis
        for part in summands(kernel)
        if not isinstance(part, Constant)
        for axis in (part.parts if isinstance(part, Separable) else [part])
    ]
    return all(
        isinstance(part, Matern | SquaredExponential) and isinstance(part.distance, Euclidean)
        for part in parts
    )


def lattice(
    sites: Float[np.ndarray, "site axis"],
) -> tuple[Int[np.ndarray, "site axis"], Float[np.ndarray, " axis"]] | None:
    """Each site's position on an even lattice, and the steps, if they fill a tenth of one."""
    positions, steps = [], []
    for column in (sites - sites.min(axis=0)).T:
        gaps = np.diff(np.unique(column))
        step = column.max() / round(column.max() / gaps.min()) if len(gaps) else 1.0
        if np.abs(column / step - np.round(column / step)).max() > 1e-4:
            return None
        positions.append(np.round(column / step))
        steps.append(step)
    if math.prod(position.max() + 1 for position in positions) > 10 * len(sites):
        return None
    return np.column_stack(positions).astype(int), np.array(steps)


class SpectralGeometry(Geometry):
    """A field is synthesise(amplitude · analyse(white)).

    Attributes:
        density: a wave's sum of squares if sites filled the whole box as they do their part.
    """

    density: Float[np.ndarray, ""]

    @abc.abstractmethod
    def log_variances(self, kernel: Kernel) -> Float[Array, "*wave"]:
        """Each wave's log variance."""

    @abc.abstractmethod
    def analyse(self, white: Float[Array, "batch white"]) -> Array:
        """An orthogonal map from white noise to the waves' coefficients."""

    @abc.abstractmethod
    def synthesise(self, waves: Array) -> Float[Array, "batch site"]:
        """The sum of the waves at the sites."""

    @abc.abstractmethod
    def project(self, fields: Float[Array, "batch site"]) -> Array:
        """The adjoint of `synthesise`."""

    @abc.abstractmethod
    def constant_shares(self) -> Float[np.ndarray, "*wave"]:
        """How much of each wave, at the sites, is a constant."""

    @abc.abstractmethod
    def covered(self) -> Any:
        """The share of the padded box that the sites fill."""

    def copies(self) -> Float[np.ndarray, "*wave"]:
        """How many waves each one stands for."""
        return np.ones(1)

    @property
    @abc.abstractmethod
    def white_size(self) -> int: ...

    def colouring(self, kernel: Kernel) -> "SpectralColouring":
        return SpectralColouring(self, jnp.exp(self.log_variances(kernel) / 2))


def _log_variances(kernel: Kernel, frequency: Array, log_cell: Any) -> tuple[Array, Any]:
    """The log spectral density of what varies, and the variance of what is constant."""
    spectrum = jnp.full(frequency.shape[:-1], _LOG_FLOOR, dtype=float)
    level: Any = 0.0
    for part in summands(kernel):
        if isinstance(part, Constant):
            level = level + jnp.square(part.scale)
        else:
            spectrum = jnp.logaddexp(spectrum, part.log_spectrum(frequency, log_cell))
    return spectrum, level


class FourierGeometry(SpectralGeometry):
    """Sites on a lattice, inside a larger one that wraps round.

    Attributes:
        shape: the padded lattice's.
        filled: the sites' own lattice, if they are all of it in order.
        index: each site's flat position in the padded lattice.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    filled: tuple[int, ...] | None = eqx.field(static=True)
    index: Int[np.ndarray, " site"]
    frequency: Float[np.ndarray, "*wave axis"]
    log_cell: Float[np.ndarray, ""]

    @classmethod
    def of(cls, positions: np.ndarray, steps: np.ndarray, padding: float) -> "FourierGeometry":
        counts = tuple(int(count) for count in positions.max(axis=0) + 1)
        shape = tuple(next_fast_len(math.ceil(n * (1 + padding)), real=True) for n in counts)
        waves = [np.fft.fftfreq(n, step) for n, step in zip(shape, steps, strict=True)]
        waves[-1] = np.fft.rfftfreq(shape[-1], steps[-1])
        frequency = 2 * np.pi * np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1)
        in_order = np.array_equal(
            np.ravel_multi_index(positions.T, counts), np.arange(math.prod(counts))
        )
        index = np.ravel_multi_index(positions.T, shape)
        return cls(
            np.ones(()),
            shape,
            counts if in_order else None,
            index,
            frequency,
            np.asarray(np.log(steps).sum()),
        )

    def log_variances(self, kernel: Kernel) -> Float[Array, "*wave"]:
        spectrum, level = _log_variances(kernel, jnp.asarray(self.frequency), self.log_cell)
        spectrum = spectrum - self.log_cell
        if isinstance(level, float):
            return spectrum
        origin = (0,) * len(self.shape)
        return spectrum.at[origin].set(
            jnp.logaddexp(spectrum[origin], jnp.log(level * self.white_size))
        )

    def analyse(self, white: Float[Array, "batch white"]) -> Array:
        return jnp.fft.rfftn(white.reshape(-1, *self.shape), axes=self._axes, norm="ortho")

    def synthesise(self, waves: Array) -> Float[Array, "batch site"]:
        padded = jnp.fft.irfftn(waves, self.shape, axes=self._axes, norm="ortho")
        if self.filled is None:
            return padded.reshape(len(waves), -1)[:, self.index]
        return padded[(slice(None), *map(slice, self.filled))].reshape(len(waves), -1)

    def project(self, fields: Float[Array, "batch site"]) -> Array:
        if self.filled is None:
            return self.analyse(
                jnp.zeros((len(fields), self.white_size)).at[:, self.index].set(fields)
            )
        return jnp.fft.rfftn(fields.reshape(-1, *self.filled), self.shape, self._axes, "ortho")

    def constant_shares(self) -> Float[np.ndarray, "*wave"]:
        inside = np.bincount(self.index, minlength=self.white_size).reshape(self.shape)
        return np.abs(np.fft.rfftn(inside) / len(self.index)) ** 2

    def covered(self) -> Any:
        return len(self.index) / self.white_size

    def copies(self) -> Float[np.ndarray, "*wave"]:
        """The real FFT drops conjugates."""
        last = np.arange(self.frequency.shape[-2])
        copies = np.where((last == 0) | (2 * last == self.shape[-1]), 1.0, 2.0)
        return np.broadcast_to(copies, self.frequency.shape[:-1])

    @property
    def _axes(self) -> tuple[int, ...]:
        return tuple(range(1, len(self.shape) + 1))

    @property
    def white_size(self) -> int:
        return math.prod(self.shape)


class SineGeometry(SpectralGeometry):
    """A constant, and sines with a mean square of one on the padded box."""

    frequency: Float[np.ndarray, "wave axis"]
    log_volume: Float[np.ndarray, ""]
    functions: Float[np.ndarray, "site wave+1"]

    def log_variances(self, kernel: Kernel) -> Float[Array, " wave+1"]:
        if any(isinstance(part, White) for part in summands(kernel)):
            raise InputError('A sine basis cannot hold White. Use solver="exact" or "vecchia".')
        spectrum, level = _log_variances(kernel, jnp.asarray(self.frequency), 0.0)
        constant = _LOG_FLOOR if isinstance(level, float) else jnp.log(level)
        return jnp.concatenate([jnp.full(1, constant), spectrum - self.log_volume])

    def analyse(self, white: Float[Array, "batch white"]) -> Array:
        return white

    def synthesise(self, waves: Array) -> Float[Array, "batch site"]:
        return waves @ self.functions.T

    def project(self, fields: Float[Array, "batch site"]) -> Array:
        return fields @ self.functions

    def constant_shares(self) -> Float[np.ndarray, " wave+1"]:
        return self.functions.mean(axis=0) ** 2 / ((self.functions**2).mean(axis=0) + 1e-300)

    def covered(self) -> Any:
        return len(self.functions) / self.density

    @property
    def white_size(self) -> int:
        return self.functions.shape[1]


class SpectralColouring(Colouring):
    geometry: SpectralGeometry
    amplitude: Float[Array, "*wave"]

    def colour(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        return self.geometry.synthesise(self.amplitude[None] * self.geometry.analyse(white))

    @property
    def white_size(self) -> int:
        return self.geometry.white_size


def approximation_errors(
    geometry: SpectralGeometry, kernel: Kernel, sites: Float[AnyArray, "site axis"]
) -> Float[Array, " 3"]:
    """The covariance's errors due to the padding and to the resolution, and the variance.

    Both compare the covariance of a central site and of an outermost one with all others against
    the kernel's. The resolution's is the variance that the finest waves miss, seen as a jump at
    distance zero. The padding's is the largest error elsewhere, apart from a constant, which a
    model's intercept takes up.
    """
    away = jnp.abs(sites - sites.mean(axis=0, keepdims=True)).sum(axis=1)
    chosen = jnp.stack([away.argmin(), away.argmax()])
    approximate = geometry.colouring(kernel).multiply(jax.nn.one_hot(chosen, len(sites)))
    exact = kernel.at(kernel.separation(sites[chosen][:, None], sites[None]))
    error = approximate - exact
    error -= jnp.median(error[0])
    distant = exact < 0.5 * (exact.max() + exact.min())
    padding = jnp.abs(jnp.where(distant, error, 0.0)).max()
    return jnp.stack([padding, jnp.maximum(-error[0, chosen[0]], 0.0), exact.max()])
