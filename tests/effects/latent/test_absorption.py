"""The surrogate's precisions against those of the dense Gaussian model that it stands for."""

import numpy as np
import pytest
from scipy.sparse import csr_array

from fanova_jax.effects.latent.absorption import LaterTerm, absorbed, reading_of
from fanova_jax.effects.latent.metrics import DenseMetric, Yielding
from tests import textbook

SITES = np.arange(5.0)[:, None]
COVARIANCE = textbook.matern(textbook.distances(SITES, SITES), 1.5, 0.7, 2.0)
METRIC, SUBJECTS = np.diag([0.3, 1.0, 2.0, 1.2, 0.5]), np.eye(6).repeat(2, axis=0)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("design", [np.ones(12), np.tile([1.0, -1.0], 6)], ids=["mean", "within"])
def test_a_term_feels_what_subjects_leave_of_the_data(design, sparse):
    weights, design = np.full(12, 4.0), design[:, None]
    later = [LaterTerm(reading_of(csr_array(SUBJECTS), weights, [], sparse), COVARIANCE, 5)]
    reading = reading_of(csr_array(design), weights, later, False)
    whole = np.linalg.inv(np.kron(np.diag(weights), METRIC))
    whole += np.kron(SUBJECTS @ SUBJECTS.T, COVARIANCE)
    loadings = np.kron(design, np.eye(5))
    found = reading.precision * absorbed(METRIC, reading, weights, later)
    np.testing.assert_allclose(found, loadings.T @ np.linalg.solve(whole, loadings), atol=1e-9)


def test_a_yielding_metric_is_the_inverse_of_the_errors_covariance_at_any_other_kernel(x64):
    def precision(own):
        return np.linalg.inv(np.linalg.inv(METRIC) + 3 * own)

    error, other = np.arange(5.0)[None], 0.2 * COVARIANCE + 0.4
    yielding = Yielding.of(DenseMetric.of(precision(COVARIANCE)), 3.0, COVARIANCE)
    metric, gradient = yielding.at(other, error @ precision(COVARIANCE))
    np.testing.assert_allclose(metric.half @ metric.half.T, precision(other), atol=1e-12)
    np.testing.assert_allclose(metric.half.T @ metric.inverse_half, np.eye(5), atol=1e-12)
    np.testing.assert_allclose(gradient, error @ precision(other))
