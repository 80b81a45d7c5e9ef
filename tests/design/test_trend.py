import numpy as np
import pandas as pd
import pytest

from fanova_jax import InputError
from fanova_jax.design.trend import Trend, trend_columns

X = np.arange(1.0, 13)
ROWS = pd.DataFrame(
    {
        "x": X,
        "soil pH": np.sin(X),
        "g": ["NA", "b", "c"] * 4,
        "k": [10, 2] * 6,
        "scale": np.sqrt(X),
        "day": pd.Timestamp("1970-01-01") + pd.to_timedelta(X**2, "D"),
    }
)


def test_plain_trends():
    assert Trend("1", ROWS).names == ("Intercept",)
    np.testing.assert_array_equal(Trend("~ 1", ROWS).matrix(ROWS), np.ones((12, 1)))
    assert Trend("0", ROWS).matrix(ROWS).shape == (12, 0)


def test_values_names_and_uses():
    formula = "cos(2*pi*X/12) + day + I(`soil pH`**2) + g + C(k) + X:scale"
    trend = Trend(formula, ROWS)
    assert set(trend_columns(formula, ROWS.columns)) == {"X", "day", "soil pH", "g", "k", "scale"}
    assert trend.names[:3] == ("Intercept", "cos(2 * pi * X / 12)", "day")
    assert trend.names[4:] == ("g[T.b]", "g[T.c]", "C(k)[T.10]", "X:scale")
    expected = [X**0, np.cos(np.pi * X / 6), X**2, np.sin(X) ** 2, X % 3 == 2, X % 3 == 0, X % 2]
    np.testing.assert_allclose(trend.matrix(ROWS), np.column_stack([*expected, X**1.5]))
    assert (trend.uses[0], trend.uses[3], trend.uses[-1]) == (set(), {"soil pH"}, {"X", "scale"})


@pytest.mark.parametrize(
    "formula",
    ["center(x) + scale(day)", "poly(x, 3)", "bs(x, df=5)", "C(g) * x", "0 + C(k)", "C(x > 3)"],
)
def test_a_rows_regressors_do_not_depend_on_the_other_rows(formula):
    trend = Trend(formula, ROWS)
    np.testing.assert_allclose(trend.matrix(ROWS[4:5]), trend.matrix(ROWS)[4:5], atol=1e-12)


@pytest.mark.parametrize(
    ("formula", "new", "message"),
    [
        ("g", {"g": ["z"]}, "knows the levels 'NA', 'b', 'c'"),
        ("C(k)", {"k": [3]}, "knows the levels 2, 10"),
        ("bs(x, df=4)", {"x": [99]}, "Cannot compute"),
        ("x", {"z": [1]}, "no column 'x'"),
    ],
)
def test_bad_new_rows(formula, new, message):
    with pytest.raises(InputError, match=message):
        Trend(formula, ROWS).matrix(pd.DataFrame(new))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + I(2 * x + 1)", "collinear"),
        ("I(0 * x + 0.1)", "constant"),
        ("log(x - 1)", "not finite in row 0"),
        ("soil", "no column 'soil'"),
        ("y ~ x", "without a response"),
        ("x +", "Cannot use"),
        ("np.log(x)", "calls 'np.log'"),
        ("print(x)", "calls 'print'"),
        ("I(x.size)", "not plain arithmetic"),
        ("I(x[0])", "not plain arithmetic"),
        ("{(lambda: x)()}", "calls"),
        ("I(print)", "no column 'print'"),
        ("cos(x, x)", "number of arguments"),
        ("poly(x, 100000)", "limit is 1,000"),
        ("I(x * 9**9**9)", "Cannot use"),
        ("I('a' * 9)", "Cannot use"),
        ("I(x + 1 / 0)", "Cannot compute"),
    ],
)
def test_bad_trends(formula, message):
    with pytest.raises(InputError, match=message):
        Trend(formula, ROWS)


def test_a_forbidden_call_is_refused_before_it_runs(tmp_path):
    path = tmp_path / "made"
    with pytest.raises(InputError, match="calls 'open'"):
        Trend(f"x + I(open({str(path)!r}, 'w'))", ROWS)
    assert not path.exists()
