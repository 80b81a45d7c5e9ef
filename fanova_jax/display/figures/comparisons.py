"""Figures of marginal means, of a contrast, and of all pairs."""

from dataclasses import replace
from operator import methodcaller
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.canvas import selection
from fanova_jax.display.canvas.matrices import Square, matrix_figure
from fanova_jax.display.canvas.overlays import MOST_OVERLAID, overlay_figure
from fanova_jax.display.canvas.panels import Domain, Key, Limits, Panel, Scale
from fanova_jax.display.canvas.selection import Select, Summary, show, summarise
from fanova_jax.display.canvas.style import level_label
from fanova_jax.display.figures.truth import Truth, with_truth
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.questions.averaging import At
from fanova_jax.posterior.questions.curves import (
    Estimated,
    estimated_contrast,
    estimated_means,
)
from fanova_jax.posterior.questions.pairwise import Comparisons, check_within
from fanova_jax.posterior.summary import Posterior

MOST_PAIRS, MOST_SQUARES = 15, 6


def plot_marginal_means(
    fit: Posterior,
    *factors: str,
    at: At = None,
    scale: str = "link",
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Curves share their axes, in a colour for each level of the first factor, if it has few.

    Options are those of `marginal_mean` and `plot_effects`.
    """
    function = estimated_means(fit.draws, factors, at, scale)
    return plot_function(fit, function, prob, select, most, limits)


def plot_contrast(
    fit: Posterior,
    factor: str,
    a: Any,
    b: Any,
    *,
    at: At = None,
    scale: str = "link",
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Level `a` minus level `b`, and where they jointly differ.

    Options are those of `contrast` and `plot_effects`.
    """
    answer = methodcaller("contrast", factor, a, b, at, scale=scale)
    function = estimated_contrast(fit.draws, answer(fit), factor, a, b, at, scale)
    return plot_function(fit, function, prob, select, most, limits, truth, answer)


def function_summary(fit: Posterior, function: Estimated, prob: float, bands: bool) -> Summary:
    draws, back = function.linked or (function.draws, None)
    level, rule = None if function.neutral is None else 0.0, Rule.of(fit.draws)
    summary = summarise(draws, prob, bands=bands, level=level, transform=back, rule=rule)
    return summary | {"raw": function.raw}


def plot_function(
    fit: Posterior,
    function: Estimated,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
    truth: Truth = None,
    answer: Any = None,
    together: bool | None = None,
) -> Figure:
    """By default, curves are drawn `together` unless they are compared with a neutral value.

    A `truth` is put through the function `answer` of a fit.
    """
    domain = Domain.of(function.draws)
    summary = function_summary(fit, function, prob, domain.is_curve or limits)
    summary = with_truth(summary, fit, truth, answer)
    if not _shows_raw(fit, domain, function.raw.to_numpy()):
        del summary["raw"]
    views = 1 + 4 * limits + ("truth" in summary) + ("raw" in summary)
    estimate, scale = summary["estimate"], _scale(function.label, function.neutral)
    size = xr.apply_ufunc(np.log, estimate) if function.neutral else estimate
    choice = selection.largest(size, select, selection.most_panels(domain, views, most))
    key = _key(prob, function.neutral)
    first = estimate.dims[0]
    together = function.neutral is None if together is None else together
    colours = len({at.get(first) for at in choice.positions})
    if not (together and domain.is_curve and 1 < colours <= MOST_OVERLAID):
        panels = selection.to_panels(summary, choice, scale)
        return show(fit, function.title, panels, domain, key, choice)
    groups: dict[str, list[Panel]] = {}
    for at in sorted(choice.positions, key=lambda at: at[first]):
        others = {dimension: index for dimension, index in at.items() if dimension != first}
        name = selection.heading(estimate, {first: at[first]})
        panel = selection.to_panel(summary, at, name, scale)
        groups.setdefault(selection.heading(estimate, others), []).append(panel)
    return overlay_figure(function.title, groups, domain, key, choice.notes)


def plot_pairwise(
    fit: Posterior,
    factor: str,
    *,
    at: At = None,
    within: float | None = None,
    scale: str = "link",
    prob: float = 0.95,
    most: int | None = None,
) -> Figure:
    """Each pair's difference, under the band that holds for all pairs at once.

    Over 15 pairs are a matrix of their averages over the domain, unless `most` asks for so many of
    the largest. The other options are those of `pairwise`.
    """
    check_within(within, scale)
    compared = Comparisons(fit.draws, factor, at, prob, scale)
    if most is None and len(compared.first) > MOST_PAIRS:
        return pairs_matrix(compared, within)
    return pairs_panels(fit, compared, within, most)


def pairs_panels(
    fit: Posterior, compared: Comparisons, within: float | None, most: int | None
) -> Figure:
    """Where there are too many, those that differ most."""
    domain, neutral = Domain.of(compared.like), float(compared.scale == "ratio")
    has_raw = _shows_raw(fit, domain, compared.raw)
    squares = np.square(compared.limits[0]).mean(axis=1)
    priority = xr.DataArray(squares + squares.max() * compared.signs.any(axis=1), dims="pair")
    room = selection.most_panels(domain, 1 + has_raw, most)
    chosen = [at["pair"] for at in selection.choose(priority, None, room, "").positions]
    names = compared.names()
    scale, panels = _scale(compared.label, neutral), []
    chances = None if within is None else compared.prob_within(within)
    for pair in chosen:
        mean, *limits = compared.shown(compared.limits[:, pair])
        bands: Any = {"simultaneous": Limits(*limits[:2]), "pointwise": Limits(*limits[2:])}
        bands = bands if domain.is_curve else {}
        name = names[pair] + (
            "" if chances is None else f"\nP(within {within:g}) = {chances[pair]:.2f}"
        )
        raw = compared.shown(compared.raw[pair]) if has_raw else None
        panels.append(Panel(name, scale, mean, region=compared.signs[pair], raw=raw, **bands))
    notes = [f"The joint band holds for all {len(names):,} pairs at once."] * (len(names) > 1)
    if len(chosen) < len(names):
        notes.append(f"The {len(chosen)} that differ most are shown. For more, pass a larger most.")
    if within is not None and domain.is_curve:
        margin = (1 / within, within) if neutral else (-within, within)
        panels = [replace(panel, margin=margin) for panel in panels]
    return show(fit, compared.title, panels, domain, _key(compared.prob, neutral), notes)


def pairs_matrix(compared: Comparisons, within: float | None) -> Figure:
    """In a lone matrix, named levels are sorted by their averages, so like lies beside like."""
    like, neutral = compared.like, float(compared.scale == "ratio")
    count, others = like.shape[0], like.shape[1:-1]
    (row, group), (column, _) = (
        np.divmod(side, int(np.prod(others))) for side in (compared.first, compared.second)
    )
    marks: dict[str, Any] = {
        f"differ somewhere ({Key(prob=compared.prob).percent}, jointly)": compared.signs.any(1)
    }
    if within is not None:
        marks[f"within {within:g} everywhere"] = compared.prob_within(within) >= compared.prob
    groups, squares = np.unique(group), []
    is_sorted = len(groups) == 1 and like[like.dims[0]].dtype.kind not in "iufmM"
    for each in groups[spread(len(groups), MOST_SQUARES)]:
        own, values = group == each, np.full((count, count), np.nan)
        values[row[own], column[own]] = compared.averages[0, own]
        values[column[own], row[own]] = -compared.averages[0, own]
        order = np.union1d(row[own], column[own])
        if is_sorted:
            order = order[np.argsort(-np.nansum(values[order], axis=1), kind="stable")]
        cells = {}
        for words, marked in marks.items():
            half = np.zeros((count, count), bool)
            half[row[own], column[own]] = marked[own]
            cells[words] = (half | half.T)[np.ix_(order, order)]
        at = dict(zip(like.dims[1:-1], map(int, np.unravel_index(each, others)), strict=True))
        labels = [level_label(level) for level in like[like.dims[0]].to_numpy()[order]]
        shown = compared.shown(values[np.ix_(order, order)])
        squares.append(Square(selection.heading(like, at), labels, shown, cells))
    word = "over" if neutral else "minus"
    notes = [f"Each cell is its row's level {word} its column's, averaged over the domain."]
    notes += ["The levels are in the order of those averages."] * is_sorted
    if len(squares) < len(groups):
        notes.append(f"{len(squares)} of {len(groups):,} matrices are shown. For others, pass at.")
    scale = _scale(compared.label, neutral)
    return matrix_figure(compared.title, squares, scale, compared.factor, notes)


def _shows_raw(fit: Posterior, domain: Domain, raw: np.ndarray) -> bool:
    """A map of plain log counts is mostly holes and noise, and would take the colours' range."""
    return bool(np.isfinite(raw).any()) and (domain.is_curve or fit.draws.link == "identity")


def _scale(label: str, neutral: float | None) -> Scale:
    return Scale(label, "free" if neutral is None else "ratio" if neutral else "signed")


def _key(prob: float, neutral: float | None) -> Key:
    return Key(prob=prob, above="above 1", below="below 1") if neutral else Key(prob=prob)
