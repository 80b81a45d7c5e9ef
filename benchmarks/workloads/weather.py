"""W1: monthly temperatures at 35 Canadian stations in four regions."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.problem import Anova, Prior, Process, half_normal, log_normal
from benchmarks.targets import Results, Target, speed
from benchmarks.workloads.parts import Case, matern, normals, read, terms_of

TITLE, WANTED = "Canadian weather, monthly, Matérn 3/2 on the circle", 1000
PROCESS, NOISE = Process(1.5, half_normal(10.0), log_normal(3.0, 1.0)), half_normal(1.0)
TREND = {"trend.Intercept": Prior("Normal", (0.0, 20.0))}
PEERS = ("stan", "pymc", "numpyro")


def build(table: pd.DataFrame) -> Any:
    kernel = matern(PROCESS, distance=fj.kernels.Circle(12))
    residual = kernel + fj.kernels.White(NOISE.numpyro())
    return fj.Anova(
        "temp_c ~ region",
        table,
        over="month",
        unit="station",
        kernel={"mean": kernel, "region": kernel, "residual": residual},
        trend_prior=normals(TREND),
    )


def cases(folder: Path, toy: bool) -> dict[str, Case]:
    table = read(folder, "canadian_weather_monthly").sort_values(["region", "station", "month"])
    curves = table.pivot(index=["region", "station"], columns="month", values="temp_c")
    cell, regions = pd.factorize(curves.index.get_level_values("region"))
    angle = 2 * np.pi * curves.columns.to_numpy() / 12
    problem = Anova(
        sites=12 / (2 * np.pi) * np.column_stack([np.cos(angle), np.sin(angle)]),
        y=curves.to_numpy(),
        cell=cell,
        terms=terms_of({"region": len(regions)}, PROCESS),
        trend=TREND,
        covariates=np.zeros((0, 1, 1)),
        residual=PROCESS,
        noise=NOISE,
    )
    return {"weather": Case(partial(build, table), problem, PEERS)}


def targets(results: Results) -> list[Target]:
    return [speed(results, "weather", PEERS, 10), speed(results, "weather", PEERS, 20, "warm")]
