"""The answers to several questions: their draws, and their tables in numbers and in words."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.columns import as_days
from fanova_jax.labels import label_key
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.questions import features, means
from fanova_jax.posterior.questions.asked import Questions
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.curves import (
    Estimated,
    comparison_label,
    conditions_text,
    estimated_contrast,
    estimated_means,
)
from fanova_jax.posterior.questions.intervals import LIMITS, MISSING, SHARES, entry_intervals
from fanova_jax.posterior.questions.pairwise import COLUMNS, WITHIN, Comparisons
from fanova_jax.posterior.questions.ranges import Wording
from fanova_jax.posterior.words import counted, numbers, wrapped

PROB, MOST_RANGES, MOST_PRINTED = 0.95, 3, 30
# Each extreme's name in a table, whether it is of the slope, and whether it is the lowest.
_EXTREMES = {
    "peak": ("peak", False, False),
    "trough": ("trough", False, True),
    "steepest": ("steepest rise", True, False),
}
# The draws are smoothed if they need it, and plain means never.
_SMOOTH = None, False
PROSE = ("feature", "curve", "pair", "where", "note")
_REMARKS = dict(
    zip(
        (*SHARES, MISSING),
        ("never reach it", "start past it", "have it at an end", "lack one of the two"),
        strict=True,
    )
)


class Worded(NamedTuple):
    """A table of text. The columns in `PROSE` hold words, and the others numbers."""

    title: str
    table: pd.DataFrame
    caption: str


class Feature(NamedTuple):
    """Draws of one number for each curve, and that number from plain means."""

    name: str
    draws: xr.DataArray
    raw: Any


@dataclass(frozen=True, eq=False, repr=False)
class Answers:
    """What `fit.ask` returns. Print it, or take `pairs()` and `features()` as DataFrames."""

    draws: Draws
    questions: Questions

    def __post_init__(self) -> None:
        self.questions.check(self.draws.layout)

    @cached_property
    def functions(self) -> list[Estimated]:
        """The marginal means, then the contrasts."""
        draws, at, scale, found = self.draws, self.questions.at, self.questions.scale, []
        if (factors := self.questions.mean_factors(draws.layout)) is not None:
            found.append(estimated_means(draws, factors, at, scale.replace("ratio", "response")))
        for asked in self.questions.contrast:
            difference = means.contrast(draws, *asked, at, scale)
            found.append(estimated_contrast(draws, difference, *asked, at, scale))
        return found

    @cached_property
    def slopes(self) -> list[Estimated]:
        """Of each of the `functions`, if any question needs them."""
        wanted = self.questions.derivative or self.questions.steepest
        return [function.slope() for function in self.functions if wanted]

    @cached_property
    def comparisons(self) -> list[Comparisons]:
        asked = self.questions
        return [Comparisons(self.draws, f, asked.at, PROB, asked.scale) for f in asked.pairwise]

    @cached_property
    def measured(self) -> list[list[Feature]]:
        """The features of each of the `functions`."""
        return [list(self._measure(index)) for index in range(len(self.functions))]

    def pairs(self) -> pd.DataFrame:
        """The rows of `pairwise`, after a column that names their factor."""
        tables = [each.table(self.questions.within) for each in self.comparisons]
        if not tables:
            return pd.DataFrame()
        levels = dict.fromkeys(n for t in tables for n in t if n not in (*COLUMNS, WITHIN))
        table = pd.concat(tables, ignore_index=True)
        table = table[[*levels, *(name for name in table if name not in levels)]]
        factors = np.repeat(self.questions.pairwise, [len(each) for each in tables])
        table.insert(0, "factor", factors, allow_duplicates=True)
        return table

    def features(self) -> pd.DataFrame:
        """A row for each curve and feature, with the columns of `intervals` and a `raw` one."""
        tables = [
            self._feature_rows(function, feature)
            for function, found in zip(self.functions, self.measured, strict=True)
            for feature in found
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def ranges_in_words(self, function: Estimated) -> Worded | None:
        """Where each curve is off its neutral value, by the rule of the table's findings."""
        if function.neutral is None:
            return None
        signs = self.signs(function)
        wording, rows = Wording(signs), signs.to_numpy().reshape(-1, signs.shape[-1])
        words = ("rising", "falling") if any(function is x for x in self.slopes) else ()
        where = [wording.signed(row, MOST_RANGES, *words) or "no finding" for row in rows]
        table = pd.DataFrame(
            {"curve": curve_names(signs.isel({signs.dims[-1]: 0})), "where": where}
        )
        exists = function.draws[0, 0].notnull().any(signs.dims[-1:]).to_numpy().ravel()
        return Worded(function.title, table[exists].iloc[:, int(signs.ndim == 1) :], "")

    def signs(self, function: Estimated) -> xr.DataArray:
        draws = np.log(function.draws) if function.neutral else function.draws
        return Rule.of(self.draws).signs(draws)  # type: ignore[arg-type]

    def features_in_words(self, index: int) -> Worded | None:
        """Of one of the `functions`."""
        function, rows = self.functions[index], []
        for feature in self.measured[index]:
            for row in self._feature_rows(function, feature).to_dict("records"):
                median, lower, upper, raw = _spelt([row[name] for name in (*LIMITS, "raw")])
                shares = [(row.get(name, 0), words) for name, words in _REMARKS.items()]
                remarks = [f"{x:.0%} of draws {words}" for x, words in shares if x >= 0.005]
                if (width := row.get(features.SMOOTHED, 0)) > 0:
                    remarks.append(f"jagged draws were smoothed, with a width of {width:.2g}")
                remark = "; ".join(remarks)
                interval = f"{lower or 'never'} to {upper or 'never'}" if lower else ""
                rows.append([feature.name, row["curve"], median or "never", interval, raw, remark])
        header = ["feature", "curve", "median", "95% interval", "raw", "note"]
        table = _without_blanks(pd.DataFrame(rows, columns=header))
        between = self.questions.between
        span = f", between {' and '.join(map(label_key, between))}" if between else ""
        caption = "Each interval holds by itself. “Raw” is the same from plain means."
        return Worded(f"Features of {function.phrase}{span}", table, caption) if rows else None

    def pairs_in_words(self, compared: Comparisons) -> Worded:
        """Those that differ come first, and then the larger."""
        asked = self.questions
        table = compared.table(asked.within, MOST_RANGES)
        joint = " / " if asked.scale == "ratio" else " − "
        rows = []
        for name, row in zip(compared.names(joint), table.to_dict("records"), strict=True):
            values = [row[column] for column in ("mean", "lower", "upper", "raw")]
            mean, lower, upper, raw = _spelt(values)
            [margin] = numbers([row["margin"]], row["margin"] / 10)
            within = [f"{row[WITHIN]:.2f}"] if asked.within else []
            where = row["where"] or "no finding"
            rows.append([name, mean, f"{lower} to {upper}", raw, margin, *within, where])
        header = ["pair", "average", "95% interval", "raw", "margin"]
        header += [f"P(within {asked.within:g})"] if asked.within else []
        words = _without_blanks(pd.DataFrame(rows, columns=[*header, "where"]))
        if len(words) > MOST_PRINTED:
            words = words.iloc[np.lexsort([-np.abs(compared.averages[0]), ~table["differs"]])]
        title = f"Pairs of {compared.factor}{conditions_text(asked.at, (compared.factor,))}"
        return Worded(
            f"{title}: {table['differs'].sum():,} of {len(table):,} differ",
            words,
            f"The {comparison_label(self.draws, asked.scale)}, averaged over the domain, and where "
            "the first level is higher or lower. Both allow for the number of pairs. With 95% "
            "probability a pair is within its margin everywhere. “Raw” is from plain means.",
        )

    def __repr__(self) -> str:
        shown: list[Worded | None] = []
        for index, function in enumerate(self.functions):
            slopes = self.slopes[index : index + 1] if self.questions.derivative else []
            shown += [
                *map(self.ranges_in_words, [function, *slopes]),
                self.features_in_words(index),
            ]
        shown += map(self.pairs_in_words, self.comparisons)
        return "\n\n".join(_as_text(each) for each in shown if each is not None)

    def _measure(self, index: int) -> Iterator[Feature]:
        asked, function = self.questions, self.functions[index]
        both, between = (function.draws, function.raw_draws()), asked.between
        if asked.area:
            yield Feature("area", *(features.area(x, between=between) for x in both))
        for name, (words, of_slope, lowest) in _EXTREMES.items():
            if getattr(asked, name):
                slope = self.slopes[index] if of_slope else None
                curves = (slope.draws, slope.raw_draws()) if slope else both
                tops = [
                    features.find_peak(x, lowest, between, how)
                    for x, how in zip(curves, _SMOOTH, strict=True)
                ]
                height, place = tops[0]
                size = "slope" if of_slope else "height"
                yield Feature(f"{words}, {size}", *(top[height] for top in tops))
                axis, (places, raw) = Abscissa.of(function.draws), (top[place] for top in tops)
                if axis.period:
                    centre = np.median(as_days(places.to_numpy()), axis=(0, 1))
                    near = features.nearest_turn(as_days(raw.to_numpy()), centre, axis.period)
                    raw = raw.copy(data=axis.labelled(near))
                yield Feature(f"{words}, {axis.name}", places, raw)
        if (level := asked.onset) is not None:
            found = (
                features.find_onset(x, level, None, between, how)
                for x, how in zip(both, _SMOOTH, strict=True)
            )
            yield Feature(f"first reaches {level:g}", *found)

    def _feature_rows(self, function: Estimated, feature: Feature) -> pd.DataFrame:
        tables = [_rows(feature.draws, feature.raw)]
        if feature.draws.ndim > 2 and feature.draws.shape[2] == 2:
            tables.append(_rows(*map(_difference, feature[1:])))
        table = pd.concat([each.astype(object) for each in tables], ignore_index=True)
        head = pd.DataFrame({"of": function.title, "feature": feature.name}, table.index)
        return pd.concat([head, table], axis=1).infer_objects()


def curve_names(like: xr.DataArray) -> list[str]:
    """The levels of each entry, in order, as "dose = 5, sex = f"; a lone word stands alone."""
    names = []
    for index in np.ndindex(like.shape):
        levels = {d: like[d].to_numpy()[i] for d, i in zip(like.dims, index, strict=True)}
        words = [f"{name} = {label_key(level)}" for name, level in levels.items()]
        alone = len(levels) == 1 and isinstance(only := next(iter(levels.values())), str)
        names.append(only if alone else ", ".join(words))
    return names


def _rows(draws: xr.DataArray, raw: xr.DataArray) -> pd.DataFrame:
    like, table = draws.isel(dict.fromkeys(SAMPLE, 0), drop=True), entry_intervals(draws, PROB)
    table.insert(0, "curve", np.array(curve_names(like))[table.index])
    table.insert(1 + len(LIMITS), "raw", raw[0, 0].to_numpy().ravel()[table.index])
    return table


def _difference(draws: xr.DataArray) -> xr.DataArray:
    """The first factor's first level minus its second, which for dates is in days."""
    factor, draws = draws.dims[2], draws.reset_coords(drop=True)
    first, second = np.moveaxis(as_days(draws.to_numpy()), 2, 0)
    values = first - second
    name = " − ".join(map(label_key, draws[factor].to_numpy()))
    name += ", in days" * (draws.dtype.kind in "mM")
    return draws.isel({factor: [0]}).copy(data=values[:, :, None]).assign_coords({factor: [name]})


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=[name for name in table if not table[name].any()])


def _spelt(values: list[Any]) -> list[str]:
    """To the precision of the interval, which is the second and third. What is missing is ""."""
    known = [value for value in values if not pd.isna(value)]
    times = pd.Timestamp | pd.Timedelta
    if not known:
        texts = []
    elif isinstance(known[0], times):
        width = (max(known[:3]) - min(known[:3])).total_seconds()
        step = "D" if width > 4 * 86_400 else "min" if width > 240 else "s"
        texts = [label_key(value.round(step)) for value in known]
    else:
        halves = [gap for gap in np.abs(np.subtract(values[1:3], values[0])) if gap > 0]
        size = max(map(abs, known))
        # Whole numbers of up to three digits are not rounded to tens.
        texts = numbers(known, min(min(halves, default=size / 10), max(size / 10, 99)))
    each = iter(texts)
    return ["" if pd.isna(value) else next(each) for value in values]


def _as_text(worded: Worded) -> str:
    table = worded.table.iloc[: MOST_PRINTED * (2 if "feature" in worded.table else 1)]
    if table.columns[-1] not in PROSE:
        table = table.assign(note="")
    *columns, prose = [[name, *table[name]] for name in table]
    if not columns:
        return wrapped(f"{worded.title}: {prose[1]}.")
    prose[0] *= any(prose[1:])
    widths = [max(map(len, column)) for column in columns]
    lines = [worded.title]
    for *cells, last in zip(*columns, prose, strict=True):
        parts = zip(cells, widths, table, strict=False)
        start = "  ".join(x.ljust(w) if n in PROSE else x.rjust(w) for x, w, n in parts)
        lines.append(f"  {start}  {last}".rstrip())
    if hidden := len(worded.table) - len(table):
        lines.append(f"  … and {counted(hidden, 'more row')}, in the report and the CSV files.")
    return "\n".join(lines)
