import numpy as np
import pytest

from fanova_jax.posterior.checks.replicates import from_prior
from tests.effects.designs import DESIGNS, NOISE
from tests.effects.stacked.made import NOISE_PRIOR, WithUnknownNoise


@pytest.mark.parametrize("name", ["unbalanced", "slope"])
def test_a_gaussian_models_prior_replicates_have_the_dense_moments(name, x64):
    design, count = WithUnknownNoise.of(DESIGNS[name]), 20_000
    drawn = from_prior(design.model().spec, lambda: pytest.fail("it needs no program"), count)
    mean, covariance = design.moments()
    covariance += (NOISE_PRIOR.variance + NOISE_PRIOR.mean**2 - NOISE**2) * np.eye(len(mean))
    white = np.linalg.solve(np.linalg.cholesky(covariance), (drawn - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    products, squares = (x @ x.T / count for x in (white, white**2))
    errors = (products - np.eye(len(mean))) / np.sqrt(squares - products**2)
    assert np.abs(errors).max() < 5 / np.sqrt(count)
