from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import fanova_jax as fj
from fanova_jax.design.structure import TermSpec
from tests.display.made import made_fit, nested_fit
from tests.posterior.questions.made import changed, with_effect

FIT = made_fit()
CELLS = FIT.cell_mean()


def same(found, expected):
    assert set(found.dims) == set(expected.dims)
    np.testing.assert_allclose(found, expected.transpose(*found.dims), atol=1e-12)


def test_a_marginal_mean_averages_the_other_factors_cells():
    same(FIT.marginal_mean(), CELLS.mean(["a", "b"]))
    same(FIT.marginal_mean("a"), CELLS.mean("b"))
    assert FIT.marginal_mean("b", "a").dims == ("chain", "draw", "b", "a", "t")
    same(FIT.marginal_mean("b", "a"), CELLS)
    same(FIT.marginal_mean("b", at={"a": ["low", "high"]}), CELLS[:, :, [0, 2]].mean("a"))
    some = FIT.marginal_mean("a", at={"a": ["high", "low"], "b": "wet"})
    xr.testing.assert_allclose(some, CELLS.sel(a=["high", "low"], b="wet", drop=True))


def test_effects_need_not_sum_to_zero():
    values = FIT.effect("a:b").to_numpy()
    fit = with_effect(FIT.draws, "a:b", values - values[:, :, :, :1])
    means = fit.cell_mean().mean("b")
    same(fit.marginal_mean("a"), means)
    same(fit.contrast("a", "low", "mid", at={}), means[:, :, 0] - means[:, :, 1])
    same(fit.contrast("a", "low", "mid"), fit.effect("a")[:, :, 0] - fit.effect("a")[:, :, 1])


def test_random_terms_and_covariates_are_left_out():
    fit = changed(made_fit(covariates=True).draws, random=("b",))
    same(fit.marginal_mean("a"), fit.effect("mean") + fit.effect("a"))
    with pytest.raises(fj.InputError, match="'b' is a random factor"):
        fit.marginal_mean("b")
    same(fit.contrast("b", "wet", "dry"), fit.effect("b").diff("b")[:, :, 0])


def test_nested_levels_count_equally_within_each_outer_level():
    fit = nested_fit()
    cells = fit.cell_mean()
    same(fit.marginal_mean("a"), cells.mean("b"))
    same(fit.marginal_mean(), cells.mean("b").mean("a"))
    same(fit.marginal_mean("b"), cells)
    same(fit.marginal_mean("b", at={"a": "low"}), cells[:, :, 0])
    same(fit.contrast("b", "wet", "dry", at={}), cells.diff("b")[:, :, :2, 0])
    with pytest.raises(fj.InputError, match="No cell has those levels"):
        fit.contrast("a", "low", "high", at={"b": "wet"})


def test_a_design_of_many_factors_needs_no_list_of_its_cells():
    """Forty more factors have 2⁴⁰ times the cells."""
    draws, names = FIT.draws, [f"f{index}" for index in range(40)]
    effects = {name: draws.effects["b"].rename(b=name).rename(name) for name in names}
    fit = changed(
        replace(draws, effects=draws.effects | effects),
        terms=(*draws.layout.terms, *(TermSpec(name, (name,)) for name in names)),
        levels=draws.layout.levels | dict.fromkeys(names, draws.layout.levels["b"]),
        codes=draws.layout.codes | dict.fromkeys(names, draws.layout.codes["b"]),
    )
    same(fit.marginal_mean("a"), CELLS.mean("b"))
    np.testing.assert_allclose(fit.pairwise("a")["raw"], FIT.pairwise("a")["raw"])


def test_a_contrast_takes_lists_and_levels_of_other_factors():
    expected = CELLS.sel(a=["low", "mid"]).mean("a") - CELLS.sel(a="high")
    same(FIT.contrast("a", ["low", "mid"], "high"), expected.mean("b"))
    same(FIT.contrast("a", ("low", "mid"), ["high"], at={"b": "wet"}), expected.sel(b="wet"))
    for each in ("b", ["b"], {"b": None}):
        same(FIT.contrast("a", np.array(["low", "mid"]), "high", at=each), expected)
    assert FIT.contrast("a", ["low", "mid"], "high").name == "mean(low, mid) − high"


@pytest.mark.parametrize(
    ("fit", "inverse"),
    [
        (made_fit(family="poisson"), np.exp),
        (changed(FIT.draws, response="log1p(y)", transform="log1p"), np.expm1),
        (fj.Fit(replace(FIT.draws, link="logit"), None), lambda x: 1 / (1 + np.exp(-x))),
    ],
)
def test_means_are_averaged_on_the_link_scale_and_then_turned_back(fit, inverse):
    fit = with_effect(fit.draws, "mean", fit.effect("mean") + 8)
    means = inverse(fit.cell_mean().mean("b"))
    low, high = means.sel(a="low"), means.sel(a="high")
    np.testing.assert_allclose(fit.marginal_mean("a", scale="response"), means)
    difference = fit.contrast("a", "low", "high", scale="response")
    np.testing.assert_allclose(difference, low - high, atol=1e-8)
    np.testing.assert_allclose(fit.contrast("a", "low", "high", scale="ratio"), low / high)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: FIT.marginal_mean("c"), "'c' is not a fixed factor.*choices are 'a', 'b'"),
        (lambda: FIT.marginal_mean(["a", "b"]), "Give each by itself"),
        (lambda: FIT.marginal_mean("a", scale="ratio"), '"link" or "response"'),
        (lambda: FIT.marginal_mean("a", at={"b": "wte"}), "Did you mean 'wet'"),
        (lambda: FIT.marginal_mean("a", at=3), "maps factors to levels"),
        (lambda: FIT.contrast("a", [], "low"), "is empty"),
        (lambda: FIT.contrast("a", "mid", "low", at={"a": "low"}), "is the factor compared"),
        (lambda: FIT.contrast("a", "mid", "low", scale="ratio"), "needs means above zero"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(fj.InputError, match=words):
        call()
