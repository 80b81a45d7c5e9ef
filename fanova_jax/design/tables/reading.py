"""Any source of data, long or wide and in any calendar, as one pandas table."""

import bz2
import gzip
import importlib.util
import io
import lzma
import math
import os
import re
import sys
import warnings
import zipfile
import zlib
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.design.columns import as_names, listing
from fanova_jax.design.spelling import looks_like_date, looks_like_duration, parse_dates
from fanova_jax.design.tables import sheets
from fanova_jax.design.tables.text import decode, split_cells, warn_of_short_lines
from fanova_jax.errors import InputError, check_limit, warn

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    rb"\x1f\x8b": gzip.decompress,
    rb"BZh\d1AY": bz2.decompress,
    rb"\xfd7zXZ": lzma.decompress,
}
_ZIP = b"PK\x03\x04"
_CLUTTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)", re.IGNORECASE)
# Those of xlsx, xlsb and ods.
_WORKBOOK_PARTS = ("xl/workbook.xml", "xl/workbook.bin", "content.xml")
# After a word, "-" joins ("day-3"); at the start or after "_", "=" or a space it is a sign.
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\s_=(])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:end]: i for i, name in enumerate(_MONTHS.split(), 1) for end in (3, None)}
_SINCE = re.compile(r"\s*(month|year)s? since (.*)", re.IGNORECASE)


def read_table(
    source: Any,
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    sheet: str | None = None,
    dayfirst: bool | None = None,
    wide: tuple[str, str] | None = None,
    dates: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """Read a table as people and programs save them. What is left out is detected.

    The rows of a text file or spreadsheet are indexed by their line, so that later errors can name
    it. "NA" and "None" stay labels in a column of text. What is ambiguous is an error.

    Args:
        source: a path or open file (delimited text, a workbook, Parquet or netCDF), a
            pandas or Polars frame, an xarray Dataset or DataArray, or a dict of columns.
        sep: the character between fields; " " means any run of spaces.
        decimal: the decimal mark, "." or ",".
        encoding: the text's encoding.
        header: the line, counted from 1, that has the columns' names.
        sheet: the name of a workbook's sheet.
        dayfirst: whether 01/02/2024 is in February. If given, columns of dates are converted.
        wide: for a table with one column for each site, the names to give to the sites and to the
            values in the long table that is returned, such as ("month", "temperature").
        dates: the columns that hold a spreadsheet's serial numbers of dates, such as 45292 for
            2024-01-01. Left out, a file's column that looks so gets a notice; [] says none does.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f"`decimal` must be '.' or ',', not {decimal!r}.")
    if _is_open_file(source) or isinstance(source, str | os.PathLike):
        name = getattr(source, "name", "the file") if _is_open_file(source) else source
        try:
            table = _read_file(source, sep, decimal, encoding, header, sheet)
        except InputError as error:
            raise InputError(f"Cannot read {str(name)[:200]!r}. {error}") from None
        # Arrow would keep the memory of the cells' text, which is several times the table's.
        if arrow := sys.modules.get("pyarrow"):
            arrow.default_memory_pool().release_unused()
        if dates is None:
            sheets.warn_of_serial_dates(table)
    else:
        table = _from_memory(source)
    table = sheets.with_serial_dates(_index_as_columns(table), as_names(dates))
    if wide is not None:
        if not isinstance(wide, tuple | list) or len(wide) != 2:
            raise InputError("`wide` must name the sites and the values, as in ('hour', 'od').")
        table = lengthen(table, *wide)
    return table if dayfirst is None else _with_dates(table, dayfirst)


def _is_open_file(source: Any) -> bool:
    return callable(getattr(source, "read", None))


def _read_file(
    source: Any,
    sep: str | None,
    decimal: str | None,
    encoding: str | None,
    header: int | None,
    sheet: str | None,
) -> pd.DataFrame:
    raw = _read_bytes(source)
    if isinstance(source, io.TextIOBase):
        encoding = "utf-8"
    if raw.startswith(b"PAR1"):
        with _reading("Parquet", "fanova-jax[parquet]"):
            return pd.read_parquet(io.BytesIO(raw))
    if raw.startswith((b"\x89HDF", b"CDF\x01", b"CDF\x02")):
        import xarray as xr

        engine = "scipy" if raw.startswith(b"CDF") else "h5netcdf"
        with (
            _reading("netCDF", engine),
            xr.open_dataset(io.BytesIO(raw), engine=engine, decode_cf=False) as data,
        ):
            return _from_xarray(decode_times(data))
    if raw.startswith((_ZIP, b"\xd0\xcf\x11\xe0")):
        with _reading("a workbook", "fanova-jax[excel]"):
            cells = _sheet_cells(raw, sheet)
        return sheets.typed_columns(sheets.named_columns(cells, header), decimal, None)
    text = decode(raw, encoding)
    cells, sep = split_cells(text, sep)
    table = sheets.named_columns(cells, header)
    if table.iloc[:, -1].eq("").any():
        warn_of_short_lines(text, sep, table, table.shape[1])
    return sheets.typed_columns(table, decimal, sep)


def _read_bytes(source: Any) -> bytes:
    try:
        raw = source.read() if _is_open_file(source) else _expanded(source).read_bytes()
    except FileNotFoundError:
        raise InputError(f"There is no such file; the working folder is {Path.cwd()}.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"{getattr(error, 'strerror', None) or error}.") from None
    if isinstance(raw, str):
        return raw.encode()
    with _reading("a compressed file", ""):
        # A workbook is a zip itself, and may lie in another.
        if raw.startswith(_ZIP) and not _workbook_part(raw):
            raw = _only_file(raw)
        for mark, decompress in _COMPRESSED.items():
            if re.match(mark, raw):
                return decompress(raw)
    return raw


def _workbook_part(raw: bytes) -> str | None:
    """The part of a zip that makes it a workbook, if it is one."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        names = {name.replace("\\", "/").lower() for name in archive.namelist()}
    return next((part for part in _WORKBOOK_PARTS if part in names), None)


def _only_file(raw: bytes) -> bytes:
    """A zip's one file, apart from folders and what macOS and Windows add to them."""
    with zipfile.ZipFile(io.BytesIO(raw)) as archive:
        entries = [entry for entry in archive.infolist() if not entry.is_dir()]
        files = [entry for entry in entries if not _CLUTTER.search(entry.filename)] or entries
        if len(files) != 1:
            names = listing(entry.filename for entry in files) or "no file"
            raise InputError(f"It is a zip of {names}. Unpack it, and give the table's own file.")
        if files[0].flag_bits & 1:
            raise InputError("It is a zip with a password. Unpack it first.")
        return archive.read(files[0])


def _expanded(path: str | os.PathLike[str]) -> Path:
    return Path(os.path.expanduser(path))


@contextmanager
def _reading(kind: str, package: str) -> Iterator[None]:
    """Turn another library's complaints about a file into ours."""
    broken = (zipfile.BadZipFile, lzma.LZMAError, zlib.error, EOFError)
    try:
        yield
    except InputError:
        raise
    except ImportError as error:
        raise InputError(f"To read {kind}, run: pip install '{package}'") from error
    except (OSError, ValueError, LookupError, SyntaxError, *broken) as error:
        raise InputError(f"It starts as {kind}, but is cut short or damaged: {error}") from error


@contextmanager
def _workbook(raw: bytes) -> Iterator[pd.ExcelFile]:
    """xlsx is read by openpyxl. xls, xlsb and ods are by calamine, or by pandas's own choice."""
    is_xlsx = raw.startswith(_ZIP) and _workbook_part(raw) == _WORKBOOK_PARTS[0]
    if is_xlsx or not importlib.util.find_spec("python_calamine"):
        with pd.ExcelFile(io.BytesIO(raw), engine="openpyxl" if is_xlsx else None) as book:
            yield book
        return
    from python_calamine import CalamineError

    try:
        with pd.ExcelFile(io.BytesIO(raw), engine="calamine") as book:
            yield book
    except CalamineError as error:
        raise ValueError(str(error)) from error


def _sheet_cells(raw: bytes, sheet: str | None) -> pd.DataFrame:
    with _workbook(raw) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"It has no sheet {sheet!r}, only {listing(book.sheet_names, 20)}.")
        names = book.sheet_names if sheet is None else [sheet]
        grids = pd.read_excel(book, names, header=None, dtype=object, na_filter=False)
    filled = [name for name, cells in grids.items() if not cells.empty]
    if not filled:
        raise InputError("It is empty.")
    chosen = max(filled, key=lambda name: grids[name].size)
    if len(filled) > 1:
        warn(
            f"Read {chosen!r}, the largest of the sheets {listing(filled)}. For another, use "
            "read_table(..., sheet=...)."
        )
    cells = grids[chosen].map(_cell_text).astype("str")
    return cells.set_axis(pd.RangeIndex(1, len(cells) + 1, name="line"))


def _cell_text(value: Any) -> str:
    if hasattr(value, "total_seconds"):
        minutes, seconds = divmod(value.total_seconds(), 60)
        return f"{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    if hasattr(value, "date"):
        return str(value).removesuffix(" 00:00:00")
    return "" if pd.isna(value) else str(value)


def _from_memory(source: Any) -> pd.DataFrame:
    library = type(source).__module__.partition(".")[0]
    if isinstance(source, pd.DataFrame):
        return source
    if library == "xarray" and hasattr(source, "to_dataframe"):
        return _from_xarray(source)
    if library == "polars" and hasattr(source, "lazy"):
        collected = source.lazy().collect()
        return pd.DataFrame({series.name: _from_polars(series) for series in collected})
    if isinstance(source, Mapping) or getattr(getattr(source, "dtype", None), "names", None):
        try:
            return pd.DataFrame(source)
        except ValueError as error:
            raise InputError(f"Cannot make a table of these columns: {error}.") from None
    raise InputError(
        f"Cannot read a table from {type(source).__name__}. Give a path, a pandas or Polars frame, "
        "or an xarray Dataset."
    )


def _from_polars(series: Any) -> Any:
    """By way of NumPy, which needs no pyarrow. An Enum keeps its order."""
    if type(series.dtype).__name__ == "Enum":
        return pd.Categorical(series.to_list(), series.dtype.categories.to_list(), ordered=True)
    return series.to_numpy()


def _from_xarray(data: Any) -> pd.DataFrame:
    """The largest variable's dimensions make the rows; others would only multiply them."""
    if not hasattr(data, "data_vars"):
        data = data.to_dataset(name="value" if data.name is None else data.name)
    bounds = {each.attrs.get("bounds") for each in data.variables.values()}
    variables = [each for name, each in data.data_vars.items() if name not in bounds and each.dims]
    if not variables:
        raise InputError("The Dataset has no variable with a dimension.")
    dims = max(variables, key=lambda each: (each.ndim, each.size)).dims
    if apart := [each.name for each in variables if not set(each.dims) <= set(dims)]:
        warn(
            f"Left out {listing(apart)}, whose dimensions are not among {listing(dims)}. To use "
            "them, select them from the Dataset first."
        )
    data = data.drop_dims([dim for dim in data.dims if dim not in dims])
    check_limit("rows", math.prod(data.sizes.values()), "The Dataset", "Select a part of it.")
    table = data.to_dataframe(dim_order=dims)
    return with_standard_dates(_index_as_columns(table).reset_index(drop=True))


def _index_as_columns(table: pd.DataFrame) -> pd.DataFrame:
    """A named index also gives columns. Its labels go on naming the rows."""
    named = [name for name in table.index.names if name is not None]
    if not named or named == ["line"]:
        return table
    levels = [name for name in named if name not in table.columns]
    labels = table.index.to_flat_index().rename(None)
    return (table.reset_index(levels) if levels else table).set_axis(labels)


def _with_dates(table: pd.DataFrame, dayfirst: bool) -> pd.DataFrame:
    table = table.copy(deep=False)
    for position, (name, values) in enumerate(table.items()):
        if pd.api.types.is_string_dtype(values):
            dates = parse_dates(values.astype("str"), name, dayfirst)
            if dates.notna().equals(values.notna()):
                table.isetitem(position, dates.array)
    return table


def site_columns(names: Iterable[Hashable]) -> list[dict[Hashable, Any]]:
    """Each family of columns that are named alike, as t1, t2, t3 are, with the site of each.

    Names may be numbers with a common prefix and suffix, dates, times or English months. A family
    has at least three columns, and the largest comes first.
    """
    families: dict[Any, dict[Hashable, Any]] = defaultdict(dict)
    for name in names:
        text = str(name).strip()
        if looks_like_date(text) or looks_like_duration(text):
            families["time"][name] = text
        elif match := _NUMBERED.fullmatch(text):
            number = match[2].replace(",", ".")
            is_whole = number.lstrip("-").isdigit()
            families[match[1], match[3]][name] = int(number) if is_whole else float(number)
        elif text.lower() in _MONTH_NUMBER:
            families["month"][name] = _MONTH_NUMBER[text.lower()]
    return sorted((f for f in families.values() if len(f) > 2), key=len, reverse=True)


def lengthen(table: pd.DataFrame, over: str, response: str) -> pd.DataFrame:
    """One row for each site of each row, under that row's label."""
    families = site_columns(table.columns)
    if not families:
        raise InputError(
            "A wide table needs three or more columns named after their sites, such as 0.5, 1, 2 "
            f"or t1, t2, t3. The columns: {listing(table.columns, 20)}."
        )
    sites = families[0]
    if len(families) > 1 and 2 * len(families[1]) > len(sites):
        raise InputError(
            f"Either {listing(sites, 3)} or {listing(families[1], 3)} could be the sites of the "
            "wide table. Keep the columns of one response."
        )
    is_site = table.columns.isin(list(sites))
    if is_site.sum() > len(sites):
        repeated = table.columns[is_site & table.columns.duplicated()]
        raise InputError(f"The wide table has several columns for {listing(repeated)}. Keep one.")
    if over == response or {over, response} & set(table.columns[~is_site]):
        raise InputError(f"`wide` must be two new names for columns, not {over!r}, {response!r}.")
    long = table.iloc[np.repeat(np.arange(len(table)), len(sites)), ~is_site]
    long[over] = np.tile(list(sites.values()), len(table))
    long[response] = table.loc[:, is_site].to_numpy().ravel()
    return long


def decode_times(data: Any) -> Any:
    """A Dataset that was opened without decoding its times, with them decoded."""
    import xarray as xr

    # xarray knows no months or years, whose length varies.
    for name, variable in list(data.variables.items()):
        if match := _SINCE.fullmatch(str(variable.attrs.get("units", ""))):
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
    warn(
        f"{name!r} is in the {dates[0].calendar} calendar, and has dates that the usual one lacks. "
        "So each time stands at the same share of its year, which moves it by a few days at most."
    )
    starts = [type(date)(date.year, 1, 1) for date in dates]
    shares = [
        (date - start) / (start.replace(year=start.year + 1) - start)
        for date, start in zip(dates, starts, strict=True)
    ]
    years = np.array([date.year - 1970 for date in dates], "datetime64[Y]")
    start, end = years.astype("datetime64[s]"), (years + np.timedelta64(1, "Y")).astype("M8[s]")
    return (start + (end - start) * np.array(shares)).astype("datetime64[us]")
