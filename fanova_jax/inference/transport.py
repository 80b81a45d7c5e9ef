"""One sweep of the transport sampler: Metropolis on the heavy θ, then HMC on z and the light θ.

In the transport's coordinates the posterior is nearly standard normal, as `hamiltonian` wants it.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.latent.transported import Transported
from fanova_jax.inference import hamiltonian
from fanova_jax.inference.chains import repeat
from fanova_jax.inference.frames import BentFrame
from fanova_jax.inference.metropolis import Metropolis, State
from fanova_jax.inference.proposals import Move, Proposal
from fanova_jax.kernels.arrays import AnyArray

TARGET_ACCEPTANCE = 0.85
LARGEST_STEP, MOST_STEPS = 1.0, 128


class Tuning(NamedTuple):
    """What warm-up learns, and sampling keeps fixed.

    Attributes:
        blocks: the block of each Metropolis move of a sweep. Move 0 evaluates everything, and is
            made only where a run of sweeps starts.
        moves: how many of them are in use.
        frame: standardises the light θ.
        shift, spread: the mean and sd of each entry of z.
        duration: the mean length of the long trajectory, which crosses the softest direction.
    """

    proposal: Proposal
    blocks: Int[AnyArray, " move"]
    moves: Int[AnyArray, ""]
    frame: BentFrame
    shift: Float[AnyArray, " white"]
    spread: Float[AnyArray, " white"]
    duration: Float[AnyArray, ""]


class Chance(NamedTuple):
    """A sweep's random numbers, and the rate at which it adapts the step size."""

    moves: Move
    momentum: Float[AnyArray, "... 2 light+white"]
    uniforms: Float[AnyArray, "... 2 3"]
    rate: Float[AnyArray, "..."]


class Chain(NamedTuple):
    position: Float[AnyArray, " entry"]
    z: Float[AnyArray, " white"]
    log_step: Float[AnyArray, ""]


class Sweep(NamedTuple):
    """What one sweep reports. `gradient` is in the light θ, and NaN after a rejection."""

    position: Float[AnyArray, "... entry"]
    lp: Float[AnyArray, "..."]
    acceptance_rate: Float[AnyArray, "..."]
    diverging: AnyArray
    energy: Float[AnyArray, "..."]
    n_steps: Int[AnyArray, "..."]
    step_size: Float[AnyArray, "..."]
    accepted: AnyArray
    failures: Int[AnyArray, "..."]
    gradient: Float[AnyArray, "... light"]
    outputs: Any


class Transport:
    """`init` and `step` are pure functions; make one inside the compiled code that uses them."""

    def __init__(self, model: Transported, tuning: Tuning) -> None:
        self.model, self.tuning = model, tuning
        self.light = np.flatnonzero(~model.heavy())
        self.metropolis = Metropolis(model, tuning.proposal) if model.heavy().any() else None

    def init(self, position: Array) -> State:
        if self.metropolis:
            return self.metropolis.init(position)
        return State(position, jnp.zeros(()), self.model.pieces(self.model.space.values(position)))

    def step(
        self, state: State, chain: Chain, chance: Chance, first: Array
    ) -> tuple[State, Chain, Sweep, Float[Array, "5 white"]]:
        """The last result is 1, z, z², g and g² for the gradient g, or zeros after a rejection."""
        accepted, failures = jnp.zeros(len(self.tuning.blocks), bool), jnp.zeros((), int)
        parts = self.model.split(chain.z)
        if (metropolis := self.metropolis) is not None:

            def move(index: Array, carry: Any) -> Any:
                own = jax.tree.map(lambda leaf: leaf[index], chance.moves)
                state, record = metropolis.step(carry[0], self.tuning.blocks[index], own, parts)
                return (
                    state,
                    carry[1].at[index].set(record.accepted),
                    carry[2] + jnp.isnan(record.proposed),
                )

            start = jnp.where(first, 0, 1)
            state, accepted, failures = jax.lax.fori_loop(
                start, self.tuning.moves, move, (state, accepted, failures)
            )

        # A long trajectory for the soft directions, then a quarter turn, which renews the rest.
        jitter = chance.uniforms[:, 1] - 0.5
        durations = jnp.stack([self.tuning.duration * (1 + jitter[0]), np.pi / 2 + jitter[1] / 2])
        sizes = jnp.exp(chain.log_step) * (0.7 + 0.5 * chance.uniforms[:, 0])
        counts = jnp.clip(jnp.ceil(durations / sizes), 1, MOST_STEPS).astype(int)
        sizes = jnp.minimum(sizes, durations / counts)
        (position, z), (lp, energy, probability, diverging, steps, gradients) = jax.lax.scan(
            functools.partial(self._trajectory, state.pieces, chance.rate == 0),
            (state.position, chain.z),
            (chance.momentum, sizes, counts, chance.uniforms[:, 2]),
        )
        values = self.model.space.values(position)
        pieces = self.model.refreshed(values, state.pieces)
        log_step = chain.log_step + chance.rate * (probability.mean() - TARGET_ACCEPTANCE)
        sweep = Sweep(
            position=position,
            lp=lp[-1],
            acceptance_rate=probability.mean(),
            diverging=diverging.any(),
            energy=energy[-1],
            n_steps=steps.sum(),
            step_size=jnp.exp(chain.log_step),
            accepted=accepted,
            failures=failures,
            gradient=gradients[0][-1],
            outputs=self.model.outputs(values, pieces, self.model.split(z)),
        )
        chain = Chain(position, z, jnp.minimum(log_step, np.log(LARGEST_STEP)))
        g = gradients[1][-1]
        moments = jnp.where(jnp.isnan(g[0]), 0.0, jnp.stack([z**0, z, z**2, g, g**2]))
        return State(position, lp[-1], pieces), chain, sweep, moments

    def _trajectory(
        self, pieces: list[Any], retry: Array, before: tuple[Array, Array], given: tuple[Array, ...]
    ) -> Any:
        """The next (θ, z), and the move's statistics."""
        (position, z), (momentum, size, steps, uniform) = before, given
        model, tuning, lights = self.model, self.tuning, len(self.light)
        shifts, spreads = model.split(tuning.shift), model.split(tuning.spread)

        def unpack(u: list[Array]) -> tuple[Array, list[Array], Array]:
            light, log_slope = tuning.frame.position(u[0])
            parts = jax.tree.map(lambda a, b, own: a + b * own, shifts, spreads, u[1:])
            return position.at[self.light].set(light), parts, log_slope

        def log_density(u: list[Array], nudge: Array) -> tuple[Array, Array]:
            """Of u, and of (θ, z). The nudge is zero, and serves to get the gradient in θ."""
            position, parts, log_slope = unpack(u)
            values, log_prior = model.space.constrain(position.at[self.light].add(nudge))
            lp = log_prior + model.join(values, model.refreshed(values, pieces), parts)
            return lp + log_slope, lp

        def evaluate(u: list[Array]) -> Any:
            both = jax.value_and_grad(log_density, (0, 1), has_aux=True)
            (value, lp), (gradient, in_light) = both(u, jnp.zeros(lights))
            return (value, (lp, in_light)), gradient

        light, zero = tuning.frame.standardise(position[self.light]), jnp.zeros(())
        u = [light, *model.split((z - tuning.shift) / tuning.spread)]
        p = [momentum[:lights], *model.split(momentum[lights:])]
        start = hamiltonian.Point(u, p, zero, (zero, light), u)
        path, accepted, probability, steps = hamiltonian.move(
            evaluate, start, size, steps, uniform, retry
        )
        choose, end = functools.partial(jnp.where, accepted), path.end
        moved, parts, _ = unpack(end.u)
        gradients = end.extra[1], _joined(end.gradient[1:]) / tuning.spread
        return (choose(moved, position), choose(_joined(parts), z)), (
            choose(end.extra[0], path.start[1][0]),
            choose(end.energy(), path.start[0]),
            probability,
            path.change > hamiltonian.DIVERGENCE,
            steps,
            [choose(own, jnp.nan) for own in gradients],
        )


def _joined(parts: list[Array]) -> Float[Array, " white"]:
    return jnp.concatenate([part.ravel() for part in parts])


def run_sweeps(
    model: Transported, shared: tuple[Tuning, Array], own: tuple[Chain, Chance]
) -> list[Array]:
    """The last `Chain`, the sum of the sweeps' moments, and each `Sweep`'s leaves."""
    (tuning, count), (chain, chances) = shared, own
    kernel = Transport(model, tuning)

    def body(carry: Any, given: tuple[Array, Chance]) -> tuple[Any, Sweep]:
        state, chain, sweep, moments = kernel.step(carry[0], carry[1], given[1], given[0] == 0)
        return (state, chain, carry[2] + moments), sweep

    carry = kernel.init(chain.position), chain, jnp.zeros((5, len(chain.z)))
    (_, chain, sums), sweeps = repeat(body, carry, (jnp.arange(len(chances.rate)), chances), count)
    return [*chain, sums, *jax.tree.leaves(sweeps)]
