"""Widening turns a normal band into Student's or Welch's."""

import numpy as np
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread.widening import draw_stretch, widen
from tests.effects.spread.made import curves

DRAWS = 100_000


def widened(model):
    """Standard normal draws of the term "g", with hyperparameters that match the scatter."""
    spec, estimate, random = model.spec, model.recipe()["variance"], np.random.default_rng(0)
    values = dict.fromkeys(spec.anchor.names, np.full((1, DRAWS), estimate.sd / np.sqrt(3)))
    effect = random.standard_normal((1, DRAWS, 1, len(spec.sites)))
    outputs = Outputs(values, np.zeros((1, DRAWS, 1)), {"g": effect})
    widen(outputs, spec, model.layout, estimate, draw_stretch(spec, estimate, outputs, [random]))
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
    ours = np.quantile(abs(widened(parallel(values, sizes))), 0.995)
    assert ours == pytest.approx(stats.t.isf(0.0025, 18), rel=0.02)
