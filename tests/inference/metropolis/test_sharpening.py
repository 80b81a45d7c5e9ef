"""Screened and joint moves on a density that is known, and skewed, bent and linked."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from fanova_jax.effects.padding import grown
from fanova_jax.inference.chains import State, advance, draw_moves
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.proposals import EVERYTHING, Tries, fitted_proposal
from fanova_jax.posterior.diagnostics.verdict import convergence

MASKS = np.array([[1, 1, 0, 0], [0, 0, 1, 1]]) > 0


def white(x):
    """The standard normal numbers behind x, and the log Jacobian."""
    a, b, c, d = (x[..., entry] for entry in range(4))
    z = a, b - 0.4 * a**2, c + 0.3 * jnp.sin(c) - 0.2 * a, jnp.sinh(d)
    return jnp.stack(z, axis=-1), jnp.log((1 + 0.3 * jnp.cos(c)) * jnp.cosh(d))


def log_density(x):
    z, log_volume = white(x)
    return log_volume - (z**2).sum(axis=-1) / 2


class OfTheDensity(Metropolis):
    def init(self, model, position):
        return State(position, jnp.full((), -jnp.inf))

    def tried(self, model, position, before, moved, latent):
        return State(position, log_density(position))


def run(sampler, steps, seed):
    keys = np.tile(np.uint32([seed, 0]), (steps, 1))
    shared = sampler, np.asarray(steps)
    chain = draw_moves(shared, (np.zeros(4), keys))
    return jax.device_get(eqx.filter_jit(advance)(None, shared, chain)[1])


def scheduled(sampler, blocks, share=0.9):
    blocks, shares, used = grown(blocks, 4), np.full(4, share), np.asarray(len(blocks))
    return dataclasses.replace(sampler, blocks=blocks, independence=shares, used=used)


@pytest.fixture(scope="module")
def samplers():
    """Fitted to one short run: with a screen that passes all, a fitted one, and a wrong one."""
    with jax.enable_x64(True):
        first = OfTheDensity.about(MASKS, np.zeros(4), np.eye(4), sharpens=True)
        info = run(first, 400, 0)
    tries = [Tries(*(np.concatenate(x[:, k : k + 2]) for x in info.tries)) for k in (0, 2)]
    plain = fitted_proposal(MASKS, info.position, np.eye(4))
    misleading = [
        each._replace(gain=each.gain + each.tried[:, 1] - each.before[:, 1]) for each in tries
    ]
    given = {"blank": None, "fitted": tries, "wrong": misleading}
    return {k: dataclasses.replace(first, proposal=plain.sharpened(t)) for k, t in given.items()}


def assert_right(positions):
    z = np.asarray(white(positions)[0])
    moments = np.hstack([z, z**2 - 1, z[:, :2] * z[:, 2:]])
    effective = convergence(moments.reshape(4, -1, moments.shape[1]))[:, 1]
    assert effective.min() > 1000
    assert (abs(moments.mean(axis=0)) < 4 * moments.std(axis=0) / np.sqrt(effective)).all()


@pytest.mark.parametrize("screen", ["fitted", "wrong"])
@pytest.mark.parametrize("blocks", [[0, 1], [EVERYTHING]], ids=["in turn", "jointly"])
def test_the_chain_has_the_density_whatever_the_screen(samplers, screen, blocks, x64):
    assert_right(run(scheduled(samplers[screen], blocks), 40_000, 1).position)


@pytest.mark.parametrize("blocks", [[0, 1], [EVERYTHING]], ids=["in turn", "jointly"])
def test_steps_from_a_key_have_it_too(samplers, blocks, x64):
    @eqx.filter_jit
    def chain(sampler, keys):
        start = sampler.init(None, jnp.zeros(4))
        return jax.lax.scan(lambda state, key: sampler.step(None, key, state), start, keys)[1]

    keys = jax.random.split(jax.random.key(0), 40_000)
    assert_right(chain(scheduled(samplers["wrong"], blocks), keys).position)


def test_a_fitted_screen_more_than_halves_the_rejections(samplers, x64):
    plain, screened = (
        1 - run(scheduled(samplers[name], [0, 1], 1.0), 40_000, 1).accepted[:, :2].mean(axis=0)
        for name in ("blank", "fitted")
    )
    assert (screened < plain / 2).all()


def test_a_block_that_leads_frees_one_that_is_tied_to_it(x64):
    """Its screen learns from tries that carried nothing."""
    root = np.eye(4)
    root[0, 2] = 3.0

    class Tied(OfTheDensity):
        def tried(self, model, position, before, moved, latent):
            return State(position, -jnp.square(np.linalg.inv(root) @ position).sum() / 2)

    draws = np.random.default_rng(0).normal(size=(500, 4)) @ root.T
    first = scheduled(Tied.about(MASKS, np.zeros(4), np.eye(4), sharpens=True), [0, 1])

    def chain(leads, tries):
        proposal = fitted_proposal(MASKS, draws, np.eye(4), leads).sharpened(tries)
        return run(dataclasses.replace(first, proposal=proposal), 8000, 1)

    alone = chain(False, None)
    leading = chain(True, [Tries(*(x[:1000, k] for x in alone.tries)) for k in (0, 1)])
    slow, fast = (convergence(x.position.reshape(4, -1, 4))[:, 1].min() for x in (alone, leading))
    np.testing.assert_allclose(np.cov(leading.position.T), root @ root.T, rtol=0.1, atol=0.1)
    assert fast > 10 * slow and leading.accepted[:, 1].mean() > 0.8


def test_too_few_tries_leave_a_screen_that_passes_all(samplers):
    few = Tries(*np.random.default_rng(0).normal(size=(2, 20, 4)), np.zeros(20))
    plain = fitted_proposal(MASKS, few.before, np.eye(4))
    assert not plain.sharpened([few, few]).mixtures.sharpening.depth.any()
    assert samplers["fitted"].proposal.mixtures.sharpening.depth.all()
