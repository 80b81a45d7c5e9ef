"""A grid of panels under a title, with a legend, colour bars and notes beneath.

Sizes are worked out in inches beforehand. Matplotlib's layout engines measure every label twice,
which is most of the time that a figure of many panels takes.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fanova_jax.display.canvas import style

FULL_WIDTH = 9.5
EDGE, GAP, LINE, BAR = 0.16, 0.2, 0.165, 0.68


@dataclass(frozen=True)
class Arrangement:
    """The panels' arrangement, with lengths in inches.

    Attributes:
        columns: panels in a row.
        aspect: a panel's height over its width.
        widest, tallest: bounds on a panel's size.
        margin: the room for a vertical axis's numbers and label.
        own_axes: give every panel that room, not only the first of a row.
        foot: the room under each row but the last, if all have their own numbers.
    """

    columns: int
    aspect: float = 0.7
    widest: float = 5.6
    tallest: float = 3.8
    margin: float = 0.6
    own_axes: bool = False
    foot: float = 0.0

    @property
    def gap(self) -> float:
        return self.margin + 0.1 if self.own_axes else GAP

    @property
    def width(self) -> float:
        room = FULL_WIDTH - 2 * EDGE - self.margin - (self.columns - 1) * self.gap
        return min(room / self.columns, self.widest, self.tallest / self.aspect)

    @property
    def height(self) -> float:
        return self.width * self.aspect


@dataclass(frozen=True)
class Sheet:
    """A figure, with an axes for each panel and for each colour bar."""

    figure: Figure
    axes: list[Axes]
    bars: list[Axes]


def balanced_columns(count: int, most: int = 4) -> int:
    """The number of columns that takes the fewest rows and leaves the last of them fullest."""
    return -(-count // -(-count // most))


def new_sheet(
    title: str,
    headings: Sequence[str],
    grid: Arrangement,
    *,
    xlabel: str,
    ylabels: Sequence[str],
    legend: dict[str, Artist] | None = None,
    bars: int = 0,
    notes: Sequence[str] = (),
    below: float = 0.56,
) -> Sheet:
    """Empty, labelled panels, one for each heading. Inner panels carry no numbers or labels.

    `below` is the room under the last row, in inches.
    """
    legend = legend or {}
    block = grid.margin + grid.columns * (grid.width + grid.gap) - grid.gap
    room = max(block, 5.0)
    title, note = (
        style.wrap(title, room / 1.12, style.TITLE_SIZE, 3),
        style.wrap(" ".join(notes), room, style.TICK_SIZE),
    )
    headings = [style.wrap(heading, grid.width + 0.1, style.LABEL_SIZE, 3) for heading in headings]
    entries = [1.08 * style.text_width(label, style.TICK_SIZE) + 0.5 for label in legend]
    across = len(entries) if sum(entries) <= room else max(1, int(room / max(entries)))

    rows = -(-len(headings) // grid.columns)
    above = 0.2 + LINE * max(map(_lines, headings))
    top = EDGE + 0.21 * _lines(title) - 0.05
    pitch = above + grid.height + grid.foot
    legend_top = top + rows * pitch - grid.foot + below + (BAR if bars else 0)
    note_top = legend_top + (0.19 * -(-len(entries) // across) + 0.03 if entries else 0)
    size = np.array([room + 2 * EDGE, note_top + 0.14 * _lines(note) + 0.08])
    figure = style.NotebookFigure(figsize=tuple(size), facecolor="white")
    figure.set_layout_engine("none")

    def at(x: float, down: float) -> tuple[float, float]:
        return x / size[0], 1 - down / size[1]

    def box(x: float, down: float, width: float, height: float) -> Axes:
        ax = figure.add_axes((*at(x, down + height), width / size[0], height / size[1]))
        ax.tick_params(
            labelsize=style.TICK_SIZE, color=style.RULE, labelcolor=style.MUTED, length=3, pad=2.5
        )
        ax.spines[:].set(color=style.RULE, linewidth=0.8)
        ax.set_facecolor("white")
        ax.grid(False)
        return ax

    x, y = at(EDGE, EDGE)
    look = style.lettering(title, style.TITLE_SIZE)
    figure.suptitle(title, x=x, y=y, ha="left", va="top", weight="bold", **look)
    left = EDGE + grid.margin + (room - block) / 2
    axes = []
    for index, (heading, ylabel) in enumerate(zip(headings, ylabels, strict=True)):
        row, column = divmod(index, grid.columns)
        down = top + row * pitch + above
        ax = box(left + column * (grid.width + grid.gap), down, grid.width, grid.height)
        ax.set_title(heading, y=1, pad=5, **style.lettering(heading))
        lowest, first = index + grid.columns >= len(headings), column == 0 or grid.own_axes
        ax.tick_params(labelbottom=lowest or grid.foot > 0, labelleft=first)
        if lowest:
            label = style.wrap(xlabel, grid.width, style.LABEL_SIZE, 1)
            ax.set_xlabel(label, **style.lettering(label, color=style.MUTED))
        if first:
            label = style.wrap(ylabel, grid.height + 0.3, style.LABEL_SIZE, 1)
            ax.set_ylabel(label, **style.lettering(label, color=style.MUTED))
        axes.append(ax)

    share = (block - grid.margin) / max(bars, 1)
    length = min(3.6, max(0.85 * share, 2.4 / max(bars, 1)))
    starts = left + share * (np.arange(bars) + 0.5) - length / 2
    bar_axes = [box(start, legend_top - BAR, length, 0.11) for start in starts]
    if legend:
        anchor = at(size[0] / 2, legend_top)
        style.add_legend(figure, legend, across, loc="upper center", bbox_to_anchor=anchor)
    if note:
        small = style.lettering(note, style.TICK_SIZE, style.MUTED)
        figure.text(*at(EDGE, note_top), note, va="top", **small)
    return Sheet(figure, axes, bar_axes)


def _lines(text: str) -> int:
    return len(text.splitlines())
