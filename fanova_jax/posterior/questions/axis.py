"""The one axis of a curve: its sites in order, which may be dates, uneven, or round a circle."""

from collections.abc import Hashable
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.design.columns import as_days
from fanova_jax.design.structure import Layout
from fanova_jax.errors import InputError
from fanova_jax.labels import choices, label_key
from fanova_jax.posterior.labels import DOMAIN, PERIOD, SAMPLE, site_coordinates

# Sites close a circle unless the gap across its seam is this many times their widest.
WIDEST_SEAM = 1.5
_MICROSECONDS_A_DAY = 86_400e6


class Span(NamedTuple):
    """Rising places `x` on a curve, each a `share` of the way from one site to the next."""

    x: Float[np.ndarray, " place"]
    before: Int[np.ndarray, " place"]
    after: Int[np.ndarray, " place"]
    share: Float[np.ndarray, " place"]

    def read(self, curves: Float[np.ndarray, "curve site"]) -> Float[np.ndarray, "curve place"]:
        """The curves at these places, along straight lines between the sites."""
        values, ends = curves[:, self.before].astype(float), np.flatnonzero(self.share)
        values[:, ends] += self.share[ends] * (curves[:, self.after[ends]] - values[:, ends])
        return values


@dataclass(frozen=True, eq=False)
class Abscissa:
    """Dates and durations count in days.

    Attributes:
        labels: the sites as they were given, in any order.
        x: the distinct sites, rising.
        site: a position among the labels for each of `x`.
        rank: a position among `x` for each label.
        period: the circle's length, if the sites go all the way round one.
    """

    dimension: Hashable
    name: str
    labels: np.ndarray
    x: Float[np.ndarray, " place"]
    site: Int[np.ndarray, " place"]
    rank: Int[np.ndarray, " site"]
    period: float | None

    @classmethod
    def of(
        cls, function: xr.DataArray, over: str | None = None, period: float | None = None
    ) -> "Abscissa":
        """The axis `over`; by default the fit's domain, or else the last dimension."""
        dimension = _dimension(function, over)
        columns = axes_of(function, dimension)
        if len(columns) > 1:
            raise InputError(
                f"This needs curves, but these draws are maps over {' and '.join(columns)}. Take "
                f"a transect first, as in draws.where(draws[{[*columns][0]!r}] == value, "
                "drop=True)."
            )
        if not columns or (along := next(iter(columns.values()))).dtype.kind not in "iufmM":
            raise InputError(
                f"{dimension!r} has no numbers or dates as its coordinate, so these draws are no "
                "curves along it. Name their domain in `over`."
            )
        return cls._from_sites(next(iter(columns)), along.variable, period)

    @classmethod
    def of_layout(cls, layout: Layout) -> "Abscissa | None":
        """None for maps."""
        sites = xr.Dataset(coords=site_coordinates(layout))
        columns = axes_of(sites, next(iter(sites.sizes)))
        name, along = next(iter(columns.items()))
        return cls._from_sites(name, along.variable, None) if len(columns) == 1 else None

    @classmethod
    def _from_sites(cls, name: str, along: xr.Variable, period: float | None) -> "Abscissa":
        labels = along.to_numpy()
        if not np.isfinite(numbers := as_days(labels)).all():
            raise InputError(f"The coordinate {name!r} has a missing value. Drop that site.")
        x, site, rank = np.unique(numbers, return_index=True, return_inverse=True)
        span = x[-1] - x[0]
        if period is None and (own := along.attrs.get(PERIOD)) and len(x) > 2:
            closes = -1e-9 * own <= own - span <= WIDEST_SEAM * np.diff(x).max()
            period = float(own) if closes else None
        elif period is not None and not (isinstance(period, Real) and period * (1 + 1e-9) >= span):
            raise InputError(
                f"period must be a number no less than the sites' range, {span:g}, not {period!r}."
            )
        if period and span >= period * (1 - 1e-9):  # both 0 and 100% of a cycle were given
            x, site, rank = x[:-1], site[:-1], rank % (len(x) - 1)
        return cls(along.dims[0], name, labels, x, site, rank, period)

    def number(self, label: Any) -> float:
        """A place on the axis, given as the sites are, or as text."""
        read = {"M": pd.Timestamp, "m": pd.Timedelta}.get(kind := self.labels.dtype.kind)
        try:
            if read and isinstance(label, Real):
                raise ValueError
            value = as_days(np.array([read(label).to_numpy() if read else float(label)]))[0]
        except (TypeError, ValueError):
            value = np.nan
        if not np.isfinite(value):
            wanted = {"M": "a date", "m": "a duration"}.get(kind, "a number")
            raise InputError(
                f"{label!r} is no place along {self.name!r}. Give {wanted}, such as "
                f"{label_key(self.labels[0])}."
            )
        return float(value)

    def labelled(self, x: Float[np.ndarray, "..."]) -> np.ndarray:
        """Places as the kind of value that the sites are."""
        return from_days(x, self.labels.dtype.kind)

    def widths(self) -> Float[np.ndarray, " site"]:
        """Each site's share of the domain: from halfway to one neighbour to halfway to the other.

        An end reaches as far outwards as inwards, so even sites count equally.
        """
        gaps = np.diff(self.x) if len(self.x) > 1 else np.ones(1)
        seam = [self.x[0] + self.period - self.x[-1]] * 2 if self.period else gaps[[0, -1]]
        sides = np.r_[seam[0], np.diff(self.x), seam[1]]
        widths = ((sides[:-1] + sides[1:]) / np.bincount(self.rank))[self.rank]
        return widths / widths.sum()

    def stretch(self, between: Any = None) -> Span:
        """The sites from one place to another, and those two. A circle may be passed round once."""
        x, site = self.x, self.site
        if len(x) < 2:
            raise InputError(f"A curve needs two sites or more, and {self.name!r} has one.")
        low, high = self._ends(between)
        if self.period:
            turns = np.floor((low - x[0]) / self.period) + np.arange(-1, 3)
            x, site = np.ravel(self.period * turns[:, None] + x), np.tile(site, len(turns))
        places = np.r_[low, x[(low < x) & (x < high)], high]
        before = np.searchsorted(x, places, side="right") - 1
        after = np.minimum(before + 1, len(x) - 1)
        share = (places - x[before]) / np.where(after > before, x[after] - x[before], 1)
        return Span(places, site[before], site[after], share)

    def _ends(self, between: Any) -> tuple[float, float]:
        first, last = self.x[[0, -1]]
        if between is None:
            return first, first + self.period if self.period else last
        if np.shape(between) != (2,):
            raise InputError(f"between must be two places, (from, to), not {between!r}.")
        low, high = map(self.number, between)
        if self.period and low != high:
            return low, low + ((high - low) % self.period or self.period)
        rounding = 1e-9 * (last - first)
        if not first - rounding <= low < high <= last + rounding:
            ends = " to ".join(label_key(self.labels[self.site[end]]) for end in (0, -1))
            raise InputError(
                f"between must rise, and lie within the sites of {self.name!r}, which run from "
                f"{ends}. It is {' to '.join(map(label_key, between))}."
            )
        return max(low, first), min(high, last)


def from_days(x: Float[np.ndarray, "..."], kind: str) -> np.ndarray:
    """The inverse of `as_days`, for NumPy's kinds "M" and "m". NaN becomes NaT."""
    if kind not in "mM":
        return x
    ticks = np.where(np.isfinite(x), np.round(x * _MICROSECONDS_A_DAY), np.nan)
    spans = ticks.astype("timedelta64[us]")
    return spans + np.datetime64(0, "us") if kind == "M" else spans


def axes_of(function: xr.DataArray | xr.Dataset, dimension: Hashable) -> dict[str, xr.DataArray]:
    """The coordinates that place the sites. One that is constant is none, so a transect has one."""
    along = {str(name): x for name, x in function.coords.items() if x.dims == (dimension,)}
    own = {name: x for name, x in along.items() if DOMAIN in x.attrs}
    along = own or {name: x for name, x in along.items() if name == dimension} or along
    varying = {name: x for name, x in along.items() if (x.to_numpy() != x.to_numpy()[0]).any()}
    return varying or dict([*along.items()][:1])


def domain_of(function: xr.DataArray) -> Hashable | None:
    """The dimension that came from a fit's domain, if it is still there."""
    return next((x.dims[0] for x in function.coords.values() if x.ndim and DOMAIN in x.attrs), None)


def _dimension(function: xr.DataArray, over: str | None) -> Hashable:
    others = [dimension for dimension in function.dims if dimension not in SAMPLE]
    if not others:
        raise InputError("These draws are single numbers. Give curves, such as fit.effect(term).")
    if over is not None and over not in others:
        raise InputError(f"These draws have no dimension {over!r}. {choices(over, others)}")
    return over or domain_of(function) or others[-1]
