import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fanova_jax.posterior.questions.ranges import Wording
from tests.display.made import grid, made_fit
from tests.posterior.questions.made import monthly_fit


def along(name, x):
    return Wording(xr.DataArray(np.zeros(len(x)), {name: x}, name))


@pytest.mark.parametrize(
    ("name", "x", "expected"),
    [
        ("ms", [123.0469, 124.0234, 250.9766, 251.9531], "from 124 to 251 ms"),
        ("time_s", [0, 1, 2, 3], "from 1 to 2 s"),
        ("Depth (m)", [-20, -10, 0, 10], "from -10 to 0 m"),
        ("age", [12, 12.25, 12.5, 13], "from age 12.25 to 12.5"),
        ("t", [1e-6, 2e-6, 3e-6, 4e-6], "from t 0.000002 to 0.000003"),
        ("year", [1999, 2000, 2001, 2002], "from year 2000 to 2001"),
        ("day", pd.date_range("2020-01-31", periods=4), "from 2020-02-01 to 2020-02-02"),
    ],
)
def test_a_range_is_in_the_users_units(name, x, expected):
    assert along(name, x).where(np.array([0, 1, 1, 0], bool)) == expected


def test_several_ranges_and_both_signs():
    wording, signs = along("week", np.arange(10)), np.array([1, 0, 1, 1, 1, 0, -1, -1, 0, 1])
    assert wording.where(signs > 0) == "at week 0, from week 2 to 4 and at week 9"
    assert wording.signed(signs, most=1) == (
        "higher from week 2 to 4 and in 2 shorter ranges; lower from week 6 to 7"
    )
    assert wording.each_site(signs)[[0, 1, 3, 7]].tolist() == [
        *("at week 0", "", "from week 2 to 4", "from week 6 to 7")
    ]
    assert wording.where(signs > 5) == ""
    assert wording.where(signs < 5) == "everywhere, from week 0 to 9"


def test_a_range_passes_the_seam_of_a_circle():
    wording, winter = Wording(monthly_fit().effect("mean")), np.isin(np.arange(1, 13), [11, 12, 1])
    assert wording.where(winter) == "from t 11 round to 1"
    assert (wording.each_site(winter.astype(int))[winter] == "from t 11 round to 1").all()


def test_a_map_gives_the_number_of_sites_and_their_box():
    effect = made_fit(grid(x=[0.0, 1.0, 3.0], y=[10, 20])).effect("mean")
    marked = ((effect["x"] > 0) & (effect["y"] == 20)).to_numpy()
    assert Wording(effect).where(marked) == "at 2 of 6 sites, within x 1 to 3 and y 20"


def test_the_table_stays_numeric_unless_the_ranges_are_asked_for():
    fit = made_fit()
    assert fit.table().to_numpy().dtype == float
    marked = (fit.findings("b") != 0).any("b")
    where = fit.table(ranges=True)["where"]
    assert where["b"] == Wording(marked).where(marked.to_numpy()) != ""
    assert where["a:b"] == where["residual"] == ""
    assert f"b matters {where['b']}." in repr(fit)
