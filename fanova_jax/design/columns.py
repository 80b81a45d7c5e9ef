"""Checked access to a table's columns. Errors name rows as the user knows them."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fanova_jax.design import spelling
from fanova_jax.errors import InputError

Numbers = Float[np.ndarray, " row"]
# The key in `DataFrame.attrs` of the number columns whose gaps were all spelled "NA" in the file.
NA_COLUMNS = "fanova_na_columns"

_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


@dataclass(frozen=True, eq=False)
class Factor:
    """A column of labels: its `levels` in order, each row's position in them, and its `values`."""

    levels: np.ndarray
    codes: Int[np.ndarray, " row"]
    values: pd.Series
    notices: tuple[str, ...] = ()


def as_names(names: str | Iterable[str] | None) -> tuple[str, ...]:
    """None, one column's name or several, as a tuple without repeats."""
    if names is None:
        return ()
    if isinstance(names, str) or not isinstance(names, Iterable):
        names = [names]
    names = list(names)
    if not all(isinstance(name, str) for name in names):
        raise InputError(f"Columns are chosen by name, and {listing(names)} is not a name.")
    return tuple(dict.fromkeys(names))


def listing(items: Iterable[Any], most: int = 5) -> str:
    """The first few items, quoted, and the number of the rest."""
    items = list(items)
    shown = ", ".join(quoted(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def quoted(value: Any) -> str:
    """One value as a message shows it."""
    if isinstance(value, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(value)).removesuffix(" 00:00:00")
    value = value.item() if isinstance(value, np.generic) else value
    text = f"{value:.15g}" if isinstance(value, float) else repr(value)
    return text if len(text) <= 60 else text[:57] + "..."


def name_rows(table: pd.DataFrame | pd.Series, chosen: Bool[np.ndarray, " row"]) -> str:
    """The chosen rows as "line 7" of a file or "rows 3, 4" of a frame."""
    labels = table.index[np.asarray(chosen)]
    word = "line" if table.index.name == "line" else "row"
    rest = f" and {len(labels) - 3:,} more" if len(labels) > 3 else ""
    return f"{word}{'s' * (len(labels) > 1)} {listing(labels[:3])}{rest}"


def folded(text: Any) -> str:
    """Text without its case and spaces."""
    return re.sub(r"\s+", "", unicodedata.normalize("NFKC", str(text)).casefold())


def matching_columns(available: Iterable[Hashable], name: str) -> list[Hashable]:
    """The columns called `name`; failing that, those that differ in case, spaces or underscores."""
    available = list(available)
    key = folded(name).replace("_", "")
    return [column for column in available if column == name] or [
        column for column in available if folded(column).replace("_", "") == key
    ]


def find_column(available: Iterable[Hashable], name: str) -> Hashable:
    """The one column of a table (or of a list of names) that `name` means."""
    available = list(available)
    found = matching_columns(available, name)
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"{len(found)} columns could be {name!r}: {listing(found)}. Rename all but one."
        )
    spelled = {folded(column): column for column in available}
    nearest = difflib.get_close_matches(folded(name), spelled, n=1)
    hint = f" Did you mean {spelled[nearest[0]]!r}?" if nearest else ""
    if re.fullmatch(r"[\w.]+\(.*\)|.*\w *[+*^] *[\d.]+", name):
        hint = (
            " A response may be in log, log1p, sqrt or logit, as in log1p(y). Other functions are "
            "not applied here: compute it as a column of its own first."
        )
    raise InputError(f"There is no column {name!r}.{hint} The columns: {listing(available, 20)}.")


def column(table: pd.DataFrame, name: str) -> pd.Series:
    """The column that `name` means, under that name."""
    return table[find_column(table.columns, name)].rename(name)


def refuse(values: pd.Series, bad: Bool[np.ndarray, " row"], fault: str, remedy: str) -> None:
    """Raise an error about the `bad` rows of a column, if there are any."""
    if np.any(bad):
        first = values.iloc[int(np.argmax(bad))]
        example = "" if pd.isna(first) or first == "" else f" ({quoted(first)})"
        raise InputError(
            f"Column {values.name!r} has {fault}{example} in {name_rows(values, bad)}. {remedy}"
        )


def numbers(table: pd.DataFrame, name: str, *, allow_missing: bool = False) -> Numbers:
    """A column of finite numbers, with NaN for those that are missing if that is allowed."""
    values = column(table, name)
    if values.dtype.kind in "mMc":
        raise InputError(f"Column {name!r} holds {values.dtype} values. It must hold real numbers.")
    if values.dtype.kind in "biuf":
        result = values.to_numpy(dtype=float, na_value=np.nan)
    else:
        text = values.astype("str")
        result = spelling.parse_numbers(text)
        remedy = "Write a plain number, with a decimal point, or leave a missing one empty."
        is_text = np.isnan(result) & ~spelling.is_missing(text)
        refuse(values, is_text, "text that is not a number", remedy)
    refuse(values, np.isinf(result), "an infinite value", "Correct it or remove the row.")
    if not allow_missing:
        refuse(values, np.isnan(result), "no value", "Fill it in or remove the row.")
    return result


def counts(table: pd.DataFrame, name: str, *, allow_missing: bool = False) -> Numbers:
    """A column of whole numbers from zero up, as floats."""
    values = numbers(table, name, allow_missing=allow_missing)
    whole = np.round(values)
    shown = pd.Series(values, index=table.index, name=name)
    remedy = "Counts are whole numbers from 0 up; for rates, give the counts and an offset."
    refuse(shown, values < 0, "a negative count", remedy)
    refuse(shown, np.abs(values - whole) > 1e-9, "a fractional count", remedy)
    return whole


def coordinates(table: pd.DataFrame, name: str) -> pd.Series:
    """A complete column of numbers, dates or durations. `as_days` makes floats of any of them."""
    values = column(table, name)
    if isinstance(values.dtype, pd.PeriodDtype):
        values = values.dt.to_timestamp()
    elif isinstance(values.dtype, pd.DatetimeTZDtype):
        values = values.dt.tz_convert("UTC").dt.tz_localize(None)
    elif _holds_times(values):
        text = values.astype("str")
        is_duration = _mostly(values, spelling.looks_like_duration)
        dates = spelling.parse_durations(text) if is_duration else spelling.parse_dates(text, name)
        bad = dates.isna().to_numpy() & ~spelling.is_missing(text)
        refuse(values, bad, "text that is not a date or time", "Write 2024-01-31 or 13:05:00.")
        values = dates.rename(name)
    if values.dtype.kind in "mM":
        refuse(values, values.isna().to_numpy(), "no value", "Fill it in or remove the row.")
        return pd.Series(values.to_numpy(), index=table.index, name=name)
    result = numbers(table, name)
    result = result.astype(np.int64) if values.dtype.kind in "iu" else result
    return pd.Series(result, table.index, name=name)


def as_days(values: pd.Series | np.ndarray) -> Numbers:
    """Coordinates as floats: dates as days since 1970-01-01, and durations as days."""
    array = np.asarray(values)
    if array.dtype.kind == "M":
        array = array - _EPOCH
    return array / _DAY if array.dtype.kind == "m" else array.astype(float)


def covariate(table: pd.DataFrame, name: str) -> pd.Series:
    """A complete column of whichever kind most of it is: numbers, dates or labels."""
    values = column(table, name)
    if isinstance(values.dtype, pd.CategoricalDtype) or values.dtype.kind == "b":
        return factor(table, name).values
    if values.dtype.kind in "iufmMc" or _holds_times(values):
        return coordinates(table, name)
    text = pd.Series(values.unique()).astype("str")
    is_number = ~np.isnan(spelling.parse_numbers(text))
    if is_number.sum() > 4 * (~is_number & ~spelling.is_missing(text)).sum():
        return coordinates(table, name)
    return factor(table, name).values


def _holds_times(values: pd.Series) -> bool:
    return any(_mostly(values, f) for f in (spelling.looks_like_date, spelling.looks_like_duration))


def _mostly(values: pd.Series, test: Callable[[str], bool]) -> bool:
    if values.dtype.kind in "biufmMc":
        return False
    sample = [str(entry).strip() for entry in values.dropna().unique()[:20]]
    return 2 * sum(map(test, sample)) > len(sample)


def factor(table: pd.DataFrame, name: str) -> Factor:
    """A column of labels. Numbers sort as numbers, and an ordered Categorical keeps its order."""
    values = column(table, name)
    notices = []
    if find_column(table.columns, name) in table.attrs.get(NA_COLUMNS, ()) and values.hasnans:
        notices.append(
            f"'NA' counts as a level of {name!r}. If it means that the level is not known, remove "
            f"{name_rows(values, values.isna().to_numpy())}."
        )
        values = values.map(quoted, na_action="ignore").astype("str").fillna("NA")
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise InputError(f"Column {name!r} must hold one label in each row: {error}.") from error
    blank = [i for i, label in enumerate(distinct) if isinstance(label, str) and not label.strip()]
    remedy = "Give it a level or remove the row."
    refuse(values, (codes < 0) | np.isin(codes, blank), "no value", remedy)

    labels = _plain_labels(distinct)
    order = _level_order(labels)
    is_ordered = False
    if isinstance(values.dtype, pd.CategoricalDtype):
        is_ordered = bool(values.dtype.ordered)
        if is_ordered:
            order = np.argsort(distinct.codes)
        unused = values.cat.categories.delete(distinct.codes)
        if len(unused):
            notices.append(f"Dropped the levels of {name!r} that have no rows: {listing(unused)}.")
    # Labels of mixed types, such as 1 and "1", may have become equal as text.
    position, first = pd.factorize(labels[order])
    levels = np.asarray(first).astype(labels.dtype)
    codes = position[np.argsort(order)][codes]
    notices += _near_twins(levels, name)
    kept = pd.Categorical.from_codes(codes, pd.Index(levels), ordered=is_ordered)
    plain = kept if is_ordered else kept.categories.take(codes)
    return Factor(levels, codes, pd.Series(plain, index=table.index, name=name), tuple(notices))


def _plain_labels(distinct: pd.Index) -> np.ndarray:
    """Labels as an array of numbers, booleans, dates or text, which any file can hold."""
    labels = np.asarray(pd.Index(list(distinct), tupleize_cols=False))
    if labels.dtype.kind in "biufmM":
        return labels
    return np.array(
        [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in labels], dtype=str
    )


def _level_order(labels: np.ndarray) -> np.ndarray:
    if labels.dtype.kind != "U":
        return np.argsort(labels)
    return np.lexsort((labels, spelling.parse_numbers(pd.Series(labels, dtype="str"))))


def _near_twins(levels: np.ndarray, name: str) -> list[str]:
    if levels.dtype.kind not in "Uf":
        return []
    groups: dict[str, list[str]] = {}
    for level in levels.tolist():
        key = folded(level) if isinstance(level, str) else f"{level:.12g}"
        groups.setdefault(key, []).append(repr(level))
    twins = [" and ".join(group) for group in groups.values() if len(group) > 1]
    if not twins:
        return []
    cause = "case or spaces" if levels.dtype.kind == "U" else "rounding"
    return [
        f"Levels of {name!r} differ only in {cause}, and count as different: "
        f"{'; '.join(twins[:5])}. If they are the same level, write them alike."
    ]


def combine(codes: Sequence[Int[np.ndarray, " row"]], size: int) -> Int[np.ndarray, " row"]:
    """Number the combinations that occur, in the order of the first code, then the next."""
    combined = np.zeros(size, dtype=np.int64)
    for code in codes:
        combined = pd.factorize(combined * (code.max(initial=0) + 1) + code, sort=True)[0]
    return combined


def first_rows(codes: Int[np.ndarray, " row"]) -> Int[np.ndarray, " group"]:
    """The first row of each of the groups 0, 1, ..."""
    first = np.full(codes.max(initial=-1) + 1, len(codes))
    np.minimum.at(first, codes, np.arange(len(codes)))
    return first


def group_rows(codes: Int[np.ndarray, " row"], groups: int) -> list[Int[np.ndarray, " _member"]]:
    """The rows of each of the groups 0, 1, ..."""
    ends = np.cumsum(np.bincount(codes, minlength=groups))
    return np.split(np.argsort(codes, kind="stable"), ends[:-1])


def describe_row(table: pd.DataFrame, names: Iterable[str], position: int) -> str:
    """Some of one row's values, as "a='x', b=2"."""
    return ", ".join(f"{name}={quoted(table[name].iloc[position])}" for name in names)


def merge_rounding(values: pd.Series) -> pd.Series:
    """Replace floats that differ only by rounding, such as 0.1 + 0.2 and 0.3, by the commonest."""
    if values.dtype.kind != "f" or values.empty:
        return values
    codes, distinct = pd.factorize(values.to_numpy() + 0.0, sort=True)
    span = np.ptp(distinct)
    tolerance = np.clip(1e-12 * np.abs(distinct[1:]), 4e-15 * span, 1e-6 * span)
    cluster = np.concatenate([[0], np.cumsum(np.diff(distinct) > tolerance)])
    by_frequency = np.lexsort((-np.bincount(codes), cluster))
    commonest = distinct[by_frequency[first_rows(cluster)]]
    return pd.Series(commonest[cluster][codes], index=values.index, name=values.name)
