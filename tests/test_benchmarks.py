"""The peers are given the model that we fit, and the table's arithmetic favours them."""

import dataclasses
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpyro import handlers
from scipy import stats

from benchmarks import matern, measure, targets
from benchmarks.peers import dense, fft, gibbs, hsgp, models, pacing
from benchmarks.problem import Sines, picked
from benchmarks.processes import run_contestant
from benchmarks.worker import Contestant, Settings
from benchmarks.workloads import bubbles, climate, pairs


def correlation(problem, nu, length):
    distance = np.linalg.norm(problem.sites[:, None] - problem.sites[None], axis=-1)
    return np.where(distance > 0, matern.textbook(nu, np.maximum(distance, 1e-9) / length), 1.0)


@pytest.fixture(scope="module")
def gaussian():
    return climate.cases(Path(), toy=True)["climate"].problem


@pytest.mark.parametrize("nu", [0.3, 1.2, 2.0])
def test_the_table_is_the_bessel_function(nu):
    scaled = np.geomspace(1e-4, 30, 500)
    expected = matern.textbook(nu, scaled)
    np.testing.assert_allclose(matern.tabulated(nu, np.log(scaled)), expected, atol=1e-12, rtol=0)


def test_a_gibbs_draw_of_a_contrast_has_the_textbook_moments(gaussian):
    term, residual = (gibbs.Covariance(gaussian, name) for name in ("rcm", "residual"))
    for part, variance, length in [(term, 0.2, 100.0), (residual, 0.7, 60.0)]:
        part.variance, (part.matrix, part.lower) = variance, part.factor(length)
    prior, noise = 0.2 * correlation(gaussian, 2, 100), 0.7 * correlation(gaussian, 2, 60) / 8
    covariance = np.linalg.inv(np.linalg.inv(prior) + np.linalg.inv(noise))
    average, size = gaussian.y[:1], len(prior)
    mean = gibbs.conditional_fields(term, residual, average, 8, np.zeros((2, 1, size)))
    basis = np.eye(2 * size).reshape(-1, 2, size).swapaxes(0, 1)
    root = gibbs.conditional_fields(term, residual, average, 8, basis) - mean
    np.testing.assert_allclose(mean[0], covariance @ np.linalg.solve(noise, average[0]), atol=1e-6)
    np.testing.assert_allclose(root.T @ root, covariance, atol=1e-8)


def test_gibbs_draws_a_variance_and_a_length_from_their_joint_posterior(gaussian):
    few = dataclasses.replace(gaussian, sites=gaussian.sites[:6])
    fields, random = 5 * (gaussian.y[:1, :6] - 14), np.random.default_rng(0)
    term, draws = gibbs.Covariance(few, "rcm"), []
    term.step = 1.0
    for _ in range(3000):
        term.update(fields, random, gain=0.0)
        draws.append((term.variance, term.length))
    variances, lengths = np.arange(0.5, 1250), np.arange(2.5, 2000, 5)
    matrices = np.array([correlation(few, 2, length) for length in lengths])
    squares = np.linalg.solve(matrices, fields[0]) @ fields[0]
    weights = np.exp(-squares / 2 / variances[:, None]) / variances[:, None] ** 3
    weights /= np.sqrt(np.linalg.det(matrices))
    expected = np.array([weights.sum(1) @ variances, weights.sum(0) @ lengths]) / weights.sum()
    errors = np.std(draws, axis=0) / np.sqrt(measure.convergence(np.array([draws]))[:, 1])
    assert (np.abs(np.mean(draws, axis=0) - expected) < 4 * errors).all()


def likelihood_and_effects(problem, values):
    def evaluate(values):
        model = models.model_of(problem, dense.basis(problem))
        trace = handlers.trace(handlers.substitute(model, values)).get_trace()
        return trace["y"]["fn"].log_factor, trace["effects"]["value"]

    with jax.enable_x64(True):
        return jax.device_get(jax.jit(evaluate)(values))


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_numpyro_has_the_textbook_likelihood(family, gaussian):
    problem = gaussian if family == "gaussian" else bubbles.simulate(3, 500).problem
    random, values = np.random.default_rng(1), {}
    for name, prior in problem.priors().items():
        values[name] = values[f"{name}.squared"] = prior.start() * random.uniform(0.3, 0.6)
        values[f"{name}.squared"] **= 2
    values["unit.white"], effects = random.normal(size=len(problem.y)), {}
    for name, process, root, _ in problem.terms:
        white = values[f"{name}.white"] = random.normal(size=(root.shape[1], len(problem.sites)))
        lower = np.linalg.cholesky(correlation(problem, process.nu, values[f"{name}.length"]))
        effects[name] = values[f"{name}.scale"] * root @ white @ lower.T
    effects["mean"] += values["trend.Intercept"]
    rows = sum(effects[term.name][term.level] for term in problem.terms)[problem.cell]
    if family == "gaussian":
        gaps = problem.y - rows - values["trend.year"] * problem.covariates[0]
        residual = correlation(problem, 2, values["residual.length"])
        density = stats.multivariate_normal(cov=values["residual.scale"] ** 2 * residual)
        expected = density.logpdf(gaps).sum() + gaps.size * np.log(2 * np.pi) / 2
    else:
        rows += values["unit.scale"] * values["unit.white"][:, None]
        expected = (problem.y * rows - problem.area * np.exp(rows)).sum()
    likelihood, some = likelihood_and_effects(problem, values)
    assert likelihood == pytest.approx(expected, rel=1e-6)
    draws = {name: np.asarray(value) for name, value in values.items()}
    named = problem.quantities(draws | {"effects": some, "unit": values["unit.white"]})
    for name, effect in effects.items():
        np.testing.assert_allclose(named[name], effect.flat[picked(effect.size)], atol=1e-6)


@pytest.mark.parametrize("peer", [hsgp, fft])
def test_the_bases_of_waves_have_the_matern_covariance(peer):
    """On boxes so wide that their edges are not felt."""
    if peer is hsgp:
        problem = bubbles.simulate(3, 500).problem
        problem, shape = dataclasses.replace(problem, sines=Sines((48, 40), (4, 3.5))), (1, 48, 40)
    else:
        problem = pairs.simulate("linear", 40).problem
        problem, shape = dataclasses.replace(problem, padding=3.0), (2, 1, 81)

    def field(white):
        return handlers.substitute(basis, {"f.white": white})("f", 1.5, 0.3, 1)[0]

    with jax.enable_x64(True):
        basis = peer.basis(problem)
        root = np.array(jax.jit(jax.jacobian(field))(np.zeros(shape)))
    root = root.reshape(len(root), -1)
    np.testing.assert_allclose(root @ root.T, correlation(problem, 1.5, 0.3), atol=0.005)


def summary(status, rate, **more):
    rates = {"rate": rate, "rate_without_setup": 2 * rate, "rate_while_sampling": 4 * rate}
    return {"status": status, "ess": 500, "r_hat": 1.0, **rates, **more}


def ratio(peers, cache="cold", status="converged"):
    mine = {"cold": summary(status, 120), "warm": summary(status, 300)}
    results = {"cases": {"case": {"ours": mine, "peers": peers}}}
    row = targets.speed(results, "case", ["stan", "pymc"], 20, cache)
    return row.value, row.verdict()


def test_a_ratio_is_against_the_best_peer_at_its_most_generous_rate():
    done, absent = summary("converged", 5), {"status": "absent"}
    assert ratio({"stan": done, "pymc": summary("converged", 2)}) == (24, "met")
    assert ratio({"stan": done, "pymc": summary("stopped", 2)}) == (15, "not met")
    assert ratio({"stan": done, "pymc": summary("stopped", 2)}, "warm") == (30, "met")
    assert ratio({"stan": done, "pymc": absent}) == (24, "met, provisionally")
    assert ratio({"stan": done, "pymc": summary("stopped", 1, ess=5)})[1] == "met, provisionally"
    assert ratio({"stan": absent}) == (None, "not measured")
    assert ratio({"stan": done, "pymc": done}, status="stopped")[1].startswith("not met")


def test_a_peer_pays_only_for_the_draws_that_are_kept():
    chains = [{"effects": np.zeros((count, 1))} for count in (10, 40)]
    draws, seconds = pacing.trimmed(chains, [8.0, 8.0])
    assert (draws["effects"].shape, seconds) == ((2, 10, 1), 5.0)
    assert pacing.trimmed([chains[0], {}], [8.0, 0.0]) is None


def test_the_checks_of_draws_can_fail():
    ours, theirs = (
        {"a": sample} for sample in np.random.default_rng(2).normal(size=(2, 4, 1000, 3))
    )
    assert measure.agreement(ours, theirs)["verdict"] == "agree"
    assert measure.agreement(ours, {"a": theirs["a"] + [0, 0.3, 0]})["differing"] == ["a[1]"]
    assert measure.coverage(ours, {"a": [0, 1.5, 2.5]})["missed"] == ["a[2]"]
    good = measure.summarise(measure.Run(ours, 10.0, 2.0, 4.0), 1000)
    assert good["status"] == "converged"
    rates = [good[key] for key in ("rate", "rate_without_setup", "rate_while_sampling")]
    np.testing.assert_allclose(rates, good["ess"] / np.array([10, 8, 4]))
    stuck = measure.summarise(measure.Run(ours | {"b": np.ones((4, 1000, 1))}, 10.0), 1000)
    assert (stuck["status"], stuck["slowest"], stuck["rate"]) == ("stopped", "b", 0)


def test_a_peer_that_is_not_installed_is_absent(tmp_path):
    peer, settings = Contestant("None", "none", (), "not_installed"), Settings(1, 1, 0, "cpu", 2)
    result = run_contestant(sys.executable, peer, None, settings, tmp_path, 60)
    assert result == ({"status": "absent"}, None)
