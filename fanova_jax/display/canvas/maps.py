"""Functions of two or more coordinates: maps on shared colour scales, with regions outlined."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.panels import Domain, Key, Panel, Scale, Values, shared_limits
from fanova_jax.display.canvas.rasters import Overlay, Raster, make_atlas
from fanova_jax.display.canvas.sheet import Arrangement, balanced_columns, new_sheet

# Colour-blind-safe maps, without the darkest ends where those would hide an outline.
_COLOURS = {
    "signed": ("RdBu_r", 0.08, 0.92),
    "ratio": ("PRGn_r", 0.1, 0.9),
    "probability": ("PRGn_r", 0.18, 0.82),
    "positive": ("magma_r", 0.0, 0.88),
    "free": ("viridis", 0.0, 1.0),
}
_OUTLINE: dict[int, Any] = {1: "solid", -1: (0, (2.5, 1.5))}


def map_figure(
    title: str,
    panels: Sequence[Panel],
    domain: Domain,
    key: Key,
    *,
    columns: int | None = None,
    notes: Sequence[str] = (),
    overlay: Overlay | None = None,
) -> Figure:
    """A grid of maps. What a curve has drawn over it, a map has beside it."""
    atlas = overlay.atlas(domain) if overlay else make_atlas(domain)
    views = [_views(panel, key) for panel in panels]
    maps = [
        (replace(view, title="\n".join(filter(None, [view.title, name]))), raster)
        for group in views
        for view in group
        for name, raster in atlas.slices.items()
    ]
    together = len(atlas.slices) if len(atlas.slices) > 1 else len(views[0])
    if together > 1:
        columns = together * (2 if together == 2 and len(views) > 1 else 1)
    shown = [replace(view, estimate=view.estimate[r.site[r.site >= 0]]) for view, r in maps]
    colours = {scale: colour_scale(scale, ends) for scale, ends in shared_limits(shown).items()}
    plane, extent = atlas.plane, atlas.extent
    numbers = 0.4 if plane.dated[1] else style.label_width(style.number_ticks(*extent[2:], 7))
    most = 3 if atlas.aspect < 0.8 else 4
    columns = columns or balanced_columns(len(maps), most + (len(maps) > 12))
    grid = Arrangement(columns, atlas.aspect, margin=0.34 + numbers)
    outlines: dict[str, Artist] = {
        key.region(sign): Line2D([], [], color=style.INK, linewidth=1.1, linestyle=dashes)
        for sign, dashes in _OUTLINE.items()
        if any(panel.region is not None and sign in panel.region for panel in panels)
    }
    if outlines:
        notes = [*notes, "The joint regions are stippled."]
    elif any(panel.region is not None for panel in panels):
        notes = [*notes, f"No site is jointly {key.above} or {key.below} ({key.percent})."]
    sheet = new_sheet(
        title,
        [view.title for view, _ in maps],
        grid,
        xlabel=plane.label(0),
        ylabels=[plane.label(1)] * len(maps),
        legend=outlines,
        bars=len(colours),
        notes=[*notes, *atlas.notes],
    )
    functions = [i for i, group in enumerate(views) for _ in range(len(group) * len(atlas.slices))]
    for ax, (view, raster), function in zip(sheet.axes, maps, functions, strict=True):
        draw_map(ax, raster, view.estimate, colours[view.scale])
        if view.region is not None:
            draw_outline(ax, raster, view.region)
            draw_stipple(ax, raster, view.region)
        if overlay:
            overlay.draw(ax, plane, function)
        # A little room, so that an outline along the domain's edge is not taken for the frame.
        ax.set_xlim(*Scale("").limits([np.array(extent[:2])], 0.025 * min(1, atlas.aspect)))
        ax.set_ylim(*Scale("").limits([np.array(extent[2:])], 0.025 / max(1, atlas.aspect)))
        ax.set_facecolor(style.BLANK)
        ax.spines[:].set_visible(False)
        style.mark_axis(ax.xaxis, grid.width, dated=plane.dated[0], whole=plane.is_whole(0))
        style.mark_axis(ax.yaxis, grid.height, dated=plane.dated[1], whole=plane.is_whole(1))
    for ax, (scale, mappable) in zip(sheet.bars, colours.items(), strict=True):
        draw_colour_bar(ax, scale, mappable)
    return sheet.figure


def colour_scale(scale: Scale, limits: tuple[float, float]) -> ScalarMappable:
    """Two hues about the neutral value if there is one, else steps of lightness."""
    name, start, end = _COLOURS[scale.kind]
    colours = ListedColormap(colormaps[name](np.linspace(start, end, 255)))
    if scale.kind == "ratio":
        reach = max(1 / limits[0], limits[1])
        return ScalarMappable(LogNorm(1 / reach, reach), colours)
    return ScalarMappable(Normalize(*limits), colours)


def draw_map(ax: Axes, raster: Raster, values: Values, colours: ScalarMappable) -> None:
    """Colour each pixel by its site's value, and ring scattered sites if they are few."""
    look: dict[str, Any] = {"cmap": colours.cmap, "norm": colours.norm, "gid": "map"}
    x, y, image = raster.x, raster.y, raster.image(values)
    if all(np.allclose(np.diff(edges), edges[1] - edges[0], atol=0) for edges in (x, y)):
        extent = (x[0], x[-1], y[0], y[-1])
        ax.imshow(image, extent=extent, origin="lower", aspect="auto", interpolation="none", **look)
    else:
        ax.pcolormesh(x, y, image, rasterized=True, **look)
    if raster.dots is not None and len(raster.dots) <= 300:
        ax.plot(*raster.dots.T, "o", mfc="white", mec=style.INK, markersize=2.4, mew=0.4)


def draw_outline(ax: Axes, raster: Raster, region: np.ndarray) -> None:
    """Closed lines round the joint region: solid where it is above, dashed where below."""
    signs, places = raster.image(region, blank=0), []
    for axis, edges in ((1, raster.x), (0, raster.y)):
        if raster.dots is None:
            # Two points a hair apart at each edge make the contour follow the cells' corners.
            hair = np.diff(edges).min() * 1e-3
            places.append((edges[:, None] + [-hair, hair]).ravel())
            signs = signs.repeat(2, axis)
        else:
            places.append(np.r_[edges[0], (edges[1:] + edges[:-1]) / 2, edges[-1]])
    for sign, dashes in _OUTLINE.items():
        if (inside := np.pad(signs == sign, 1)).any():
            # A long, ragged outline would black out the map at full width.
            ragged = np.diff(inside).sum() + np.diff(inside, axis=0).sum() > 8 * sum(inside.shape)
            look: Any = {"colors": style.INK, "linewidths": 0.4 if ragged else 1}
            lines = ax.contour(*places, inside.astype(float), [0.5], linestyles=[dashes], **look)
            lines.set_gid(f"region{sign:+}")


def draw_stipple(ax: Axes, raster: Raster, region: np.ndarray) -> None:
    """Fine dots over the joint region, which tell an island from a hole."""
    places, size = [], np.divide(ax.bbox.size, ax.figure.dpi)
    for edges, inches in zip((raster.x, raster.y), size, strict=True):
        places.append(np.linspace(edges[0], edges[-1], 2 * int(inches / 0.075) + 1)[1::2])
    x, y = np.meshgrid(*places)
    pixels = np.searchsorted(raster.y, y) - 1, np.searchsorted(raster.x, x) - 1
    inside = raster.image(region, blank=0)[pixels] != 0
    ax.plot(x[inside], y[inside], "o", color=style.INK, ms=1.2, mew=0, alpha=0.6, gid="stipple")


def draw_colour_bar(ax: Axes, scale: Scale, colours: ScalarMappable) -> None:
    bar = ax.figure.colorbar(colours, cax=ax, orientation="horizontal")
    inches = ax.get_position().width * ax.figure.bbox.width / ax.figure.dpi
    bar.outline.set_visible(False)  # type: ignore[operator]
    label = style.wrap(scale.label, inches + 0.4, style.LABEL_SIZE, 1)
    bar.set_label(label, **style.lettering(label, color=style.MUTED))
    if scale.kind == "ratio":
        bar.minorticks_off()
        bar.set_ticks(style.ratio_ticks(*colours.get_clim()))
    else:
        bar.set_ticks(style.number_ticks(*colours.get_clim(), 6 if inches > 3 else 4))
    ax.xaxis.set_major_formatter(style.PlainNumbers())


def _views(panel: Panel, key: Key) -> list[Panel]:
    """The estimate between its limits, then the data and the truth, each as a map of its own."""
    layers = {key.estimate: panel.estimate}
    for name in ("pointwise", "simultaneous"):
        if (band := getattr(panel, name)) is not None:
            name = f"{key.percent} {name}"
            layers = {f"lower, {name}": band.lower, **layers, f"upper, {name}": band.upper}
    if panel.data is not None:
        layers["average of the data"] = panel.data.average(len(panel.estimate))
    if panel.raw is not None:
        layers["from plain means"] = panel.raw
    if panel.truth is not None:
        layers["truth"] = panel.truth
    return [
        Panel(
            "\n".join(filter(None, [panel.title, name])) if len(layers) > 1 else panel.title,
            panel.scale,
            values,
            region=panel.region if name == key.estimate else None,
        )
        for name, values in layers.items()
    ]
