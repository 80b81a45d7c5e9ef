"""The settings of one fit, and what a sampler returns."""

import dataclasses
import numbers
import os
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.tails import Departures
from fanova_jax.errors import InputError

# From a pytree of (chain, draw, …) arrays to how many times as long the chains must be to converge,
# which is under one once they have. None never runs them on.
Shortfall = Callable[[Any], float] | None
METHODS = ("auto", "nuts", "laplace")


class Forecast(NamedTuple):
    """About how many steps a chain will take at least, and why each takes its time."""

    steps: int
    reason: str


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
    forecast: Forecast | None = None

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

    def keywords(self) -> dict[str, Any]:
        """Those of a model's `fit`."""
        return {name: value for name, value in vars(self).items() if name != "forecast"}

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
