"""Whether draws agree with a known posterior, or with other draws, within Monte Carlo error."""

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size

from fanova_jax.inference import nuts

# Standard errors: a test compares some hundred quantities, so chance alone reaches about 3.5.
LIMIT = 4.5


def moments(draws):
    """Means and sds of each entry of (chain, draw, …) draws, and their standard errors."""
    values = np.asarray(draws).reshape(*np.shape(draws)[:2], -1)
    mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1))
    squares = (values - mean) ** 2
    # A mean's error needs the effective size of the values themselves, not that of their ranks.
    with np.errstate(invalid="ignore"):
        errors = [
            series.std((0, 1)) / effective_sample_size(series) ** 0.5
            for series in (values, squares)
        ]
    return np.array([mean, sd]), np.array([errors[0], errors[1] / (2 * sd)])


def assert_matches(draws, mean, sd):
    found, errors = moments(draws)
    assert np.abs((found - [np.ravel(mean), np.ravel(sd)]) / errors).max() < LIMIT
    assert (errors[0] < 0.1 * found[1]).all(), "too few effective draws to tell"


def long_nuts_run(model, monkeypatch):
    """In small steps: with the usual ones it diverges at large scales, and misses their tails.

    Where a chain still sticks there, the run is no reference, and is made in smaller steps yet.
    """
    for acceptance in (0.98, 0.998):
        monkeypatch.setattr(nuts, "TARGET_ACCEPTANCE", acceptance)
        jax.clear_caches()  # a compiled program holds the old value
        fit = model.fit(method="nuts", draws=2000, warmup=500, progress=False)
        if fit.diagnostics()["r_hat"].max() < 1.01:
            return fit
    raise AssertionError(f"The reference did not converge: {fit.verdict.problems}")


def given(draws, event):
    """A chain that is watched only within an event has the posterior given that event."""
    kept = np.argsort(~event, axis=1, kind="stable")[:, : event.sum(axis=1).min()]
    chains = np.arange(len(kept))[:, None]
    return {name: np.asarray(values)[chains, kept] for name, values in draws.items()}


def assert_fits_agree(first, second, without_tail=None):
    """`without_tail` names a parameter that is held below the second fit's 90% quantile."""
    ours, theirs = ({**fit.hyperparameters, **fit.draws.effects} for fit in (first, second))
    if without_tail:
        limit = np.quantile(theirs[without_tail], 0.9)
        ours, theirs = (given(x, x[without_tail].to_numpy() < limit) for x in (ours, theirs))
    assert ours.keys() == theirs.keys()
    for name in ours:
        # A length's tail is so heavy that a run's estimate of the error of its sd is far too low.
        scale = np.log if ".length" in name else np.asarray
        (a, a_errors), (b, b_errors) = moments(scale(ours[name])), moments(scale(theirs[name]))
        assert np.nanmax(np.abs(a - b) / np.hypot(a_errors, b_errors)) < LIMIT, name
        assert np.nanmax(np.hypot(a_errors[0], b_errors[0]) / a[1]) < 0.15, name
