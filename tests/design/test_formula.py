import pytest

from fanova_jax import InputError
from fanova_jax.design.formula import parse_formula


def spelled(formula):
    """The terms after the mean, with outer factors in capitals."""
    mean, *terms = parse_formula(formula).terms
    assert mean.name == "mean"
    return " ".join(
        ":".join(part.upper() if part in t.outer else part for part in t.name.split(":"))
        for t in terms
    )


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("y ~ 1", ""),
        ("y ~ a * b * c", "a b c a:b a:c b:c a:b:c"),
        ("y ~ (a + b + c)**2", "a b c a:b a:c b:c"),
        ("y ~ (a + b)^3 + b:a", "a b a:b"),
        ("y ~ a * b * c - c:b:a - b:c", "a b c a:b a:c"),
        ("y ~ a / b / c", "a A:b A:B:c"),
        ("y ~ a + a:b", "a A:b"),
        ("y ~ (a * b) / c", "a b a:b A:B:c"),
        ("y ~ a / (b * c)", "a A:b A:c A:b:c"),
        ("y ~ a / b * c", "a c A:b a:c A:b:c"),
        ("y ~ a * slope(x)", "a slope(x) a:slope(x)"),
        ("y ~ slope(x):a", "slope(x) a:slope(x)"),
        ("~ 1 + a:a", "a"),
    ],
)
def test_expansion(formula, terms):
    assert spelled(formula) == terms


def test_odd_names():
    parsed = parse_formula("Temp (°C) ~ région * soil type + `a+b` + slope(`kg/ha`)")
    assert parsed.response == "Temp (°C)"
    assert parsed.factors == ("région", "soil type", "a+b")
    assert parsed.slopes == ("kg/ha",)
    assert parse_formula("`a ~ b` ~ c").response == "a ~ b"
    assert parse_formula("~ a").response is None


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ a:b", r"'a \* b' for crossed factors, or 'a / b'"),
        ("y ~ a - 1", "mean cannot be removed"),
        ("y ~ 0 + a", "mean cannot be removed"),
        ("y ~ a +", "name is missing"),
        ("y ~", "name is missing"),
        ("y ~ (a", r"'\)' is missing"),
        ("y ~ a)", "out of place"),
        ("y ~ a ~ b", "more than one"),
        ("y ~ C(a)", "bare name is a factor"),
        ("y ~ a + 1 | s", "goes in parentheses"),
        ("y ~ a ** b", "whole number"),
        ("y ~ slope(x):slope(z)", "two slopes"),
        ("y ~ " + "*".join("abcdefghijklmnopqrstuvwx"), "limit is 128"),
        ("y ~ " + "(" * 5000, "too deeply"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_formulas(formula, message):
    with pytest.raises(InputError, match=message):
        parse_formula(formula)
