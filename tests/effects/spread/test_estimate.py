import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from fanova_jax.design.layout import build_layout
from fanova_jax.effects.spread.scatter import scatter_of
from tests import textbook
from tests.effects.spread.made import RISING, SITES, curves, estimated


def sds(layout, estimate):
    """(unit, place)."""
    return estimate.sd * np.outer(estimate.multipliers.of_units(layout), estimate.profile.values)


def test_the_scatter_is_the_pooled_variance_within_cells():
    data = curves().drop([3, 20, 21, 90])
    layout = build_layout("y ~ g", data, over="x", unit="rep")
    scatter = scatter_of(layout, np.ones((len(data), 1)))
    away = data["y"] - data.groupby(["g", "x"])["y"].transform("mean")
    np.testing.assert_allclose(
        scatter.by_patch(scatter.residual**2), (away**2).groupby(data["x"]).sum()
    )
    np.testing.assert_allclose(scatter.by_patch(scatter.freedom), data.groupby("x").size() - 2)


@pytest.mark.parametrize(
    "data", [curves((1, 1)), curves(along=0 * RISING)], ids=["unreplicated", "exact"]
)
def test_there_may_be_no_scatter(data):
    layout = build_layout("y ~ g", data, over="x", unit="rep")
    assert scatter_of(layout, np.ones((len(data), 1))) is None


def test_many_units_give_the_true_spread_and_correlation():
    layout, estimate = estimated(curves((400, 400)))
    np.testing.assert_allclose(sds(layout, estimate)[[0, -1]], np.outer([3, 1], RISING), rtol=0.08)
    lags = np.arange(1.0, 8)
    expected = 0.9 * textbook.matern(lags, 1.5, 1, 7 / 3)
    np.testing.assert_allclose(estimate.correlogram(lags), expected, atol=0.06)


def test_a_constant_spread_is_shrunk_to_far_less_error_than_plain_sds_have():
    errors = []
    for seed in range(20):
        data = curves((3, 3), np.ones(8), (1, 1), seed=seed)
        plain = np.log(data.groupby(["x", "g"])["y"].var().groupby("x").mean()) / 2
        errors.append([np.log(estimated(data)[1].profile.values).var(), plain.var(ddof=0)])
    ours, plain = np.mean(errors, axis=0)
    assert ours < plain / 3


def test_a_small_groups_larger_spread_is_not_shrunk_away():
    tables = (curves((5, 15), groups=(2, 1), seed=seed) for seed in range(60))
    logs = [np.subtract(*estimated(data)[1].multipliers.logs) for data in tables]
    assert np.mean(logs) == pytest.approx(np.log(2), rel=0.12)


def test_the_spreads_of_many_alike_groups_are_shrunk_together():
    data = curves((30, 30), np.ones(8), (1, 1)).assign(g=lambda data: data["rep"] // 3)
    plain = np.log(data.groupby(["g", "x"])["y"].var().groupby("g").mean()) / 2
    assert estimated(data)[1].multipliers.logs.std() < plain.std() / 2


@pytest.mark.parametrize(("groups", "least", "most"), [((1, 1), 0, 5), ((3, 1), 20, 20)])
def test_only_groups_that_differ_unbalance_the_model(groups, least, most):
    found = (estimated(curves((10, 10), groups=groups, seed=seed)) for seed in range(20))
    assert least <= sum(np.ptp(e.multipliers.modelled(layout)) > 0 for layout, e in found) <= most


@pytest.mark.slow
def test_the_stated_error_is_the_real_one():
    scores = []
    for seed in range(40):
        profile = estimated(curves(seed=seed))[1].profile
        error = np.log(profile.values / RISING)
        scores.append((error - error.mean()) / np.linalg.norm(profile.root, axis=0))
    assert np.std(scores) == pytest.approx(1, abs=0.25)


@settings(max_examples=8)
@given(size=st.floats(1e-6, 1e6), step=st.floats(1e-4, 1e4), shift=st.floats(-100, 100))
def test_units_of_measurement_rescale_it_and_nothing_else(size, step, shift):
    data = curves()
    one = estimated(data)
    other = estimated(data.assign(y=size * (data["y"] + shift), x=step * (data["x"] + shift)))
    np.testing.assert_allclose(sds(*other), size * sds(*one), rtol=1e-6)
    np.testing.assert_allclose(
        other[1].correlogram(step * np.arange(4.0)), one[1].correlogram(np.arange(4.0)), atol=1e-6
    )


def test_a_site_where_all_agree_leaves_the_others_alone():
    data = curves((20, 20))
    layout, estimate = estimated(data.assign(y=data["y"].where(data["x"] > 0, 100.0)))
    assert estimate.profile.exact.tolist() == [True] + [False] * 7
    expected = sds(*estimated(data[data["x"] > 0]))
    np.testing.assert_allclose(sds(layout, estimate)[:, 1:], expected, rtol=0.02)
    assert sds(layout, estimate)[:, 0].max() < 1e-3


def test_visits_at_times_of_their_own_are_pooled_with_their_neighbours():
    random = np.random.default_rng(0)
    rep, x = np.arange(400).repeat(3), random.uniform(0, 2, 1200)
    y = 50 * x + np.exp(x) * random.normal(size=1200)
    _, estimate = estimated(pd.DataFrame({"g": rep % 2, "rep": rep, "x": x, "y": y}))
    truth = np.exp(estimate.profile.places[:, 0])
    np.testing.assert_allclose(estimate.sd * estimate.profile.values, truth, rtol=0.2)


@pytest.mark.slow
def test_a_map_of_many_sites_keeps_a_sharp_edge():
    index = pd.MultiIndex.from_product([range(30), range(20), range(20)], names=["rep", "u", "v"])
    data = index.to_frame(index=False)
    data["y"] = np.where(data["u"] < 10, 1, 10) * np.random.default_rng(0).normal(size=len(data))
    _, estimate = estimated(data, "y ~ 1", ["u", "v"], ())
    by_row = (estimate.sd * estimate.profile.values).reshape(20, 20).mean(axis=1)
    np.testing.assert_allclose(by_row, np.repeat([1, 10], 10), rtol=0.3)


def test_subjects_and_their_trials_each_have_their_own_profile():
    subjects, trials = (
        curves((60, 60), groups=(1, 1)),
        curves((120, 120), RISING[::-1], (1, 1), seed=1),
    )
    data = trials.assign(who=trials["rep"] // 2)
    data["y"] += subjects["y"].to_numpy().reshape(120, 8).repeat(2, axis=0).ravel()
    strata = estimated(data, "y ~ g + (1 | who)")[1].strata
    for name, sd in [("residual", RISING[::-1]), ("who", np.hypot(2**0.5 * RISING, RISING[::-1]))]:
        np.testing.assert_allclose(strata[name].sd * strata[name].values, sd, rtol=0.2)


def test_cells_on_days_of_their_own_have_their_own_spacing():
    data = curves()
    data["x"] += 0.1 * (data["g"] == "b")
    assert estimated(data)[1].spacing == pytest.approx(1)


@pytest.mark.parametrize(("size", "doubted"), [(2, True), (5, False)])
def test_a_place_with_few_units_is_doubted_beside_a_step_in_the_spread(size, doubted):
    step = np.where(SITES < 2, 0.02, 1.0)
    error = estimated(curves((size, size), step, (1, 1)))[1].profile.error
    assert (error[1] > 0.3) == doubted
    assert error[4:].max() < 0.3
