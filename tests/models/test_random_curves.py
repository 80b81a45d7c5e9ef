"""`(a | subject)`, against the covariance that lme4 means by it."""

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.design.formula import parse_formula, write_formula
from fanova_jax.kernels import Independent, Matern, White
from tests import textbook
from tests.textbook import centred, same

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
INDEX = [range(6), ["p", "q"], range(2), range(3)]
DATA = pd.MultiIndex.from_product(INDEX, names=["s", "a", "rep", "x"]).to_frame(index=False)
DATA = DATA.assign(g=DATA["s"] // 3, k=DATA["s"] % 3, y=np.random.default_rng(0).normal(size=72))
DATA = DATA.query("not (s == 0 and a == 'p')")
SHARED = {
    "y ~ g + (1 | s)": ["s"],
    "y ~ g + (a | s)": ["s", "s a"],
    "y ~ g + (1 + a || s)": ["s", "s a"],
    "y ~ g + (0 + a | s)": ["s a"],
    "y ~ g + (1 | g:k)": ["g k"],
    "y ~ g + (1 | s) + (1 | a)": ["s", "a"],
    "y ~ g + (1 | k / a)": ["k", "k a"],
}


def model_of(formula, data=DATA, **options):
    return fj.Anova(formula, data, over="x", unit=["s", "a", "rep"], **options)


@pytest.mark.parametrize("formula", SHARED)
def test_each_grouping_has_independent_curves(formula):
    kernel = Matern(1.5, 0.7, 2.0)
    kernels = {term.name: kernel for term in parse_formula(formula).terms} | {
        "residual": White(0.5)
    }
    across = (
        1 + centred(DATA, DATA, "g", 2) + sum(same(DATA, DATA, g.split()) for g in SHARED[formula])
    )
    along = textbook.matern(textbook.distances(DATA[["x"]], DATA[["x"]]), 1.5, 0.7, 2.0)
    covariance = across * along + 0.25 * np.eye(len(DATA)) + 1
    expected = textbook.log_density(DATA["y"], np.zeros(len(DATA)), covariance)
    model = model_of(formula, kernel=kernels, trend_prior=dist.Normal(0, 1))
    assert model.log_marginal() == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("formula", [*SHARED, "y ~ g * a + (a | s)"])
def test_a_formula_that_is_written_back_has_the_same_terms(formula):
    layout = model_of(formula).layout
    again = parse_formula(write_formula(layout, layout.terms))
    assert {frozenset(t.factors) for t in again.terms} == {
        frozenset(t.factors) for t in layout.terms
    }
    assert set(again.random) == set(layout.random)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_it_is_the_model_with_an_independent_factor(family):
    data = DATA.assign(y=(3 * DATA["y"].abs()).round())
    bar = model_of("y ~ g + (1 | s)", data, family=family)
    named = model_of("y ~ g + s", data, family=family, levels={"s": Independent()})
    assert str(bar).splitlines()[1:] == [
        x for x in str(named).splitlines()[1:] if "levels" not in x
    ]


def test_a_new_subject_varies_more_than_a_known_one():
    data = DATA.assign(
        y=DATA["y"] + 5 * np.sin(7 * DATA["s"]) + 3 * np.cos(DATA["s"] * (DATA["a"] == "p"))
    )
    fit = model_of("y ~ a + (a | s)", data).fit(chains=1, draws=200, warmup=50, progress=False)
    drawn = fit.predict({"s": [1, 99, 99], "a": ["p", "p", "q"], "x": 1})
    known, new, _ = drawn.std(("chain", "draw"))
    assert new > 3 * known and fit.terms == ("mean", "a", "s", "a:s")


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ g + 1 | s", "goes in parentheses"),
        ("y ~ s + (1 | s)", "'s' is both a fixed factor and a group"),
        ("y ~ (g | 1)", "followed by the factors"),
        ("y ~ (1 | )", "a name is missing"),
        ("y ~ g + (g | s)", r"Write '\(1 \| s\)' alone"),
    ],
)
def test_a_mistake_is_named(formula, message):
    with pytest.raises(fj.InputError, match=message):
        model_of(formula)
