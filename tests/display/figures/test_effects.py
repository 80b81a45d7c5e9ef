import io

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from numpy.testing import assert_allclose

import fanova_jax as fj
from fanova_jax.display.figures.comparisons import plot_contrast
from fanova_jax.display.figures.effects import plot_effects, plot_probability
from tests.display.made import AWKWARD, band_limits, by_title, drawn, made_fit, nested_fit, words

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def fit():
    return made_fit(covariates=True)


def test_each_level_has_its_own_mean_and_both_bands_on_one_centred_scale(fit):
    panels = by_title(fit.plot_effects("a", prob=0.9))
    draws = fit.effect("a")
    joint = fj.band(draws, 0.9)
    assert list(panels) == ["low", "mid", "high"]
    for level, ax in panels.items():
        curves = draws.sel(a=level).values.reshape(-1, 12)
        assert_allclose(drawn(ax, "estimate").get_xydata().T, [np.arange(1, 13), curves.mean(0)])
        assert_allclose(band_limits(ax, "pointwise"), np.quantile(curves, [0.05, 0.95], axis=0))
        limits = joint.sel(a=level)
        assert_allclose(band_limits(ax, "simultaneous"), [limits["lower"], limits["upper"]])
    (limits,) = {ax.get_ylim() for ax in panels.values()}
    assert -limits[0] == limits[1] > max(joint["upper"].max(), -joint["lower"].min())


def test_bars_cover_the_joint_region_and_nothing_else(fit):
    region = fit.findings("a").sel(a="low").values
    ax = by_title(plot_effects(fit, "a"))["low"]
    for sign in (1, -1):
        spans = [path.get_extents().intervalx for path in drawn(ax, f"region{sign:+}").get_paths()]
        covered = [any(low <= t <= high for low, high in spans) for t in range(1, 13)]
        assert covered == list(region == sign)


def test_an_interaction_keeps_each_cell_under_its_own_title(fit):
    for title, ax in by_title(plot_effects(fit, "a:b")).items():
        cell = dict(part.split(" = ") for part in title.split(", "))
        expected = fit.effect("a:b").sel(cell).mean(("chain", "draw"))
        assert_allclose(drawn(ax, "estimate").get_ydata(), expected)


def test_several_terms_share_a_scale_that_the_grand_mean_does_not(fit):
    panels = by_title(plot_effects(fit, ["mean", "a", "b"], select={"a": "low"}))
    assert list(panels) == ["mean", "a = low", "b = dry", "b = wet"]
    assert panels["a = low"].get_ylim() == panels["b = dry"].get_ylim() != panels["mean"].get_ylim()


def test_a_smooth_runs_over_its_covariate_and_a_slope_names_its_unit(fit):
    ax = plot_effects(fit, "a:smooth(z)").axes[0]
    assert ax.get_xlabel() == "z"
    assert_allclose(drawn(ax, "estimate").get_xdata(), np.linspace(0, 1, 5))
    assert plot_effects(fit, "slope(age)").axes[0].get_ylabel() == "y per age"


def test_dates_are_shown_as_dates():
    figure = plot_effects(made_fit("dates"), "mean")
    figure.draw_without_rendering()
    assert "Feb" in words(figure)


def test_truth_is_matched_by_label_and_follows_through_a_contrast(fit):
    truth = fit.effect("a")[0, 0].isel(a=[2, 0, 1]).T
    ax = by_title(plot_effects(fit, "a", truth=truth))["low"]
    assert_allclose(drawn(ax, "truth").get_ydata(), truth.sel(a="low"))
    ax = plot_contrast(fit, "a", "high", "mid", truth={"a": truth}).axes[0]
    assert_allclose(drawn(ax, "truth").get_ydata(), truth.sel(a="high") - truth.sel(a="mid"))
    means = fit.effect("a").mean(("chain", "draw")).values
    assert_allclose(drawn(ax, "estimate").get_ydata(), means[2] - means[1])
    assert drawn(plot_effects(fit, "b", truth={"a": truth}).axes[0], "truth") is None


def test_probability_is_the_share_of_draws_below_zero(fit):
    ax = by_title(fit.plot_probability("b"))["wet"]
    below = (fit.effect("b").sel(b="wet").values < 0).mean((0, 1))
    assert_allclose(drawn(ax, "estimate").get_ydata(), below)
    ax = plot_probability(fit, fit.contrast("b", "dry", "wet")).axes[0]
    assert_allclose(drawn(ax, "estimate").get_ydata(), 1 - below, atol=1e-12)


def test_of_many_levels_the_largest_are_shown_and_the_figure_says_so():
    fit = made_fit(levels={"a": range(60), "b": ["x", "y"]}, replicates=1)
    figure = plot_effects(fit, "a", most=3)
    size = (fit.effect("a").values.mean((0, 1)) ** 2).mean(1)
    assert list(by_title(figure)) == [f"a = {level}" for level in np.sort(np.argsort(-size)[:3])]
    assert "3 of 60 are shown" in words(figure)
    assert list(by_title(plot_effects(fit, "a", select={"a": [7.0, "3"]}))) == ["a = 7", "a = 3"]


def test_absent_nested_cells_get_no_panel():
    fit = nested_fit()
    for figure in (plot_effects(fit, "a:b"), plot_probability(fit, "a:b"), fit.plot_cell_means()):
        assert len(figure.axes) == 5
        assert "a = high, b = wet" not in words(figure)
    assert list(by_title(plot_contrast(fit, "b", "dry", "wet"))) == ["low", "mid"]


def test_ragged_residuals_are_drawn_at_their_own_sites():
    fit = made_fit(missing=0.4)
    ax = plot_effects(fit, "residual", most=1).axes[0]
    y = drawn(ax, "estimate").get_ydata()
    assert 0 < len(y) < 12 and np.isfinite(y).all()


@pytest.mark.parametrize("domain", ["curve", "grid"])
def test_users_text_stays_text_and_no_setting_changes(domain):
    fit = made_fit(domain, levels={"$a_$": AWKWARD["a"], "b": AWKWARD["b"]})
    before = dict(matplotlib.rcParams)
    figure = plot_effects(fit, "$a_$")
    assert list(by_title(figure)) == AWKWARD["a"]
    assert figure._repr_png_().startswith(b"\x89PNG")  # As mathematics, "$x^$" would raise.
    for format in ("pdf", "svg"):
        figure.savefig(io.BytesIO(), format=format)
    assert dict(matplotlib.rcParams) == before
    assert figure.canvas.manager is None


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_nothing_is_cut_off_in_any_units_or_with_long_names(unit):
    sites = pd.DataFrame({"distance": 4_500_000 + 1000.0 * np.arange(12)})
    fit = made_fit(sites, levels={"a": [f"a long name {i} " * 6 for i in range(4)], "b": [0, 1]})
    fit.draws.effects["a"] *= unit
    figure = plot_effects(fit, "a")
    box = figure.get_tightbbox(FigureCanvasAgg(figure).get_renderer())
    assert np.all(box.min >= 0) and np.all(box.max <= figure.get_size_inches())


@pytest.mark.parametrize(
    ("term", "options", "message"),
    [
        ("c", {}, "no term 'c'"),
        ([], {}, "at least one"),
        (["a", "a:smooth(z)"], {}, "function of t"),
        ("a", {"select": {"a": "top"}}, "no level 'top'"),
        ("a", {"select": {"b": "dry"}}, "Cannot select by 'b'"),
        ("a", {"most": 0}, "at least 1"),
        ("a", {"truth": np.zeros(3)}, "sizes"),
        ("a", {"truth": {"c": 0}}, "truth names 'c'"),
        ("a", {"prob": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_refused(fit, term, options, message):
    with pytest.raises(fj.InputError, match=message):
        plot_effects(fit, term, **options)


@pytest.mark.parametrize("names", [("region", "estimate"), ("truth", "cell")])
def test_a_factor_may_bear_the_name_of_a_part_of_a_panel(names):
    fit = made_fit(levels=dict(zip(names, (["p", "q", "r"], ["u", "v"]), strict=True)))
    truth = {term: fit.effect(term)[0, 0] for term in fit.terms}
    panels = by_title(plot_effects(fit, names[0], truth=truth))
    assert list(panels) == ["p", "q", "r"]
    assert all(drawn(panels["p"], part) for part in ("estimate", "truth", "region+1"))
    ax = fit.plot_cell_means(truth=truth, select={names[0]: "q", names[1]: "v"}).axes[0]
    assert ax.get_title() == f"{names[0]} = q, {names[1]} = v"
    assert_allclose(drawn(ax, "truth").get_ydata(), fit.cell_mean()[0, 0, 1, 1])
