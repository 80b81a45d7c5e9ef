"""The sampler of a stacked model. One compiled program finds the mode, warms up, and draws.

A step moves the hyperparameters with the effects integrated out, draws the effects if they are to
be kept, and renews the latent variables. Each leaves the joint posterior as it is.
"""

import dataclasses
import functools
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from fanova_jax.effects.parameters import Noise
from fanova_jax.effects.stacked.density import Completion
from fanova_jax.effects.stacked.model import RawDraw, Stacked, StackedProgram
from fanova_jax.inference.chains import Info, State, advance, draw_moves
from fanova_jax.inference.metropolis.kernel import Metropolis, generator_of
from fanova_jax.inference.metropolis.mode import MetropolisProbe, Mode
from fanova_jax.inference.metropolis.proposals import Move
from fanova_jax.inference.runner import Runner

# The normal numbers of one call, and the bounds on its steps. A search needs room for its shifts.
CALL_NUMBERS, FEWEST_STEPS, MOST_STEPS = 500_000, 32, 256
# Beyond so many, the memory of a call matters more than its fixed cost.
MOST_NUMBERS = 2_000_000


class Step(NamedTuple):
    """The moves or their noise, and white noise for the latent variables and for the effects."""

    sweep: Any
    renews: Bool[Any, "..."]
    renewal: Float[Any, "... white"]
    draws: Bool[Any, "..."]
    drawing: Float[Any, "... white"]
    seed: UInt32[Any, "... 2"]


class StackedGibbs(Metropolis):
    """Its model is a `StackedProgram`, and its position θ and a `Completion`.

    Attributes:
        draws: for each step of a call, whether its effects are wanted.
        needed: how much of a draw's white noise is not padding.
        sizes: those of `StackedProgram.noise_sizes`.
    """

    SLOTS: ClassVar[int] = 3
    draws: Bool[Any, " step"]
    needed: Int[Any, ""]
    sizes: tuple[int, int] = eqx.field(static=True)

    @property
    def length(self) -> int:
        return len(self.draws)

    def keeping(self, steps: slice) -> Self:
        draws = np.zeros(self.length, bool)
        draws[steps] = True
        return dataclasses.replace(self, draws=draws)

    def init(self, model: Any, position: Any) -> State:
        theta, completion = position
        return State(position, jnp.full((), -jnp.inf, theta.dtype), model.density.blank(completion))

    def noise(self, key: PRNGKeyArray) -> Any:
        first, second, third, seed = jax.random.split(key, 4)
        renewal, drawing = map(jax.random.normal, (second, third), zip(self.sizes))
        return Step(super().noise(first), True, renewal, True, drawing, jax.random.key_data(seed))

    def noises(self, keys: UInt32[np.ndarray, "step 2"], count: int) -> Step:
        random, draws = generator_of(keys), self.draws[:count]
        sweep = self.screened_noise(random, count)
        renewal = random.standard_normal((count, self.sizes[0]))
        drawing = np.zeros((count, self.sizes[1]))
        for step in np.flatnonzero(draws):
            random.standard_normal(out=drawing[step, : self.needed])
        return Step(sweep, np.ones(count, bool), renewal, draws, drawing, keys[:count])

    def moves(self, noise: Any) -> Any:
        return noise._replace(sweep=super().moves(noise.sweep))

    def transition(
        self, model: Any, state: State, moves: Any, latent: Any = None
    ) -> tuple[State, Info]:
        step: Step = moves
        before = state._replace(position=state.position[0])
        after, info = super().transition(model, before, step.sweep)
        (store, ledger), log_density = after.pieces, after.log_density
        fields, coefficients = jax.lax.cond(
            step.draws,
            lambda: model.drawn(store, ledger, Noise(step.drawing)),
            lambda: model.blank_draw(store.completion),
        )
        lp = log_density + store.completion.log_prior
        if model.has_latents:
            renews = jnp.asarray(step.renews)
            completion = jax.lax.cond(
                renews,
                lambda: model.renewed(store, ledger, Noise(step.renewal)),
                lambda: store.completion,
            )
            store, ledger = store._replace(completion=completion), ledger._replace(renewed=renews)
            log_density = jnp.where(renews, -jnp.inf, log_density)
        raw = RawDraw(ledger.values, fields, coefficients, step.seed)
        info = info._replace(stats=info.stats | {"lp": lp}, outputs=raw)  # type: ignore[arg-type]
        return State((after.position, store.completion), log_density, (store, ledger)), info

    def tried(
        self, model: StackedProgram, position: Array, before: Any, moved: Any, latent: Any
    ) -> State:
        log_density, *pieces = model.density.evaluated(position, *before)
        return State(position, log_density, tuple(pieces))

    def chosen(self, accepted: Bool[Array, ""], tried: State, state: State) -> State:
        """The store holds both, so only the ledger is chosen."""
        each = (one._replace(pieces=one.pieces[1]) for one in (tried, state))
        chosen = super().chosen(accepted, *each)
        return chosen._replace(pieces=(tried.pieces[0], chosen.pieces))


class StackedProbe(MetropolisProbe):
    """Its lanes have one `completion`, which they leave as it is."""

    def __init__(self, runner: Runner, model: Stacked, sharpens: bool = False) -> None:
        self.completion = model.start
        self.sizes = model.program.noise_sizes(self.completion)
        shares, chunk = model.program.shares, self.completion.rows[0].size
        self.needed = np.asarray(len(shares.trend) + int(shares.starts[-1]) * chunk)
        super().__init__(runner, model.space.blocks(), sharpens)

    def sampler_about(self, mode: Mode) -> StackedGibbs:
        fewest = np.clip(MOST_NUMBERS // sum(self.sizes), 4, FEWEST_STEPS)
        steps = np.clip(CALL_NUMBERS // sum(self.sizes), fewest, MOST_STEPS)
        own: Any = {"draws": np.zeros(steps, bool), "needed": self.needed, "sizes": self.sizes}
        return StackedGibbs.about(self.masks, *mode, self.sharpens, **own)

    def lane(self, position: np.ndarray, moves: Move) -> tuple[Any, Any]:
        return (position, self.completion), self._idle._replace(sweep=moves)

    def completed(self, positions: list[np.ndarray], turn: int) -> list[tuple[Any, Completion]]:
        """Each position, with the latent variables drawn there."""
        sampler = dataclasses.replace(self.sampler, used=np.asarray(0))
        random = self.runner.options.generators(10 + turn)[0]
        keys = random.integers(0, 2**32, (len(positions), self.length, 2), np.uint32)
        lanes = [((at, self.completion), key) for at, key in zip(positions, keys, strict=True)]
        results = self.runner.each(advance, (sampler, np.asarray(1)), lanes, draw_moves)
        return [position for position, _ in results]

    @functools.cached_property
    def _idle(self) -> Step:
        never = np.zeros(self.length, bool)
        renewal, drawing = (np.zeros((self.length, size)) for size in self.sizes)
        seeds = np.zeros((self.length, 2), np.uint32)
        return Step(None, never, renewal, never, drawing, seeds)
