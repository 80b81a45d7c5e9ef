from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import fanova_jax as fj
from tests.display.made import band_limits, by_title, drawn, made_fit, map_values, nested_fit, words

pytestmark = pytest.mark.filterwarnings("error")
SAMPLE = ["chain", "draw"]
FIT = made_fit()
MANY = made_fit(levels={"a": [f"line {i}" for i in range(30)], "b": ["dry", "wet"]})


def each(ax, gid):
    return [artist for artist in ax.get_children() if artist.get_gid() == gid]


def test_means_share_their_axes_with_a_panel_for_each_level_of_the_second_factor():
    panels = by_title(FIT.plot_marginal_means("a", "b"))
    assert list(panels) == ["dry", "wet"]
    lines = each(panels["wet"], "estimate")
    assert_allclose([x.get_ydata() for x in lines], FIT.cell_mean().sel(b="wet").mean(SAMPLE))
    assert [x.get_color() for x in lines] == [
        x.get_color() for x in each(panels["dry"], "estimate")
    ]
    raw = FIT.layout.rows.query("a == 'low' and b == 'wet'").groupby("t")["y"].mean()
    assert_allclose(each(panels["wet"], "raw")[0].get_ydata(), raw)


def test_many_means_get_a_panel_each():
    assert len(by_title(MANY.plot_marginal_means("a"))) == 30


def test_a_ratio_is_drawn_on_a_log_axis_beside_the_raw_one():
    fit = made_fit(family="poisson")
    figure = fit.plot_contrast("a", ["low", "mid"], "high", at={"b": "wet"}, scale="ratio")
    ax, logs = figure.axes[0], fit.contrast("a", ["low", "mid"], "high", at={"b": "wet"})
    assert ax.get_yscale() == "log" and "a: mean(low, mid) over high, at b = wet" in words(figure)
    assert_allclose(band_limits(ax, "simultaneous")[1], np.exp(fj.band(logs)["upper"]))
    means = fit.layout.rows.query("b == 'wet'").groupby(["a", "t"])["y"].mean()
    means = means.where(means > 0)
    assert_allclose(
        drawn(ax, "raw").get_ydata(), np.sqrt(means["low"] * means["mid"]) / means["high"]
    )


def test_the_band_of_a_proportion_stays_below_one():
    draws = made_fit(family="poisson").draws
    fit = fj.Fit(
        replace(draws, link="logit", effects={k: 20 * x for k, x in draws.effects.items()}), None
    )
    ax = fit.plot_marginal_means(scale="response").axes[0]
    assert_allclose(
        band_limits(ax, "simultaneous")[1], expit(fj.band(fit.marginal_mean())["upper"])
    )


def test_a_few_pairs_are_curves_under_the_joint_band():
    panels = list(by_title(FIT.plot_pairwise("a", within=4)).items())
    title, ax = panels[1]
    chance = FIT.pairwise("a", within=4)["prob_within"][1]
    assert len(panels) == 3 and title == f"low − high P(within 4) = {chance:.2f}"
    alone = fj.band(FIT.contrast("a", "low", "high"))
    assert_allclose(drawn(ax, "estimate").get_ydata(), alone["mean"])
    assert (band_limits(ax, "simultaneous")[1] > alone["upper"]).all()
    assert [line.get_ydata()[0] for line in each(ax, "margin")] == [-4, 4]


def test_many_pairs_are_a_sorted_matrix_with_every_label():
    ax, table = MANY.plot_pairwise("a").axes[0], MANY.pairwise("a")
    labels = [text.get_text() for text in ax.get_yticklabels()]
    rows, columns = ([labels.index(name) for name in table[side]] for side in ("first", "second"))
    values = drawn(ax, "matrix").get_array()
    assert_allclose(values[rows, columns], table["mean"])
    assert (values[np.triu_indices(30, 1)] >= 0).all()
    dots = set(zip(*drawn(ax, "differ somewhere (95%, jointly)").get_data(), strict=True))
    assert [pair in dots for pair in zip(rows, columns, strict=True)] == table["differs"].tolist()
    assert len(by_title(MANY.plot_pairwise("a", most=4))) == 4


def test_pairs_of_maps_and_of_nested_levels():
    fit = made_fit("grid")
    ax = by_title(fit.plot_pairwise("b"))["dry − wet posterior mean"]
    assert_allclose(map_values(ax, fit.layout.sites), fit.contrast("b", "dry", "wet").mean(SAMPLE))
    titles = list(by_title(nested_fit().plot_pairwise("b")))
    assert titles == ["dry − wet, a = low", "dry − wet, a = mid"]
