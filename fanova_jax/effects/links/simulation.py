"""Draws the counts of a joint model from its prior."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from fanova_jax.effects.latent.building import INTERCEPT
from fanova_jax.effects.latent.model import STANDARD, Latent
from fanova_jax.effects.links.building import LOG_INTENSITY, Trends
from fanova_jax.effects.links.functional import Feed
from fanova_jax.effects.simulation import draw_prior
from fanova_jax.effects.space import ParameterSpace, Values
from fanova_jax.errors import InputError
from fanova_jax.kernels.parameters import bind

# Any more points than this in one cell are refused later, with all the rest.
_LOG_MOST = 25.0


def simulate_joint(
    latent: Latent,
    feed: Feed | None,
    trends: Trends,
    generator: np.random.Generator,
    given: Values,
    fixed: Float[np.ndarray, "type coefficient"],
    function: Callable[[np.ndarray], Any] | None,
) -> tuple[Float[np.ndarray, "row site"], Values, np.ndarray, dict[str, np.ndarray]]:
    """The counts, the hyperparameters, the standardised coefficients and the effects.

    `fixed` holds the coefficients that are given, and NaN for those to draw. `function` takes the
    place of the link's own, and reads the source as it is, with no centre taken off.
    """
    drawn = trends.centre + generator.standard_normal(fixed.shape) @ trends.transform.T
    chosen = np.where(np.isnan(fixed), drawn, fixed)
    standard = np.linalg.solve(trends.transform, (chosen - trends.centre).T).T
    apart = int(feed is not None and feed.source == "latent")
    given = given | {
        STANDARD: standard[:, 1:].ravel(),
        f"{INTERCEPT}.source.white": standard[:apart, :1],
        f"{INTERCEPT}.white": standard[apart:, :1],
    }
    key = jax.random.key(generator.integers(2**31))
    values, _, (_, effects) = jax.device_get(
        draw_prior(latent, ParameterSpace.of(latent), key, given)
    )
    rows = effects[LOG_INTENSITY] = np.array(effects[LOG_INTENSITY])
    patterns, data = len(rows) // len(fixed), latent.data

    def count(part: slice) -> np.ndarray:
        if not np.isfinite(rows[part]).all():
            raise InputError(
                "The prior cannot be drawn from at these `params`. Check their ranges."
            )
        means = np.exp(np.minimum(rows[part] + data.offset[part], _LOG_MOST))
        return generator.poisson(means * data.observed[part])

    source = count(slice(patterns))
    if feed is not None:
        bound: Feed = bind(feed, values)
        field = effects[bound.field]
        rows[patterns:] -= bound.effect(bound.read(field, rows))
        counts = np.where(data.observed[:patterns], source, bound.centre)
        centring = None if function else bound.centring
        x = dataclasses.replace(bound, counts=counts, centring=centring).read(field, rows)
        targets = rows[patterns:].reshape(-1, *x.shape)
        targets += function(x) if function else bound.effect(x).reshape(targets.shape)
    return np.vstack([source, count(slice(patterns, None))]), values, standard, effects
