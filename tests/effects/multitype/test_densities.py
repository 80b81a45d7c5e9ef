"""Each link's joint log density against one written out with dense NumPy matrices."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpyro.infer.util import log_density
from scipy import stats
from scipy.interpolate import BSpline

import fanova_jax as fj
from fanova_jax.kernels import Matern
from tests.effects.multitype.made import (
    CELLS,
    CENTRES,
    circulant,
    circulant_spectrum,
    counts,
    joint,
)
from tests.textbook import matern

pytestmark = pytest.mark.usefixtures("x64")


class Dense:
    """Draws each unknown as it is first asked for, and adds up the log density."""

    def __init__(self, model):
        self.model, self.y = model, counts(model)
        self.random, self.sites, self.total = np.random.default_rng(1), {}, 0.0

    def draw(self, name, prior, *shape):
        self.sites[name] = value = prior.rvs(shape, random_state=self.random)
        self.total += prior.logpdf(value).sum()
        return value

    def white(self, name, *shape):
        return self.draw(f"{name}.white", stats.norm(), *shape)

    def parameters(self, name, scaled=True):
        scale = self.draw(f"{name}.scale", stats.halfnorm()) if scaled else 1.0
        return scale, self.draw(f"{name}.length", stats.lognorm(1, scale=np.ptp(CENTRES) / 4))

    def field(self, name, scaled=True, nu=1.5, places=CENTRES):
        covariance = matern(np.abs(places[:, None] - places), nu, *self.parameters(name, scaled))
        return self.white(name, self.y.shape[1], len(places)) @ np.linalg.cholesky(covariance).T

    def intercepts(self, name="trend.intercept", chosen=slice(None)):
        centre = np.log(self.y[chosen].mean(axis=1).sum(axis=1) + 0.5 / self.y.shape[1])
        return (centre[:, None] + 2.5 * self.white(name, len(centre), 1))[..., None]

    def noise(self, index):
        scale = self.draw(f"{'abc'[index]}.noise", stats.halfnorm(scale=0.5))
        return scale * self.white(f"unstructured.{index}", *self.y.shape[1:])

    def check(self, log_intensity):
        expected = self.total + stats.poisson.logpmf(self.y, np.exp(log_intensity) / CELLS).sum()
        found = jax.jit(lambda sites: log_density(self.model.numpyro_model, (), {}, sites)[0])
        assert float(found(self.sites)) == pytest.approx(expected, rel=1e-6)


def exact(link, **keywords):
    return Dense(joint(link, solver="exact", **keywords))


def test_independent_with_a_sampled_order():
    dense = exact("independent", kernel={"a": Matern(nu=None)})
    nu = dense.draw("a.nu", stats.lognorm(0.5, scale=1.5))
    dense.check(dense.intercepts() + np.array([dense.field("a", nu=nu), dense.field("b")]))


def test_linear_with_three_types_replicates_a_covariate_and_noise():
    height = pd.DataFrame({"s": CENTRES, "height": CENTRES**2})
    dense = exact("linear", types="abc", patterns=2, covariates=height, unstructured=True)
    source, slopes = dense.field("a"), dense.draw("link.slope", stats.norm(), 2)
    fields = [source, slopes[0] * source + dense.field("b"), slopes[1] * source + dense.field("c")]
    levels = dense.draw("unit.scale", stats.halfnorm()) * dense.white("unit", 6, 1)
    trend = (
        2.5
        * dense.draw("trend.standard", stats.norm(), 3)[:, None, None]
        * stats.zscore(CENTRES**2)
    )
    noise = np.array([dense.noise(index) for index in range(3)])
    dense.check(dense.intercepts() + trend + np.array(fields) + levels.reshape(3, 2, 1) + noise)


def test_linear_with_a_lag_reads_the_field_before_the_window():
    dense = exact(fj.LinearLink(lag=2 / CELLS, own=False))
    source = dense.field("a", places=np.r_[CENTRES, CENTRES[:2] - 2 / CELLS])
    target = dense.draw("link.slope", stats.norm()) * np.roll(source, 2)
    dense.check(dense.intercepts() + np.array([source, target])[..., :CELLS])


def test_linear_in_the_counts():
    dense = exact(fj.LinearLink(source="counts"))
    seen = dense.y[0]
    slope = dense.draw("link.slope", stats.norm(0, 1 / seen.std()))
    target = slope * (seen - seen.mean()) + dense.field("b")
    dense.check(dense.intercepts() + np.array([dense.field("a"), target]))


def spline(dense, order, reach):
    """By SciPy's B-splines, continued as straight lines."""
    knots = reach / 2 * np.arange(-5, 6)
    walk = dense.model.spec.link_term.curve.walk
    b = (
        dense.draw("link.scale", stats.halfnorm())
        * walk
        @ dense.draw("link.weights", stats.norm(), 7 - order)
    )
    if order == 2:
        b = b + dense.draw("link.slope", stats.norm()) * knots[2:-2]
    g = BSpline(knots, b, 3)

    def function(x):
        inside = np.clip(x, -reach, reach)
        assert (x != inside).any() and (x == inside).any()
        return g(inside) + g(inside, 1) * (x - inside) - g(0)

    return function


def test_spline_of_the_field():
    dense = exact(fj.SplineLink(intervals=4, span=(-0.1, 0.1)))
    source = dense.field("a")
    target = spline(dense, 2, 0.1)(source - source.mean()) + dense.field("b")
    dense.check(dense.intercepts() + np.array([source, target]))


def test_spline_of_the_whole_latent_process():
    centre = np.log(40.5)
    link = fj.SplineLink(1, 4, (centre - 0.3, centre + 0.3), source="latent", own=False)
    dense = exact(link, unstructured=True)
    dense.sites["trend.intercept.source.white"] = np.array([[0.1]])
    dense.total += stats.norm.logpdf(0.1)
    source = centre + 0.25 + dense.field("a") + dense.noise(0)
    target = dense.intercepts(chosen=slice(1, None))[0] + dense.noise(1)
    dense.check(np.array([source, target + spline(dense, 1, 0.3)(source - centre)]))


@pytest.mark.parametrize("triangular", [False, True])
def test_lmc_of_low_rank(triangular):
    dense = exact(fj.LMC(rank=2, triangular=triangular), types="abc")
    loadings = dense.draw("link.loadings", stats.norm(), 3, 2)
    common = [dense.field(f"common{k}", scaled=False) for k in (1, 2)]
    mixed = np.tensordot(np.tril(loadings) if triangular else loadings, common, 1)
    dense.check(dense.intercepts() + mixed)


def test_shared_component():
    dense = exact("shared")
    shared = dense.draw("link.loadings", stats.norm(), 2)[:, None, None] * dense.field(
        "shared", False
    )
    dense.check(dense.intercepts() + shared + np.array([dense.field("a"), dense.field("b")]))


def test_bivariate_matern():
    dense = Dense(joint(fj.BivariateMatern(length=0.3), kernel={"a": Matern(nu=0.5)}))
    shapes = (0.5, *dense.parameters("a")), (1.5, *dense.parameters("b")), (1.0, 1.0, 0.3)
    first, second, cross = (circulant_spectrum(*shape) for shape in shapes)
    # The greatest correlation that is valid, by search.
    omega = np.r_[0, np.logspace(-3, 7, 200_001)]
    one, two, both = (
        circulant_spectrum(nu, scale, length)[0]
        * (1 + (omega * length) ** 2 / (2 * nu)) ** -(nu + 0.5)
        for nu, scale, length in shapes
    )
    cross *= dense.draw("link.coherence", stats.uniform(-1, 2)) * np.sqrt(one * two / both**2).min()
    # The white values belong to the orthonormal waves cos ωx + sin ωx.
    angle = np.pi / CELLS * np.outer(np.arange(2 * CELLS), np.arange(2 * CELLS))
    waves = (np.cos(angle) + np.sin(angle)) / np.sqrt(2 * CELLS)
    za, zb = (dense.white(name, 1, 2 * CELLS) @ waves for name in "ab")
    a = za @ circulant(np.sqrt(first))
    b = a @ circulant(cross / first) + zb @ circulant(np.sqrt(second - cross**2 / first))
    dense.check(dense.intercepts() + np.array([a, b])[..., :CELLS])


@pytest.mark.parametrize("order", [1, 2])
def test_the_splines_prior_is_a_random_walk(order):
    walk = joint(fj.SplineLink(order=order)).spec.link_term.curve.walk
    steps = np.diff(walk, order, axis=0)
    covariance = steps @ steps.T
    np.testing.assert_allclose(covariance / covariance[0, 0], np.eye(15 - order), atol=1e-9)
