"""Findings in words and in the user's units, such as "from 124 to 251 ms"."""

import re
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Bool, Int

from fanova_jax.design.columns import as_days
from fanova_jax.labels import label_key
from fanova_jax.posterior.questions.axis import Abscissa, axes_of
from fanova_jax.posterior.words import counted

Marked = Bool[np.ndarray, " site"]

_UNITS = (
    "ns|us|µs|ms|msec|sec|secs|seconds|milliseconds|min|mins|minutes|hr|hrs|hours|days|weeks|"
    "months|years|nm|um|µm|mm|cm|km|metres|meters|hz|khz|mhz|ppm|deg|degrees|percent|pct|%"
)
# A letter alone is more often a symbol, as x and t are. After a name it is a unit: "time_s".
_UNIT = re.compile(rf"({_UNITS})|.*[\s_.]({_UNITS}|[smhd])|.*[(\[]\s*(.+?)\s*[)\]]", re.IGNORECASE)


class Run(NamedTuple):
    """Neighbouring places, by their positions along the axis. On a circle `last` may be less."""

    first: int
    last: int
    length: float


class Wording:
    """Says where findings are, among the sites of the last dimension of `function`."""

    def __init__(self, function: xr.DataArray) -> None:
        self._axes = {k: x.to_numpy() for k, x in axes_of(function, function.dims[-1]).items()}
        over = str(function.dims[-1])
        self._axis = Abscissa.of(function, over) if len(self._axes) == 1 else None

    def where(self, marked: Marked, most: int | None = None) -> str:
        """All the ranges, or the `most` longest and the number of the others. None is ""."""
        if not marked.any():
            return ""
        if self._axis is None:
            return self._within_box(marked)
        runs = self._runs(marked)
        if marked.all():
            return f"everywhere, {self._spelt(runs[0])}"
        shown = sorted(sorted(runs, key=lambda run: -run.length)[:most])
        parts = [self._spelt(run) for run in shown]
        if others := len(runs) - len(shown):
            parts.append(f"in {counted(others, 'shorter range')}")
        return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))

    def signed(
        self,
        signs: Int[np.ndarray, " site"],
        most: int | None = None,
        above: str = "higher",
        below: str = "lower",
    ) -> str:
        """As "higher from week 3 to 5; lower at week 8"."""
        sides = ((above, signs > 0), (below, signs < 0))
        return "; ".join(f"{word} {self.where(at, most)}" for word, at in sides if at.any())

    def each_site(self, signs: Int[np.ndarray, " site"]) -> np.ndarray:
        """The range to which each site's finding belongs, or ""."""
        texts = np.full(len(signs), "", object)
        for marked in (signs > 0, signs < 0):
            if (axis := self._axis) is None or not marked.any():
                texts[marked] = self.where(marked)
                continue
            along = np.full(len(axis.x), "", object)
            for run in self._runs(marked):
                count = (run.last - run.first) % len(along) + 1
                along[(run.first + np.arange(count)) % len(along)] = self._spelt(run)
            texts[marked] = along[axis.rank[marked]]
        return texts

    def _runs(self, marked: Marked) -> list[Run]:
        assert (axis := self._axis) is not None
        along = np.bincount(axis.rank, marked) > 0
        edges = np.flatnonzero(np.diff(along, prepend=False, append=False)).reshape(-1, 2)
        runs = [Run(a, b - 1, axis.x[b - 1] - axis.x[a]) for a, b in edges]
        if axis.period and len(runs) > 1 and along[0] and along[-1]:
            first, last = runs[-1].first, runs[0].last
            runs = [*runs[1:-1], Run(first, last, axis.x[last] + axis.period - axis.x[first])]
        return runs

    def _spelt(self, run: Run) -> str:
        assert (axis := self._axis) is not None
        ends = []
        for at in dict.fromkeys(run[:2]):
            gaps = np.diff(axis.x[max(at - 1, 0) : at + 2])
            ends.append(_place(axis.labels[axis.site[at]], gaps.min() if len(gaps) else 0.0))
        joint = " round to " if run.last < run.first else " to "
        text = with_unit(axis.name, joint.join(ends), axis.labels.dtype.kind)
        return f"from {text}" if len(ends) > 1 else f"at {text}"

    def _within_box(self, marked: Marked) -> str:
        if marked.all():
            return "everywhere"
        sides = []
        for name, labels in self._axes.items():
            gap = np.diff(np.unique(as_days(labels))).mean()
            ends = (_place(end, gap) for end in (labels[marked].min(), labels[marked].max()))
            sides.append(f"{name} {' to '.join(dict.fromkeys(ends))}")
        box = f"{'within ' * int(marked.sum() > 1)}{' and '.join(sides)}"
        return f"at {marked.sum():,} of {len(marked):,} sites, {box}"


def with_unit(column: str, places: str, kind: str = "f") -> str:
    """As "124 to 251 ms" if the column's name is or ends in a unit, and else as "age 3 to 8"."""
    if kind in "mM":
        return places
    unit = _UNIT.fullmatch(column)
    if unit is None:
        return f"{column} {places}"
    word = unit[1] or unit[2] or unit[3]
    word = word[:-1] if places == "1" and len(word) > 3 and word.endswith("s") else word
    return f"{places}%" if word.lower() in ("percent", "pct", "%") else f"{places} {word}"


def time_text(time: np.datetime64 | np.timedelta64) -> str:
    """Without a midnight, no seconds, or no days: "2020-03-14 06:30" or "06:30:00"."""
    text = label_key(time)
    if isinstance(time, np.timedelta64):
        return "00:00:00" if text == "0 days" else text.removeprefix("0 days ")
    return text.removesuffix(":00") if text.count(":") == 2 else text


def _place(label: Any, gap: float) -> str:
    """A site, with as few digits as tell it from neighbours a `gap` away."""
    if isinstance(label, np.datetime64 | np.timedelta64):
        return time_text(label)
    exact = np.format_float_positional(float(label), 10, fractional=False, trim="-")
    if gap <= 0 or len(exact.strip("-0.").replace(".", "")) <= 3:
        return exact
    places = max(0, -int(np.floor(np.log10(1.5 * gap))))
    # Sites such as 12.25 and 12.5 keep their quarters.
    quarters = 0.4 * 10**places * float(label)
    if abs(quarters - round(quarters)) < 1e-9:
        return exact
    return np.format_float_positional(round(float(label), places) + 0.0, trim="-")
