import numpy as np

from fanova_jax.posterior.checks.statistics import correlation
from tests.posterior.made import made_draws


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
