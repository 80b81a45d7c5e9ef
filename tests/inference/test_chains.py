"""The one driver of chains, on a sampler that only counts."""

import jax
import numpy as np
import pytest

from fanova_jax.inference.chains import Chains, Info, Sampler, State
from fanova_jax.inference.options import Options
from fanova_jax.inference.runner import Runner
from fanova_jax.inference.runtime import computing


class Counting(Sampler):
    def init(self, model, position):
        return State(position, 0.0)

    def noise(self, key):
        return jax.random.normal(key)

    def transition(self, model, state, noise):
        stats = {"noise": noise, "diverging": state.position == model}
        return state._replace(position=state.position + 1), Info(state.position + 1, stats)


def sample(draws, thinning, shortfall, length=7, diverge_at=-1, labels=None):
    with computing(), Runner(np.asarray(diverge_at), Options(chains=2, progress=False)) as runner:
        if labels is not None:
            chunks = runner.chunks
            runner.chunks = lambda label, *sizes: labels.append(label) or chunks(label, *sizes)
        chains = Chains(runner, Counting(), [np.asarray(0)] * 2, length)
        return *chains.sample(draws, thinning, shortfall), chains.steps


@pytest.mark.parametrize("draws", [10, 11])
def test_doubling_keeps_the_draws_evenly_spaced_to_the_end(draws):
    kept, thinning, _, steps = sample(draws, 3, lambda kept: 101 / kept.max())
    assert thinning == 12 and kept.position.shape == (2, draws) and kept.position[0, -1] == steps
    assert (np.diff(kept.position) == 12).all()


def test_doubling_gives_up():
    assert sample(10, 1, lambda kept: 5.0)[1:3] == (8, [])


@pytest.mark.parametrize(("needed", "thinning"), [(10.0, 4), (42.0, 2), (np.inf, 2)])
def test_running_on_stops_once_it_cannot_get_there_and_says_what_would(needed, thinning):
    _, found, [doubt], steps = sample(10, 1, lambda kept: needed)
    assert found == thinning and f"stopped after {steps} steps" in doubt
    assert ("1,000" if needed > 50 else f"some {needed // 10 * 10:.0f} times") in doubt


def test_each_further_run_says_why():
    sample(10, 1, lambda kept: 31 / kept.max(), labels=(labels := []))
    assert labels == [
        "Sampling",
        "Not converged, so running on (round 1 of at most 3)",
        "Not converged, so running on (round 2 of at most 3)",
    ]


def test_each_step_of_each_chain_has_its_own_noise_whatever_the_chunks():
    short, long = (sample(20, 1, None, length)[0].stats["noise"] for length in (7, 30))
    np.testing.assert_array_equal(short, long)
    assert len(np.unique(short)) == 40


@pytest.mark.parametrize(("step", "hidden"), [(0, True), (1, False)])
def test_a_divergence_that_thinning_hides_is_still_told(step, hidden):
    kept, _, doubts, _ = sample(5, 2, None, diverge_at=step)
    assert bool(doubts) == hidden != kept.stats["diverging"].any()


def test_the_driver_takes_the_steps_that_a_plain_loop_on_the_same_keys_takes():
    class Doubling(Counting):
        def moves(self, noise):
            return 2 * noise

    with computing(), Runner(np.asarray(-1), Options(chains=1, progress=False)) as runner:
        chains = Chains(runner, sampler := Doubling(), [np.asarray(0)], 4)
        driven, state = chains.run(6, "").stats["noise"][0], sampler.init(-1, 0)
        for step, expected in enumerate(driven):
            key = jax.random.wrap_key_data(chains.keys[0] + np.array([0, step], np.uint32))
            state, info = sampler.step(-1, key, state)
            np.testing.assert_allclose(info.stats["noise"], expected, rtol=1e-12)
    assert state.position == chains.positions[0] == 6
