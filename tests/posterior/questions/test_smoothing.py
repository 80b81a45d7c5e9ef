import warnings

import numpy as np
import pytest
import xarray as xr

import fanova_jax as fj
from fanova_jax.posterior.labels import DOMAIN
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.smoothing import smoothed
from tests.posterior.questions.made import as_draws

X = np.linspace(0, 1, 80)


def pulse(x):
    return 3 * np.exp(-(((x - 0.43) / 0.15) ** 2) / 2)


def jagged(seed, x=X, draws=200):
    """A flat prior's posterior of a pulse that was measured with white noise."""
    rng = np.random.default_rng(seed)
    values = pulse(x) + rng.normal(0, 0.3, len(x)) + rng.normal(0, 0.3, (draws, len(x)))
    return as_draws(values, xr.Variable("t", x, {DOMAIN: 1.0}))


def test_it_is_a_weighted_parabola_about_each_site():
    x = np.sort(np.random.default_rng(0).uniform(size=60))
    draws = jagged(0, x)
    found, [width] = smoothed(Abscissa.of(draws), draws.to_numpy()[0, :, None])
    weights = np.exp(-(((x - x[:, None]) / width) ** 2) / 4)
    expected = [np.polyfit(x - x[i], draws[0, 7], 2, w=weights[i])[-1] for i in range(len(x))]
    np.testing.assert_allclose(found[7, 0], expected, atol=1e-4)


def test_thousands_of_sites_are_pooled_first():
    draws = jagged(0, np.linspace(0, 1, 5000), draws=30)
    assert abs(fj.peak(draws, smooth=True)["height"].median() - 3) < 0.06


def test_smoothing_restores_the_coverage_of_a_peaks_height():
    def covers(draws, smooth):
        low, high = np.quantile(fj.peak(draws, smooth=smooth)["height"], [0.025, 0.975])
        return low <= 3 <= high

    rates = np.mean([[covers(jagged(i), how) for how in (False, True)] for i in range(40)], axis=0)
    assert rates[0] < 0.3 and rates[1] >= 0.85


def test_by_default_only_a_fits_jagged_curves_are_smoothed_and_that_is_said():
    draws = jagged(0)
    with pytest.warns(fj.FanovaWarning, match="1 of 1 curve were smoothed.*smooth=False"):
        found = fj.peak(draws)
    xr.testing.assert_identical(found, fj.peak(draws, smooth=True))
    assert fj.intervals(found)["smoothed"].gt(0).all()
    calm = draws.copy(data=pulse(X) * np.linspace(0.8, 1.2, 200)[None, :, None])
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        for others in (calm, draws.assign_coords(t=X)):
            xr.testing.assert_identical(fj.peak(others), fj.peak(others, smooth=False))


def test_it_steadies_a_slope_whatever_the_units():
    draws = jagged(1)
    slope = fj.derivative(draws, smooth=True)
    error = abs(slope.mean(["chain", "draw"]) - np.gradient(pulse(X), X))
    assert error.median() < 2 < fj.derivative(draws).std("draw").min() / 5
    other = fj.derivative(7 * draws.assign_coords(t=100 * X + 5), smooth=True)
    np.testing.assert_allclose(other, slope * 7 / 100, atol=1e-8)
