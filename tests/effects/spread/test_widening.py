"""Widening turns a normal band into Student's or Welch's."""

import equinox as eqx
import numpy as np
import pytest
from scipy import special, stats

import fanova_jax as fj
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread.widening import draw_stretch, widen
from tests.effects.spread.made import curves

DRAWS = 100_000


def widened(model, skewness_known=False):
    """Standard normal draws of the term "g", with hyperparameters that match the scatter."""
    spec, estimate, random = model.spec, model.recipe()["variance"], np.random.default_rng(0)
    values = dict.fromkeys(spec.anchor.names, np.full((1, DRAWS), estimate.sd / np.sqrt(3)))
    effect = random.standard_normal((1, DRAWS, 1, len(spec.sites))) * np.array([[1], [-1]])
    outputs = Outputs(values, np.zeros((1, DRAWS, 1)), {"g": effect})
    stretch = draw_stretch(spec, estimate, outputs, [random])
    stretch = stretch._replace(skewness=stretch.skewness * (not skewness_known))
    widen(outputs, spec, model.layout, estimate, stretch)
    return effect


@pytest.mark.parametrize(
    ("sizes", "sds"), [((10, 10), (1, 1)), ((5, 15), (4, 1)), ((15, 5), (4, 1))], ids=str
)
def test_parallel_curves_get_welchs_interval(sizes, sds):
    """Each curve is all but one number, so a group of n has n − 1 degrees of freedom.

    Shrinking the groups' spreads narrows a small and noisy group's interval by up to a tenth.
    """
    data = curves(sizes, 1e-3, (1, 1))
    scores = [stats.zscore(np.arange(n), ddof=1) * sd for n, sd in zip(sizes, sds, strict=True)]
    data["y"] += np.concatenate(scores)[data["rep"]]
    model = fj.Anova("y ~ g", data, over="x", unit="rep", variance="g")
    sd = model.recipe()["variance"].sd * model.spec.unit_sd[[0, -1]]
    effect = widened(model) * np.sqrt(np.sum(sd**2 / sizes))
    welch = stats.ttest_ind(*scores, equal_var=False).confidence_interval()
    assert np.quantile(abs(effect), 0.95) == pytest.approx(np.ptp(welch) / 2, rel=0.1)


def test_a_group_of_one_unit_borrows_the_others_spread():
    model = fj.Anova("y ~ g", curves((1, 12), groups=(1, 1)), over="x", unit="rep", variance="g")
    assert 2 < np.quantile(abs(widened(model)), 0.95) < 2.7


def test_a_group_whose_subjects_have_one_trial_each_keeps_the_subjects_error():
    data = curves((10, 20), groups=(1, 1))
    data["who"] = np.where(data["g"] == "a", data["rep"], 100 + data["rep"] // 2)
    model = fj.Anova("y ~ g + (1 | who)", data, over="x", unit="rep", variance="g")
    draws = abs(widened(model))
    assert np.quantile(draws, 0.95) / np.median(draws) < stats.t.ppf(0.975, 10) / stats.t.ppf(
        0.75, 10
    )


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


def test_a_sites_sd_has_the_long_upper_tail_of_an_inverse_chi_square():
    model, df = fj.Anova("y ~ g", curves(groups=(1, 1)), over="x", unit="rep"), 8
    estimate = model.recipe()["variance"]
    root = np.eye(len(model.spec.sites)) * np.sqrt(special.polygamma(1, df / 2)) / 2
    estimate = eqx.tree_at(lambda e: e.profile.root, estimate, root)
    values = dict.fromkeys(model.spec.anchor.names, np.ones((1, DRAWS)))
    outputs = Outputs(values, np.zeros((1, DRAWS, 1)), {})
    along = draw_stretch(model.spec, estimate, outputs, [np.random.default_rng(0)]).along
    tails = np.array([0.005, 0.5, 0.995])
    ours, exact = np.quantile(along, tails), stats.chi2.isf(tails, df) ** -0.5
    # A log-normal sd would be 13 to 15% too low at the two ends.
    np.testing.assert_allclose(ours / ours[1], exact / exact[1], rtol=0.03)
