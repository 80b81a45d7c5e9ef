"""One sweep of the transport sampler: Metropolis on the heavy θ, then HMC on z and the light θ.

In the transport's coordinates the posterior is nearly standard normal. So the integrator follows
that Gaussian exactly, as a rotation, and takes steps only on what is left (Shahbaba, Lan, Johnson
and Neal 2014). Its step size then hardly falls with the dimension.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.latent.transported import Transported
from fanova_jax.inference.chains import repeat
from fanova_jax.inference.frames import BentFrame
from fanova_jax.inference.metropolis import Metropolis, State
from fanova_jax.inference.proposals import Move, Proposal
from fanova_jax.kernels.arrays import AnyArray

TARGET_ACCEPTANCE = 0.85
LARGEST_STEP, MOST_STEPS = 1.0, 128
DIVERGENCE = 1000.0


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
    """What one sweep reports."""

    position: Float[AnyArray, "... entry"]
    lp: Float[AnyArray, "..."]
    acceptance_rate: Float[AnyArray, "..."]
    diverging: AnyArray
    energy: Float[AnyArray, "..."]
    n_steps: Int[AnyArray, "..."]
    step_size: Float[AnyArray, "..."]
    accepted: AnyArray
    failures: Int[AnyArray, "..."]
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
    ) -> tuple[State, Chain, Sweep]:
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

        def trajectory(carry: tuple[Array, Array], given: tuple[Array, ...]) -> Any:
            momentum, uniforms, duration = given
            size = jnp.exp(chain.log_step) * (0.7 + 0.5 * uniforms[0])
            steps = jnp.clip(jnp.ceil(duration / size), 1, MOST_STEPS).astype(int)
            size = jnp.minimum(size, duration / steps)
            ends, lps, energies = self._trajectory(state.pieces, *carry, momentum, size, steps)
            change = jnp.nan_to_num(energies[1] - energies[0], nan=jnp.inf, neginf=jnp.inf)
            probability = jnp.exp(jnp.minimum(-change, 0.0))
            choose = functools.partial(jnp.where, uniforms[2] < probability)
            stats = choose(lps[1], lps[0]), choose(energies[1], energies[0]), probability
            return jax.tree.map(choose, ends, carry), (*stats, change > DIVERGENCE, steps)

        # A long trajectory for the soft directions, then a quarter turn, which renews the rest.
        jitter = chance.uniforms[:, 1] - 0.5
        durations = jnp.stack([self.tuning.duration * (1 + jitter[0]), np.pi / 2 + jitter[1] / 2])
        (position, z), (lp, energy, probability, diverging, steps) = jax.lax.scan(
            trajectory, (state.position, chain.z), (chance.momentum, chance.uniforms, durations)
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
            outputs=self.model.outputs(values, pieces, self.model.split(z)),
        )
        chain = Chain(position, z, jnp.minimum(log_step, np.log(LARGEST_STEP)))
        return State(position, lp[-1], pieces), chain, sweep

    def _trajectory(
        self,
        pieces: list[Any],
        position: Array,
        z: Array,
        momentum: Array,
        size: Array,
        steps: Array,
    ) -> Any:
        """The last (θ, z), and the log densities and the energies at the two ends."""
        model, tuning, lights = self.model, self.tuning, len(self.light)

        # A vector goes as the light θ and each block's z, since XLA vectorises neither a sliced
        # array's gradient nor what it fuses with that.
        def apart(light: Array, rest: Array) -> list[Array]:
            return [light, *model.split(rest)]

        shifts, spreads = model.split(tuning.shift), model.split(tuning.spread)

        def unpack(u: list[Array]) -> tuple[Array, list[Array], Array]:
            light, log_slope = tuning.frame.position(u[0])
            parts = jax.tree.map(lambda a, b, own: a + b * own, shifts, spreads, u[1:])
            return position.at[self.light].set(light), parts, log_slope

        def log_density(u: list[Array]) -> tuple[Array, Array]:
            """Of u, and of (θ, z)."""
            position, parts, log_slope = unpack(u)
            values, log_prior = model.space.constrain(position)
            lp = log_prior + model.join(values, model.refreshed(values, pieces), parts)
            return lp + log_slope, lp

        cos, sin = jnp.cos(size), jnp.sin(size)

        def leap(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
            # The first leap turns by nothing, so that the gradient is compiled only once.
            u, p, first, _ = carry
            c, s = jnp.where(index == 0, 1.0, cos), jnp.where(index == 0, 0.0, sin)
            turned = jax.tree.map(lambda u, p: c * u + s * p, u, p)
            densities, gradient = jax.value_and_grad(log_density, has_aux=True)(turned)
            last, kick = jnp.stack(densities), jnp.where(index % steps == 0, size / 2, size)
            p = jax.tree.map(
                lambda u, p, v, g: c * p - s * u + kick * (g + v), u, p, turned, gradient
            )
            return turned, p, jnp.where(index == 0, last, first), last

        light = tuning.frame.standardise(position[self.light])
        u, p = (
            apart(light, (z - tuning.shift) / tuning.spread),
            apart(*jnp.split(momentum, [lights])),
        )
        u, p, first, last = jax.lax.fori_loop(
            0, steps + 1, leap, (u, p, jnp.zeros(2), jnp.zeros(2))
        )
        kinetic = sum(jnp.square(own).sum() for own in p) / 2
        energies = momentum @ momentum / 2 - first[0], kinetic - last[0]
        position, parts, _ = unpack(u)
        z = jnp.concatenate([part.ravel() for part in parts])
        return (position, z), (first[1], last[1]), energies


def run_sweeps(
    model: Transported, shared: tuple[Tuning, Array], own: tuple[Chain, Chance]
) -> list[Array]:
    """The last `Chain`, the sums of z and z² over the sweeps, and each `Sweep`'s leaves."""
    (tuning, count), (chain, chances) = shared, own
    kernel = Transport(model, tuning)

    def body(carry: Any, given: tuple[Array, Chance]) -> tuple[Any, Sweep]:
        state, chain, sweep = kernel.step(carry[0], carry[1], given[1], given[0] == 0)
        return (state, chain, carry[2] + jnp.stack([chain.z, chain.z**2])), sweep

    carry = kernel.init(chain.position), chain, jnp.zeros((2, len(chain.z)))
    (_, chain, sums), sweeps = repeat(body, carry, (jnp.arange(len(chances.rate)), chances), count)
    return [*chain, sums, *jax.tree.leaves(sweeps)]
