import numpy as np
import pandas as pd
import pytest
import shapely

import fanova_jax as fj
from fanova_jax.display.report import blocks
from fanova_jax.display.report.page import render_report
from fanova_jax.posterior.labels import SAMPLE
from tests.display.made import band_limits, by_title, drawn, map_values, words
from tests.models.made_cox import HOLED, made_cox_fit, made_model, made_points


@pytest.fixture(scope="module")
def fit():
    return made_cox_fit(made_model(within=HOLED, marks="size"))


def test_a_patterns_points_lie_over_its_own_counts_within_the_window(fit):
    figure = fit.plot_points(select={"g": "b"})
    assert list(by_title(figure)) == ["g = b, rep = 0", "g = b, rep = 1"]
    ax, pattern = figure.axes[1], "g == 'b' and rep == 1"
    points, counts = made_points(within=HOLED).query(pattern), fit.model.counts.query(pattern)
    np.testing.assert_allclose(drawn(ax, "points").get_xydata(), points[["x", "y"]])
    np.testing.assert_array_equal(map_values(ax, counts[["x", "y"]].to_numpy()), counts["count"])
    outer, hole = drawn(ax, "window").get_path().to_polygons()
    assert (shapely.Polygon(outer, [hole]) ^ HOLED).area < 1e-9
    assert drawn(ax, "map").get_clip_path() is not None
    assert "1 of 4 are shown" in words(fit.plot_points(most=1))


def test_polygons_are_drawn_as_they_are_and_not_round_their_centroids():
    wide, narrow = shapely.box(0, 0, 3.6, 2), shapely.box(3.6, 0, 4, 1)
    fit = made_cox_fit(made_model(grid=[shapely.box(3.6, 1, 4, 2), wide, narrow]))
    shown = map_values(
        fit.plot_effects("mean").axes[0], np.array([[3.5, 1], [3.7, 0.9], [3.7, 1.1]])
    )
    np.testing.assert_allclose(shown, fit.effect("mean").mean(SAMPLE))


def test_slices_of_a_volume_share_out_the_points():
    figure = made_cox_fit(made_model(over="xyz", grid=(4, 3, 2))).plot_points(most=1)
    points = made_points("xyz").query("g == 'a' and rep == 0")
    for ax, slab in zip(figure.axes, ["z < 0.5", "z > 0.5"], strict=False):
        np.testing.assert_allclose(drawn(ax, "points").get_xydata(), points.query(slab)[["x", "y"]])


def test_events_in_time_are_steps_over_a_rug_and_a_rate_per_day():
    points = made_points("t")
    start = pd.Timestamp("2024-01-01")
    points["t"] = start + pd.to_timedelta(points["t"], unit="D")
    window = (start, start + pd.Timedelta(days=4))
    fit = made_cox_fit(fj.CoxAnova("~ g", points, over="t", window=window, grid=8, unit="rep"))
    ax = fit.plot_points().axes[0]
    edges, steps = drawn(ax, "estimate").get_data()
    counted = np.histogram(drawn(ax, "points").get_xdata(), np.r_[edges[::2], edges[-1]])[0]
    assert counted.sum() == 60 and np.array_equal(counted, steps[::2])
    figure = fit.plot_intensity()
    mean = fit.intensity().mean(SAMPLE).sel(g="b")
    np.testing.assert_allclose(drawn(by_title(figure)["b"], "estimate").get_ydata(), mean)
    assert "points per day" in words(figure)


def test_intensity_maps_and_profiles_show_the_intensity(fit):
    intensity = fit.intensity().sel(g="a")
    shown = map_values(by_title(fit.plot_intensity())["a"], fit.layout.sites)
    np.testing.assert_allclose(shown, intensity.mean(SAMPLE))
    ax = by_title(fit.plot_profiles(along="y", at=[2.7]))["a x = 2.8"]
    cut = fj.band(intensity[..., np.isclose(intensity["x"], 2.8)], simultaneous=False)
    np.testing.assert_allclose(band_limits(ax, "pointwise"), [cut["lower"], cut["upper"]])


def test_a_replicates_level_includes_the_average_of_its_field(fit):
    area = fit.model.counts["area"][: len(fit.layout.sites)].to_numpy()
    levels = fit.effect("unit") + (fit.effect("residual") * area).sum("site") / area.sum()
    ax = by_title(fit.plot_replicates())["b"]
    np.testing.assert_allclose(drawn(ax, "estimate").get_ydata(), levels.mean(SAMPLE)[2:])


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda fit: fit.plot_points(select={"h": 1}), "Cannot select by 'h'"),
        (lambda fit: fit.plot_points(select={"rep": 7}), "no level '7'"),
        (lambda fit: fit.plot_points(most=0), "at least 1"),
        (lambda fit: fit.plot_profiles(at=[9]), "No cell lies at y = 9"),
        (lambda fit: fit.plot_profiles(along="z"), "one of x, y"),
        (lambda fit: fit.plot_profiles("smooth(size)"), "has no profiles"),
    ],
)
def test_what_cannot_be_drawn_is_named(draw, message, fit):
    with pytest.raises(fj.InputError, match=message):
        draw(fit)


def test_the_report_has_the_sections_that_the_model_has(fit, monkeypatch):
    monkeypatch.setattr(blocks.Chart, "html", lambda chart: chart.draw().get_suptitle())
    page = render_report(fit)
    titles = ["Points over", "Profiles of intensity", "Mark function of size", "Replicate effects"]
    assert (
        all(title in page for title in [*titles, "Probability that g is"])
        and "Cell means" not in page
    )
    page = render_report(made_cox_fit(made_model("~ 1", unit=None)))
    assert [title in page for title in titles] == [True, True, False, False]
