"""The units' residuals as a small table of curves, for the checks that compare units."""

import numpy as np
from jaxtyping import Float

from fanova_jax.design.structure import Layout
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import EVERY, linear_predictor, units_at_rows
from fanova_jax.posterior.spread import multipliers_at
from fanova_jax.solvers.ordering import bisect

Curves = Float[np.ndarray, "unit block"]
MOST_BLOCKS, MOST_UNITS, DRAWS = 64, 200, 40


def mean_residuals(draws: Draws) -> Float[np.ndarray, " row"]:
    """What the terms leave of the response; for counts, the units' own fields and levels."""
    chosen = spread(draws.count, DRAWS)
    if draws.link == "identity":
        return draws.layout.y - linear_predictor(draws, chosen, units=False).mean(axis=0)
    return np.zeros(len(draws.layout.y)) + np.mean(
        np.atleast_2d(units_at_rows(draws, chosen, EVERY)), 0
    )


def unit_sd(draws: Draws) -> Float[np.ndarray, " unit"]:
    """Each unit's multiplier, where groups differ in their spread."""
    each = multipliers_at(draws, draws.layout.codes, spread(draws.count, 10 * DRAWS))
    return np.exp(np.log(each).mean(axis=0)) * np.ones(len(draws.layout.units))


def unit_curves(layout: Layout, rows: Float[np.ndarray, " row"]) -> Curves:
    """Means over blocks of sites, each block with an sd of one, and zero where a unit has none."""
    blocks = min(MOST_BLOCKS, 2 * len(rows) // len(layout.units), len(layout.sites))
    entry = layout.row_unit * blocks + bisect(layout.sites, blocks)[layout.row_site]
    sums, counts = (np.bincount(entry, x, len(layout.units) * blocks) for x in (rows, None))
    curves = (sums / np.maximum(counts, 1)).reshape(-1, blocks)
    size = np.sqrt(np.mean(curves**2, axis=0))
    return curves / np.where(size > 1e-9 * size.max(), size, np.inf)


def effective_sites(curves: Curves) -> float:
    """How many independent values a curve counts for, erring low.

    It is 1 / sqrt(mean ρ²), with ρ the correlation of two sites. That mean is also the mean square
    of the cosine between two independent curves.
    """
    curves = curves[np.square(curves).sum(axis=1) > 1e-12]
    curves = curves[spread(len(curves), MOST_UNITS)]
    if len(curves) < 3:
        return 1.0
    products, squares = curves @ curves.T, np.square(curves).sum(axis=1)
    apart = ~np.eye(len(curves), dtype=bool)
    shared = np.square(products[apart]).sum() / np.outer(squares, squares)[apart].sum()
    return float(np.clip(shared, 1 / curves.shape[1], 1.0) ** -0.5)
