"""Metropolis steps on blocks of hyperparameters, which recompute only the pieces they touch."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.density import Density
from fanova_jax.inference.chains import repeat
from fanova_jax.inference.proposals import Move, Proposal
from fanova_jax.kernels.arrays import AnyArray

# As a block's number: all parameters at once.
EVERYTHING = -1


class State(NamedTuple):
    position: Float[Array, " entry"]
    log_density: Float[Array, ""]
    pieces: list[Any]


class Record(NamedTuple):
    position: Float[AnyArray, "... entry"]
    log_density: Float[AnyArray, "..."]
    proposed: Float[AnyArray, "..."]
    accepted: AnyArray


class Metropolis:
    """`init` and `step` are pure functions; make one inside the compiled code that uses them."""

    def __init__(self, density: Density, proposal: Proposal) -> None:
        self.density, self.proposal = density, proposal
        needs = density.needs()
        self.reads = np.array([density.space.mask(names) for names in needs]).reshape(
            len(needs), density.space.size
        )
        # Jitted so that each is traced once, for its shapes and for the loop.
        self.constrain = jax.jit(lambda position: density.space.constrain(position))
        self.pieces: list[Callable[..., Any]] = [
            jax.jit(lambda values, index=index: density.piece(index, values))
            for index in range(len(needs))
        ]

    def init(self, position: Float[Array, " entry"]) -> State:
        """A state with nothing computed, to be followed by a move of EVERYTHING."""
        values = jax.eval_shape(self.constrain, position)[0]
        shapes = [jax.eval_shape(piece, values) for piece in self.pieces]
        pieces = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return State(position, jnp.full((), -jnp.inf, position.dtype), pieces)

    def step(
        self, state: State, block: Int[Array, ""], move: Move, latent: Any = None
    ) -> tuple[State, Record]:
        mask = self.proposal.masks[block] | (block == EVERYTHING)
        error = state.position - self.proposal.regression @ state.position
        position = state.position + move.shift - jnp.where(move.jump & mask, error, 0.0)
        values, log_prior = self.constrain(position)
        pieces = [
            jax.lax.cond(
                (mask & reads).any() | (block == EVERYTHING), piece, lambda _, old=old: old, values
            )
            for piece, reads, old in zip(self.pieces, self.reads, state.pieces, strict=True)
        ]
        proposed = log_prior + self.density.join(values, pieces, latent)
        back = jnp.where(move.jump, self.proposal.log_density(block, error), 0.0)
        accepted = jnp.isfinite(proposed) & (proposed - state.log_density + back > move.threshold)
        state = jax.tree.map(
            functools.partial(jnp.where, accepted), State(position, proposed, pieces), state
        )
        return state, Record(state.position, state.log_density, proposed, accepted)


def walk(
    density: Density,
    shared: tuple[Proposal, Int[Array, " move"], Int[Array, ""]],
    own: tuple[Float[Array, " entry"], Move],
) -> Record:
    """A run of moves from a position. The first must be one of EVERYTHING."""
    (proposal, blocks, count), (position, moves) = shared, own
    kernel = Metropolis(density, proposal)
    return repeat(
        lambda state, given: kernel.step(state, *given),
        kernel.init(position),
        (blocks, moves),
        count,
    )[1]
