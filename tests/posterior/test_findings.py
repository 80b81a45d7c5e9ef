import numpy as np
import pytest
import xarray as xr
from scipy import stats

import fanova_jax as fj
from fanova_jax.posterior.findings import Rule
from tests.posterior.made import made_draws


@pytest.mark.parametrize("terms", [1, 3])
def test_a_finding_lies_beyond_the_critical_value_of_independent_sites(terms):
    critical = stats.norm.isf((1 - (1 - 0.05 / terms) ** (1 / 5)) / 2)
    means = np.array([0, critical - 0.15, critical + 0.15, -critical - 0.15, 0.15 - critical])
    values = means + np.random.default_rng(0).normal(size=(4, 10_000, 5))
    signs = Rule(terms).signs(xr.DataArray(values, dims=("chain", "draw", "x")))
    assert signs.to_numpy().tolist() == [0, 0, 1, -1, 0]


def test_a_level_that_is_zero_or_absent_has_none():
    values = np.random.default_rng(0).normal(size=(2, 200, 3)) * [1, 0, np.nan] + [9, 1e-17, 0]
    signs = Rule().signs(xr.DataArray(values, dims=("chain", "draw", "x")))
    assert signs.to_numpy().tolist() == [1, 0, 0]


def test_the_table_counts_the_findings_and_the_fixed_terms_share_the_level():
    fit = fj.Fit(made_draws(), None)
    for term in fit.terms[1:]:
        limits = fj.band(fit.effect(term), 1 - 0.05 / 3)
        np.testing.assert_array_equal(
            fit.findings(term) != 0, limits["lower"] * limits["upper"] > 0
        )
        marked = fit.findings(term).to_numpy().reshape(-1, len(fit.layout.sites)).any(axis=0)
        assert fit.table().loc[term, "nonzero_share"] == marked.mean()
        loose = fj.band(fit.effect(term), 1 - 0.6 / 3)
        np.testing.assert_array_equal(
            fit.findings(term, prob=0.4) != 0, loose["lower"] * loose["upper"] > 0
        )
    assert "98.3% band (5% shared among the 3 fixed terms)" in Rule.of(fit.draws).sentence()
