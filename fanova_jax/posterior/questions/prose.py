"""Answers as tables of text, which the terminal and the report both show."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.labels import label_key
from fanova_jax.posterior.findings import off_zero
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.curves import Estimated
from fanova_jax.posterior.questions.features import AT_END, AT_START, NEVER, RISES, SMOOTHED
from fanova_jax.posterior.questions.intervals import LIMITS, MISSING
from fanova_jax.posterior.questions.pairwise import WITHIN, Comparisons
from fanova_jax.posterior.questions.ranges import Wording, time_text
from fanova_jax.posterior.words import counted, numbers, wrapped

MOST_RANGES, MOST_PRINTED = 3, 30
PROSE = ("feature", "curve", "pair", "where", "note")
_ALONE = "Each interval holds by itself. “Raw” is the same from plain means."
_REMARKS = {
    NEVER: "never reach it",
    AT_START: "start past it",
    AT_END: "have it at an end",
    MISSING: "lack one of the two",
}


class Worded(NamedTuple):
    """A table of text. The columns in `PROSE` hold words, and the others numbers."""

    title: str
    table: pd.DataFrame
    caption: str


def of_averages(function: Estimated, table: pd.DataFrame) -> Worded:
    rows = []
    for row in table.to_dict("records"):
        median, lower, upper, raw = _spelt([row[name] for name in (*LIMITS, "raw")])
        rows.append([row["curve"], median, f"{lower} to {upper}", raw])
    return Worded(
        f"{function.title}: {function.label}, averaged over the domain",
        _without_blanks(pd.DataFrame(rows, columns=["curve", "median", "95% interval", "raw"])),
        f"The {function.label}, averaged over the domain. {_ALONE}",
    )


def of_ranges(function: Estimated, signs: xr.DataArray, is_slope: bool) -> Worded:
    wording, site = Wording(signs), signs.dims[-1]
    words, rows = ("rising", "falling") * is_slope, signs.to_numpy().reshape(-1, signs.shape[-1])
    where = [wording.signed(row, MOST_RANGES, *words) or "no finding" for row in rows]
    table = pd.DataFrame({"curve": curve_names(signs.isel({site: 0})), "where": where})
    exists = function.draws[0, 0].notnull().any([site]).to_numpy().ravel()
    return Worded(function.title, _without_blanks(table[exists]), "")


def of_features(function: Estimated, tables: Sequence[pd.DataFrame], between: Any) -> Worded:
    rows, axis = [], Abscissa.of(function.draws)
    # Dates are given to the day, hour or minute: whichever parts the sites' gaps in a few.
    gap = np.median(np.diff(axis.x))
    step = "D" if gap >= 3 else "h" if gap >= 1 / 6 else "min" if gap >= 1 / 400 else "ms"
    for row in (row for table in tables for row in table.to_dict("records")):
        median, lower, upper, raw = _spelt([row[name] for name in (*LIMITS, "raw")], step)
        shares = [(row.get(name, 0), words) for name, words in _REMARKS.items()]
        remarks = [f"{share:.0%} of draws {words}" for share, words in shares if share > 0.005]
        if (width := row.get(SMOOTHED, 0)) > 0:
            days = " days" * (axis.labels.dtype.kind in "mM")
            remarks.append(f"the draws were smoothed, with a width of {width:.2g}{days}")
        if RISES in row and row["feature"].startswith("first reaches") and pd.notna(row[RISES]):
            remarks.insert(0, "rising" if row[RISES] else "falling")
        unknown = "never" * (row.get(NEVER, 0) > 0)
        interval = f"{lower} to {upper or unknown}" if lower else ""
        cells = [median or unknown, interval, raw, "; ".join(remarks)]
        rows.append([row["feature"], row["curve"], *cells])
    header = ["feature", "curve", "median", "95% interval", "raw", "note"]
    span = "" if between is None else f", between {' and '.join(map(label_key, between))}"
    return Worded(
        f"Features of {function.phrase}{span} ({function.label})",
        _without_blanks(pd.DataFrame(rows, columns=header)),
        _ALONE,
    )


def of_pairs(compared: Comparisons, within: float | None) -> Worded:
    """Of many, those that differ come first, and then the larger."""
    table, rows = compared.table(within, MOST_RANGES), []
    on_average = off_zero(compared.averages)
    for name, row, sign in zip(compared.names(), table.to_dict("records"), on_average, strict=True):
        mean, lower, upper, raw = _spelt([row[key] for key in ("mean", "lower", "upper", "raw")])
        margin = numbers([row["margin"]], row["margin"] / 10)
        chance = [f"{row[WITHIN]:.2f}"] if within else []
        overall = f"{'higher' if sign > 0 else 'lower'} on average, but at no one site"
        where = row["where"] or (overall if sign else "no finding")
        rows.append([name, mean, f"{lower} to {upper}", raw, *margin, *chance, where])
    header = ["pair", "average", "95% interval", "raw", "margin"]
    header += [f"P(within {within:g})"] if within else []
    words = _without_blanks(pd.DataFrame(rows, columns=[*header, "where"]))
    if len(words) > MOST_PRINTED:
        words = words.iloc[np.lexsort([-np.abs(compared.averages[0]), ~table["differs"]])]
    return Worded(
        f"{compared.title}: {table['differs'].sum():,} of {len(table):,} differ at some site",
        words,
        f"The {compared.label}, averaged over the domain, and where the first level is higher or "
        "lower. Both allow for the number of pairs. With 95% probability a pair is within its "
        "margin everywhere. “Raw” is from plain means.",
    )


def curve_names(like: xr.DataArray) -> list[str]:
    """The levels of each entry, in order, as "dose = 5, sex = f"; a lone word stands alone."""
    names = []
    for index in np.ndindex(like.shape):
        levels = {d: like[d].to_numpy()[i] for d, i in zip(like.dims, index, strict=True)}
        words = [f"{name} = {label_key(level)}" for name, level in levels.items()]
        alone = len(levels) == 1 and isinstance(only := next(iter(levels.values())), str)
        names.append(only if alone else ", ".join(words))
    return names


def _without_blanks(table: pd.DataFrame) -> pd.DataFrame:
    return table.drop(columns=[name for name in table if not table[name].any()])


def _spelt(values: list[Any], step: str = "D") -> list[str]:
    """To the precision of the interval, which is the second and third. What is missing is ""."""
    known = [value for value in values if not pd.isna(value)]
    times = pd.Timestamp | pd.Timedelta
    if not known:
        texts = []
    elif isinstance(known[0], times):
        texts = [time_text(value.round(step).to_numpy()) for value in known]
    else:
        halves = [gap for gap in np.abs(np.subtract(values[1:3], values[0])) if gap > 0]
        size = max(map(abs, known))
        # Whole numbers of up to three digits are not rounded to tens.
        texts = numbers(known, min(min(halves, default=size / 10), max(size / 10, 99)))
    each = iter(texts)
    return ["" if pd.isna(value) else next(each) for value in values]


def as_text(worded: Worded) -> str:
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
