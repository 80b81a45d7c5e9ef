"""A Cox model's intensity in points per unit of area, and what the marks add to it."""

from dataclasses import replace

import numpy as np
import xarray as xr
from jaxtyping import Float
from scipy import sparse

from fanova_jax.design.structure import TermSpec, flat_levels
from fanova_jax.errors import InputError
from fanova_jax.posterior import predictor
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import column_dimension, label_effect, label_units, twin_of
from fanova_jax.posterior.predictor import linear_predictor


def pattern_intensity(draws: Draws) -> xr.DataArray:
    """exp(trend + terms + the pattern's own level and field); NaN outside its window."""
    layout, area = draws.layout, draws.patterns.area
    shape = (len(layout.units), len(layout.sites))
    values = np.full((draws.count, *shape), np.nan)
    for part in chunks(len(values), len(area)):
        expected = np.exp(linear_predictor(draws, part)) * _presence(draws)[part]
        values[part, layout.row_unit, layout.row_site] = expected / area
    samples = draws.shape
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
    layout, area = draws.layout, draws.patterns.area
    factors = tuple(
        name for dim in cell_mean.dims for name in layout.levels if column_dimension(name) == dim
    )
    spec, sites = TermSpec("intensity", factors), len(layout.sites)
    values = flat(cell_mean.to_numpy()).copy()
    entry = flat_levels(layout, spec.factors)[layout.row_unit] * sites + layout.row_site
    by_entry, by_site = averaging(entry, values.shape[1]), averaging(layout.row_site, sites)
    unseen = np.setdiff1d(np.arange(values.shape[1]), entry)
    covariates = (by_site @ predictor.trend_columns(draws))[unseen % sites]
    exposure = (by_site @ (layout.offset - np.log(area)))[unseen % sites]
    with_units, without = np.zeros((2, len(area)))
    for part in chunks(len(values), len(area)):
        shared = np.exp(linear_predictor(draws, part, units=False))
        with_units += (shared * np.exp(predictor.units_at_rows(draws, part, slice(None)))).sum(0)
        without += shared.sum(axis=0)
        trend = predictor.trend_coefficients(draws)[part] @ covariates.T
        elsewhere = values[part, unseen] + trend + exposure
        values[part] = (by_entry @ (shared / area).T).T
        values[part, unseen] = np.exp(elsewhere)
    cells = values.shape[1] // sites
    above, below = (np.bincount(entry // sites, total, cells) for total in (with_units, without))
    smearing = np.divide(above, below, np.full(cells, above.sum() / below.sum()), where=below > 0)
    values *= smearing.repeat(sites) * _presence(draws)
    return label_effect(layout, spec, values.reshape(cell_mean.shape))


def averaging(group: np.ndarray, count: int) -> sparse.csr_array:
    """The matrix that takes the rows' values to each group's mean."""
    weights = 1 / np.bincount(group)[group]
    return sparse.csr_array((weights, (group, np.arange(len(group)))), shape=(count, len(group)))


def _presence(draws: Draws) -> Float[np.ndarray, "sample 1"]:
    """The share of cells that zero inflation does not empty."""
    inflation = draws.patterns.inflation
    return np.ones((draws.count, 1)) if inflation is None else 1 - flat(inflation)


def mark_terms(draws: Draws) -> list[TermSpec]:
    terms = [term for term in draws.layout.terms if term.smooth]
    if not terms:
        raise InputError("This model has no marks. Name their column in `marks`.")
    return terms


def mark_function(draws: Draws) -> xr.DataArray:
    """h(z): the sum of the smooth terms in each cell of the design."""
    first, *rest = (draws.effects[term.name] for term in mark_terms(draws))
    return sum(rest, first.copy()).transpose(..., first.dims[-1]).rename("mark function")


def with_marks(draws: Draws) -> Draws:
    """Draws in which each term over the sites also holds its smooth twin: g(x) + h(z(x)).

    The marks z differ from pattern to pattern, so h is averaged over the patterns that have the
    term's levels. Where none of those was observed, the sum is NaN.
    """
    layout, effects = draws.layout, dict(draws.effects)
    for term in mark_terms(draws):
        spatial = effects[twin_of(layout, term.name)]
        values = flat(spatial.to_numpy()).copy()
        cell = flat_levels(layout, term.factors)[layout.row_unit]
        entry = cell * len(layout.sites) + layout.row_site
        by_entry = averaging(entry, values.shape[1])
        for part in chunks(len(values), len(entry)):
            values[part] += (by_entry @ predictor.term_at_rows(draws, term, part, slice(None)).T).T
        values[:, np.setdiff1d(np.arange(values.shape[1]), entry)] = np.nan
        effects[twin_of(layout, term.name)] = spatial.copy(data=values.reshape(spatial.shape))
    return replace(draws, effects=effects)
