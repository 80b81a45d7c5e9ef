import numpy as np
import pytest

from fanova_jax.posterior.checks.replicates import fresh_fields, from_prior
from tests import textbook
from tests.effects.designs import DESIGNS, NOISE
from tests.effects.gaussian.test_visits import KERNELS, anova, visits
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


def test_sparse_units_are_drawn_one_by_one_with_their_own_covariance(x64):
    model, count = anova(visits(40), kernel=KERNELS), 20_000
    data, spec = model.layout.rows, model.spec
    drawn = fresh_fields(spec, spec.per_unit, {}, count, np.random.default_rng(0))
    covariance = textbook.matern(textbook.distances(*[data[["t"]]] * 2), 1.5, 1.0, 0.4)
    covariance = covariance * textbook.same(data, data, ["person"]) + 0.09 * np.eye(len(data))
    assert len(spec.sites) > 100
    np.testing.assert_allclose(drawn.T @ drawn / count, covariance, atol=7 / np.sqrt(count))
