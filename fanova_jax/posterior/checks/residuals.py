"""The units' residuals and spreads, for the checks that compare units."""

from collections.abc import Callable
from functools import partial

import numpy as np
from jaxtyping import Float

from fanova_jax.posterior.chunks import chunks, spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import EVERY, AtRows, linear_predictor, units_at_rows
from fanova_jax.posterior.spread import multipliers_at

DRAWS = 40


def averaged(draws: Draws, at_rows: Callable[[np.ndarray], AtRows]) -> Float[np.ndarray, " row"]:
    """Over some evenly spread draws, a few at a time."""
    chosen = spread(draws.count, DRAWS)
    parts = chunks(len(chosen), len(draws.layout.y))
    return sum((at_rows(chosen[part]).sum(axis=0) for part in parts), np.zeros(())) / len(chosen)


def mean_residuals(draws: Draws) -> Float[np.ndarray, " row"]:
    """What the terms leave of the response; for counts, the units' own fields and levels."""
    if draws.link == "identity":
        return draws.core - averaged(draws, partial(linear_predictor, draws, units=False))
    zero = np.zeros((1, len(draws.layout.y)))
    return averaged(draws, lambda chosen: zero + units_at_rows(draws, chosen, EVERY))


def unit_sd(draws: Draws) -> Float[np.ndarray, " unit"]:
    """Each unit's multiplier, where groups differ in their spread."""
    each = multipliers_at(draws, draws.layout.codes, spread(draws.count, 10 * DRAWS))
    return np.exp(np.log(each).mean(axis=0)) * np.ones(len(draws.layout.units))
