"""From delimited text to a grid of text cells, indexed by line."""

import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

from fanova_jax.design.columns import name_rows
from fanova_jax.errors import FanovaWarning, InputError

_SEPARATORS = ("\t", ";", "|", ",")  # in a tie the comma loses: it may be a decimal mark
_SAMPLE_LINES = 300
_QUOTE_REMEDY = "Put quotes round a value that holds the separator, and close every quote."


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
        warnings.warn(
            f"There are fewer than {width} fields in {name_rows(table, short)}, so the last "
            "columns count as empty there. Check that no value has slipped into another column.",
            FanovaWarning,
            stacklevel=2,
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
    return pd.read_csv(
        io.BytesIO(text.encode()),
        sep=separator,
        header=None,
        names=range(width),
        dtype="str",
        na_filter=False,
        skip_blank_lines=False,
        skipinitialspace=True,
    )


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
