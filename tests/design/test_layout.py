import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax import InputError
from fanova_jax.design.layout import build_layout


def crossed(**levels):
    levels = {"a": ["p", "q"], "b": [10, 2, 1], "rep": [1, 2], "t": [0.0, 0.5, 1.0]} | levels
    table = pd.DataFrame(itertools.product(*levels.values()), columns=list(levels))
    return table.assign(y=np.arange(len(table)) * 1.0)


def build(formula="y ~ a * b", table=None, **options):
    table = crossed() if table is None else table
    return build_layout(formula, table, **{"over": "t", "unit": "rep"} | options)


def assert_same(first, second):
    for name, value in vars(first).items():
        if isinstance(value, pd.DataFrame):
            pd.testing.assert_frame_equal(value, getattr(second, name))
        elif name != "notices":
            np.testing.assert_equal(value, getattr(second, name))


@given(st.integers(0, 1000))
def test_a_ragged_table_is_numbered_rightly_in_any_order_and_rebuilds(seed):
    table = crossed(s=[3, 4]).sample(frac=0.7, random_state=seed)
    table = table.assign(
        age=table.rep * 1.5 + table.b,
        z=np.sin(table.y),
        a=pd.Categorical(table.a, ["q", "unused", "p"], ordered=True),
        day=pd.Timestamp("2024-01-01") + pd.to_timedelta(table.rep, "D"),
    )
    formula = "Y ~ A * b + slope(age)"
    options = {"over": ["t", "s"], "unit_columns": ["day"], "smooth": "z", "offset": "z"}
    layout = build(formula, table, **options)
    source = table.set_index("y").loc[layout.y]
    np.testing.assert_array_equal(layout.sites[layout.row_site], source[["t", "s"]])
    np.testing.assert_array_equal(layout.offset, source.z)
    assert layout.levels["A"].tolist() == ["q", "p"]
    for name in ("A", "b"):
        labels = layout.levels[name][layout.codes[name]][layout.row_unit]
        assert labels.tolist() == source[name.lower()].tolist()
    np.testing.assert_array_equal(layout.units["age"].iloc[layout.row_unit], source.age)
    assert np.all(np.diff(layout.row_unit * len(layout.sites) + layout.row_site) > 0)
    assert layout.sites.tolist() == sorted(layout.sites.tolist())
    assert_same(layout, build(formula, table.sort_index(), **options))
    assert_same(layout, build(formula, layout.rows, **options))


def test_without_unit_a_unit_is_a_cell_and_a_value_of_the_covariate():
    assert len(build(table=crossed(rep=[1]), unit=None).units) == 6
    assert len(build("y ~ a * b + slope(rep)", unit=None).units) == 12
    assert len(build(unit="rep", unit_columns=["rep"]).units) == 12
    assert len(build(unit=None, unit_columns=["rep"]).units) == 12


def test_an_array_offset_follows_its_rows():
    table = crossed()[::-1].assign(y=lambda t: t.y.where(t.y != 4))
    layout = build(table=table, offset=table.y.to_numpy() * 2)
    np.testing.assert_array_equal(layout.offset, layout.y * 2)
    assert_same(layout, build(table=layout.rows, offset="offset"))
    assert build(offset=2).offset.tolist() == [2] * 36


def test_smooth_twins():
    layout = build("y ~ a / b + slope(rep)", crossed().assign(z=lambda t: t.y), smooth="z")
    twins = [(t.name, t.outer) for t in layout.terms if t.smooth == "z"]
    assert twins == [("smooth(z)", ()), ("a:smooth(z)", ()), ("a:b:smooth(z)", ("a",))]


def test_sites_that_differ_by_rounding_are_one_and_dates_stay_dates():
    table = crossed(t=[0.3, 1.0])
    table.loc[0, "t"] = 0.1 + 0.2
    assert build(table=table).sites.ravel().tolist() == [0.3, 1]
    layout = build(table=crossed(t=["1970-01-11", "1970-01-02 12:00"]))
    assert layout.sites.ravel().tolist() == [1.5, 10]
    assert layout.site_labels["t"][1] == np.datetime64("1970-01-11")


def test_notices_of_missing_responses_lost_levels_and_empty_cells():
    table = crossed()
    table.loc[(table.b == 10) | ((table.a == "q") & (table.b == 2)), "y"] = np.nan
    dropped, lost, empty = build(table=table).notices
    assert "Dropped 18 of 36 rows" in dropped and "rows 0, 1, 2 and 15 more" in dropped
    assert "levels of 'b' that have no response: 10" in lost
    assert "no data in 1 of its 4 cells (a='q', b=2)" in empty


def nested():
    table = crossed()[6:]
    return table.assign(b=table.a + table.b.astype(str))


def test_nested_labels_may_repeat_or_be_unique_in_unequal_numbers():
    for table in (crossed()[6:], nested()):
        layout = build("y ~ a / b", table)
        assert len(layout.units) == 10 and not layout.notices
    assert not build("y ~ a + b", nested(), random=["b"]).notices


def test_weak_confounding_gets_a_notice():
    table = crossed(a=list("pqrs"), b=[1, 2, 3, 4])
    assert "partly confounded" in build("y ~ a + b", table.query("(a < 'r') == (b < 3)")).notices[0]
    table = crossed().assign(x=lambda t: t.b**2)
    assert "only the prior" in build("y ~ a + b + slope(x)", table).notices[0]


def test_columns_may_be_called_unit_and_site():
    table = crossed().rename(columns={"rep": "unit", "t": "site", "a": "chain"})
    layout = build("y ~ Chain * b", table, unit="unit", over="site")
    assert layout.over == ("site",) and len(layout.units) == 12


@pytest.mark.parametrize(
    ("formula", "table", "options", "message"),
    [
        ("~ a", crossed(), {}, "no response"),
        ("y ~ a * b", crossed(), {"unit": None}, r"t=0 is repeated.*rows 0, 3.*'rep' would do"),
        ("y ~ a * b", crossed(a=["p"]), {}, "only one level"),
        ("y ~ a * b", crossed().assign(y=1), {}, "constant"),
        ("y ~ a * b", crossed().assign(y=np.nan), {}, "no values"),
        ("y ~ a * b", crossed().assign(y=lambda t: t.y / 2), {"response": "count"}, "fractional"),
        ("y ~ b + a", nested(), {}, "write 'a / b'"),
        ("y ~ a * b + c", crossed().assign(c=lambda t: t.a * 2), {}, "'a' and 'c' are confounded"),
        ("y ~ b + a / c", crossed().assign(c=lambda t: t.a * 2), {}, "'a:c' is confounded"),
        ("y ~ a * b + slope(x)", crossed().assign(x=lambda t: t.t), {}, "within a unit.*rows 0, 1"),
        ("y ~ a * b + slope(x)", crossed().assign(x=1), {}, "same for every unit"),
        ("y ~ a * t", crossed(), {}, "both in `over` and a factor"),
        ("y ~ a * mean", crossed().rename(columns={"b": "mean"}), {}, "'Mean'"),
        ("y ~ a * b", crossed().assign(n=[1] * 35 + [None]), {"columns": ["n"]}, "row 35"),
        ("y ~ a * b", crossed(), {"offset": [1, 2]}, "36 rows"),
        ("y ~ a * b", crossed(), {"offset": -np.inf}, "infinite"),
        ("y ~ a * b", crossed(), {"over": []}, "`over` must name"),
    ],
)
def test_bad_designs(formula, table, options, message):
    with pytest.raises(InputError, match=message):
        build(formula, table, **options)


def test_a_constant_response_can_be_allowed():
    assert not build(table=crossed().assign(y=0), allow_constant=True).y.any()


def test_too_many_cells_are_refused():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.integers(400, size=(4000, 2)), columns=["a", "b"])
    with pytest.raises(InputError, match="'a:b' has 160,000 cells, and the limit is 100,000"):
        build(table=table.assign(t=0, rep=table.index, y=rng.random(4000)))


def test_real_designs(shared):
    growth = build_layout(
        "od ~ acid / batch + ph * acid_mm",
        shared / "data/pseudomonas_growth.csv",
        over="hours",
        unit="rep",
    )
    assert (len(growth.units), len(growth.sites)) == (716, 97)
    bikes = build_layout(
        "count ~ season * workingday",
        shared / "data/bike_hourly.csv",
        over="hour",
        unit_columns=["date"],
        response="count",
    )
    assert sorted(bikes.units["date"]) == list(pd.date_range("2011-01-01", "2012-12-31"))
