"""The Gaussian samplers against a posterior known by quadrature."""

import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.stats

import fanova_jax as fj
from fanova_jax.inference import fitting
from fanova_jax.inference.metropolis import proposals, warmup
from fanova_jax.kernels import Matern, White
from fanova_jax.models import base
from tests import textbook
from tests.effects.designs import ONE_WAY
from tests.inference.agreement import assert_matches

DATA = ONE_WAY.assign(y=0.5 * ONE_WAY["y"] + 0.4 * ONE_WAY["a"] * np.sin(ONE_WAY["x"]))


def make_model():
    kernel = {
        "mean": Matern(1.5, 1.0, 1.0),
        "a": Matern(1.5, dist.HalfNormal(1.0), 2.0),
        "residual": White(dist.LogNormal(-1.0, 0.5)),
    }
    return fj.Anova("y ~ a", DATA, over="x", unit="rep", kernel=kernel, trend="0")


@pytest.fixture(scope="module")
def model():
    return make_model()


@pytest.fixture(scope="module")
def known():
    """Means and sds of the scale, the noise and the first level's effect."""
    apart = textbook.distances(DATA[["x"]], DATA[["x"]])
    mean = textbook.matern(apart, 1.5, 1, 1)
    effect = textbook.centred(DATA, DATA, "a", 3) * textbook.matern(apart, 1.5, 1, 2)
    weights, firsts, seconds = [], [], []
    for scale in (np.arange(90) + 0.5) * 0.05:
        for noise in (np.arange(40) + 0.5) * 0.025:
            scaled = scale**2 * effect
            covariance = mean + scaled + noise**2 * np.eye(len(DATA))
            prior = scipy.stats.halfnorm.pdf(scale) * scipy.stats.lognorm.pdf(
                noise, 0.5, 0, np.exp(-1)
            )
            weights.append(prior * np.exp(textbook.log_density(DATA["y"], None, covariance)))
            centre, spread = textbook.conditional(scaled[:5, :5], scaled[:5], covariance, DATA["y"])
            firsts.append([scale, noise, *centre])
            seconds.append(np.square(firsts[-1]) + [0, 0, *np.diag(spread)])
    first, second = (np.average(moment, axis=0, weights=weights) for moment in (firsts, seconds))
    return first, np.sqrt(second - first**2)


def quantities(fit):
    scalars = [
        fit.hyperparameters[name].to_numpy()[..., None] for name in ("a.scale", "residual.noise")
    ]
    return np.concatenate([*scalars, fit.effect("a").sel(a=0)], axis=-1)


@pytest.mark.parametrize("method", ["auto", "nuts"])
def test_exact_samplers_find_the_known_posterior(model, known, method):
    fit = model.fit(method=method, draws=2000, progress=False)
    assert fit.verdict.trusted
    assert fit.draws.run["method"] == {"auto": "gibbs", "nuts": "nuts"}[method]
    assert_matches(quantities(fit), *known)


def test_plain_metropolis_finds_the_known_posterior(known, never_stack):
    fit = make_model().fit(draws=2000, progress=False)
    assert fit.verdict.trusted and fit.draws.run["method"] == "metropolis"
    assert_matches(quantities(fit), *known)


@pytest.mark.parametrize("runs_on", [False, True])
def test_screened_moves_of_all_terms_find_the_known_posterior(known, runs_on, monkeypatch):
    """As a dear likelihood gets them. Running on goes back to one term at a time."""
    monkeypatch.setattr(fitting, "SCREENED_FLOPS", 0)
    monkeypatch.setattr(fitting, "CHEAP_FLOPS", 0)
    monkeypatch.setattr(warmup, "JOINT_ACCEPTANCE", 0.3)
    shortfalls = iter([2.0, 2.0, 0.0] if runs_on else [0.0])
    monkeypatch.setattr(base, "_shortfall", lambda drawn: next(shortfalls))
    fit = make_model().fit(progress=False)
    assert fit.verdict.trusted and fit.draws.run["thinning"] == (4 if runs_on else 1)
    halves = (fit.draws.sample_stats["acceptance_rate"] % 1 > 0).any()
    assert halves == runs_on
    assert_matches(quantities(fit), *known)


@pytest.mark.parametrize("stacks", [False, True])
def test_a_residual_that_carries_the_terms_finds_it_even_by_a_wrong_slope(
    known, stacks, monkeypatch, request
):
    if not stacks:
        request.getfixturevalue("never_stack")
    monkeypatch.setattr(fitting, "CHEAP_FLOPS", 0)
    monkeypatch.setattr(warmup, "JOINT_ACCEPTANCE", 2)
    monkeypatch.setattr(proposals, "_regress", lambda x, y, _: np.full((1, y.shape[1]), 3.0))
    assert_matches(quantities(make_model().fit(draws=2000, progress=False)), *known)


@pytest.mark.slow
def test_balancing_finds_the_known_posterior(known, always_balance):
    fit = make_model().fit(draws=2000, progress=False)
    assert fit.verdict.trusted and fit.draws.run["method"] == "gibbs"
    assert_matches(quantities(fit), *known)


def test_laplace_is_near_and_says_that_it_is_approximate(model, known):
    fit = model.fit(method="laplace", progress=False)
    assert "pproximate" in fit.verdict.headline and np.isfinite(fit.draws.run["pareto_k"])
    assert (np.abs(np.median(quantities(fit), axis=(0, 1)) - known[0]) < 0.4 * known[1]).all()


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_a_seed_reproduces_a_fit(model):
    first, again, other = (
        model.fit(seed, draws=20, warmup=20, progress=False) for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(quantities(first), quantities(again))
    assert not np.isin(quantities(first), quantities(other)).any()


def test_a_short_run_warns(model):
    with pytest.warns(fj.FanovaWarning, match="too few effective draws"):
        model.fit(draws=20, progress=False)
