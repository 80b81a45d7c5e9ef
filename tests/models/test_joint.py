import dataclasses
import itertools

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
import shapely

import fanova_jax as fj
from fanova_jax.cli import main
from fanova_jax.effects.simulation import simulate
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels import Matern, SquaredExponential
from fanova_jax.posterior.bands import highest_density
from fanova_jax.posterior.predictor import linear_predictor
from tests.effects.multitype.made import CELLS, CENTRES, circulant_spectrum, counts, joint, points
from tests.inference.agreement import assert_fits_agree, assert_matches, long_nuts_run

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")

FEW = pd.DataFrame(
    {
        "s": [0.05, 0.1, 0.15, 0.2, 0.3, 0.32, 0.6, 0.4, 0.7, 0.8, 0.9, 0.95],
        "kind": [*"aaaaaaabbbbb"],
    }
)


@pytest.fixture(scope="module")
def fit():
    model = fj.JointCox(FEW, over="s", by="kind", window=(0, 1), grid=CELLS)
    return model.fit(chains=2, draws=1500, progress=False)


def test_the_posterior_is_that_of_importance_sampling(fit):
    random, size, y = np.random.default_rng(0), 600_000, counts(fit.model)[:, 0]
    scale, slope = np.abs(random.standard_normal((2, size, 1))), random.standard_normal((size, 1))
    length = np.ptp(CENTRES) / 4 * random.lognormal(size=(2, size, 1))
    waves = np.fft.fft(random.standard_normal((2, size, 2 * CELLS)))
    fields = np.fft.ifft(waves * np.sqrt(circulant_spectrum(1.5, scale, length))).real[..., :CELLS]
    fields[1] += slope * fields[0]
    # Intercepts come from their conditional under a flat prior, and are weighted by their own.
    totals, exposure = y.sum(axis=1)[:, None], np.exp(fields).mean(axis=2)
    level = np.log(random.gamma(totals, size=(2, size)) / exposure)
    logs = np.einsum("ts,tns->tn", y, fields) - totals * np.log(exposure)
    logs = (logs - ((level - np.log(totals + 0.5)) / 2.5) ** 2 / 2).sum(axis=0)
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / (weights**2).sum() > 20_000
    expected = {
        "link.slope": slope,
        "a.scale": scale[0],
        "b.scale": scale[1],
        "trend.Intercept": level.T,
        "cell_mean": np.hstack(fields + level[..., None]),
    }
    for name, draws in expected.items():
        mean = np.average(draws, 0, weights)
        found = fit.cell_mean() if name == "cell_mean" else fit.hyperparameters[name]
        assert_matches(found, mean, np.sqrt(np.average((draws - mean) ** 2, 0, weights)))


def test_the_results_fit_together(fit):
    p, log_intensity = fit.hyperparameters, fit.cell_mean()
    target = p["trend.Intercept"].sel(kind="b") + p["link.slope"] * fit.field("a") + fit.field("b")
    np.testing.assert_allclose(log_intensity.sel(kind="b"), target, atol=1e-9)
    np.testing.assert_allclose(fit.intensity(), np.exp(log_intensity))
    line = fit.link_function()
    np.testing.assert_allclose(line, p["link.slope"] * line["source"], atol=1e-12)
    shared = p["link.slope"] * p["a.scale"]
    np.testing.assert_allclose(
        p["link.correlation"], shared / np.hypot(shared, p["b.scale"]), atol=1e-7
    )
    # At the practical range, Matérn 3/2 has fallen to 0.14.
    distance = float(p["a.range"][0, 0])
    assert fit.cross_correlation("a", "a", [distance])[0, 0, 0] == pytest.approx(0.1397, abs=1e-4)
    pairs = fit.pair_correlation().isel(distance=0)
    np.testing.assert_allclose(np.log(pairs), shared * p["a.scale"], atol=1e-7)
    row = fit.table(0.9).loc["a.scale"]
    assert row["upper"] == pytest.approx(np.quantile(p["a.scale"], 0.95))
    assert row["hdi_upper"] - row["hdi_lower"] < row["upper"] - row["lower"]
    assert "link.slope" in str(fit) and "link.slope ~ Normal(0, 1)" in str(fit.model)
    assert {"cross_correlation", "link_function"} <= set(fit.diagnostics().index)
    assert "link.slope" in fit.to_arviz()["posterior"]
    for ask in (
        lambda: fit.field("c"),
        lambda: fit.link_function("a"),
        lambda: fit.cross_correlation("c"),
    ):
        with pytest.raises(fj.InputError):
            ask()


def test_the_checks_pass_a_fit_and_flag_it_against_other_counts(fit):
    assert not fit.checks()["flagged"].any()
    y = np.where(fit.layout.y > 1, 30.0, 0.0)
    other = dataclasses.replace(fit.draws, layout=dataclasses.replace(fit.layout, y=y))
    assert type(fit)(other, fit.model).checks().loc["residual spread", "flagged"]


def test_a_highest_density_interval_of_an_exponential_starts_at_zero():
    draws = -np.log1p(-(np.arange(10_000) + 0.5) / 10_000)
    assert highest_density(draws, 0.95) == pytest.approx((0, np.log(20)), abs=2e-3)


def test_the_command_writes_a_fit_that_loads(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    FEW.to_csv("points.csv", index=False)
    command = "joint points.csv --over s --by kind --window 0 1 --grid 8 --out out --chains 2"
    assert main([*command.split(), "--rank", "2"]) == 2
    assert "--link linear has no --rank" in capsys.readouterr().err
    assert not main([*command.split(), "--draws", "20", "--warmup", "20"])
    loaded, page = fj.load("out/fit.nc"), (tmp_path / "out/report.html").read_text()
    table = pd.read_csv("out/table.csv", index_col=0)
    np.testing.assert_allclose(table, loaded.table())
    pd.testing.assert_frame_equal(
        loaded.model.counts[["count"]], pd.DataFrame({"count": counts(loaded.model).ravel()})
    )
    assert all(f'id="{key}"' in page for key in ("link", "correlation", "fields", "intensity"))
    (line,) = (x for x in loaded.plot_link().axes[0].lines if x.get_gid() == "estimate")
    np.testing.assert_allclose(line.get_ydata(), loaded.link_function().mean(("chain", "draw")))


def from_the_prior(model, chains=2, draws=6):
    """A fit whose draws are the prior's, which spares compiling a sampler; and its predictor."""
    free, layout = np.full(len(model.spec.trend.centre), np.nan), model.layout
    with computing():
        each = [
            simulate(model.spec, model.latent, i, {}, free, None)[1] for i in range(chains * draws)
        ]
        outputs = jax.tree.map(
            lambda *parts: np.reshape(parts, (chains, draws, *np.shape(parts[0]))), *each
        )
        rows = np.concatenate(outputs.effects["log_intensity"])[:, layout.row_unit, layout.row_site]
        labelled = model.labelled(Samples(outputs, {}, {}, []))
    return model.fit_class(labelled, model), rows + layout.offset


@pytest.mark.slow
def test_replicates_in_polygons_with_a_covariate(tmp_path):
    random, names = np.random.default_rng(0), ["<b>", "$x$", "a/b.c"]
    table = points(names, 2).assign(x=random.uniform(0, 0.5, 240), y=random.uniform(0, 0.5, 240))
    raster = pd.MultiIndex.from_product([CENTRES] * 2, names=["x", "y"]).to_frame(index=False)
    windows = {0: shapely.Polygon([(0, 0), (1, 0), (0, 1)]), 1: (0, 1, 0, 1)}
    model = fj.JointCox(
        table, over=["x", "y"], by="kind", types=names, window=windows, grid=4, unit="plot",
        link=fj.LMC(2, triangular=False, own=True),
        covariates=raster.assign(height=raster["x"] ** 2),
    )  # fmt: skip
    fit, predictor = from_the_prior(model)
    np.testing.assert_allclose(linear_predictor(fit.draws), predictor, atol=1e-9)
    p = fit.hyperparameters
    height = model.counts.query("plot == 1 and kind == '<b>'")["height"].to_numpy()
    trend = p["trend.Intercept"] + p["trend.height"] * height[-1]
    np.testing.assert_allclose(fit.cell_mean()[..., -1], trend, atol=1e-9)
    assert (p["common1.length"] >= p["common2.length"]).all()
    assert "loadings" not in "".join(fit.verdict.problems)
    assert fit.table().index.str.startswith("link.correlation").sum() == 3
    fit.save(tmp_path / "fit.nc")
    loaded = fj.load(tmp_path / "fit.nc")
    assert loaded.field("a/b.c").identical(fit.field("a/b.c"))
    assert str(loaded.model) == str(model)
    again = loaded.cross_correlation("$x$", "<b>", fit.cross_correlation()["distance"])
    np.testing.assert_allclose(again, fit.cross_correlation("$x$", "<b>"), atol=1e-8)
    assert len(loaded.plot_pair_correlation(most=2).axes) == 2
    assert "<b>, plot = 1" in [ax.get_title() for ax in loaded.plot_fields(names=["<b>"]).axes]
    drawn = model.simulate(0, {"trend.Intercept": 5.0, "trend.height": 0.0, "unit.scale": 0.1})
    assert (drawn.query("plot == 0").eval("x + y") <= 1).all() and len(drawn) > 50


@pytest.mark.parametrize("source", ["field", "latent", "counts"])
def test_simulating_with_any_function_of_the_source(source):
    model = joint(fj.SplineLink(source=source, own=False, lag=1 / CELLS))
    params = {"trend.Intercept": [7.0, 9.0], "a.scale": 0.5, "link.function": np.cos}
    drawn, truth = model.simulate(3, params, truth=True)
    found = np.array([np.histogram(drawn["s"][drawn["kind"] == k], CELLS, (0, 1))[0] for k in "ab"])
    field, log_intensity = truth["fields"]["a"].to_numpy(), truth["log_intensity"].to_numpy()
    x = {"field": field, "latent": 7 + field, "counts": found[0]}[source]
    np.testing.assert_allclose(log_intensity[0], 7 + field)
    np.testing.assert_allclose(log_intensity[1, 1:], 9 + np.cos(x[:-1]), atol=1e-8)
    expected = np.exp(log_intensity) / CELLS
    assert np.abs((found - expected) / np.sqrt(expected)).max() < 4


def test_a_lag_that_is_rounded_says_so():
    with pytest.warns(fj.FanovaWarning, match="rounded to 0.25"):
        joint(fj.LinearLink(lag=0.27))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: joint("quadratic"), "link must be one of"),
        (lambda: joint(types="a"), "two types or more"),
        (lambda: joint(types=["a", "link"]), "Rename"),
        (lambda: joint("shared", types=["a", "shared"]), "Rename"),
        (lambda: joint("matern", types="abc"), "links two types"),
        (lambda: joint("matern", solver="exact"), "spectral solver"),
        (lambda: joint("matern", kernel=SquaredExponential()), "flat Matern"),
        (lambda: joint(fj.LMC(3)), "at most that rank"),
        (lambda: joint(kernel={"c": Matern()}), "the fields are"),
        (lambda: joint(kernel={"a": None}), "cannot be None"),
        (lambda: joint(fj.LinearLink(slope=[1, 2])), "shape"),
        (lambda: joint(fj.LinearLink(lag=2)), "not shorter than the window"),
        (lambda: joint(trend="0 + s"), "keep its intercept"),
        (lambda: joint(unstructured=0.3), "White"),
        (lambda: joint().simulate(0, {"link.slop": 1}), "not a free parameter"),
        (lambda: fj.LinearLink(source="marks"), "source must be"),
        (lambda: fj.SplineLink(order=3), "order 1 or 2"),
        (lambda: fj.BivariateMatern(coherence=dist.Normal()), "from −1 to 1"),
        (lambda: fj.BivariateMatern(coherence=1.1), "from −1 to 1"),
    ],
)
def test_bad_input_is_refused(make, message):
    with pytest.raises(fj.InputError, match=message):
        make()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("link", "solver"),
    [
        *itertools.product(["spline", "shared", fj.LinearLink(lag=0.25), "lmc"], ["auto", "exact"]),
        ("matern", "auto"),
    ],
)
def test_the_transport_agrees_with_nuts(link, solver, monkeypatch):
    model = joint(link, solver=solver)
    assert_fits_agree(model.fit(draws=2000, progress=False), long_nuts_run(model, monkeypatch))


def lansing(shared, **keywords):
    settings = {"over": ["x", "y"], "by": "species", "window": (0, 1, 0, 1), "grid": 32}
    return fj.JointCox(shared / "data/lansing.csv", **settings, **keywords).fit(progress=False)


@pytest.mark.slow
@pytest.mark.parametrize("link", ["linear", "lmc", "matern"])
def test_lansings_hickory_and_maple_avoid_each_other(shared, link):
    fit = lansing(shared, types=["hickory", "maple"], link=link)
    assert fit.verdict.trusted, fit.verdict.problems
    assert fit.table().loc["link.correlation", "upper"] < 0
    assert "keep apart" not in " ".join(fit.verdict.misfits)


@pytest.mark.slow
def test_lansings_six_species_fit_under_a_low_rank(shared):
    fit = lansing(shared, link=fj.LMC(rank=2))
    assert fit.verdict.trusted, fit.verdict.problems
    assert fit.table().loc["link.correlation[hickory, maple]", "upper"] < 0


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_in_wild_flu_m2_goes_with_ha_more_than_with_m1(shared):
    table = pd.read_csv(shared / "data/flu.csv").query("virustype == 'wt'")
    correlation = {}
    for other in ("HA", "M1"):
        stained = table[table["stain"] == f"M2-{other}"]
        model = fj.JointCox(
            stained, over=["x", "y"], by="protein", types=["M2", other], unit="pattern", grid=16,
            window=(0, 3331, 0, 3331),
        )  # fmt: skip
        fit = model.fit(chains=2, draws=200, warmup=150, progress=False)
        print(fit)
        correlation[other] = fit.hyperparameters["link.correlation"]
    assert (correlation["HA"] > correlation["M1"]).mean() > 0.975
