"""Drives `metropolis.walk`, the one compiled program that finds the mode and samples."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.inference.chains import Runner, padded
from fanova_jax.inference.learning import normal_proposal
from fanova_jax.inference.metropolis import EVERYTHING, Record, walk
from fanova_jax.inference.proposals import Move, Proposal

MOVES_PER_CALL = 2048


class Walker:
    def __init__(self, runner: Runner, masks: np.ndarray) -> None:
        self.runner, size = runner, masks.shape[1]
        self.proposal: Proposal = normal_proposal(masks, np.zeros(size), np.eye(size))

    def warm(self) -> None:
        """Compile meanwhile."""
        size = self.proposal.masks.shape[1]
        move = Move(
            np.zeros(MOVES_PER_CALL, bool),
            np.zeros((MOVES_PER_CALL, size)),
            np.zeros(MOVES_PER_CALL),
        )
        shared = self.proposal, np.zeros(MOVES_PER_CALL, int), np.asarray(0)
        self.runner.warm(walk, shared, (np.zeros(size), move))

    def run(
        self,
        positions: Sequence[np.ndarray],
        blocks: Int[np.ndarray, " move"],
        moves: Sequence[Move],
    ) -> Record:
        """Each chain's record, with the axes (chain, move). Move 0 only evaluates the start."""
        start = Move(np.zeros(1, bool), np.zeros((1, len(positions[0]))), np.full(1, -np.inf))

        def joined(first: np.ndarray, rest: np.ndarray) -> np.ndarray:
            return padded(np.concatenate([first, rest]), MOVES_PER_CALL)

        own = [
            (p, Move(*map(joined, start, move))) for p, move in zip(positions, moves, strict=True)
        ]
        shared = self.proposal, joined(np.array([EVERYTHING]), blocks), np.asarray(len(blocks) + 1)
        return Record(
            *(part[:, : len(blocks) + 1] for part in self.runner.stacked(walk, shared, own))
        )

    def try_shifts(
        self,
        position: np.ndarray,
        block: int,
        shifts: Float[np.ndarray, "lane shift entry"],
        threshold: float,
    ) -> Record:
        """Take each shift that gains more than the threshold, lane by lane from one position."""
        count = shifts.shape[1]
        moves = [Move(np.zeros(count, bool), own, np.full(count, threshold)) for own in shifts]
        return self.run([position] * len(shifts), np.full(count, block), moves)

    def around(
        self, position: np.ndarray, block: int, shifts: Float[np.ndarray, "lane shift entry"]
    ) -> Float[np.ndarray, "lane shift"]:
        """The log density at each shifted position, less that at the position."""
        size = MOVES_PER_CALL - 1
        records = [
            self.try_shifts(position, block, shifts[:, start : start + size], np.inf)
            for start in range(0, shifts.shape[1], size)
        ]
        return np.hstack([record.proposed[:, 1:] - record.proposed[:, :1] for record in records])
