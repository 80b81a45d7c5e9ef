"""`fj.Anova` as its users meet it."""

import itertools
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import scipy.stats
from numpyro.infer.util import log_density

import fanova_jax as fj
from fanova_jax.kernels import AR1, Circle, Matern, Separable, Sphere, SquaredExponential, White
from fanova_jax.models import computation
from tests import textbook
from tests.effects.designs import BALANCED, DESIGNS, ONE_WAY, crossed, ragged, table

DATA = BALANCED.assign(y=0.3 * BALANCED["y"] + np.sin(BALANCED["x"] + BALANCED["a"]))


def anova(data=DATA, formula="y ~ a * b", **options):
    return fj.Anova(formula, data, **{"over": "x", "unit": "rep"} | options)


@pytest.fixture(scope="module")
def fit():
    return anova().fit(progress=False)


def test_constraints_hold_in_every_draw(fit):
    assert fit.verdict.trusted
    for term, factor in [("a", "a"), ("b", "b"), ("a:b", "a"), ("a:b", "b")]:
        assert np.abs(fit.effect(term).sum(factor)).max() < 1e-10


@pytest.mark.dear
def test_row_order_changes_nothing(fit):
    shuffled = anova(DATA.sample(frac=1, random_state=1)).fit(progress=False)
    np.testing.assert_array_equal(shuffled.effect("a:b"), fit.effect("a:b"))


def test_units_and_level_order_change_no_conclusion(fit, caplog):
    renamed = DATA.assign(y=1e6 * DATA["y"] + 3e8, x=1e-4 * DATA["x"] + 7, a=2 - DATA["a"])
    with jax.log_compiles(True):
        other = anova(renamed).fit(progress=False)
    assert "Compiling" not in caplog.text, "other values and priors' numbers must not recompile"
    ours, theirs = fit.cell_mean(), (other.cell_mean().isel(a=slice(None, None, -1)) - 3e8) / 1e6
    sd = ours.std(("chain", "draw")).to_numpy()
    shift = ours.mean(("chain", "draw")).to_numpy() - theirs.mean(("chain", "draw")).to_numpy()
    assert np.abs(shift / sd).max() < 0.15
    np.testing.assert_allclose(other.table()["sd"] / 1e6, fit.table()["sd"], rtol=0.1)
    lengths = [float(each.hyperparameters["a.length"].median()) for each in (fit, other)]
    assert lengths[1] / 1e-4 == pytest.approx(lengths[0], rel=0.1)


def test_a_saved_fit_rebuilds_its_model(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded = fj.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit) and str(loaded.model) == str(fit.model)


def test_the_numpyro_model_is_the_marginal_times_the_prior(x64):
    model = DESIGNS["AR(1) with gaps"].model()
    found = jax.jit(lambda rho: log_density(model.numpyro_model, (), {}, {"residual.rho": rho})[0])(
        -0.6
    )
    design = DESIGNS["AR(1) with gaps"]
    prior = scipy.stats.beta.logpdf(-0.6, 2, 2, loc=-1, scale=2)
    assert found == pytest.approx(textbook.log_density(design.data["y"], *design.moments()) + prior)


def test_simulations_have_the_models_moments():
    design = DESIGNS["AR(1) with gaps"]
    model, (mean, covariance) = design.model(), design.moments()
    draws = np.array([model.simulate(seed, design.params)["y"] for seed in range(150)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert scipy.stats.kstest(white.ravel(), "norm").pvalue > 0.01
    assert np.abs(np.cov(white) - np.eye(len(white))).max() < 5 / np.sqrt(150)


def test_a_smooths_level_moves_to_the_mean_and_the_sum_stays():
    design = DESIGNS["smooth"]
    fit = design.model().fit(chains=2, draws=2000, progress=False)
    weights = design.data["z"].value_counts(normalize=True).sort_index().to_numpy()
    assert np.abs(fit.effect("a:smooth(z)").to_numpy() @ weights).max() < 1e-10
    mean, covariance = design.moments()
    residual = design.along("residual", design.data, design.data) * textbook.same(
        *[design.data] * 2, ["a", "rep"]
    )
    expected = (residual + 0.4**2 * np.eye(len(residual))) @ np.linalg.solve(
        covariance, design.data["y"] - mean
    )
    np.testing.assert_allclose(
        fit.effect("residual").mean(("chain", "draw")).data.ravel(), expected, atol=0.06
    )


def sites(count, axes=1):
    return np.random.default_rng(0).uniform(size=(count, axes))


def grid(side):
    return np.array(list(itertools.product(range(side), repeat=2)), float)


TWO = {(0,): 2, (1,): 2}
SEPARABLE = {term: Separable(Matern(), Matern()) for term in ("mean", "a")} | {"residual": White()}
CHOICES = {
    "contrasts of a balanced": lambda: (table(TWO, sites(300)), {}),
    "3 missing values integrated out": lambda: (table(TWO, sites(300)).drop([1, 5, 700]), {}),
    "low-rank correction": lambda: (table({(n,): n + 1 for n in range(7)}, sites(80)), {}),
    "FFT": lambda: (
        table(TWO, np.arange(100.0)[:, None]),
        {"kernel": Matern(distance=Circle(100))},
    ),
    "Kronecker": lambda: (table(TWO, grid(40)), {"over": ["x", "v"], "kernel": SEPARABLE}),
    "eliminating each unit": lambda: (
        table({(0,): 200, (1,): 200}, sites(12)).sample(frac=0.5, random_state=0),
        {},
    ),
    "all rows": lambda: (ragged(table(TWO, sites(40))), {}),
    "cubics": lambda: (ragged(table({(0,): 60, (1,): 60}, sites(25))), {}),
    "sines": lambda: (ragged(table({(0,): 200, (1,): 200}, sites(25, 2))), {"over": ["x", "v"]}),
    "Vecchia": lambda: (table(TWO, sites(2000, 2)), {"over": ["x", "v"]}),
}


@pytest.mark.parametrize("words", CHOICES)
def test_auto_chooses_by_structure_and_says_so(words):
    data, options = CHOICES[words]()
    assert words in " ".join(str(anova(data, "y ~ a", **options)).split())


def test_the_sine_basis_approaches_the_exact_likelihood():
    kernel = {term: SquaredExponential(1.0, 1.0) for term in ("mean", "a")}
    options = {"kernel": kernel | {"residual": Matern(1.5, 0.5, 1.0) + White(0.5)}}
    exact, sines = (
        anova(ragged(ONE_WAY), "y ~ a", solver=solver, **options).log_marginal()
        for solver in ("exact", fj.Spectral(padding=1.5, basis=40))
    )
    assert sines == pytest.approx(exact, abs=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"kernel": {"c": Matern()}},
            "kernel names 'c', but the terms are mean, a, b, a:b, residual",
        ),
        ({"kernel": {"residual": None}}, "must be a domain kernel"),
        ({"levels": {"c": AR1()}}, "levels names 'c'"),
        ({"replicates": AR1()}, 'AR1."time column"'),
        ({"trend_prior": dist.Uniform(0, 1)}, "Normal or MultivariateNormal"),
        ({"solver": "fast"}, "solver must be one of"),
        ({"family": "poisson"}, "Column 'y'"),
        (
            {"family": "binomial", "data": DATA.assign(y=DATA["a"])},
            "more successes than trials.*row",
        ),
        (
            {
                "over": ["x", "age"],
                "data": DATA.assign(age=95 + DATA["x"]),
                "kernel": Matern(distance=Sphere()),
            },
            "'age' is read as latitude.*row 0",
        ),
    ],
)
def test_bad_settings_are_refused(options, message):
    with pytest.raises(fj.InputError, match=message):
        anova(**options)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "gibbs"}, "auto, nuts, laplace"),
        ({"chains": 0}, "chains must be a whole number"),
        ({"draws": 10**10}, "would need about .* GB of memory.*fewer draws"),
        ({"memory": 1e-4}, "0.0001 GB is the budget"),
    ],
)
def test_bad_fits_are_refused_at_once(options, message):
    with pytest.raises(fj.InputError, match=message):
        anova().fit(**options)


def test_replicates_with_nothing_to_correlate_are_announced():
    options = {"data": DATA.assign(y=DATA["rep"]), "family": "poisson", "replicates": AR1("rep")}
    assert not anova(**options, kernel={"residual": None}).layout.notices
    with pytest.warns(fj.FanovaWarning, match="`replicates` changes nothing"):
        anova(**options, kernel={"residual": None, "unit": None})


def test_log_marginal_names_what_it_needs():
    with pytest.raises(fj.InputError, match="needs values in `params` for mean.scale"):
        anova().log_marginal()
    with pytest.raises(fj.InputError, match="'a.range', which is not a free parameter"):
        anova().log_marginal({"a.range": 1.0})


def test_a_singular_covariance_names_precision():
    data = table(TWO, np.linspace(0, 1, 200)[:, None])
    kernel = dict.fromkeys(["mean", "a", "residual"], SquaredExponential(1.0, 1.0))
    with pytest.raises(fj.InputError, match="precision.*White"):
        anova(data, "y ~ a", kernel=kernel).log_marginal()


def test_an_empty_cell_is_announced():
    with pytest.warns(fj.FanovaWarning, match="prior"):
        anova(table(crossed([2, 0, 2, 2, 1, 2])))


def test_importing_changes_no_setting_and_makes_no_array():
    script = (
        "import jax; before = dict(jax.config.values); import fanova_jax as fj\n"
        "[getattr(fj, name) for name in fj.__all__]\n"
        "assert before.items() <= jax.config.values.items() and not jax.live_arrays()"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_fit_restores_every_setting(fit):
    before = dict(jax.config.values)
    fit.model.fit(method="auto", progress=False)
    assert jax.config.values == before


@pytest.mark.parametrize("method", ["auto", pytest.param("nuts", marks=pytest.mark.slow)])
def test_kaufman_and_sains_first_example(shared, method):
    scale = dist.TransformedDistribution(dist.Uniform(0, 1250), dist.transforms.PowerTransform(0.5))
    kernel = Matern(nu=2, scale=scale, length=dist.Uniform(0, 108 / np.pi), distance=Circle(12))
    fit = fj.Anova(
        "temp_c ~ region",
        shared / "data/canadian_weather_monthly.csv",
        over="month",
        unit="station",
        kernel={"mean": kernel, "region": kernel, "residual": kernel},
        trend="1 + cos(2 * pi * month / 12) + sin(2 * pi * month / 12)",
        trend_prior=dist.Normal(0, 50),
    ).fit(method=method, progress=False)
    assert fit.verdict.trusted
    spreads = fit.finite_sd("region"), fit.finite_sd("residual")
    ours = {
        f"region[{level}]": effect
        for level, effect in zip(
            fit.layout.levels["region"], fit.effect("region").transpose("region", ...), strict=True
        )
    }
    ours |= {"mean": fit.effect("mean"), "finite_sd ratio": spreads[0] / spreads[1]}
    ours |= {
        "finite_sd[region]": spreads[0],
        "finite_sd[residual]": spreads[1],
        **fit.hyperparameters,
    }
    for row in pd.read_csv(shared / "reference/canadian_weather.csv").itertuples():
        draws = (
            ours[row.quantity] if np.isnan(row.month) else ours[row.quantity].sel(month=row.month)
        )
        assert abs(draws.mean() - row.mean) < 0.15 * row.sd, row
        assert abs(draws.std() / row.sd - 1) < 0.12, row


def test_an_effect_left_in_the_residual_is_a_doubt():
    data = table({(0,): 8, (1,): 8})
    kernel = {"mean": Matern(1.5, 1.0, 1.0), "residual": Matern(1.5, 2.0, 9.0) + White(1.0)}

    def problems(scale):
        kernels = kernel | {"a": Matern(1.5, scale, 9.0)}
        model = anova(data.assign(y=data["y"] + 5 * data["a"]), "y ~ a", kernel=kernels)
        return model.fit(progress=False).verdict.problems

    assert not problems(3.0)
    with pytest.warns(fj.FanovaWarning, match="residuals still differ by 'a'.*free order"):
        problems(0.01)


def test_the_default_order_is_free_once_sites_are_many():
    assert "a.nu" not in anova().space.names
    many = anova(table(TWO, np.arange(30.0)[:, None]), "y ~ a", kernel=Circle(30))
    assert "a.nu" in many.space.names and "Circle(30)" in str(many)


def test_a_fold_keeps_an_exact_solver_however_dear(monkeypatch):
    model = anova(solver="exact")
    asked, plan = [], computation.plan_sampling
    monkeypatch.setattr(
        computation, "plan_sampling", lambda *args: asked.append(args[1]) or plan(*args)
    )
    model.computation.without_rows(model.layout.row_unit == 0)
    assert [type(solver) for solver in asked] == [fj.Exact]
