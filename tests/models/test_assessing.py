"""Comparison, inclusion and checks, on real fits of one small Gaussian design."""

import itertools
import warnings

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from scipy.special import logsumexp, softmax

import fanova_jax as fj
from fanova_jax.design.formula import parse_formula
from fanova_jax.kernels import Matern, White
from fanova_jax.posterior.inclusion import submodels
from tests import textbook
from tests.effects.designs import BALANCED, DESIGNS, TWO_WAY
from tests.models.made_gaussian import arbitrary_fit

pytestmark = pytest.mark.filterwarnings("ignore:.*trust:fanova_jax.FanovaWarning")

OPTIONS = {"draws": 1000, "chains": 2, "progress": False}
TERMS, LENGTH, NOISE, PRIOR = ["a", "b", "a:b"], 1.5, 0.5, 0.6


def two_way(data, formula="y ~ a * b", unit="rep"):
    """Only the three terms' scales are unknown, so that quadrature can follow."""
    free = Matern(1.5, dist.HalfNormal(PRIOR), LENGTH)
    kernel = {term.name: free for term in parse_formula(formula).terms}
    kernel |= {"mean": Matern(1.5, 1.0, LENGTH), "residual": White(NOISE)}
    options = {"over": "x", "unit": unit, "kernel": kernel, "trend_prior": dist.Normal(0.0, 1.0)}
    return fj.Anova(formula, data, **options)


def simulated(scales, seed=0):
    return two_way(BALANCED).simulate(
        seed, {f"{t}.scale": scale for t, scale in zip(TERMS, scales, strict=True)}
    )


def log_evidence(data, terms, stretch=1.0):
    """By Gauss–Legendre quadrature over the scales, on the dense covariance."""
    along = textbook.matern(textbook.distances(data[["x"]], data[["x"]]), 1.5, 1.0, LENGTH)
    fixed = 1.0 + along + NOISE**2 * np.eye(len(data))
    nodes, weights = np.polynomial.legendre.leggauss(10)
    scales = 3.0 * ((nodes + 1) / 2) ** 2
    logs = np.log(weights * 1.5 * (nodes + 1)) + scipy.stats.halfnorm.logpdf(
        scales, 0, PRIOR * stretch
    )
    parts = np.reshape([TWO_WAY[t](data, data) * along for t in terms], (-1, *along.shape))
    index = np.array(list(itertools.product(range(10), repeat=len(terms))), int)
    covariance, y = fixed + np.tensordot(scales[index] ** 2, parts, 1), data["y"].to_numpy()
    quadratic = np.linalg.solve(covariance, y[:, None])[..., 0] @ y
    density = -(np.linalg.slogdet(covariance)[1] + quadratic + len(y) * np.log(2 * np.pi)) / 2
    return logsumexp(density + logs[index].sum(axis=1))


@pytest.fixture(scope="module")
def data():
    return simulated([0.35, 0.25, 0.2])


@pytest.fixture(scope="module")
def fit(data):
    return two_way(data).fit(**OPTIONS)


@pytest.fixture(scope="module")
def refitted(data):
    """Each unit's log density given the others, with the posterior found again without it."""
    units = data.groupby(["a", "b", "rep"]).ngroup()
    rest = [log_evidence(data[units != unit], TERMS) for unit in range(units.max() + 1)]
    return log_evidence(data, TERMS) - np.array(rest)


def test_loo_agrees_with_refitting(fit, refitted):
    scores = fj.compare({"full": fit}, pointwise=True).loc["full"]
    assert scores[["a", "b", "rep"]].equals(fit.layout.units[["a", "b", "rep"]].rename_axis("unit"))
    assert scores["elpd"].to_numpy() == pytest.approx(refitted, abs=0.05)
    table = fj.compare({"full": fit}).loc["full"]
    assert table["se"] == pytest.approx(np.sqrt(12) * refitted.std(ddof=1), rel=0.03)
    assert table["high_k"] == 0
    for score in (table["log_cpo"], -table["waic"] / 2, -table["dic"] / 2):
        assert score == pytest.approx(refitted.sum(), abs=0.6)


@pytest.mark.slow
def test_loo_with_a_smooth_term_is_the_dense_conditional():
    design = DESIGNS["smooth"]
    fit = design.model().fit(**OPTIONS)
    (mean, covariance), y = design.moments(), design.data["y"].to_numpy()
    rest = [fit.layout.row_unit != unit for unit in range(8)]
    expected = [textbook.log_density(y[k], mean[k], covariance[np.ix_(k, k)]) for k in rest]
    expected = textbook.log_density(y, mean, covariance) - np.array(expected)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fj.FanovaWarning)
        scores = fj.compare({0: fit}, pointwise=True)
    assert ((abs(scores["elpd"].to_numpy() - expected) < 0.1) | scores["high_k"]).all()
    # The warning's remedy serves every unit. Over seeds, the two most surprising units' Monte Carlo
    # errors have an sd of about 0.1, and the others' of 0.03.
    errors = fj.compare({0: fit}, folds=8, pointwise=True)["elpd"].to_numpy() - expected
    assert (abs(errors) < np.where(np.isin(range(8), [2, 6]), 0.35, 0.1)).all()


def test_k_fold_never_sees_its_fold(fit, data):
    scores = fj.compare({"full": fit}, folds=2, pointwise=True)["elpd"].to_numpy()
    # Folds take units in turn, so the first is every cell's first replicate.
    hidden = (data["rep"] == 0).to_numpy()
    scales = np.random.default_rng(0).normal(size=(4000, 3)) * PRIOR
    along = textbook.matern(textbook.distances(data[["x"]], data[["x"]]), 1.5, 1.0, LENGTH)
    parts = np.array([TWO_WAY[term](data, data) * along for term in TERMS])
    covariance = 1.0 + along + NOISE**2 * np.eye(len(data)) + np.tensordot(scales**2, parts, 1)

    def density(rows):
        block, y = covariance[:, rows][:, :, rows], data["y"].to_numpy()[rows]
        quadratic = np.linalg.solve(block, y[:, None])[..., 0] @ y
        return -(np.linalg.slogdet(block)[1] + quadratic + len(y) * np.log(2 * np.pi)) / 2

    weights, everything = softmax(density(~hidden)), np.ones(len(data), bool)
    expected = logsumexp(density(everything) - density(np.arange(len(data)) >= 5), b=weights)
    assert scores[0] == pytest.approx(expected, abs=0.06)


def test_units_are_paired_whatever_the_formula(fit, data):
    other = arbitrary_fit(
        DESIGNS["balanced"], 30, model=_fixed(data.sample(frac=1, random_state=0))
    )
    fits = {"full": fit, "b alone": other}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fj.FanovaWarning)
        table, each = fj.compare(fits), fj.compare(fits, pointwise=True)
        alone = fj.compare({"b": other}, pointwise=True).sort_values(["a", "b", "rep"])
    difference = alone["elpd"].to_numpy() - each.loc["full", "elpd"].to_numpy()
    assert each.loc["b alone", "elpd"].to_numpy() == pytest.approx(alone["elpd"].to_numpy())
    assert table["elpd_diff"].tolist() == pytest.approx([0, -abs(difference.sum())])
    assert table["se_diff"].iloc[1] == pytest.approx(np.sqrt(12) * difference.std(ddof=1))
    ours, theirs = (fitted.to_arviz().log_likelihood["y"] for fitted in fits.values())
    assert all((ours[name].values == theirs[name].values).all() for name in ("a", "b", "rep"))


def _fixed(data, over="x", unit=("a", "rep")):
    kernel = dict.fromkeys(["mean", "b"], Matern(1.5, 1.0, LENGTH)) | {"residual": White(NOISE)}
    return fj.Anova("y ~ b", data, over=over, unit=unit, kernel=kernel)


def test_fits_of_other_data_are_refused(fit, data):
    moved = data.assign(y=np.roll(data["y"], 1))
    for table, message in [
        (data.iloc[1:], "different data"),
        (data.assign(y=2 * data["y"]), "different data"),
        (moved, "different units or at different sites"),
    ]:
        with pytest.raises(fj.InputError, match=message):
            fj.compare(
                {"one": fit, "other": arbitrary_fit(DESIGNS["balanced"], model=_fixed(table))}
            )
    for options in [{"by": "cell"}, {"folds": 1}, {"folds": 13}, {"blocks": 6}, {"draws": 2}]:
        with pytest.raises(fj.InputError):
            fj.compare({"one": fit}, **options)
    with pytest.raises(fj.InputError, match="dict of fits"):
        fj.compare([fit])


def test_an_outlying_unit_is_flagged(data):
    wild = data.assign(y=data["y"] + 25 * (data.index < 5) * np.sin(data["x"]))
    with pytest.warns(fj.FanovaWarning, match="Pareto k is too high.*folds=10"):
        table = fj.compare({"wild": two_way(wild).fit(**OPTIONS)}, pointwise=True)
    assert table["high_k"].iloc[0]


def test_arviz_finds_the_same_loo(fit):
    az = pytest.importorskip("arviz")
    loo = az.loo(fit.to_arviz())
    elpd = loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo
    assert elpd == pytest.approx(fj.compare({0: fit})["elpd"].item(), abs=0.02)
    with pytest.warns(fj.FanovaWarning, match="log likelihood is left out"):
        assert not hasattr(fj.Fit(fit.draws, None).to_arviz(), "log_likelihood")


def test_inclusion_agrees_with_quadrature(fit, data):
    models = [[], ["a"], ["b"], ["a", "b"], TERMS]
    member = np.array([[term in subset for term in TERMS] for subset in models])
    table = fit.inclusion(details=True)
    for column, stretch in [("probability", 1), ("narrower_prior", 0.5), ("wider_prior", 2)]:
        weights = softmax([log_evidence(data, subset, stretch) for subset in models])
        assert table[column].to_numpy() == pytest.approx(weights @ member, abs=0.02)
        if stretch == 1:
            assert 0.1 < weights.max() < 0.9, "the data should leave the question open"
            assert (abs(table[column] - weights @ member) < 4 * table["mc_error"] + 1e-3).all()
            ours = fit.inclusion(submodels=True)["probability"]
            assert ours[["1", "a", "b", "a + b", "a + b + a:b"]].values == pytest.approx(
                weights, abs=0.02
            )
    assert table["prior_probability"].tolist() == [0.6, 0.6, 0.2]
    pd.testing.assert_series_equal(fit.inclusion(), table["probability"])


def test_a_fixed_scale_is_switched_off_too():
    design = DESIGNS["unbalanced and missing"]
    (mean, covariance), data = design.moments(), design.data
    without = covariance - design.covariance("a", data, data)
    logs = [textbook.log_density(data["y"], mean, matrix) for matrix in (covariance, without)]
    ours = arbitrary_fit(design).inclusion(submodels=True)["probability"]
    assert np.log(ours["a"] / ours["1"]) == pytest.approx(logs[0] - logs[1], abs=1e-6)


@pytest.mark.parametrize(
    "formula, count", [("a * b", 5), ("a * b * c", 19), ("a / b", 3), ("a * slope(x)", 5)]
)
def test_submodels_respect_hierarchy(formula, count):
    assert len(set(submodels(parse_formula(f"y ~ {formula}").terms))) == count


def test_checks_pass_the_true_model_and_flag_a_wrong_residual(fit, data, tmp_path):
    assert not fit.checks()["flagged"].any()
    levels = np.random.default_rng(0).normal(size=12).repeat(5)
    wrong = two_way(data.assign(y=data["y"] + 1.5 * levels)).fit(**OPTIONS)
    table = wrong.checks()
    assert (
        table.loc["residual correlation", "flagged"]
        and not table.loc["prior predictive", "flagged"]
    )
    titles = [ax.get_title() for ax in wrong.plot_checks().axes]
    assert "residual correlation: flagged" in titles


def test_the_report_has_the_checks_or_says_why_not(fit, tmp_path, monkeypatch):
    monkeypatch.setattr("fanova_jax.display.report.page.standard_sections", lambda fit: {})
    fit.report(tmp_path / "with.html")
    fj.Fit(fit.draws, None).report(tmp_path / "without.html")
    assert "residual correlation" in (tmp_path / "with.html").read_text(encoding="utf-8")
    assert "could not be run" in (tmp_path / "without.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("interaction, truth", [(1.0, "a + b + a:b"), (0.0, "a + b")])
def test_inclusion_finds_the_true_model(interaction, truth):
    """With default priors, on a 3 × 2 design with four curves of twelve sites in each cell."""
    from tests.effects.designs import crossed, table

    rows, chosen = table(crossed([4] * 6), np.linspace(0, 1, 12)[:, None]), []
    prior = fj.Anova("y ~ a * b", rows, over="x", unit="rep")
    # A level or a floor in the truth would be an interaction, whatever its scale.
    names = [name for name in prior.space.names if not name.endswith(("level", "floor"))]
    params = {name: 0.3 if "length" in name else 1.0 for name in names}
    params |= {"a:b.scale": interaction, "residual.scale": 0.4, "residual.noise": 0.2}
    for seed in range(30):
        model = fj.Anova("y ~ a * b", prior.simulate(seed, params), over="x", unit="rep")
        fitted = model.fit(seed, chains=2, draws=300, progress=False)
        chosen.append(fitted.inclusion(submodels=True, draws=600).index[0])
    print(truth, chosen.count(truth), "of", len(chosen))
    assert chosen.count(truth) >= 0.85 * len(chosen)
