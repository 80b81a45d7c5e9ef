import warnings

import numpy as np
import pytest

import fanova_jax as fj
from tests.releases.saved import opened

pytestmark = pytest.mark.filterwarnings("error::fanova_jax.FanovaWarning")


def rows_of(fit):
    return fit.layout.rows.iloc[-3:].reset_index(drop=True)


@pytest.mark.parametrize(
    ("case", "column"),
    [
        ("balanced", "t"),
        ("cox", "y"),
        ("cox", "height"),
        ("trend", "age"),
        ("joint-independent", "x"),
    ],
)
def test_a_column_in_other_units_gets_a_notice(case, column):
    with warnings.catch_warnings(action="ignore"):
        fit = opened("c896d5b", case)
        assert fit.model
    rows = rows_of(fit)
    assert np.isfinite(fit.predict(rows)).all()
    with pytest.warns(fj.FanovaWarning) as caught:
        fit.predict(rows.assign(**{column: rows[column] * [1, 1000, 1]}))
    (first, *_) = (str(notice.message) for notice in caught)
    assert f"'{column}' lies far outside the data" in first and "in row 1." in first


def test_effects_at_far_sites_get_one_too_but_not_a_forecast():
    fit = opened("c896d5b", "balanced")
    assert fit.effect("a", at=[9.0]).shape[-1] == 1
    with pytest.warns(
        fj.FanovaWarning, match="'t' lies far outside the data, which run from 0 to 5"
    ):
        fit.effect("a", at=[5000.0])


def test_a_circle_has_no_outside():
    fit = opened("c896d5b", "circle")
    assert np.isfinite(fit.predict({"t": [3.5 + 32_000]})).all()
