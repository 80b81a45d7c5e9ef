"""How numbers, missing values and dates are spelled in text."""

import re

import numpy as np
import pandas as pd

from fanova_jax.errors import InputError

MISSING = frozenset(
    ["", "na", "n/a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "none", ".", "-", "–"]
)
_GROUPING = " '\u2019\xa0\u2009\u202f"
_PLAIN_NUMBER = r"[-+]?(?:(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[iI]nf(?:inity)?)"
_DURATION = re.compile(r"(\d{1,6}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")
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


def is_number(text: pd.Series, decimal: str) -> np.ndarray:
    """Which entries are numbers with this decimal mark, perhaps with thousands set apart."""
    group = "[" + _GROUPING + ("," if decimal == "." else ".") + "]"
    whole = rf"(?:[1-9][0-9]{{0,2}}(?:{group}[0-9]{{3}})+|[0-9]+)"
    digits = rf"(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][-+]?[0-9]+)?"
    return text.str.fullmatch(f"[-+\u2212]?(?:{digits}|[iI]nf(?:inity)?)").to_numpy(dtype=bool)


def with_decimal_point(text: pd.Series, decimal: str) -> pd.Series:
    """Numbers that `is_number` accepts, as Python spells them."""
    group = "[" + _GROUPING + ("," if decimal == "." else ".") + "]"
    return text.str.replace(group, "", regex=True).str.replace(",", ".").str.replace("\u2212", "-")


def parse_numbers(text: pd.Series) -> np.ndarray:
    """Text as correctly rounded floats, with NaN for whatever is not a number."""
    text = text.str.strip().str.replace("\u2212", "-")
    plain = text.str.fullmatch(_PLAIN_NUMBER).to_numpy(dtype=bool)
    values = np.full(len(text), np.nan)
    values[plain] = text[plain].to_numpy(dtype=object).astype(float)
    return values


def looks_like_date(text: str) -> bool:
    """Whether `parse_dates` knows this spelling."""
    return any(form.fullmatch(text) for form in (_YEAR_FIRST, _YEAR_LAST, _NAMED_MONTH))


def looks_like_duration(text: str) -> bool:
    """Whether this is hours:minutes, with or without :seconds."""
    return bool(_DURATION.fullmatch(text))


def parse_durations(text: pd.Series) -> pd.Series:
    """Text as durations, with NaT for whatever is not one."""
    parts = text.str.strip().str.extract(f"^{_DURATION.pattern}$").astype(float)
    return pd.to_timedelta(3600 * parts[0] + 60 * parts[1] + parts[2].fillna(0), unit="s")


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
        if all(m[2] == "." for m in matches):
            return True  # Nobody writes the month first with dots.
        raise InputError(
            f"Column {name!r} has ambiguous dates: {unclear[0]} may have the day or the month "
            "first. Write them as year-month-day, or say which with "
            "read_table(..., dayfirst=True) or dayfirst=False."
        )
    return bool(day_first)
