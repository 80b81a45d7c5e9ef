import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fanova_jax as fj
from tests.display.made import grid, made_fit, nested_fit
from tests.posterior.questions.made import as_draws, monthly_fit

UNEVEN = np.array([0, 0.5, 1, 2, 3, 4.5, 6, 8, 10])
RANDOM = np.random.default_rng(0).normal(size=(50, len(UNEVEN)))
HOURS = np.arange(0.0, 24, 0.5)


def test_the_slope_and_the_area_are_numpys_on_uneven_sites():
    draws = as_draws(RANDOM, UNEVEN)
    expected = np.gradient(RANDOM, UNEVEN, axis=1, edge_order=2)
    np.testing.assert_allclose(fj.derivative(draws)[0], expected, atol=1e-12)
    np.testing.assert_allclose(fj.area(draws)[0], np.trapezoid(RANDOM, UNEVEN), atol=1e-12)


def test_two_sites_have_the_slope_of_their_line():
    np.testing.assert_allclose(
        fj.derivative(as_draws([[1, 4], [2, 0]], [1, 3]))[0], [[1.5] * 2, [-1] * 2]
    )


def test_an_area_may_end_between_sites():
    fine = np.union1d(UNEVEN[(UNEVEN > 0.7) & (UNEVEN < 7.2)], [0.7, 7.2])
    expected = [np.trapezoid(np.interp(fine, UNEVEN, row), fine) for row in RANDOM]
    np.testing.assert_allclose(fj.area(as_draws(RANDOM, UNEVEN), between=(0.7, 7.2))[0], expected)


def test_a_parabolas_top_is_found_between_the_sites():
    places, heights = np.array([1.3, 3.9, 5.2, 7.7]), np.array([2.0, -1.0, 0.5, 9.0])
    draws = as_draws(heights[:, None] - (UNEVEN - places[:, None]) ** 2, UNEVEN)
    for found, sign in [(fj.peak(draws), 1), (fj.peak(-draws, lowest=True), -1)]:
        np.testing.assert_allclose(found["place"][0], places)
        np.testing.assert_allclose(found["height"][0], sign * heights)
        assert found["at_end"] == 0


def test_a_curve_that_only_rises_is_said_to_peak_at_its_end():
    found = fj.peak(as_draws([UNEVEN, UNEVEN, UNEVEN, -abs(UNEVEN - 3)], UNEVEN), between=(1, 7))
    np.testing.assert_allclose(found["place"][0, :3], 7)
    np.testing.assert_allclose(found["height"][0, :3], 7)
    assert found["at_end"] == 0.75


def test_a_plateau_at_very_uneven_sites_is_not_overshot():
    found = fj.peak(as_draws([[0, 1, 0.99]] * 2, [0, 1, 100]))
    assert 1 <= found["height"][0, 0] <= 4 / 3


def test_the_onset_is_the_first_crossing_and_counts_those_that_never_cross():
    rows = [[0, 1, 3, 0, 5], [0, 0, 0, 0, 4], [0, 1, 1, 1, 1], [7, 0, 0, 0, 0]]
    found = fj.onset(as_draws(rows, [0, 1, 3, 4, 8]), 2)
    np.testing.assert_allclose(found[0], [2, 6, np.nan, 0])
    assert (found["never"], found["at_start"]) == (0.25, 0.25)
    np.testing.assert_allclose(fj.onset(-as_draws(rows, [0, 1, 3, 4, 8]), -2), found)
    down = fj.onset(as_draws(rows, [0, 1, 3, 4, 8]), 2, direction="down", between=(3, 8))
    np.testing.assert_allclose(down[0], [3 + 1 / 3, np.nan, np.nan, np.nan])
    assert found["rises"] and not down["rises"]


def test_each_draw_may_have_a_level_of_its_own():
    draws = as_draws(np.outer([1, 2, 5], UNEVEN), UNEVEN)
    np.testing.assert_allclose(fj.onset(draws, fj.peak(draws)["height"] / 2), 5)


@pytest.mark.parametrize("hours", [HOURS, np.r_[HOURS, 24.0]])
def test_a_circle_has_no_seam(hours):
    phases = np.array([23.8, 23.9, 0.1, 0.15])[:, None]
    turn = 2 * np.pi / 24
    draws = as_draws(1 + np.cos(turn * (hours - phases)), hours)
    slope = -turn * np.sin(turn * (hours - phases))
    np.testing.assert_allclose(fj.derivative(draws, period=24)[0], slope, atol=1e-3)
    np.testing.assert_allclose(fj.area(draws, period=24), 24)
    night = 4 + np.diff(np.sin(turn * (np.array([-2, 2]) - phases)))[:, 0] / turn
    np.testing.assert_allclose(fj.area(draws, between=(22, 2), period=24)[0], night, rtol=2e-3)
    top = fj.peak(draws, period=24)
    np.testing.assert_allclose(top["place"][0], [23.8, 23.9, 24.1, 24.15], atol=1e-3)
    assert top["at_end"] == 0
    rises = fj.onset(draws, 1, between=(-10, 0), period=24)
    np.testing.assert_allclose(rises[0], [-6.2, -6.1, -5.9, -5.85], atol=1e-3)
    evening = fj.onset(-draws, -1, direction="down", period=24)
    np.testing.assert_allclose(evening[0], (phases[:, 0] + 18) % 24, atol=1e-3)
    falls = fj.onset(draws, 1, between=(20, 10), period=24)
    np.testing.assert_allclose(falls[0] % 24, (phases[:, 0] + 6) % 24, atol=1e-3)


def test_a_fits_period_survives_arithmetic_and_a_part_of_the_circle_does_not_wrap():
    means = monthly_fit().marginal_mean("a")
    curves = means.sel(a="low") - means
    assert curves.dims[-1] == "a"
    np.testing.assert_allclose(fj.area(curves), curves.sum("t"), atol=1e-12)
    summer = means.sel(t=slice(4, 9))
    np.testing.assert_allclose(fj.area(summer), summer.integrate("t"))


def test_dates_count_in_days_and_come_back_as_dates():
    days = pd.date_range("2021-03-01", periods=len(UNEVEN), freq="2D")
    dated, plain = as_draws(RANDOM, days), as_draws(RANDOM, 2.0 * np.arange(len(days)))
    np.testing.assert_allclose(fj.derivative(dated), fj.derivative(plain), atol=1e-9)
    part = fj.area(dated, between=("2021-03-02", "2021-03-10"))
    np.testing.assert_allclose(part, fj.area(plain, between=(1, 9)))
    for find in (lambda x: fj.peak(x)["place"], lambda x: fj.onset(x, 1.5)):
        since = (find(dated).to_numpy() - days[0].to_numpy()) / np.timedelta64(1, "D")
        np.testing.assert_allclose(since, find(plain), atol=1e-6)


def test_slopes_at_erratic_sites_are_not_thrown_by_near_neighbours():
    rng = np.random.default_rng(1)
    x = np.sort(rng.uniform(0, 1, 2000))
    slopes = fj.derivative(as_draws(x**2 + rng.normal(0, 1e-4, (2, len(x))), x))
    np.testing.assert_allclose(slopes[0], [2 * x] * 2, atol=0.15)


@given(st.floats(0.01, 100), st.floats(0.01, 100), st.floats(-50, 50), st.permutations(range(9)))
def test_units_and_the_sites_order_change_nothing_else(stretch, gain, shift, order):
    one = as_draws(RANDOM, UNEVEN)
    other = as_draws(gain * RANDOM[:, order], stretch * UNEVEN[order] + shift)
    pairs = [
        (fj.derivative(other) * stretch / gain, fj.derivative(one)[..., order]),
        (fj.area(other) / (stretch * gain), fj.area(one)),
        (fj.peak(other)["height"] / gain, fj.peak(one)["height"]),
        ((fj.peak(other)["place"] - shift) / stretch, fj.peak(one)["place"]),
        ((fj.onset(other, gain) - shift) / stretch, fj.onset(one, 1)),
    ]
    for found, expected in pairs:
        np.testing.assert_allclose(found, expected, atol=1e-8)


def test_cells_that_do_not_exist_stay_missing():
    means = nested_fit().marginal_mean("a", "b")
    absent = means[0, 0, ..., 0].isnull()
    onset = fj.onset(means, 99)
    for found in (fj.area(means), fj.peak(means)["place"], onset["never"]):
        assert (found.isnull() == absent).all()
    assert len(fj.intervals(onset)) == 5


def test_a_transect_is_a_curve_and_a_map_is_refused_with_the_way_to_one():
    maps = made_fit(grid(x=[0.0, 1.0, 3.0], y=[0.0, 1.0])).effect("a")
    with pytest.raises(fj.InputError, match="maps over x and y. Take a transect"):
        fj.area(maps)
    transect = maps.where(maps["y"] == 1, drop=True)
    np.testing.assert_allclose(fj.area(transect), np.trapezoid(transect, [0, 1, 3]))


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda d: fj.area(d, between=(3, 11)), "run from 0 to 10. It is 3 to 11"),
        (lambda d: fj.area(d, between=(3, 2)), "must rise"),
        (lambda d: fj.area(d, between=3), "two places"),
        (lambda d: fj.area(d, between=("a", 2)), "'a' is no place along 't'"),
        (lambda d: fj.area(d, period=5), "no less than the sites' range, 10"),
        (lambda d: fj.peak(d, over="time"), "no dimension 'time'"),
        (lambda d: fj.peak(d[..., :1]), "two sites or more"),
        (lambda d: fj.peak(d[..., 0]), "single numbers"),
        (lambda d: fj.peak(d.assign_coords(t=list("abcdefghi"))), "no numbers or dates"),
        (lambda d: fj.derivative(d.to_numpy()), "one DataArray"),
        (lambda d: fj.onset(d, d), "subtract it"),
        (lambda d: fj.onset(d, 1, direction="left"), "'up' or 'down'"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(fj.InputError, match=words):
        call(as_draws(RANDOM, UNEVEN))
