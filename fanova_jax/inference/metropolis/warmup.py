"""Tunes the Metropolis sampler. Its proposals are frozen while it samples, so it is exact."""

import dataclasses
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float

from fanova_jax.effects.padding import grown
from fanova_jax.inference.chains import Chains, Info
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.mode import Mode, Probe
from fanova_jax.inference.metropolis.proposals import EVERYTHING, Tries, fitted_proposal

WARMUP_SHARES = (0.2, 0.3, 0.5)
# Warm-up goes on until all blocks have such a rate of acceptance: without a screen, and with one.
EXTRA_STAGES, GOOD_ACCEPTANCE = 2, (0.55, 0.62)
# A block whose independence moves are accepted less often than this keeps its random walk.
POOR_ACCEPTANCE = 0.35
# In the other blocks up to this share of the moves walk, which frees a chain from a stray point.
WALK_SHARE, FEWEST_WALKS = 0.1, 0.03
# The latest tries of a block that sharpen its proposal.
MOST_TRIES = 1500
# A move of all blocks at once is kept if so many of a few sweeps take it.
JOINT_ACCEPTANCE, JOINT_TRIAL = 0.8, 10
# The most moves of one block in a sweep.
MOST_REPEATS = 5
# The share of sweeps in which a persistent sampler may leave a block where it was.
STAYING = 0.15


def refitted(
    sampler: Metropolis,
    positions: Float[np.ndarray, "chain draw entry"],
    mode: Mode,
    last_leads: bool = False,
) -> Metropolis:
    masks, draws = sampler.proposal.masks, np.concatenate(positions)
    proposal = fitted_proposal(masks, draws, mode.covariance, last_leads)
    return dataclasses.replace(sampler, proposal=proposal)


def _resized(sampler: Metropolis, accepted: Bool[np.ndarray, "chain draw move"]) -> Metropolis:
    """With the walks' step sizes moved towards an acceptance of 30%."""
    blocks, walks = sampler.blocks[: sampler.used], sampler.independence[: sampler.used] == 0
    rates, sizes = accepted.mean(axis=(0, 1))[: sampler.used], sampler.step_sizes.copy()
    sizes[blocks[walks]] *= np.exp(3 * (np.minimum(rates[walks], 0.5) - 0.3))
    return dataclasses.replace(sampler, step_sizes=sizes)


def persistent(sampler: Metropolis, accepted: Bool[np.ndarray, "chain draw move"]) -> Metropolis:
    """With new step sizes, and so many moves of each block that few sweeps leave it as it was."""
    sampler, moves = _resized(sampler, accepted), []
    blocks, fresh = sampler.blocks[: sampler.used], sampler.independence[: sampler.used] > 0
    rates = accepted.mean(axis=(0, 1))[: sampler.used]
    for block in range(len(sampler.proposal.masks)):
        rate = np.clip(rates[fresh & (blocks == block)].mean(), 0.01, 0.99)
        kinds = [1 - WALK_SHARE] + [0.0] * bool(rate < POOR_ACCEPTANCE)
        times = int(np.ceil(np.log(STAYING) / np.log1p(-rate)))
        moves += [(block, kind) for kind in (kinds * times)[: sampler.SLOTS]]
    return _with_schedule(sampler, *map(np.array, zip(*moves, strict=True)))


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
    return _with_schedule(sampler, sampler.blocks[order], sampler.independence[order])


def spread_starts(probe: Probe, mode: Mode) -> list[np.ndarray]:
    """Wider than the posterior, so that R-hat has something to show."""
    root, generators = np.linalg.cholesky(mode.covariance), probe.runner.options.generators(1)
    shifts = np.array([[1.5 * root @ random.standard_normal(len(root))] for random in generators])
    return list(probe.try_shifts(mode.position, EVERYTHING, shifts, -1e3)[0])


class Tuner:
    """Warms chains up, and keeps the moves that they tried if their proposals have a screen.

    If a likelihood `is_dear`, the last block leads the others, and one move of all blocks may take
    the place of a sweep.
    """

    def __init__(self, chains: Chains, mode: Mode, is_dear: bool = False) -> None:
        self.chains, self.mode, self.is_dear = chains, mode, is_dear
        blocks = self.sampler.proposal.masks if self.sampler.proposal.mixtures.sharpening else ()
        self.tries: list[list[Tries]] = [[] for _ in blocks]
        self._apart = self.sampler

    @property
    def sampler(self) -> Metropolis:
        return cast(Metropolis, self.chains.sampler)

    def warm_up(self, sweeps: int, effective: float = 0) -> None:
        """In stages, and unless the user chose the `sweeps`, for as long as the moves are poor.

        If a share of the draws is to be `effective`, moves are repeated within a sweep to suit it.
        """
        chains, asked = self.chains, self.chains.runner.options.warmup
        sweeps, spare = (sweeps, EXTRA_STAGES) if asked is None else (asked, 0)
        history, rates = [], np.zeros(1)
        for stage, share in enumerate([*WARMUP_SHARES, *[1.0] * spare], start=1):
            extra, count = stage - len(WARMUP_SHARES), round(share * sweeps)
            if count < 2 or (extra > 0 and rates.min() >= GOOD_ACCEPTANCE[bool(self.tries)]):
                continue
            label = f"Warming up (stage {stage} of {len(WARMUP_SHARES)})"
            if extra > 0:
                label = f"Mixing slowly, so warming up more ({extra} of at most {EXTRA_STAGES})"
            history.append((kept := chains.run(count, label, outputs=False)).position)
            self._note(kept)
            rates = _independence_rates(self.sampler, kept.accepted)
            sampler = _resized(self.sampler, kept.accepted)
            sampler = _suited(sampler, rates) if stage > 1 else sampler
            positions = np.concatenate(history, axis=1)[:, min(chains.steps, sweeps) // 5 :]
            chains.sampler = self._refitted(sampler, positions, sharpen=stage > 1)
        if self.is_dear and spare and len(rates) > 1:
            self._try_joint_moves(rates)
        if effective and history and not self.sampler.is_joint:
            chains.sampler = repeated(self.sampler, history[-1], effective)

    def retuned(self, sampler: Any, kept: Info) -> Metropolis:
        """For running on, which is done block by block."""
        self._note(kept)
        sampler = self._apart if sampler.is_joint else sampler
        return self._refitted(sampler, kept.position, sharpen=True)

    def _try_joint_moves(self, rates: Float[np.ndarray, " block"]) -> None:
        # Rejections add up as independent errors do, and the last refit has about halved them.
        if 1 - np.linalg.norm(1 - rates) / 2 < JOINT_ACCEPTANCE:
            return
        self._apart = apart = self.sampler
        self.chains.sampler = _with_schedule(apart, [EVERYTHING], [1 - FEWEST_WALKS])
        kept = self.chains.run(JOINT_TRIAL, "Warming up (all terms at once)", outputs=False)
        if kept.accepted[..., 0].mean() < JOINT_ACCEPTANCE:
            self.chains.sampler = apart

    def _note(self, kept: Info) -> None:
        blocks = self.sampler.blocks[: self.sampler.used]
        for block, tries in enumerate(self.tries):
            usable = (blocks == block) & np.isfinite(kept.tries.gain)
            tries.append(Tries(*(x.swapaxes(0, 1)[usable.swapaxes(0, 1)] for x in kept.tries)))

    def _refitted(self, sampler: Metropolis, positions: np.ndarray, sharpen: bool) -> Metropolis:
        sampler = refitted(sampler, positions, self.mode, last_leads=self.is_dear)
        if not self.tries:
            return sampler
        joined = (map(np.concatenate, zip(*each, strict=True)) for each in self.tries)
        latest = [Tries(*(x[-MOST_TRIES:] for x in tries)) for tries in joined] if sharpen else None
        return dataclasses.replace(sampler, proposal=sampler.proposal.sharpened(latest))


def _independence_rates(
    sampler: Metropolis, accepted: Bool[np.ndarray, "chain draw move"]
) -> Float[np.ndarray, " block"]:
    fresh = np.flatnonzero(sampler.independence[: sampler.used] > 0)
    return accepted.mean(axis=(0, 1))[fresh]


def _suited(sampler: Metropolis, rates: Float[np.ndarray, " block"]) -> Metropolis:
    """A move of each block, which walks the less the better its `rates`; and a walk if poor."""
    blocks = np.repeat(np.arange(len(rates)), 1 + (rates < POOR_ACCEPTANCE))
    shares = 1 - np.clip((1 - rates) / 3, FEWEST_WALKS, WALK_SHARE)
    return _with_schedule(sampler, blocks, shares[blocks] * (np.diff(blocks, prepend=-1) > 0))


def _with_schedule(sampler: Metropolis, blocks: Any, independence: Any) -> Metropolis:
    used, slots = np.asarray(len(blocks)), len(sampler.blocks)
    blocks, shares = grown(blocks, slots), grown(independence, slots)
    return dataclasses.replace(sampler, blocks=blocks, independence=shares, used=used)
