"""The long waves' matrix, against the curvature that automatic differentiation finds."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.effects.latent import waves
from fanova_jax.inference.options import Options
from fanova_jax.inference.runner import Runner
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport.pilot import Pilot, unpiloted


def uneven_counts():
    x = np.arange(40.0)
    y = np.random.default_rng(0).poisson(np.exp(2 + 2 * np.sin(x / 6)))
    kernel = fj.kernels.Matern(1.5, dist.HalfNormal(2.0), 8.0)
    options = {"family": "poisson", "kernel": kernel, "solver": fj.Spectral(1.0)}
    return fj.Anova("y ~ 1", pd.DataFrame({"x": x, "y": y}), over="x", **options)


@pytest.fixture(scope="module")
def standardised():
    with pytest.MonkeyPatch.context() as patch, computing():
        patch.setattr(waves, "FEWEST_MODES", 1)
        model, start = unpiloted(uneven_counts().latent)
        with Runner(model, Options(progress=False)) as runner:
            pilot = Pilot(runner, model, start)
            pilot.run()
            pilot.standardise_long_waves()
    return pilot.model, pilot.mode.position


@jax.jit
def hessian(model, position):
    pieces, zero = model.pieces(values := model.space.values(position)), np.zeros(model.white_size)
    entries = model.waves.picked(model.split(jnp.arange(model.white_size)))
    whole = jax.hessian(lambda z: -model.join(values, pieces, model.split(z)))(zero)
    return whole[entries][:, entries]


def curvatures(model, position, long_waves):
    with computing():
        return np.linalg.eigvalsh(hessian(dataclasses.replace(model, waves=long_waves), position))


def test_the_curvature_becomes_one_in_every_direction(standardised):
    model, position = standardised
    assert curvatures(model, position, model.waves.identity()).min() < 0.02
    np.testing.assert_allclose(curvatures(model, position, model.waves), 1.0, rtol=0.1)


@pytest.mark.parametrize("factor", [0.5, 2.0])
def test_it_stays_near_one_at_another_scale(standardised, factor):
    model, position = standardised
    frozen = model.waves._replace(follows=0 * model.waves.follows)
    errors = [
        np.abs(np.log(curvatures(model, position + np.log(factor), each))).max()
        for each in (model.waves, frozen)
    ]
    assert errors[0] < errors[1] / 2


def test_a_curvature_that_overflowed_changes_nothing(standardised):
    fitted = standardised[0].waves
    found = waves.WaveCurvature(np.nan * fitted.root, fitted.prior, fitted.amplitude)
    np.testing.assert_array_equal(fitted.fitted(found).root, np.eye(len(fitted.root)))


def test_a_small_model_has_none():
    with computing():
        assert unpiloted(uneven_counts().latent)[0].waves is None
