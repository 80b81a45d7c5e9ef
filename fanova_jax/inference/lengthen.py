"""Runs chains on until they have converged, keeping the number of draws the same."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

MOST_DOUBLINGS = 3


def lengthen(
    run: Callable[[int, int, str], Any],
    draws: int,
    thinning: int,
    converged: Callable[[Any], bool] | None,
    retune: Callable[[Any], None] = lambda kept: None,
) -> tuple[Any, int]:
    """The kept draws, and how many iterations lie between two.

    `run(count, thinning, label)` continues the chains, and returns (chain, count, …) arrays.
    While the result has not converged the run is doubled, and every other draw is dropped.
    Before each doubling, `retune` may learn from the draws so far; the chain stays exact.
    """
    kept = run(draws, thinning, "Sampling")
    for doubling in range(MOST_DOUBLINGS):
        if converged is None or converged(kept):
            break
        retune(kept)
        thinning *= 2

        def merge(old: np.ndarray, new: np.ndarray) -> np.ndarray:
            old[:, : -new.shape[1]] = old[:, (draws - 1) % 2 :: 2]
            old[:, -new.shape[1] :] = new
            return old

        label = f"Not converged, so running on (round {doubling + 1} of at most {MOST_DOUBLINGS})"
        kept = jax.tree.map(merge, kept, run(draws // 2, thinning, label))
    return kept, thinning


class Keeper:
    """Keeps every `thinning`-th iteration of consecutive (chain, iteration, …) chunks."""

    def __init__(self, count: int, thinning: int) -> None:
        self.count, self.thinning = count, thinning
        self.kept: Any = None

    def add(self, chunk: slice, arrays: Any) -> None:
        if self.kept is None:
            self.kept = jax.tree.map(
                lambda a: np.empty((len(a), self.count, *a.shape[2:]), a.dtype), arrays
            )
        wanted = slice((-chunk.start - 1) % self.thinning, chunk.stop - chunk.start, self.thinning)
        for store, array in zip(jax.tree.leaves(self.kept), jax.tree.leaves(arrays), strict=True):
            store[:, chunk.start // self.thinning : chunk.stop // self.thinning] = array[:, wanted]
