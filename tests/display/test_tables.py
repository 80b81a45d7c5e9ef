import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import fanova_jax as fj
from fanova_jax.display.tables import as_text, write_effects, write_table
from tests.display.made import AWKWARD, made_fit, nested_fit

pytestmark = pytest.mark.filterwarnings("error")


def effects_of(fit, folder):
    write_effects(fit, folder / "effects.csv")
    return pd.read_csv(folder / "effects.csv")


def test_the_table_reads_back_and_is_not_overwritten_unasked(tmp_path):
    fit, path = made_fit(), tmp_path / "table.csv"
    write_table(fit, path)
    assert path.read_bytes().startswith(b"term,df,")
    written = pd.read_csv(path, index_col="term").fillna({"where": ""})
    pd.testing.assert_frame_equal(written, fit.table(ranges=True))
    with pytest.raises(fj.InputError, match="already exists"):
        write_table(fit, path)


def test_each_finding_names_the_range_that_it_lies_in(tmp_path):
    table = effects_of(made_fit(), tmp_path).query("term == 'a' and a == 'low'")
    assert (table["finding_range"].notna() == (table["finding"] != 0)).all()
    for words, rows in table.groupby("finding_range"):
        first, last = rows["t"].min(), rows["t"].max()
        assert words == (f"from t {first} to {last}" if first < last else f"at t {first}")


def test_each_row_holds_the_summaries_of_its_own_levels_and_site(tmp_path):
    fit = made_fit("grid", covariates=True)
    table = effects_of(fit, tmp_path)
    assert list(table)[:6] == ["term", "a", "b", "lon", "lat", "z"]
    assert len(table) == 30 * (1 + 3 + 2 + 6 + 1 + 2) + 3 * 5
    rows = table.query("term == 'a:b' and a == 'high' and b == 'dry'")
    draws = fit.effect("a:b").values[:, :, 2, 0].reshape(-1, 30)
    joint = fj.band(fit.effect("a:b")).sel(a="high", b="dry")
    expected = {
        "lon": fit.layout.sites[:, 0],
        "lat": fit.layout.sites[:, 1],
        "mean": draws.mean(0),
        "sd": draws.std(0, ddof=1),
        "pointwise_lower": np.quantile(draws, 0.025, axis=0),
        "pointwise_upper": np.quantile(draws, 0.975, axis=0),
        "simultaneous_lower": joint["lower"],
        "simultaneous_upper": joint["upper"],
    }
    for name, values in expected.items():
        assert_allclose(rows[name], values, err_msg=name)
    assert_allclose(
        table.query("term == 'a'")["excursion"], fj.excursion(fit.effect("a")).data.flat
    )
    smooth = table.query("term == 'a:smooth(z)'")
    assert smooth["lon"].isna().all() and smooth["z"].nunique() == 5


def test_absent_cells_have_no_rows_and_dates_stay_dates(tmp_path):
    assert (effects_of(nested_fit(), tmp_path / "n")["term"] == "a:b").sum() == 5 * 12
    assert effects_of(made_fit("dates"), tmp_path / "d")["day"][1] == "2020-01-08"


def test_awkward_names_stay_text_and_take_no_other_column(tmp_path):
    table = effects_of(made_fit(levels={"=f()": AWKWARD["a"], "sd": AWKWARD["b"]}), tmp_path)
    assert (tmp_path / "effects.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    assert list(table["'=f()"].dropna().unique()) == [*AWKWARD["a"][:2], "'=1+1"]
    assert list(table["sd_"].dropna().unique()) == AWKWARD["b"]
    assert table["sd"].dtype == float and "'=f():sd" in set(table["term"])


def test_only_what_a_spreadsheet_would_run_is_marked():
    for text in ["=1+1", "+A1", "-2+3", "@SUM(A1)", "\t=1", " =1", "-inf"]:
        assert as_text(text) == f"'{text}"
    for value in ["-1.5", "+2e3", "+", "-", "a=b", -3, "NA"]:
        assert as_text(value) == value


def test_factors_named_like_summaries_keep_their_levels_and_the_summaries_their_values(tmp_path):
    fit = made_fit(levels={"region": ["p", "q"], "excursion": ["u", "v"]})
    rows = effects_of(fit, tmp_path).query("term == 'region'")
    assert list(rows["region"].unique()) == ["p", "q"] and rows["excursion_"].isna().all()
    assert_allclose(rows["excursion"], fj.excursion(fit.effect("region")).values.ravel())
