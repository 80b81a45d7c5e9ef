"""When two labels name the same level: 1, 1.0 and "1" do, and so do a date and its midnight."""

import datetime
import re
from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
from jaxtyping import Int

ABSENT = -1
_DAY = datetime.timedelta(days=1)
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_DATE = re.compile(r"\d{4}-\d\d(-\d\d([T ]\d\d(:\d\d(:\d\d(\.\d+)?)?)?)?)?")


def label_key(label: Any) -> str:
    """A label as the text by which tables are joined."""
    if isinstance(label, np.datetime64):
        label = label.astype("datetime64[us]").item()
    if isinstance(label, np.timedelta64 | datetime.timedelta):
        span = np.timedelta64(label).astype("timedelta64[us]").item()
        label = f"{span.days} days {(datetime.datetime.min + span % _DAY).time()}"
    if isinstance(label, float | np.floating) and float(label).is_integer():
        label = int(label)
    return str(label).removesuffix(" 00:00:00")


def find_levels(labels: Iterable[Any], levels: Iterable[Any]) -> Int[np.ndarray, " label"]:
    """Each label's position among the levels, or ABSENT.

    A label names the level with its key. Failing that, it names the one level that differs from it
    only in spelling, as 1 does from "1.0", " 1" and "01". Where several do, it names none.
    """
    exact: dict[str, int] = {}
    alike: dict[str, list[int]] = {}
    for position, key in enumerate(map(label_key, levels)):
        exact.setdefault(key, position)
        alike.setdefault(_plain_spelling(key), []).append(position)
    keys = [label_key(label) for label in labels]
    spellings = (exact.get(key, _only(alike.get(_plain_spelling(key), []))) for key in keys)
    return np.fromiter(spellings, int, len(keys))


def find_level(label: Any, levels: Iterable[Any]) -> int | None:
    """One label's position among the levels, or None."""
    position = int(find_levels([label], levels)[0])
    return None if position == ABSENT else position


def choices(given: Any, known: Iterable[Any], most: int = 30) -> str:
    """A sentence or two for an error: the nearest of the `known` labels, and their list."""
    shown = {str(choice): repr(choice) for choice in known}
    listed = ", ".join([*shown.values()][:most]) + (", …" if len(shown) > most else "")
    near = get_close_matches(str(given), shown, n=1)
    hint = f"Did you mean {shown[near[0]]}? " if near else ""
    return f"{hint}The choices are {listed}." if shown else "There are none."


def _only(positions: list[int]) -> int:
    return positions[0] if len(positions) == 1 else ABSENT


def _plain_spelling(key: str) -> str:
    """Without stray spaces or zeros, or the digits of a fraction that float32 does not hold."""
    text = " ".join(key.split())
    text = {"false": "0", "true": "1"}.get(text.lower(), text)
    if text.isdecimal():
        return text.lstrip("0") or "0"
    if _NUMBER.fullmatch(text):
        return label_key(number) if (number := float(text)).is_integer() else f"{number:.5e}"
    if _DATE.fullmatch(text):
        try:
            return label_key(np.datetime64(text))
        except ValueError:
            return text
    return text
