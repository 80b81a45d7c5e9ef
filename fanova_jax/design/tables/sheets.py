"""From a grid of text cells, out of a text file or a spreadsheet, to named and typed columns."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fanova_jax.design import columns as checked
from fanova_jax.design import spelling
from fanova_jax.design.columns import listing, name_rows, quoted
from fanova_jax.design.spelling import is_missing, is_number
from fanova_jax.errors import InputError, warn

_BLANKS = " \t\n\xa0\u2009\u202f\u200b\u3000\ufeff"
_SAMPLE_ROWS = 200
_DATE_NAME = re.compile(
    r"(?<![a-z])(dates?|days?|datetime|timestamp|datum|fecha|data|dato|jour)(?![a-z])|日期|дата"
)
# From 1950 to 2080.
_LIKELY_SERIALS = (18_264, 65_746)


def named_columns(cells: pd.DataFrame, header: int | None) -> pd.DataFrame:
    """The rows under the header, without titles, blank rows, blank columns or repeated headers."""
    filled = np.column_stack([cells[i].str.strip(_BLANKS).ne("") for i in cells])
    used_rows, used_columns = filled.any(axis=1), filled.any(axis=0)
    if not used_rows.any():
        raise InputError("It is empty.")
    cells, filled = cells.loc[used_rows, used_columns], filled[used_rows][:, used_columns]
    if header is None:
        at = _find_header(cells.iloc[:_SAMPLE_ROWS], filled[:_SAMPLE_ROWS])
    elif header in cells.index:
        at = cells.index.get_loc(header)
    else:
        raise InputError(f"`header` must be the number of a line with names, not {header!r}.")
    names = [_tidy(name) for name in cells.iloc[at]]
    body, filled = cells.iloc[at + 1 :], filled[at + 1 :]
    last = max(i for i, name in enumerate(names) if name)
    if (beyond := np.asarray(filled[:, last + 1 :].any(axis=1))).any():
        raise InputError(
            f"There are more values than the header (line {cells.index[at]}) has names, in "
            f"{name_rows(body, beyond)}. Name every column, and put quotes round a value that "
            "holds the separator, such as a decimal comma."
        )
    is_header = np.all([body[i].str.lstrip("\ufeff") == cells[i].iloc[at] for i in body], axis=0)
    kept = [i for i, name in enumerate(names) if name or filled[:, i].any()]
    return body.iloc[~is_header, kept].set_axis(
        [names[i] or f"column {cells.columns[i] + 1}" for i in kept], axis=1
    )


def _tidy(text: str) -> str:
    return unicodedata.normalize("NFC", text.strip(_BLANKS).replace("\xa0", " "))


def _find_header(cells: pd.DataFrame, filled: np.ndarray) -> int:
    """The first row with a cell over every column of the data, unless it is a note or data."""
    populated = filled[len(filled) // 2 :].mean(axis=0) > 0.5
    first = int(np.argmax(filled[:, populated].all(axis=1)))

    def has_numbers(row: int) -> bool:
        text = cells.iloc[row].str.strip(_BLANKS)
        is_numeric = is_number(text, ".") | is_number(text, ",")
        return is_numeric.any() or any(map(spelling.looks_like_date, text))

    def is_words(row: int) -> bool:
        return not has_numbers(row) and not is_missing(cells.iloc[row][filled[row]]).any()

    def is_comment(row: int) -> bool:
        return cells.iloc[row, 0].startswith("#")

    # Notes may be as wide as a narrow table. A row of words, set apart from them, is the header.
    for row in range(first + 1, min(first + 30, len(cells) - 1)):
        is_apart = cells.index[row] > cells.index[row - 1] + 1 or is_comment(row - 1)
        is_new = filled[row, populated].all() and not cells.iloc[row].equals(cells.iloc[first])
        if is_apart and is_new and is_words(row) and has_numbers(row + 1):
            return row
        if not is_words(row) and not is_comment(row):
            break
    # The first full row is data if the header leaves a column unnamed.
    if not is_words(first):
        for row in reversed(range(first)):
            is_wide = filled[row].sum() >= populated.sum() - 1 and filled[row, 1:].any()
            lacks_corner = not filled[row, 0] and filled[row, 1:][populated[1:]].all()
            if is_wide and (lacks_corner or is_words(row)) and not is_comment(row):
                return row
    return first


@dataclass(frozen=True)
class _Spellings:
    """A column's distinct entries, and which read as numbers under each decimal mark."""

    codes: np.ndarray
    text: pd.Series
    missing: np.ndarray
    point: np.ndarray
    comma: np.ndarray

    @classmethod
    def of(cls, values: pd.Series) -> "_Spellings":
        codes, distinct = pd.factorize(values)
        text = pd.Series(distinct, dtype="str").str.strip(_BLANKS)
        return cls(codes, text, is_missing(text), is_number(text, "."), is_number(text, ","))

    @property
    def is_mostly_numbers(self) -> bool:
        return 2 * np.sum(self.point | self.comma) > np.sum(~self.missing)

    @property
    def marks(self) -> set[str]:
        """The decimal marks that some entry cannot be read without."""
        needed = {".": self.point & ~self.comma, ",": self.comma & ~self.point}
        return {mark for mark, entries in needed.items() if entries.any()}


def typed_columns(table: pd.DataFrame, decimal: str | None, separator: str | None) -> pd.DataFrame:
    """Numbers as numbers and the rest as trimmed text. A spreadsheet has no `separator`."""
    spellings = [_Spellings.of(table.iloc[:, i]) for i in range(table.shape[1])]
    in_file = {mark for each in spellings if each.is_mostly_numbers for mark in each.marks}
    columns, with_na = {}, []
    for i, (name, each) in enumerate(zip(table.columns, spellings, strict=True)):
        values = None
        text = each.text
        if each.is_mostly_numbers:
            mark = decimal or _decimal_mark(table.iloc[:, i], each, in_file, separator)
            readable = each.point if mark == "." else each.comma
            if decimal and not readable.all() and np.all(each.point | each.comma | each.missing):
                _refuse_other_mark(table.iloc[:, i], each, readable, mark)
            text = text.mask(readable, spelling.with_decimal_point(text, mark))
            values = _as_numbers(text, readable, each.missing)
        if values is None:
            values = _as_labels(text, name)
        elif set(text[each.missing]) == {"NA"}:
            with_na.append(name)
        columns[i] = values.array.take(each.codes)
    typed = pd.DataFrame(columns, index=table.index).set_axis(table.columns, axis=1)
    if with_na:
        typed.attrs[checked.NA_COLUMNS] = with_na
    return typed


def _decimal_mark(
    values: pd.Series, each: _Spellings, in_file: set[str], separator: str | None
) -> str:
    """The column's own evidence decides, then the file's. 1,234 alone is ambiguous."""
    if each.marks:
        return "," if each.marks == {","} else "."
    unclear = each.point & each.text.str.contains("[.,]").to_numpy()
    if not unclear.any():
        return "."
    example = each.text[unclear].iloc[0]
    if "." in example and (separator is None or (separator != ";" and "," not in in_file)):
        return "."
    if len(in_file) == 1:
        return next(iter(in_file))
    raise InputError(
        f"Column {values.name!r} is ambiguous in {name_rows(values, unclear[each.codes])}: "
        f"{example!r} may have a decimal mark or a thousands separator. Say which with "
        "read_table(..., decimal=',') or decimal='.', or save it without thousands separators."
    )


def _refuse_other_mark(
    values: pd.Series, each: _Spellings, readable: np.ndarray, mark: str
) -> None:
    other = ~readable & ~each.missing
    if other.any():
        raise InputError(
            f"Column {values.name!r} has {each.text[other].iloc[0]!r} in "
            f"{name_rows(values, other[each.codes])}, which is no number with decimal={mark!r}."
        )


def _as_numbers(text: pd.Series, readable: np.ndarray, missing: np.ndarray) -> pd.Series | None:
    """None for a column that may be labels: it has words, "None", or codes such as 007."""
    is_code = text.str.fullmatch(r"0\d+|\d{16,}") | text.str.lower().eq("none")
    if not np.all(readable | missing) or is_code.any():
        return None
    values = pd.Series(spelling.parse_numbers(text))
    return values.astype(np.int64) if text.str.fullmatch(r"[+-]?\d{1,15}").all() else values


def _as_labels(text: pd.Series, name: str) -> pd.Series:
    if len(text) and text.str.lower().isin(["true", "false"]).all():
        return text.str.lower().eq("true")
    text = text.map(_tidy).astype("str").mask(text == "")
    if len(merged := text[text.duplicated()].dropna().unique()) and not is_number(text, ".").any():
        warn(
            f"Column {name!r} has labels that differ only in stray spaces or in how an accent is "
            f"stored. Each counts as one label: {listing(merged)}."
        )
    return text


def warn_of_serial_dates(table: pd.DataFrame) -> None:
    """A spreadsheet writes a date that has lost its format as the days since the end of 1899."""
    for name, values in table.items():
        is_called_so = _DATE_NAME.search(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
        known = values.dropna() if is_called_so and values.dtype.kind in "iuf" else values[:0]
        if len(known) and known.between(*_LIKELY_SERIALS).all():
            example = _from_serial(known[:1]).iloc[0]
            warn(
                f"Column {name!r} is read as numbers, but looks like a spreadsheet's dates: "
                f"{quoted(known.iloc[0])} would be {quoted(example)}. If so, use "
                f"read_table(..., dates=[{name!r}]).",
                stacklevel=3,
            )


def with_serial_dates(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """The table with these columns of serial numbers as dates."""
    for name in names:
        if checked.column(table, name).dtype.kind == "M":
            continue
        serial_numbers = checked.numbers(table, name, allow_missing=True)
        serials = pd.Series(serial_numbers, table.index, name=name)
        # Spreadsheets count a 29 February 1900, and so disagree on the days before it.
        beyond = ((serials < 61) | (serials > 2_958_465)).to_numpy()
        remedy = "Leave the column out of `dates`."
        checked.refuse(serials, beyond, "a number that is no date", remedy)
        table = table.copy(deep=False)
        table[checked.find_column(table.columns, name)] = _from_serial(serials).array
    return table


def _from_serial(serials: pd.Series) -> pd.Series:
    seconds = (serials.astype(float) * 86_400).round().to_numpy().astype("timedelta64[s]")
    return pd.Series(np.datetime64("1899-12-30", "us") + seconds, serials.index)
