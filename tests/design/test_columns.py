import datetime

import numpy as np
import pandas as pd
import pytest

from fanova_jax import InputError
from fanova_jax.design import columns


def table(values):
    return pd.DataFrame({"v": values})


def test_finding_a_column():
    names = ["Temp C", "dose", "Dose", "région"]
    assert columns.find_column(names, "temp_c") == "Temp C"
    assert columns.find_column(names, "Dose") == "Dose"
    assert columns.find_column(names, "RE\u0301GION") == "région"
    for name, message in [("DOSE", "2 columns"), ("regoin", "mean 'région'"), ("exp(y)", "func")]:
        with pytest.raises(InputError, match=message):
            columns.find_column(names, name)


@pytest.mark.parametrize(
    ("values", "levels"),
    [
        ([10, 2, 1], [1, 2, 10]),
        (["10", "None", "2", "NA"], ["2", "10", "NA", "None"]),
        ([True, False], [False, True]),
        ([1, "1", "b"], ["1", "b"]),
        (pd.Categorical(["lo", "hi"], ["lo", "hi"], ordered=True), ["lo", "hi"]),
        (pd.Categorical(["lo", "hi"], ["lo", "hi"]), ["hi", "lo"]),
        (pd.cut([11, 3], [2, 10, 20]), ["(2, 10]", "(10, 20]"]),
        (pd.array([3, 1], dtype="Int64"), [1, 3]),
    ],
)
def test_the_order_of_levels(values, levels):
    factor = columns.factor(table(values), "v")
    assert factor.levels.tolist() == levels
    assert [str(level) for level in factor.levels[factor.codes]] == [str(v) for v in values]


def test_near_twins_and_unused_levels_are_reported():
    assert "'A ' and 'a'" in columns.factor(table(["a", "A ", "b"]), "v").notices[0]
    assert "rounding" in columns.factor(table([0.3, 0.1 + 0.2]), "v").notices[0]
    assert (
        "no rows: 'b'" in columns.factor(table(pd.Categorical(["a"], ["a", "b"])), "v").notices[0]
    )


@pytest.mark.parametrize(
    "values",
    [
        ["2024-02-01", "2024-02-13"],
        ["01/02/2024", "13/02/2024"],
        ["2/1/24", "2/13/24"],
        ["1.2.2024", "13.2.2024 00:00"],
        ["1 Feb 2024", "February 13, 2024"],
        ["2024-02-01T01:00:00+01:00", "2024-02-13T00:00:00Z"],
        [datetime.date(2024, 2, 1), datetime.date(2024, 2, 13)],
        pd.to_datetime(["2024-02-01 01:00", "2024-02-13 01:00"]).tz_localize("Europe/Paris"),
        pd.PeriodIndex(["2024-02-01", "2024-02-13"], freq="D"),
    ],
)
def test_dates_are_days_since_1970(values):
    days = columns.as_days(columns.coordinates(table(values), "v"))
    np.testing.assert_array_equal(days, [19754, 19766])


@pytest.mark.parametrize(
    ("read", "values", "message"),
    [
        (columns.numbers, ["1", "2", "x"], r"not a number \('x'\) in row 2"),
        (columns.numbers, [1, np.inf], "infinite value .* row 1"),
        (columns.numbers, ["1", "NA"], r"no value \('NA'\) in row 1"),
        (columns.counts, [1, -1], r"negative count \(-1\) in row 1"),
        (columns.counts, [1, 2.5], r"fractional count \(2.5\) in row 1"),
        (columns.factor, ["a", None, " "], "no value in rows 1, 2"),
        (columns.factor, [[1], [2]], "one label"),
        (columns.coordinates, ["13/01/2024", "01/13/2024"], "day first"),
        (columns.coordinates, ["2024-01-01", "2024-02-30"], "not a date.* row 1"),
        (columns.covariate, [*"123456", "x"], "not a number"),
    ],
)
def test_bad_values_are_named(read, values, message):
    with pytest.raises(InputError, match=message):
        read(table(values), "v")


def test_only_rounding_is_merged():
    merged = columns.merge_rounding(pd.Series([0.1 + 0.2, 0.3, 0.3, 0.0, 0.1 + 0.2 - 0.3, 1]))
    assert merged.tolist() == [0.3, 0.3, 0.3, 0, 0, 1]
    for apart in (10.0 ** np.arange(-12, 1), 1.7e9 + np.arange(5) * 1e-3):
        np.testing.assert_array_equal(columns.merge_rounding(pd.Series(apart)), apart)
