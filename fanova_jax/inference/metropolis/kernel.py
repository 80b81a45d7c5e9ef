"""Metropolis moves on one block of hyperparameters at a time.

The posterior of a model's hyperparameters has few dimensions and is near normal, so a fitted
independence proposal is accepted most of the time. A sweep over the blocks then costs about two
evaluations of the likelihood, and no gradient.
"""

import functools
from typing import Any, ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, UInt32

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.padding import grown
from fanova_jax.effects.parameters import Density, Values
from fanova_jax.inference.chains import Info, Sampler, State
from fanova_jax.inference.metropolis.proposals import FREEDOM, Move, Proposal, normal_proposal
from fanova_jax.kernels.arrays import AnyArray, namespace, put

# As a block's number: all parameters at once.
EVERYTHING = -1
MOVES_PER_CALL = 2048


class Metropolis(Sampler):
    """A step is a sweep of the first `used` moves.

    Attributes:
        blocks: the block of each move.
        independence: the probability that a move is an independence one.
        step_sizes: of each block's random walk.
        SLOTS: how many moves of each block a sweep has room for.
    """

    SLOTS: ClassVar[int] = 2
    proposal: Proposal
    blocks: Int[Any, " move"]
    independence: Float[Any, " move"]
    step_sizes: Float[Any, " block"]
    used: Int[Any, ""]

    @classmethod
    def about(
        cls, masks: np.ndarray, centre: np.ndarray, covariance: np.ndarray, **fields: Any
    ) -> Self:
        """One move of each kind for each block, from a normal approximation."""
        blocks, kinds = np.arange(len(masks)).repeat(2), np.tile([1.0, 0.0], len(masks))
        proposal, sizes = normal_proposal(masks, centre, covariance), 2 / np.sqrt(masks.sum(axis=1))
        used, slots = np.asarray(len(blocks)), cls.SLOTS * len(masks)
        return cls(proposal, grown(blocks, slots), grown(kinds, slots), sizes, used, **fields)

    @property
    def length(self) -> int:
        """How many sweeps a call has room for."""
        return MOVES_PER_CALL // len(self.blocks)

    def init(self, model: Density, position: Float[Array, " entry"]) -> State:
        """Nothing is computed yet, so that the first sweep's code serves for that too."""
        log_density = jnp.full((), -jnp.inf, position.dtype)
        return State(position, log_density, blank_pieces(model, position))

    @property
    def noise_shape(self) -> tuple[int, int]:
        return len(self.blocks), len(self.proposal.regression) + FREEDOM + 3

    def noise(self, key: PRNGKeyArray) -> Float[Array, "move normal"]:
        return jax.random.normal(key, self.noise_shape)

    def noises(self, keys: UInt32[np.ndarray, "step 2"], count: int) -> Any:
        """For the driver, NumPy makes all random numbers, which is faster and compiles nothing."""
        return generator_of(keys).standard_normal((count, *self.noise_shape))

    def moves(self, noise: Float[AnyArray, "... move normal"]) -> Move:
        xp, slots = namespace(noise), len(self.blocks)
        # Most slots are spare, and NumPy need not fill those.
        used = max(int(self.used), 1) if xp is np else slots
        blocks, shares = (xp.asarray(x)[:used] for x in (self.blocks, self.independence))
        by_slot = noise.reshape(-1, *noise.shape[-2:]).swapaxes(0, 1)[:used]
        moves = self.proposal.moves(blocks, shares, xp.asarray(self.step_sizes)[blocks], by_slot)
        filled = (grown(x, slots) if used < slots else x for x in moves)
        return Move(*(x.swapaxes(0, 1).reshape(noise.shape[:-1] + x.shape[2:]) for x in filled))

    def transition(
        self, model: Density, state: State, moves: Move, latent: Any = None
    ) -> tuple[State, Info]:
        """`latent` holds any latent variables that the density reads."""
        evaluation = Move(np.asarray(EVERYTHING), np.False_, np.zeros(()), np.asarray(-np.inf))

        def one(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            move = jax.tree.map(lambda x, xs: jnp.where(index < 0, x, xs[index]), evaluation, moves)
            slot = jnp.where(index < 0, len(self.blocks), index)
            state, accepted, proposed = self._move(model, carry[0], move, latent)
            return state, put(carry[1], slot, accepted), put(carry[2], slot, proposed)

        blank, first = jnp.zeros(len(self.blocks) + 1), -jnp.isneginf(state.log_density).astype(int)
        state, taken, proposed = jax.lax.fori_loop(first, self.used, one, (state, blank > 0, blank))
        stats = {"lp": state.log_density, "acceptance_rate": taken[:-1].sum() / self.used}
        failed = jnp.isnan(proposed).sum() / self.used
        return state, Info(state.position, stats, failed, taken, proposed)

    def _move(
        self, model: Density, state: State, move: Move, latent: Any
    ) -> tuple[State, Array, Array]:
        everything = move.block == EVERYTHING
        mask = self.proposal.masks[move.block] | everything
        error = state.position - self.proposal.regression @ state.position
        position = state.position + move.shift - jnp.where(move.independence & mask, error, 0.0)
        tried = self.tried(model, position, state.pieces, (mask, everything), latent)
        proposed = tried.log_density
        back = jnp.where(move.independence, self.proposal.log_density(move.block, error), 0.0)
        accepted = jnp.isfinite(proposed) & (proposed - state.log_density + back > move.threshold)
        return self.chosen(accepted, tried, state), accepted, proposed

    def tried(self, model: Any, position: Array, before: Any, moved: Any, latent: Any) -> State:
        """The state at a proposal. `moved` has the last two arguments of `evaluated`."""
        values, log_prior, pieces = evaluated(model, position, before, *moved)
        return State(position, log_prior + model.join(values, pieces, latent), pieces)

    def chosen(self, accepted: Bool[Array, ""], tried: State, state: State) -> State:
        return jax.tree.map(functools.partial(jnp.where, accepted), tried, state)


def generator_of(keys: UInt32[np.ndarray, "step 2"]) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(keys[0].tolist()))


def blank_pieces(model: Density, position: Float[Array, " entry"]) -> list[Any]:
    """Zeros in the pieces' shapes."""
    values = eqx.filter_eval_shape(_constrain, model, position)[0]
    shapes: list[Any] = []
    for index in range(len(model.needs())):
        shapes.append(eqx.filter_eval_shape(_piece, model, index, values, shapes))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def evaluated(
    model: Density,
    position: Float[Array, " entry"],
    before: list[Any],
    moved: Bool[Array, " entry"],
    everything: Bool[Array, ""],
) -> tuple[Values, Float[Array, ""], list[Any]]:
    """The values, the log prior and the pieces. Those that read no `moved` entry stay as before."""
    values, log_prior = _constrain(model, position)
    pieces: list[Any] = []
    for index, (names, old) in enumerate(zip(model.needs(), before, strict=True)):
        stale = (moved & model.space.mask(names)).any() | everything
        anew = functools.partial(_piece, model, index, values, list(pieces))
        pieces.append(jax.lax.cond(stale, anew, lambda old=old: old))
    return values, log_prior, pieces


# Each is traced once, for its shapes and for the loop. They are functions rather than the methods
# themselves, so that a subclass's own method is the one that runs.
@stable_jit
def _constrain(model: Density, position: Array) -> tuple[Values, Array]:
    return model.constrain(position)


@stable_jit
def _piece(model: Density, index: int, values: Values, earlier: list[Any]) -> Any:
    return model.piece(index, values, earlier)
