"""The bivariate Matérn of Gneiting, Kleiber and Schlather (2010), valid for all its parameters.

With spectral densities S₁, S₂ and S₁₂, the model is valid exactly when the coherence
γ(ω) = S₁₂ / sqrt(S₁ S₂) never leaves [−1, 1]. So its parameter is γ's extreme value, and the
correlation follows from that. Wave by wave, the second field is S₁₂ / S₁ times the first, and an
independent remainder with the density S₂ (1 − γ²).
"""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from fanova_jax.effects.latent.blocks import Drawn, Predictor
from fanova_jax.effects.links.base import Field, Link, Setting, TypeRoot, finite, link_parameter
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel, Points
from fanova_jax.kernels.parameters import Parameter, bounds_of, check_positive, shape_of
from fanova_jax.kernels.stationary import Matern


class MaternPair(eqx.Module):
    """Two Matérn kernels and their cross-covariance. As a spectrum, it is the remainder's."""

    first: Matern
    second: Matern
    coherence: Any
    length: Any
    axes: int = eqx.field(static=True)
    is_white: ClassVar[bool] = False
    is_constant: ClassVar[bool] = False

    def cross(self) -> Matern:
        """The cross-covariance's shape, with a variance of one."""
        nu = (self.first.nu + self.second.nu) / 2
        if self.length is not None:
            return Matern(nu, 1.0, self.length)
        share = self._share()
        rate = _rate(self.first) ** share * _rate(self.second) ** (1 - share)
        return Matern(nu=nu, scale=1.0, length=jnp.sqrt(2 * nu / rate))

    def covariance(self) -> Float[Array, ""]:
        """That of the two fields at one place."""
        return self.coherence * jnp.exp(-self._log_peak() / 2)

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        relative = jnp.exp(self._log_ratio(frequency) - self._log_peak())
        squared = self.coherence**2 * jnp.minimum(relative, 1 - 1e-12)
        return self.second.log_spectrum(frequency, log_cell) + jnp.log1p(-squared)

    def _share(self) -> Any:
        return (self.first.nu + self.axes / 2) / (self.first.nu + self.second.nu + self.axes)

    def _log_ratio(self, frequency: Points) -> Float[Array, "..."]:
        """log γ² for a covariance of one."""
        first, second, cross = (
            kernel.log_spectrum(frequency, 0.0)
            for kernel in (self.first, self.second, self.cross())
        )
        return 2 * cross - first - second

    def _log_peak(self) -> Float[Array, ""]:
        """The ratio is greatest where |ω|² is zero, infinite, or its one stationary point."""
        p, q, m, share = _rate(self.first), _rate(self.second), _rate(self.cross()), self._share()
        n, far = share * q + (1 - share) * p, 1e13 * (p + q + m)
        turning = jnp.clip(jnp.nan_to_num((p * q - n * m) / (n + m - p - q)), 0, far)
        sizes = jax.lax.stop_gradient(jnp.sqrt(jnp.stack([0 * far, turning, far])))
        return self._log_ratio(sizes[:, None] * np.eye(self.axes)[:1]).max()


def _rate(kernel: Matern) -> Any:
    """κ², where the spectral density is proportional to (κ² + |ω|²)^−(ν + d/2)."""
    return 2 * kernel.nu / kernel.length**2


class PairRoot(TypeRoot):
    """The regression at one place. That of each wave is in `FirstField.gains`."""

    pair: MaternPair

    def column(self) -> Float[Array, " 2"]:
        return jnp.stack([1.0, self.pair.covariance() / self.pair.first.scale**2])


class FirstField(Field):
    """The first type's field, with the part of the second's that it explains."""

    root: PairRoot

    def gains(self) -> Float[Array, "2 wave"]:
        pair = self.root.pair
        waves: Any = self.geometry
        gain = jnp.exp(waves.log_variances(pair.cross()) - waves.log_variances(pair.first))
        return jnp.stack([jnp.ones_like(gain), pair.covariance() * gain])

    def add(self, predictor: Predictor, drawn: Mapping[str, Drawn]) -> Predictor:
        own = drawn[self.name]
        explained = self.geometry.synthesise(self.gains()[1:] * own.own)  # type: ignore[attr-defined]
        return predictor._replace(cells=predictor.cells + jnp.concatenate([own.fields, explained]))

    def covariances(self, origin: Points, places: Points) -> Float[Array, "type type place"]:
        pair = self.root.pair
        first, second, cross = (
            kernel.at(kernel.separation(origin[None], places))
            for kernel in (pair.first, pair.second, pair.cross())
        )
        cross = pair.covariance() * cross
        return jnp.array([[first, cross], [cross, second]])


class Remainder(Field):
    """The rest of the second type's field. Its kernel is the `MaternPair`."""

    kernel: Any

    def marginal(self) -> Kernel:
        return self.kernel.second

    def covariances(self, origin: Points, places: Points) -> Float[Array, "type type place"]:
        return jnp.zeros((2, 2, len(places)))  # FirstField has counted it


class BivariateMatern(Link):
    """Two types with Matérn fields, and a Matérn cross-covariance of their mean order.

    It is built wave by wave, so it always uses the spectral solver.

    Attributes:
        coherence: the correlation as a share of the greatest that the lengths and orders allow, a
            number or a prior from −1 to 1; by default uniform.
        length: the cross-covariance's, a number or a prior. By default it is tied to a geometric
            mean of the two fields', which allows a strong correlation even where they differ.
    """

    name = "matern"
    needs_waves = True
    coherence: Parameter = None
    length: Parameter = None

    def __check_init__(self) -> None:
        check_positive(self, "length", self.length)
        if (given := self.coherence) is not None:
            prior = isinstance(given, dist.Distribution)
            if np.abs((bounds_of(given) or 0) if prior else finite("coherence", given)).max() > 1:
                raise InputError(
                    "The coherence lies from −1 to 1. Give such a number, or a prior such as "
                    "Uniform(-1, 0)."
                )

    def fields(self, setting: Setting) -> list[Field]:
        if len(setting.types) != 2:
            raise InputError(
                f"The bivariate Matérn links two types, and there are {len(setting.types)}. Choose "
                'two with `types`, or use link="lmc".'
            )
        source, target = setting.own_field(0, follows=False), setting.own_field(1, follows=True)
        uniform = dist.Uniform(-1.0, 1.0, validate_args=False)
        coherence = link_parameter("coherence", self.coherence, uniform, 0.0, ())
        length = self.length
        if length is not None:
            length = link_parameter(
                "length", length, length, np.ptp(setting.sites, 0).max() / 4, ()
            )
        pair = MaternPair(_plain(source), _plain(target), coherence, length, setting.sites.shape[1])
        first: dict[str, Any] = vars(source) | {"root": PairRoot(2, source.count, pair)}
        second: dict[str, Any] = vars(target) | {"kernel": pair}
        return [FirstField(**first), Remainder(**second)]


def _plain(field: Field) -> Matern:
    kernel = field.kernel
    if (
        not isinstance(kernel, Matern)
        or not kernel.has_spectrum
        or shape_of(kernel.length)
        or (isinstance(kernel.scale, np.ndarray) and kernel.scale == 0)
    ):
        raise InputError(
            f"The bivariate Matérn needs a flat Matern kernel with one length and some variance, "
            f'but {field.name!r} has {kernel}. Change it, or use link="lmc".'
        )
    return kernel
