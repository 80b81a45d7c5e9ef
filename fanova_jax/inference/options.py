"""The settings of one fit, and what a sampler returns."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.tails import Departures
from fanova_jax.errors import InputError

# Whether a pytree of (chain, draw, …) arrays has converged; None never runs chains on.
Converged = Callable[[Any], bool] | None
METHODS = ("auto", "nuts", "laplace")


@dataclasses.dataclass(frozen=True)
class Options:
    """See `Anova.fit`."""

    seed: int = 0
    chains: int = 4
    draws: int | None = None
    warmup: int | None = None
    method: str = "auto"
    progress: bool = True
    device: str | None = None
    checkpoint: str | os.PathLike[str] | None = None
    memory: float | None = None

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"method must be one of {', '.join(METHODS)}, not {self.method!r}.")
        for name, least in {"seed": 0, "chains": 1, "draws": 4, "warmup": 0}.items():
            value = getattr(self, name)
            if value is None and name in ("draws", "warmup"):
                continue
            if not isinstance(value, numbers.Integral) or int(value) < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")
            object.__setattr__(self, name, int(value))

    @classmethod
    def again(cls, run: Mapping[str, Any], seed: int, **changes: Any) -> "Options":
        """For a quiet fit like the one that `run` records. `seed` is added to its seed."""
        method = "laplace" if run.get("method") == "laplace" else "auto"
        same = run.get("chains", 4), run.get("draws"), run.get("warmup") or None, method
        return dataclasses.replace(cls(run.get("seed", 0) + seed, *same, False), **changes)

    def generators(self, purpose: int) -> list[np.random.Generator]:
        """An independent stream for each chain."""
        return [np.random.default_rng([self.seed, purpose, chain]) for chain in range(self.chains)]


@dataclasses.dataclass
class Samples:
    """Unlabelled draws. Every array starts with the axes (chain, draw).

    Attributes:
        outputs: the hyperparameters, the trend's coefficients and the effects.
        stats: the sampler's statistics under ArviZ's names.
        run: what was done, as plain JSON values.
        doubts: reasons not to trust the draws, each with its remedy.
        departures: their posterior means, in a model with tails.
    """

    outputs: Outputs
    stats: dict[str, np.ndarray]
    run: dict[str, Any]
    doubts: list[str]
    departures: Departures | None = None
