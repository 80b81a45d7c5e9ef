from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import fanova_jax as fj
from fanova_jax.effects import kriging, rng
from fanova_jax.inference.runtime import computing
from fanova_jax.posterior.prediction import draws as prediction
from fanova_jax.posterior.prediction import newdata
from tests import textbook
from tests.effects.designs import BALANCED, DESIGNS, NOISE, PRIOR_MEAN, PRIOR_SD
from tests.models.made_cox import made_cox_fit, made_model
from tests.models.made_gaussian import arbitrary_fit, basis_fit

SPARE = 200


@pytest.fixture
def impulses(monkeypatch):
    """From draw `start` on, each distinct normal variable is one in a draw of its own."""

    def install(start):
        slots = {}

        def normals(keys, draws, sites):
            indices = [[slots.setdefault((k, s), start + len(slots)) for s in sites] for k in keys]
            assert len(slots) <= SPARE
            return 1.0 * (draws[:, None, None] == np.reshape(indices, (len(keys), len(sites))))

        monkeypatch.setattr(prediction, "normals", normals)

    return install


def moments(draws):
    values = draws.to_numpy()[0].reshape(draws.shape[1], -1)
    return values[0], (values[1:] - values[0]).T @ (values[1:] - values[0])


def dense(design, new, terms=None):
    """The conditional of the trend and the terms at the new rows, or of some terms alone."""
    data, (mean, covariance) = design.data, design.moments()
    prior, cross = (
        sum(design.covariance(term, new, other) for term in terms or design.across)
        for other in (new, data)
    )
    centre = 0.0
    if terms is None:
        columns = design.columns(new)
        prior = prior + PRIOR_SD**2 * columns @ columns.T
        cross = cross + PRIOR_SD**2 * columns @ design.columns(data).T
        centre = PRIOR_MEAN * columns.sum(axis=1)
        centre += new[design.options["offset"]].to_numpy() if "offset" in design.options else 0
    shift, spread = textbook.conditional(prior, cross, covariance, data["y"].to_numpy() - mean)
    return centre + shift, spread


def new_rows(design):
    rows = design.data.iloc[[0, 7, 13, -1, -8]].reset_index(drop=True)
    return rows.assign(x=[0.35, 1.1, 4.0, -0.5, 0.35], age=rows["age"] + 1).drop(columns="y")


@pytest.fixture(scope="module")
def bases():
    found = {}
    return lambda name: found.get(name) or found.setdefault(name, basis_fit(DESIGNS[name], SPARE))


@pytest.mark.parametrize(
    "name", ["balanced", "smooth", "slope", "LKJ levels", "nested, unique labels"]
)
def test_predictions_are_the_dense_conditional(name, bases, impulses):
    design, (fit, start) = DESIGNS[name], bases(name)
    impulses(start)
    new = new_rows(design)
    mean, covariance = dense(design, new)
    ours = moments(fit.predict(new))
    assert ours[0] == pytest.approx(mean, abs=1e-8)
    assert np.diag(ours[1]) == pytest.approx(np.diag(covariance), abs=1e-8)
    residual = design.along("residual", new, new)[0, 0] + NOISE**2
    observed = moments(fit.predict(new, kind="observation"))
    assert np.diag(observed[1]) == pytest.approx(np.diag(covariance) + residual, abs=1e-8)


def test_effects_on_a_finer_grid_are_jointly_the_dense_conditional(bases, impulses):
    design, (fit, start), x = DESIGNS["balanced"], bases("balanced"), [2.0, 0.2, 0.7, 0.3, 3.5]
    impulses(start)
    grid = pd.DataFrame([(a, b, site) for a in range(3) for b in range(2) for site in x])
    grid.columns = ["a", "b", "x"]
    effect = fit.effect("b:a", at=x)
    assert effect.dims == ("chain", "draw", "a", "b", "x") and effect["x"].values.tolist() == x
    for ours, theirs in zip(moments(effect), dense(design, grid, ["a:b"]), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-8)
    cells = dense(design, grid.assign(rep=0.5, z=0.0))
    for ours, theirs in zip(moments(fit.cell_mean(at={"x": x})), cells, strict=True):
        assert ours == pytest.approx(theirs, abs=1e-8)


def test_a_new_subject_comes_from_the_prior_and_no_subject_is_the_population(bases, impulses):
    design, (fit, start) = DESIGNS["repeated measures"], bases("repeated measures")
    impulses(start)
    new = pd.DataFrame({"a": [7, 7, 7, 8, 1], "b": [0, 1, 0, 0, 1], "x": [0.7, 0.7, 2.6, 0.7, 2]})
    for ours, theirs in zip(moments(fit.predict(new)), dense(design, new), strict=True):
        assert ours == pytest.approx(theirs, abs=1e-8)
    population = fit.effect("mean").sel(x=0.7) + fit.effect("b").sel(x=0.7, b=1)
    assert fit.predict({"b": 1, "x": 0.7}).values[..., 0] == pytest.approx(population.values)


def test_a_factor_left_out_is_averaged_whatever_its_constraint():
    fit = arbitrary_fit(DESIGNS["reference"])
    expected = fit.cell_mean().sel(b=1).mean("a")
    assert fit.predict({"b": 1, "x": expected["x"].values}).values == pytest.approx(expected.values)


@pytest.mark.parametrize("kind", ["mean", "observation"])
def test_a_row_does_not_depend_on_the_others(kind):
    fit = arbitrary_fit(DESIGNS["repeated measures"])
    new = new_rows(DESIGNS["balanced"]).assign(a=[0, 9, 2, 8, 9])
    whole = fit.predict(new, kind)
    for rows in ([3], [4, 0, 1]):
        part = fit.predict(new.iloc[rows], kind)
        assert part.values == pytest.approx(whole.values[..., rows], abs=1e-12)
    assert not np.allclose(fit.predict(new, kind, seed=1), whole)


@pytest.mark.parametrize("jointly", [False, True])
def test_neighbours_are_exact_for_a_markov_process(jointly, monkeypatch):
    random = np.random.default_rng(0)
    old, new = np.linspace(0, 9, 50)[:, None], random.uniform(-1, 10, (12, 1))
    monkeypatch.setattr(kriging, "EXACT_SITES", 20)
    with computing():
        kriger = kriging.Kriging(fj.kernels.Matern(0.5, 1.3, 2.0), old, new, jointly)
        fields = np.broadcast_to(random.normal(size=50), (1, 13, 50))
        drawn = kriger.given({}, 1)(fields, np.eye(13, 12, -1)[None])[0]
    prior = [
        textbook.matern(textbook.distances(*p), 0.5, 1.3, 2.0)
        for p in [(new, new), (new, old), (old, old)]
    ]
    mean, covariance = textbook.conditional(*prior, fields[0, 0])
    assert not kriger.exact and drawn[0] == pytest.approx(mean, abs=1e-7)
    expected = covariance if jointly else np.diag(np.diag(covariance))
    assert (drawn[1:] - drawn[0]).T @ (drawn[1:] - drawn[0]) == pytest.approx(expected, abs=1e-7)


def test_keyed_noise_is_white_and_knows_no_units():
    sites = np.random.default_rng(0).uniform(size=(6, 2))
    keys = rng.site_keys(sites, sites)
    assert (keys == rng.site_keys(1e3 * sites + 5, 1e3 * sites + 5)).all()
    noise = rng.normals(rng.fold(rng.key_of("a"), np.arange(4)), np.arange(20_000), keys)
    assert np.cov(noise.reshape(20_000, -1).T) == pytest.approx(np.eye(24), abs=0.04)
    assert scipy.stats.kstest(noise.ravel(), "norm").pvalue > 0.01


def test_counts_are_predicted_for_their_area_with_their_units_variation():
    fit = made_cox_fit(made_model(over="x"), draws=2000)
    new = pd.DataFrame({"g": "b", "x": [0.4, 1.0, 3.1], "area": [0.1, 2.0, 1.0]})
    link, mean, drawn = (fit.predict(new, kind) for kind in ("link", "mean", "observation"))
    variance = fit.hyperparameters["unit.scale"] ** 2 + fit.hyperparameters["residual.scale"] ** 2
    assert mean.values == pytest.approx(np.exp(link + variance / 2).values, rel=1e-9)
    density = fit.predict(new.drop(columns="area"))
    assert mean.values == pytest.approx(density.values * new["area"].values)
    standard = (drawn - mean) / np.sqrt(mean + mean**2 * np.expm1(variance))
    assert np.abs(standard.mean(("chain", "draw"))).max() < 0.06
    assert standard.std(("chain", "draw")).values == pytest.approx(1, abs=0.06)
    assert (fit.predict(new.iloc[[2]], "observation").values == drawn.values[..., [2]]).all()


@pytest.mark.parametrize(
    "name, change, message",
    [
        ("balanced", {"a": 5}, "new level.*The levels are 0, 1, 2"),
        ("balanced", {"x": np.nan}, "'x'"),
        ("balanced", {"x": pd.Timestamp("2020-01-01")}, "dates, but was fitted as numbers"),
        ("smooth", {"z": 9.0}, "range of its smooth, 0 to 1.5"),
        ("nested, unique labels", {"a": 0, "b": 5}, "has no a=0, b=5"),
    ],
)
def test_bad_rows_are_named(name, change, message):
    with pytest.raises(fj.InputError, match=message):
        arbitrary_fit(DESIGNS[name]).predict(new_rows(DESIGNS[name]).assign(**change))


def test_a_spectral_fit_names_its_range():
    design = DESIGNS["unbalanced"]
    fit = arbitrary_fit(design, model=design.model("spectral"))
    assert np.isfinite(fit.predict(BALANCED.assign(x=4.4))).all()
    for ask in (lambda: fit.predict(BALANCED.assign(x=4.6)), lambda: fit.effect("a", at=[-2])):
        with pytest.raises(fj.InputError, match="range of the spectral basis, -1.5 to 4.5"):
            ask()
    with pytest.raises(fj.InputError, match="kind must be"):
        fit.predict(BALANCED, kind="median")


def test_neighbours_do_not_depend_on_each_axis_unit():
    old, new = np.indices((20, 40)).reshape(2, -1).T / 10, np.array([[0.95, 1.95], [0.33, 3.01]])

    def sds(units):
        kernel = fj.kernels.Matern(1.5, 1.0, 0.5 * np.array(units))
        with computing():
            kriger = kriging.Kriging(kernel, old * units, new * units, False)
            return kriger.given({}, 1)(np.zeros((1, 1, 800)), np.ones((1, 1, 2)))[0, 0]

    prior = [
        textbook.matern(textbook.distances(*pair), 1.5, 1.0, 0.5)
        for pair in [(new, new), (new, old), (old, old)]
    ]
    exact = np.sqrt(np.diag(textbook.conditional(*prior, np.zeros(800))[1]))
    assert sds([1024.0, 0.25]) == pytest.approx(sds([1.0, 1.0]), rel=1e-9)
    # Thirty neighbours of the 800 know a little less than all of them do.
    assert ((exact < sds([1.0, 1.0])) & (sds([1.0, 1.0]) < 1.05 * exact)).all()


@pytest.mark.parametrize(
    ("levels", "asked", "found"),
    [
        (["a", "a "], ["a", "a ", " a"], ["a", "a ", None]),
        (["a", "b"], [" a", "c"], ["a", None]),
        (["01", "02"], [1, 3], ["01", None]),
        ([10000001, 10000003], [10000003, 10000002], [10000003, None]),
        (np.float32([0.1, 0.2]), [0.2, 0.3], [np.float32(0.2), None]),
    ],
)
def test_a_label_finds_its_own_level_or_is_new(levels, asked, found):
    layout = SimpleNamespace(levels={"a": np.asarray(levels)}, random=())
    table = pd.DataFrame({"a": asked})
    codes = newdata.read_levels(layout, {"a": fj.kernels.Independent()}, table).codes["a"]
    assert [None if code == newdata.NEW else levels[code] for code in codes] == found
