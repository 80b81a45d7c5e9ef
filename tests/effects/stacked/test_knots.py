"""Dense curves on knots, against the dense computation at all their sites."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax import kernels as k
from tests import textbook
from tests.effects.stacked.made import NOISE_PRIOR, evaluate

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
X, UNITS = np.sort(np.random.default_rng(0).uniform(-1, 1, 400) + 2.5 * np.arange(400)) / 1000, 12
APART = textbook.distances(X[:, None], X[:, None])
SMOOTH, EFFECT = textbook.matern(APART, 2.5, 1, 0.15), textbook.matern(APART, 2.5, 0.7, 0.2)
KERNELS = {
    "mean": k.Matern(2.5, 0.7, 0.2),
    "g": k.Matern(2.5, 0.7, 0.2) + k.White(0.05),
    "residual": k.Matern(2.5, 1.0, 0.15) + k.White(NOISE_PRIOR),
}


def dense(noise, residual=SMOOTH, effect=0.0, gaps=(), **options):
    root = np.linalg.cholesky(residual + noise**2 * np.eye(len(X)))
    y = np.random.default_rng(1).normal(size=(UNITS, len(X))) @ root.T + np.sin(6 * X)
    y[UNITS // 2 :] += effect
    rep, site = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"g": rep // (UNITS // 2), "rep": rep, "x": X[site], "y": y.ravel()})
    data["age"] = np.cos(rep)
    return y, fj.Anova("y ~ g", data.drop(list(gaps)), over="x", unit="rep", **options)


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_effects_are_within_a_tenth_of_a_posterior_sd_and_the_noise_within_a_percent(noise, x64):
    y, anova = dense(noise, kernel=KERNELS, trend="0")
    model, white = anova.computation.sampling.stacking.model, np.eye(len(X))
    assert len(model.knots.at) < len(X) / 3 and "splines" in str(anova)
    halves = y.reshape(2, -1, len(X)).mean(axis=1)
    prior, error = (EFFECT + 0.05**2 * white) / 2, (SMOOTH + noise**2 * white) / UNITS
    mean, covariance = textbook.conditional(
        prior, prior, prior + error, (halves[0] - halves[1]) / 2
    )
    sd, random = np.sqrt(np.diag(covariance)), np.random.default_rng(0)
    size, draws = model.program.noise_sizes(model.start)[1], []
    for seed in range(600):
        pair = np.outer([1, -1], random.normal(size=size))
        each = (evaluate(model, np.log([noise]), drawing=x, seed=seed)[2] for x in pair)
        draws.append([outputs.effects["g"][0] for outputs in each])
    assert np.abs((np.mean(draws, axis=(0, 1)) - mean) / sd).max() < 0.1
    assert np.mean(np.std(draws, axis=(0, 1)) / sd) == pytest.approx(1, abs=0.05)

    def exact(noise):
        error = SMOOTH + noise**2 * white
        within = np.linalg.svd(y - halves.repeat(UNITS // 2, axis=0), full_matrices=False)
        rows = (within.S[:, None] * within.Vh)[: UNITS - 2]
        total = textbook.log_density(rows, None, error).sum()
        total += textbook.log_density(halves.mean(axis=0), None, EFFECT + error / UNITS)
        return total + textbook.log_density(
            (halves[0] - halves[1]) / 2, None, prior + error / UNITS
        )

    steps = noise * np.exp([-0.01, 0, 0.01])
    ours = np.polyfit(np.log(steps), [evaluate(model, np.log([x]))[0] for x in steps], 2)
    theirs = np.polyfit(np.log(steps), [exact(x) for x in steps], 2)
    # What the knots leave of the two rows with effects says nothing of the noise.
    assert (UNITS - 2) / UNITS < ours[0] / theirs[0] < 1
    assert ours[1] / ours[0] / 2 == pytest.approx(theirs[1] / theirs[0] / 2, abs=0.01)


def test_a_covariates_coefficient_is_that_of_the_dense_computation(x64):
    prior = {"trend": "0 + age", "trend_prior": dist.Normal(0.0, 2.0)}
    y, anova = dense(0.3, effect=np.cos(np.arange(6, 12))[:, None], kernel=KERNELS, **prior)
    model, white = anova.computation.sampling.stacking.model, np.eye(len(X))
    signs = np.repeat([1, -1], UNITS // 2)
    covariance = np.kron(np.eye(UNITS), SMOOTH + 0.3**2 * white)
    covariance += np.kron(np.outer(signs, signs) / 2, EFFECT + 0.05**2 * white)
    covariance += np.tile(EFFECT, (UNITS, UNITS))
    weights = np.linalg.solve(covariance, age := np.cos(np.arange(UNITS)).repeat(len(X)))
    precision = weights @ age + 1 / 2**2
    mean, above = (
        2 * evaluate(model, np.log([0.3]), renewal=np.full(1, float(z)))[1].coefficients[0]
        for z in (0, 1)
    )
    assert model.knots and abs(mean - weights @ y.ravel() / precision) < 0.1 * precision**-0.5
    assert above - mean == pytest.approx(precision**-0.5, rel=0.02)


@pytest.mark.parametrize(
    "settings",
    [
        {"residual": textbook.matern(APART, 0.5, 1, 0.02)},
        {"effect": 2.0 * (abs(X - 0.5) < 0.005)},
        {"solver": "exact"},
    ],
    ids=["rough units", "a narrow effect", "exact asked for"],
)
def test_there_are_no_knots_where_they_would_lose_something(settings):
    assert "splines" not in str(dense(0.05, kernel=KERNELS, **settings)[1])


# Single values here and there, a long stretch in half of one group, and a curve's end.
GAPS = {
    *range(7, 4800, 61),
    *(400 * np.arange(3)[:, None] + np.arange(150, 190)).ravel(),
    *range(4780, 4800),
}


@pytest.mark.parametrize("noise", [0.05, 1.0])
def test_bridged_curves_are_least_squares_on_what_was_seen(noise):
    y, anova = dense(noise, gaps=GAPS, kernel=KERNELS, trend="0")
    model = anova.computation.sampling.stacking.model
    knots, bridged, freedom = model.knots, model.bridged, np.zeros(len(X))
    seen = ~np.isin(np.arange(y.size), list(GAPS)).reshape(y.shape)
    in_gap = (knots.at >= 150) & (knots.at < 190)
    assert bridged.missing[:3, in_gap].all() and not bridged.missing[3:, in_gap].any()
    whole = np.diag(np.linalg.inv(knots.to_sites @ knots.to_sites.T))
    for unit, (curve, sites) in enumerate(zip(bridged.curves, seen, strict=True)):
        basis, known = knots.to_sites.T[sites], ~bridged.missing[unit]
        inverse = np.linalg.pinv(basis, rcond=1e-4)
        values, close = inverse @ y[unit, sites], {"atol": 0.01 * noise}
        np.testing.assert_allclose((curve @ knots.from_sites)[known], values[known], **close)
        left = knots.leftover(curve)[sites]
        np.testing.assert_allclose(left, y[unit, sites] - basis @ values, **close)
        raised = np.square(inverse).sum(axis=1) / whole - 1
        np.testing.assert_allclose(bridged.ignored[unit, known], raised[known], atol=0.01)
        freedom[sites] += (1 - np.diag(basis @ inverse)) / UNITS
    np.testing.assert_allclose(bridged.freedom, freedom, atol=0.01)


def test_there_are_no_knots_where_bridging_would_leave_out_much_noise():
    assert "splines" not in str(dense(0.3, gaps=range(0, 4800, 7), kernel=KERNELS)[1])


@pytest.mark.slow
@pytest.mark.parametrize(("trend", "gaps"), [("1", ()), ("1 + age", ()), ("1 + age", GAPS)])
def test_a_default_fit_names_its_knots_and_agrees_with_the_exact_one(trend, gaps):
    models = (dense(0.3, effect=X, gaps=gaps, trend=trend, solver=s)[1] for s in ("auto", "exact"))
    fit, exact = (model.fit(progress=False) for model in models)
    assert fit.verdict.trusted and any("splines" in note for note in fit.verdict.notes)
    assert any("bridge" in note for note in fit.verdict.notes) == bool(gaps)
    assert not any("splines" in note for note in exact.verdict.notes)
    ours, theirs = (np.concatenate(each.effect("g").values) for each in (fit, exact))
    assert np.sqrt(np.mean(((ours.mean(0) - theirs.mean(0)) / theirs.std(0)) ** 2)) < 0.1
    assert np.mean(ours.std(0) / theirs.std(0)) == pytest.approx(1, abs=0.05)
    assert fit.check_approximation().loc["g", "shift"] < 0.1
