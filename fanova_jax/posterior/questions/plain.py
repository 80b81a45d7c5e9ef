"""Plain means at each site, to set beside an estimate and show how far the model moved it."""

from dataclasses import replace
from functools import partial
from math import prod

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.special import logit

from fanova_jax.design.columns import as_days, combine, first_rows
from fanova_jax.design.sparsity import is_sparse
from fanova_jax.posterior import predictor
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE, column_dimension
from fanova_jax.posterior.questions.averaging import Averaging, Margin, fixed_factors, fixed_terms
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.parts import site_weights

# Visits at people's own times share no site, so they are pooled in so many spans.
SPANS = 20
# The longest gap in plain means that their average may pass over, as a share of the domain.
BRIDGED = 0.25
Effects = dict[str, xr.DataArray]
AtRows = Float[np.ndarray, " row"]


def plain_means(averaging: Averaging) -> xr.DataArray:
    """A margin of the cells' own means, on the link scale, as (*kept, site).

    It is the fitted margin plus that of the cells' mean residuals. Where every cell has data, the
    fit cancels. Where only some have, it keeps those from standing for the others.
    """
    typical = _posterior_means(averaging.draws)
    fitted = averaging.labelled(averaging.means(typical)).isel(dict.fromkeys(SAMPLE, 0), drop=True)
    return fitted + _mean_residuals(averaging, typical)


def plain_effect(draws: Draws, name: str) -> xr.DataArray | None:
    """A fixed term's posterior mean, plus its part of the cells' mean residuals; else None."""
    terms = {term.name: term for term in fixed_terms(draws.layout)[1:]}
    if name not in terms:
        return None
    term, typical = terms[name], _posterior_means(draws)
    exists = (estimate := typical[name][0, 0]).notnull()
    left = estimate.copy(data=_mean_residuals(Averaging(draws, Margin(term.factors, {})), typical))
    for factor in (column_dimension(f) for f in term.factors if f not in term.outer):
        left = left - left.where(exists, 0).sum(factor, skipna=False) / exists.sum(factor)
    return estimate + left if left.notnull().any() else None


def plain_average(draws: Draws, raw: Float[np.ndarray, "*curve site"]) -> np.ndarray:
    """Over the domain. Short gaps in curves of measurements are bridged, and any others give NaN.

    Leaving out the sites that have no count above zero would bias it.
    """
    filled, axis = raw.reshape(-1, raw.shape[-1]).copy(), Abscissa.of_layout(draws.layout)
    if axis is not None and draws.link == "identity":
        x = as_days(axis.labels)
        for curve in filled:
            known = np.isfinite(curve)
            if known.any() and np.diff(np.r_[x[0], x[known], x[-1]]).max() <= BRIDGED * np.ptp(x):
                curve[~known] = np.interp(x[~known], x[known], curve[known])
    return (filled @ site_weights(draws)).reshape(raw.shape[:-1])


def _posterior_means(draws: Draws) -> Effects:
    """Of the terms that are not random, as a posterior of one draw."""
    names = (term.name for term in draws.layout.terms if not draws.layout.is_random(term))
    return {name: draws.effects[name].mean(SAMPLE, skipna=False, keepdims=True) for name in names}


def _mean_residuals(averaging: Averaging, typical: Effects) -> Float[np.ndarray, "*kept site"]:
    """NaN where no cell has data, or where one has no count above zero."""
    draws, layout = averaging.draws, averaging.draws.layout
    units = pd.DataFrame({n: layout.codes[n] for n in fixed_factors(layout)}, layout.units.index)
    inside = np.ones(len(units), bool)
    for name, levels in averaging.margin.chosen.items():
        inside &= np.isin(layout.codes[name], levels)
    cell = np.full(len(units), -1)
    cell[inside] = combine([codes[inside] for codes in units.to_numpy().T], inside.sum())
    mean, weights = averaging.placed(units[inside].iloc[first_rows(cell[inside])])
    used, sites = inside[layout.row_unit], len(layout.sites)
    keys = cell[layout.row_unit] * sites + _pooled_sites(draws)
    entries, entry = np.unique(keys[used], return_inverse=True)
    residuals = _link_residuals(draws, _fitted(draws, typical), used, entry)
    cell, site = np.divmod(entries, sites)
    total = partial(np.bincount, mean[cell] * sites + site, minlength=prod(averaging.shape) * sites)
    with np.errstate(invalid="ignore"):
        found = total(weights[cell] * residuals) / total(weights[cell])
    return np.where(np.isfinite(found), found, np.nan).reshape(*averaging.shape, sites)


def _pooled_sites(draws: Draws) -> Int[np.ndarray, " row"]:
    """Each row's site, or for sparse visits the middle site of a span with as many rows as any."""
    layout = draws.layout
    if not is_sparse(layout) or len(layout.over) > 1:
        return layout.row_site
    cuts = np.quantile(layout.row_site, np.linspace(0, 1, 2 * SPANS + 1), method="lower")
    return cuts[1::2][np.searchsorted(cuts[2:-1:2], layout.row_site)]


def _fitted(draws: Draws, typical: Effects) -> AtRows:
    """The offset, the trend and the terms that are not random, at their posterior means."""
    layout, every, one = draws.layout, predictor.EVERY, replace(draws, effects=typical)
    trend = predictor.trend_columns(draws) @ predictor.trend_coefficients(draws).mean(axis=0)
    terms = (term for term in layout.terms if term.name in typical)
    return sum(
        (predictor.term_at_rows(one, t, every, every)[0] for t in terms), layout.offset + trend
    )


def _link_residuals(
    draws: Draws, known: AtRows, used: Bool[np.ndarray, " row"], entry: Int[np.ndarray, " used"]
) -> Float[np.ndarray, " entry"]:
    """Each entry's mean less what is `known`, without what a Student fit's tails hold."""
    y = draws.core

    def total(values: AtRows) -> np.ndarray:
        return np.bincount(entry, values[used])

    with np.errstate(divide="ignore", invalid="ignore"):
        if draws.link == "identity":
            return total(y - known) / total(np.ones_like(y))
        if draws.link == "log":
            return np.log(total(y) / total(np.exp(known)))
        trials = draws.extras["trials"].to_numpy() if "trials" in draws.extras else np.ones_like(y)
        return logit(total(y) / total(trials)) - total(known * trials) / total(trials)
