"""Numbers and names as a reader is shown them."""

import re
from collections.abc import Sequence
from textwrap import fill

import numpy as np

WIDTH = 100


def numbers(values: Sequence[float], precision: float) -> list[str]:
    """Numbers to the same last place: the second digit of `precision`, such as their sd."""
    largest = max(map(abs, values))
    if not np.isfinite([largest, precision]).all() or precision <= 0:
        spelt = [f"{value:.4g}" for value in values]
    elif 1e-4 <= largest < 1e9:
        places = 1 - int(np.floor(np.log10(precision)))
        spelt = [f"{round(value, places) + 0.0:,.{max(places, 0)}f}" for value in values]
    else:
        digits = int(np.clip(np.log10(largest / precision) + 1, 2, 15))
        spelt = [f"{value:.{digits}e}" for value in values]
    return [text.replace("-", "\N{MINUS SIGN}") for text in spelt]


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def wrapped(text: str) -> str:
    """A remedy in double quotes stays on one line, so that it can be copied."""
    joined = re.sub(r'"[^"]*"', lambda quoted: quoted[0].replace(" ", "\0"), text)
    lines = fill(
        joined, WIDTH, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    return lines.replace("\0", " ")
