"""How peers spend a time limit, and how chains of unequal length become one result."""

import time
from collections.abc import Iterator, Sequence

import numpy as np

from benchmarks.problem import Arrays
from fanova_jax.posterior.diagnostics.verdict import FEWEST_DRAWS

# The manuals' warm-up, and the shortest in which the samplers still adapt a mass matrix.
USUAL_WARMUP, LEAST_WARMUP = 1000, 20
# A pilot takes this share of the limit. Its time is charged neither to the limit nor to the peer.
PILOT_SHARE = 0.1


def warmup_within(limit: float, seconds_each: float) -> int:
    """The usual warm-up, unless that would take more than half the limit."""
    return int(np.clip(limit / 2 / seconds_each, LEAST_WARMUP, USUAL_WARMUP))


def deadlines(limit: float) -> Iterator[float]:
    """When to hand over the draws so far: ever less often, and last at the limit."""
    start, elapsed = time.perf_counter(), 0.0
    while elapsed < limit:
        yield start + min(limit, max(1.25 * elapsed, elapsed + 2))
        elapsed = time.perf_counter() - start


def trimmed(chains: Sequence[Arrays], seconds: Sequence[float]) -> tuple[Arrays, float] | None:
    """The chains cut to the shortest, and the mean time that a chain took for what is kept."""
    counts = np.array([len(chain.get("effects", ())) for chain in chains])
    if (kept := counts.min()) < FEWEST_DRAWS:
        return None
    draws = {name: np.stack([chain[name][-kept:] for chain in chains]) for name in chains[0]}
    return draws, float(np.mean(np.asarray(seconds) * kept / counts))


def stacked(draws: Sequence[Arrays]) -> Arrays:
    return {name: np.array([draw[name] for draw in draws]) for name in (draws[0] if draws else ())}
