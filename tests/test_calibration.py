"""The calibration study's judge, on ranks whose distribution is known."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

from benchmarks.calibration import KEPT, STUDIES, judge


@pytest.mark.parametrize(
    "shift, spread, cover, failing",
    [
        (0.0, 1.0, 0.9, []),
        (0.5, 1.0, 0.9, ["rank of x"]),
        (0.0, 1.6, 0.9, ["rank of x"]),
        (0.0, 1.0, 0.75, ["simultaneous coverage"]),
    ],
)
def test_a_biased_or_narrow_posterior_fails(shift, spread, cover, failing):
    random = np.random.default_rng(0)
    outcomes = {
        "x": random.binomial(KEPT, ndtr(random.normal(shift, spread, 200))),
        "y": random.integers(KEPT + 1, size=200),
        "pointwise": random.random(200) < 0.9,
        "simultaneous": random.random(200) < cover,
    }
    table = judge(pd.DataFrame(outcomes))
    assert table.index[~table["passed"]].tolist() == failing


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_the_broken_model_reaches_the_sampler():
    right, broken = (STUDIES[name].build().fit(progress=False) for name in ("gaussian", "broken"))
    ratio = (
        broken.hyperparameters["mean.length"].median()
        / right.hyperparameters["mean.length"].median()
    )
    assert ratio < 0.9


def test_the_rough_study_has_a_changing_noise_and_the_other_has_none():
    assert ["r(x)" in str(STUDIES[name].build()) for name in ("spread", "rough")] == [False, True]
