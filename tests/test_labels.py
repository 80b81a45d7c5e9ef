"""One rule says which label names which level, wherever a level is asked for."""

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Only, Reference
from fanova_jax.labels import find_level
from tests.posterior.made import made_draws
from tests.tiny import tiny_table

DAYS = pd.to_datetime(["2024-01-31", "2024-02-29"])


@pytest.mark.parametrize(
    ("label", "levels", "position"),
    [
        *((label, [2.0, 1.0], 1) for label in (1, 1.0, "1", "1.0", " 1", "01", np.int8(1))),
        (1, ["2", "1.0"], 1),
        ("0.1", np.float32([0.2, 0.1]), 1),
        ("2024-02-29", DAYS, 1),
        (np.datetime64("2024-02-29"), DAYS, 1),
        ("true", [False, True], 1),
        ("01", ["1", "01"], 1),
        ("001", ["1", "01"], None),
        ("3", [1.0, 2.0], None),
        ("A", ["a", "b"], None),
    ],
)
def test_a_label_names_one_level_or_none(label, levels, position):
    assert find_level(label, levels) == position


def test_a_contrast_takes_numbers_as_text():
    fit = fj.Fit(made_draws(levels={"a": [1.0, 2.0], "b": [1, 2]}, draws=4), None)
    effect = fit.effect("a")
    np.testing.assert_array_equal(fit.contrast("a", "1", "2"), effect[:, :, 0] - effect[:, :, 1])


@pytest.mark.parametrize(("kind", "rows"), [(Reference, [0, 1]), (Only, [1, 0])])
def test_a_constraint_takes_numbers_as_text(kind, rows):
    table = tiny_table().replace({"g": {"a": 1.0, "b": 2.0}}).astype({"g": float})
    model = fj.Anova("y ~ g", table, over="t", unit="plot", levels={"g": kind("1")})
    assert np.abs(model.spec.terms[1].loadings.matrix()).ravel().tolist() == rows
