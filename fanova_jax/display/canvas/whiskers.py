"""Single numbers with their intervals, a row for each."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.panels import Key, Panel, Scale
from fanova_jax.display.canvas.sheet import Arrangement, balanced_columns, new_sheet

MOST_ROWS = 40
ROW, WIDEST_LABEL = 0.2, 1.9
_MARKS: dict[str, Any] = {
    "estimate": {"color": style.ESTIMATE, "marker": "o", "ms": 4.5, "ls": "", "zorder": 4},
    "raw": {"color": style.DATA, "marker": "x", "ms": 4, "mew": 0.9, "ls": "", "zorder": 5},
    "truth": {"color": style.TRUTH, "marker": "|", "ms": 9, "mew": 1.4, "ls": "", "zorder": 5},
}
_BARS = {"simultaneous": style.SIMULTANEOUS, "pointwise": style.POINTWISE}


class Whiskers(NamedTuple):
    """A `panel` whose entries are rows with these `labels`. Dates are Matplotlib's days."""

    panel: Panel
    labels: Sequence[str]
    dated: bool = False


def whisker_figure(
    title: str, charts: Sequence[Whiskers], key: Key, notes: Sequence[str] = ()
) -> Figure:
    """Each chart has its own axis. An interval that has no upper limit ends in an arrow."""
    names = [[style.wrap(x, WIDEST_LABEL, style.TICK_SIZE, 1) for x in c.labels] for c in charts]
    margin = 0.2 + 1.08 * max(style.text_width(x, style.TICK_SIZE) for each in names for x in each)
    own_axes = any(each != names[0] for each in names)
    columns = balanced_columns(len(charts), 2 if own_axes and margin > 0.9 else 3)
    rows = max(map(len, names))
    shape: Any = {"widest": 4.0, "tallest": np.inf, "margin": margin, "own_axes": own_axes}
    width = Arrangement(columns, **shape).width
    grid = Arrangement(columns, (0.15 + ROW * rows) / width, **shape, foot=0.3)
    sheet = new_sheet(
        title,
        [chart.panel.title for chart in charts],
        grid,
        xlabel="",
        ylabels=[""] * len(charts),
        legend=_legend([chart.panel for chart in charts], key),
        notes=notes,
        below=0.42,
    )
    for ax, chart, labels in zip(sheet.axes, charts, names, strict=True):
        _draw(ax, chart.panel)
        ax.set_ylim(len(labels) - 0.4, -0.6)
        lettering = style.lettering("".join(labels), style.TICK_SIZE)
        ax.set_yticks(range(len(labels)), labels, **lettering)
        ax.tick_params(axis="y", length=0)
        style.mark_axis(ax.xaxis, grid.width, dated=chart.dated)
        ax.xaxis.set_visible(any(np.isfinite(x).any() for x in chart.panel.arrays()))
    return sheet.figure


def _draw(ax: Axes, panel: Panel) -> None:
    ax.spines[["top", "right", "left"]].set_visible(False)
    neutral, rows = panel.scale.neutral, np.arange(len(panel.estimate))
    held = [*panel.arrays(), *([] if neutral is None else [np.array(neutral)])]
    left, right = Scale("").limits(held, 0.08)
    ax.set_xlim(left, right)
    ax.hlines(rows, left, right, color=style.RULE, linewidth=0.4, alpha=0.6, zorder=0)
    if neutral is not None:
        ax.axvline(neutral, color=style.MUTED, linewidth=0.6, zorder=3)
    for name, colour in _BARS.items():
        if (limits := getattr(panel, name)) is not None:
            upper = np.where(np.isnan(limits.upper), right, limits.upper)
            ax.hlines(rows, limits.lower, upper, color=colour, linewidth=5, gid=name)
            open_ended = rows[np.isnan(limits.upper) & ~np.isnan(limits.lower)]
            arrows: Any = {"color": colour, "ms": 9, "mew": 0, "clip_on": False, "gid": "open"}
            ax.plot(np.full(len(open_ended), right), open_ended, ">", **arrows)
    for name, look in _MARKS.items():
        if (values := getattr(panel, name)) is not None:
            ax.plot(values, rows, gid=name, **look)


def _legend(panels: Sequence[Panel], key: Key) -> dict[str, Artist]:
    def used(name: str) -> bool:
        held = (getattr(panel, name) for panel in panels)
        return any(values is not None and np.isfinite(values).any() for values in held)

    entries: dict[str, Artist] = {key.estimate: Line2D([], [], **_MARKS["estimate"])}
    for name, words in (("pointwise", "interval"), ("simultaneous", "for all rows at once")):
        if used(name):
            bar = Line2D([], [], color=_BARS[name], lw=5, solid_capstyle="butt")
            entries[f"{key.percent} {words}"] = bar
    marks = (("raw", "from plain means"), ("truth", "truth"))
    return entries | {words: Line2D([], [], **_MARKS[name]) for name, words in marks if used(name)}
