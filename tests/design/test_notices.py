"""Designs that are valid, but seldom what was meant."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj


def visits(ages):
    people = pd.DataFrame({"age": ages, "visit": np.resize([1, 2], len(ages))})
    table = people.rename_axis("id").reset_index().merge(pd.Series(range(3), name="t"), "cross")
    return table.assign(y=np.random.default_rng(0).normal(size=len(table)))


def test_a_measured_factor_names_its_slope():
    ages = np.random.default_rng(0).choice(np.arange(20, 70), 23, replace=False).repeat(2)
    with pytest.warns(fj.FanovaWarning, match=r"23 levels.*slope\(age\)"):
        fj.Anova("y ~ visit + age", visits(ages), over="t", unit="id")


@pytest.mark.parametrize("doses", [np.arange(12) * 5, 2 ** np.arange(10), [0, 1, 5, 20, 50]])
def test_chosen_doses_pass(doses):
    with warnings.catch_warnings(action="error"):
        model = fj.Anova("y ~ visit + age", visits(np.repeat(doses, 4)), over="t", unit="id")
    assert len(model.layout.levels["age"]) == len(doses)


def images(apart):
    random = np.random.default_rng(0)
    image = np.arange(6).repeat(30)
    corner = apart * np.column_stack([image % 3, image // 3])
    points = pd.DataFrame(corner + random.uniform(size=(180, 2)), columns=["x", "y"])
    windows = {i: (x, x + 1, y, y + 1) for i, (x, y) in enumerate(corner[::30])}
    return points.assign(image=image), windows


@pytest.mark.parametrize("window", ["own", (0, 5, 0, 3)])
def test_patterns_in_slide_coordinates_share_no_frame(window):
    points, windows = images(apart=2)
    window = windows if window == "own" else window
    with pytest.warns(fj.FanovaWarning, match="share no frame.*subtract each pattern's corner"):
        fj.CoxAnova("~ 1", points, over=["x", "y"], unit="image", window=window, grid=5)


def test_patterns_in_one_frame_pass():
    points, windows = images(apart=0)
    model = fj.CoxAnova("~ 1", points, over=["x", "y"], unit="image", window=windows, grid=3)
    assert model.layout.notices == ()
