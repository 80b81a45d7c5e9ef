"""W6: hickories and maples in Lansing Woods, and the trees of `bei` with two covariates.

We use the FFT and the peer a truncated sine basis, so the two posteriors are of two approximations
to one model, and may differ by more than Monte Carlo error.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.problem import Anova, Pair, Prior, Process, Sines, Term, half_normal, log_normal
from benchmarks.targets import Results, Target, memory, speed
from benchmarks.workloads import parts

TITLE, WANTED = "Lansing hickory and maple on 64 × 64 cells; bei with covariates on 100 × 50", 400
TYPES, SLOPE = ("hickory", "maple"), Prior("Normal", (0.0, 1.0))
LANSING = Process(1.5, half_normal(1.0), log_normal(0.15, 0.5))
BEI = Process(1.5, half_normal(1.0), log_normal(75.0, 0.5))
COVARIATES = ["elev", "grad"]
TREND = {"trend.Intercept": Prior("Normal", (-5.0, 3.0))}
TREND |= {f"trend.{name}": Prior("Normal", (0.0, 1.0)) for name in COVARIATES}


def build_lansing(points: pd.DataFrame, side: int) -> Any:
    return fj.JointCox(
        points,
        over=["x", "y"],
        by="species",
        types=TYPES,
        window=(0, 1, 0, 1),
        grid=side,
        link=fj.LinearLink(SLOPE.numpyro()),
        kernel=parts.matern(LANSING),
    )


def build_bei(points: pd.DataFrame, raster: pd.DataFrame, grid: tuple[int, int]) -> Any:
    return fj.CoxAnova(
        "~ 1",
        points,
        over=["x", "y"],
        window=(0, 1000, 0, 500),
        grid=grid,
        covariates=raster,
        kernel=parts.matern(BEI),
        trend_prior=parts.normals(TREND),
    )


def lansing(folder: Path, side: int) -> parts.Case:
    points = parts.read(folder, "lansing")
    build = partial(build_lansing, points[points["species"].isin(TYPES)], side)
    model = build()
    counts = parts.binned(model, model.layout.y)
    problem = Pair(
        sites=model.layout.sites,
        y=counts,
        area=1 / side**2,
        fields=dict.fromkeys(TYPES, LANSING),
        slope=SLOPE,
        intercepts=parts.type_intercepts(counts, 1.0),
        sines=Sines((32, 32), (1.5, 1.5)),
    )
    return parts.Case(build, problem, ("hsgp",))


def bei(folder: Path, grid: tuple[int, int]) -> parts.Case:
    raster = parts.read(folder, "bei_covariates")
    raster[COVARIATES] = (raster[COVARIATES] - raster[COVARIATES].mean()) / raster[COVARIATES].std()
    build = partial(build_bei, parts.read(folder, "bei"), raster, grid)
    model = build()
    problem = Anova(
        sites=model.layout.sites,
        y=parts.binned(model, model.layout.y),
        cell=np.zeros(1, int),
        terms=(Term("mean", BEI, np.ones((1, 1)), np.zeros(1, int)),),
        trend=TREND,
        covariates=np.array([parts.binned(model, model.layout.rows[n]) for n in COVARIATES]),
        area=1000 * 500 / np.prod(grid),
        sines=Sines((80, 48), (1.25, 1.5)),
    )
    return parts.Case(build, problem, ("hsgp",))


def cases(folder: Path, toy: bool) -> dict[str, parts.Case]:
    return {
        "lansing": lansing(folder, 6 if toy else 64),
        "bei": bei(folder, (8, 4) if toy else (100, 50)),
    }


def targets(results: Results) -> list[Target]:
    return [
        row
        for case in ("lansing", "bei")
        for row in (speed(results, case, ["hsgp"], 5), memory(results, case, 2))
    ]
