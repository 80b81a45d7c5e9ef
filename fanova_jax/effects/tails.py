"""The heavy tails of the Student family: what single values and whole units add to a normal model.

    y(unit, x) = the normal model + scale(x) · b(unit, x) + Σ shapes(x) · c(unit, shape)

Each b and each c is an independent Student variable. The scales are so small that nearly all are
negligible, and the tails so heavy that any one can be huge. A fit samples those of the values
and units that lie far out, and takes the others as zero. docs/spread.md gives the reasons.
"""

import dataclasses
from typing import Any, NamedTuple, Self

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int

from fanova_jax.kernels.arrays import AnyArray, namespace


class Departures(NamedTuple):
    """b and c."""

    values: Float[AnyArray, "... row"]
    units: Float[AnyArray, "... unit shape"]


class Tails(eqx.Module):
    """See the module.

    Attributes:
        wildness: what multiplies `scale` in each unit. It is one but in a wild unit, whose noise
            may be as wrong as its shape, and would else pass for that of all units.
        start: a first guess, which has been taken off the specification's `y`. So all that is
            planned from the data is blind to gross outliers.
        free: whether each is sampled.
    """

    df: Float[np.ndarray, ""]
    scale: Float[np.ndarray, " site"]
    shapes: Float[np.ndarray, "shape site"]
    wildness: Float[np.ndarray, " unit"]
    start: Departures
    free: Departures

    def at_rows(
        self, departures: Departures, unit: Int[AnyArray, " row"], site: Int[AnyArray, " row"]
    ) -> Float[AnyArray, " row"]:
        """What they add to the response."""
        values = self.wildness[unit] * self.scale[site] * departures.values
        return values + (departures.units @ self.shapes)[unit, site]

    def log_density(self, x: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        """Of each b or c, up to a constant."""
        return -(self.df + 1) / 2 * namespace(x, self.df).log1p(x**2 / self.df)

    def from_uniforms(self, radius: Any, angle: Any) -> Float[AnyArray, "..."]:
        """A Student variable from two uniform ones in (0, 1] (Bailey 1994)."""
        xp = namespace(radius, self.df)
        return xp.sqrt(self.df * xp.expm1(-2 / self.df * xp.log(radius))) * xp.cos(
            2 * np.pi * angle
        )

    def among(self, rows: Bool[np.ndarray, " row"], units: Int[np.ndarray, " kept"]) -> Self:
        start, free = (Departures(x.values[rows], x.units[units]) for x in (self.start, self.free))
        return dataclasses.replace(self, wildness=self.wildness[units], start=start, free=free)

    def __str__(self) -> str:
        values, units = self.free.values.sum(), self.free.units.any(axis=1).sum()
        return f"{values:,} of the values and {units:,} of the units lie far out, and have tails"
