"""W4: the design of Riutort-Mayol et al. (2025), with simulated bubbles and a level per pattern."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.problem import Anova, Prior, Process, Sines, half_normal, log_normal
from benchmarks.targets import Results, Target, between, speed
from benchmarks.workloads import parts

TITLE, WANTED = "3 × 3 × 6 point patterns on 10 × 10 cells (simulated)", 1000
LEVELS, REPLICATES, POINTS = {"air": 3, "frother": 3}, 6, 8400
PROCESS, LEVEL = Process(1.5, half_normal(1.0), log_normal(0.3, 0.5)), half_normal(0.5)
TREND = {"trend.Intercept": Prior("Normal", (6.0, 3.0))}
TRUE = {
    "mean": (1.5, 0.4, 0.3),
    "air": (1.5, 0.3, 0.4),
    "frother": (1.5, 0.3, 0.3),
    "air:frother": (1.5, 0.2, 0.3),
}
LEVEL_SD, PEERS = 0.2, ("stan", "pymc", "hsgp")


def build(points: pd.DataFrame, patterns: pd.DataFrame, side: int) -> Any:
    unit_kernels = {"residual": None, "unit": fj.kernels.Constant(LEVEL.numpyro())}
    return fj.CoxAnova(
        "~ air * frother",
        points,
        over=["x", "y"],
        window=(0, 1, 0, 1),
        grid=side,
        unit="replicate",
        patterns=patterns,
        kernel=dict.fromkeys(TRUE, parts.matern(PROCESS)) | unit_kernels,
        trend_prior=parts.normals(TREND),
    )


def simulate(side: int, points: float, contrast: float = 1.0) -> parts.Case:
    """`contrast` is the factor by which the last level of air's rate exceeds the first's."""
    random, sites = np.random.default_rng(4), parts.centres(side, side)
    units = parts.design(LEVELS | {"replicate": REPLICATES})
    cell = np.arange(len(units)) // REPLICATES
    truth = parts.draw_effects(random, sites, LEVELS, TRUE)
    truth |= {"unit": LEVEL_SD * random.normal(size=len(units)), "unit.scale": LEVEL_SD}
    if contrast != 1:
        truth["air"] += np.log(contrast) * np.linspace(-0.5, 0.5, LEVELS["air"])[:, None]
        del truth["air.scale"], truth["air.length"]
    rates = np.exp(parts.cell_means(LEVELS, truth)[cell] + truth["unit"][:, None]) / len(sites)
    truth["trend.Intercept"] = np.log(points / rates.sum())
    truth["mean"] += truth["trend.Intercept"]
    counts = random.poisson(points * rates / rates.sum())
    problem = Anova(
        sites=sites,
        y=counts.astype(float),
        cell=cell,
        terms=parts.terms_of(LEVELS, PROCESS),
        trend=TREND,
        covariates=np.zeros((0, 1, 1)),
        level=LEVEL,
        area=1 / len(sites),
        sines=Sines((16, 16), (2.0, 2.0)),
    )
    table = parts.scatter(random, units, counts, (side, side))
    peers = PEERS if contrast == 1 else ()
    return parts.Case(partial(build, table, units, side), problem, peers, truth)


def cases(folder: Path, toy: bool) -> dict[str, parts.Case]:
    side = 3 if toy else 10
    return {
        "sparse": simulate(side, POINTS),
        "dense": simulate(side, 30 * POINTS),
        "uneven": simulate(side, POINTS, contrast=100.0),
    }


def targets(results: Results) -> list[Target]:
    rows = [
        speed(results, case, peers, bound)
        for case in ("sparse", "dense")
        for peers, bound in ((["stan"], 100), (["pymc", "hsgp"], 10))
    ]
    return rows + between(results, "rate", "dense", "sparse", "≥", 0.5)
