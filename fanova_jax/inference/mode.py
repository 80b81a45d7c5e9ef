"""The posterior mode and its curvature, by Newton's method on finite differences.

There are few hyperparameters and a term's touch few pieces, so differences cost little more than a
gradient, and no gradient has to be compiled.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.inference.metropolis import EVERYTHING
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.walker import Walker

DIFFERENCE = 0.01
LONGEST_STEP = 1.5
# No unconstrained parameter has a spread much beyond 2 near its mode.
LEAST_CURVATURE = 0.25
MOST_ROUNDS = 40
# Two lanes of shares of a Newton step, each taken if it gains.
_SEARCH = np.array([[1.0, 0.6, 0.3], [0.3, 0.08, 0.02]])


class Mode(NamedTuple):
    position: Float[np.ndarray, " entry"]
    covariance: Float[np.ndarray, "entry entry"]


def find_mode(walker: Walker, start: Float[np.ndarray, " entry"], jointly: bool) -> Mode:
    """Block by block, which leaves the covariance block diagonal; then, if asked, `jointly`."""
    if not np.isfinite(walker.try_shifts(start, 0, np.zeros((2, 0, len(start))), 0).proposed).all():
        raise InputError(
            "The covariance of the data is singular to float64 precision. A smooth residual kernel "
            "on close or repeated sites needs noise: add White() to it, or use a rougher kernel."
        )
    mode = Mode(start, np.eye(len(start)))
    # The residual comes last in a model, but all else is measured against it.
    phases = [(list(range(len(walker.proposal.masks)))[::-1], 0.1)]
    phases += [([EVERYTHING], 0.01)] if jointly else []
    with progress_bar("Finding the mode", None, walker.runner.options.progress) as advance:
        for blocks, enough in phases:
            for _ in range(MOST_ROUNDS):
                mode, gain = newton_round(walker, mode, blocks)
                advance(1)
                if gain < enough:
                    break
    return mode


def newton_round(walker: Walker, mode: Mode, blocks: Iterable[int]) -> tuple[Mode, float]:
    """One step on each block, and the largest gain in log density."""
    position, covariance, gains = mode.position, mode.covariance.copy(), []
    for block in blocks:
        mask = walker.proposal.masks[block] | (block == EVERYTHING)
        position, gain, covariance[np.ix_(mask, mask)] = _newton_step(walker, position, block, mask)
        gains.append(gain)
    return Mode(position, covariance), max(gains)


def _newton_step(
    walker: Walker, position: np.ndarray, block: int, mask: np.ndarray
) -> tuple[np.ndarray, float, np.ndarray]:
    """The new position, the gain in log density, and the inverse of the curvature."""
    axes = np.eye(len(position))[mask]
    size, pairs = len(axes), list(itertools.combinations(range(len(axes)), 2))
    shifts = DIFFERENCE * np.array([*axes, *(axes[i] + axes[j] for i, j in pairs)])
    ahead, behind = walker.around(position, block, np.stack([shifts, -shifts]))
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
    record = walker.try_shifts(position, block, _SEARCH[..., None] * step, 0.0)
    best = record.log_density[:, -1].argmax()
    gain = record.log_density[best, -1] - record.log_density[best, 0]
    return record.position[best, -1], float(gain), vectors / values @ vectors.T
