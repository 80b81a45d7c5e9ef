"""The units' residuals and spreads, for the checks that compare units."""

import numpy as np
from jaxtyping import Float

from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import EVERY, linear_predictor, units_at_rows
from fanova_jax.posterior.spread import multipliers_at

DRAWS = 40


def mean_residuals(draws: Draws) -> Float[np.ndarray, " row"]:
    """What the terms leave of the response; for counts, the units' own fields and levels."""
    chosen = spread(draws.count, DRAWS)
    if draws.link == "identity":
        return draws.core - linear_predictor(draws, chosen, units=False).mean(axis=0)
    return np.zeros(len(draws.layout.y)) + np.mean(
        np.atleast_2d(units_at_rows(draws, chosen, EVERY)), 0
    )


def unit_sd(draws: Draws) -> Float[np.ndarray, " unit"]:
    """Each unit's multiplier, where groups differ in their spread."""
    each = multipliers_at(draws, draws.layout.codes, spread(draws.count, 10 * DRAWS))
    return np.exp(np.log(each).mean(axis=0)) * np.ones(len(draws.layout.units))
