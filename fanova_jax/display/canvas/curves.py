"""Functions of one coordinate: a line in its two bands, over the data."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.panels import (
    Domain,
    Key,
    Observed,
    Panel,
    Scale,
    Values,
    shared_limits,
)
from fanova_jax.display.canvas.sheet import Arrangement, Sheet, balanced_columns, new_sheet
from fanova_jax.posterior.chunks import spread

MOST_UNITS, MOST_ROWS = 60, 20_000
_ESTIMATE: dict[str, Any] = {"color": style.ESTIMATE, "linewidth": 1.6}
RAW: Any = {"color": style.DATA, "linestyle": "", "marker": "o", "markersize": 2.2, "mew": 0}
_TRUTH: dict[str, Any] = {"color": style.TRUTH, "linewidth": 1.4, "linestyle": (0, (3.5, 1.8))}
_MARGIN: dict[str, Any] = {"color": style.MUTED, "linewidth": 0.8, "linestyle": (0, (1, 1.6))}
_REGION = {1: "#b2182b", -1: "#2166ac"}


def curve_figure(
    title: str,
    panels: Sequence[Panel],
    domain: Domain,
    key: Key,
    *,
    columns: int | None = None,
    notes: Sequence[str] = (),
) -> Figure:
    """A grid of curves. Panels with equal scales have equal vertical limits."""
    panels, thinned = _thin_data(panels)
    limits, notes = shared_limits(panels, margin=0.06), [*notes, *thinned]
    sheet = curve_sheet(title, panels, limits, domain, _legend(panels, key), columns, notes)
    for ax, panel in zip(sheet.axes, panels, strict=True):
        draw_curve(ax, domain.points[:, 0], panel)
    return sheet.figure


def curve_sheet(
    title: str,
    panels: Sequence[Panel],
    limits: dict[Scale, tuple[float, float]],
    domain: Domain,
    legend: dict[str, Artist],
    columns: int | None,
    notes: Sequence[str],
) -> Sheet:
    """Empty axes, with the panels' titles and scales."""
    ticks = [
        style.ratio_ticks(*ends) if scale.kind == "ratio" else style.number_ticks(*ends, 7)
        for scale, ends in limits.items()
    ]
    own_axes = len(limits) > 1
    most = 3 if own_axes or len(panels) <= 6 else 4 if len(panels) <= 16 else 5
    columns = columns or balanced_columns(len(panels), most)
    grid = Arrangement(
        columns,
        aspect={1: 0.52, 2: 0.62, 3: 0.78}.get(columns, 0.95 if len(panels) <= 12 else 0.8),
        margin=0.34 + max(map(style.label_width, ticks)),
        own_axes=own_axes,
    )
    sheet = new_sheet(
        title,
        [panel.title for panel in panels],
        grid,
        xlabel=domain.label(0),
        ylabels=[panel.scale.label for panel in panels],
        legend=legend,
        notes=notes,
    )
    x = domain.points[:, 0]
    for ax, panel in zip(sheet.axes, panels, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_xlim(*Scale("").limits([x], margin=0.015))
        style.mark_axis(ax.xaxis, grid.width, dated=domain.dated[0], whole=domain.is_whole(0))
        set_vertical_scale(ax, panel.scale, limits[panel.scale], grid.height)
    return sheet


def set_vertical_scale(ax: Axes, scale: Scale, limits: tuple[float, float], inches: float) -> None:
    """Fix the vertical axis, and rule a line at the value that means no difference."""
    if scale.kind == "ratio":
        ax.set_yscale("log")
        ax.minorticks_off()
        ax.set_yticks(style.ratio_ticks(*limits))
        ax.yaxis.set_major_formatter(style.PlainNumbers())
    ax.set_ylim(*limits)
    if scale.kind != "ratio":
        style.mark_axis(ax.yaxis, inches)
    if scale.neutral is not None:
        ax.axhline(scale.neutral, color=style.MUTED, linewidth=0.6, zorder=2.5)


def draw_curve(ax: Axes, x: Values, panel: Panel) -> None:
    """One panel's bands, data, estimate, truth and joint region, from the back to the front."""
    order = np.argsort(x, kind="stable")
    order = order[~np.isnan(panel.estimate[order])]
    along, dense = x[order], len(x) > 5000
    for name, color in (("simultaneous", style.SIMULTANEOUS), ("pointwise", style.POINTWISE)):
        if (band := getattr(panel, name)) is not None:
            lower, upper = band.lower[order], band.upper[order]
            ax.fill_between(along, lower, upper, color=color, lw=0, gid=name, rasterized=dense)
    if panel.data is not None:
        draw_data(ax, x, panel.data)
    if panel.raw is not None:
        ax.plot(along, panel.raw[order], zorder=2.5, gid="raw", rasterized=dense, **RAW)
    for limit in panel.margin or ():
        ax.axhline(limit, zorder=2.5, gid="margin", **_MARGIN)
    marker = "o" if len(x) == 1 else ""
    ax.plot(along, panel.estimate[order], marker=marker, zorder=3, gid="estimate", **_ESTIMATE)
    if panel.truth is not None:
        ax.plot(along, panel.truth[order], marker=marker, zorder=4, gid="truth", **_TRUTH)
    if panel.region is not None:
        draw_region(ax, along, panel.region[order])


def draw_data(ax: Axes, x: Values, data: Observed) -> None:
    """A thin line through each unit's own sites, with dots where they are few."""
    if not len(data.y):
        return
    points = np.column_stack([x[data.site], data.y])
    lines = np.split(points, np.flatnonzero(np.diff(data.unit)) + 1)
    alpha = float(np.clip(1.1 / np.sqrt(len(lines)), 0.16, 0.55))
    look: Any = {"color": style.DATA, "alpha": alpha, "zorder": 2, "rasterized": len(points) > 5000}
    ax.add_collection(LineCollection(lines, linewidth=0.55, gid="data", **look), autolim=False)
    if dotted := [line for line in lines if len(line) <= 15]:
        ax.plot(*np.concatenate(dotted).T, "o", markersize=2, markeredgewidth=0, **look)


def draw_region(ax: Axes, x: Values, region: np.ndarray) -> None:
    """Bars along the top where the function is jointly above, and the foot where it is below."""
    edges = np.concatenate([x[:1], (x[1:] + x[:-1]) / 2, x[-1:]])
    for sign, foot in ((1, 0.978), (-1, 0.0)):
        runs = edges[np.flatnonzero(np.diff(region == sign, prepend=False, append=False))]
        if len(runs):
            spans = [(start, end - start) for start, end in runs.reshape(-1, 2)]
            where = ax.get_xaxis_transform()
            look: Any = {"color": _REGION[sign], "linewidth": 0, "gid": f"region{sign:+}"}
            ax.broken_barh(spans, (foot, 0.022), transform=where, zorder=5, **look)


def _legend(panels: Sequence[Panel], key: Key) -> dict[str, Artist]:
    def used(name: str) -> bool:
        return any(getattr(panel, name) is not None for panel in panels)

    entries: dict[str, Artist] = {key.estimate: Line2D([], [], **_ESTIMATE)}
    for name, color in (("pointwise", style.POINTWISE), ("simultaneous", style.SIMULTANEOUS)):
        if used(name):
            entries[f"{key.percent} {name}"] = Patch(color=color, linewidth=0)
    if used("data"):
        entries["data"] = Line2D([], [], color=style.DATA, linewidth=0.6, alpha=0.7)
    if any(panel.raw is not None and np.isfinite(panel.raw).any() for panel in panels):
        entries["from plain means"] = Line2D([], [], **RAW)
    if used("margin"):
        entries["too small to matter"] = Line2D([], [], **_MARGIN)
    if used("truth"):
        entries["truth"] = Line2D([], [], **_TRUTH)
    for sign, color in _REGION.items():
        if any(panel.region is not None and sign in panel.region for panel in panels):
            entries[key.region(sign)] = Line2D([], [], color=color, lw=3, solid_capstyle="butt")
    return entries


def _thin_data(panels: Sequence[Panel]) -> tuple[list[Panel], list[str]]:
    """Keep as many whole units as a panel can show, and say how many that is."""
    thinned, shown, total = [], 0, 0
    for panel in panels:
        if panel.data is not None and len(panel.data.y):
            units = np.unique(panel.data.unit)
            most = int(np.clip(MOST_ROWS * len(units) // len(panel.data.y), 1, MOST_UNITS))
            chosen = units[spread(len(units), most)]
            kept = np.isin(panel.data.unit, chosen)
            panel = replace(panel, data=Observed(*(column[kept] for column in panel.data)))
            shown, total = shown + len(chosen), total + len(units)
        thinned.append(panel)
    note = f"{shown:,} of these panels' {total:,} observed curves are drawn, evenly chosen."
    return thinned, [note] if shown < total else []
