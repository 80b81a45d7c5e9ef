"""How the time of a Gaussian model's likelihood, the sampler's step, grows with the data."""

import time
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import fanova_jax as fj
from benchmarks import report
from benchmarks.vecchia import median_seconds
from benchmarks.workloads import parts
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.inference.runtime import computing, find_devices


class Curve(NamedTuple):
    """`varied` takes each of `sizes`. `units` is the number in each level."""

    varied: str
    label: str
    sizes: tuple[int, ...]
    solver: str = "exact"
    unbalanced: bool = False


USUAL = {"sites": 100, "units": 4, "levels": 4}
CURVES = (
    Curve("sites", "exact", (100, 300, 1_000, 3_000)),
    Curve("sites", "Vecchia", (1_000, 3_000, 10_000, 30_000), solver="vecchia"),
    Curve("units", "balanced", (4, 40, 400, 4_000)),
    Curve("units", "unbalanced", (4, 40, 400, 4_000), unbalanced=True),
    Curve("levels", "balanced", (4, 16, 64, 256)),
    Curve("levels", "unbalanced", (4, 16, 64, 256), unbalanced=True),
)


def step_time(curve: Curve, size: int, device: str) -> dict[str, Any]:
    """The response is noise, since the cost does not depend on its values."""
    random, sizes = np.random.default_rng(size), USUAL | {curve.varied: size}
    units = parts.design({"group": sizes["levels"], "replicate": sizes["units"]})
    if curve.unbalanced:
        units = units[units["replicate"] >= units["group"] % 3]
    sites = pd.DataFrame(random.random((sizes["sites"], 2)), columns=["x", "y"])
    table = parts.long_table(units, sites, random.normal(size=len(units) * len(sites)))
    started = time.perf_counter()
    model = fj.Anova(
        "value ~ group",
        table,
        over=["x", "y"],
        unit="replicate",
        kernel=fj.kernels.Matern(1.5),
        solver=curve.solver,
    )
    with computing():
        arguments = model.marginal, dict.fromkeys(model.space.names, np.asarray(0.3))
        built = time.perf_counter() - started
        arrays, rest = eqx.partition(arguments, eqx.is_array)
        step = jax.jit(lambda traced: Marginal.log_likelihood(*eqx.combine(traced, rest)))
        call = partial(step, jax.device_put(arrays, find_devices(device)[0]))
        if not np.isfinite(call()):
            raise FloatingPointError(f"The likelihood is not finite at {size} {curve.varied}.")
        seconds = median_seconds({"step": call}, repeats=5)["step"]
    return {"size": size, "rows": len(table), "build_seconds": built, "step_seconds": seconds}


def measure(device: str, toy: bool) -> list[dict[str, Any]]:
    curves = []
    for curve in CURVES:
        sizes = curve.sizes[:2] if toy else curve.sizes
        points = [step_time(curve, size, device) for size in sizes]
        last = np.log([[point["size"], point["step_seconds"]] for point in points[-2:]])
        run, rise = last[1] - last[0]
        curves.append(curve._asdict() | {"points": points, "exponent": rise / run})
    return curves


def markdown(results: dict[str, Any]) -> str:
    def listed(curve: dict[str, Any], key: str, factor: float = 1) -> str:
        return "; ".join(report.number(factor * point[key]) for point in curve["points"])

    rows = [
        [
            f"{curve['varied']}, {curve['label']}",
            listed(curve, "size"),
            listed(curve, "step_seconds", 1000),
            f"{curve['exponent']:.2f}",
            listed(curve, "build_seconds"),
        ]
        for curve in results["curves"]
    ]
    header = ["Varied", "Sizes", "A likelihood, ms", "Power at the end", "Building the model, s"]
    usual = "Unless varied: {sites} sites, {levels} levels and {units} units in each.".format(
        **USUAL
    )
    blocks = ["## Scaling", report.table(header, rows), usual, report.hardware(results)]
    return "\n\n".join(blocks) + "\n"


def figure(results: dict[str, Any]) -> Figure:
    drawing = Figure(figsize=(9, 3), layout="constrained")
    panels = dict(zip(USUAL, drawing.subplots(1, len(USUAL), sharey=True), strict=True))
    for curve in results["curves"]:
        points, axes = pd.DataFrame(curve["points"]), panels[curve["varied"]]
        axes.loglog(points["size"], points["step_seconds"], "o-", label=curve["label"])
        axes.set_xlabel(curve["varied"].replace("units", "units in each level"))
        axes.legend(frameon=False)
    panels["sites"].set_ylabel("seconds for one likelihood")
    return drawing
