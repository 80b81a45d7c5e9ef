import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.design.layout import build_layout
from fanova_jax.design.merging import MERGED_SITES, MOST_SITES, with_merged_sites

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def visits(people=1000, noise=0.5):
    random = np.random.default_rng(0)
    t = random.random(5 * people) ** 2
    y = np.sin(6 * t) + noise * random.normal(size=len(t))
    return pd.DataFrame({"person": np.arange(len(t)) // 5, "t": t, "y": y})


def merged(data):
    return with_merged_sites(build_layout("y ~ 1", data, over="t", unit="person"))


def test_each_row_keeps_its_value_and_a_site_of_its_own_nearby():
    layout = merged(data := visits())
    assert MERGED_SITES * 0.9 < len(layout.sites) < MERGED_SITES * 1.1
    assert np.isin(layout.sites, data["t"]).all()
    np.testing.assert_array_equal(layout.rows["t"], layout.sites[layout.row_site, 0])
    np.testing.assert_array_equal(layout.y, data["y"][layout.rows.index])
    assert (np.diff(layout.row_unit * len(layout.sites) + layout.row_site) > 0).all()
    moved = (layout.rows["t"] - data["t"]).abs().max()
    assert 0 < moved < 2 / MERGED_SITES
    assert f"5,000 values of 't' were taken to {len(layout.sites):,}" in layout.notices[-1]
    assert f"more than {moved:.2g}," in layout.notices[-1]


def test_its_rows_give_the_same_layout_again():
    again = merged((layout := merged(visits())).rows)
    np.testing.assert_array_equal(again.sites, layout.sites)
    np.testing.assert_array_equal(again.row_site, layout.row_site)


def test_the_same_rows_are_merged_in_any_units_and_as_dates():
    plain = merged(data := visits())
    dated = merged(data.assign(t=pd.Timestamp("2020") + pd.to_timedelta(900 * data["t"], "D")))
    assert dated.rows["t"].dtype.kind == "M" and " days" in dated.notices[-1]
    for other in (dated, merged(data.assign(t=1e6 * data["t"] - 7, y=1e-4 * data["y"]))):
        np.testing.assert_array_equal(other.row_site, plain.row_site)


@pytest.mark.parametrize(
    "data", [visits(MOST_SITES // 5), visits(noise=1e-3)], ids=["few sites", "precise values"]
)
def test_sites_stay_apart_if_they_can_or_must(data):
    assert len(merged(data).sites) == len(data) and not merged(data).notices


def test_only_the_default_model_merges():
    design = {"over": "t", "unit": "person"}
    with pytest.warns(fj.FanovaWarning, match="were taken to"):
        assert len(fj.Anova("y ~ 1", visits(), **design).layout.sites) < MOST_SITES
    own = fj.Anova("y ~ 1", visits(), kernel=fj.kernels.Matern(), **design)
    assert len(own.layout.sites) == 5000
