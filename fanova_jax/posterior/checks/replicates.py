"""Data sets simulated at the observed rows."""

from typing import Any

import jax
import numpy as np

from fanova_jax.effects.drawwise import root_matrices
from fanova_jax.effects.families import Family
from fanova_jax.effects.kriging import Kriging
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.simulation import draw_prior
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Chosen, Fitted
from fanova_jax.posterior.keyed import fold, key_of
from fanova_jax.posterior.observing import AtRows, draw_observations


def observe(family: Family | None, values: Any, predictor: AtRows, trials: np.ndarray) -> AtRows:
    if family is None:
        return predictor
    keys = fold(key_of("replicate"), np.arange(len(trials)))
    return draw_observations(family, values, predictor, trials, keys).astype(float)


def from_prior(latent: Latent, draws: Draws, trials: np.ndarray, count: int) -> AtRows:
    layout, space, values, rows = draws.layout, ParameterSpace.of(latent), [], []
    for seed in range(count):
        own, total, _ = draw_prior(latent, space, jax.random.key(seed), {})
        if np.isfinite(total := np.asarray(total)[layout.row_unit, layout.row_site]).all():
            values.append(jax.device_get(own))
            rows.append(total)
    if not rows:
        raise InputError("The prior gives no finite data. Narrow it, or use a rougher kernel.")
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *values)
    return observe(latent.family, stacked, np.stack(rows), trials)


def new_units(fitted: Fitted, chosen: Chosen, random: np.random.Generator) -> AtRows:
    """What new units, tied together as the data's are, add to the predictor."""
    spec = fitted.spec
    (units, sites), total = spec.grid_shape, np.zeros((len(chosen), len(spec.y)))
    fields = spec.replicates.shape[1] if spec.replicates else units
    for kernel, places in [(spec.level, spec.sites[:1]), (spec.residual, spec.sites)]:
        if kernel is None:
            continue
        prior = Kriging(kernel, places[:0], places, jointly=True)
        for part in chunks(len(chosen), prior.width + units * (sites + fields)):
            values, count = fitted.values(chosen[part]), len(chosen[part])
            white = random.standard_normal((count, fields, len(places)))
            drawn = prior.given(values, count)(white[..., :0], white)
            if spec.replicates:
                drawn = root_matrices(spec.replicates, values, count) @ drawn
            total[part] += drawn[:, spec.row_unit, spec.row_site % len(places)]
    return total
