"""Every pair of many levels: a square of colours, with marks on some."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.maps import colour_scale, draw_colour_bar
from fanova_jax.display.canvas.panels import Scale
from fanova_jax.display.canvas.sheet import Arrangement, balanced_columns, new_sheet

CELL, LEAST_CELL, WIDEST_LABEL = 0.24, 0.125, 1.3
_MARKS: list[dict[str, Any]] = [
    {"marker": "o", "mew": 0},
    {"marker": "s", "mfc": "none", "mew": 0.6},
]


class Square(NamedTuple):
    """`marks` has the cells of each kind of mark, by its words in the legend."""

    title: str
    labels: Sequence[str]
    values: Float[np.ndarray, "level level"]
    marks: dict[str, Bool[np.ndarray, "level level"]]


def matrix_figure(
    title: str, squares: Sequence[Square], scale: Scale, factor: str, notes: Sequence[str] = ()
) -> Figure:
    """If there is no room for all the labels, every second or third is given."""
    names = [[style.wrap(x, WIDEST_LABEL, style.TICK_SIZE, 1) for x in s.labels] for s in squares]
    label = 1.08 * max(style.text_width(x, style.TICK_SIZE) for each in names for x in each) + 0.1
    most = max(map(len, names))
    side = float(np.clip(CELL * most, 2.0, 7.5))
    across = int(np.clip(8.8 // (max(LEAST_CELL * most, 2.0) + label + 0.4), 1, 3))
    columns = balanced_columns(len(squares), across)
    grid = Arrangement(columns, 1.0, side, side, label + 0.3, own_axes=True, foot=label)
    looks: list[Any] = [look | {"color": style.INK, "ls": ""} for look in _MARKS]
    legend: dict[str, Artist] = {
        words: Line2D([], [], ms=4.5, **look)
        for words, look in zip(squares[0].marks, looks, strict=False)
    }
    sheet = new_sheet(
        title,
        [square.title for square in squares],
        grid,
        xlabel="",
        ylabels=[factor] * len(squares),
        legend=legend,
        bars=1,
        notes=notes,
        below=label + 0.25,
    )
    colours = colour_scale(scale, scale.limits([square.values for square in squares]))
    for ax, square, labels in zip(sheet.axes, squares, names, strict=True):
        shading: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "gid": "matrix"}
        ax.imshow(square.values, aspect="auto", interpolation="none", **shading)
        points = 72 * grid.width / len(labels)
        for (words, cells), look, size in zip(
            square.marks.items(), looks, (0.27, 0.6), strict=False
        ):
            ax.plot(*np.nonzero(cells.T), ms=min(size * points, 20 * size), gid=words, **look)
        step = int(np.ceil(0.9 * LEAST_CELL * len(labels) / grid.width))
        ticks, texts = range(0, len(labels), step), labels[::step]
        lettering = style.lettering("".join(texts), style.TICK_SIZE)
        ax.set_xticks(ticks, texts, rotation=90, **lettering)
        ax.set_yticks(ticks, texts, **lettering)
        ax.tick_params(length=0)
        ax.set_facecolor(style.BLANK)
        ax.spines[:].set_visible(False)
    draw_colour_bar(sheet.bars[0], scale, colours)
    return sheet.figure
