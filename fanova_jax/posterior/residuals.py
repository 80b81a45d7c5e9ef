"""What is left to each unit, once the terms are taken out."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import label_units
from fanova_jax.posterior.predictor import (
    EVERY,
    linear_predictor,
    sample_count,
    trend_coefficients,
    trend_columns,
    unit_effects,
    units_at_rows,
)

BySite = Float[np.ndarray, "sample site"]


def has_residual(draws: Draws) -> bool:
    """Whether units vary about their cell's mean by more than a count's own noise."""
    return draws.family == "gaussian" or bool(unit_effects(draws))


def gaussian_residuals(draws: Draws) -> xr.DataArray:
    """y − offset − fitted, as (chain, draw, unit, site), with NaN where nothing was observed."""
    layout = draws.layout
    shape = (len(layout.units), len(layout.sites))
    values = np.full((sample_count(draws), *shape), np.nan)
    for part in chunks(len(values), len(layout.y)):
        fitted = linear_predictor(draws, part, units=False)
        values[part, layout.row_unit, layout.row_site] = layout.y - fitted
    values = values.reshape(*draws.effects["mean"].shape[:2], *shape)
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
    if draws.family == "gaussian":
        pieces = _gaussian_mean_squares(draws, weights)
    else:
        parts = chunks(sample_count(draws), len(layout.y))
        pieces = (
            (part, np.square(units_at_rows(draws, part, EVERY)) @ weights.T) for part in parts
        )
    for part, squares in pieces:
        squares[:, observed == 0] = np.nan
        yield part, squares


def _gaussian_mean_squares(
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
    parts = np.column_stack([layout.y - layout.offset - columns @ centre, columns])
    loadings = np.column_stack([np.ones(len(coefficients)), centre - coefficients])
    means = np.column_stack([np.bincount(group, part) / sizes for part in parts.T])
    within = parts - means[group]
    scatter = np.stack([weights @ (part[:, None] * within) for part in within.T], axis=1)
    group_weights = weights[:, first].multiply(sizes).tocsr()
    for part in chunks(len(loadings), max(len(first), scatter.size)):
        residual = layout.y[first] - linear_predictor(draws, part, first, units=False)
        residual -= loadings[part] @ within[first].T
        products = loadings[part, :, None] * loadings[part, None, :]
        inside = np.tensordot(products, scatter, axes=([1, 2], [1, 2]))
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
