"""W5: pairs of processes on 1,000 cells, simulated with tables 1 to 3 of Engl (2016).

Each link is fitted to the thesis's example of it, with the true orders and with white noise. The
thesis has no example of the bivariate Matérn, which gets the linear link's data.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.problem import Pair, Prior, Process, half_normal, log_normal
from benchmarks.targets import Results, Target, between, speed
from benchmarks.workloads import parts

TITLE, WANTED = "Engl's pairs on 1,000 cells, with each link (simulated)", 1000
TYPES, LINKS = ("first", "second"), ("independent", "linear", "spline", "lmc", "shared", "matern")
# (ν, variance, κ) of each field; then the intercepts, and the variances of the white noises.
TABLE_1 = [(0.5, 0.7, 10), (1.5, 0.4, 6)], (5.0, 4.0), (0.1, 0.1)
TABLE_2 = [(0.3, 0.3, 7), (1.2, 0.5, 12)], (5.0, 5.5), (0.2, 0.1)
TABLE_3 = [*TABLE_2[0], (1.5, 0.8, 4)], *TABLE_2[1:]
SLOPE = -0.4
MIXING = {
    "linear": [[1, 0], [SLOPE, 1]],
    "matern": [[1, 0], [SLOPE, 1]],
    "lmc": [[1, 0.3], [0.7, 1]],
    "shared": [[1, 0, 1], [0, 1, 0.5]],
}
SCALE, LENGTH, NOISE = half_normal(1.0), log_normal(0.2, 0.75), half_normal(0.5)
SLOPE_PRIOR, PADDING = Prior("Normal", (0.0, 1.0)), 1.0


def build(points: pd.DataFrame, cells: int, link: str, fields: dict[str, Process]) -> Any:
    kernels = {name: parts.matern(process) for name, process in fields.items()}
    for name in set(fields) - set(TYPES):  # their loadings carry the scale
        kernels[name] = fj.kernels.Matern(fields[name].nu, 1.0, LENGTH.numpyro())
    return fj.JointCox(
        points,
        over="x",
        by="kind",
        types=TYPES,
        window=(0, 1),
        grid=cells,
        link=fj.LinearLink(SLOPE_PRIOR.numpyro()) if link == "linear" else link,
        kernel=kernels,
        unstructured=fj.kernels.White(NOISE.numpyro()),
        solver=fj.Spectral(padding=PADDING),
    )


def simulate(link: str, cells: int) -> parts.Case:
    random, sites = np.random.default_rng(5), parts.centres(cells)
    table, intercepts, noises = {"lmc": TABLE_2, "shared": TABLE_3}.get(link, TABLE_1)
    true = [(nu, np.sqrt(variance), np.sqrt(2 * nu) / kappa) for nu, variance, kappa in table]
    fields = np.vstack([parts.draw_fields(random, sites, 1, *params) for params in true])
    rows = np.array(intercepts)[:, None] + np.array(MIXING.get(link, np.eye(2))) @ fields
    rows += np.sqrt(noises)[:, None] * random.normal(size=rows.shape)
    if link == "spline":
        rows[1] += fields[0] ** 2 / 2
    counts = random.poisson(np.exp(rows) / cells)
    points = parts.scatter(random, pd.DataFrame({"kind": TYPES}), counts, (cells,))
    names = ("common1", "common2") if link == "lmc" else (*TYPES, "shared")
    processes = {
        n: Process(params[0], SCALE, LENGTH) for n, params in zip(names, true, strict=False)
    }
    model, truth = partial(build, points, cells, link, processes), {"log_intensity": rows}
    if link != "linear":
        return parts.Case(model, truth=truth)
    truth |= {"link.slope": SLOPE, "trend.Intercept": intercepts}
    for name, (_, scale, length), noise in zip(TYPES, true, np.sqrt(noises), strict=True):
        truth |= {f"{name}.scale": scale, f"{name}.length": length, f"{name}.noise": noise}
    priors = parts.type_intercepts(counts, 1.0)
    problem = Pair(sites, counts, 1 / cells, processes, SLOPE_PRIOR, priors, NOISE, PADDING)
    return parts.Case(model, problem, ("fft",), truth)


def cases(folder: Path, toy: bool) -> dict[str, parts.Case]:
    return {link: simulate(link, 40 if toy else 1000) for link in LINKS}


def targets(results: Results) -> list[Target]:
    times = [between(results, "seconds", link, "independent", "≤", 4) for link in LINKS[1:]]
    return [speed(results, "linear", ["fft"], 3), *(row for rows in times for row in rows)]
