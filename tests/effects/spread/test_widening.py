"""Widening turns a normal band into Student's or Welch's."""

import numpy as np
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread.widening import draw_stretch, widen
from tests.effects.spread.made import curves

DRAWS = 100_000


@pytest.mark.parametrize(
    ("sizes", "sds"), [((10, 10), (1, 1)), ((5, 15), (4, 1)), ((15, 5), (4, 1))], ids=str
)
def test_parallel_curves_get_welchs_interval(sizes, sds):
    """Each curve is all but one number, so a group of n has n − 1 degrees of freedom.

    Shrinking the groups' spreads narrows a small and noisy group's interval by up to a tenth.
    """
    data, random = curves(sizes, 1e-3, (1, 1)), np.random.default_rng(0)
    scores = [stats.zscore(np.arange(n), ddof=1) * sd for n, sd in zip(sizes, sds, strict=True)]
    data["y"] += np.concatenate(scores)[data["rep"]]
    model = fj.Anova("y ~ g", data, over="x", unit="rep", variance="g")
    spec, estimate = model.spec, model.recipe()["variance"]
    values = dict.fromkeys(spec.anchor.names, np.full((1, DRAWS), estimate.sd / np.sqrt(3)))
    error = estimate.sd * np.sqrt(np.sum(spec.unit_sd[[0, -1]] ** 2 / sizes))
    effect = random.normal(0, error, (1, DRAWS, 1, 1))
    outputs = Outputs(values, np.zeros((1, DRAWS, 1)), {"g": effect})
    widen(outputs, spec, model.layout, estimate, draw_stretch(spec, estimate, outputs, [random]))
    welch = stats.ttest_ind(*scores, equal_var=False).confidence_interval()
    assert np.quantile(abs(effect), 0.95) == pytest.approx(np.ptp(welch) / 2, rel=0.1)
