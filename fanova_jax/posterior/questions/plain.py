"""Plain means at each site, to set beside an estimate and show how far the model moved it."""

from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Float, Int
from scipy import sparse
from scipy.special import logit

from fanova_jax.design.columns import as_days
from fanova_jax.design.sparsity import is_sparse
from fanova_jax.design.structure import TermSpec
from fanova_jax.posterior import predictor
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE, column_dimension
from fanova_jax.posterior.questions.averaging import Averaging, Margin, fixed_terms
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.parts import site_weights

# Visits at people's own times share no site, so they are pooled in so many spans.
SPANS = 20
AtRows = Float[np.ndarray, " row"]


def plain_means(averaging: Averaging) -> xr.DataArray:
    """A margin of the cells' own means, on the link scale, as (*kept, site).

    It is NaN where a cell has no data, or no count above zero. The offset and the covariates' mean
    fitted parts are taken off first, and so is what a Student fit's tails hold.
    """
    draws, layout = averaging.draws, averaging.draws.layout
    cell, sites = averaging.unit_cells()[layout.row_unit], len(layout.sites)
    used = cell >= 0
    entries, entry = np.unique((cell * sites + _pooled_sites(draws))[used], return_inverse=True)
    means = _link_means(draws, used, entry)
    known = np.isfinite(means)

    def averaged(values: np.ndarray) -> np.ndarray:
        by_cell = sparse.csr_array(
            (values, np.divmod(entries[known], sites)), shape=(averaging.count, sites)
        )
        return (averaging.weights @ by_cell).toarray()

    whole = averaged(np.ones(known.sum())) > 1 - 1e-9
    values = np.where(whole, averaged(means[known]), np.nan).reshape(1, 1, *averaging.shape, sites)
    return averaging.labelled(values).isel(dict.fromkeys(SAMPLE, 0), drop=True)


def plain_effect(draws: Draws, name: str) -> xr.DataArray | None:
    """A fixed term's posterior mean, plus its part of what the fit leaves in the plain means."""
    terms = {term.name: term for term in fixed_terms(draws.layout)[1:]}
    if name not in terms:
        return None
    term = terms[name]
    averaging = Averaging(draws, Margin(term.factors, {}))
    typical = _posterior_means(draws, fixed_terms(draws.layout))
    fitted, estimate = averaging.means(typical)[0, 0], typical[name][0, 0]
    exists = estimate.notnull()
    left = (plain_means(averaging) - fitted).where(exists, 0)
    for factor in (column_dimension(f) for f in term.factors if f not in term.outer):
        left = (left - left.sum(factor, skipna=False) / exists.sum(factor)).where(exists, 0)
    return estimate + left if left.notnull().any() else None


def plain_average(draws: Draws, raw: Float[np.ndarray, "*curve site"]) -> np.ndarray:
    """Over the domain. Gaps in curves of measurements are bridged, and any others give NaN.

    Leaving out the sites that have no count above zero would bias it.
    """
    filled, axis = raw.reshape(-1, raw.shape[-1]).copy(), Abscissa.of_layout(draws.layout)
    if axis is not None and draws.link == "identity":
        x = as_days(axis.labels)
        for curve in filled:
            if (known := np.isfinite(curve)).any():
                curve[~known] = np.interp(x[~known], x[known], curve[known])
    return (filled @ site_weights(draws)).reshape(raw.shape[:-1])


def _posterior_means(draws: Draws, terms: list[TermSpec]) -> dict[str, xr.DataArray]:
    """As a posterior of one draw."""
    return {t.name: draws.effects[t.name].mean(SAMPLE, skipna=False, keepdims=True) for t in terms}


def _pooled_sites(draws: Draws) -> Int[np.ndarray, " row"]:
    """Each row's site, or for sparse visits the middle site of a span with as many rows as any."""
    layout = draws.layout
    if not is_sparse(layout) or len(layout.over) > 1:
        return layout.row_site
    cuts = np.quantile(layout.row_site, np.linspace(0, 1, 2 * SPANS + 1), method="lower")
    return cuts[1::2][np.searchsorted(cuts[2:-1:2], layout.row_site)]


def _known_part(draws: Draws) -> AtRows:
    """The offset, and what the trend, the slopes and the smooths add on average."""
    layout, every = draws.layout, predictor.EVERY
    terms = [term for term in layout.terms if term not in layout.plain_terms]
    trend = predictor.trend_columns(draws) @ predictor.trend_coefficients(draws).mean(axis=0)
    typical = replace(draws, effects=_posterior_means(draws, terms))
    parts = (predictor.term_at_rows(typical, term, every, every)[0] for term in terms)
    return sum(parts, layout.offset + trend)


def _link_means(draws: Draws, used: np.ndarray, entry: np.ndarray) -> Float[np.ndarray, " entry"]:
    y, known = draws.core, _known_part(draws)

    def total(values: AtRows) -> np.ndarray:
        return np.bincount(entry, values[used])

    with np.errstate(divide="ignore", invalid="ignore"):
        if draws.link == "identity":
            return total(y - known) / total(np.ones_like(y))
        if draws.link == "log":
            return np.log(total(y) / total(np.exp(known)))
        trials = draws.extras["trials"].to_numpy() if "trials" in draws.extras else np.ones_like(y)
        return logit(total(y) / total(trials)) - total(known * trials) / total(trials)
