"""Figures of terms, cell means and sds (Kaufman and Sain 2010, figures 3 to 8)."""

from collections.abc import Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import expit

from fanova_jax.design.transforms import TRANSFORMS, Transform
from fanova_jax.display.canvas import selection
from fanova_jax.display.canvas.panels import Domain, Key, Observed, Panel, Scale
from fanova_jax.display.canvas.selection import Select, show, summarise, to_panel
from fanova_jax.display.canvas.whiskers import MOST_ROWS, whisker_figure
from fanova_jax.display.figures.truth import Truth, aligned, as_posterior, with_truth
from fanova_jax.errors import InputError
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import SAMPLE, column_dimension, free_name
from fanova_jax.posterior.predictor import has_residual, unit_effects
from fanova_jax.posterior.questions.means import scale_name
from fanova_jax.posterior.questions.parts import check_part
from fanova_jax.posterior.questions.plain import plain_average, plain_effect
from fanova_jax.posterior.summary import Posterior

INVERSE_LINKS: dict[str, Any] = {"identity": None, "log": np.exp, "logit": expit}


def plot_effects(
    fit: Posterior,
    term: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
    part: str | None = None,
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
        part: "level" draws the averages over the domain as intervals, and "shape" the rest.
    """
    if term is None:
        term = [spec.name for spec in fit.layout.plain_terms]
    effects = [_effect(fit, name) for name in ([term] if isinstance(term, str) else term)]
    domain = common_domain(effects)
    if part is not None:
        for effect in effects:
            check_part(fit.draws, str(effect.name), part)
    if part == "level":
        return _plot_levels(
            fit, [str(effect.name) for effect in effects], prob, truth, select, most
        )
    most = selection.most_panels(domain, 1 + 4 * limits + (truth is not None), most)
    several = len(effects) > 1
    panels: list[Panel] = []
    notes = []
    for index, effect in enumerate(effects):
        name = str(effect.name)
        is_term = name in fit.terms[1:]
        level = None if name == "mean" or is_term else 0.0
        answer = methodcaller("effect", name, part=part)
        draws, bands = answer(fit) if part else effect, domain.is_curve or limits
        summary = summarise(draws, prob, bands=bands, level=level, rule=Rule.of(fit.draws))
        summary |= {"region": fit.findings(name, prob, part=part)} if is_term else {}
        summary = with_truth(summary, fit, truth, answer)
        if domain.is_curve and (raw := _plain(fit, name, part)) is not None:
            summary["raw"] = raw
        wanted = select
        if several and select:
            elsewhere = {d for other in effects for d in other.dims} - set(effect.dims)
            wanted = {key: levels for key, levels in select.items() if key not in elsewhere}
        room = max(1, most - len(panels) - (len(effects) - 1 - index)) if several else most
        choice = selection.largest(summary["estimate"], wanted, room)
        panels += selection.to_panels(
            summary, choice, effect_scale(fit, name), name * several, several
        )
        notes += [f"{name}: {note}" if several else note for note in choice.notes]
    title = ("Effects" if several else effect_title(name)) + ": shape" * bool(part)
    columns = None if several else choice.columns
    return show(fit, title, panels, domain, Key(prob=prob), selection.Choice([], columns, notes))


def _plain(fit: Posterior, term: str, part: str | None) -> xr.DataArray | None:
    """A term or its part from plain means, where the data allow."""
    raw = plain_effect(fit.draws, term)
    if raw is None or part is None:
        return raw
    level = raw[..., 0].reset_coords(drop=True).copy(data=plain_average(fit.draws, raw.to_numpy()))
    return level if part == "level" else raw - level


def _plot_levels(
    fit: Posterior, terms: list[str], prob: float, truth: Truth, select: Select, most: int | None
) -> Figure:
    charts, notes = [], []
    for name in terms:
        answer = methodcaller("effect", name, part="level")
        summary = with_truth(summarise(answer(fit), prob), fit, truth, answer)
        summary |= {} if (raw := _plain(fit, name, "level")) is None else {"raw": raw}
        estimate = summary["estimate"]
        wanted = (
            select
            if len(terms) == 1
            else {k: v for k, v in (select or {}).items() if k in estimate.dims}
        )
        choice = selection.choose(abs(estimate), wanted, most or MOST_ROWS, "the largest")
        scale = effect_scale(fit, name)
        charts.append(selection.to_whiskers(summary, choice, f"{name}\n{scale.label}", scale))
        notes += [f"{name}: {note}" for note in choice.notes]
    return whisker_figure("Level: the average over the domain", charts, Key(prob=prob), notes)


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
    summary = summarise(draws, prob, bands=False, level=0.0, rule=Rule.of(fit.draws))
    choice = selection.largest(summary["estimate"], select, selection.most_panels(domain, 1, most))
    summary["estimate"] = (draws < 0).mean(SAMPLE).where(summary["estimate"].notnull())
    panels = selection.to_panels(summary, choice, Scale("P(below 0)", "probability"))
    title = f"Probability that {draws.name or 'the function'} is below zero"
    key = Key("posterior probability", prob)
    return show(fit, title, panels, domain, key, choice)


def effect_title(term: str) -> str:
    return {"mean": "Grand mean", "residual": "Residuals"}.get(term, f"Effect of {term}")


def effect_scale(fit: Posterior, term: str) -> Scale:
    """Effects share one scale. The grand mean has another, and so has each covariate's slope."""
    if term == "mean":
        return Scale(scale_name(fit.draws))
    slope = next((spec.slope for spec in fit.layout.terms if spec.name == term), None)
    label = (
        f"effect on {scale_name(fit.draws)}"
        if slope is None
        else f"{scale_name(fit.draws)} per {slope}"
    )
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


def plot_finite_sd(
    fit: Posterior,
    terms: str | Sequence[str] | None = None,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    limits: bool = False,
) -> Figure:
    """The finite-population sd of each term and of the residual, on one scale.

    By default `terms` are all but the grand mean and the smooths, which have another domain.
    """
    notes = []
    if terms is None:
        terms = sources(fit)
        if smooths := [term.name for term in fit.layout.terms if term.smooth is not None]:
            notes.append(f"Not shown, being functions of a covariate: {', '.join(smooths)}.")
    sds = [fit.finite_sd(name) for name in _listed(terms)]
    domain = common_domain(sds)
    if len(sds) > (most := max(8, selection.most_panels(domain))):
        sizes = np.array([float(sd.mean()) for sd in sds])
        notes.append(f"The largest {most} of {len(sds)} are shown. For others, pass terms.")
        sds = [sds[index] for index in np.sort(np.argsort(-sizes)[:most])]
    scale, panels = Scale(f"sd of {scale_name(fit.draws)}", "positive"), []
    for sd in sds:
        summary = summarise(sd, prob, bands=domain.is_curve or limits)
        summary = with_truth(summary, fit, truth, partial(_true_sd, term=str(sd.name)))
        panels.append(to_panel(summary, {}, str(sd.name), scale))
    return show(fit, "Finite-population standard deviations", panels, domain, Key(prob=prob), notes)


def plot_spread(
    fit: Posterior,
    spread: xr.DataArray,
    *,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Draws of the residual's sd, in each group that has its own. Options are `plot_effects`'s."""
    domain = Domain.of(spread)
    most = selection.most_panels(domain, 1 + 4 * limits, most)
    choice = selection.largest(spread.mean(SAMPLE), select, most)
    summary = summarise(spread, prob, bands=domain.is_curve or limits)
    panels = selection.to_panels(
        summary, choice, Scale(f"sd of {scale_name(fit.draws)}", "positive")
    )
    return show(fit, "Spread of units", panels, domain, Key(prob=prob), choice)


def plot_sd_ratio(
    fit: Posterior,
    a: str | Sequence[str],
    b: str = "residual",
    *,
    prob: float = 0.95,
    truth: Truth = None,
    limits: bool = False,
) -> Figure:
    """The finite-population sd of `a` (a term or several) over that of `b`, on a log scale."""
    below, scale, panels = fit.finite_sd(b), Scale("ratio of sds", "ratio"), []
    for name in _listed(a):
        above = fit.finite_sd(name)
        domain = common_domain([above, below])
        with np.errstate(divide="ignore", invalid="ignore"):
            logs = above.copy(data=np.log(above.to_numpy() / below.to_numpy()))
        bands = domain.is_curve or limits
        summary = summarise(logs, prob, bands=bands, level=0.0, transform=np.exp)
        # The ratio has no mean where the denominator has one degree of freedom.
        summary["estimate"] = xr.apply_ufunc(np.exp, logs.reduce(np.median, SAMPLE))
        summary = with_truth(summary, fit, truth, partial(_true_ratio, a=name, b=b))
        panels.append(to_panel(summary, {}, f"{above.name} / {below.name}", scale))
    key = Key("posterior median", prob, above="above 1", below="below 1")
    return show(fit, "Ratio of finite-population standard deviations", panels, domain, key)


def plot_exceedance(
    fit: Posterior, a: str | Sequence[str], b: str = "residual", *, prob: float = 0.95
) -> Figure:
    """The probability that the finite-population sd of `a` (a term or several) exceeds `b`'s."""
    below, scale, panels = fit.finite_sd(b), Scale("probability", "probability"), []
    for name in _listed(a):
        above = fit.finite_sd(name)
        domain = common_domain([above, below])
        excess = above - below
        summary = summarise(excess, prob, bands=False, level=0.0)
        summary["estimate"] = (excess > 0).mean(SAMPLE).where(summary["estimate"].notnull())
        panels.append(to_panel(summary, {}, f"{above.name} > {below.name}", scale))
    key = Key("posterior probability", prob, above="larger", below="smaller")
    return show(fit, "Probability that one sd exceeds another", panels, domain, key)


def sources(fit: Posterior) -> list[str]:
    """The sources of variation over the sites: the terms but the grand mean, then the residual."""
    terms = [term.name for term in fit.layout.terms[1:] if term.smooth is None]
    return terms + ["residual"] * has_residual(fit.draws)


def _listed(terms: str | Sequence[str]) -> list[str]:
    if not len(terms):
        raise InputError("There is no term to draw. Name at least one.")
    return [terms] if isinstance(terms, str) else list(terms)


def _true_sd(truth: Posterior, term: str) -> xr.DataArray:
    """NaN for a term that the truth leaves out, which `finite_sd` would take for absent cells."""
    sd = truth.finite_sd(term)
    effect = truth.draws.effects.get(str(sd.name))
    return sd * np.nan if effect is not None and effect.isnull().all() else sd


def _true_ratio(truth: Posterior, a: str, b: str) -> xr.DataArray:
    ratio = _true_sd(truth, a) / _true_sd(truth, b)
    return ratio.where(ratio > 0)


def plot_cell_means(
    fit: Posterior,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Each cell's mean over its data, or for maps beside their average.

    Simultaneous bands hold for all the cells shown. Options are `plot_effects`'s, and a `truth` is
    on the link scale.
    """
    draws, transform = fit.draws, TRANSFORMS.get(fit.layout.transform or "")
    inverse: Any = transform.inverse if transform else INVERSE_LINKS[draws.link]
    terms = _cell_terms(draws)
    domain = Domain.of(terms[0])
    counts, unit_cell = _cells(fit, terms)
    most = selection.most_panels(domain, 2 + 4 * limits + (truth is not None), most)
    # Multiples of the golden ratio spread any number of cells over the design, in no step with it.
    scatter = (np.arange(counts.size) * 0.6180339887 % 1).reshape(counts.shape)
    choice = selection.choose(counts.clip(max=1) - scatter, select, most, "a spread of the cells")

    def chosen(parts: list[xr.DataArray]) -> xr.DataArray:
        return _stack(parts, choice.positions, free_name("cell", terms[0].coords))

    bands = domain.is_curve or limits
    summary = selection.summarise(chosen(terms), prob, bands=bands, transform=inverse)
    if truth is not None:
        if isinstance(truth, Mapping):
            true = chosen(_cell_terms(as_posterior(fit, truth).draws))[0, 0]
        else:
            every = counts + terms[0][0, 0].drop_vars(["chain", "draw"])
            true = chosen([aligned(truth, every.rename("the cell means"))])
        if true.notnull().any():
            summary["truth"] = inverse(true) if inverse else true

    y, label, notes = _observations(draws, transform)
    scale = Scale(label, "free" if inverse is None else "positive")
    layout, panels = fit.layout, []
    for index, at in enumerate(choice.positions):
        cell = np.ravel_multi_index(tuple(at.values()), counts.shape) if at else 0
        rows = np.flatnonzero((unit_cell == cell)[layout.row_unit] & ~np.isnan(y))
        data = Observed(layout.row_unit[rows], layout.row_site[rows], y[rows])
        title = selection.heading(counts, at) + ("" if counts[at] else " (no data)")
        place = {summary["estimate"].dims[0]: index}
        panels.append(selection.to_panel(summary, place, title, scale, data=data))
    choice.notes += notes
    return selection.show(fit, "Cell means and data", panels, domain, Key(prob=prob), choice)


def _cell_terms(draws: Draws) -> list[xr.DataArray]:
    return [draws.effects[term.name] for term in draws.layout.plain_terms]


def _cells(fit: Posterior, terms: list[xr.DataArray]) -> tuple[xr.DataArray, np.ndarray]:
    """The number of units in each cell (NaN if it does not exist), and each unit's cell."""
    corners = [term.isel(chain=0, draw=0, drop=True)[..., 0] for term in terms]
    exists = sum(corners[1:], corners[0]).reset_coords(drop=True).notnull()
    codes = {column_dimension(factor): code for factor, code in fit.layout.codes.items()}
    unit_cell = np.zeros(len(fit.layout.units), int)
    for dimension, size in exists.sizes.items():
        unit_cell = unit_cell * size + codes[str(dimension)]
    counts = np.bincount(unit_cell, minlength=exists.size).reshape(exists.shape)
    return exists.copy(data=counts).where(exists), unit_cell


def _stack(
    terms: list[xr.DataArray], positions: list[selection.Position], name: str
) -> xr.DataArray:
    """The terms' sum in the chosen cells alone, since all cells may not fit in memory."""
    pieces = [[t.isel(at, drop=True, missing_dims="ignore") for t in terms] for at in positions]
    like = pieces[0][0]
    values = np.zeros((*like.shape[:-1], len(positions), like.shape[-1]))
    for index, parts in enumerate(pieces):
        for part in parts:
            values[..., index, :] += part.to_numpy()
    return xr.DataArray(values, like.coords, (*like.dims[:-1], name, like.dims[-1]))


def _observations(draws: Draws, transform: Transform | None) -> tuple[np.ndarray, str, list[str]]:
    """The data on the cell means' scale, that scale's name, and what the reader should know."""
    layout, notes = draws.layout, []
    y, label, has_offset = layout.y, layout.response, bool(layout.offset.any())
    if draws.link == "logit":
        label = f"proportion ({label})"
        if "trials" in draws.extras:
            trials = draws.extras["trials"].to_numpy()
            y = y / np.where(trials > 0, trials, np.nan)
        elif y.max() > 1:
            y = np.full_like(y, np.nan)
            notes.append("The data are not drawn, since the fit holds no numbers of trials.")
        if has_offset:
            notes.append("The means are for an offset of zero.")
    elif has_offset and draws.link == "log":
        y, label = y / np.exp(layout.offset), f"{label} / exp(offset)"
    elif has_offset:
        y, label = y - layout.offset, f"{label} − offset"
    if draws.departures is not None:
        core = draws.core - layout.offset
        far = abs(y - (core.min() + core.max()) / 2) > np.ptp(core)
        y = np.where(far, np.nan, y)
        if count := far.sum():
            notes.append(f"Not drawn, being far off this scale: {count:,} of the values.")
    if transform:
        y, label = transform.inverse(y), layout.column
        notes.append(f"The curves are turned back from {layout.response}, and so are medians.")
        notes += ["They and the data are for an offset of zero."] * has_offset
    if draws.row_trend or any(term.slope or term.smooth for term in layout.terms):
        notes.append("The data also vary with the covariates, which these means leave out.")
    if draws.link != "identity" and unit_effects(draws):
        notes.append("The means are those of a typical unit, whose own deviation is zero.")
    if draws.family == "zip":
        notes.append("The means leave out the extra zeros.")
    return y, label, notes
