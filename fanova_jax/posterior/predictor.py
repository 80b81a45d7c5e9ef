"""The sum of the terms at the observed rows."""

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.posterior.chunks import flat
from fanova_jax.posterior.draws import Draws

Selection = slice | Int[np.ndarray, " chosen"]
AtRows = Float[np.ndarray, "sample row"]

EVERY = slice(None)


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
    none = np.empty((sample_count(draws), 0))
    columns = (draws.hyperparameters[name].to_numpy().ravel() for name in draws.row_trend)
    return np.column_stack([none, *columns])


def sample_count(draws: Draws) -> int:
    """The number of draws in all chains together."""
    return draws.effects["mean"].shape[0] * draws.effects["mean"].shape[1]
