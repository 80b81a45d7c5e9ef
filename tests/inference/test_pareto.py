import numpy as np
import pytest

from fanova_jax.inference.fitting import _laplace
from fanova_jax.inference.pareto import smoothed_weights


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_the_shape_of_a_pareto_tail(shape):
    ratios = -shape * np.log((np.arange(20_000) + 0.5) / 20_000)
    weights, found = smoothed_weights(ratios)
    assert found == pytest.approx(shape, abs=0.03) and np.exp(weights).sum() == pytest.approx(1)
    assert bool(_laplace(None, ratios, 0 * ratios).doubts) == (shape > 0.7)
