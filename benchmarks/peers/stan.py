"""Stan's NUTS through PyStan, with a process for each chain.

PyStan can neither hand over draws early nor resume. So each run is sized from the one before and
starts where that ended, and Stan is charged only for its compilation and its last run.
"""

import re
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import stan

from benchmarks.measure import Run, summarise
from benchmarks.peers import pacing
from benchmarks.problem import JITTER, Anova, Arrays
from benchmarks.worker import Settings

PARAMETERS = ("scale", "length", "extra", "intercept", "white", "unit_white")
PILOT_DRAWS, USUAL_DRAWS = 4, 1000


def stan_data(problem: Anova) -> dict[str, Any]:
    processes, extra = problem.processes().values(), problem.noise or problem.level
    forms = {(process.nu, process.scale.kind, process.length.kind) for process in processes}
    if forms != {(1.5, "HalfNormal", "LogNormal")} or len(problem.trend) > 1 or extra is None:
        raise ValueError("The Stan program is written for the models of W1 and W4.")
    distance, pair = np.unique(problem.distances().ravel().round(12), return_inverse=True)
    loading, (weights, site) = problem.loading(), problem.readout()
    intercept = problem.trend["trend.Intercept"].numbers
    return {
        "gaussian": int(problem.residual is not None),
        "sites": len(problem.sites),
        "units": len(problem.y),
        "cells": len(loading),
        "terms": len(problem.terms),
        "contrasts": loading.shape[1],
        "distances": len(distance),
        "picks": len(site),
        "distance": distance,
        "pair": pair + 1,
        "first": np.cumsum([1, *(term.root.shape[1] for term in problem.terms)]),
        "loading": loading.T,
        "cell": problem.cell + 1,
        "y": problem.y.T,
        "totals": problem.cell_totals().T,
        "area": problem.area,
        "jitter": JITTER,
        "intercept_mean": intercept[0],
        "intercept_sd": intercept[1],
        "extra_sd": extra.numbers[0],
        "scale_sd": [process.scale.numbers[0] for process in processes],
        "length_mean": [process.length.numbers[0] for process in processes],
        "length_sd": [process.length.numbers[1] for process in processes],
        "weights": weights,
        "site": site + 1,
    }


def build(problem: Anova, seed: int) -> Any:
    program = Path(__file__).with_name("anova.stan").read_text(encoding="utf-8")
    return stan.build(program, data=stan_data(problem), random_seed=seed + 1)


def _by_chain(fit: Any, name: str) -> np.ndarray:
    """(chain, draw, …). PyStan's last axis runs over chains fastest."""
    values = fit[name]
    return values.reshape(*values.shape[:-1], -1, fit.num_chains).transpose(
        -1, -2, *range(values.ndim - 1)
    )


def _named(problem: Anova, fit: Any) -> Arrays:
    draws = {
        f"{name}.{part}": _by_chain(fit, part)[..., index]
        for index, name in enumerate(problem.processes())
        for part in ("scale", "length")
    }
    extra = _by_chain(fit, "extra")
    if problem.level:
        draws["unit"] = extra * _by_chain(fit, "unit_white")
    return draws | {
        "unit.scale" if problem.level else "residual.noise": extra[..., 0],
        "trend.Intercept": _by_chain(fit, "intercept")[..., 0],
        "effects": _by_chain(fit, "effects"),
    }


def _ends(problem: Anova, fit: Any) -> list[dict[str, Any]]:
    last = {name: _by_chain(fit, name)[:, -1] for name in PARAMETERS[: 5 + bool(problem.level)]}
    last |= {name: last[name][:, 0] for name in ("extra", "intercept")}
    return [{name: draws[chain] for name, draws in last.items()} for chain in range(fit.num_chains)]


def _stage_seconds(fit: Any, stage: str) -> list[float]:
    """Each chain's, by Stan's own clock, which leaves out PyStan's reading of the draws."""
    pattern = re.compile(rf"([\d.e+-]+) seconds \({stage}\)".encode())
    return [max(1e-3, float(pattern.findall(output)[-1])) for output in fit.stan_outputs]


def runs(problem: Anova, settings: Settings, started: float) -> Iterator[Run]:
    model, limit = build(problem, settings.seed), settings.limit
    setup, processes = time.perf_counter() - started, problem.processes().values()
    start = {
        "scale": [process.scale.start() for process in processes],
        "length": [process.length.start() for process in processes],
        "intercept": problem.trend["trend.Intercept"].start(),
    }
    starts, warmup, count = [start] * settings.chains, pacing.LEAST_WARMUP, PILOT_DRAWS
    while True:
        begun = time.perf_counter()
        fit = model.sample(
            num_chains=settings.chains,
            num_warmup=warmup,
            num_samples=count,
            init=starts,
            init_radius=0.1,
        )
        draws, seconds = problem.quantities(_named(problem, fit)), time.perf_counter() - begun
        warming, sampling = (_stage_seconds(fit, stage) for stage in ("Warm-up", "Sampling"))
        details = {
            "warmup": warmup,
            "leapfrog_steps": float(fit["n_leapfrog__"].mean()),
            "divergences": int(fit["divergent__"].sum()),
        }
        run = Run(draws, setup + seconds, setup, float(np.mean(sampling)), details)
        yield run
        wanted = USUAL_DRAWS
        if count > PILOT_DRAWS:
            size = max(1.0, summarise(run, settings.wanted)["ess"])
            wanted = count * max(2.0, 1.5 * settings.wanted / size)
        each_warmup, each_draw = max(warming) / warmup, max(sampling) / count
        if count == PILOT_DRAWS:  # its step size is untuned, and so is the cost of a draw
            each_warmup = each_draw = (max(warming) + max(sampling)) / (warmup + count)
        warmup = pacing.warmup_within(limit, each_warmup)
        affordable = (limit - warmup * each_warmup) / each_draw
        if affordable < 2 * count or (count > PILOT_DRAWS and seconds > limit / 2):
            return
        starts, count = _ends(problem, fit), int(min(wanted, affordable))
