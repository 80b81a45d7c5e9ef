import numpy as np
import pytest
from matplotlib import dates
from numpy.testing import assert_allclose

import fanova_jax as fj
from tests.display.made import band_limits, by_title, drawn, made_fit, nested_fit, words

pytestmark = pytest.mark.filterwarnings("error")
FIT = made_fit(covariates=True)


def bars(ax, gid="pointwise"):
    return np.array([segment[:, 0] for segment in drawn(ax, gid).get_segments()])


def test_a_peak_has_a_chart_for_its_height_and_one_for_its_place():
    top = fj.peak(FIT.marginal_mean("a"), smooth=False).drop_vars("at_end")
    panels = by_title(FIT.plot_draws(top, prob=0.8))
    assert list(panels) == ["height (y)", "place (t)"]
    assert [text.get_text() for text in panels["height (y)"].get_yticklabels()] == [
        "low",
        "mid",
        "high",
    ]
    assert_allclose(bars(panels["place (t)"]), np.quantile(top["place"], [0.1, 0.9], axis=(0, 1)).T)


def test_an_onset_that_may_never_come_runs_to_the_edge_and_says_how_often():
    curve = FIT.effect("mean")
    onset = fj.onset(curve, float(curve.max("t").quantile(0.2)), smooth=False)
    figure = FIT.plot_draws(onset)
    assert bars(figure.axes[0])[0, 1] == figure.axes[0].get_xlim()[1]
    assert "(20% never)" in words(figure)


def test_dates_and_absent_cells():
    fit = made_fit("dates")
    place = fj.peak(fit.effect("mean"), smooth=False)["place"]
    median = drawn(fit.plot_draws(place).axes[0], "estimate").get_xdata()
    assert_allclose(median, np.median(dates.date2num(place.to_numpy().ravel())))
    nested = nested_fit()
    assert len(bars(nested.plot_draws(fj.area(nested.marginal_mean("b"))).axes[0])) == 5


def test_durations_are_drawn_in_a_unit_that_suits_them():
    fit = made_fit()
    curve = fit.effect("mean").assign_coords(t=np.arange(12) * np.timedelta64(30, "m"))
    ax = fit.plot_draws(curve).axes[0]
    assert ax.get_xlabel() == "t (hours)"
    assert_allclose(drawn(ax, "estimate").get_xdata(), np.arange(12) / 2)


def test_a_function_is_drawn_in_its_bands():
    slope = fj.derivative(FIT.contrast("a", "low", "mid"))
    ax = FIT.plot_draws(slope).axes[0]
    assert_allclose(band_limits(ax, "simultaneous")[0], fj.band(slope)["lower"])


def test_each_coefficient_has_its_interval_beside_zero():
    ax = by_title(FIT.plot_coefficients())["year"]
    assert_allclose(bars(ax), FIT.coefficients()[["lower", "upper"]])
    assert ax.get_xlim()[0] < 0
    with pytest.raises(fj.InputError, match="no coefficient"):
        made_fit().plot_coefficients()


def test_a_terms_level_and_shape():
    fit = made_fit()
    ax, level = fit.plot_effects("a", part="level").axes[0], fj.band(fit.effect("a", part="level"))
    assert_allclose(bars(ax, "simultaneous"), np.c_[level["lower"], level["upper"]])
    raw = fit.layout.rows.groupby("a")["y"].mean()[["low", "mid", "high"]]
    assert_allclose(drawn(ax, "raw").get_xdata(), raw - raw.mean())
    ax = by_title(fit.plot_effects("a", part="shape"))["mid"]
    shape = fit.effect("a", part="shape").sel(a="mid").mean(["chain", "draw"])
    assert_allclose(drawn(ax, "estimate").get_ydata(), shape)
