"""The sampler for a Gaussian model's hyperparameters: Metropolis jumps, term by term.

Their posterior has few dimensions and is near normal, so a fitted proposal is accepted most of the
time, and a sweep costs about two evaluations of the likelihood and no gradient. Proposals are
fitted in warm-up and then frozen, so the sampler is exact.
"""

from typing import Any

import numpy as np

from fanova_jax.inference.learning import fitted_proposal, normal_proposal
from fanova_jax.inference.lengthen import Keeper
from fanova_jax.inference.mode import Mode
from fanova_jax.inference.proposals import Move, Proposal
from fanova_jax.inference.walker import MOVES_PER_CALL, Walker

WARMUP_SHARES = (0.2, 0.3, 0.5)
EXTRA_STAGES, GOOD_ACCEPTANCE = 2, 0.55
# A block whose jumps are accepted less often than this also takes small steps.
POOR_ACCEPTANCE = 0.35
# In the other blocks this share of the jumps become steps, which free a chain from a stray point.
STEP_SHARE = 0.1


class Schedule:
    """Which moves make a sweep, and how long a block's steps are. It learns from acceptances."""

    def __init__(self, masks: np.ndarray) -> None:
        self.count = len(masks)
        self.step_sizes = 2.0 / np.sqrt(masks.sum(axis=1))
        self.blocks = np.repeat(np.arange(self.count), 2)
        self.jumps = np.tile([True, False], self.count)
        self.step_share, self.worst_jumps = 0.0, 0.0

    def moves(self, proposal: Proposal, random: Any, sweeps: int) -> Move:
        blocks = np.tile(self.blocks, sweeps)
        jumps = np.tile(self.jumps, sweeps) & (random.random((len(blocks),)) >= self.step_share)
        return proposal.moves(random, blocks, jumps, self.step_sizes)

    def learn(self, accepted: np.ndarray, last: bool) -> None:
        """From (…, move) acceptances."""
        rates = accepted.reshape(-1, len(self.blocks)).mean(axis=0)
        self.step_sizes[self.blocks[~self.jumps]] *= np.exp(
            3 * (np.minimum(rates[~self.jumps], 0.5) - 0.3)
        )
        self.worst_jumps = rates[self.jumps].min()
        if last:
            poor = self.blocks[self.jumps & (rates < POOR_ACCEPTANCE)]
            kept = self.jumps | np.isin(self.blocks, poor)
            self.blocks, self.jumps = self.blocks[kept], self.jumps[kept]
            self.step_share = STEP_SHARE


class BlockwiseChains:
    """`sweeps_per_call` bounds the work between two checkpoints."""

    def __init__(self, walker: Walker, mode: Mode, sweeps_per_call: int) -> None:
        self.walker, self.mode, masks = walker, mode, walker.proposal.masks
        self.generators = walker.runner.options.generators(1)
        self.schedule = Schedule(masks)
        self.sweeps_per_call = min(sweeps_per_call, (MOVES_PER_CALL - 1) // (2 * len(masks)))
        self.failures = self.proposals = 0
        walker.proposal = normal_proposal(masks, *mode)
        root = np.linalg.cholesky(mode.covariance)
        # Spread wider than the posterior, so that R-hat has something to show.
        shifts = [[1.5 * root @ random.standard_normal(len(root))] for random in self.generators]
        self.positions = walker.try_shifts(mode.position, -1, np.array(shifts), -1e3).position[
            :, -1
        ]

    def warm_up(self, sweeps: int, extend: bool) -> int:
        """Learn in stages, with `extend` for as long as jumps are poor; count the sweeps."""
        history = []

        def stage(count: int, label: str, last: bool) -> None:
            kept = self.run(count, 1, label)
            history.append(kept["position"])
            self.schedule.learn(kept["accepted"], last)
            draws = np.concatenate(history, axis=1)
            self.refit(draws[:, min(draws.shape[1], sweeps) // 5 :])

        for index, share in enumerate(WARMUP_SHARES):
            if (count := round(share * sweeps)) >= 2:
                label = f"Warming up (stage {index + 1} of {len(WARMUP_SHARES)})"
                stage(count, label, last=index == len(WARMUP_SHARES) - 1)
        for extra in range(EXTRA_STAGES if extend else 0):
            if self.schedule.worst_jumps < GOOD_ACCEPTANCE:
                label = f"Mixing slowly, so warming up more ({extra + 1} of at most {EXTRA_STAGES})"
                stage(sweeps, label, last=True)
        self.failures = self.proposals = 0
        return sum(own.shape[1] for own in history)

    def refit(self, draws: np.ndarray) -> None:
        """Fit the proposals to (chain, draw, entry) positions."""
        masks = self.walker.proposal.masks
        self.walker.proposal = fitted_proposal(masks, np.concatenate(draws), self.mode.covariance)

    def run(self, count: int, thinning: int, label: str = "Sampling") -> dict[str, Any]:
        keeper, schedule = Keeper(count, thinning), self.schedule
        each = len(schedule.blocks)
        for chunk in self.walker.runner.chunks(label, count * thinning, self.sweeps_per_call):
            sweeps = chunk.stop - chunk.start
            moves = [schedule.moves(self.walker.proposal, own, sweeps) for own in self.generators]
            record = self.walker.run(list(self.positions), np.tile(schedule.blocks, sweeps), moves)
            self.positions = record.position[:, -1]
            self.failures += int(np.isnan(record.proposed).sum())
            self.proposals += record.proposed.size
            arrays = {
                "position": record.position[:, each::each],
                "lp": record.log_density[:, each::each],
                "accepted": record.accepted[:, 1:].reshape(-1, sweeps, each),
            }
            keeper.add(chunk, arrays)
        return keeper.kept


def failure_doubts(failures: int, proposals: int) -> list[str]:
    """A proposal with no computable density is rejected, which is harmless only if it is rare."""
    if failures <= 0.02 * proposals:
        return []
    return [
        f"The density could not be computed in float64 precision at {failures / proposals:.0%} of "
        "the proposals, so part of the posterior is cut off. Add White() to the residual's kernel, "
        "use a rougher kernel, or keep the priors of noise and length away from 0 and infinity."
    ]
