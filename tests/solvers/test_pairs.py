import equinox as eqx
import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fanova_jax.kernels import Kernel, Matern, White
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


class Wave(Kernel):
    period: float = eqx.field(static=True)

    def separation(self, x1, x2):
        return np.abs(x1 - x2)[..., 0] / self.period

    def at(self, separation):
        return jax.numpy.cos(separation)

    def resolved(self, sites, spread):
        return self


def test_kernels_of_one_class_with_other_settings_have_their_own_separations(x64):
    sites, order, kernels = np.arange(4.0)[:, None], np.arange(4), [Wave(1.0), Wave(5.0)]
    pairs = Pairs.between(sites, order[:, None], order[None], kernels)
    for kernel in kernels:
        expected = np.cos((sites - sites.T) / kernel.period)
        np.testing.assert_allclose(pairs.spread(pairs.distinct(kernel)), expected)


def test_units_with_other_gaps_give_the_same_shapes(x64):
    sites, kernel, shapes = np.geomspace(1, 9, 12)[:, None], Matern(0.5, 1.0, 2.0), set()
    for seed in range(5):
        seen = np.random.default_rng(seed).random((20, 12)).argsort(axis=1)[:, :4]
        pairs = Pairs.between(sites, seen[:, :, None], seen[:, None], [kernel])
        expected = np.exp(-cdist(sites, sites) / 2)[seen[:, :, None], seen[:, None]]
        np.testing.assert_allclose(pairs.spread(pairs.distinct(kernel)), expected, rtol=1e-12)
        shapes.add(tuple(leaf.shape for leaf in jax.tree.leaves(pairs)))
    assert len(shapes) == 1
