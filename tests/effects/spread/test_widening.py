"""Widening turns a normal band into Student's or Welch's."""

import equinox as eqx
import numpy as np
import pytest
from scipy import special, stats

import fanova_jax as fj
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread import widening
from fanova_jax.effects.spread.widening import draw_stretch
from tests.effects.spread.made import DRAWS, curves, widened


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


def test_a_few_sites_at_a_time_give_the_same_draws(monkeypatch):
    model = fj.Anova("y ~ g", curves((5, 15)), over="x", unit="rep")
    whole = widened(model)
    monkeypatch.setattr(widening, "PART_ENTRIES", 1)
    monkeypatch.setattr(widening, "FEWEST_SITES", 7)
    np.testing.assert_allclose(widened(model), whole, rtol=1e-9, atol=1e-12)
