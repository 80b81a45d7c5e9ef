"""W3: the largest design of Hobbs et al. (2024), with priors like theirs and simulated fluxes."""

import json
import subprocess
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.processes import ROOT, cores
from benchmarks.targets import Results, Target, converged, memory, ours
from benchmarks.workloads import parts

TITLE, WANTED = "4 × 2 × 3 fields at 3,078 sites, free ν, AR(1), 20 neighbours (simulated)", 400
LEVELS, MONTHS, RHO, RADIUS = {"model": 4, "source": 2}, 3, 0.3, 6371.0
TRUE = {
    "mean": (1.0, 300.0, 400.0),
    "model": (0.8, 150.0, 300.0),
    "source": (1.2, 100.0, 350.0),
    "model:source": (0.9, 80.0, 250.0),
    "residual": (0.7, 200.0, 200.0),
}


def build(table: pd.DataFrame) -> Any:
    import numpyro.distributions as dist

    def stretched(a: float, b: float, low: float, high: float) -> Any:
        stretch = dist.transforms.AffineTransform(low, high - low)
        return dist.TransformedDistribution(dist.Beta(a, b), stretch)

    kernel = fj.kernels.Matern(
        nu=stretched(5.0, 20.0, 0.25, 3.75),
        scale=dist.HalfNormal(300.0),
        length=dist.LogNormal(5.5, 0.75),
        distance=fj.kernels.Sphere(RADIUS),
    )
    return fj.Anova(
        "value ~ model * source",
        table,
        over=["lon", "lat"],
        unit="month",
        kernel=dict.fromkeys(TRUE, kernel),
        replicates=fj.kernels.AR1("month", stretched(5.0, 5.0, -1.0, 1.0)),
        trend_prior=dist.Normal(0.0, 500.0),
        solver=fj.Vecchia(20),
    )


def cases(folder: Path, toy: bool) -> dict[str, parts.Case]:
    random = np.random.default_rng(3)
    degrees = parts.design({"lon": 6, "lat": 5} if toy else {"lon": 57, "lat": 54}) + [-130.0, 15.0]
    lon, lat = np.deg2rad(degrees.to_numpy().T)
    sites = RADIUS * np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]).T
    units = parts.design(LEVELS | {"month": MONTHS})
    truth = parts.draw_effects(random, sites, LEVELS, TRUE)
    truth |= {f"{name}.nu": params[0] for name, params in TRUE.items()} | {"residual.rho": RHO}
    shocks = parts.draw_fields(random, sites, len(units), *TRUE["residual"])
    months = np.linalg.cholesky(RHO ** np.abs(np.subtract.outer(range(MONTHS), range(MONTHS))))
    y = parts.cell_means(LEVELS, truth)[:, None] + months @ shocks.reshape(-1, MONTHS, len(sites))
    return {"fluxes": parts.Case(partial(build, parts.long_table(units, degrees, y)), truth=truth)}


def likelihoods(python: str, toy: bool) -> dict[str, Any]:
    """One field's likelihood beside GPBoost's and at growing sizes, always on the CPU."""
    sizes = ["--sites", "300", "--scaling", "100", "1000", "--repeats", "1"] if toy else []
    command = [python, "-m", "benchmarks.vecchia", "--threads", str(cores()), *sizes]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1200)
    if done.returncode:
        return {"error": done.stderr[-3000:]}
    return json.loads(done.stdout[done.stdout.index("{") :])


def targets(results: Results) -> list[Target]:
    fit, measured = ours(results, "fluxes"), results.get("likelihoods", {})
    minutes = fit["seconds"] / 60 if fit else None
    rows = [
        Target("fluxes: the whole fit", minutes, "≤", 20, " min", sound=converged(fit)),
        memory(results, "fluxes", 4),
    ]
    if "scaling" not in measured:
        why = "failed" if measured else "not run"
        return [*rows, Target("GPBoost, and the growth with the sites", None, "≥", 1, note=why)]
    for run in measured["beside_gpboost"]:
        what = (
            f"GPBoost's value over our value and gradient, ν = {run['nu']}, {run['sites']:,} sites"
        )
        ratio = run.get("gpboost_value_over_our_value_and_gradient")
        rows.append(Target(what, ratio, "≥", 1, note="" if ratio else "GPBoost is absent"))
    scaling = measured["scaling"]
    for step in ("value", "value_and_gradient"):
        for size, growth in zip(scaling["sites"][1:], scaling[step]["growth"], strict=True):
            what = f"time of a {step.replace('_', ' ')} at {size:,} sites over a tenth of them"
            rows.append(Target(what, growth, "≤", 12))
    return rows
