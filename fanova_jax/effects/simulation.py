"""Draws a data set from a model's prior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro import handlers

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.components import LOG_INTENSITY, Specification
from fanova_jax.effects.families import LOG_MOST, Family
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.parameters import Outputs, ParameterSpace, Values
from fanova_jax.effects.tails import Departures
from fanova_jax.errors import InputError
from fanova_jax.kernels.parameters import bind


@stable_jit
def draw_prior(
    latent: Latent, space: ParameterSpace, key: PRNGKeyArray, given: Values
) -> tuple[Float[Array, "unit site"], Outputs]:
    """The predictor without its offset, and all that is behind it."""
    return handlers.seed(handlers.substitute(latent.sample_prior, data=given), key)(space)


@stable_jit
def _draw_responses(family: Family, key: PRNGKeyArray, predictor: Array, trials: Array) -> Array:
    return family.distribution(predictor, trials).sample(key)


def simulate(
    spec: Specification,
    latent: Latent,
    seed: int,
    given: Values,
    fixed: Float[np.ndarray, " coefficient"],
    function: Callable[[np.ndarray], Any] | None,
) -> tuple[Float[np.ndarray, " row"], Outputs]:
    """Each row's response, and the truth behind it.

    `fixed` holds the coefficients that are given, and NaN for those to draw. `function` takes the
    place of a link term's curve, and reads the source as it is, with no centre taken off.
    """
    prior_key, data_key = jax.random.split(jax.random.key(seed))
    total, truth = jax.tree.map(np.array, draw_prior(latent, latent.space(), prior_key, given))
    family, term = bind((spec.family, spec.link_term), truth.values)

    def respond(key: PRNGKeyArray) -> np.ndarray:
        predictor = total[spec.row_unit, spec.row_site] + spec.offset
        if not np.isfinite(predictor).all():
            raise InputError(
                "The prior cannot be drawn from at these `params`. Check their ranges."
            )
        predictor = np.minimum(predictor, LOG_MOST if family.link == "log" else np.inf)
        return np.array(_draw_responses(family, key, predictor, spec.trials.astype(int)))

    if term is not None:
        field = truth.effects[term.field]
        total -= term.effect(term.read(field, total))
    chosen = np.where(np.isnan(fixed), truth.coefficients, fixed)
    total += spec.filled(spec.trend.columns @ (chosen - truth.coefficients))
    y = respond(data_key)
    if tails := spec.tails:
        random = np.random.default_rng([seed, 1])
        drawn = (tails.from_uniforms(*1 - random.random((2, *x.shape))) for x in tails.start)
        tame = dataclasses.replace(tails, wildness=np.ones(spec.units))
        y += tame.at_rows(Departures(*drawn), spec.row_unit, spec.row_site)
    if term is not None:
        # The targets answer to the source as it has just been drawn.
        patterns, counts = len(field), term.counts.copy()
        source = spec.row_unit < patterns
        counts[spec.row_unit[source], spec.row_site[source]] = y[source]
        centring = None if function else term.centring
        x = dataclasses.replace(term, counts=counts, centring=centring).read(field, total)
        targets = total[patterns:].reshape(-1, *x.shape)
        targets += function(x) if function else term.effect(x)[patterns:].reshape(targets.shape)
        y = np.where(source, y, respond(jax.random.fold_in(data_key, 1)))
    if LOG_INTENSITY in truth.effects:
        truth.effects[LOG_INTENSITY] = total
    return y, truth._replace(coefficients=chosen)
