"""Distances. Each is Euclidean after an embedding, so every kernel stays positive semidefinite."""

import abc
from typing import ClassVar

import equinox as eqx
import numpy as np
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, is_traced, namespace


class Distance(eqx.Module):
    """d(x, x') = |embed(x) − embed(x')|."""

    @abc.abstractmethod
    def embed(self, x: Float[AnyArray, "... axis"]) -> Float[AnyArray, "... flat"]:
        """The points in a flat space."""

    def __str__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{v:g}' for v in vars(self).values())})"


class Euclidean(Distance):
    """The straight line. A kernel with a vector `length` divides each axis by its own."""

    def embed(self, x: Float[AnyArray, "... axis"]) -> Float[AnyArray, "... axis"]:
        return x


class Circle(Distance):
    """The chord (period / π) |sin(π (x − x') / period)| of a circle of circumference `period`."""

    period: float = eqx.field(static=True, converter=float)

    def __check_init__(self) -> None:
        if not 0 < self.period < np.inf:
            raise InputError(f"A circle's period must be positive, not {self.period}.")

    def embed(self, x: Float[AnyArray, "... 1"]) -> Float[AnyArray, "... 2"]:
        if x.shape[-1] != 1:
            raise InputError(
                f"Circle measures one axis, but the points have {x.shape[-1]}. "
                "Use Separable to give each axis its own kernel."
            )
        xp = namespace(x)
        angle = 2 * np.pi * xp.mod(x, self.period) / self.period
        return self.period / (2 * np.pi) * xp.concatenate([xp.cos(angle), xp.sin(angle)], axis=-1)


class Sphere(Distance):
    """The chord between (longitude, latitude) points in degrees, in the units of `radius`."""

    radius: float = eqx.field(static=True, converter=float, default=6371.0)
    is_geographic: ClassVar[bool] = True

    def __check_init__(self) -> None:
        if not 0 < self.radius < np.inf:
            raise InputError(f"A sphere's radius must be positive, not {self.radius}.")

    def embed(self, x: Float[AnyArray, "... 2"]) -> Float[AnyArray, "... 3"]:
        if x.shape[-1] != 2:
            raise InputError(f"Sphere needs (longitude, latitude), not {x.shape[-1]} axes.")
        if not is_traced(x) and (beyond := np.abs(x[..., 1]) > 90).any():
            raise InputError(
                f"Latitude {x[..., 1][beyond][0]:g} is beyond ±90. "
                "Give longitude first and latitude second, both in degrees."
            )
        xp = namespace(x)
        longitude, latitude = xp.deg2rad(xp.mod(x[..., 0], 360.0)), xp.deg2rad(x[..., 1])
        ring = xp.where(abs(x[..., 1]) == 90, 0.0, xp.cos(latitude))  # a pole is one point
        return self.radius * xp.stack(
            [ring * xp.cos(longitude), ring * xp.sin(longitude), xp.sin(latitude)], axis=-1
        )


class UncheckedSphere(Sphere):
    """The sphere of a fit saved in format 1, which took any two columns, and planar areas."""

    is_geographic: ClassVar[bool] = False
