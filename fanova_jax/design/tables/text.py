"""From a delimited text file's bytes to a grid of text cells, indexed by line."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.design.columns import name_rows
from fanova_jax.errors import InputError, warn

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 932, 949)]
_SEPARATORS = ("\t", ";", "|", ",")  # in a tie the comma loses: it may be a decimal mark
_SAMPLE_LINES = 300
_QUOTE_REMEDY = "Put quotes round a value that holds the separator, and close every quote."
_CODE_PAGES += ["big5hkscs", "gb18030"]


def decode(raw: bytes, encoding: str | None) -> str:
    """Text with plain line ends. Unicode is recognised; a code page is a guess, with a warning."""
    known = encoding or _marked_encoding(raw)
    try:
        text = raw.decode(known or "utf-8")
    except LookupError:
        raise InputError(f"There is no encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = raw[: error.start].count(b"\n") + 1
        # If some cells are sound UTF-8, a code page would garble those.
        is_mixed = any(cell.decode(errors="ignore").encode() == cell for cell in _odd_cells(raw))
        if known or is_mixed:
            raise InputError(
                f"Line {line} is not {known or 'utf-8'} text. Save the file as UTF-8, or name its "
                "encoding with read_table(..., encoding=...)."
            ) from None
        text = _guess_code_page(raw, line)
    if "\0" in text.rstrip("\0"):
        line = text.partition("\0")[0].count("\n") + 1
        raise InputError(
            f"It is not text (line {line} has a NUL character), Excel, Parquet or netCDF. Save it "
            "as one of those."
        )
    return text.lstrip("\ufeff").rstrip("\0\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows as a zero beside each digit and separator.
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if max(even, odd) > len(raw[:2000]) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def _odd_cells(raw: bytes) -> list[bytes]:
    """The distinct cells that are not ASCII."""
    return [cell for cell in dict.fromkeys(re.split(rb"[\r\n,;\t]", raw)) if not cell.isascii()]


def _guess_code_page(raw: bytes, line: int) -> str:
    """Western European, unless whole words are beyond ASCII or a byte is unknown to it."""
    encoding = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        import chardet

        cells = b" ".join(_odd_cells(raw))
        guess = chardet.detect(cells, include_encodings=_CODE_PAGES)["encoding"]
        encoding = codecs.lookup(guess or "latin-1").name
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode(encoding := "latin-1")
    if "\0" not in text:
        example = re.search(r"\w{0,20}[^\x00-\x7f]\w{0,20}", text)
        warn(
            f"The file is not UTF-8, and was read as {encoding}: line {line} then has "
            f"{example[0] if example else ''!r}. If that is wrong, save it as UTF-8 or use "
            "read_table(..., encoding=...)."
        )
    return text


def split_cells(text: str, separator: str | None) -> tuple[pd.DataFrame, str]:
    """Every cell as text, and the separator, which is detected if it is None."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*(?=\n)', text):
        separator, text = separator or declared[1], text[declared.end() :]
    if not text.strip():
        raise InputError("It is empty.")
    if re.match(r"\s*(<[?!a-z]|[{\[]\s*[\"{\[])", text, re.IGNORECASE):
        raise InputError("It holds markup or JSON, not a table. Save it as CSV.")
    if separator is not None and len(separator) != 1:
        raise InputError(f"`sep` must be one character, such as ';', not {separator!r}.")
    sample = "\n".join(text[:2_000_000].split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    try:
        separator = separator or _detect_separator(sample)
        if separator == " ":
            text, sample = (re.sub(r"(?m)^ +| +$", "", part) for part in (text, sample))
        width = max(map(len, _records(sample, separator)))
        try:
            cells = _parse(text, separator, width)
        except pd.errors.ParserError:
            cells = _parse(text, separator, max(map(len, _records(text, separator))))
    except (csv.Error, pd.errors.ParserError) as error:
        odd = [i for i, line in enumerate(text.split("\n"), 1) if line.count('"') % 2]
        cause = f"Line {odd[0]} has a quote that is never closed" if odd else str(error).strip()
        raise InputError(f"{cause}. {_QUOTE_REMEDY}") from None
    return _number_lines(cells, text, separator), separator


def warn_of_short_lines(text: str, separator: str, table: pd.DataFrame, width: int) -> None:
    """A line that lacks a field may lack it in the middle, which shifts the values after it."""
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    short = table.index.isin([reader.line_num for record in reader if 1 < len(record) < width])
    if short.any():
        warn(
            f"There are fewer than {width} fields in {name_rows(table, short)}, so the last "
            "columns count as empty there. Check that no value has slipped into another column."
        )


def _records(text: str, separator: str) -> Iterator[list[str]]:
    return csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)


def _detect_separator(sample: str) -> str:
    """The one that gives the longest run of lines with the same number of fields, above one."""
    lines = [line for line in sample.split("\n") if line.strip()]

    def longest_run(separator: str) -> int:
        text = "\n".join(line.strip(" ") for line in lines)
        runs = itertools.groupby(map(len, _records(text, separator)))
        return max((len(list(run)) for width, run in runs if width > 1), default=0)

    best = max(_SEPARATORS, key=longest_run)
    if 2 * sum(best in line for line in lines) >= len(lines):
        # One column of decimal commas under a one-word header.
        is_single = best not in lines[0] and all(
            re.fullmatch(r"-?\d+(,\d+)?", x) for x in lines[1:]
        )
        return ";" if is_single else best
    is_dated = all(re.fullmatch(r"\S+ \d+:\d\d\S*", line) for line in lines[1:])
    return " " if 2 * longest_run(" ") > len(lines) and not is_dated else best


def _parse(text: str, separator: str, width: int) -> pd.DataFrame:
    as_written: Any = {"dtype": "str", "na_filter": False, "skip_blank_lines": False}
    fields: Any = {"sep": separator, "names": range(width), "skipinitialspace": True}
    return pd.read_csv(io.BytesIO(text.encode()), header=None, **fields, **as_written)


def _number_lines(cells: pd.DataFrame, text: str, separator: str) -> pd.DataFrame:
    """Index each record by the line that it starts on. A quoted cell may span several."""
    lines = np.arange(1, len(cells) + 1)
    if text.count("\n") + (not text.endswith("\n")) > len(cells):
        breaks = np.sum([cells[name].str.count("\n") for name in cells], axis=0)
        lines += np.cumsum(breaks) - breaks
        for row in np.flatnonzero(breaks):
            held = sum(cell.count(separator) for cell in cells.iloc[row] if "\n" in cell)
            if held >= max(cells.shape[1] - 1, 2) * breaks[row] and separator != " ":
                raise InputError(
                    f"A quote on line {lines[row]} takes in the rows after it. {_QUOTE_REMEDY}"
                )
    return cells.set_axis(pd.Index(lines, name="line"))
