"""Draws a data set from a model's prior."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float
from numpyro import handlers

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.space import ParameterSpace, Values
from fanova_jax.effects.terms import Specification
from fanova_jax.errors import InputError
from fanova_jax.kernels.parameters import bind


@stable_jit
def draw_prior(
    latent: Latent, space: ParameterSpace, key: Array, given: Values
) -> tuple[Values, Array, Any]:
    """The hyperparameters, the predictor by unit and site with its offset, and the outputs."""
    model = handlers.seed(handlers.substitute(latent.sample_prior, data=given), key)
    values, _, predictor, outputs = model(space)
    return values, predictor.total() + latent.data.offset, outputs


@stable_jit
def draw_counts(family: Any, key: Array, predictor: Array, trials: Array) -> Array:
    return family.distribution(predictor, trials).sample(key)


def simulate_prior(
    latent: Latent,
    spec: Specification,
    seed: int,
    given: Values,
    fixed: Float[np.ndarray, " coefficient"],
) -> tuple[np.ndarray, Values, np.ndarray, dict[str, np.ndarray]]:
    """Each row's response, the hyperparameters, the trend's coefficients and the effects.

    `fixed` holds the coefficients that are given, and NaN for those to draw.
    """
    prior_key, data_key = jax.random.split(jax.random.key(seed))
    drawn = draw_prior(latent, ParameterSpace.of(latent), prior_key, given)
    values, total, (coefficients, effects) = jax.device_get(drawn)
    chosen = np.where(np.isnan(fixed), coefficients, fixed)
    y = total[spec.row_unit, spec.row_site] + spec.trend.columns @ (chosen - coefficients)
    if not np.isfinite(y).all():
        raise InputError("The prior cannot be drawn from at these `params`. Check their ranges.")
    if latent.family is not None:
        trials = latent.data.trials[spec.row_unit, spec.row_site].astype(int)
        y = np.asarray(draw_counts(bind(latent.family, values), data_key, y, trials))
    return y, values, chosen, effects
