"""Skewed or heavy-tailed units shape a single contrast as they shape its t."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fanova_jax as fj
from tests.effects.spread.made import DRAWS, RISING, SITES, curves, estimated, widened


def test_the_kurtosis_is_zero_for_normal_units_whatever_their_groups_spreads():
    found = [estimated(curves((8, 12), seed=seed))[1].kurtosis for seed in range(40)]
    assert abs(np.mean(found)) < 3 * np.std(found) / np.sqrt(40) < 0.3


@pytest.mark.parametrize("shape", [4.0, np.inf])
def test_the_skewness_is_the_units_own_with_its_sign_at_each_site(shape):
    """A gamma variable of shape 4 has the skewness 1. The groups are small."""
    data, sign = curves((5,) * 2, 1e-3), np.where(SITES < 4, 1, -1)
    data = pd.concat([data.assign(g=data["g"] + str(k)) for k in range(400)], ignore_index=True)
    data["rep"], random = data.index // len(SITES), np.random.default_rng(0)
    units = random.gamma(shape, size=4000) if shape < np.inf else random.normal(size=4000)
    data["y"] += np.outer(units, sign * RISING).ravel()
    found = estimated(data, factors=())[1].skewness
    np.testing.assert_allclose(found, sign * 2 / np.sqrt(shape), atol=0.2)


def parallel(values, sizes):
    data = curves(sizes, 1e-3, (1, 1))
    data["y"] += values[data["rep"]]
    return fj.Anova("y ~ g", data, over="x", unit="rep", variance="domain")


def test_heavy_tails_bring_a_balanced_contrast_nearer_to_the_permutation_test():
    group = np.array([-9, -1.6, -1.1, -0.6, -0.2, 0.2, 0.6, 1.1, 1.6, 9])
    values, random = np.tile(group, 2), np.random.default_rng(0)
    dealt = random.permuted(np.tile(values, (DRAWS, 1)), axis=1)
    exact = np.quantile(abs(stats.ttest_ind(dealt[:, :10], dealt[:, 10:], axis=1)[0]), 0.995)
    ours = np.quantile(abs(widened(parallel(values, (10, 10)))), 0.995)
    # The correction is of the first order, so this far out it goes only part of the way.
    assert exact < ours < 0.97 * stats.t.isf(0.0025, 18)


@pytest.mark.parametrize(("sizes", "tails"), [((10, 10), stats.uniform), ((3, 17), stats.t(2))])
def test_light_tails_or_a_small_group_keep_students(sizes, tails):
    values = np.concatenate([tails.ppf((np.arange(n) + 0.5) / n) for n in sizes])
    ours = np.quantile(abs(widened(parallel(values, sizes), skewness_known=True)), 0.995)
    assert ours == pytest.approx(stats.t.isf(0.0025, 18), rel=0.02)


def skewed(sizes):
    """Each group holds the quantiles of an exponential variable, whose long tail is the upper."""
    values = np.concatenate([stats.expon.ppf((np.arange(n) + 0.5) / n) for n in sizes])
    return parallel(values, sizes)


def contrast(model):
    """Group "b" less group "a", at one site."""
    return np.diff(widened(model), axis=2)[0, :, 0, 0]


@pytest.mark.parametrize("sizes", [(6, 24), (24, 6)], ids=str)
def test_an_unbalanced_contrast_of_skewed_units_leans_as_its_t_does(sizes):
    model = skewed(sizes)
    units = model.layout.y.reshape(sum(sizes), -1)[:, 0]
    a, b = (np.random.default_rng(n).choice(units, (DRAWS, n)) for n in sizes)
    # The truth is the estimate less t standard errors.
    exact = np.quantile(-stats.ttest_ind(b, a, axis=1, equal_var=False)[0], [0.025, 0.975])
    draws = contrast(model)
    ours = np.quantile(draws, [0.025, 0.975])
    # The correction is of the first order, and keeps the mean, so it goes only part of the way.
    assert 0.2 < np.log(-ours[1] / ours[0]) / np.log(-exact[1] / exact[0]) < 1
    assert abs(draws.mean()) < 0.02 * draws.std()


def test_not_knowing_the_skewness_widens_a_small_groups_interval_a_little():
    values = np.concatenate([stats.norm.ppf((np.arange(n) + 0.5) / n) for n in (5, 15)])
    model = parallel(values, (5, 15))
    unknown, known = (np.quantile(abs(widened(model, flag)), 0.995) for flag in (False, True))
    assert 1.01 < unknown / known < 1.06


def test_a_balanced_contrast_of_skewed_units_does_not_lean():
    low, high = np.quantile(contrast(skewed((15, 15))), [0.025, 0.975])
    assert high == pytest.approx(-low, rel=0.02)


def test_a_leaning_effect_still_sums_to_zero():
    np.testing.assert_allclose(widened(skewed((6, 24))).sum(axis=2), 0, atol=1e-12)


def test_a_leaning_effect_has_half_the_band_of_its_contrast():
    fit = skewed((6, 24)).fit(0, progress=False)
    effect, whole = fj.band(fit.effect("g")).sel(g="b"), fj.band(fit.contrast("g", "b", "a"))
    for limit in ("lower", "upper"):
        np.testing.assert_allclose(2 * effect[limit], whole[limit])


def test_a_slope_on_a_skewed_covariate_leans_though_the_groups_are_balanced():
    """The four units with a high dose weigh most, so the slope leans as they do."""
    data = curves((15, 15), 1e-3, (1, 1))
    units = np.tile(stats.expon.ppf((np.arange(15) + 0.5) / 15), 2)
    data["y"] += units[data["rep"]]
    data["dose"] = 1.0 * np.isin(data["rep"], [6, 8, 21, 23]) + data["rep"] % 2 / 100
    fit = fj.Anova("y ~ g + slope(dose)", data, over="x", unit="rep").fit(0, progress=False)
    slope, groups = (fit.effect(name).to_numpy()[..., 0] for name in ("slope(dose)", "g"))
    assert stats.skew(slope.ravel()) > 0.4 > abs(stats.skew(groups[..., 0].ravel()))
