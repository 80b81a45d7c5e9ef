"""W2: the design of Kaufman and Sain's (2010) example II, with simulated temperatures.

The priors are the paper's, except that the intercept's and the slope's are normal.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.problem import Anova, Prior, Process
from benchmarks.targets import Results, Target, memory, speed
from benchmarks.workloads import parts

TITLE, WANTED = "2 × 2 × 30 fields at 520 irregular sites, with a trend in time (simulated)", 400
LEVELS = {"rcm": 2, "gcm": 2}
# A range of up to 1,000 km is a length of up to 2,000.
PROCESS = Process(2.0, Prior("RootUniform", (0.0, 1250.0)), Prior("Uniform", (0.0, 2000.0)))
TREND = {
    "trend.Intercept": Prior("Normal", (0.0, 50.0)),
    "trend.year": Prior("Normal", (0.0, 5.0)),
}
TRUE = {
    "mean": (2.0, 1.5, 150.0),
    "rcm": (2.0, 0.4, 100.0),
    "gcm": (2.0, 0.6, 400.0),
    "rcm:gcm": (2.0, 0.15, 200.0),
    "residual": (2.0, 0.8, 300.0),
}
INTERCEPT, SLOPE = 14.0, 0.02


def build(table: pd.DataFrame) -> Any:
    return fj.Anova(
        "value ~ rcm * gcm",
        table,
        over=["east", "north"],
        unit="year",
        kernel=dict.fromkeys(TRUE, parts.matern(PROCESS)),
        trend="1 + year",
        trend_prior=parts.normals(TREND),
    )


def cases(folder: Path, toy: bool) -> dict[str, parts.Case]:
    random, (grid, years) = np.random.default_rng(2), ((5, 6), 4) if toy else ((20, 26), 30)
    sites = 50 * (parts.centres(*grid) * grid + random.uniform(-0.25, 0.25, (np.prod(grid), 2)))
    sites = sites[np.argsort(sites[:, 0])]
    units = parts.design(LEVELS | {"year": years})
    units["year"] -= (years - 1) / 2
    truth = parts.draw_effects(random, sites, LEVELS, TRUE)
    truth |= {"mean": truth["mean"] + INTERCEPT, "trend.Intercept": INTERCEPT, "trend.year": SLOPE}
    cell, year = np.arange(len(units)) // years, units[["year"]].to_numpy()
    y = parts.cell_means(LEVELS, truth)[cell] + SLOPE * year
    y += parts.draw_fields(random, sites, len(units), *TRUE["residual"])
    table = parts.long_table(units, pd.DataFrame(sites, columns=["east", "north"]), y)
    problem = Anova(sites, y, cell, parts.terms_of(LEVELS, PROCESS), TREND, year[None], PROCESS)
    return {"climate": parts.Case(partial(build, table), problem, ("gibbs", "numpyro"), truth)}


def targets(results: Results) -> list[Target]:
    return [speed(results, "climate", ["gibbs"], 10), memory(results, "climate", 2)]
