"""`family="student"`: what is gross is taken up, and all else is as in the Gaussian model."""

import jax
import numpy as np
import pytest
from numpyro import handlers
from numpyro.infer.util import log_density

import fanova_jax as fj
from fanova_jax.kernels import AR1
from tests.effects.spread.made import curves
from tests.inference.agreement import assert_fits_agree, long_nuts_run

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
SAMPLE = ("chain", "draw")
CLEAN = curves((12, 12), groups=(1, 1), effect=2)
SPOILT = CLEAN.assign(y=CLEAN["y"] * np.where((CLEAN.index == 18) | (CLEAN["rep"] == 20), 10, 1))
SETTINGS = {"chains": 2, "draws": 400, "warmup": 150, "progress": False}


def model_of(data=SPOILT, family="student", **options):
    return fj.Anova("y ~ g", data, over="x", unit="rep", family=family, **options)


@pytest.fixture(scope="module")
def fit():
    return model_of().fit(**SETTINGS)


def test_a_slipped_value_and_a_wild_unit_leave_the_effect_as_the_others_give_it(fit):
    cells = CLEAN[CLEAN["y"] == SPOILT["y"]].groupby(["g", "x"])["y"]
    means, errors = cells.mean(), np.hypot(cells.sem()["a"], cells.sem()["b"])
    contrast = fit.contrast("g", "b", "a")
    assert (abs(contrast.mean(SAMPLE) - (means["b"] - means["a"])) < 1.5 * errors).all()
    np.testing.assert_allclose(contrast.std(SAMPLE), errors, rtol=0.4)
    between, within = np.mean((means["b"] - means["a"]) ** 2) / 4, cells.var(ddof=0).mean()
    share = fit.table().loc["g", "variance_share"]
    assert share == pytest.approx(between / (between + within), abs=0.1)


def test_a_wild_units_noise_is_not_taken_for_that_of_all(fit):
    others = model_of(CLEAN[CLEAN["rep"] != 20], "gaussian").fit(**SETTINGS)
    ours, theirs = (each.hyperparameters["residual.noise"] for each in (fit, others))
    assert abs(ours.mean() - theirs.mean()) < theirs.std()


def test_gross_values_do_not_set_the_figures_scales(fit):
    reach = max(fit.plot_effects("g").axes[0].get_ylim())
    assert reach < 1.5 * abs(fj.band(fit.effect("g"))["upper"]).max()
    figure = fit.plot_cell_means()
    assert max(figure.axes[0].get_ylim()) < 2 * CLEAN["y"].max()
    assert any("far off this scale" in text.get_text() for text in figure.texts)


def test_they_are_a_note_and_no_misfit(fit):
    assert any("rep=20" in note and "Student tails" in note for note in fit.verdict.notes)
    assert not any("sds from the others" in misfit for misfit in fit.verdict.misfits)


def test_a_saved_fit_predicts_the_same_with_rare_gross_values(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, new = fj.load(tmp_path / "fit.nc"), {"g": "a", "x": 2.5, "rep": range(200)}
    drawn = fit.predict(new, "observation")
    np.testing.assert_array_equal(loaded.predict(new, "observation"), drawn)
    assert loaded.table().equals(fit.table()) and str(loaded.model) == str(fit.model)
    z = abs(drawn - drawn.median()) / (drawn.quantile(0.84) - drawn.median())
    assert 0 < (z > 7).mean() < 1e-3


def test_left_out_units_are_scored_as_measured_and_the_spoilt_ones_worst(fit):
    with pytest.warns(fj.FanovaWarning, match="tails are integrated out approximately"):
        scores = fj.compare({"student": fit}, pointwise=True, draws=50)
    worst = scores.nsmallest(2, "elpd")
    assert worst["rep"].tolist() == [20, 2] and worst["elpd"].min() > -150
    assert worst["elpd"].max() < scores["elpd"].median() - 10


def test_the_numpyro_model_has_the_departures_and_their_density(x64):
    model = model_of()
    tailed, values = model.computation.tailed, {p.name: p.start for p in model.space.parameters}
    numpyro_model = handlers.substitute(model.numpyro_model, values)
    found = jax.jit(lambda b: log_density(numpyro_model, (), {}, {"family.departures": b})[0])
    assert found(tailed.start) > found(0 * tailed.start) + 1e3


def test_data_with_nothing_far_out_are_fitted_as_gaussian():
    data = curves((6, 6), np.ones(8), (1, 1), seed=1)
    ours, plain = model_of(data), model_of(data, "gaussian")
    assert "0 of the values and 0 of the units" in " ".join(str(ours).split())
    assert not ours.computation.has_departures
    np.testing.assert_array_equal(ours.spec.y, plain.spec.y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fj.Student(0), "df must be"),
        (lambda: model_of(replicates=AR1("rep")), "takes no `replicates`"),
        (lambda: model_of(curves((1, 1))), "leave no scatter"),
        (lambda: model_of().fit(method="laplace"), 'needs method="auto"'),
        (lambda: model_of().log_marginal({}), "Only a Gaussian model"),
    ],
)
def test_what_it_cannot_do_is_refused(call, message):
    with pytest.raises(fj.InputError, match=message):
        call()


@pytest.mark.slow
def test_the_sampler_agrees_with_a_long_nuts_run(monkeypatch):
    data = CLEAN.copy()
    data.loc[[18, 19, 100], "y"] += [60, -25, 300]
    model = model_of(data)
    assert_fits_agree(model.fit(draws=4000, progress=False), long_nuts_run(model, monkeypatch))


@pytest.mark.slow
def test_a_checkpoint_gives_the_same_draws(fit, tmp_path):
    for _ in range(2):
        again = model_of().fit(**SETTINGS, checkpoint=tmp_path / "steps")
        np.testing.assert_array_equal(again.effect("g"), fit.effect("g"))
        np.testing.assert_array_equal(again.draws.core, fit.draws.core)


@pytest.mark.slow
def test_it_predicts_spoilt_data_far_better_by_loo_and_by_k_fold(fit):
    fits = {"student": fit, "gaussian": model_of(family="gaussian").fit(**SETTINGS)}
    loo, folded = fj.compare(fits), fj.compare({"student": fit}, folds=4)
    assert loo.loc["gaussian", "elpd_diff"] < -100
    assert folded["elpd"].iloc[0] == pytest.approx(loo.loc["student", "elpd"], abs=10)
    assert fit.inclusion()["g"] > 0.9
