import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers

import fanova_jax as fj
from fanova_jax.effects.batched import variances
from fanova_jax.kernels import Circle, Constant, Matern, Scaled, White
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers.pairs import Pairs
from tests import textbook

pytestmark = pytest.mark.usefixtures("x64")
SITES, SD = np.array([3.0, 0.0, 1.0]), np.array([0.5, 1.0, 4.0])


def test_it_follows_its_formula_at_between_and_beyond_the_sites():
    x = np.array([[-1], [0], [0.5], [1], [2], [3], [9]])
    sd = [1, 1, 2.5, 4, 2.25, 0.5, 0.5]
    expected = np.outer(sd, sd) * textbook.matern(textbook.distances(x, x), 1.5, 2, 3)
    np.testing.assert_allclose(Scaled(Matern(1.5, 2, 3), SITES, SD)(x), expected, rtol=1e-12)


def test_on_a_map_the_sd_is_continuous_and_within_the_sites_range():
    random = np.random.default_rng(0)
    sites, sd = random.uniform(size=(12, 2)), random.uniform(1, 3, 12)
    kernel = Scaled(Constant(1.0), sites, sd)
    np.testing.assert_allclose(np.diag(kernel(sites)), sd**2, rtol=1e-9)
    path = np.linspace([-0.2, 0.1], [1.2, 0.9], 1500)
    along = np.sqrt(np.diag(kernel(path)))
    assert sd.min() <= along.min() < along.max() <= sd.max() and abs(np.diff(along)).max() < 0.08
    np.testing.assert_allclose(jax.jit(kernel.__call__)(path[::99]), kernel(path[::99]), rtol=1e-9)


def test_on_a_circle_the_sd_wraps_round():
    kernel = Scaled(Matern(1.5, 1, 1, Circle(12)), np.arange(12.0), np.r_[3.0, np.ones(11)])
    before, after = np.sqrt(np.diag(kernel([11.9, 0.1])))
    assert before == pytest.approx(after) and before == pytest.approx(0.9 * 3 + 0.1 * 1, rel=0.01)


@pytest.mark.parametrize("other", [SITES, SITES + 0.5], ids=["shared sites", "other sites"])
def test_pairs_give_the_kernels_own_matrix(other):
    sites, order = np.arange(9.0)[:, None] / 2, np.arange(9)
    kernels = [
        Matern(2.0, 1.0, 2.0),
        Scaled(Matern(0.5, 1.0, 1.0) + Constant(2.0), SITES, SD) + White(0.3),
        Scaled(Matern(2.5, 1.0, 3.0), other, SD[::-1]),
    ]
    pairs = Pairs.between(sites, order[:, None], order[None], kernels)
    for kernel in kernels:
        np.testing.assert_allclose(pairs.spread(pairs.distinct(kernel)), kernel(sites), rtol=1e-10)


def test_a_users_model_may_sample_the_sd():
    kernel = Scaled(Constant(1.0), SITES, dist.LogNormal(np.zeros(3), 1.0))
    with handlers.trace() as trace, handlers.seed(rng_seed=0):
        field = fj.gp("f", kernel, SITES)
    ratio = field / trace["f.sd"]["value"]
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-3)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Scaled(1.0, SITES, SD), "domain kernel first"),
        (lambda: Scaled(White(1), SITES, -SD), "sd must be positive"),
        (lambda: Scaled(White(1), SITES, [1, 2]), "one sd for each site"),
        (lambda: Scaled(White(1), SITES, SD)([[0, 1]]), "sites have 1 axes"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(fj.InputError, match=message):
        attempt()


def test_its_variances_in_closed_form_are_the_diagonal(x64):
    def kernel(scale):
        return Scaled(Matern(1.2, scale, 2.0) + Constant(0.5), [0.0, 4.0], [1.0, 3.0]) + White(0.3)

    sites, scales = np.array([[0.0], [1.0], [9.0]]), np.array([0.7, 2.0])
    free = kernel(None).resolved(sites, 1.0)
    [name] = free_parameters(free)
    expected = [np.diag(kernel(scale)(sites)) for scale in scales]
    np.testing.assert_allclose(variances(free, sites, {name: scales}, 2), expected)
