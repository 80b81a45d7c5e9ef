import numpy as np
import pytest
from scipy import special, stats

from fanova_jax.posterior.scoring.tails import log_expectation


@pytest.mark.parametrize("df", [1, 2, 8])
@pytest.mark.parametrize(
    ("seen", "correlation", "error"),
    [
        ((0, 90), 0.0, 1e-3),
        ((100, 600), 0.0, 1e-3),
        ((20, 600), 0.7, 0.05),
        ((400, 600), -0.7, 0.2),
    ],
)
def test_it_is_the_integral_over_two_departures(seen, correlation, error, df):
    """The data measure each with an sd of 30."""
    coupling = np.linalg.inv(900 * np.array([[1, correlation], [correlation, 1]]))
    pull, steps = coupling @ seen, np.linspace(-6.5, 7.5, 1200)
    axis, width = np.sinh(steps), np.cosh(steps) * (steps[1] - steps[0])
    grid = np.stack(np.meshgrid(axis, axis), axis=-1)
    logs = grid @ pull - np.einsum("abi,ij,abj->ab", grid, coupling, grid) / 2
    weights = stats.t.logpdf(axis, df) + np.log(width)
    logs += weights + weights[:, None]
    mean = np.tensordot(special.softmax(logs), grid, 2)
    found = log_expectation(pull[None], coupling[None], 1 + mean[None] ** 2, df)
    assert found[0] == pytest.approx(special.logsumexp(logs), abs=error)
