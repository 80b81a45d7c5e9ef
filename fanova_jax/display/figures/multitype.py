"""Figures of interacting point processes (Engl 2016, section 6)."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.canvas import selection
from fanova_jax.display.canvas.panels import Domain, Key, Panel, Scale
from fanova_jax.display.canvas.rasters import Overlay
from fanova_jax.display.canvas.selection import Select, show, summarise, to_panel
from fanova_jax.display.canvas.style import level_label
from fanova_jax.errors import InputError
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.multitype.summary import JointPosterior

Pairs = Sequence[tuple[Any, Any]] | None
_SOURCES = {"field": "field of {}", "latent": "log intensity of {}", "counts": "{} in a cell"}


def plot_link(fit: JointPosterior, *, prob: float = 0.95) -> Figure:
    """What the source adds to each target's log intensity. Bands hold within each panel."""
    source, *targets = fit.types
    scale, panels = Scale("effect on log intensity", "signed"), []
    for target in targets[: selection.MOST_CURVES]:
        draws = fit.link_function(target)
        panels.append(to_panel(summarise(draws, prob), {}, level_label(target), scale))
    label = _SOURCES[draws.attrs["source"]].format(level_label(source))
    domain = Domain.from_columns({label: draws["source"].to_numpy()})
    notes = _left_out(len(panels), len(targets), "fit.link_function(target) gives the others.")
    return show(fit, "Link function", panels, domain, Key(prob=prob), notes)


def plot_cross_correlation(
    fit: JointPosterior,
    *,
    pairs: Pairs = None,
    prob: float = 0.95,
    most: int = selection.MOST_CURVES,
) -> Figure:
    """The correlation of two types' log intensities by distance.

    Args:
        pairs: such as [("oak", "ash"), ("oak", "oak")]; by default all of two different types.
        most: the most panels. Past that the strongest are shown, and the figure says so.
    """
    functions, notes = _of_pairs(fit, "cross_correlation", pairs, most)
    scale = Scale("correlation", "signed")
    panels = [to_panel(summarise(x, prob, level=0.0), {}, title, scale) for title, x in functions]
    domain = Domain.of(functions[0][1])
    return show(fit, "Cross-correlation", panels, domain, Key(prob=prob), notes)


def plot_pair_correlation(
    fit: JointPosterior,
    *,
    pairs: Pairs = None,
    prob: float = 0.95,
    most: int = selection.MOST_CURVES,
) -> Figure:
    """The cross pair-correlation function. Options are `plot_cross_correlation`'s."""
    functions, notes = _of_pairs(fit, "pair_correlation", pairs, most)
    scale, panels = Scale("pair correlation", "ratio"), []
    for title, draws in functions:
        logs: Any = np.log(draws)
        # Its mean would be that of the few draws with the largest variances.
        summary = summarise(logs, prob, level=0.0, transform=np.exp)
        summary["estimate"] = draws.median(SAMPLE)
        panels.append(to_panel(summary, {}, title, scale))
    domain, key = Domain.of(functions[0][1]), Key("posterior median", prob, "above 1", "below 1")
    return show(fit, "Cross pair correlation", panels, domain, key, notes)


def plot_fields(
    fit: JointPosterior,
    *,
    names: Sequence[Any] | None = None,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Each Gaussian field about its own average, which the data cannot tell from an intercept.

    Args:
        names: the fields; by default all.
        select: for replicated patterns, those to show, such as {"unit": [0, 1]} by position.
        limits: draw the limits of both bands beside a map. A curve always has them.
    """
    names = fit.fields if names is None else [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError(f"There is no field to draw. Name some of {', '.join(fit.fields)}.")
    overlay, scale = Overlay(fit.draws), Scale("field, less its average", "signed")
    domain = overlay.sites
    most = selection.most_panels(domain, 1 + 4 * limits, most)
    shown = names[: max(1, most)]
    panels: list[Panel] = []
    notes = _left_out(len(shown), len(names), "For others, pass names or a larger most.")
    for name in shown:
        draws = fit.field(name)
        draws -= draws.mean(draws.dims[-1:])
        summary = summarise(draws, prob, bands=domain.is_curve or limits, level=0.0)
        choice = selection.largest(summary["estimate"], select, most // len(shown))
        for panel in selection.to_panels(summary, choice, scale, named=True):
            title = ", ".join(filter(None, [level_label(name), panel.title]))
            panels.append(replace(panel, title=title))
        notes += choice.notes
    notes = list(dict.fromkeys(notes))
    return show(overlay, "Fields", panels, domain, Key(prob=prob), notes)


def _of_pairs(
    fit: JointPosterior, name: str, pairs: Pairs, most: int
) -> tuple[list[tuple[str, xr.DataArray]], list[str]]:
    pairs = list(itertools.combinations(fit.types, 2) if pairs is None else pairs)
    if not pairs or any(np.shape(pair) != (2,) for pair in pairs):
        raise InputError(f"pairs must be a list such as [{fit.types[:2]!r}], not {pairs!r}.")
    each = (fit.cross_correlation(*pair) for pair in pairs)
    strength = xr.DataArray([float(abs(draws.mean(SAMPLE)).max()) for draws in each], dims="pair")
    chosen = [pairs[at["pair"]] for at in selection.choose(strength, None, most, "").positions]
    functions = [(" and ".join(map(level_label, p)), getattr(fit, name)(*p)) for p in chosen]
    remedy = "They are the strongest; for others, pass pairs or a larger most."
    return functions, _left_out(len(chosen), len(pairs), remedy)


def _left_out(shown: int, total: int, remedy: str) -> list[str]:
    return [f"{shown} of {total:,} are shown. {remedy}"] if shown < total else []
