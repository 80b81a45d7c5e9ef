"""From labelled draws to panels: summarise a batch of functions, and choose which to show."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.canvas.curves import curve_figure
from fanova_jax.display.canvas.maps import map_figure
from fanova_jax.display.canvas.panels import Domain, Key, Limits, Panel, Scale
from fanova_jax.display.canvas.rasters import Overlay
from fanova_jax.display.canvas.style import level_label
from fanova_jax.display.canvas.whiskers import Whiskers
from fanova_jax.errors import InputError
from fanova_jax.labels import ABSENT, find_levels
from fanova_jax.posterior.bands import both_bands, excursion
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.summary import Posterior

Select = Mapping[str, Any] | None
Position = dict[Hashable, int]
# Arrays by the names of a panel's parts. In a Dataset, a factor called "region" would replace one.
Summary = dict[str, xr.DataArray]

MOST_CURVES, MOST_MAPS = 30, 20
_BANDS = ("pointwise", "simultaneous")


@dataclass
class Choice:
    """Which functions of a batch are shown, in what number of columns, and what is left out."""

    positions: list[Position]
    columns: int | None = None
    notes: list[str] = field(default_factory=list)


def summarise(
    draws: xr.DataArray,
    prob: float,
    *,
    bands: bool = True,
    level: float | None = None,
    transform: Callable[[Any], Any] | None = None,
    rule: Rule | None = None,
) -> Summary:
    """The `estimate`, the limits of both bands, and the `region` that is jointly off `level`.

    Bands and region hold for the whole batch at once. With an increasing `transform`, the estimate
    is the mean of the transformed draws, and the limits are the transformed limits. The region
    holds the findings of a `rule`, or without one the excursion set.
    """
    change = transform or (lambda values: values)
    summary = {"estimate": change(draws).mean(SAMPLE, skipna=False)}
    for name, limits in both_bands(draws, prob).items() if bands else ():
        for side, limit in zip(Limits._fields, limits, strict=True):
            summary[f"{name}_{side}"] = change(limit.rename(side))
    if level is not None:
        summary["region"] = (rule.signs if rule else excursion)(draws, level, prob)
    return summary


def to_panel(summary: Summary, at: Position, title: str, scale: Scale, **more: Any) -> Panel:
    """The panel of one function of a summary, which may also hold the `truth`."""
    values = {name: array.isel(at).to_numpy() for name, array in summary.items()}
    for name in _BANDS:
        if f"{name}_lower" in values:
            more[name] = Limits(values.pop(f"{name}_lower"), values.pop(f"{name}_upper"))
    return Panel(title, scale, **values, **more)  # type: ignore[arg-type]


def to_panels(
    summary: Summary, choice: Choice, scale: Scale, alone: str = "", named: bool = False
) -> list[Panel]:
    """The chosen functions, each under its `heading`, or under `alone` if it has no levels."""
    return [
        to_panel(summary, at, heading(summary["estimate"], at, named) or alone, scale)
        for at in choice.positions
    ]


def to_whiskers(summary: Summary, choice: Choice, title: str, scale: Scale) -> Whiskers:
    """A row for each chosen entry of a summary of single numbers."""
    rows = {name: np.array([x.isel(at) for at in choice.positions]) for name, x in summary.items()}
    labels = [heading(summary["estimate"], at) for at in choice.positions]
    arrays = {name: xr.DataArray(values) for name, values in rows.items()}
    return Whiskers(to_panel(arrays, {}, title, scale), labels)


def heading(batch: xr.DataArray, at: Position, named: bool = False) -> str:
    """A function's levels, as "dose = 5, sex = f". A lone word needs its factor only if `named`."""
    labels = {
        name: coordinate.values[index]
        for dimension, index in at.items()
        for name, coordinate in batch.coords.items()
        if coordinate.dims == (dimension,)
    }
    only = next(iter(labels.values()), None)
    if len(labels) == 1 and isinstance(only, str) and not named:
        return level_label(only)
    return ", ".join(f"{name} = {level_label(label)}" for name, label in labels.items())


def choose(priority: xr.DataArray, select: Select, most: int, rule: str) -> Choice:
    """The `most` functions of highest priority among those selected. NaN marks an absent one.

    `rule` tells the reader which these are. The factor that best fills a row runs across the page.
    """
    if not isinstance(most, int | np.integer) or most < 1:
        raise InputError(f"most is the number of panels, at least 1, not {most!r}.")
    wanted = _selected(priority, select)
    dims = list(priority.dims)
    if len(dims) > 1 and (short := [d for d in reversed(dims) if len(wanted[d]) <= 5]):
        across = max(short, key=lambda dimension: len(wanted[dimension]))
        dims = [*(dimension for dimension in dims if dimension != across), across]
    scores = priority.isel(wanted).transpose(*dims).to_numpy()
    present = np.flatnonzero(~np.isnan(scores))
    if not len(present):
        raise InputError(f"No combination of the levels {select} exists. Select others.")
    best = np.sort(present[np.argsort(-scores.ravel()[present], kind="stable")[:most]])
    choice = Choice([])
    for index in best:
        at = dict(zip(dims, np.unravel_index(index, scores.shape), strict=True))
        choice.positions.append({d: wanted[d][at[d]] for d in priority.dims})
    if len(dims) > 1 and len(best) == scores.size and 1 < scores.shape[-1] <= 5:
        choice.columns = scores.shape[-1]
    if len(best) < len(present):
        choice.notes.append(
            f"{len(best)} of {len(present):,} are shown: {rule}. "
            "For others, pass select={factor: levels} or a larger most."
        )
    return choice


def largest(estimate: xr.DataArray, select: Select, most: int) -> Choice:
    """Choose among a batch of functions by their root mean square."""
    squares, site = estimate**2, estimate.dims[-1:]
    return choose(squares.sum(site) / squares.count(site), select, most, "the largest")


def most_panels(domain: Domain, views: int = 1, given: int | None = None) -> int:
    """How many functions fit on a page, unless `given`. A map takes `views` panels a slice."""
    maps = max(1, MOST_MAPS // (views * (4 if len(domain.names) > 2 else 1)))
    return given if given is not None else MOST_CURVES if domain.is_curve else maps


def show(
    on: Posterior | Overlay,
    title: str,
    panels: Sequence[Panel],
    domain: Domain,
    key: Key,
    choice: Choice | Sequence[str] = (),
) -> Figure:
    """Curves or maps, as the domain has it. Maps of point patterns get their cells and window.

    A `choice` gives the number of columns and the notes; or give just the notes.
    """
    choice = choice if isinstance(choice, Choice) else Choice([], None, list(choice))
    columns, notes = choice.columns, choice.notes
    if domain.is_curve:
        return curve_figure(title, panels, domain, key, columns=columns, notes=notes)
    overlay = on if isinstance(on, Overlay) else Overlay.of(on.draws)
    return map_figure(title, panels, domain, key, columns=columns, notes=notes, overlay=overlay)


def _selected(batch: xr.DataArray, select: Select) -> dict[Hashable, list[int]]:
    wanted = {dimension: list(range(size)) for dimension, size in batch.sizes.items()}
    if select is not None and not isinstance(select, Mapping):
        raise InputError(
            f"select maps factors to levels, as in {{'dose': [0, 5]}}, not {select!r}."
        )
    for factor, levels in (select or {}).items():
        if factor not in wanted:
            raise InputError(f"Cannot select by {factor!r}. This figure has {list(wanted)}.")
        asked = list(levels) if np.ndim(levels) else [levels]
        found = find_levels(asked, batch[factor].values)
        if unknown := [level_label(asked[index]) for index in np.flatnonzero(found == ABSENT)]:
            known = [level_label(level) for level in batch[factor].values]
            listed = ", ".join(known[:30]) + (", …" if len(known) > 30 else "")
            raise InputError(f"{factor!r} has no level {unknown[0]!r}. Its levels are {listed}.")
        wanted[factor] = found.tolist()
    return wanted
