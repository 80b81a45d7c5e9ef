"""The times of a netCDF file as dates, whatever its calendar."""

import re
import warnings
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.errors import FanovaWarning, InputError

_MONTHS = re.compile(r"\s*(month|year)s? since (.*)", re.IGNORECASE)


def decode_times(data: Any) -> Any:
    """A Dataset that was opened without decoding its times, with them decoded."""
    import xarray as xr

    # xarray knows no months or years, whose length varies.
    for name, variable in list(data.variables.items()):
        if match := _MONTHS.fullmatch(str(variable.attrs.get("units", ""))):
            dates = _after_months(variable.to_numpy(), match[1].lower(), match[2], name)
            data = data.assign({name: (variable.dims, dates)})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xr.SerializationWarning)  # of dates that need cftime
        return xr.decode_cf(data)


def _after_months(counts: np.ndarray, unit: str, since: str, name: Hashable) -> np.ndarray:
    try:
        origin = pd.Timestamp(re.sub(r"^\d{1,3}(?=-)", lambda year: year[0].zfill(4), since))
    except ValueError:
        raise InputError(
            f"The units of {name!r} start from {since!r}, which is no date. Write it as 1950-01-01."
        ) from None
    whole, share = np.divmod(counts.ravel() * (12 if unit == "year" else 1), 1)
    start, end = (
        np.array([origin + pd.DateOffset(months=int(n)) for n in months], "datetime64[s]")
        for months in (whole, whole + 1)
    )
    return (start + (end - start) * share).reshape(counts.shape)


def with_standard_dates(table: pd.DataFrame) -> pd.DataFrame:
    """The table with cftime's dates, which are in a model's calendar, as ordinary ones."""
    for name in table.columns[table.dtypes == np.dtype(object)]:
        codes, distinct = pd.factorize(table[name])
        if len(distinct) and type(distinct[0]).__module__.startswith("cftime"):
            dates = _standard_dates(list(distinct), name)
            table[name] = np.where(codes < 0, np.datetime64("NaT", "us"), dates[codes])
    return table


def _standard_dates(dates: list[Any], name: Hashable) -> np.ndarray:
    """The same days, or if one such as 30 February does not exist, the same shares of the year."""
    try:
        return np.array([date.isoformat() for date in dates], "datetime64[us]")
    except ValueError:
        pass
    warnings.warn(
        f"{name!r} is in the {dates[0].calendar} calendar, and has dates that the usual one lacks. "
        "So each time stands at the same share of its year, which moves it by a few days at most.",
        FanovaWarning,
        stacklevel=2,
    )
    starts = [type(date)(date.year, 1, 1) for date in dates]
    shares = [
        (date - start) / (start.replace(year=start.year + 1) - start)
        for date, start in zip(dates, starts, strict=True)
    ]
    years = np.array([date.year - 1970 for date in dates], "datetime64[Y]")
    start, end = years.astype("datetime64[s]"), (years + np.timedelta64(1, "Y")).astype("M8[s]")
    return (start + (end - start) * np.array(shares)).astype("datetime64[us]")
