"""A few curves on the same axes, each in a colour of its own."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.curves import RAW, curve_sheet
from fanova_jax.display.canvas.panels import Domain, Key, Panel, Scale, Values

MOST_OVERLAID = len(style.LEVELS)
_OPACITY = {"simultaneous": 0.13, "pointwise": 0.2}


def overlay_figure(
    title: str,
    groups: Mapping[str, Sequence[Panel]],
    domain: Domain,
    key: Key,
    notes: Sequence[str] = (),
) -> Figure:
    """Axes on one scale for each heading of `groups`. Curves of one title have one colour."""
    curves = [panel for group in groups.values() for panel in group]
    colours = dict(zip(dict.fromkeys(panel.title for panel in curves), style.LEVELS, strict=False))
    legend: dict[str, Artist] = {
        name: Line2D([], [], color=colour, lw=1.6) for name, colour in colours.items()
    }
    for name, opacity in (("pointwise", sum(_OPACITY.values())), ("simultaneous", 0.13)):
        legend[f"{key.percent} {name}"] = Patch(color=style.MUTED, alpha=opacity, linewidth=0)
    if any(panel.raw is not None and np.isfinite(panel.raw).any() for panel in curves):
        legend["from plain means"] = Line2D([], [], **RAW)
    frames = [replace(group[0], title=heading) for heading, group in groups.items()]
    limits = Scale("").limits([values for panel in curves for values in panel.arrays()], 0.06)
    sheet = curve_sheet(title, frames, {curves[0].scale: limits}, domain, legend, None, notes)
    for ax, group in zip(sheet.axes, groups.values(), strict=True):
        for panel in group:
            _draw(ax, domain.points[:, 0], panel, colours[panel.title])
    return sheet.figure


def _draw(ax: Axes, x: Values, panel: Panel, colour: str) -> None:
    order = np.argsort(x, kind="stable")
    look: dict[str, Any] = {"color": colour, "rasterized": len(x) > 5000}
    for name, opacity in _OPACITY.items():
        lower, upper = (limit[order] for limit in getattr(panel, name))
        ax.fill_between(x[order], lower, upper, alpha=opacity, lw=0, gid=name, **look)
    if panel.raw is not None:
        ax.plot(x, panel.raw, zorder=2.5, gid="raw", **RAW | look | {"alpha": 0.75})
    marker = "o" if len(x) == 1 else ""
    ax.plot(
        x[order], panel.estimate[order], marker=marker, lw=1.5, zorder=3, gid="estimate", **look
    )
