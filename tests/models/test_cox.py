import json

import numpy as np
import pandas as pd
import pytest
import shapely

import fanova_jax as fj
from fanova_jax.design.points.inputs import Coverage, scatter_points
from fanova_jax.kernels import AR1
from fanova_jax.models.recipe import decode_model, encode
from fanova_jax.posterior.labels import SAMPLE
from tests.models.made_cox import HOLED, made_cox_fit, made_model, made_points

BOX = {"over": ["x", "y"], "window": (0, 4, 0, 2), "grid": 4, "unit": "rep"}


def raster():
    table = pd.MultiIndex.from_product([np.arange(17) / 4, np.arange(9) / 4], names=["x", "y"])
    table = table.to_frame(index=False)
    return table.assign(elev=table.x * table.y, **{"soil pH": np.sin(table.x)})


def test_counts_are_poisson_with_the_log_of_the_area_as_their_offset():
    model = made_model(within=HOLED, covariates=raster(), offset="elev")
    counts = model.counts.loc[model.layout.rows.index]
    assert counts["count"].sum() == len(made_points(within=HOLED))
    assert counts["area"].sum() == pytest.approx(4 * HOLED.area)
    np.testing.assert_allclose(model.layout.offset, np.log(counts["area"]) + counts["elev"])
    np.testing.assert_array_equal(model.layout.y, counts["count"])
    assert model.family.name == "poisson" and model.trend.names == ("Intercept", "soil pH")


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({}, ("elev", "soil pH")),
        ({"trend": "x + log1p(ELEV)"}, ("x", "log1p(ELEV)", "soil pH")),
        ({"smooth": "elev"}, ("soil pH",)),
    ],
)
def test_covariates_join_the_trend_unless_they_are_named(options, names):
    assert made_model(covariates=raster(), **options).trend.names == ("Intercept", *names)


def test_a_patterns_own_columns_serve_slopes_trends_and_replicates():
    points = made_points(replicates=3).eval("age = 30 + 7 * rep").eval("depth = rep ** 2")
    points["day"] = points["rep"]
    model = fj.CoxAnova("g + slope(age)", points, trend="depth", replicates=AR1("day"), **BOX)
    assert model.layout.units["age"].tolist() == [30, 37, 44] * 2
    assert model.trend.names == ("Intercept", "depth") and model.spec.replicates is not None


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("size ~ g", {}, "has no response.*`marks`"),
        ("~ g", {"family": "gaussian"}, "log link"),
        ("~ g", {"family": "binomial"}, "log link"),
        ("~ g", {"marks": "size", "smooth": "elev"}, "cannot be both"),
        ("~ g", {"trend": "size"}, "'size' varies within a pattern"),
        ("~ g", {"trend": "siez"}, "'size'"),
        ("~ g", {"offset": [1, 2]}, "64 rows of counts"),
        ("~ g", {"covariates": "absent.csv"}, "In `covariates`"),
    ],
)
def test_bad_input_is_named(formula, options, message):
    with pytest.raises(fj.InputError, match=message):
        fj.CoxAnova(formula, made_points(), **BOX | options)


def test_a_saved_fit_needs_none_of_its_files(tmp_path):
    cells = fj.voronoi_cells(np.random.default_rng(0).uniform(size=(9, 2)) * [4, 2], HOLED)
    names = ("points.csv", "patterns.csv", "soil.csv", "window.geojson", "grid.json", "box.csv")
    points, patterns, soil, window, grid, box = paths = [tmp_path / name for name in names]
    made_points(within=HOLED).drop(columns="g").to_csv(points, index=False)
    patterns.write_text("rep,g\n0,a\n1,b\n2,b\n")
    box.write_text("x,y\n0,0\n4,0\n4,2\n0,2\n")
    raster().to_csv(soil, index=False)
    window.write_text(shapely.to_geojson(HOLED))
    features = [{"type": "Feature", "geometry": cell.__geo_interface__} for cell in cells]
    grid.write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    with pytest.warns(fj.FanovaWarning):
        model = fj.CoxAnova(
            "~ g",
            points,
            **BOX | {"window": {0: window, 1: str(window), 2: box}, "grid": grid},
            patterns=patterns,
            covariates=soil,
            marks="size",
        )
    fit = made_cox_fit(model)
    fit.save(tmp_path / "fit.nc")
    for path in paths:
        path.unlink()
    loaded = fj.load(tmp_path / "fit.nc")
    assert loaded.intensity().identical(fit.intensity()) and "fewer than 5" in str(loaded)
    pd.testing.assert_frame_equal(loaded.model.counts, model.counts)
    assert str(loaded.model) == str(model)


@pytest.mark.parametrize("named", [{"covariates": "a.csv"}, {"window": {0: "a.csv"}}])
def test_a_saved_model_may_not_name_a_file(named):
    recipe = {"model": "CoxAnova", "arguments": made_model().recipe() | named}
    with pytest.raises(fj.InputError, match="names another file"):
        decode_model(encode(recipe))


def by_hand(fit, patterns):
    """Each row's intensity in the first draw, by looking up its labels."""
    rows, first = fit.model.counts, {"chain": 0, "draw": 0}
    total = fit.hyperparameters["trend.elev"][0, 0].item() * (rows["elev"] - rows["elev"].mean())
    for name, effect in fit.draws.effects.items():
        effect = effect.isel(first, drop=True)
        if "smooth" in name:
            total += [
                np.interp(size, effect["size"], effect.sel(g=g) if "g" in effect.dims else effect)
                for g, size in zip(rows["g"], rows["size"], strict=True)
            ]
        elif patterns or name not in ("unit", "residual"):
            table = effect.to_dataframe("value").reset_index()
            keys = [key for key in ("g", "rep", "x", "y") if key in table]
            total += rows.merge(table, on=keys, how="left")["value"]
    return rows.assign(intensity=np.exp(total))


@pytest.fixture(scope="module")
def marked():
    covariates = raster()[["x", "y", "elev"]]
    return made_cox_fit(made_model(within=HOLED, marks="size", covariates=covariates))


def test_intensities_hold_covariates_and_marks(marked):
    specific, typical = by_hand(marked, True), by_hand(marked, False)
    np.testing.assert_allclose(
        marked.intensity(True)[0, 0].to_numpy().ravel(), specific["intensity"]
    )
    cells = marked.intensity()
    assert cells.dims == (*SAMPLE, "g", "site")
    ratio = cells[0, 0].to_numpy().ravel() / typical.groupby(["g", "x", "y"])["intensity"].mean()
    np.testing.assert_allclose(ratio, ratio.groupby("g").transform("first"))
    area = specific["area"][: cells.shape[-1]].to_numpy()
    each = (marked.intensity(True) * area).sum("site").mean(SAMPLE).groupby("g").mean()
    np.testing.assert_allclose((cells * area).sum("site").mean(SAMPLE), each)


def test_marks_stand_apart_and_summed(marked):
    apart = marked.effect("smooth(size)") + marked.effect("g:smooth(size)")
    np.testing.assert_allclose(marked.mark_function(), apart.transpose(*SAMPLE, "g", "size"))
    curve = marked.effect("g:smooth(size)").sel(g="b")[1, 3]
    sizes = marked.model.counts.query("g == 'b'")["size"].to_numpy().reshape(2, -1)
    added = (marked.effect("g", marks=True) - marked.effect("g")).sel(g="b")[1, 3]
    np.testing.assert_allclose(added, np.interp(sizes, curve["size"], curve).mean(axis=0))
    summed = marked.effect("g", marks=True)
    np.testing.assert_allclose(
        marked.contrast("g", "a", "b", marks=True), -summed.diff("g")[:, :, 0]
    )
    with pytest.raises(fj.InputError, match="no marks"):
        made_cox_fit(made_model()).mark_function()


def test_intensity_outside_a_cells_windows_and_under_zero_inflation():
    points = made_points().query("g == 'b' or x < 2")
    windows = {(g, rep): (0, 2 if g == "a" else 4, 0, 2) for g in "ab" for rep in (0, 1)}
    options = BOX | {"window": windows, "kernel": {"residual": None, "unit": None}}
    family = fj.ZeroInflatedPoisson(0.25)
    fit = made_cox_fit(fj.CoxAnova("~ g", points, family=family, **options))
    np.testing.assert_allclose(fit.intensity(), 0.75 * np.exp(fit.cell_mean()))
    intensity = fit.intensity(patterns=True)[0, 0]
    np.testing.assert_array_equal(
        intensity.isnull(), (intensity["g"] == "a") & (intensity["x"] > 2)
    )


@pytest.mark.parametrize(
    ("size", "lengths", "doubted", "noted"),
    [
        (0.5, {}, False, False),
        (0.5, {"g": 0.7}, False, False),
        (0.5, {"g": 0.55}, True, False),
        (0.05, {"g": 0.2}, False, False),
        (0.5, {"residual": 0.2}, False, True),
    ],
)
def test_only_a_term_that_matters_doubts_coarse_cells(size, lengths, doubted, noted):
    draws = made_cox_fit(made_model(), size, lengths).draws
    assert ["too coarse for the fitted length of 'g'" in d for d in draws.doubts] == [
        True
    ] * doubted
    assert any("cluster within single cells" in note for note in draws.notes) == noted


def test_scattered_points_are_uniform_in_their_clipped_cells():
    model = made_model(within=HOLED)
    cells = Coverage.of(model.counts, ["x", "y"], ["g"], ["rep"], HOLED, 5).cells()
    cut = int(np.argmin(np.where(cells.area > 0.1, cells.area, np.inf)))
    counts = 4000 * (np.arange(len(cells.area)) == cut)
    _, places = scatter_points(cells, counts, np.random.default_rng(0))
    assert shapely.intersects_xy(cells.shapes[cut], *places.T).all()
    np.testing.assert_allclose(places.mean(axis=0), cells.shapes[cut].centroid.coords[0], atol=0.01)
    with pytest.raises(fj.InputError, match="over the limit"):
        scatter_points(cells, counts * 10_000, np.random.default_rng(0))


def test_simulated_points_have_the_intensity_asked_for_and_can_be_fitted():
    options = {"within": HOLED, "kernel": {"residual": None, "unit": None}}
    model = made_model(**options)
    points, truth = model.simulate(3, {"trend.Intercept": 6.0, "mean.scale": 0.3}, truth=True)
    again = fj.CoxAnova(**model.recipe() | {"points": points, "patterns": model.counts}).counts
    rate = np.exp(truth["g"] + truth["mean"]).to_numpy().repeat(2, axis=0).ravel()
    expected = rate * again["area"]
    assert np.mean((again["count"] - expected) ** 2 / expected) == pytest.approx(1, abs=0.45)


def test_patterns_without_replicates_have_no_residual_unless_it_is_asked_for():
    points = made_points().query("rep == 0")
    with pytest.warns(fj.FanovaWarning, match="Each level of 'g' has a single unit"):
        spec = fj.CoxAnova("~ g", points, **BOX).spec
    assert not spec.per_unit
    asked = fj.CoxAnova("~ g", points, kernel={"residual": fj.kernels.Matern()}, **BOX)
    assert asked.spec.residual is not None and not asked.layout.notices
