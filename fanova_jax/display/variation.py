"""Figures of finite-population sds (Kaufman and Sain 2010, figures 4, 7 and 8)."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.batches import most_panels, show, summarise, to_panel
from fanova_jax.display.effects import common_domain, link_name
from fanova_jax.display.panels import Key, Scale
from fanova_jax.display.truth import Truth, with_truth
from fanova_jax.display.windows import Frame
from fanova_jax.errors import InputError
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.residuals import has_residual
from fanova_jax.posterior.summary import Posterior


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
    if len(sds) > (most := max(8, most_panels(domain))):
        sizes = np.array([float(sd.mean()) for sd in sds])
        notes.append(f"The largest {most} of {len(sds)} are shown. For others, pass terms.")
        sds = [sds[index] for index in np.sort(np.argsort(-sizes)[:most])]
    scale, panels = Scale(f"sd of {link_name(fit)}", "positive"), []
    for sd in sds:
        summary = summarise(sd, prob, bands=domain.is_curve or limits)
        summary = with_truth(summary, fit, truth, partial(_true_sd, term=str(sd.name)))
        panels.append(to_panel(summary, {}, str(sd.name), scale))
    return show(
        "Finite-population standard deviations",
        panels,
        domain,
        Key(prob=prob),
        notes=notes,
        frame=Frame.of(fit.draws),
    )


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
    return show(
        "Ratio of finite-population standard deviations",
        panels,
        domain,
        key,
        frame=Frame.of(fit.draws),
    )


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
    return show(
        "Probability that one sd exceeds another", panels, domain, key, frame=Frame.of(fit.draws)
    )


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
