"""The links' covariances are valid, and their correlation functions are what the fields have."""

import functools

import equinox as eqx
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import fanova_jax as fj
from fanova_jax.effects.multitype.links import MaternPair
from fanova_jax.kernels import Matern, White
from fanova_jax.kernels.parameters import bind
from tests.effects.multitype.made import joint
from tests.textbook import matern

pytestmark = pytest.mark.usefixtures("x64")

SIZES = st.floats(-3, 2).map(np.exp)
ORDERS = st.floats(0.2, 4)
PLACES = np.random.default_rng(0).uniform(size=(30, 2)) ** 3
GAPS = np.linalg.norm(PLACES[:, None] - PLACES, axis=-1)


@eqx.filter_jit
def pair_of(first, second, coherence, length):
    pair = MaternPair(Matern(*first), Matern(*second), coherence, length, 2)
    return pair.covariance(), pair.cross().nu, pair.cross().length


def log_density(nu, length, omega):
    """Of the Matérn correlation in the plane, up to a common constant."""
    return 2 * np.log(length) - (nu + 1) * np.log1p((omega * length) ** 2 / (2 * nu))


@settings(max_examples=60)
@given(
    first=st.tuples(ORDERS, SIZES, SIZES),
    second=st.tuples(ORDERS, SIZES, SIZES),
    coherence=st.floats(-1, 1) | st.sampled_from([-1.0, 1.0]),
    length=st.none() | SIZES,
)
def test_the_bivariate_matern_is_valid_and_reaches_the_bound(first, second, coherence, length):
    given = [np.array(x) if x is not None else None for x in (first, second, coherence, length)]
    covariance, nu, length = map(float, pair_of(*given))
    cross = covariance * matern(GAPS, nu, 1.0, length) / (first[1] * second[1])
    within = [matern(GAPS, order, 1.0, reach) for order, _, reach in (first, second)]
    assert np.linalg.eigvalsh(np.block([[within[0], cross], [cross, within[1]]])).min() > -1e-9
    # Cramér's criterion, which holds for any sites.
    omega = np.r_[0, np.logspace(-3, 8, 20_000)]
    logs = [log_density(order, reach, omega) for order, _, reach in (first, second)]
    peak = np.exp(log_density(nu, length, omega) - sum(logs) / 2).max()
    assert covariance / (first[1] * second[1]) * peak == pytest.approx(coherence, abs=1e-5)


@functools.cache
def lmc(triangular):
    link = fj.LMC(rank=2, triangular=triangular, own=True)
    return joint(link, types="abc", kernel=Matern(nu=0.5, length=0.2)).labeller.parts


@eqx.filter_jit
def implied(wiring, values):
    def row(origin):
        return sum(f.covariances(origin, PLACES[:, :1]) for f in bind(wiring, values).fields)

    return jax.vmap(row)(PLACES[:, :1]).transpose(1, 0, 2, 3).reshape(90, 90)


@given(arrays(float, (3, 2), elements=st.floats(-50, 50)), SIZES, st.booleans())
def test_the_lmc_is_positive_semidefinite(loadings, scale, triangular):
    values = {"link.loadings": loadings} | {f"{name}.scale": np.array(scale) for name in "abc"}
    found = np.asarray(implied(lmc(triangular), values))
    used, gaps = np.tril(loadings) if triangular else loadings, np.abs(PLACES[:, :1] - PLACES[:, 0])
    expected = np.kron(used @ used.T + scale**2 * np.eye(3), matern(gaps, 0.5, 1.0, 0.2))
    np.testing.assert_allclose(found, expected, atol=1e-8)
    assert np.linalg.eigvalsh(found).min() > -1e-9 * found.max()


def functions(model, values, distance):
    draws = {name: np.asarray(value, float)[None, None] for name, value in values.items()}
    found = model.labeller.functions(
        draws, model.spec.trend.centre[None, None, :1], np.array(distance)
    )
    return (found[name].to_numpy()[0, 0] for name in ("cross_correlation", "pair_correlation"))


KERNELS = {"a": Matern(0.5, 0.8, 0.3), "b": Matern(1.5, 0.5, 0.2)}


@pytest.mark.parametrize("lag", [0.0, 0.25])
def test_a_linear_links_functions_peak_at_the_lag(lag):
    distance = np.array([-0.25, 0, 0.1, 0.25, 0.6])
    model = joint(fj.LinearLink(lag=lag), kernel=KERNELS, unstructured=White(0.4))
    correlation, pairs = functions(model, {"link.slope": -0.7}, distance)
    cross = -0.7 * matern(np.abs(distance - lag), 0.5, 0.8, 0.3)
    target = 0.49 * matern(np.abs(distance), 0.5, 0.8, 0.3) + matern(
        np.abs(distance), 1.5, 0.5, 0.2
    )
    np.testing.assert_allclose(correlation[0, 1], cross / (0.8 * np.sqrt(target[1])), atol=1e-7)
    np.testing.assert_allclose(pairs[0, 1], np.exp(cross), rtol=1e-7)
    np.testing.assert_allclose(pairs[1, 1], np.exp(target), rtol=1e-7)
    np.testing.assert_allclose(pairs[1, 0, 0], pairs[0, 1, 3], rtol=1e-7)


@pytest.mark.parametrize("source", ["field", "latent", "counts"])
def test_a_splines_functions_match_simulation(source):
    link = fj.SplineLink(intervals=4, source=source, scale=0.6)
    model = joint(link, kernel=KERNELS, unstructured=White(0.4))
    values = {"link.slope": np.array(0.1), "link.weights": np.array([1.0, -2, 0.5, 1, 0])}
    correlation, pairs = functions(model, values, [0.1])
    random, feed, size = np.random.default_rng(0), model.spec.link_term, 400_000
    here, there = random.multivariate_normal(
        [0, 0], matern(0.1 * (1 - np.eye(2)), 0.5, 0.8, 0.3), size
    ).T

    def target():
        latent = np.log(40.5) + there + 0.4 * random.standard_normal(size)
        count = np.minimum(random.poisson(np.exp(latent) / 8), model.counts["count"][:8].max())
        x = {"field": there, "latent": latent, "counts": count}[source]
        return bind(feed.curve, values)(x - feed.centre)[0]

    # Two draws at one place share only what the field explains.
    g, again = target(), target()
    variance = np.cov(g, again)[0, 1] + 0.25
    expected = np.cov(here, g)[0, 1] / (0.8 * np.sqrt(variance))
    assert abs(expected) > 0.1
    assert correlation[0, 1, 0] == pytest.approx(expected, abs=0.008)
    ratio = np.exp(here + g).mean() / (np.exp(here).mean() * np.exp(g).mean())
    assert pairs[0, 1, 0] == pytest.approx(ratio, rel=0.02)


def test_alignment_undoes_the_lmcs_signs_and_order():
    model, random = joint(fj.LMC(triangular=False)), np.random.default_rng(0)
    loadings = np.array([[0.9, 0.0], [-0.5, 0.7]]) + 0.02 * random.standard_normal((2, 50, 2, 2))
    fields, lengths = random.standard_normal((2, 50, 2, 1, 8)), np.tile([0.4, 0.1], (2, 50, 1))
    signs = random.choice([-1, 1], (2, 50, 2))
    order = random.permuted(np.tile([0, 1], (2, 50, 1)), axis=-1)
    turned = np.take_along_axis(fields * signs[..., None, None], order[..., None, None], 2)
    values = {
        "link.loadings": np.take_along_axis(loadings * signs[:, :, None], order[:, :, None], 3)
    }
    values |= {
        f"common{k + 1}.length": np.take_along_axis(lengths, order, 2)[..., k] for k in (0, 1)
    }
    named = {f"common{k + 1}": turned[:, :, k] for k in (0, 1)}
    model.link.align(model.labeller.context, values, named)
    np.testing.assert_array_equal(values["link.loadings"], loadings)
    np.testing.assert_array_equal(turned, fields)
    assert (values["common1.length"] == 0.4).all()


@pytest.mark.parametrize("link", ["spline", "lmc"])
def test_the_samplers_coordinates_keep_the_prior(link):
    space = joint(link).space

    def flat(position):
        return jax.numpy.concatenate([value.ravel() for value in space.values(position).values()])

    @jax.jit
    def both(position):
        values, found = space.constrain(position)
        prior = sum(free.prior.log_prob(values[free.name]).sum() for free in space.parameters)
        return found, prior + jax.numpy.linalg.slogdet(jax.jacfwd(flat)(position))[1]

    found, expected = both(np.random.default_rng(0).standard_normal(space.size))
    assert float(found) == pytest.approx(float(expected))
