"""A Cox model's intensity, in points per unit of area, from its draws and its cells' areas."""

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from fanova_jax.design.structure import TermSpec, flat_levels
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import column_dimension, label_effect, label_units
from fanova_jax.posterior.predictor import (
    linear_predictor,
    sample_count,
    trend_coefficients,
    trend_columns,
    units_at_rows,
)


def pattern_intensity(draws: Draws) -> xr.DataArray:
    """exp(trend + terms + the pattern's own level and field); NaN outside its window."""
    layout, area = draws.layout, draws.extras["area"].to_numpy()
    shape = (len(layout.units), len(layout.sites))
    values = np.full((sample_count(draws), *shape), np.nan)
    for part in chunks(len(values), len(area)):
        expected = np.exp(linear_predictor(draws, part)) * _presence(draws)[part]
        values[part, layout.row_unit, layout.row_site] = expected / area
    samples = draws.effects["mean"].shape[:2]
    return label_units(layout, values.reshape(*samples, *shape)).rename("intensity")


def cell_intensity(draws: Draws, cell_mean: xr.DataArray) -> xr.DataArray:
    """k · exp(trend + terms), averaged over each design cell's patterns.

    The patterns' own levels and fields have mean zero, but their exponentials average more than
    one, and more so in a cell whose patterns cluster more. Each cell's k makes up for that: it is
    the expected count of its patterns with their own parts over that without them (the smearing
    estimate of Duan, 1983). It is the same in all draws, so the uncertainty is the effects'.

    Where none of a cell's patterns was observed, the cell has its `cell_mean` with the average of
    all patterns' covariates there. A cell without patterns has the k of all together.
    """
    layout, area = draws.layout, draws.extras["area"].to_numpy()
    factors = tuple(
        name for dim in cell_mean.dims for name in layout.levels if column_dimension(name) == dim
    )
    spec, sites = TermSpec("intensity", factors), len(layout.sites)
    values = flat(cell_mean.to_numpy()).copy()
    entry = flat_levels(layout, spec.factors)[layout.row_unit] * sites + layout.row_site
    by_entry, by_site = averaging(entry, values.shape[1]), averaging(layout.row_site, sites)
    unseen = np.setdiff1d(np.arange(values.shape[1]), entry)
    covariates = (by_site @ trend_columns(draws))[unseen % sites]
    exposure = (by_site @ (layout.offset - np.log(area)))[unseen % sites]
    with_own, without = np.zeros((2, len(area)))
    for part in chunks(len(values), len(area)):
        shared = np.exp(linear_predictor(draws, part, units=False))
        with_own += (shared * np.exp(units_at_rows(draws, part, slice(None)))).sum(axis=0)
        without += shared.sum(axis=0)
        elsewhere = values[part, unseen] + trend_coefficients(draws)[part] @ covariates.T + exposure
        values[part] = (by_entry @ (shared / area).T).T
        values[part, unseen] = np.exp(elsewhere)
    cells = values.shape[1] // sites
    above, below = (np.bincount(entry // sites, own, cells) for own in (with_own, without))
    smearing = np.divide(above, below, np.full(cells, above.sum() / below.sum()), where=below > 0)
    values *= smearing.repeat(sites) * _presence(draws)
    return label_effect(layout, spec, values.reshape(cell_mean.shape))


def averaging(group: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that takes the rows' values to each group's mean."""
    weights = 1 / np.bincount(group)[group]
    return sparse.csr_array((weights, (group, np.arange(len(group)))), shape=(count, len(group)))


def _presence(draws: Draws) -> Float[np.ndarray, "sample 1"]:
    """The share of cells that zero inflation does not empty."""
    if "inflation" not in draws.extras:
        return np.ones((sample_count(draws), 1))
    return 1 - flat(draws.extras["inflation"].to_numpy())
