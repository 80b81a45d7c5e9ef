"""Metropolis moves on one block of hyperparameters at a time.

The posterior of a model's hyperparameters has few dimensions and is near normal, so a fitted
independence proposal is accepted most of the time. A sweep over the blocks then costs about two
evaluations of the likelihood, and no gradient.
"""

import functools
import operator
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
from fanova_jax.inference.metropolis.proposals import (
    EVERYTHING,
    Move,
    Proposal,
    Tries,
    is_independent,
    normal_proposal,
)
from fanova_jax.kernels.arrays import AnyArray, namespace, put

MOVES_PER_CALL = 2048


class Metropolis(Sampler):
    """A step is a sweep of the first `used` moves.

    Attributes:
        blocks: the block of each move. A move of `EVERYTHING` is a sweep's only one.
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
        cls,
        masks: np.ndarray,
        centre: np.ndarray,
        covariance: np.ndarray,
        sharpens: bool = False,
        **fields: Any,
    ) -> Self:
        """One move of each kind for each block, from a normal approximation.

        One that `sharpens` has room for that in its proposal, and reports what it tried.
        """
        blocks, kinds = np.arange(len(masks)).repeat(2), np.tile([1.0, 0.0], len(masks))
        proposal, sizes = normal_proposal(masks, centre, covariance), 2 / np.sqrt(masks.sum(axis=1))
        proposal = proposal.sharpened(None) if sharpens else proposal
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
        return len(self.blocks), self.proposal.normals

    def noise(self, key: PRNGKeyArray) -> Float[Array, "move normal"]:
        return jax.random.normal(key, self.noise_shape)

    def noises(self, keys: UInt32[np.ndarray, "step 2"], count: int) -> Any:
        """For the driver, NumPy makes all random numbers, which is faster and compiles nothing."""
        return self.screened_noise(generator_of(keys), count)

    def screened_noise(self, random: np.random.Generator, count: int) -> Any:
        """Of so many sweeps, in which no move is lost to its candidate's screen."""
        noise = random.standard_normal((count, *self.noise_shape))
        if self.used and (screen := self.proposal.mixtures.sharpening) and screen.depth.any():
            blocks = np.arange(len(screen.depth)) if self.is_joint else self.blocks[: self.used]
            by_slot, kinds = noise.swapaxes(0, 1)[: len(blocks)], slice(int(self.used))
            fresh = is_independent(by_slot[kinds], self.independence[kinds])[..., None]
            passing = self.proposal.passing(blocks, random, count)
            np.copyto(by_slot[..., 1:], passing[..., 1:], where=fresh)
        return noise

    @property
    def is_joint(self) -> Bool[Any, ""]:
        return self.blocks[0] == EVERYTHING

    def trimmed(self, info: Info) -> Info:
        used = operator.itemgetter((slice(None), slice(int(self.used))))
        return info._replace(tries=jax.tree.map(used, info.tries))

    def moves(self, noise: Float[AnyArray, "... move normal"]) -> Move:
        xp, slots = namespace(noise), len(self.blocks)
        # Most slots are spare, and NumPy need not fill those.
        used = max(int(self.used), 1) if xp is np else slots
        blocks, shares = (xp.asarray(x)[:used] for x in (self.blocks, self.independence))
        by_slot = noise.reshape(-1, *noise.shape[-2:]).swapaxes(0, 1)
        sizes = xp.asarray(self.step_sizes)
        moves = self.proposal.moves(blocks, shares, sizes[blocks], by_slot[:used])
        if self.is_joint if xp is np else self.proposal.mixtures.sharpening:
            joint = self.proposal.joint_moves(shares[:1], sizes, by_slot)
            moves = jax.tree.map(functools.partial(xp.where, self.is_joint), joint, moves)
        filled = (grown(x, slots) if used < slots else x for x in moves)
        return Move(*(x.swapaxes(0, 1).reshape(noise.shape[:-1] + x.shape[2:]) for x in filled))

    def transition(
        self, model: Density, state: State, moves: Move, latent: Any = None
    ) -> tuple[State, Info]:
        """`latent` holds any latent variables that the density reads."""
        evaluation = Move(np.asarray(EVERYTHING), np.False_, np.zeros(()), np.asarray(-np.inf))

        def one(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
            move = jax.tree.map(lambda x, xs: jnp.where(index < 0, x, xs[index]), evaluation, moves)
            slot = jnp.where(index < 0, len(self.blocks), index)
            state, accepted, tried = self._move(model, before := carry[0], move, latent)
            numbers = jnp.stack([accepted, tried.log_density, before.log_density])
            row = jnp.concatenate([numbers, before.position, tried.position])
            return state, put(carry[1], slot, row)

        first, size = -jnp.isneginf(state.log_density).astype(int), len(state.position)
        blank = jnp.zeros((len(self.blocks) + 1, 3 + 2 * size))
        state, rows = jax.lax.fori_loop(first, self.used, one, (state, blank))
        taken, proposed = rows[:, 0] > 0, rows[:, 1]
        tries = Tries(rows[:, 3:-size], rows[:, -size:], proposed - rows[:, 2])
        stats = {"lp": state.log_density, "acceptance_rate": taken[:-1].sum() / self.used}
        failed = jnp.isnan(proposed).sum() / self.used
        info = Info(state.position, stats, failed, taken, proposed)
        return state, info._replace(tries=tries) if self.proposal.mixtures.sharpening else info

    def _move(
        self, model: Density, state: State, move: Move, latent: Any
    ) -> tuple[State, Array, State]:
        everything = move.block == EVERYTHING
        mask = self.proposal.masks[move.block] | everything
        error = state.position - self.proposal.regression @ state.position
        dropped = jnp.where(everything, state.position, error)
        change = move.shift - jnp.where(move.independence & mask, dropped, 0.0)
        carried = jnp.where(everything, 0.0, self.proposal.carried @ change)
        position, moved = state.position + change + carried, mask | (carried != 0)
        tried = self.tried(model, position, state.pieces, (moved, everything), latent)
        proposed = tried.log_density
        back = jnp.where(move.independence, self.proposal.log_density(move.block, error), 0.0)
        accepted = jnp.isfinite(proposed) & (proposed - state.log_density + back > move.threshold)
        return self.chosen(accepted, tried, state), accepted, tried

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
