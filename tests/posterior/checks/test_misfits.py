"""Outliers and dependent replicates reach the verdict, and clean data stay quiet."""

import re

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.design.layout import build_layout
from fanova_jax.effects.spread.outliers import unmasked_scores
from fanova_jax.effects.spread.scatter import scatter_of
from fanova_jax.posterior.checks.dependence import dependence_warnings
from fanova_jax.posterior.checks.outliers import NAMED, outlier_warnings
from tests.effects.spread.made import curves
from tests.models.made_gaussian import labelled
from tests.tiny import SETTINGS, tiny_table

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def unfitted(formula, data, unit="rep"):
    """Both checks do their own least squares, so draws of zero serve."""
    model = fj.Anova(formula, data, over="x", unit=unit, kernel=fj.kernels.Matern())
    sites = len(model.spec.sites)
    zeros = {term.name: np.zeros((2, *term.shape, sites)) for term in model.spec.terms}
    params = dict.fromkeys(model.space.names, 1.0)
    return labelled(model, params, np.zeros((2, 1)), zeros)


def trials(subject=0.0, interaction=0.0, seed=0):
    """Eight subjects, each with five trials at each of two speeds."""
    parts = [
        curves((n, n), np.ones(8), (1, 1), seed=3 * seed + k)["y"] for k, n in enumerate((40, 4, 8))
    ]
    noise, people, both = (part.to_numpy().reshape(8, -1, 1, 8) for part in parts)
    y = noise.reshape(8, 2, 5, 8) + subject * people + interaction * both
    index = pd.MultiIndex.from_product(map(range, y.shape), names=["who", "speed", "trial", "x"])
    return index.to_frame(index=False).assign(y=y.ravel())


def test_a_slipped_decimal_point_is_named_with_its_line(tmp_path):
    data = curves(groups=(1, 1))
    data.loc[18, "y"] *= 10
    data.sample(frac=1, random_state=0).to_csv(path := tmp_path / "curves.csv", index=False)
    line = 2 + list(data.sample(frac=1, random_state=0).index).index(18)
    fit = unfitted("y ~ g", path)
    worst = fit.outliers().iloc[0]
    assert worst[["kind", "line", "g", "rep", "x"]].tolist() == ["row", line, "a", 2, 2]
    [warning] = outlier_warnings(fit.draws)
    assert f"line {line} (g='a', rep=2, x=2, " in warning


def test_a_wild_unit_is_named():
    data = curves((15, 15), np.ones(8), (1, 1))
    data.loc[data["rep"] == 7, "y"] += 15
    fit = unfitted("y ~ g", data)
    assert set(fit.outliers()["rep"]) == {7} and fit.outliers()["kind"].iloc[0] == "unit"
    assert "rep=7" in outlier_warnings(fit.draws)[0]


@pytest.mark.parametrize(("size", "factor"), [(12, 10), (12, 1 / 2.54), (4, 10)])
def test_a_unit_in_other_units_cannot_hide_in_its_groups_spread(size, factor):
    data = curves((size, size), np.full(8, 0.4), (1, 1))
    data.loc[data["rep"] == 1, "y"] *= factor
    fit = fj.Anova("y ~ g", data, over="x", unit="rep").fit(**SETTINGS)
    wide = data.query("g == 'a'").pivot(index="rep", columns="x", values="y")
    plain = ((wide.loc[1] - wide.drop(1).mean()) / wide.drop(1).std()).abs().median()
    [worst] = fit.outliers().to_dict("records")
    assert (worst["kind"], worst["rep"]) == ("unit", 1) and 0.5 < worst["score"] / plain < 1
    assert any("rep=1" in misfit for misfit in fit.verdict.misfits)


@pytest.mark.parametrize(("sizes", "sd"), [((3, 3), 1), ((4, 16), 4), ((2, 20), 3), ((10, 10), 9)])
def test_the_units_of_a_noisy_group_are_not_taken_for_wild(sizes, sd):
    named = 0
    for seed in range(100):
        data = curves(sizes, 0.1, (sd, 1), seed=seed)
        levels = np.random.default_rng(seed).normal(size=sum(sizes)) * np.repeat([sd, 1], sizes)
        layout = build_layout(
            "y ~ g", data.assign(y=data["y"] + levels[data["rep"]]), over="x", unit="rep"
        )
        scatter = scatter_of(layout, np.ones((len(layout.y), 1)))
        named += unmasked_scores(layout, scatter, ["g"])[1].min() < NAMED
    assert named <= 1


def test_clean_curves_have_few_outliers():
    fits = [unfitted("y ~ g", curves(groups=(1, 1), seed=seed)) for seed in range(40)]
    assert sum(len(fit.outliers()) > 0 for fit in fits) <= 5
    assert not any(outlier_warnings(fit.draws) for fit in fits)
    assert list(fits[0].outliers()) == ["kind", "line", "score", "p_value", "g", "rep", "x", "y"]


@pytest.mark.parametrize(
    ("formula", "sizes", "remedy"),
    [
        ("y ~ speed", (1, 0), "y ~ speed + (1 | who)"),
        ("y ~ speed", (1, 1), "y ~ speed + (speed | who)"),
        ("y ~ speed + (1 | who)", (1, 1), "y ~ speed + (speed | who)"),
        ("y ~ speed + who", (1, 1), "y ~ speed + (speed | who)"),
        ("y ~ 1", (1, 0), "y ~ (1 | who)"),
    ],
)
def test_dependent_replicates_get_a_formula_that_silences_the_warning(formula, sizes, remedy):
    data, unit = trials(*sizes), ["who", "speed", "trial"]
    [warning] = dependence_warnings(unfitted(formula, data, unit).draws, unit)
    assert re.findall(r'"(.*?)"', warning)[-1] == remedy
    assert dependence_warnings(unfitted(remedy, data, unit).draws, unit) == []


def test_independent_replicates_stay_quiet():
    fits = (unfitted("y ~ speed", trials(seed=seed), ["who", "trial"]) for seed in range(25))
    assert not any(dependence_warnings(fit.draws, ["who", "trial"]) for fit in fits)


def test_a_misfit_is_warned_of_printed_and_at_the_top_of_the_report(tmp_path):
    data = tiny_table()
    data.loc[8, "y"] = 300
    with pytest.warns(fj.FanovaWarning, match="The value in row 8"):
        fit = fj.Anova("y ~ g", data, over="t", unit="plot").fit(**SETTINGS)
    assert "of misfit" in fit.verdict.headline and "Misfit: The value in row 8" in str(fit)
    fit.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert page.index("The value in row 8") < page.index("<table>")


def test_a_flagged_check_reaches_the_verdict_with_its_remedy():
    model = fj.Anova("y ~ g", curves(), over="x", unit="rep", kernel=fj.kernels.Matern())
    fit = model.fit(**SETTINGS)
    assert fit.checks().loc["residual spread", "flagged"]
    assert any("residual spread" in m and "--variance domain" in m for m in fit.verdict.misfits)


def test_rounded_values_at_seldom_visited_sites_are_not_named():
    """Two others that tie at such a site do not show that its sd is zero."""
    for seed in range(10):
        random, usual = np.random.default_rng(seed), curves((30, 30), np.ones(8), (1, 1), seed=seed)
        rare = usual[usual["x"] == 7].copy()
        rare["x"] = 8 + np.r_[np.arange(30) // 3, 10 + np.arange(30) // 3] * 3
        alone = rare.assign(x=rare["x"] + random.uniform(0.1, 0.9, 60))
        data = pd.concat([usual, rare, alone], ignore_index=True).round({"y": 1})
        assert outlier_warnings(unfitted("y ~ g", data).draws) == []
