"""Runs the transport sampler's chains, and tunes it in warm-up."""

from typing import Any

import jax
import numpy as np

from fanova_jax.inference.blockwise import Schedule
from fanova_jax.inference.chains import padded
from fanova_jax.inference.frames import BentFrame
from fanova_jax.inference.learning import fitted_proposal, normal_proposal
from fanova_jax.inference.lengthen import Keeper
from fanova_jax.inference.metropolis import EVERYTHING
from fanova_jax.inference.pilot import Pilot
from fanova_jax.inference.proposals import Move
from fanova_jax.inference.transport import Chain, Chance, Sweep, Tuning, run_sweeps
from fanova_jax.kernels.arrays import namespace

WARMUP_SHARES = (0.1, 0.15, 0.25, 0.35, 0.15)
CHUNK_BYTES = 1e7
FEWEST_MOMENTS = 4


class TransportChains:
    def __init__(self, pilot: Pilot) -> None:
        self.runner, self.model, self.mode = pilot.runner, pilot.model, pilot.mode
        self.generators = self.runner.options.generators(1)
        self.heavy, white = self.model.heavy(), self.model.white_size
        masks, light = self.model.space.blocks() & self.heavy, ~self.heavy
        self.schedule = Schedule(masks[masks.any(axis=1)])
        self.sweeps_per_call = int(np.clip(CHUNK_BYTES / (8 * white), 1, 100))
        blank: dict[str, Any] = dict.fromkeys(Sweep._fields, 0) | {"outputs": pilot.output_shapes}
        self.structure = jax.tree.structure(Sweep(**blank))
        self.tuning = Tuning(
            normal_proposal(masks[masks.any(axis=1)], *self.mode),
            np.append(EVERYTHING, self.schedule.blocks),
            np.asarray(1 + len(self.schedule.blocks)),
            BentFrame.straight(
                self.mode.position[light], self.mode.covariance[np.ix_(light, light)]
            ),
            np.zeros(white),
            np.ones(white),
            np.asarray(np.pi / 2),
        )
        root = np.linalg.cholesky(self.mode.covariance)
        self.chains = [
            Chain(
                self.mode.position + 0.7 * root @ random.standard_normal(len(root)),
                0.5 * random.standard_normal(white),
                np.asarray(np.log(0.2)),
            )
            for random in self.generators
        ]
        self.divergences = self.failures = self.proposals = 0
        self.sums = np.zeros((len(self.chains), 5, white))

    def warm(self) -> None:
        """Compile meanwhile."""
        chance = self._chance(np.random.default_rng(0), np.zeros(1))
        self.runner.warm(run_sweeps, (self.tuning, np.asarray(0)), (self.chains[0], chance))

    def warm_up(self, sweeps: int, widest_spread: float) -> None:
        """Stages learn the proposals and the frames; the last settles the step size alone."""
        self.tuning = self.tuning._replace(
            duration=np.asarray(np.pi / 2 * max(1.0, np.sqrt(widest_spread)))
        )
        history = []
        for stage, share in enumerate(WARMUP_SHARES):
            if (count := round(share * sweeps)) < 2:
                continue
            self.sums[:] = 0
            rates = 1.5 / np.sqrt(1 + np.arange(count) + 5 * stage)
            kept = self.run(
                count, 1, f"Warming up (stage {stage + 1} of {len(WARMUP_SHARES)})", rates
            )
            if stage:
                # One step size for all, from the part of the stage in which it had settled.
                log_step = np.asarray(np.log(kept.step_size[:, count // 3 :]).mean())
                self.chains = [chain._replace(log_step=log_step) for chain in self.chains]
            history.append(np.concatenate([kept.position, kept.gradient], axis=-1))
            if stage == len(WARMUP_SHARES) - 1:
                break
            draws = np.concatenate(
                np.concatenate(history, axis=1)[:, sum(h.shape[1] for h in history) // 4 :]
            )
            positions, gradients = np.split(draws, [len(self.heavy)], axis=1)
            self._learn(positions, gradients, kept.accepted, stage)
        self.divergences = self.failures = self.proposals = 0

    def run(self, count: int, thinning: int, label: str = "Sampling", rates: Any = None) -> Sweep:
        """With `rates`, at which each sweep adapts the step size, no outputs are kept."""
        keeper, adapting = Keeper(count, thinning), rates is not None
        rates = rates if adapting else np.zeros(count * thinning)
        for chunk in self.runner.chunks(label, count * thinning, self.sweeps_per_call):
            sweeps = chunk.stop - chunk.start
            own = [
                (c, self._chance(random, rates[chunk]))
                for c, random in zip(self.chains, self.generators, strict=True)
            ]
            results = self.runner.stacked(run_sweeps, (self.tuning, np.asarray(sweeps)), own)
            self.chains = [
                Chain(*map(np.asarray, parts)) for parts in zip(*results[:3], strict=True)
            ]
            self.sums += results[3]
            done = jax.tree.unflatten(self.structure, results[4:])
            self.divergences += int(done.diverging.sum())
            self.failures += int(done.failures.sum())
            self.proposals += sweeps * len(self.chains) * len(self.schedule.blocks)
            keeper.add(chunk, done._replace(outputs=None) if adapting else done)
        return keeper.kept

    def refit(self, kept: Sweep) -> None:
        """Fit the Metropolis proposals anew, to more draws than warm-up had."""
        if len(self.schedule.blocks):
            masks, draws = self.tuning.proposal.masks, np.concatenate(kept.position)
            proposal = fitted_proposal(masks, draws, self.mode.covariance)
            self.tuning = self.tuning._replace(proposal=proposal)

    def _chance(self, random: np.random.Generator, rates: np.ndarray) -> Chance:
        return jax.tree.map(
            lambda part: padded(part, self.sweeps_per_call),
            sweep_chance(self.schedule, self.tuning, random, rates),
        )

    def _learn(
        self, draws: np.ndarray, gradients: np.ndarray, accepted: np.ndarray, stage: int
    ) -> None:
        last = stage == len(WARMUP_SHARES) - 2
        tuning, schedule = self.tuning, self.schedule
        if len(schedule.blocks):
            schedule.learn(accepted[..., 1 : 1 + len(schedule.blocks)], last)
            blocks = padded(np.append(EVERYTHING, schedule.blocks), len(tuning.blocks))
            tuning = tuning._replace(blocks=blocks, moves=np.asarray(1 + len(schedule.blocks)))
            tuning = tuning._replace(
                proposal=fitted_proposal(tuning.proposal.masks, draws, self.mode.covariance)
            )
        variances = np.diag(self.mode.covariance)[~self.heavy]
        frame = BentFrame.fitted(draws[:, ~self.heavy], variances)
        tuning = tuning._replace(frame=frame.balanced(draws[:, ~self.heavy], gradients))
        if stage and len(self.chains) > 1 and self.sums[:, 0].min() >= FEWEST_MOMENTS:
            tuning = tuning._replace(**self._white_frame())
        self.tuning = tuning

    def _white_frame(self) -> dict[str, Any]:
        """The normal whose gradient is nearest to the posterior's, entry by entry.

        Its variance is sqrt(var z / var g), between the marginal one, which would shorten the
        steps, and the conditional one, which would lengthen the path (Seyboldt, Carlson and
        Carpenter 2026).
        """
        z, squares, g, g_squares = (self.sums[:, 1:] / self.sums[:, :1]).swapaxes(0, 1)

        def variance(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
            return np.maximum(square - mean**2 + (mean - mean.mean(axis=0)) ** 2, 1e-6)

        def pooled(values: np.ndarray) -> np.ndarray:
            return np.concatenate([_shrunk(part) for part in self._by_block(values)])

        spread = np.exp(pooled(np.log(variance(z, squares) / variance(g, g_squares)) / 4))
        return {"shift": pooled(z + spread**2 * g), "spread": spread}

    def _by_block(self, values: np.ndarray) -> list[np.ndarray]:
        return np.split(
            values, np.cumsum([part.size for part in self.model.split(values[0])])[:-1], axis=1
        )


def sweep_chance(schedule: Schedule, tuning: Tuning, random: Any, rates: np.ndarray) -> Chance:
    """The random numbers of one sweep for each rate."""
    count, used = len(rates), len(schedule.blocks)
    momentum = random.standard_normal((count, 2, len(tuning.frame.centre) + len(tuning.shift)))
    drawn = schedule.moves(tuning.proposal, random, count)

    def with_move_zero(part: Any, filler: float) -> Any:
        rest, spare = part.shape[1:], len(tuning.blocks) - 1 - used
        widths = [(0, 0), (1, spare), *[(0, 0)] * len(rest)]
        return namespace(part).pad(part.reshape(count, used, *rest), widths, constant_values=filler)

    moves = Move(*map(with_move_zero, drawn, (False, 0.0, -np.inf)))
    return Chance(moves, momentum, random.random((count, 2, 3)), rates)


def _shrunk(estimates: np.ndarray) -> np.ndarray:
    """The chains' mean of each entry, drawn to the block's as far as the chains' noise explains."""
    mean, noise = estimates.mean(axis=0), estimates.var(axis=0, ddof=1).mean() / len(estimates)
    if len(mean) < 4:
        return mean
    return mean.mean() + max(0.0, 1 - noise / (mean.var() + 1e-300)) * (mean - mean.mean())
