import numpy as np
import pytest

from fanova_jax.posterior.diagnostics.verdict import convergence


def autoregressive(rng, chains, draws, rho):
    values = rng.normal(size=(chains, draws))
    for step in range(1, draws):
        values[:, step] += rho * values[:, step - 1]
    return values


@pytest.mark.parametrize(("chains", "draws"), [(4, 300), (2, 51), (3, 10), (4, 4)])
def test_equals_arviz(chains, draws):
    import arviz

    rng = np.random.default_rng(0)
    series = [autoregressive(rng, chains, draws, rho) for rho in (-0.8, 0, 0.5, 0.9, 1)]
    apart = np.arange(1, chains + 1)[:, None]
    series += [series[1] + apart, series[1] * apart, series[2].round(), np.exp(3 * series[2])]
    expected = [
        [arviz.rhat(x), arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95))]
        for x in series
    ]
    np.testing.assert_allclose(convergence(np.stack(series, -1)), expected, rtol=1e-9)


def test_entries_that_cannot_be_judged_are_nan():
    values = np.random.default_rng(0).normal(size=(2, 50, 4))
    values[..., 0], values[0, 3, 1], values[1, 3, 2] = 1.0, np.nan, np.inf
    assert np.isnan(convergence(values)).all(1).tolist() == [True, True, True, False]
    assert np.isnan(convergence(values[:, :3])).all()
