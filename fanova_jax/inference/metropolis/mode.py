"""The posterior mode and its curvature, by Newton's method on finite differences.

There are few hyperparameters and a term's touch few pieces, so differences cost little more than a
gradient, and no gradient has to be compiled.
"""

import abc
import dataclasses
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from fanova_jax.errors import InputError
from fanova_jax.inference.chains import advance
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.proposals import EVERYTHING, Move
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.runner import Runner, stacked

DIFFERENCE = 0.01
LONGEST_STEP = 1.5
# No unconstrained parameter has a spread much beyond 2 near its mode.
LEAST_CURVATURE = 0.25
MOST_ROUNDS = 40
# A block whose step gains less log density than this is at its mode.
SETTLED = 0.1
# Two lanes of shares of a Newton step, each taken if it gains.
_SEARCH = np.array([[1.0, 0.6, 0.3], [0.3, 0.08, 0.02]])

Shifts = Float[np.ndarray, "lane shift entry"]
Heights = Float[np.ndarray, "lane shift"]


class Mode(NamedTuple):
    position: Float[np.ndarray, " entry"]
    covariance: Float[np.ndarray, "entry entry"]


class Probe(abc.ABC):
    """Evaluates a density about a position, by a compiled program that the fit needs anyway.

    Attributes:
        length: how many shifts a lane has room for.
    """

    runner: Runner
    masks: Bool[np.ndarray, "block entry"]
    length: int

    @abc.abstractmethod
    def try_shifts(
        self, position: np.ndarray, block: int, shifts: Shifts, threshold: float
    ) -> tuple[Float[np.ndarray, "lane entry"], Heights]:
        """Take each shift that gains more than the threshold, lane by lane from one position.

        The results are the lanes' ends, and the log density that each try had over the position's.
        """

    def around(self, position: np.ndarray, block: int, shifts: Shifts) -> Heights:
        """The log density at each shifted position, less that at the position."""
        parts = np.split(shifts, range(self.length, shifts.shape[1], self.length), axis=1)
        return np.hstack([self.try_shifts(position, block, part, np.inf)[1] for part in parts])


class MetropolisProbe(Probe):
    """Gives the Metropolis sampler moves of its own."""

    def __init__(
        self, runner: Runner, masks: Bool[np.ndarray, "block entry"], sharpens: bool = False
    ) -> None:
        self.runner, self.masks, self.sharpens, size = runner, masks, sharpens, masks.shape[1]
        sampler = self.sampler_about(Mode(np.zeros(size), np.eye(size)))
        self.sampler, self.length = dataclasses.replace(sampler, used=np.asarray(1)), sampler.length

    def sampler_about(self, mode: Mode) -> Metropolis:
        return Metropolis.about(self.masks, *mode, self.sharpens)

    def lane(self, position: np.ndarray, moves: Move) -> tuple[Any, Any]:
        """A chain's arguments to the sampler's program."""
        return position, moves

    def warm(self) -> None:
        """Compile meanwhile."""
        position = np.zeros(self.masks.shape[1])
        chain = self.lane(position, self._moves(0, position[None], 0.0))
        self.runner.lower(advance, shared := (self.sampler, np.asarray(0)), chain)
        self.runner.warm(advance, shared, chain)

    def try_shifts(
        self, position: np.ndarray, block: int, shifts: Shifts, threshold: float
    ) -> tuple[Float[np.ndarray, "lane entry"], Heights]:
        lanes = [self.lane(position, self._moves(block, lane, threshold)) for lane in shifts]
        results = self.runner.each(
            advance, (self.sampler, np.asarray(count := len(shifts[0]))), lanes
        )
        ends, proposed = stacked([(info.position[count - 1], info.proposed) for _, info in results])
        return ends, proposed[:, :count, 0] - proposed[:, :1, -1]

    def _moves(self, block: int, shifts: np.ndarray, threshold: float) -> Move:
        shape = self.length, len(self.sampler.blocks)
        moves = np.zeros((*shape, shifts.shape[1]))
        moves[: len(shifts), 0] = shifts
        return Move(np.full(shape, block), np.zeros(shape, bool), moves, np.full(shape, threshold))


def find_mode(probe: Probe, start: Float[np.ndarray, " entry"], jointly: bool) -> Mode:
    """Block by block, which leaves the covariance block diagonal; then, if asked, `jointly`."""
    if not np.isfinite(probe.around(start, 0, np.zeros((1, 1, len(start))))).all():
        raise InputError(
            "The covariance of the data is singular to float64 precision. A smooth residual kernel "
            "on close or repeated sites needs noise: add White() to it, or use a rougher kernel."
        )
    mode = Mode(start, np.eye(len(start)))
    # The residual comes last in a model, but all else is measured against it.
    phases = [(list(range(len(probe.masks)))[::-1], SETTLED)]
    phases += [([EVERYTHING], 0.01)] if jointly else []
    with progress_bar("Finding the mode", None, probe.runner.options.progress) as advance:
        for blocks, enough in phases:
            # Blocks that have settled rest until all have, and then have one more turn.
            moving = blocks
            for _ in range(MOST_ROUNDS):
                mode, gains = newton_round(probe, mode, moving)
                advance(1)
                if max(gains) < enough and moving == blocks:
                    break
                moving = [
                    b for b, gain in zip(moving, gains, strict=True) if gain >= enough
                ] or blocks
    return mode


def has_settled(probe: Probe, mode: Mode) -> bool:
    """Whether the last block, which is the residual's and the most sensitive, is at its mode."""
    return newton_round(probe, mode, [len(probe.masks) - 1])[1][0] < SETTLED


def newton_round(probe: Probe, mode: Mode, blocks: Iterable[int]) -> tuple[Mode, list[float]]:
    """One step on each block, and each one's gain in log density."""
    position, covariance, gains = mode.position, mode.covariance.copy(), []
    for block in blocks:
        mask = probe.masks[block] | (block == EVERYTHING)
        position, gain, covariance[np.ix_(mask, mask)] = _newton_step(probe, position, block, mask)
        gains.append(gain)
    return Mode(position, covariance), gains


def _newton_step(
    probe: Probe, position: np.ndarray, block: int, mask: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The new position, the gain in log density, and the inverse of the curvature."""
    axes = np.eye(len(position))[mask]
    size, pairs = len(axes), list(itertools.combinations(range(len(axes)), 2))
    shifts = DIFFERENCE * np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    ahead, behind = probe.around(position, block, np.stack([shifts, -shifts]))
    bend = -(ahead + behind) / DIFFERENCE**2
    if not np.isfinite(bend).all():
        # On the edge of what can be computed: stay, and let the sampler's warm-up feel its way.
        return position, 0.0, DIFFERENCE**2 * np.eye(size)
    curvature = np.diag(bend[:size])
    for (i, j), both in zip(pairs, bend[size:], strict=True):
        curvature[i, j] = curvature[j, i] = (both - bend[i] - bend[j]) / 2
    values, vectors = np.linalg.eigh(curvature)
    values = np.maximum(np.abs(values), LEAST_CURVATURE)
    along = vectors.T @ (ahead - behind)[:size] / (2 * DIFFERENCE) / values
    step = vectors @ np.clip(along, -LONGEST_STEP, LONGEST_STEP) @ axes
    ends, heights = probe.try_shifts(position, block, _SEARCH[..., None] * step, 0.0)
    gains = heights.max(axis=1, where=np.isfinite(heights), initial=0.0)
    return ends[gains.argmax()], float(gains.max()), vectors / values @ vectors.T
