"""The sum of the terms at the observed rows, and the residuals that it leaves."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy import sparse

from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import label_units

Selection = slice | Int[np.ndarray, " chosen"]
AtRows = Float[np.ndarray, "sample row"]

EVERY = slice(None)
BySite = Float[np.ndarray, "sample site"]


def linear_predictor(
    draws: Draws, samples: Selection = EVERY, rows: Selection = EVERY, *, units: bool = True
) -> AtRows:
    """Offset + trend + terms on the link scale, for the chosen draws and rows of the layout.

    Args:
        draws: the posterior.
        samples: positions among the draws of all chains, end to end.
        rows: positions among the layout's rows.
        units: whether to add each unit's own field and level, in a model that samples them.
    """
    total = trend_coefficients(draws)[samples] @ trend_columns(draws, rows).T
    total += draws.layout.offset[rows]
    for term in draws.layout.terms:
        total += term_at_rows(draws, term, samples, rows)
    if units:
        total += units_at_rows(draws, samples, rows)
    return total


def term_at_rows(draws: Draws, term: TermSpec, samples: Selection, rows: Selection) -> AtRows:
    """What one term adds to each row."""
    layout, effect = draws.layout, draws.effects[term.name]
    values = flat(effect.to_numpy())[samples]
    unit = layout.row_unit[rows]
    start = flat_levels(layout, term.factors)[unit] * effect.shape[-1]
    if term.smooth is None:
        result = values.take(start + layout.row_site[rows], axis=1)
    else:
        knots = effect[effect.dims[-1]].to_numpy()
        covariate = layout.rows[term.smooth].to_numpy(float)[rows]
        position = np.interp(covariate, knots, np.arange(len(knots)))
        below, above = np.floor(position).astype(int), np.ceil(position).astype(int)
        result = values.take(start + below, axis=1)
        result += (position - below) * (values.take(start + above, axis=1) - result)
    if term.slope is not None:
        result *= unit_multipliers(layout, term)[unit]
    return result


def units_at_rows(draws: Draws, samples: Selection, rows: Selection) -> AtRows | float:
    """What the units' own fields and levels add to each row: zero where they are not sampled."""
    layout = draws.layout
    total: AtRows | float = 0.0
    for effect in unit_effects(draws).values():
        entry = layout.row_unit[rows]
        if effect.ndim == 4:
            entry = entry * effect.shape[-1] + layout.row_site[rows]
        total = total + flat(effect.to_numpy())[samples].take(entry, axis=1)
    return total


def unit_effects(draws: Draws) -> dict[str, xr.DataArray]:
    """The sampled "residual" and "unit", where the model has them."""
    terms = {term.name for term in draws.layout.terms}
    return {k: draws.effects[k] for k in ("residual", "unit") if k in draws.effects.keys() - terms}


def unit_multipliers(layout: Layout, term: TermSpec) -> Float[np.ndarray, " unit"]:
    """What multiplies the term in each unit: a slope's centred covariate, or one."""
    if term.slope is None:
        return np.ones(len(layout.units))
    covariate = layout.units[term.slope].to_numpy(float)
    return covariate - covariate.mean()


def trend_columns(draws: Draws, rows: Selection = EVERY) -> Float[np.ndarray, "row column"]:
    """The columns of the trend that "mean" does not hold."""
    none = np.empty((len(draws.layout.y[rows]), 0))
    return np.column_stack([none, *(column[rows] for column in draws.row_trend.values())])


def trend_coefficients(draws: Draws) -> Float[np.ndarray, "sample column"]:
    """The coefficients of `trend_columns`."""
    none = np.empty((draws.count, 0))
    columns = (draws.hyperparameters[name].to_numpy().ravel() for name in draws.row_trend)
    return np.column_stack([none, *columns])


def residual_is_derived(draws: Draws) -> bool:
    """Whether the residual is y less the terms: on the response's own scale, and not sampled."""
    return draws.link == "identity" and not unit_effects(draws)


def has_residual(draws: Draws) -> bool:
    """Whether units vary about their cell's mean by more than a count's own noise."""
    return residual_is_derived(draws) or bool(unit_effects(draws))


def derived_residuals(draws: Draws) -> xr.DataArray:
    """y − offset − fitted, as (chain, draw, unit, site), with NaN where nothing was observed."""
    layout = draws.layout
    shape = (len(layout.units), len(layout.sites))
    values = np.full((draws.count, *shape), np.nan)
    for part in chunks(len(values), len(layout.y)):
        fitted = linear_predictor(draws, part, units=False)
        values[part, layout.row_unit, layout.row_site] = draws.core - fitted
    values = values.reshape(*draws.shape, *shape)
    return label_units(layout, values).rename("residual")


def residual_mean_squares(draws: Draws) -> Iterator[tuple[slice, BySite]]:
    """The mean square over the units observed at each site, a few draws at a time."""
    layout = draws.layout
    sites = len(layout.sites)
    observed = np.bincount(layout.row_site, minlength=sites)
    weights = sparse.csr_array(
        (1 / observed[layout.row_site], (layout.row_site, np.arange(len(layout.y)))),
        shape=(sites, len(layout.y)),
    )
    if residual_is_derived(draws):
        pieces = _derived_mean_squares(draws, weights)
    else:
        parts = chunks(draws.count, len(layout.y))
        pieces = (
            (part, np.square(units_at_rows(draws, part, EVERY)) @ weights.T) for part in parts
        )
    for part, squares in pieces:
        squares[:, observed == 0] = np.nan
        yield part, squares


def _derived_mean_squares(
    draws: Draws, weights: sparse.csr_array
) -> Iterator[tuple[slice, BySite]]:
    """Replicates share their terms, so the work for each draw goes by cells and not by rows.

    In a group of n rows, Σ r² = n mean(r)² + Σ (r − mean(r))². The terms drop out of the second
    part, which is a quadratic form in the trend's coefficients.
    """
    layout = draws.layout
    group = _replicate_groups(draws)
    _, first, sizes = np.unique(group, return_index=True, return_counts=True)
    coefficients, columns = trend_coefficients(draws), trend_columns(draws)
    # About the coefficients' mean, so that a strong trend costs no digits.
    centre = coefficients.mean(0)
    parts = np.column_stack([draws.core - layout.offset - columns @ centre, columns])
    loadings = np.column_stack([np.ones(len(coefficients)), centre - coefficients])
    means = np.column_stack([np.bincount(group, part) / sizes for part in parts.T])
    within = parts - means[group]
    spread = np.stack([weights @ (part[:, None] * within) for part in within.T], axis=1)
    group_weights = weights[:, first].multiply(sizes).tocsr()
    for part in chunks(len(loadings), max(len(first), spread.size)):
        residual = draws.core[first] - linear_predictor(draws, part, first, units=False)
        residual -= loadings[part] @ within[first].T
        products = loadings[part, :, None] * loadings[part, None, :]
        inside = np.tensordot(products, spread, axes=([1, 2], [1, 2]))
        yield part, np.square(residual, out=residual) @ group_weights.T + np.maximum(inside, 0)


def _replicate_groups(draws: Draws) -> np.ndarray:
    """Number the rows so that those with the same site, levels and covariates are alike."""
    layout = draws.layout
    covariates = {name for t in layout.terms for name in (t.slope, t.smooth) if name is not None}
    keys = [
        layout.row_site,
        *(codes[layout.row_unit] for codes in layout.codes.values()),
        *(layout.rows[name].to_numpy() for name in sorted(covariates)),
    ]
    frame = pd.DataFrame(dict(enumerate(keys)))
    return frame.groupby(list(frame.columns), sort=False).ngroup().to_numpy()
