import numpy as np
import pytest

from fanova_jax.design.layout import build_layout
from fanova_jax.effects.spread.outliers import without_outliers
from tests.effects.spread.made import curves


def cleaned(data):
    layout = build_layout("y ~ g", data, over="x", unit="rep")
    return without_outliers(layout, np.ones((len(data), 1))).y


@pytest.mark.parametrize("rows", [[19], [19, 27], [19, 99, 20]], ids=str)
def test_an_outlier_gives_way_to_the_mean_of_the_others_in_its_cell(rows):
    data = curves((10, 10), groups=(1, 1))
    others = data["y"].mask(data.index.isin(rows))
    expected = others.fillna(others.groupby([data["g"], data["x"]]).transform("mean"))
    data.loc[rows, "y"] += 500
    np.testing.assert_allclose(cleaned(data), expected, atol=0.01)


def test_clean_data_are_seldom_touched():
    tables = [curves(groups=(1, 1), seed=seed) for seed in range(30)]
    assert sum((cleaned(data) != data["y"]).any() for data in tables) <= 5


def test_a_small_and_noisy_group_keeps_most_of_its_values():
    data = curves((3, 30), groups=(10, 1))
    assert (cleaned(data) != data["y"]).groupby([data["g"], data["x"]]).sum()["a"].max() <= 1
