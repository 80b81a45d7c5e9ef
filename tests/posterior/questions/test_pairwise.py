from itertools import combinations

import numpy as np
import pytest
import xarray as xr

import fanova_jax as fj
from fanova_jax.posterior.questions.pairwise import Comparisons
from tests.display.made import made_fit, nested_fit
from tests.posterior.questions.made import with_effect

FIT = made_fit(levels={"a": [0, 5, 10, 20], "b": ["dry", "wet"]})


def by_hand(means):
    pairs = combinations(means["a"].values, 2)
    each = [means.sel(a=a, drop=True) - means.sel(a=b, drop=True) for a, b in pairs]
    return xr.concat(each, "pair").transpose("chain", "draw", ..., "pair", "t")


@pytest.mark.parametrize("at", [None, "b", {"b": "wet"}])
def test_one_band_holds_every_pair_and_site(at):
    cells = FIT.cell_mean()
    differences = by_hand(cells if at == "b" else cells.sel(b="wet") if at else cells.mean("b"))
    table, limits = FIT.pairwise("a", at, within=3, prob=0.9), fj.band(differences, 0.9)
    found = Comparisons(FIT.draws, "a", at, 0.9, "link").limits
    np.testing.assert_allclose(found[1].ravel(), limits["lower"].values.ravel(), atol=1e-10)
    marked = (limits["lower"] > 0) | (limits["upper"] < 0)
    average, largest = fj.band(differences.mean("t"), 0.9), abs(differences).max("t")
    expected = {
        "differs": marked.any("t"),
        "nonzero_share": marked.mean("t"),
        **average,
        "margin": largest.quantile(0.9, ["chain", "draw"]),
        "prob_within": (largest < 3).mean(["chain", "draw"]),
    }
    for name, values in expected.items():
        np.testing.assert_allclose(table[name], values.values.ravel(), atol=1e-10, err_msg=name)
    assert table[["first", "second"]].values[:3].tolist() == [[0, 5], [0, 10], [0, 20]]
    assert list(table.get("b", [])) == (["dry"] * 6 + ["wet"] * 6) * (at == "b")


def test_the_number_of_pairs_is_allowed_for():
    """Thirty levels that are all alike, each estimated with its own error."""
    draws = made_fit(levels={"a": range(30), "b": ["dry", "wet"]}, draws=400).draws
    rng, shape, marks = np.random.default_rng(0), draws.effects["a"].shape, []
    for _ in range(8):
        fit = with_effect(draws, "a", rng.normal(size=shape[2:]) + rng.normal(size=shape))
        marks.append(fit.pairwise("a")["differs"].any())
    singly = [fj.band(fit.contrast("a", 0, level)) for level in range(1, 30)]
    assert sum(marks) <= 1
    assert any((band["lower"] * band["upper"] > 0).any() for band in singly)


def test_ratios_are_judged_as_logs():
    fit = made_fit(family="poisson")
    logs, ratios = fit.pairwise("a", within=3), fit.pairwise("a", within=np.exp(3), scale="ratio")
    sizes = ["mean", "lower", "upper", "raw", "margin"]
    np.testing.assert_allclose(ratios[sizes], np.exp(logs[sizes]))
    assert ratios.drop(columns=sizes).equals(logs.drop(columns=sizes))


def test_the_raw_difference_is_that_of_the_cells_means():
    means = FIT.layout.rows.groupby(["a", "b", "t"])["y"].mean().groupby("a").mean()
    expected = [means[a] - means[b] for a, b in combinations(means.index, 2)]
    np.testing.assert_allclose(FIT.pairwise("a")["raw"], expected)


def test_levels_may_be_listed_and_nested_ones_are_compared_within_their_outer_level():
    table = FIT.pairwise("a", at={"a": [20, 0]})
    assert table[["first", "second"]].values.tolist() == [[20, 0]]
    assert nested_fit().pairwise("b")["a"].tolist() == ["low", "mid"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"within": 0}, "a number above 0"),
        ({"within": 0.8, "scale": "ratio"}, "a ratio above 1"),
        ({"at": {"a": 5}}, "no pair"),
        ({"prob": 95}, "between 0 and 1"),
        ({"scale": "log"}, '"link", "response" or "ratio"'),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(fj.InputError, match=words):
        FIT.pairwise("a", **options)


def test_too_many_pairs_are_refused_before_any_work():
    fit = made_fit(levels={"a": range(210), "b": ["dry", "wet"]}, draws=2, replicates=1)
    with pytest.raises(fj.InputError, match="21,945 pairs.*List the levels"):
        fit.pairwise("a")
