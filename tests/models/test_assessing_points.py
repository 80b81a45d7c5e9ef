"""The same tools on counts and point patterns."""

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
import shapely
from scipy.special import logsumexp, softmax

import fanova_jax as fj
from fanova_jax.effects.simulation import draw_prior
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels import Constant, Matern
from fanova_jax.posterior.checks.pairs import pair_correlation
from fanova_jax.posterior.scoring.precisions import Covariance, DensePatch
from tests import textbook
from tests.models.made_cox import HOLED, made_cox_fit

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
OPTIONS = {"chains": 2, "draws": 1000, "progress": False}


def pattern(kind, random):
    places = random.uniform(size=(400, 2)) * (4, 2)
    if kind == "inhibited":
        places = np.indices((28, 14)).reshape(2, -1).T / 7 + random.uniform(0.02, 0.1, (392, 2))
    elif kind == "clustered":
        places = places[:80].repeat(5, axis=0) + random.normal(0, 0.02, (400, 2))
    return pd.DataFrame(places[shapely.contains_xy(HOLED, *places.T)], columns=["x", "y"])


def envelope(kind, seed=0):
    random = np.random.default_rng(seed)
    points = pattern(kind, random)
    model = fj.CoxAnova("~ 1", points, over=["x", "y"], window=HOLED, grid=4)
    draws = made_cox_fit(model, draws=4).draws
    means = draws.patterns.area * len(points) / HOLED.area
    return pair_correlation(draws, random.poisson(means, (99, len(means))))


def test_thinning_is_blind_to_the_places_of_points_simulated_with_a_plain_seed():
    points = pd.DataFrame({"x": np.random.default_rng(0).uniform(size=20_000)})
    model = fj.CoxAnova("~ 1", points, over="x", window=(0, 1), grid=8)
    counts = np.random.default_rng(1).poisson(2500, (99, 8))
    assert not pair_correlation(made_cox_fit(model, draws=4).draws, counts).flagged


@pytest.mark.parametrize("kind, words", [("inhibited", "inhibition"), ("clustered", "cluster")])
def test_the_pair_correlation_tells_inhibition_from_clustering(kind, words):
    check = envelope(kind)
    assert check.replicates.mean(axis=0) == pytest.approx(1, abs=0.15)
    assert check.flagged and words in check.problem


def test_uniform_points_have_uniform_p_values():
    values = [envelope("uniform", seed).p_value for seed in range(10)]
    assert scipy.stats.kstest(values, "uniform").pvalue > 0.01


def joint_from_prior(count=60, **options):
    """A fit whose draws come from the prior, with modest levels."""
    random = np.random.default_rng(0)
    points = pd.DataFrame({"x": random.uniform(size=200), "type": list("ab") * 100})
    points["plot"] = random.integers(2, size=200)
    kernel = Matern(1.5, dist.LogNormal(-1, 0.2), dist.LogNormal(-2, 0.2))
    model = fj.JointCox(
        points, over="x", by="type", window=(0, 1), grid=12, kernel=kernel, **options
    )
    with computing():
        space = model.latent.space()
        each = [draw_prior(model.latent, space, jax.random.key(i), {})[1] for i in range(count)]
        outputs = jax.tree.map(lambda *leaves: np.stack(leaves)[None], *each)
        samples = Samples(outputs, {"lp": np.zeros((1, count))}, {}, [])
        return model.fit_class(model.labelled(samples), model)


def unaliased_share():
    """The share of the Matérn spectrum at the cells that is not folded in from finer waves."""
    omega = 2 * np.pi * (np.fft.fftfreq(24, 1 / 12) + 12 * np.arange(-50, 51)[:, None])
    spectrum = (3 * np.exp(4) + omega**2) ** -2.0
    return np.mean(spectrum[50] / spectrum.sum(axis=0))


@pytest.mark.parametrize(
    "options",
    [
        {"link": "spline", "unstructured": True},
        *({"link": name} for name in ("lmc", "shared", "matern")),
        {"unit": "plot"},
    ],
    ids=str,
)
def test_a_joint_models_draws_have_the_covariance_that_scores_assume(options):
    waves = options.get("link") == "matern"
    count = 240 if waves else 60
    fit = joint_from_prior(count, **options, solver="auto" if waves else "exact")
    with computing():
        seen = Covariance(
            fitted := fit.model.fitted(fit.draws), False, fit.model.computation.scorer.nugget
        )
        state = fitted.normal_vector(seen.components, np.arange(count))
        rows = np.flatnonzero(seen.cluster[fit.layout.row_unit] == 0)
        (batch,) = DensePatch(seen, rows, 0 * rows).batches(state)
    squares = (batch.gradient[:, 0] * state.vector[:, rows]).mean()
    # 60 draws of 24 normals give a standard error of 0.037; the waves' test has four times as many.
    assert squares == pytest.approx(unaliased_share() if waves else 1, abs=0.06 if waves else 0.12)
    if "unit" not in options:
        expected = fit.intensity().transpose("chain", "draw", "type", "x").to_numpy()
        predicted = fit.predict(fit.model.counts.drop(columns="area"))
        assert predicted.values == pytest.approx(expected.reshape(1, count, -1), rel=1e-7)
    assert np.isfinite(fj.compare({0: fit})["elpd"]).all()


def test_a_joint_prediction_between_the_sites_is_the_dense_conditional():
    fit, new = joint_from_prior(400, link="linear", solver="exact"), np.array([[0.01], [0.5]])
    sites, mean, variance = fit.layout.sites, np.zeros((400, 2)), np.zeros((400, 2))
    for draw in range(400):
        params = fit.hyperparameters.isel(chain=0, draw=draw)
        mean[draw] = params["trend.Intercept"].sel(type="b").item()
        for name, weight in [("a", params["link.slope"].item()), ("b", 1.0)]:
            scale, length = params[f"{name}.scale"].item(), params[f"{name}.length"].item()
            among, across = (
                textbook.matern(textbook.distances(sites, x), 1.5, scale, length)
                for x in (sites, new)
            )
            weights = np.linalg.solve(among, across)
            mean[draw] += weight * fit.field(name).to_numpy()[0, draw] @ weights
            variance[draw] += weight**2 * (scale**2 - (across * weights).sum(axis=0))
    rows = {"type": "b", "x": new[:, 0]}
    scores = (fit.predict(rows, "link").to_numpy()[0] - mean) / np.sqrt(variance)
    assert scipy.stats.kstest(scores.ravel(), "norm").pvalue > 0.01
    rate, counts = (fit.predict(rows, kind).to_numpy() for kind in ("mean", "observation"))
    assert np.mean((counts - rate) ** 2 / rate) == pytest.approx(1, abs=0.2)


def test_wild_replicates_are_thinned_before_their_pairs_are_counted():
    random = np.random.default_rng(0)
    model = fj.CoxAnova("~ 1", pattern("uniform", random), over=["x", "y"], window=HOLED, grid=4)
    draws = made_cox_fit(model, draws=4).draws
    means = 1e9 * draws.patterns.area
    check = pair_correlation(draws, random.poisson(means, (9, len(means))))
    assert check.replicates.mean(axis=0) == pytest.approx(1, abs=0.15)


def from_prior(data, effect, count=400_000):
    """Each row's Poisson log likelihood, at draws from the prior of `tiny`, in plain NumPy."""
    random = np.random.default_rng(0)
    sites = np.unique(data["x"])[:, None]
    root = np.linalg.cholesky(textbook.matern(textbook.distances(sites, sites), 1.5, 1.0, 1.5))

    def fields(*shape):
        return random.normal(size=(count, *shape, len(sites))) @ root.T

    contrast = effect * np.abs(random.normal(size=(count, 1))) * fields() / np.sqrt(2)
    eta = (random.normal(0.7, 0.3, (count, 1)) + 0.3 * fields())[:, None, None]
    eta = eta + np.stack([contrast, -contrast], axis=1)[:, :, None] + 0.3 * fields(2, 2)
    eta += random.normal(0, 0.2, (count, 2, 2, 1))
    return scipy.stats.poisson.logpmf(data["y"].to_numpy(), np.exp(eta.reshape(count, -1)))


@pytest.fixture(scope="module")
def tiny():
    index = pd.MultiIndex.from_product([[0, 1], [0, 1], [0.0, 1, 2]], names=["g", "rep", "x"])
    data = index.to_frame(index=False).assign(y=[4, 3, 5, 2, 4, 3, 1, 2, 0, 3, 1, 1])
    kernel = dict.fromkeys(["mean", "residual"], Matern(1.5, 0.3, 1.5))
    kernel |= {"g": Matern(1.5, dist.HalfNormal(0.8), 1.5), "unit": Constant(0.2)}
    options = {"family": "poisson", "kernel": kernel, "trend_prior": dist.Normal(0.7, 0.3)}
    return data, fj.Anova("y ~ g", data, over="x", unit="rep", **options).fit(**OPTIONS)


@pytest.mark.dear
def test_count_loo_and_k_fold_agree_with_the_exact_posteriors(tiny):
    data, fit = tiny
    rows = from_prior(data, 0.8)
    for by, logs in [("unit", rows.reshape(-1, 4, 3).sum(axis=2)), ("observation", rows)]:
        total = logs.sum(axis=1, keepdims=True)
        expected = logsumexp(total) - logsumexp(total - logs, axis=0)
        ours = fj.compare({0: fit}, by=by, pointwise=True)["elpd"].to_numpy()
        assert ours == pytest.approx(expected, abs=0.06)
        if by == "unit":
            ours = fj.compare({0: fit}, folds=4, pointwise=True)["elpd"].to_numpy()
            assert ours == pytest.approx(expected, abs=0.06)


@pytest.mark.dear
def test_count_inclusion_agrees_with_the_exact_evidence(tiny):
    data, fit = tiny
    table, absent = fit.inclusion(details=True, draws=8000).loc["g"], from_prior(data, 0.0)
    assert table["mc_error"] < 0.02
    for column, effect in [("probability", 0.8), ("narrower_prior", 0.4), ("wider_prior", 1.6)]:
        logs = [logsumexp(logpmf.sum(axis=1)) for logpmf in (from_prior(data, effect), absent)]
        assert table[column] == pytest.approx(softmax(logs)[0], abs=0.03)


@pytest.mark.slow
def test_compare_tells_a_strong_link_from_independence():
    options = {"over": "x", "by": "type", "window": (0, 1), "grid": 64}
    start = pd.DataFrame({"x": [0.2, 0.7], "type": ["a", "b"]})
    params = {"trend.Intercept": 9.0, "a.scale": 1.0, "b.scale": 0.1}
    prior = fj.JointCox(start, **options)
    params["link.slope"] = np.reshape(-1.0, _shape(prior))
    points = prior.simulate(0, params | {"a.length": 0.04, "b.length": 0.2})
    links = ["linear", "independent"]
    fits = {
        k: fj.JointCox(points, link=k, **options).fit(**OPTIONS | {"draws": 400}) for k in links
    }
    table = fj.compare(fits)
    assert table.index[0] == "linear" and table["elpd_diff"].iloc[1] < -3 * table["se_diff"].iloc[1]
    folded = fj.compare({0: fits["linear"]}, folds=4)["elpd"].item()
    # Estimating p parameters costs p / 2, and a third more from three quarters of the data.
    assert folded == pytest.approx(table["elpd"].iloc[0] - table["p_loo"].iloc[0] / 6, abs=3)
    rows = fits["linear"].model.counts
    expected = fits["linear"].intensity().transpose("chain", "draw", "type", "x").to_numpy()
    assert fits["linear"].predict(rows.drop(columns="area")).values == pytest.approx(
        expected.reshape(2, 400, -1)
    )
    assert not fits["linear"].checks()["flagged"].any()


def _shape(model):
    return model.space.parameters[model.space.names.index("link.slope")].prior.shape()


def test_a_saved_single_pattern_is_scored_by_blocks_and_checked(tmp_path):
    points = pattern("inhibited", np.random.default_rng(0))
    model = fj.CoxAnova("~ 1", points, over=["x", "y"], window=HOLED, grid=4)
    made_cox_fit(model, size=0.05, draws=15).save(tmp_path / "fit.nc")
    fit = fj.load(tmp_path / "fit.nc")
    table = fj.compare({"one": fit}, blocks=4, pointwise=True)
    assert table.index.names == ["fit", "block"] and len(table) == 4 and (table["elpd"] < 0).all()
    assert fit.effect("mean", at=[[0.3, 0.2], [3.0, 1.0]]).shape == (2, 15, 2)
    assert "inhibition" in fit.checks().loc["pair correlation", "problem"]
    with pytest.raises(fj.InputError, match="only one unit"):
        fj.compare({"one": fit}, by="unit")
