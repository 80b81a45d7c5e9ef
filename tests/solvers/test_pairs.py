import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fanova_jax.kernels import Matern, White
from fanova_jax.solvers.pairs import Pairs

GRID = np.indices((25, 24)).reshape(2, -1).T * 0.1


@pytest.mark.parametrize(
    ("sites", "distinct"),
    [(GRID, 25 * 24), (np.random.default_rng(0).random((600, 2)), 600 * 601 // 2)],
    ids=["grid", "scattered"],
)
def test_each_separation_is_evaluated_once(x64, sites, distinct):
    kernel, order = Matern(0.5, 1.0, [0.5, 2.0]) + White(1.0), np.arange(len(sites))
    pairs = Pairs.between(sites, order[:, None], order[None], [kernel])
    covariance = jax.jit(lambda pairs: pairs.spread(pairs.distinct(kernel)))(pairs)
    expected = np.exp(-cdist(sites / [0.5, 2.0], sites / [0.5, 2.0])) + np.eye(len(sites))
    np.testing.assert_allclose(covariance, expected, rtol=1e-12)
    assert pairs.index.max() + 1 == distinct
