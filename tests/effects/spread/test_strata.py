"""Against the textbook table of a split-plot design."""

import numpy as np
import pandas as pd
import pytest

from fanova_jax.design.layout import build_layout
from fanova_jax.effects.spread.scatter import scatter_of, term_columns
from fanova_jax.effects.spread.strata import error_strata, expected_mean_squares, split_scatter

AXES = {"s": range(6), "a": range(3), "rep": range(4), "x": range(2)}
DATA = pd.MultiIndex.from_product(AXES.values(), names=list(AXES)).to_frame(index=False)
DATA = DATA.assign(g=DATA["s"] // 3, y=np.random.default_rng(0).normal(size=len(DATA)))
LAYOUT = build_layout("y ~ g * a + (a | s)", DATA, over="x", unit="rep")


def test_the_sums_of_squares_and_their_degrees_of_freedom():
    g, s, ga, sa = (
        DATA.groupby([*names, "x"])["y"].transform("mean") for names in ("g", "s", "ga", "sa")
    )
    expected = {"s": (s - g, 4), "a:s": (sa - s - ga + g, 8), "residual": (DATA["y"] - sa, 54)}
    found = split_scatter(scatter_of(LAYOUT, np.ones((len(DATA), 1))), LAYOUT)
    assert list(found) == list(expected)
    for name, (part, df) in expected.items():
        assert np.square(found[name].residual).sum() == pytest.approx(np.square(part).sum())
        np.testing.assert_allclose(found[name].by_patch(found[name].freedom), df)


def test_the_expected_mean_squares():
    loadings = {t.name: term_columns(LAYOUT, t) for t in LAYOUT.terms if LAYOUT.is_random(t)}
    table = pd.DataFrame(expected_mean_squares(LAYOUT, loadings)).T[["s", "a:s", "residual"]]
    np.testing.assert_allclose(table, [[12, 4, 1], [0, 4, 1], [0, 0, 1]], atol=1e-9)


def test_each_fixed_term_has_its_error():
    assert error_strata(LAYOUT) == {"mean": "s", "g": "s", "a": "a:s", "g:a": "a:s"}
