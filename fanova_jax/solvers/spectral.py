"""The spectral solver: a field as a sum of Fourier modes on a box that reaches beyond its sites.

On a lattice the modes are those of the FFT, in Hartley's real form; elsewhere they are the sine
basis of Solin and Särkkä (2020). Either way a mode's variance is the kernel's spectral density,
computed in logs, and the approximation has two faults to check: too little padding, and too few
modes.
"""

import abc
import functools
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
from fanova_jax.kernels.base import Kernel, components, summands
from fanova_jax.linalg import hartley
from fanova_jax.solvers.base import Plan, Solver, SquareRoot

# Keeps the root of an underflowing spectrum, and its gradient, finite.
_LOG_FLOOR = -600.0
# Along an axis of up to this many modes, a matrix product is faster than the FFT.
SHORT_AXIS = 256


class Spectral(Solver):
    """Fourier modes on a padded box, for stationary kernels on a flat domain.

    Attributes:
        padding: what is added to each axis (for sines, to each end), as a share of its extent. It
            should exceed the distance at which correlation has died away.
        basis: the number of sine functions on each axis. Left out, counts on a lattice use the FFT,
            and all else 96, 24 or 10 functions an axis in one, two or three dimensions.
    """

    padding: float = eqx.field(static=True, default=0.5)
    basis: int | None = eqx.field(static=True, default=None)

    def __check_init__(self) -> None:
        if not self.padding > 0 or (self.basis is not None and self.basis < 2):
            raise InputError("Spectral needs a positive padding, and a basis of at least 2.")

    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> "SpectralPlan":
        if is_traced(sites):
            raise InputError('The spectral solver needs fixed sites. Use solver="exact".')
        found = lattice(sites) if self.basis is None else None
        return self.sines(sites) if found is None else FourierPlan.of(*found, self.padding)

    def uses_fft(self, sites: Float[np.ndarray, "site axis"]) -> bool:
        return self.basis is None and lattice(sites) is not None

    def sines_per_axis(self, axes: int) -> int:
        return self.basis or {1: 96, 2: 24}.get(axes, 10)

    def finer(self, axes: int, fft: bool) -> "Spectral":
        """Twice the padding and, unless the FFT takes its modes from the grid, twice the basis."""
        return Spectral(2 * self.padding or 0.5, None if fft else 2 * self.sines_per_axis(axes))

    def as_advice(self) -> str:
        """How to ask for this solver, in Python and on the command line."""
        settings = {"padding": self.padding, "basis": self.basis}
        given = {name: f"{value:.3g}" for name, value in settings.items() if value is not None}
        keywords = ", ".join(f"{name}={value}" for name, value in given.items())
        flags = " ".join(f"--{name} {value}" for name, value in given.items())
        return f"solver=fj.Spectral({keywords}) ({flags})"

    def sines(self, sites: Float[np.ndarray, "site axis"]) -> "SinePlan":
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
        return SinePlan(density, frequency, log_volume, functions)

    def __str__(self) -> str:
        return f"Spectral(padding={self.padding:g}, basis={self.basis})"


def has_spectrum(kernel: Kernel) -> bool:
    """Whether either basis can represent the kernel."""
    return all(part.has_spectrum or part.is_constant for part in summands(kernel))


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


class SpectralPlan(Plan):
    """A field is synthesise(amplitude · white).

    Attributes:
        density: a mode's sum of squares if sites filled the whole box as they do their part.
    """

    density: Float[np.ndarray, ""]

    @abc.abstractmethod
    def log_variances(self, kernel: Kernel) -> Float[Array, " mode"]:
        """Each mode's log variance."""

    @abc.abstractmethod
    def synthesise(self, modes: Float[Array, "batch mode"]) -> Float[Array, "batch site"]:
        """The sum of the modes at the sites."""

    def project(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch mode"]:
        """The adjoint of `synthesise`."""
        fields = jnp.asarray(fields)
        modes = jax.ShapeDtypeStruct((len(fields), self.white_size), fields.dtype)
        return jax.linear_transpose(self.synthesise, modes)(fields)[0]

    @abc.abstractmethod
    def constant_shares(self) -> Float[np.ndarray, " mode"]:
        """How much of each mode, at the sites, is a constant."""

    @abc.abstractmethod
    def covered(self) -> Any:
        """The share of the padded box that the sites fill."""

    @property
    @abc.abstractmethod
    def white_size(self) -> int: ...

    def square_root(self, kernel: Kernel) -> "SpectralRoot":
        return SpectralRoot(self, jnp.exp(self.log_variances(kernel) / 2))


def _log_variances(kernel: Kernel, frequency: Array, log_cell: Any) -> tuple[Array, Any]:
    """The log spectral density of what varies, and the variance of what is constant."""
    spectra, level = [], 0.0
    for part in summands(kernel):
        if part.is_constant:
            level = level + jnp.square(part.scale)  # type: ignore[assignment,attr-defined]
        else:
            spectra.append(jnp.maximum(part.log_spectrum(frequency, log_cell), _LOG_FLOOR))
    return functools.reduce(jnp.logaddexp, spectra or [jnp.full(len(frequency), _LOG_FLOOR)]), level


class FourierPlan(SpectralPlan):
    """Sites on a lattice, inside a larger one that wraps round.

    A mode is a product over the axes of cos ωx + sin ωx, which serves because the spectra are even
    in each axis. Complex modes would do too, but XLA does not vectorise their arithmetic.

    Attributes:
        shape, counts: the padded lattice's, and the sites' own.
        index: each site's flat position in their own lattice, unless they are all of it in order.
        functions: for each short axis, its (position, mode) matrix.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    counts: tuple[int, ...] = eqx.field(static=True)
    index: Int[np.ndarray, " site"] | None
    functions: tuple[Float[np.ndarray, "position mode"] | None, ...]
    frequency: Float[np.ndarray, "mode axis"]
    log_cell: Float[np.ndarray, ""]

    @classmethod
    def of(cls, positions: np.ndarray, steps: np.ndarray, padding: float) -> "FourierPlan":
        counts = tuple(int(count) for count in positions.max(axis=0) + 1)
        shape = tuple(next_fast_len(math.ceil(n * (1 + padding)), real=True) for n in counts)
        axes = [2 * np.pi * np.fft.fftfreq(n, step) for n, step in zip(shape, steps, strict=True)]
        frequency = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(shape))
        index = np.ravel_multi_index(positions.T, counts)
        in_order = np.array_equal(index, np.arange(math.prod(counts)))
        functions = tuple(
            _hartley_matrix(count, size) if size <= SHORT_AXIS else None
            for count, size in zip(counts, shape, strict=True)
        )
        log_cell = np.asarray(np.log(steps).sum())
        return cls(
            np.ones(()), shape, counts, None if in_order else index, functions, frequency, log_cell
        )

    def log_variances(self, kernel: Kernel) -> Float[Array, " mode"]:
        spectrum, level = _log_variances(kernel, jnp.asarray(self.frequency), self.log_cell)
        spectrum = spectrum - self.log_cell
        if isinstance(level, float):
            return spectrum
        return spectrum.at[0].set(jnp.logaddexp(spectrum[0], jnp.log(level * self.white_size)))

    def synthesise(self, modes: Float[Array, "batch mode"]) -> Float[Array, "batch site"]:
        values = modes
        for axis, (size, matrix) in enumerate(zip(self.shape, self.functions, strict=True)):
            values = values.reshape(-1, size, math.prod(self.shape[axis + 1 :]))
            if matrix is None:
                values = hartley(values.mT)[..., : self.counts[axis]].mT
            elif axis == len(self.shape) - 1:
                values = jnp.matmul(values[..., 0], matrix.T, precision="highest")
            else:
                each = jnp.broadcast_to(matrix, (len(values), *matrix.shape))
                values = jnp.matmul(each, values, precision="highest")
        values = values.reshape(len(modes), -1)
        return values if self.index is None else values[:, self.index]

    def constant_shares(self) -> Float[np.ndarray, " mode"]:
        inside: np.ndarray = np.ones(self.counts)
        if self.index is not None:
            inside = np.bincount(self.index, minlength=inside.size).reshape(self.counts)
        transform = np.fft.fftn(inside, self.shape, range(inside.ndim))
        return np.abs(transform.ravel() / inside.sum()) ** 2

    def covered(self) -> Any:
        return (math.prod(self.counts) if self.index is None else len(self.index)) / self.white_size

    @property
    def white_size(self) -> int:
        return math.prod(self.shape)


def _hartley_matrix(count: int, size: int) -> Float[np.ndarray, "count size"]:
    angles = 2 * np.pi * np.outer(np.arange(count), np.arange(size)) / size
    return (np.cos(angles) + np.sin(angles)) / np.sqrt(size)


class SinePlan(SpectralPlan):
    """A constant, and sines with a mean square of one on the padded box."""

    frequency: Float[np.ndarray, "mode axis"]
    log_volume: Float[np.ndarray, ""]
    functions: Float[np.ndarray, "site mode+1"]

    def log_variances(self, kernel: Kernel) -> Float[Array, " mode+1"]:
        if any(part.is_white for part in components(kernel)):
            raise InputError('A sine basis cannot hold White. Use solver="exact" or "vecchia".')
        spectrum, level = _log_variances(kernel, jnp.asarray(self.frequency), 0.0)
        constant = _LOG_FLOOR if isinstance(level, float) else jnp.log(level)
        return jnp.concatenate([jnp.full(1, constant), spectrum - self.log_volume])

    def synthesise(self, modes: Float[Array, "batch mode"]) -> Float[Array, "batch site"]:
        return modes @ self.functions.T

    def constant_shares(self) -> Float[np.ndarray, " mode+1"]:
        return self.functions.mean(axis=0) ** 2 / ((self.functions**2).mean(axis=0) + 1e-300)

    def covered(self) -> Any:
        return len(self.functions) / self.density

    @property
    def white_size(self) -> int:
        return self.functions.shape[1]


class SpectralRoot(SquareRoot):
    plan: SpectralPlan
    amplitude: Float[Array, " mode"]

    def apply(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        return self.plan.synthesise(self.amplitude[None] * white)

    @property
    def white_size(self) -> int:
        return self.plan.white_size


def approximation_errors(
    plan: SpectralPlan, kernel: Kernel, sites: Float[AnyArray, "site axis"]
) -> Float[Array, " 3"]:
    """The covariance's errors due to the padding and to the resolution, and the variance.

    Both compare the covariance of a central site and of an outermost one with all others against
    the kernel's. The resolution's is the variance that the finest modes miss, seen as a jump at
    distance zero. The padding's is the largest error elsewhere, apart from a constant, which a
    model's intercept takes up.
    """
    away = jnp.abs(sites - sites.mean(axis=0, keepdims=True)).sum(axis=1)
    chosen = jnp.stack([away.argmin(), away.argmax()])
    approximate = plan.square_root(kernel).multiply(jax.nn.one_hot(chosen, len(sites)))
    exact = kernel.at(kernel.separation(sites[chosen][:, None], sites[None]))
    error = approximate - exact
    error -= jnp.median(error[0])
    distant = exact < 0.5 * (exact.max() + exact.min())
    padding = jnp.abs(jnp.where(distant, error, 0.0)).max()
    return jnp.stack([padding, jnp.maximum(-error[0, chosen[0]], 0.0), exact.max()])
