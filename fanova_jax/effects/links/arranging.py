"""From a layout of counts by type to the arrays of a joint model."""

import numpy as np
from jaxtyping import Float

from fanova_jax.design.structure import Layout
from fanova_jax.design.trend import Trend
from fanova_jax.effects.assembly import Units, coefficient_prior
from fanova_jax.effects.latent.model import Observations
from fanova_jax.effects.links.base import Setting
from fanova_jax.effects.links.building import Trends
from fanova_jax.errors import InputError
from fanova_jax.labels import label_key


def arrange(
    layout: Layout, lag: float, cell_size: Float[np.ndarray, " axis"]
) -> tuple[Setting, Observations, list[str]]:
    """The setting, the counts with the log areas as offsets, and notices."""
    (labels,), sites, behind, notices = layout.levels.values(), layout.sites, None, []
    if lag:
        steps = _lag_in_cells(layout, lag, cell_size)
        if abs(steps * cell_size[0] - lag) > 1e-6 * cell_size[0]:
            notices.append(
                f"The lag of {lag:g} was rounded to {steps * cell_size[0]:g}, a whole number of "
                "cells. Choose `grid` so that the cells divide it."
            )
        lag, cells = steps * cell_size[0], np.round((sites - sites[0])[:, 0] / cell_size[0])
        beyond = np.setdiff1d(cells - steps, cells)
        position = {cell: index for index, cell in enumerate([*cells, *beyond])}
        behind = np.array([position[cell] for cell in [*(cells - steps), *beyond]])
        sites = np.vstack([sites, sites[0] + beyond[:, None] * cell_size[0]])
    y, offset, observed = (
        _on_grid(layout, rows, len(sites))
        for rows in (layout.y, layout.offset, np.ones(len(layout.y)))
    )
    source = slice(len(layout.units) // len(labels))
    area = np.exp(offset[source]) * observed[source]
    totals = y.reshape(len(labels), -1).sum(axis=1)
    setting = Setting(tuple(map(label_key, labels)), sites, behind, lag, y[source], area, totals)
    return setting, Observations(y, offset, observed, observed > 0), notices


def type_trends(layout: Layout, trend: Trend, data: Observations, types: int) -> Trends:
    """Each type's intercept is centred on the log of its mean intensity."""
    if trend.names[:1] != ("Intercept",) or set(layout.levels) & set(trend.columns):
        raise InputError(
            "Each type gets its own intercept and its own coefficients, so the trend "
            f"{trend.formula!r} must keep its intercept and leave the types' column out."
        )
    prior = coefficient_prior(trend.matrix(layout.rows), trend.names, None, Units(0.0, 1.0))
    centre, area = np.zeros((types, len(trend.names))), np.exp(data.offset) * data.observed
    centre[:, 0] = np.log(data.y.reshape(types, -1).sum(axis=1) + 0.5) - np.log(area.sum() / types)
    columns = _on_grid(layout, np.asarray(prior.standard_columns()).T[1:], data.y.shape[1])
    return Trends(centre, prior.transform, columns)


def _on_grid(layout: Layout, rows: np.ndarray, sites: int) -> np.ndarray:
    grid = np.zeros((*rows.shape[:-1], len(layout.units), sites))
    grid[..., layout.row_unit, layout.row_site] = rows
    return grid


def _lag_in_cells(layout: Layout, lag: float, cell_size: np.ndarray) -> int:
    if len(layout.over) != 1:
        raise InputError(f"A lag needs one column in `over`, not {len(layout.over)}. Leave it out.")
    extent = np.ptp(layout.sites) + cell_size[0]
    if abs(steps := round(lag / cell_size[0])) * cell_size[0] > extent - cell_size[0] / 2:
        raise InputError(
            f"The lag of {lag:g} is not shorter than the window, of {extent:g}. Give it in the "
            f"units of {layout.over[0]!r}, or in days for dates."
        )
    return steps
