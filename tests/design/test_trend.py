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
    [
        *("center(x) + scale(day)", "poly(x, 3)", "bs(x, df=5)", "C(g) * x", "0 + C(k)"),
        *("C(x > 3)", "I(center(x) * (center(x) > 0))", "I(scale(x) + 0.5 * scale(x)**2)"),
        *("I(center(`soil pH`) * `soil pH`)", "center(`soil pH`) + scale(`soil pH`):x"),
        *("cr(x, df=3)", "cc(x, df=3) + g", "scale(center(x) * center(x))"),
    ],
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


def test_a_call_that_stands_twice_keeps_the_fitted_rows_centre():
    trend = Trend("I(center(x) * (center(x) > 0))", ROWS)
    assert trend.names[1] == "I(center(x) * (center(x) > 0))"
    np.testing.assert_allclose(trend.matrix(pd.DataFrame({"x": [2, 10]}))[:, 1], [0, 3.5])


@pytest.mark.parametrize(
    ("formula", "name", "expected"),
    [
        ("log(`yield`)", "log(`yield`)", np.log(X + 1)),
        ("log(yield)", "log(yield)", np.log(X + 1)),
        ("exp(`x`)", "exp(`x`)", np.exp(X)),
        ("scale(scale)", "scale(scale)", (X**0.5 - np.mean(X**0.5)) / np.std(X**0.5, ddof=1)),
        ("C + C(k)", "C(k)[T.10]", X % 2),
        ("log + I(log(x) * log)", "I(log(x) * log)", np.log(X) * np.cos(X)),
        ("`soil pH` + `x` + x - `soil pH`", "x", X),
        ("{`a (b` + 1}", "`a (b` + 1", X**3 + 1),
    ],
)
def test_any_column_name_serves(formula, name, expected):
    rows = ROWS.assign(**{"yield": X + 1, "C": X**2, "log": np.cos(X), "a (b": X**3})
    trend = Trend(formula, rows)
    assert trend.names[-1] == name
    np.testing.assert_allclose(trend.matrix(rows)[:, -1], expected)


@pytest.mark.parametrize("spline", ["cr", "cc"])
def test_a_cubic_spline_beside_an_intercept_spans_that_of_one_more_column(spline):
    centred, free = Trend(f"{spline}(x, df=3)", ROWS), Trend(f"0 + {spline}(x, df=4)", ROWS)
    assert centred.names[1:] == tuple(f"{spline}(x, df=3)[{i}]" for i in (1, 2, 3))
    np.testing.assert_allclose(free.matrix(ROWS).sum(axis=1), 1)
    both = np.hstack([centred.matrix(ROWS), free.matrix(ROWS)])
    assert np.linalg.matrix_rank(centred.matrix(ROWS)) == np.linalg.matrix_rank(both) == 4


def test_a_level_may_be_spelt_another_way():
    trend = Trend("C(k)", ROWS)
    assert trend.matrix(pd.DataFrame({"k": ["10.0", "2"]}))[:, 1].tolist() == [1, 0]
