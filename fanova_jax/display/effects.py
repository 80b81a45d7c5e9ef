"""Figures of terms and contrasts (Kaufman and Sain 2010, figures 3 and 6)."""

from collections.abc import Sequence
from operator import methodcaller
from typing import Any

import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.batches import Select, largest, most_panels, show, summarise, to_panels
from fanova_jax.display.panels import Domain, Key, Panel, Scale
from fanova_jax.display.style import level_label
from fanova_jax.display.truth import Truth, with_truth
from fanova_jax.display.windows import Frame
from fanova_jax.errors import InputError
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.summary import Posterior


def plot_effects(
    fit: Posterior,
    term: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Each level of a term on one zero-centred scale, and where it is jointly not zero.

    Simultaneous bands and regions hold for all of a term's levels and sites at once.

    Args:
        fit: the fitted model.
        term: a term, or several to share a scale. By default, all but slopes and smooths.
        prob: the probability of bands and regions.
        truth: a dict from term to true values (*levels, site), or one array like the estimate.
        select: the levels to show, such as `{"dose": [0, 5]}`.
        most: the most functions to show. Past that the largest are shown, and the figure says so.
        limits: draw the limits of both bands beside a map. A curve always has them.
    """
    if term is None:
        term = [t.name for t in fit.layout.terms if t.slope is None and t.smooth is None]
    effects = [_effect(fit, name) for name in ([term] if isinstance(term, str) else term)]
    domain = common_domain(effects)
    if most is None:
        most = most_panels(domain, 1 + 4 * limits + (truth is not None))
    several = len(effects) > 1
    panels: list[Panel] = []
    notes = []
    for index, effect in enumerate(effects):
        name = str(effect.name)
        level = None if name == "mean" else 0.0
        summary = summarise(effect, prob, bands=domain.is_curve or limits, level=level)
        summary = with_truth(summary, fit, truth, methodcaller("effect", name))
        own = select
        if several and select:
            elsewhere = {d for other in effects for d in other.dims} - set(effect.dims)
            own = {factor: levels for factor, levels in select.items() if factor not in elsewhere}
        room = max(1, most - len(panels) - (len(effects) - 1 - index)) if several else most
        choice = largest(summary["estimate"], own, room)
        panels += to_panels(summary, choice, effect_scale(fit, name), name * several, several)
        notes += [f"{name}: {note}" if several else note for note in choice.notes]
    title = "Effects" if several else effect_title(name)
    columns = None if several else choice.columns
    return show(
        title,
        panels,
        domain,
        Key(prob=prob),
        columns=columns,
        notes=notes,
        frame=Frame.of(fit.draws),
    )


def plot_contrast(
    fit: Posterior,
    factor: str,
    a: Any,
    b: Any,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Level `a` minus level `b`, and where they jointly differ. Options are `plot_effects`'s."""
    answer = methodcaller("contrast", factor, a, b)
    draws = answer(fit)
    domain = Domain.of(draws)
    summary = summarise(draws, prob, bands=domain.is_curve or limits, level=0.0)
    summary = with_truth(summary, fit, truth, answer)
    if most is None:
        most = most_panels(domain, 1 + 4 * limits + (truth is not None))
    choice = largest(summary["estimate"], select, most)
    panels = to_panels(summary, choice, Scale(f"difference in {link_name(fit)}", "signed"))
    title = f"{factor}: {level_label(a)} minus {level_label(b)}"
    return show(
        title,
        panels,
        domain,
        Key(prob=prob),
        columns=choice.columns,
        notes=choice.notes,
        frame=Frame.of(fit.draws),
    )


def plot_probability(
    fit: Posterior,
    term: str | xr.DataArray,
    *,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
) -> Figure:
    """The probability that a term is below zero at each site, and its joint region.

    In place of a term, give any draws of functions, such as `fit.contrast(factor, a, b)`.
    """
    draws = term if isinstance(term, xr.DataArray) else _effect(fit, term)
    domain = Domain.of(draws)
    summary = summarise(draws, prob, bands=False, level=0.0)
    choice = largest(summary["estimate"], select, most_panels(domain) if most is None else most)
    summary["estimate"] = (draws < 0).mean(SAMPLE).where(summary["estimate"].notnull())
    panels = to_panels(summary, choice, Scale("P(below 0)", "probability"))
    title = f"Probability that {draws.name or 'the function'} is below zero"
    key = Key("posterior probability", prob)
    return show(
        title,
        panels,
        domain,
        key,
        columns=choice.columns,
        notes=choice.notes,
        frame=Frame.of(fit.draws),
    )


def link_name(fit: Posterior) -> str:
    """The response on the scale of the terms, such as "log count"."""
    link = fit.draws.link
    response = "intensity" if "area" in fit.draws.extras else fit.layout.response
    return response if link == "identity" else f"{link} {response}"


def effect_title(term: str) -> str:
    return {"mean": "Grand mean", "residual": "Residuals"}.get(term, f"Effect of {term}")


def effect_scale(fit: Posterior, term: str) -> Scale:
    """Effects share one scale. The grand mean has another, and so has each covariate's slope."""
    if term == "mean":
        return Scale(link_name(fit))
    slope = next((spec.slope for spec in fit.layout.terms if spec.name == term), None)
    label = f"effect on {link_name(fit)}" if slope is None else f"{link_name(fit)} per {slope}"
    return Scale(label, "signed")


def common_domain(functions: Sequence[xr.DataArray]) -> Domain:
    """The domain of functions that are to be drawn or compared together."""
    if not functions:
        raise InputError("There is no term to draw. Name at least one.")
    first = functions[0]
    for other in functions[1:]:
        if other.dims[-1] != first.dims[-1] or other.shape[-1] != first.shape[-1]:
            raise InputError(
                f"{first.name!r} is a function of {first.dims[-1]}, but {other.name!r} of "
                f"{other.dims[-1]}. Choose terms of one kind for a figure."
            )
    return Domain.of(first)


def _effect(fit: Posterior, term: str) -> xr.DataArray:
    effect = fit.effect(term)
    if term == "unit" and term not in fit.terms:
        raise InputError("The units' levels are numbers, not functions. See fit.effect('unit').")
    return effect if effect.name else effect.rename(term)
