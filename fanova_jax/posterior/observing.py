"""From draws of the predictor to draws on the response scale."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float
from scipy.special import expit

from fanova_jax.effects.drawwise import for_each_draw, pad
from fanova_jax.effects.families import (
    Binomial,
    Family,
    NegativeBinomial,
    Poisson,
    ZeroInflatedPoisson,
)
from fanova_jax.kernels.parameters import bind
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.keyed import Keys, fold
from fanova_jax.posterior.labels import SAMPLE, free_name, sample_coordinates

AtRows = Float[np.ndarray, "draw row"]
# A wide prior can ask for more events than a whole number holds.
_LOG_MOST = 30.0


def label_rows(draws: Draws, table: pd.DataFrame, values: AtRows) -> xr.DataArray:
    """As (chain, draw, row), with the table's columns as coordinates."""
    values = values.reshape(*draws.effects["mean"].shape[:2], -1)
    columns = {free_name(str(k), (*SAMPLE, "row")): ("row", v.to_numpy()) for k, v in table.items()}
    coords = sample_coordinates(values) | columns
    return xr.DataArray(values, dims=(*SAMPLE, "row"), coords=coords, name=draws.layout.response)


def expected_values(
    family: Family, values: Any, predictor: AtRows, sd: AtRows, trials: np.ndarray
) -> AtRows:
    """The mean of an observation whose unit adds a normal variable with this sd."""
    return _by_rows(_expected, family, values, (predictor, sd), trials)


def _by_rows(
    function: Callable[..., Any], family: Family, values: Any, own: tuple[AtRows, ...], trials: Any
) -> AtRows:
    """function(family, *own, trials) for each draw, on rows in batches of a few sizes."""
    size, results = 64 if len(trials) <= 256 else 1024, []
    for start in range(0, len(trials), size):
        arrays = tuple(pad(array.T[start : start + size], size).T for array in own)
        shared = (pad(trials[start : start + size], size),)
        results.append(for_each_draw(function, family, values, arrays, shared, 4096 // size))
    return np.hstack(results)[:, : len(trials)]


def draw_observations(
    family: Family, values: Any, predictor: AtRows, trials: np.ndarray, keys: Keys
) -> AtRows:
    """From the family, with a key for each row. Ours go through NumPy, which compiles nothing."""
    trials = trials.astype(int)
    if type(family) not in (Poisson, NegativeBinomial, ZeroInflatedPoisson, Binomial):
        seeds = fold(keys[None], np.arange(len(predictor))[:, None])
        return _by_rows(_observed, family, values, (predictor, seeds), trials)
    bound, drawn = bind(family, values), np.empty(predictor.shape, int)
    for row, (own, key) in enumerate(zip(predictor.T, keys, strict=True)):
        random, mean = np.random.default_rng(key), np.exp(np.minimum(own, _LOG_MOST))
        if isinstance(bound, NegativeBinomial):
            mean *= random.gamma(bound.dispersion**-2.0, bound.dispersion**2.0, len(own))
        elif isinstance(bound, ZeroInflatedPoisson):
            mean *= random.random(len(own)) >= bound.inflation
        binomial = isinstance(bound, Binomial)
        drawn[:, row] = (
            random.binomial(trials[row], expit(own)) if binomial else random.poisson(mean)
        )
    return drawn


def _observed(family: Family, predictor: Any, seeds: Any, trials: Any) -> Any:
    def one(predictor: Any, seed: Any, trials: Any) -> Any:
        return family.distribution(predictor, trials).sample(jax.random.key(seed))

    return jax.vmap(one)(predictor, seeds, trials)


def _expected(family: Family, predictor: Any, sd: Any, trials: Any) -> Any:
    """The family's mean, averaged over a normal unit by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    means = family.distribution(predictor[None] + nodes[:, None] * sd[None], trials[None]).mean
    return jnp.asarray(weights / weights.sum()) @ means
