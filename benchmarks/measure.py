"""The measure, the agreement of two posteriors, and the coverage of a truth."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from benchmarks.problem import Arrays, picked
from fanova_jax.posterior.diagnostics.verdict import convergence

R_HAT_LIMIT = 1.01
# A difference counts if it is beyond both Monte Carlo error and a small share of the posterior sd.
MOST_ERRORS, NEGLIGIBLE_SDS = 4.0, 0.1
# Below this effective size, neither the size itself nor a Monte Carlo error can be estimated.
FEWEST_TO_JUDGE = 20


@dataclasses.dataclass(frozen=True)
class Run:
    """A contestant's draws so far, as (chain, draw, value) by name.

    Attributes:
        seconds: from data to draws.
        setup_seconds: the part spent importing and compiling, where that is known.
        sampling_seconds: the part that made the draws, without set-up and warm-up.
    """

    draws: Arrays
    seconds: float
    setup_seconds: float | None = None
    sampling_seconds: float | None = None
    details: dict[str, Any] = dataclasses.field(default_factory=dict)


def side_by_side(draws: Arrays, names: Sequence[str]) -> tuple[np.ndarray, list[str]]:
    """One (chain, draw, quantity) array, and each quantity's label."""
    labels = [
        name if draws[name].shape[-1] == 1 else f"{name}[{index}]"
        for name in names
        for index in range(draws[name].shape[-1])
    ]
    return np.concatenate([draws[name] for name in names], axis=-1), labels


def summarise(run: Run, wanted: float) -> dict[str, Any]:
    """The smallest bulk effective size, and that size for each second."""
    values, labels = side_by_side(run.draws, list(run.draws))
    r_hat, sizes, _ = convergence(values).T
    # A quantity that never moved, or is not finite, has no effective draws.
    r_hat, sizes = np.where(np.isnan(r_hat), np.inf, r_hat), np.nan_to_num(sizes)
    size = float(sizes.min())
    result = {
        "status": "converged" if size >= wanted and r_hat.max() < R_HAT_LIMIT else "stopped",
        "chains": values.shape[0],
        "draws": values.shape[1],
        "quantities": len(labels),
        "ess": size,
        "median_ess": float(np.median(sizes)),
        "slowest": labels[sizes.argmin()],
        "r_hat": float(r_hat.max()),
        "seconds": run.seconds,
        "rate": size / run.seconds,
    }
    if run.setup_seconds is not None and run.sampling_seconds is not None:
        result |= {
            "setup_seconds": run.setup_seconds,
            "sampling_seconds": run.sampling_seconds,
            "rate_without_setup": size / (run.seconds - run.setup_seconds),
            "rate_while_sampling": size / run.sampling_seconds,
        }
    return run.details | result


def agreement(ours: Arrays, theirs: Arrays) -> dict[str, Any]:
    """The differences of the means, in Monte Carlo errors and in our posterior's sds."""
    if set(ours) != set(theirs):
        raise ValueError(f"Only one contestant has {sorted(set(ours) ^ set(theirs))}.")
    (a, labels), (b, _) = (side_by_side(draws, list(ours)) for draws in (ours, theirs))
    sds = np.array([sample.std(axis=(0, 1), ddof=1) for sample in (a, b)])
    sizes = np.array([np.nan_to_num(convergence(sample)[:, 1]) for sample in (a, b)])
    gap = np.abs(a.mean(axis=(0, 1)) - b.mean(axis=(0, 1)))
    errors = gap / np.sqrt((sds**2 / np.maximum(sizes, 1)).sum(axis=0))
    differing = (errors > MOST_ERRORS) & (gap > NEGLIGIBLE_SDS * sds[0])
    verdict = "differ" if differing.any() else "agree"
    return {
        "verdict": verdict if sizes.min() >= FEWEST_TO_JUDGE else "too few draws to tell",
        "differing": [label for label, differs in zip(labels, differing, strict=True) if differs],
        "largest_in_errors": float(errors.max()),
        "rms_in_errors": float(np.sqrt((errors**2).mean())),
        "largest_in_sds": float((gap / sds[0]).max()),
        "median_in_sds": float(np.median(gap / sds[0])),
        "sd_ratios": [float(extreme(sds[1] / sds[0])) for extreme in (np.min, np.max)],
    }


def coverage(draws: Arrays, truth: dict[str, Any]) -> dict[str, Any]:
    """The share of the compared true values that lie within their central 95% intervals."""
    values, labels = side_by_side(draws, list(truth))
    true = np.concatenate([np.ravel(value)[picked(np.size(value))] for value in truth.values()])
    low, high = np.quantile(values, [0.025, 0.975], axis=(0, 1))
    inside = (low <= true) & (true <= high)
    return {
        "share": float(inside.mean()),
        "quantities": len(labels),
        "missed": [label for label, covered in zip(labels, inside, strict=True) if not covered],
    }
