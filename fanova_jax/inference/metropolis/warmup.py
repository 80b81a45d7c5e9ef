"""Tunes the Metropolis sampler. Its proposals are frozen while it samples, so it is exact."""

import dataclasses
from typing import cast

import numpy as np
from jaxtyping import Bool, Float

from fanova_jax.effects.padding import grown
from fanova_jax.inference.chains import Chains
from fanova_jax.inference.metropolis.kernel import EVERYTHING, Metropolis
from fanova_jax.inference.metropolis.mode import Mode, Probe
from fanova_jax.inference.metropolis.proposals import fitted_proposal

WARMUP_SHARES = (0.2, 0.3, 0.5)
EXTRA_STAGES, GOOD_ACCEPTANCE = 2, 0.55
# A block whose independence moves are accepted less often than this keeps its random walk.
POOR_ACCEPTANCE = 0.35
# In the other blocks this share of the moves walk, which frees a chain from a stray point.
WALK_SHARE = 0.1
# The most moves of one block in a sweep.
MOST_REPEATS = 5


def refitted(
    sampler: Metropolis, positions: Float[np.ndarray, "chain draw entry"], mode: Mode
) -> Metropolis:
    proposal = fitted_proposal(sampler.proposal.masks, np.concatenate(positions), mode.covariance)
    return dataclasses.replace(sampler, proposal=proposal)


def rescheduled(
    sampler: Metropolis, accepted: Bool[np.ndarray, "chain draw move"], prune: bool
) -> tuple[Metropolis, float]:
    """With new step sizes, and if asked without the walks that no block needs.

    The second result is the lowest rate at which independence moves were accepted.
    """
    blocks, walks = sampler.blocks[: sampler.used], sampler.independence[: sampler.used] == 0
    rates, sizes = accepted.mean(axis=(0, 1))[: sampler.used], sampler.step_sizes.copy()
    sizes[blocks[walks]] *= np.exp(3 * (np.minimum(rates[walks], 0.5) - 0.3))
    sampler = dataclasses.replace(sampler, step_sizes=sizes)
    if prune:
        kept = ~walks | np.isin(blocks, blocks[~walks & (rates < POOR_ACCEPTANCE)])
        shares, slots = ~walks * (1 - WALK_SHARE), len(sampler.blocks)
        blocks, shares = grown(blocks[kept], slots), grown(shares[kept], slots)
        used = np.asarray(kept.sum())
        sampler = dataclasses.replace(sampler, blocks=blocks, independence=shares, used=used)
    return sampler, rates[~walks].min()


def repeated(
    sampler: Metropolis, positions: Float[np.ndarray, "chain draw entry"], share: float
) -> Metropolis:
    """With each block's moves so often in a sweep that this `share` of the draws is effective.

    A move leaves the autocorrelation ρ, so r of them give (1 − ρʳ) / (1 + ρʳ) effective draws.
    """
    away = positions - positions.mean(axis=(0, 1))
    lagged = (away[:, 1:] * away[:, :-1]).mean(axis=(0, 1)) / (away.var(axis=(0, 1)) + 1e-300)
    share, slots = min(share, 0.9), []
    for block, mask in enumerate(sampler.proposal.masks):
        rho = np.clip(lagged[mask].max(), 0.01, 0.99)
        times = int(np.ceil(np.log((1 - share) / (1 + share)) / np.log(rho)))
        moves = np.flatnonzero(sampler.blocks[: sampler.used] == block)
        slots += list(enumerate(np.tile(moves, times)[:MOST_REPEATS]))
    order = [slot for _, slot in sorted(slots)][: len(sampler.blocks)]
    blocks, shares = (grown(x[order], len(x)) for x in (sampler.blocks, sampler.independence))
    used = np.asarray(len(order))
    return dataclasses.replace(sampler, blocks=blocks, independence=shares, used=used)


def spread_starts(probe: Probe, mode: Mode) -> list[np.ndarray]:
    """Wider than the posterior, so that R-hat has something to show."""
    root, generators = np.linalg.cholesky(mode.covariance), probe.runner.options.generators(1)
    shifts = np.array([[1.5 * root @ random.standard_normal(len(root))] for random in generators])
    return list(probe.try_shifts(mode.position, EVERYTHING, shifts, -1e3)[0])


def warm_up(chains: Chains, mode: Mode, sweeps: int, effective: float = 0) -> None:
    """In stages, and unless the user chose the `sweeps`, for as long as the moves are poor.

    If a share of the draws is to be `effective`, moves are repeated within a sweep to suit it.
    """
    sampler, asked = cast(Metropolis, chains.sampler), chains.runner.options.warmup
    sweeps, spare = (sweeps, EXTRA_STAGES) if asked is None else (asked, 0)
    history, worst = [], 0.0
    for stage, share in enumerate([*WARMUP_SHARES, *[1.0] * spare], start=1):
        extra, count = stage - len(WARMUP_SHARES), round(share * sweeps)
        if count < 2 or (extra > 0 and worst >= GOOD_ACCEPTANCE):
            continue
        label = f"Warming up (stage {stage} of {len(WARMUP_SHARES)})"
        if extra > 0:
            label = f"Mixing slowly, so warming up more ({extra} of at most {EXTRA_STAGES})"
        history.append((kept := chains.run(count, label, outputs=False)).position)
        sampler, worst = rescheduled(sampler, kept.accepted, prune=extra >= 0)
        positions = np.concatenate(history, axis=1)[:, min(chains.steps, sweeps) // 5 :]
        chains.sampler = sampler = refitted(sampler, positions, mode)
    if effective and history:
        chains.sampler = repeated(sampler, history[-1], effective)
