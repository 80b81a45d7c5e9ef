"""The Hamiltonian move keeps a known density, also where its steps are too coarse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

from fanova_jax.inference.transport import hmc

COUNT, SIZE, STEPS = 40_000, 0.7, 4


def funnel(u):
    """v is standard normal, and x has the sd exp(v)."""
    v, x = u
    return -(v**2) / 2 - v - (x * jnp.exp(-v)) ** 2 / 2


def moved(retry):
    """Ten moves from exact draws: the first and last v, the last x, and who took a second try."""
    random = np.random.default_rng(0)

    def evaluate(u):
        value, gradient = jax.value_and_grad(funnel)(u)
        return (value, ()), gradient

    @jax.jit
    @jax.vmap
    def once(u, p, uniform):
        start = hmc.Point(u, p, jnp.zeros(()), (), u)
        outcome = hmc.move(evaluate, start, SIZE, jnp.asarray(STEPS), uniform, retry)
        pairs = zip(outcome.path.end.u, u, strict=True)
        second = outcome.accepted & (outcome.steps > STEPS)
        return [jnp.where(outcome.accepted, *pair) for pair in pairs], second

    v = random.normal(size=COUNT)
    u, seconds = [v, np.exp(v) * random.normal(size=COUNT)], 0
    for _ in range(10):
        u, second = once(u, list(random.normal(size=(2, COUNT))), random.random(COUNT))
        seconds += int(second.sum())
    return v, *map(np.asarray, u), seconds


@pytest.mark.parametrize("retry", [False, True])
def test_exact_draws_stay_exact_and_only_a_retry_moves_in_the_neck(retry, x64):
    first, v, x, seconds = moved(retry)
    assert scipy.stats.kstest(v, "norm").pvalue > 0.001
    assert scipy.stats.kstest(x * np.exp(-v), "norm").pvalue > 0.001
    left = (v != first)[(first > -2.5) & (first < -2)].mean()
    assert (seconds > 1000 and left > 0.9) if retry else (seconds == 0 and left < 0.5)
