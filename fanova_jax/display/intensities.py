"""Figures of intensities and marks (Riutort-Mayol et al. 2025, figures 4 to 6 and 9)."""

from dataclasses import replace

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.design.columns import as_days
from fanova_jax.display import batches
from fanova_jax.display.batches import Select
from fanova_jax.display.curves import curve_figure
from fanova_jax.display.panels import Domain, Key, Observed, Scale
from fanova_jax.display.patterns import choose_patterns
from fanova_jax.display.windows import Frame
from fanova_jax.errors import InputError
from fanova_jax.posterior.intensity import cell_intensity, pattern_intensity
from fanova_jax.posterior.labels import SAMPLE, column_dimension
from fanova_jax.posterior.marks import mark_function, mark_terms
from fanova_jax.posterior.summary import Posterior

CUTS = 3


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
    layout, frame, scale = fit.layout, Frame(fit.draws), intensity_scale(fit)
    domain, columns = frame.sites, None
    bands = domain.is_curve or limits
    most = most if patterns or most is not None else batches.most_panels(domain, 1 + 4 * limits)
    if patterns:
        units, titles, notes = choose_patterns(fit, select, most)
        draws, frame = pattern_intensity(fit.draws)[:, :, units], Frame(fit.draws, units)
        summary = batches.summarise(draws, prob, bands=bands)
        positions = [{draws.dims[2]: index} for index in range(len(units))]
        members = [layout.row_unit == unit for unit in units]
    else:
        summary = batches.summarise(cell_intensity(fit.draws, fit.cell_mean()), prob, bands=bands)
        choice = batches.largest(summary["estimate"], select, most)  # type: ignore[arg-type]
        positions, columns, notes = choice.positions, choice.columns, choice.notes
        titles = [batches.heading(summary["estimate"], at) for at in positions]
        members = [_rows_of(fit, at) for at in positions]
    panels = []
    for at, title, rows in zip(positions, titles, members, strict=True):
        panel = batches.to_panel(summary, at, title + ("" if rows.any() else " (no data)"), scale)
        if domain.is_curve:
            rates = (layout.y / fit.draws.extras["area"].to_numpy())[rows]
            data = Observed(layout.row_unit[rows], layout.row_site[rows], rates)
            panel = replace(panel, data=data)
        panels.append(panel)
    title = "Intensity of each pattern" if patterns else "Intensity"
    key = Key(prob=prob)
    return batches.show(title, panels, domain, key, columns=columns, notes=notes, frame=frame)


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
        draws, scale = cell_intensity(fit.draws, fit.cell_mean()), intensity_scale(fit)
    else:
        draws = term if isinstance(term, xr.DataArray) else fit.effect(term)
        signed = draws.name not in ("mean", "cell_mean", "intensity")
        label = "log intensity" if isinstance(term, str) else str(draws.name or "value")
        scale = Scale(f"effect on {label}" if signed and isinstance(term, str) else label)
        scale = replace(scale, kind="signed") if signed else scale
    frame = Frame(fit.draws)
    domain = frame.sites
    if draws.ndim < 3 or not np.array_equal(Domain.of(draws).points, domain.points):
        raise InputError(f"{draws.name!r} is not a function of the cells, so it has no profiles.")
    along = domain.names[0] if along is None else column_dimension(along)
    if along not in domain.names:
        raise InputError(f"along must be one of {', '.join(domain.names)}, not {along!r}.")
    cuts = _cuts(frame, along, at)
    shown = np.any(list(cuts.values()), axis=0)
    level = 0.0 if scale.kind == "signed" else None
    summary = batches.summarise(draws[..., shown], prob, level=level)
    room = max(1, batches.MOST_CURVES // len(cuts)) if most is None else most
    choice = batches.largest(draws.mean(SAMPLE), select, room)
    panels = []
    for position in choice.positions:
        heading = batches.heading(summary["estimate"], position)
        for name, sites in cuts.items():
            panel = batches.to_panel(summary, position, f"{heading}\n{name}".strip(), scale)
            panels.append(replace(panel, estimate=np.where(sites[shown], panel.estimate, np.nan)))
    axis = domain.names.index(along)
    line = Domain((along,), domain.points[shown][:, [axis]], (domain.dated[axis],))
    columns = min(len(cuts), 5) if len(cuts) > 1 else choice.columns
    title = f"Profiles of {draws.name or 'the function'} along {along}"
    return curve_figure(title, panels, line, Key(prob=prob), columns=columns, notes=choice.notes)


def plot_mark_function(
    fit: Posterior, *, prob: float = 0.95, select: Select = None, most: int | None = None
) -> Figure:
    """What the marks add to the log intensity in each cell of the design."""
    draws = mark_function(fit.draws)
    summary = batches.summarise(draws, prob, level=0.0)
    room = batches.MOST_CURVES if most is None else most
    choice = batches.largest(summary["estimate"], select, room)
    panels = batches.to_panels(summary, choice, Scale("effect on log intensity", "signed"))
    title = f"Mark function of {mark_terms(fit.draws)[0].smooth}"
    return curve_figure(
        title, panels, Domain.of(draws), Key(prob=prob), columns=choice.columns, notes=choice.notes
    )


def intensity_scale(fit: Posterior) -> Scale:
    labels = list(fit.layout.site_labels.values())
    if len(labels) == 1 and labels[0].dtype.kind in "mM":
        return Scale("points per day", "positive")
    return Scale(f"points per unit {('length', 'area', 'volume')[len(labels) - 1]}", "positive")


def _rows_of(fit: Posterior, cell: batches.Position) -> np.ndarray:
    """Which rows belong to a cell of the design."""
    layout = fit.layout
    inside = [codes == cell[column_dimension(name)] for name, codes in layout.codes.items()]
    return np.all([np.ones(len(layout.units), bool), *inside], axis=0)[layout.row_unit]


def _cuts(frame: Frame, along: str, at: list[float] | None) -> dict[str, np.ndarray]:
    """Each cut's name, and the sites whose cells it passes through."""
    layout, sizes = frame.draws.layout, frame.draws.extras["cell_size"].to_numpy()
    across = [frame.axis(name) for name in frame.sites.names if name != along]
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
