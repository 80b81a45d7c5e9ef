import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.posterior.checks import statistics
from fanova_jax.posterior.checks.statistics import correlation
from tests.posterior.made import made_draws
from tests.tiny import SETTINGS, tiny_table


def test_a_correlation_stays_within_one_where_the_spread_varies():
    """Each unit's residuals are one number times a size that is largest at both ends."""
    draws = made_draws(draws=4)
    layout, random = draws.layout, np.random.default_rng(0)
    size = np.where(np.isin(layout.row_site, [0, len(layout.sites) - 1]), 30.0, 1.0)
    ours = random.normal(size=(5, len(layout.units)))[:, layout.row_unit] * size
    found = correlation(draws, layout.sites, ours, random.normal(size=ours.shape), None)
    assert np.abs(found.observed).max() <= 1 + 1e-12
    far = np.argwhere(np.subtract.outer(*[np.arange(12)] * 2) >= 11 ** (13 / 14))
    first, second = np.where(np.isin(far, [0, 11]), 30.0, 1.0).T
    expected = first @ second / np.sqrt((first @ first) * (second @ second))
    np.testing.assert_allclose(found.observed[:, -1], expected)


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_some_units_and_sites_of_a_vast_table_are_checked_against_their_own_terms(monkeypatch):
    table = tiny_table()
    table["y"] += 50.0 * (table["g"] == "b")
    model = fj.Anova("y ~ g", table, over="t", unit="plot")
    assert not any("at random" in note for note in model.fit(**SETTINGS).verdict.notes)
    for name, size in {
        "MANY_SITES": 4,
        "MOST_ROWS": 20,
        "SOME_ROWS": 16,
        "FEWEST_UNITS": 2,
    }.items():
        monkeypatch.setattr(statistics, name, size)
    fit = model.fit(**SETTINGS)
    part = f"read 16 of the {len(table)} rows, at random: 4 units at 4 sites"
    assert any(part in note for note in fit.verdict.notes)
    fitted = fit.model.fitted(fit.draws)
    values, spread, _ = statistics.posterior_checks(fitted, "")
    prior = statistics.prior_check(fitted, fit.model.computation.prior_replicates)
    assert len(values.x) <= 16 and len(spread.x) == 4 and np.isfinite(prior.p_value)
    np.testing.assert_allclose(16 * values.observed % 1, 0)
    assert spread.observed.max() < 5 and not values.flagged
