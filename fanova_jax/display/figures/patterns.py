"""Figures of point patterns, their intensities and marks (Riutort-Mayol et al. 2025)."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fanova_jax.design.columns import as_days
from fanova_jax.design.structure import flat_levels
from fanova_jax.display.canvas import selection, style
from fanova_jax.display.canvas.curves import set_vertical_scale
from fanova_jax.display.canvas.panels import Domain, Key, Observed, Panel, Scale
from fanova_jax.display.canvas.rasters import Overlay
from fanova_jax.display.canvas.selection import Choice, Select, show, summarise, to_panel
from fanova_jax.display.canvas.sheet import Arrangement, balanced_columns, new_sheet
from fanova_jax.errors import InputError
from fanova_jax.posterior import intensity
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import SAMPLE, column_dimension
from fanova_jax.posterior.predictor import unit_effects
from fanova_jax.posterior.summary import Posterior

MOST_POINTS = 20_000
CUTS = 3


def plot_points(fit: Posterior, *, select: Select = None, most: int | None = None) -> Figure:
    """Each pattern's points over the counts of its cells."""
    layout, patterns = fit.layout, fit.draws.patterns
    units, titles, notes = choose_patterns(fit, select, most)
    overlay, scale = Overlay(fit.draws, units), Scale("points in a cell", "positive")
    counts = np.full((len(layout.units), len(layout.sites)), np.nan)
    counts[layout.row_unit, layout.row_site] = layout.y
    panels = [Panel(title, scale, counts[unit]) for unit, title in zip(units, titles, strict=True)]
    points = [patterns.points[patterns.point_unit == unit] for unit in units]
    if max(map(len, points)) > MOST_POINTS:
        notes.append(f"At most {MOST_POINTS:,} of a pattern's points are drawn.")
        points = [places[spread(len(places), MOST_POINTS)] for places in points]
    domain = overlay.sites
    figure = show(overlay, "Points over their counts", panels, domain, Key("count"), notes)
    if domain.is_curve:
        for ax, places in zip(figure.axes, points, strict=True):
            _draw_rug(ax, overlay, places)
        return figure
    atlas, axes = overlay.atlas(domain), iter(figure.axes)
    across = [overlay.axis(name) for name in domain.names if name not in atlas.plane.names]
    reach = patterns.cell_size[across] / 2
    for places in points:
        for raster in atlas.slices.values():
            planes = layout.sites[raster.site[raster.site >= 0]][:, across]
            low, high = planes.min(axis=0) - reach, planes.max(axis=0) + reach
            inside = np.all((places[:, across] >= low) & (places[:, across] <= high), axis=1)
            _draw_points(next(axes), overlay.placed(places[inside], atlas.plane.names))
    return figure


def plot_replicates(
    fit: Posterior, *, prob: float = 0.95, select: Select = None, most: int | None = None
) -> Figure:
    """Each pattern's own level with its interval, in a panel for each cell of the design."""
    layout, levels = fit.layout, replicate_levels(fit)
    cell = flat_levels(layout, tuple(layout.levels))
    coords = [(column_dimension(name), labels) for name, labels in layout.levels.items()]
    shape = tuple(len(labels) for labels in layout.levels.values())
    counts = np.bincount(cell, minlength=np.prod(shape, dtype=int))
    sizes, most = xr.DataArray(counts.reshape(shape), coords), 20 if most is None else most
    choice = selection.choose(sizes.where(sizes > 0), select, most, "the fullest")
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
    grid = Arrangement(columns, 0.7, margin=0.34 + style.label_width(style.number_ticks(*ends, 7)))
    sheet = new_sheet(
        "Replicate effects",
        [selection.heading(sizes, at) for at in choice.positions],
        grid,
        xlabel=", ".join(names) or "pattern",
        ylabels=[scale.label] * len(members),
        legend={
            "posterior mean": Line2D([], [], **look),
            f"{Key(prob=prob).percent} interval": Line2D([], [], color=style.POINTWISE, lw=3),
        },
        notes=choice.notes,
    )
    for ax, units in zip(sheet.axes, members, strict=True):
        ax.spines[["top", "right"]].set_visible(False)
        ax.set_xlim(-0.6, len(units) - 0.4)
        set_vertical_scale(ax, scale, ends, grid.height)
        thick = float(np.clip(36 * grid.width / len(units), 0.4, 3))
        ax.vlines(
            range(len(units)), *limits[:, units], color=style.POINTWISE, lw=thick, gid="interval"
        )
        ax.plot(mean[units], gid="estimate", zorder=3, **look)
        rows = layout.units[names].iloc[units]
        texts = [", ".join(map(style.level_label, row)) for row in rows.to_numpy(object)]
        texts = [style.wrap(text, 0.8, style.TICK_SIZE, 1) for text in texts]
        room = max(style.text_width(text, style.TICK_SIZE) for text in texts) + 0.12
        step = int(np.ceil(len(units) * room / grid.width))
        ax.tick_params(labelbottom=True)
        lettering = style.lettering("".join(texts), style.TICK_SIZE, style.MUTED)
        ax.set_xticks(range(0, len(units), step), texts[::step], **lettering)
    return sheet.figure


def replicate_levels(fit: Posterior) -> np.ndarray:
    """(sample, unit): a pattern's level, plus its residual field's average over its window.

    The data tell only their sum.
    """
    layout, effects = fit.layout, unit_effects(fit.draws)
    if not effects:
        raise InputError("The patterns of this model have no level or field of their own.")
    weights = np.zeros((len(layout.units), len(layout.sites)))
    weights[layout.row_unit, layout.row_site] = fit.draws.patterns.area
    weights /= weights.sum(axis=1, keepdims=True)
    parts = [
        np.einsum("cdus,us->cdu", e.to_numpy(), weights) if e.ndim == 4 else e.to_numpy()
        for e in effects.values()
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
        chosen = selection.choose(each, {name: levels}, len(distinct), "")
        wanted &= units[name].isin(distinct.iloc[[at[name] for at in chosen.positions]]).to_numpy()
    if not wanted.any():
        raise InputError(f"No pattern has the labels {select}. Select others.")
    if most is None:
        most = min(12, selection.most_panels(Overlay(fit.draws).sites))
    candidates = np.flatnonzero(wanted)
    priority = np.zeros(len(candidates))
    priority[spread(len(candidates), most if isinstance(most, int) and most > 0 else 1)] = 1
    choice = selection.choose(xr.DataArray(priority, dims="at"), None, most, "evenly chosen")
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


def _draw_rug(ax: Axes, overlay: Overlay, points: np.ndarray) -> None:
    """The counts as steps, with a tick for each point along the foot."""
    patterns, names = overlay.draws.patterns, overlay.sites.names
    bounds = overlay.placed(np.concatenate(patterns.bounds), names)
    ax.set_xlim(*Scale("").limits([bounds], 0.015))
    (line,) = (line for line in ax.lines if line.get_gid() == "estimate")
    x, y = (np.asarray(values) for values in line.get_data())
    size = patterns.cell_size
    half = np.ptp(overlay.placed(np.array([0 * size, size]), names)) / 2
    line.set(data=((x[:, None] + [-half, half]).ravel(), y.repeat(2)), marker="")
    along = overlay.placed(points, names)[:, 0]
    look: dict[str, Any] = {"color": style.INK, "ms": 7, "mew": 0.5, "alpha": 0.6}
    where = ax.get_xaxis_transform()
    ax.plot(along, np.full(len(along), 0.035), "|", transform=where, gid="points", **look)


def plot_intensity(
    fit: Posterior,
    *,
    patterns: bool = False,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """The intensity of each cell of the design, or with `patterns` of each pattern."""
    layout, overlay, scale = fit.layout, Overlay(fit.draws), intensity_scale(fit)
    domain, columns = overlay.sites, None
    bands = domain.is_curve or limits
    if patterns:
        units, titles, notes = choose_patterns(fit, select, most)
        draws = intensity.pattern_intensity(fit.draws)[:, :, units]
        overlay = Overlay(fit.draws, units)
        summary = summarise(draws, prob, bands=bands)
        positions = [{draws.dims[2]: index} for index in range(len(units))]
        members = [layout.row_unit == unit for unit in units]
    else:
        summary = summarise(intensity.cell_intensity(fit.draws, fit.cell_mean()), prob, bands=bands)
        most = selection.most_panels(domain, 1 + 4 * limits, most)
        choice = selection.largest(summary["estimate"], select, most)
        positions, columns, notes = choice.positions, choice.columns, choice.notes
        titles = [selection.heading(summary["estimate"], at) for at in positions]
        members = [_rows_of(fit, at) for at in positions]
    panels = []
    for at, title, rows in zip(positions, titles, members, strict=True):
        panel = to_panel(summary, at, title + ("" if rows.any() else " (no data)"), scale)
        if domain.is_curve:
            rates = (layout.y / fit.draws.patterns.area)[rows]
            data = Observed(layout.row_unit[rows], layout.row_site[rows], rates)
            panel = replace(panel, data=data)
        panels.append(panel)
    title = "Intensity of each pattern" if patterns else "Intensity"
    key = Key(prob=prob)
    return show(overlay, title, panels, domain, key, Choice([], columns, notes))


def plot_profiles(
    fit: Posterior,
    term: str | xr.DataArray | None = None,
    *,
    along: str | None = None,
    at: list[float] | None = None,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
) -> Figure:
    """Straight cuts through the intensity, a term or any draws over the sites, with their bands.

    Args:
        along: the coordinate that the cuts follow; by default the first.
        at: where they cross the next coordinate; by default at three even places. In three
            dimensions they lie midway along the last.
    """
    if term is None:
        draws, scale = intensity.cell_intensity(fit.draws, fit.cell_mean()), intensity_scale(fit)
    else:
        draws = term if isinstance(term, xr.DataArray) else fit.effect(term)
        signed = draws.name not in ("mean", "cell_mean", "intensity")
        label = "log intensity" if isinstance(term, str) else str(draws.name or "value")
        scale = Scale(f"effect on {label}" if signed and isinstance(term, str) else label)
        scale = replace(scale, kind="signed") if signed else scale
    overlay = Overlay(fit.draws)
    domain = overlay.sites
    if draws.ndim < 3 or not np.array_equal(Domain.of(draws).points, domain.points):
        raise InputError(f"{draws.name!r} is not a function of the cells, so it has no profiles.")
    along = domain.names[0] if along is None else column_dimension(along)
    if along not in domain.names:
        raise InputError(f"along must be one of {', '.join(domain.names)}, not {along!r}.")
    cuts = _cuts(overlay, along, at)
    shown = np.any(list(cuts.values()), axis=0)
    level = 0.0 if scale.kind == "signed" else None
    summary = summarise(draws[..., shown], prob, level=level, rule=Rule.of(fit.draws))
    room = max(1, selection.MOST_CURVES // len(cuts)) if most is None else most
    choice = selection.largest(draws.mean(SAMPLE), select, room)
    panels = []
    for position in choice.positions:
        heading = selection.heading(summary["estimate"], position)
        for name, sites in cuts.items():
            panel = to_panel(summary, position, f"{heading}\n{name}".strip(), scale)
            panels.append(replace(panel, estimate=np.where(sites[shown], panel.estimate, np.nan)))
    axis = domain.names.index(along)
    line = Domain((along,), domain.points[shown][:, [axis]], (domain.dated[axis],), domain.units)
    columns = min(len(cuts), 5) if len(cuts) > 1 else choice.columns
    title = f"Profiles of {draws.name or 'the function'} along {along}"
    return show(fit, title, panels, line, Key(prob=prob), Choice([], columns, choice.notes))


def plot_mark_function(
    fit: Posterior, *, prob: float = 0.95, select: Select = None, most: int | None = None
) -> Figure:
    """What the marks add to the log intensity in each cell of the design."""
    draws = intensity.mark_function(fit.draws)
    summary = summarise(draws, prob, level=0.0)
    most = selection.most_panels(Domain.of(draws), 1, most)
    choice = selection.largest(summary["estimate"], select, most)
    panels = selection.to_panels(summary, choice, Scale("effect on log intensity", "signed"))
    title = f"Mark function of {intensity.mark_terms(fit.draws)[0].smooth}"
    return show(fit, title, panels, Domain.of(draws), Key(prob=prob), choice)


def intensity_scale(fit: Posterior) -> Scale:
    labels = list(fit.layout.site_labels.values())
    if len(labels) == 1 and labels[0].dtype.kind in "mM":
        return Scale("points per day", "positive")
    return Scale(f"points per unit {('length', 'area', 'volume')[len(labels) - 1]}", "positive")


def _rows_of(fit: Posterior, cell: selection.Position) -> np.ndarray:
    """Which rows belong to a cell of the design."""
    layout = fit.layout
    inside = [codes == cell[column_dimension(name)] for name, codes in layout.codes.items()]
    return np.all([np.ones(len(layout.units), bool), *inside], axis=0)[layout.row_unit]


def _cuts(overlay: Overlay, along: str, at: list[float] | None) -> dict[str, np.ndarray]:
    """Each cut's name, and the sites whose cells it passes through."""
    layout, sizes = overlay.draws.layout, overlay.draws.patterns.cell_size
    across = [overlay.axis(name) for name in overlay.sites.names if name != along]
    if not across:
        return {"": np.ones(len(layout.sites), bool)}
    places = layout.sites[:, across]
    low, high = places[:, 0].min(), places[:, 0].max()
    even = np.linspace(low, high, 2 * CUTS + 1)[1::2]
    wanted = even if at is None else as_days(np.atleast_1d(at))
    cuts = {}
    for value in wanted:
        target = np.r_[value, np.median(places[:, 1:], axis=0)]
        gaps = np.abs(places - target) / sizes[across]
        if not gaps[:, 0].min() <= 0.5 + 1e-9 and at is not None:
            raise InputError(
                f"No cell lies at {layout.over[across[0]]} = {value:g}. Their centres run from "
                f"{low:g} to {high:g}."
            )
        nearest = int(gaps.max(axis=1).argmin())
        name = ", ".join(
            f"{layout.over[k]} = {_spelt(layout.site_labels[layout.over[k]][nearest], sizes[k])}"
            for k in across
        )
        cuts[name] = np.all(np.abs(places - places[nearest]) < sizes[across] / 2, axis=1)
    return cuts


def _spelt(place: np.generic, cell_size: float) -> str:
    """A place, to a hundredth of a cell or so."""
    if isinstance(place, np.datetime64):
        return str(np.datetime_as_string(place, unit="m")).replace("T", " ")
    if isinstance(place, np.floating):
        return f"{round(float(place), 1 - int(np.floor(np.log10(cell_size)))):.12g}"
    return str(place)
