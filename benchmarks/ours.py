"""The library as a contestant: the default fit, timed from its import to its checked result."""

import time
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.measure import Run
from benchmarks.problem import Arrays, picked
from benchmarks.worker import Settings


def runs(build: Callable[[], Any], settings: Settings, started: float) -> Iterator[Run]:
    model = build()
    built = time.perf_counter()
    fit = model.fit(
        seed=settings.seed, draws=settings.draws, progress=False, device=settings.device
    )
    seconds = time.perf_counter() - started
    details = {
        "import_and_build_seconds": built - started,
        "run": dict(fit.draws.run),
        "warmup": fit.draws.run.get("warmup"),
        "trusted": bool(fit.verdict.trusted),
        "problems": list(fit.verdict.problems),
        "model": str(model),
    }
    yield Run(quantities(model, fit), seconds, details=details)


def quantities(model: Any, fit: Any) -> Arrays:
    """All hyperparameters that the data identify, and evenly spread values of each effect."""
    names = [*model.space.names, *(n for n in fit.hyperparameters if n.startswith("trend."))]
    effects = {name: _pick(effect.to_numpy()) for name, effect in fit.draws.effects.items()}
    if hasattr(model, "link"):
        if not model.link.identified:
            names = ["trend.Intercept", "link.sd", "link.correlation"]
        mean, by_type = (effect.to_numpy() for effect in fit.draws.effects.values())
        site = picked(by_type[0, 0].size) % mean.shape[-1]
        effects = {"log_intensity": mean[..., site] + _pick(by_type)}
    parameters = {name: fit.hyperparameters[name].to_numpy() for name in names}
    return {name: x.reshape(*x.shape[:2], -1) for name, x in parameters.items()} | effects


def _pick(draws: np.ndarray) -> np.ndarray:
    index = np.unravel_index(picked(draws[0, 0].size), draws.shape[2:])
    return draws[:, :, *index]
