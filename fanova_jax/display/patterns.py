"""Figures of the point patterns themselves (Riutort-Mayol et al. 2025, figures 1, 2 and 7)."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanova_jax.design.structure import flat_levels
from fanova_jax.display import batches, style
from fanova_jax.display.batches import Select
from fanova_jax.display.curves import set_vertical_scale
from fanova_jax.display.panels import Key, Panel, Scale
from fanova_jax.display.sheet import Grid, balanced_columns, new_sheet
from fanova_jax.display.windows import Frame
from fanova_jax.errors import InputError
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.labels import column_dimension
from fanova_jax.posterior.predictor import unit_effects
from fanova_jax.posterior.summary import Posterior

MOST_POINTS = 20_000


def plot_points(fit: Posterior, *, select: Select = None, most: int | None = None) -> Figure:
    """Each pattern's points over the counts of its cells."""
    layout, extras = fit.layout, fit.draws.extras
    units, titles, notes = choose_patterns(fit, select, most)
    frame, scale = Frame(fit.draws, units), Scale("points in a cell", "positive")
    counts = np.full((len(layout.units), len(layout.sites)), np.nan)
    counts[layout.row_unit, layout.row_site] = layout.y
    panels = [Panel(title, scale, counts[unit]) for unit, title in zip(units, titles, strict=True)]
    points = [extras["points"].to_numpy()[extras["point_unit"] == unit] for unit in units]
    if max(map(len, points)) > MOST_POINTS:
        notes.append(f"At most {MOST_POINTS:,} of a pattern's points are drawn.")
        points = [own[spread(len(own), MOST_POINTS)] for own in points]
    domain = frame.sites
    figure = batches.show(
        "Points over their counts", panels, domain, Key("count"), notes=notes, frame=frame
    )
    if domain.is_curve:
        for ax, own in zip(figure.axes, points, strict=True):
            _draw_rug(ax, frame, own)
        return figure
    atlas, axes = frame.atlas(domain), iter(figure.axes)
    across = [frame.axis(name) for name in domain.names if name not in atlas.plane.names]
    reach = extras["cell_size"].to_numpy()[across] / 2
    for own in points:
        for raster in atlas.slices.values():
            planes = layout.sites[raster.site[raster.site >= 0]][:, across]
            low, high = planes.min(axis=0) - reach, planes.max(axis=0) + reach
            inside = np.all((own[:, across] >= low) & (own[:, across] <= high), axis=1)
            _draw_points(next(axes), frame.placed(own[inside], atlas.plane.names))
    return figure


def plot_replicates(
    fit: Posterior, *, prob: float = 0.95, select: Select = None, most: int | None = None
) -> Figure:
    """Each pattern's own level with its interval, in a panel for each cell of the design."""
    layout, levels = fit.layout, replicate_levels(fit)
    cell = flat_levels(layout, tuple(layout.levels))
    coords = [(column_dimension(name), labels) for name, labels in layout.levels.items()]
    shape = tuple(len(labels) for labels in layout.levels.values())
    sizes = xr.DataArray(
        np.bincount(cell, minlength=np.prod(shape, dtype=int)).reshape(shape), coords
    )
    choice = batches.choose(
        sizes.where(sizes > 0), select, 20 if most is None else most, "the fullest"
    )
    members = [
        np.flatnonzero(cell == (np.ravel_multi_index(tuple(at.values()), shape) if at else 0))
        for at in choice.positions
    ]
    mean = levels.mean(axis=0)
    limits = np.quantile(levels, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    scale = Scale("level of log intensity", "signed")
    ends = scale.limits([limits[:, np.concatenate(members)]], 0.06)
    names = [name for name in _label_columns(fit) if name not in layout.levels]
    look: dict[str, Any] = {"color": style.ESTIMATE, "marker": "o", "ms": 3.5, "ls": ""}
    columns = choice.columns or balanced_columns(len(members), 3 if len(members) <= 9 else 4)
    grid = Grid(columns, 0.7, margin=0.34 + style.label_width(style.number_ticks(*ends, 7)))
    sheet = new_sheet(
        "Replicate effects",
        [batches.heading(sizes, at) for at in choice.positions],
        grid,
        xlabel=", ".join(names) or "pattern",
        ylabels=[scale.label] * len(members),
        legend={
            "posterior mean": Line2D([], [], **look),
            f"{Key(prob=prob).percent} interval": Line2D([], [], color=style.POINTWISE, lw=3),
        },
        notes=choice.notes,
    )
    for ax, own in zip(sheet.axes, members, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_xlim(-0.6, len(own) - 0.4)
        set_vertical_scale(ax, scale, ends, grid.height)
        thick = float(np.clip(36 * grid.width / len(own), 0.4, 3))
        ax.vlines(range(len(own)), *limits[:, own], color=style.POINTWISE, lw=thick, gid="interval")
        ax.plot(mean[own], gid="estimate", zorder=3, **look)
        rows = layout.units[names].iloc[own]
        texts = [", ".join(map(style.level_label, row)) for row in rows.to_numpy(object)]
        texts = [style.wrap(text, 0.8, style.TICK_SIZE, 1) for text in texts]
        room = max(style.text_width(text, style.TICK_SIZE) for text in texts) + 0.12
        step = int(np.ceil(len(own) * room / grid.width))
        ax.tick_params(labelbottom=True)
        lettering = style.lettering("".join(texts), style.TICK_SIZE, style.MUTED)
        ax.set_xticks(range(0, len(own), step), texts[::step], **lettering)
    return sheet.figure


def replicate_levels(fit: Posterior) -> np.ndarray:
    """(sample, unit): a pattern's level, plus its residual field's average over its window.

    The data tell only their sum.
    """
    layout, own = fit.layout, unit_effects(fit.draws)
    if not own:
        raise InputError("The patterns of this model have no level or field of their own.")
    weights = np.zeros((len(layout.units), len(layout.sites)))
    weights[layout.row_unit, layout.row_site] = fit.draws.extras["area"].to_numpy()
    weights /= weights.sum(axis=1, keepdims=True)
    parts = [
        np.einsum("cdus,us->cdu", e.to_numpy(), weights) if e.ndim == 4 else e.to_numpy()
        for e in own.values()
    ]
    return np.concatenate(np.sum(parts, axis=0))


def choose_patterns(
    fit: Posterior, select: Select, most: int | None
) -> tuple[list[int], list[str], list[str]]:
    """The units to show, spread over the design; their headings; and a note of the rest."""
    units, names = fit.layout.units, _label_columns(fit)
    wanted = np.ones(len(units), bool)
    for name, levels in dict(select or {}).items():
        distinct = units[name].drop_duplicates() if name in units else None
        if distinct is None:
            raise InputError(f"Cannot select by {name!r}. The patterns have {names}.")
        each = xr.DataArray(np.zeros(len(distinct)), [(name, distinct.to_numpy())])
        chosen = batches.choose(each, {name: levels}, len(distinct), "")
        wanted &= units[name].isin(distinct.iloc[[at[name] for at in chosen.positions]]).to_numpy()
    if not wanted.any():
        raise InputError(f"No pattern has the labels {select}. Select others.")
    if most is None:
        most = min(12, batches.most_panels(Frame(fit.draws).sites))
    candidates = np.flatnonzero(wanted)
    priority = np.zeros(len(candidates))
    priority[spread(len(candidates), most if isinstance(most, int) and most > 0 else 1)] = 1
    choice = batches.choose(xr.DataArray(priority, dims="at"), None, most, "evenly chosen")
    shown = [int(candidates[at["at"]]) for at in choice.positions]
    titles = [
        ", ".join(f"{name} = {style.level_label(units[name].iloc[unit])}" for name in names)
        for unit in shown
    ]
    return shown, titles, choice.notes


def _label_columns(fit: Posterior) -> list[str]:
    """The first columns of the units' table, as many as it takes to tell them apart."""
    units = fit.layout.units
    for count in range(len(fit.layout.levels), units.shape[1]):
        if len(units) == 1 or (count and not units.iloc[:, :count].duplicated().any()):
            return list(units.columns[:count])
    return list(units.columns)


def _draw_points(ax: Axes, places: np.ndarray) -> None:
    inches = np.prod(ax.bbox.size) / ax.figure.dpi**2
    size = float(np.clip(22 * np.sqrt(inches / max(len(places), 1)), 0.8, 3.6))
    look: dict[str, Any] = {"mfc": style.INK, "mec": "white", "ms": size, "mew": size / 8}
    ax.plot(*places.T, "o", gid="points", rasterized=len(places) > 5000, **look)


def _draw_rug(ax: Axes, frame: Frame, points: np.ndarray) -> None:
    """The counts as steps, with a tick for each point along the foot."""
    extras, names = frame.draws.extras, frame.sites.names
    bounds = frame.placed(np.concatenate(extras["bounds"].to_numpy()), names)
    ax.set_xlim(*Scale("").limits([bounds], 0.015))
    (line,) = (line for line in ax.lines if line.get_gid() == "estimate")
    x, y = (np.asarray(values) for values in line.get_data())
    size = extras["cell_size"].to_numpy()
    half = np.ptp(frame.placed(np.array([0 * size, size]), names)) / 2
    line.set(data=((x[:, None] + [-half, half]).ravel(), y.repeat(2)), marker="")
    along = frame.placed(points, names)[:, 0]
    look: dict[str, Any] = {"color": style.INK, "ms": 7, "mew": 0.5, "alpha": 0.6}
    where = ax.get_xaxis_transform()
    ax.plot(along, np.full(len(along), 0.035), "|", transform=where, gid="points", **look)
