"""What a panel shows, apart from how: a function with its bands, its scale and its domain."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from matplotlib import dates

Values = Float[np.ndarray, " site"]

_SECONDS = {"days": 86_400, "hours": 3600, "minutes": 60, "seconds": 1, "ms": 1e-3}


def drawn_numbers(values: np.ndarray) -> tuple[np.ndarray, str]:
    """As Matplotlib's numbers; and for durations, the longest unit that leaves them a few."""
    if values.dtype.kind == "M":
        return np.where(np.isnat(values), np.nan, dates.date2num(values)), ""
    if values.dtype.kind != "m":
        return values.astype(float), ""
    seconds = values / np.timedelta64(1, "s")
    longest = np.fmax.reduce(np.abs(seconds), axis=None, initial=0.0)
    unit = next((name for name, size in _SECONDS.items() if longest >= 3 * size), "ms")
    return seconds / _SECONDS[unit], unit


@dataclass(frozen=True, eq=False)
class Domain:
    """Where functions live: each axis's name and coordinates, with dates as Matplotlib's days.

    `units` has the unit of each axis of durations, by its name.
    """

    names: tuple[str, ...]
    points: Float[np.ndarray, "site axis"]
    dated: tuple[bool, ...]
    units: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def from_columns(cls, columns: dict[str, np.ndarray]) -> "Domain":
        """An axis along which the sites do not vary is left out, so a transect is a curve."""
        varying = {name: x for name, x in columns.items() if np.any(x != x[0])}
        columns = varying or dict([next(iter(columns.items()))])
        dated = tuple(x.dtype.kind == "M" for x in columns.values())
        numbers, units = zip(*map(drawn_numbers, columns.values()), strict=True)
        return cls(
            tuple(columns), np.column_stack(numbers), dated, dict(zip(columns, units, strict=True))
        )

    @classmethod
    def of(cls, function: xr.DataArray) -> "Domain":
        """The domain of labelled draws: the coordinates of their last dimension."""
        last = function.dims[-1:]
        along = {str(name): x.values for name, x in function.coords.items() if x.dims == last}
        return cls.from_columns(along)

    @property
    def is_curve(self) -> bool:
        return len(self.names) == 1

    def label(self, axis: int) -> str:
        name = self.names[axis]
        return f"{name} ({unit})" if (unit := self.units.get(name)) else name

    def is_whole(self, axis: int) -> bool:
        """Whether an axis holds only whole numbers, so that its ticks should too."""
        return bool(np.all(self.points[:, axis] % 1 == 0))


@dataclass(frozen=True)
class Scale:
    """The vertical axis or colour bar. Panels with equal scales share their limits.

    Attributes:
        label: what is measured.
        kind: "signed" is centred on zero, "positive" starts there, "ratio" is logarithmic about
            one, "probability" runs from zero to one, and "free" follows the values.
    """

    label: str
    kind: Literal["signed", "positive", "ratio", "probability", "free"] = "free"

    @property
    def neutral(self) -> float | None:
        """The value that means no difference."""
        return {"signed": 0.0, "ratio": 1.0, "probability": 0.5}.get(self.kind)

    def limits(self, arrays: Sequence[np.ndarray], margin: float = 0.0) -> tuple[float, float]:
        """Limits that hold all these values. Those of a ratio stop at 1/100 and 100."""
        if self.kind == "probability":
            return -margin, 1 + margin
        finite = np.concatenate([np.ravel(x) for x in arrays])
        finite = finite[np.isfinite(finite)]
        low, high = (float(finite.min()), float(finite.max())) if finite.size else (0.0, 0.0)
        if self.kind == "ratio":
            floor = min(0.01, high / 100) or 0.01
            low, high = min(max(low, floor), 1 / 1.5), max(min(high, max(100, low * 100)), 1.5)
            return low / (high / low) ** margin, high * (high / low) ** margin
        if self.kind == "signed":
            reach = max(-low, high) * (1 + 2 * margin) or 1.0
            return -reach, reach
        if self.kind == "positive":
            return 0.0, high * (1 + margin) or 1.0
        pad = margin * (high - low) if high > low else abs(high) / 10 or 1.0
        return low - pad, high + pad


class Limits(NamedTuple):
    lower: Values
    upper: Values


class Observed(NamedTuple):
    """Rows of data, sorted by unit and then site."""

    unit: Int[np.ndarray, " row"]
    site: Int[np.ndarray, " row"]
    y: Float[np.ndarray, " row"]

    def average(self, sites: int) -> Values:
        """The mean at each site, and NaN where there is no row."""
        count = np.bincount(self.site, minlength=sites)
        return np.bincount(self.site, self.y, sites) / np.where(count > 0, count, np.nan)


@dataclass(frozen=True, eq=False)
class Panel:
    """One function. `region` is +1 or −1 where it is jointly above or below some level, else 0.

    `margin` has the two values between which a difference is too small to matter.
    """

    title: str
    scale: Scale
    estimate: Values
    pointwise: Limits | None = None
    simultaneous: Limits | None = None
    region: Int[np.ndarray, " site"] | None = None
    truth: Values | None = None
    data: Observed | None = None
    raw: Values | None = None
    margin: tuple[float, float] | None = None

    def arrays(self) -> Iterator[np.ndarray]:
        """Everything that the panel's scale has to hold."""
        yield self.estimate
        yield from (*(self.pointwise or ()), *(self.simultaneous or ()))
        if self.raw is not None:
            yield self.raw
        if self.margin is not None:
            yield np.array(self.margin)
        if self.truth is not None:
            yield self.truth
        if self.data is not None:
            yield self.data.y


@dataclass(frozen=True)
class Key:
    """The words of a figure's legend."""

    estimate: str = "posterior mean"
    prob: float = 0.95
    above: str = "above 0"
    below: str = "below 0"

    @property
    def percent(self) -> str:
        return f"{100 * self.prob:g}%"

    def region(self, sign: int) -> str:
        return f"jointly {self.above if sign > 0 else self.below} ({self.percent})"


def shared_limits(panels: Sequence[Panel], margin: float = 0.0) -> dict[Scale, tuple[float, float]]:
    """One pair of limits for each scale in use."""
    scales = dict.fromkeys(panel.scale for panel in panels)
    return {
        scale: scale.limits([x for p in panels if p.scale == scale for x in p.arrays()], margin)
        for scale in scales
    }
