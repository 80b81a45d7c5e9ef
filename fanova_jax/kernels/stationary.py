"""Kernels that are functions of a distance."""

import abc
import dataclasses
import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, is_traced, namespace, safe_sqrt
from fanova_jax.kernels.base import (
    Kernel,
    Points,
    check_scale,
    resolve_scale,
    squared_scale,
    to_extent,
)
from fanova_jax.kernels.bessel import matern_by_scipy, matern_correlation
from fanova_jax.kernels.distances import Circle, Distance, Euclidean
from fanova_jax.kernels.parameters import Parameter, check_positive, resolve, shape_of

# Matérn has a second derivative above the order 1. The table holds the order ν − 1 from here up.
_SMOOTH_ORDER = 1.01


class Gap(NamedTuple):
    """A distance and its logarithm, dear enough to compute once (0 at a distance of 0)."""

    distance: Float[AnyArray, "..."]
    log_distance: Float[AnyArray, "..."]

    @classmethod
    def from_squared(cls, squared: Float[AnyArray, "..."]) -> "Gap":
        xp = namespace(squared)
        return cls(safe_sqrt(squared), xp.log(xp.where(squared > 0, squared, 1.0)) / 2)


class Stationary(Kernel):
    """k = scale² · correlation(distance / length).

    A vector `length` gives each axis of a Euclidean domain its own; so does a prior with a vector's
    shape, or `[None, None]` for the default priors.
    """

    scale: eqx.AbstractVar[Parameter]
    length: eqx.AbstractVar[Parameter]
    distance: eqx.AbstractVar[Distance]

    def __check_init__(self) -> None:
        check_scale(self)
        if not self._default_length():
            check_positive(self, "length", self.length)
        if len(shape_of(self.length)) > 1:
            raise InputError("A kernel takes one length, or a vector with one for each axis.")
        if not isinstance(self.distance, Distance):
            raise InputError(
                f"distance must be Euclidean(), Circle(period) or Sphere(), not {self.distance!r}."
            )
        if shape_of(self.length) and not isinstance(self.distance, Euclidean):
            raise InputError(f"{self.distance} takes one length, not one for each axis.")

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "correlation" in vars(cls):
            for name in {"correlation_slope", "log_unit_spectrum"} - vars(cls).keys():
                setattr(cls, name, vars(Stationary)[name])

    @property
    def is_stationary(self) -> bool:
        return type(self.distance) in (Euclidean, Circle)

    def is_periodic(self, period: float) -> bool:
        circle = self.distance
        return type(circle) is Circle and math.isclose(circle.period, period, rel_tol=1e-12)

    @abc.abstractmethod
    def correlation(self, gap: Gap, axes: int) -> Float[Array, "..."]:
        """The correlation at a distance in units of the length, in a space of `axes` dimensions."""

    def correlation_slope(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        """The correlation's derivative in the squared distance; at zero, its limit.

        Derivatives in the points go through this, since the distance has none where they coincide.
        """
        apart = jnp.where(squared > 0, squared, jnp.finfo(squared.dtype).eps)
        ones = jnp.ones_like(apart)
        return jax.jvp(lambda q: self.correlation(Gap.from_squared(q), axes), (apart,), (ones,))[1]

    def log_unit_spectrum(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        """log S(ω) from |ω|², for a scale and a length of one."""
        return Kernel.log_spectrum(self, squared, 0.0)

    def embed(self, x: Points) -> Points:
        return self.distance.embed(x)

    def ordering_points(self, sites: np.ndarray, known: int | None = None) -> np.ndarray:
        axes = np.hsplit(sites, sites.shape[1])
        return to_extent(axes, known) if shape_of(self.length) else np.asarray(self.embed(sites))

    def separation_form(self) -> Hashable:
        return type(self.distance).__name__, repr(self.distance), shape_of(self.length)

    def separation(self, x1: Points, x2: Points) -> Any:
        squares = (self.embed(x1) - self.embed(x2)) ** 2
        if not shape_of(self.length) and not is_traced(squares):
            return Gap.from_squared(squares.sum(axis=-1)), (None,) * squares.shape[-1]
        if shape_of(self.length) not in ((), squares.shape[-1:]):
            raise InputError(
                f"The kernel has {shape_of(self.length)[0]} lengths, but the points have "
                f"{squares.shape[-1]} axes. Give one length, or one for each axis."
            )
        return None, tuple(squares[..., axis] for axis in range(squares.shape[-1]))

    def at(self, separation: Any) -> Float[Array, "..."]:
        gap, squares = separation
        length = jnp.asarray(self.length, dtype=float)
        if gap is None:
            length = jnp.broadcast_to(length, len(squares))
            scaled = [square / length[axis] ** 2 for axis, square in enumerate(squares)]
            correlation = _of_squared(self, sum(scaled[1:], scaled[0]), axes=len(squares))
        else:
            gap = Gap(gap.distance / length, gap.log_distance - jnp.log(length))
            correlation = self.correlation(gap, len(squares))
        return jnp.square(self.scale) * correlation

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        if not isinstance(self.distance, Euclidean):
            raise InputError(
                f'The spectral solver needs a flat domain, not {self.distance}. Use solver="exact" '
                'or solver="vecchia".'
            )
        axes = frequency.shape[-1]
        length = jnp.broadcast_to(jnp.asarray(self.length, dtype=float), (axes,))
        squared = sum((frequency[..., axis] * length[axis]) ** 2 for axis in range(axes))
        unit = self.log_unit_spectrum(jnp.asarray(squared), axes)
        return 2 * jnp.log(self.scale) + jnp.log(length).sum() + unit

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        """The default length is log-normal about a quarter of the domain's diameter."""
        xp = namespace(sites)
        extent = xp.ptp(self.embed(sites), axis=0)
        if shape_of(self.length) != extent.shape:
            extent = xp.sqrt((extent**2).sum())
        median = xp.where(extent > 0, extent, 1.0) * self._typical_length()
        default = dist.LogNormal(xp.log(median), xp.ones_like(median), validate_args=False)
        length = resolve("length", None if self._default_length() else self.length, default, median)
        changes: dict[str, Any] = {"scale": resolve_scale(self.scale, spread), "length": length}
        return dataclasses.replace(self, **changes)

    def _typical_length(self) -> float:
        return 0.25

    def _default_length(self) -> bool:
        per_axis = self.length if isinstance(self.length, list | tuple) else [self.length]
        return all(length is None for length in per_axis)


@eqx.filter_custom_jvp
def _of_squared(kernel: Stationary, squared: Array, *, axes: int) -> Float[Array, "..."]:
    """The correlation at a squared distance, with `correlation_slope` as its derivative."""
    return kernel.correlation(Gap.from_squared(squared), axes)


@_of_squared.def_jvp
def _of_squared_jvp(primals: Any, tangents: Any, *, axes: int) -> tuple[Array, Array]:
    (kernel, squared), (in_kernel, in_squared) = primals, tangents
    value = _of_squared(kernel, squared, axes=axes)
    change = jnp.zeros_like(value)
    if in_squared is not None:
        change += kernel.correlation_slope(squared, axes) * in_squared
    if jax.tree.leaves(in_kernel):
        gap = Gap.from_squared(squared)
        moved = eqx.filter_jvp(lambda k: k.correlation(gap, axes), (kernel,), (in_kernel,))[1]
        change += 0.0 if moved is None else moved
    return value, change


class Matern(Stationary):
    """k = scale² · 2^(1−ν) / Γ(ν) · s^ν K_ν(s), with s = sqrt(2ν) · distance / length.

    The order `nu` is any positive number or a prior; None gives it the prior LogNormal(log 1.5, ½).
    """

    nu: Parameter = 1.5
    scale: Parameter = None
    length: Parameter = None
    distance: Distance = Euclidean()

    diagonal = squared_scale

    def __check_init__(self) -> None:
        check_positive(self, "nu", self.nu)
        if shape := shape_of(self.nu):
            raise InputError(f"Matern takes one order nu, not an array of {shape}.")

    def correlation(self, gap: Gap, axes: int) -> Float[Array, "..."]:
        if isinstance(self.nu, float) and self.nu in (0.5, 1.5, 2.5):
            s = float(np.sqrt(2 * self.nu)) * gap.distance
            polynomial = {0.5: 1.0, 1.5: 1 + s, 2.5: 1 + s + s**2 / 3}[self.nu]
            return jnp.exp(-s) * polynomial
        apart = matern_correlation(self.nu, jnp.asarray(gap.log_distance))
        return jnp.where(gap.distance == 0, 1.0, apart)

    def _in_numpy(self, separation: Any) -> Float[np.ndarray, "*draw pair"] | None:
        if (gap := separation[0]) is None:
            return None
        nu, length = (np.asarray(x)[..., None] for x in (self.nu, self.length))
        correlation = matern_by_scipy(nu, gap.distance / length)
        return None if correlation is None else squared_scale(self, gap) * correlation

    def correlation_slope(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        """For ν > 1 it is −c / 2 times the correlation of order ν − 1 at c r², c = ν / (ν − 1)."""

        def from_lower_order(nu: Any) -> Array:
            stretch = nu / (nu - 1)
            lower = Matern(nu=nu - 1, scale=1.0, length=1.0)
            return -stretch / 2 * _of_squared(lower, stretch * squared, axes=axes)

        if not is_traced(self.nu):
            smooth = self.nu > _SMOOTH_ORDER
            if smooth:
                return from_lower_order(float(self.nu))
            return super().correlation_slope(squared, axes)
        smooth = self.nu > _SMOOTH_ORDER
        lower = from_lower_order(jnp.where(smooth, self.nu, 2.0))
        return jnp.where(smooth, lower, super().correlation_slope(squared, axes))

    @property
    def has_spectrum(self) -> bool:
        return type(self.distance) is Euclidean

    def log_unit_spectrum(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        nu, half = jnp.asarray(self.nu, dtype=float), axes / 2
        constant = half * jnp.log(2 * np.pi / nu) + gammaln(nu + half) - gammaln(nu)
        return constant - (nu + half) * jnp.log1p(squared / (2 * nu))

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        kernel: Any = super().resolved(sites, spread)
        nu = resolve("nu", self.nu, dist.LogNormal(np.log(1.5), 0.5, validate_args=False), 1.5)
        # A fixed order stays a Python number, so that compiled code can take its closed form.
        # One that the user's model drew stays an array, or each draw would compile anew.
        fixed = isinstance(nu, np.ndarray) and not isinstance(self.nu, jax.Array)
        return dataclasses.replace(kernel, nu=float(nu) if fixed else nu)


class SquaredExponential(Stationary):
    """k = scale² · exp(−distance² / (2 length²))."""

    scale: Parameter = None
    length: Parameter = None
    distance: Distance = Euclidean()

    def correlation(self, gap: Gap, axes: int) -> Float[Array, "..."]:
        return jnp.exp(-(gap.distance**2) / 2)

    def correlation_slope(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        return -jnp.exp(-squared / 2) / 2

    @property
    def has_spectrum(self) -> bool:
        return type(self.distance) is Euclidean

    def log_unit_spectrum(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        return axes / 2 * np.log(2 * np.pi) - squared / 2


class Wendland(Stationary):
    """k = scale² · (1 − r)₊⁴ (1 + 4r) with r = distance / length: zero beyond `length`.

    Past three dimensions the power 4 grows to ⌊d/2⌋ + 3, which keeps it positive definite.
    """

    scale: Parameter = None
    length: Parameter = None
    distance: Distance = Euclidean()

    def correlation(self, gap: Gap, axes: int) -> Float[Array, "..."]:
        power = max(axes, 3) // 2 + 3
        return jnp.maximum(1 - gap.distance, 0.0) ** power * (1 + power * gap.distance)

    def correlation_slope(self, squared: Float[Array, "..."], axes: int) -> Float[Array, "..."]:
        power = max(axes, 3) // 2 + 3
        return -power * (power + 1) / 2 * jnp.maximum(1 - safe_sqrt(squared), 0.0) ** (power - 1)

    def _typical_length(self) -> float:
        return 0.75
