"""`variance=`, `fit.spread()`, and bands that match Welch's where the spread changes."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.cli import main
from fanova_jax.kernels import Matern
from tests.effects.spread.made import RISING, curves

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
SAMPLE = ("chain", "draw")
DATA = curves((6, 16), effect=6)


def model_of(data=DATA, formula="y ~ g", **options):
    return fj.Anova(formula, data, over="x", unit="rep", **options)


def fitted(model):
    return model.fit(chains=2, draws=500, warmup=100, progress=False)


@pytest.fixture(scope="module")
def fit():
    return fitted(model_of())


def test_bands_are_as_wide_as_welchs_where_the_smaller_group_is_the_noisier(fit):
    a, b = (part.pivot(index="rep", columns="x", values="y") for _, part in DATA.groupby("g"))
    welch = stats.ttest_ind(b, a, equal_var=False).confidence_interval()
    ours = fj.band(fit.contrast("g", "b", "a"), simultaneous=False)
    ratio = (ours["upper"] - ours["lower"]) / (welch.high - welch.low)
    assert ratio.min() > 0.55 and ratio.max() < 1.5 and 0.75 < ratio.median() < 1.2


def test_the_spread_is_by_group_and_site_and_shows_its_uncertainty(fit):
    spread = fit.spread()
    assert spread.dims == (*SAMPLE, "g", "x")
    limits, truth = fj.band(spread), np.outer([3, 1], RISING)
    assert ((limits["lower"] < truth) & (truth < limits["upper"])).all()
    small, large = np.log(spread).std(SAMPLE).mean("x").to_numpy()
    assert 0.08 < large < small < 0.4


def test_a_new_unit_has_its_groups_spread_at_and_between_the_sites(fit):
    new = {"g": ["a", "b", "b", "b"], "x": [7.0, 7.0, 0.0, 6.5], "rep": range(4)}
    sd = (fit.predict(new, "observation") - fit.predict(new)).std(SAMPLE)
    spread = fit.spread().mean(SAMPLE).to_numpy()
    expected = [spread[0, 7], spread[1, 7], spread[1, 0], spread[1, 6:].mean()]
    np.testing.assert_allclose(sd, expected, rtol=0.2)


def test_a_saved_fit_keeps_its_spread_and_estimates_nothing_again(fit, tmp_path, monkeypatch):
    fit.save(tmp_path / "fit.nc")
    monkeypatch.delattr("fanova_jax.models.variance.estimate_spread")
    loaded = fj.load(tmp_path / "fit.nc")
    assert str(loaded.model) == str(fit.model) and loaded.verdict == fit.verdict
    np.testing.assert_array_equal(loaded.spread(), fit.spread())


@pytest.mark.slow
def test_inclusion_finds_a_clear_effect(fit):
    assert fit.inclusion(draws=200)["g"] > 0.9


@pytest.mark.parametrize(
    ("options", "along", "groups"),
    [
        ({}, True, True),
        ({"variance": "constant"}, False, False),
        ({"variance": "domain"}, True, False),
        ({"variance": "G"}, False, True),
        ({"kernel": Matern()}, False, False),
        ({"kernel": Matern(), "variance": ["g", "domain"]}, True, True),
    ],
)
def test_the_model_has_what_was_asked_for(options, along, groups):
    text = " ".join(str(model_of(**options)).split())
    assert ("s(x) · " in text, "a multiplier" in text) == (along, groups)
    assert ("floor(" in text) == ("noise is at least 1%" in text) == ("kernel" not in options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "dose"}, "variance names 'dose'.*'domain', 'g'"),
        ({"variance": ["auto", "g"]}, "variance names 'auto'"),
        ({"variance": 3}, "variance must be"),
        ({"variance": "domain", "family": "poisson"}, "follows from its mean"),
    ],
)
def test_what_cannot_be_had_is_refused(options, message):
    with pytest.raises(fj.InputError, match=message):
        model_of(DATA.assign(y=DATA["y"].abs().round()), **options)


@pytest.mark.parametrize(
    ("data", "options", "notice"),
    [
        (DATA, {"solver": "spectral"}, "spectral solver needs stationary kernels"),
        (curves((1, 1)), {"variance": "domain"}, "leave no scatter"),
        (DATA, {"variance": "g", "replicates": fj.kernels.AR1("rep")}, "same in all groups"),
    ],
)
def test_what_is_assumed_instead_is_said(data, options, notice):
    with pytest.warns(fj.FanovaWarning, match=notice):
        assert any(notice in text for text in model_of(data, **options).layout.notices)


def test_the_command_line_takes_it(tmp_path, capsys):
    DATA.to_csv(path := tmp_path / "curves.csv", index=False)
    command = ["fit", str(path), "y ~ g", "--over", "x", "--unit", "rep", "--out", str(tmp_path)]
    assert main([*command, "--variance", "domain", "dose"]) == 2
    assert "variance names 'dose'" in capsys.readouterr().err


def test_the_report_shows_the_spread_and_the_rule(fit, tmp_path):
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert "Spread of units" in page and "simultaneous 95% band leaves out zero" in page


def test_a_contrast_is_drawn_beside_the_raw_difference(fit):
    [dots] = fit.plot_contrast("g", "b", "a").findobj(lambda artist: artist.get_gid() == "raw")
    means = DATA.groupby(["g", "x"])["y"].mean()
    np.testing.assert_allclose(dots.get_ydata(), means["b"] - means["a"])


@pytest.mark.slow
def test_the_sampler_agrees_with_a_long_nuts_run():
    model = model_of()
    ours, nuts = (model.fit(draws=4000, method=m, progress=False) for m in ("auto", "nuts"))
    pairs = [
        (np.log(ours.hyperparameters[k]), np.log(nuts.hyperparameters[k]))
        for k in model.space.names
    ]
    for one, other in [*pairs, (ours.effect("g"), nuts.effect("g"))]:
        assert (abs(one.mean(SAMPLE) - other.mean(SAMPLE)) < 0.08 * other.std(SAMPLE)).all()
        np.testing.assert_allclose(one.std(SAMPLE), other.std(SAMPLE), rtol=0.08)


def test_by_default_groups_that_would_slow_the_fit_greatly_are_pooled_with_a_notice():
    axes = {"a": range(8), "b": range(8), "rep": range(3), "x": range(29)}
    data = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    data["y"] = (
        np.random.default_rng(0).normal(size=len(data)) * 1.4 ** data["a"] * 1.1 ** data["b"]
    )
    with pytest.warns(fj.FanovaWarning, match="levels of 'b', .* --variance domain a b"):
        default = model_of(data, "y ~ a * b")
    asked = model_of(data, "y ~ a * b", variance=["domain", "a", "b"])
    assert [m.recipe()["variance"].multipliers.factors for m in (default, asked)] == [
        ("a",),
        ("a", "b"),
    ]


@pytest.mark.slow
def test_where_the_spread_is_constant_the_default_costs_little_width():
    def width(data, variance):
        limits = fj.band(fitted(model_of(data, variance=variance)).contrast("g", "b", "a"))
        return float((limits["upper"] - limits["lower"]).mean())

    tables = [curves((10, 10), np.ones(8), (1, 1), effect=1, seed=seed) for seed in range(12)]
    ratios = [width(data, "auto") / width(data, "constant") for data in tables]
    print(np.round(ratios, 2))
    assert np.mean(ratios) < 1.1
