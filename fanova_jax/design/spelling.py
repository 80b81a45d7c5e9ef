"""How numbers, missing values and dates are spelled in text."""

import re

import numpy as np
import pandas as pd

from fanova_jax.errors import InputError

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", ".", "-", "–"]
)
_TIME = r"(?:[T ]\s*(?P<time>\d{1,2}:\d\d.*))?"
_YEAR_FIRST = re.compile(r"\d{4}([-/.])\d{1,2}\1\d{1,2}" + _TIME + r"|\d{4}-\d\d")
_YEAR_LAST = re.compile(r"(?P<a>\d{1,2})([-/.])(?P<b>\d{1,2})\2(?P<year>\d{4}|\d\d)" + _TIME)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_NAMED_MONTH = re.compile(
    rf"(?:\d{{1,2}}\.?[- ]{_MONTH}[- ](?:\d\d|\d{{4}})|{_MONTH} (?:\d{{1,2}},? )?\d{{4}})" + _TIME,
    re.IGNORECASE,
)


def is_missing(text: pd.Series) -> np.ndarray:
    """Which entries are empty, or one of the usual marks for a missing number."""
    return (text.isna() | text.str.strip().str.lower().isin(MISSING)).to_numpy()


def parse_numbers(text: pd.Series) -> np.ndarray:
    """Text as correctly rounded floats, with NaN for whatever is not a number."""
    text = text.str.strip().str.replace("\u2212", "-")
    is_number = pd.to_numeric(text, errors="coerce").notna().to_numpy()
    values = np.full(len(text), np.nan)
    values[is_number] = text[is_number].to_numpy(dtype=object).astype(float)
    return values


def looks_like_date(text: str) -> bool:
    """Whether `parse_dates` knows this spelling."""
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))


def parse_dates(text: pd.Series, name: str, dayfirst: bool | None = None) -> pd.Series:
    """Text as dates (in UTC where it has a zone), with NaT for whatever is not a date.

    Whether 01/02/2024 is in January or February is settled by `dayfirst`, or by another entry of
    the column that can be read in one way only. Otherwise it is an error.
    """
    codes, distinct = pd.factorize(text.str.strip())
    spelled = [entry if looks_like_date(entry) else None for entry in distinct]
    parts = {i: m for i, entry in enumerate(distinct) if (m := _YEAR_LAST.fullmatch(entry))}
    if dayfirst is None:
        dayfirst = _is_day_first(list(parts.values()), name)
    for i, match in parts.items():
        day, month = match.group("a", "b") if dayfirst else match.group("b", "a")
        year = int(match["year"])
        if len(match["year"]) == 2:
            year += 2000 if year < 69 else 1900
        spelled[i] = f"{year:04}-{month:0>2}-{day:0>2} {match['time'] or ''}".strip()
    dates = pd.to_datetime(
        pd.Series([*spelled, None], dtype=object), format="mixed", errors="coerce", utc=True
    )
    return dates.dt.tz_localize(None).iloc[codes].set_axis(text.index)


def _is_day_first(matches: list[re.Match[str]], name: str) -> bool:
    day_first = [m[0] for m in matches if int(m["a"]) > 12 >= int(m["b"])]
    month_first = [m[0] for m in matches if int(m["b"]) > 12 >= int(m["a"])]
    unclear = [m[0] for m in matches if int(m["a"]) != int(m["b"])]
    if day_first and month_first:
        raise InputError(
            f"Column {name!r} has dates with the day first ({day_first[0]}) and with the month "
            f"first ({month_first[0]}). Write them all as year-month-day."
        )
    if unclear and not day_first and not month_first:
        raise InputError(
            f"Column {name!r} has ambiguous dates: {unclear[0]} may have the day or the month "
            "first. Write them as year-month-day, or say which with "
            "read_table(..., dayfirst=True) or dayfirst=False."
        )
    return bool(day_first)
