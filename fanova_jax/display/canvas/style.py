"""Colours, lettering and ticks. Everything is set on the artist, so no global setting changes."""

import io
import textwrap
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from matplotlib import dates, font_manager, rcParams
from matplotlib.artist import Artist
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import Formatter, MaxNLocator

INK, MUTED, RULE, BLANK = "#1c2430", "#5b6573", "#c3c9d1", "#dedede"
ESTIMATE, POINTWISE, SIMULTANEOUS = "#0b4f86", "#93bddd", "#d6e6f3"
TRUTH, DATA = "#d55e00", "#454b54"  # Vermilion against blue survives every colour blindness.
# Okabe and Ito's colours, less the yellow that white paper hides.
LEVELS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9", "#333333")
TITLE_SIZE, LABEL_SIZE, TICK_SIZE = 11.5, 9.0, 8.0


class NotebookFigure(Figure):
    """A figure that a notebook shows by itself, although pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(file := io.BytesIO(), format="png", dpi=110, metadata={"Software": None})
        return file.getvalue()


def lettering(text: str, size: float = LABEL_SIZE, color: str = INK) -> dict[str, Any]:
    """Text properties that show `text` as it is: never as TeX, and in a font with its letters."""
    spare = {_font_with(letter) for letter in text if not letter.isascii()} - {None}
    family = [*rcParams["font.family"], *sorted(map(str, spare))]
    return {"parse_math": False, "usetex": False, "size": size, "color": color, "family": family}


def has_font(text: str) -> bool:
    """Whether every letter is in some installed font."""
    return all(letter.isascii() or _font_with(letter) for letter in text)


@cache
def _font_with(letter: str) -> str | None:
    fonts = sorted(font_manager.fontManager.ttflist, key=lambda font: font.name != "DejaVu Sans")
    for font in fonts:
        if font.weight in (400, "normal") and not font.name.startswith("Last Resort"):
            try:
                if font_manager.get_font(font.fname).get_char_index(ord(letter)):
                    return font.name
            except (OSError, RuntimeError):
                continue
    return None


def text_width(text: str, size: float) -> float:
    """About how many inches a line takes, without the cost of typesetting it."""
    return len(text) * size * 0.56 / 72


def wrap(text: str, inches: float, size: float, lines: int | None = None) -> str:
    """Text with each line broken to fit a width, and cut short if it then takes too many."""
    letters = max(6, int(inches / text_width("x", size)))
    broken = []
    for line in text.splitlines():
        printable = "".join(letter if letter.isprintable() else " " for letter in line)
        # "dose = 5" stays on one line if it can.
        glued = printable.replace(" = ", "\N{NO-BREAK SPACE}=\N{NO-BREAK SPACE}")
        broken += textwrap.wrap(
            glued, letters, max_lines=lines, placeholder="…", break_on_hyphens=False
        )
    return "\n".join(broken).replace("\N{NO-BREAK SPACE}", " ")


def level_label(level: Any) -> str:
    """A level as its owner would write it: 5 for 5.0, and a date without its midnight."""
    if isinstance(level, float | np.floating):
        return f"{level:.15g}"
    if isinstance(level, np.datetime64):
        return str(np.datetime_as_string(level, unit="auto"))
    return " ".join(str(level).splitlines())


class PlainNumbers(Formatter):
    """Each tick's whole value, with no offset in a corner for the reader to miss."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits = f"{x:.10g}" if abs(x) < 1e7 else np.format_float_scientific(x, 9, trim="-")
        return digits.replace("-", "\N{MINUS SIGN}")

    def format_ticks(self, values: Sequence[float]) -> list[str]:
        rounding = 1e-9 * max(map(abs, values), default=0.0)
        return [self(value if abs(value) > rounding else 0.0) for value in values]


class InnerTicks(MaxNLocator):
    """Round ticks, without those whose labels would run into the next panel's."""

    def __init__(self, most: int, whole: bool, clearance: float = 0.0) -> None:
        super().__init__(most, steps=[1, 2, 2.5, 5, 10], integer=whole)
        self.clearance = clearance

    def tick_values(self, vmin: float, vmax: float) -> Any:
        ticks = np.asarray(super().tick_values(vmin, vmax))
        from_end = (0.5 - np.abs((ticks - vmin) / ((vmax - vmin) or 1.0) - 0.5)) + 1e-9
        clear = ticks[from_end >= self.clearance]
        return clear if len(clear) >= 2 else ticks[from_end >= 0]


def number_ticks(low: float, high: float, most: int, whole: bool = False) -> list[float]:
    """Round numbers between two limits."""
    return list(InnerTicks(most, whole).tick_values(low, high))


def mark_axis(axis: Axis, inches: float, *, dated: bool = False, whole: bool = False) -> None:
    """Give an axis of this length as many ticks as there is room for."""
    if dated:
        locator = dates.AutoDateLocator(minticks=2, maxticks=max(5, int(inches / 0.55)))
        axis.set_major_locator(locator)
        corner = ["", "%Y", "%Y", "%Y-%m-%d", "%Y-%m-%d", "%Y-%m-%d %H:%M"]
        formatter = dates.ConciseDateFormatter(locator, offset_formats=corner, usetex=False)
        axis.set_major_formatter(formatter)
        axis.get_offset_text().set(size=TICK_SIZE, color=MUTED)
        return
    low, high = sorted(axis.get_view_interval())
    room, overhang = 0.36, 0.0
    if axis.axis_name == "x":  # type: ignore[attr-defined]
        width = label_width(number_ticks(low, high, 5, whole))
        room, overhang = max(room, width + 0.18), max(width / 2 - 0.1, 0.0)
    axis.set_major_locator(InnerTicks(int(np.clip(inches / room, 3, 7)), whole, overhang / inches))
    axis.set_major_formatter(PlainNumbers())


def label_width(ticks: Sequence[float]) -> float:
    """The inches that the widest of these ticks' labels takes. Digits are wider than prose."""
    labels = PlainNumbers().format_ticks(ticks)
    return 1.15 * max((text_width(label, TICK_SIZE) for label in labels), default=0.0)


def add_legend(figure: Figure, entries: dict[str, Artist], columns: int, **where: Any) -> None:
    """A legend whose labels stay as given, even those that start with an underscore."""
    blanks = ["label"] * len(entries)
    spacing: Any = {"borderpad": 0, "borderaxespad": 0, "columnspacing": 1.5, "ncols": columns}
    look: Any = {"frameon": False, "fontsize": TICK_SIZE}
    legend = figure.legend(list(entries.values()), blanks, **spacing, **look, **where)
    for text, label in zip(legend.get_texts(), entries, strict=True):
        text.set(text=label, **lettering(label, TICK_SIZE))


def ratio_ticks(low: float, high: float) -> list[float]:
    """At most seven round ratios between two limits that lie either side of one."""
    powers = 10.0 ** np.arange(np.floor(np.log10(low)), np.ceil(np.log10(high)) + 1)
    for steps in ([1, 1.5, 2, 3, 5, 7], [1, 2, 5], [1, 3], [1]):
        ticks = [float(tick) for tick in np.outer(powers, steps).ravel() if low <= tick <= high]
        if len(ticks) <= 7:
            return ticks
    return ticks[:: -(-len(ticks) // 7)]
