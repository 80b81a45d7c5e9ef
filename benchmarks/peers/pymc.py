"""PyMC, compiled by Numba and sampled by nutpie, with a thread for each chain."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt
from threadpoolctl import threadpool_limits

from benchmarks.matern import correlation
from benchmarks.measure import Run
from benchmarks.peers import pacing
from benchmarks.problem import JITTER, Anova, Prior
from benchmarks.worker import Settings

# nutpie's own default warm-up is shorter than the others'.
NUTPIE_WARMUP, MOST_DRAWS = 400, 50_000


def _variable(name: str, prior: Prior) -> Any:
    return getattr(pm, prior.kind)(name, *prior.numbers)


def build(problem: Anova) -> pm.Model:
    if len(problem.trend) > 1:
        raise ValueError("The PyMC model is written for W1 and W4, which have no covariates.")
    distances, identity = problem.distances(), np.eye(len(problem.sites))
    with pm.Model() as model:
        values = {name: _variable(name, prior) for name, prior in problem.priors().items()}
        matrices = {
            name: correlation(gp.nu, distances, values[f"{name}.length"], pt) + JITTER * identity
            for name, gp in problem.processes().items()
        }
        parts = []
        for name, _, root, _ in problem.terms:
            white = pm.Normal(f"{name}.white", shape=(root.shape[1], len(identity)))
            parts.append(values[f"{name}.scale"] * white @ pt.linalg.cholesky(matrices[name]).T)
        fields, (weights, site) = pt.concatenate(parts), problem.readout()
        pm.Deterministic("effects", (weights * fields[:, site].T).sum(axis=1))
        cells = values["trend.Intercept"] + pt.dot(problem.loading(), fields)
        if problem.residual:
            covariance = values["residual.scale"] ** 2 * matrices["residual"]
            lower = pt.linalg.cholesky(covariance + values["residual.noise"] ** 2 * identity)
            # One solve for all curves; MvNormal would solve for each in turn.
            gaps = pt.linalg.solve_triangular(
                lower, (problem.y - cells[problem.cell]).T, lower=True
            )
            pm.Potential("y", -(gaps**2).sum() / 2 - len(problem.y) * pt.log(pt.diag(lower)).sum())
        else:
            white = pm.Normal("unit.white", shape=len(problem.y))
            levels = pm.Deterministic("unit", values["unit.scale"] * white)
            # The Poisson likelihood through its sufficient statistics.
            rates = problem.area * pt.exp(cells).sum(axis=1)[problem.cell]
            observed = (problem.cell_totals() * cells).sum() + (levels * problem.y.sum(1)).sum()
            pm.Potential("y", observed - (pt.exp(levels) * rates).sum())
    return model


class Progress:
    """Each chain's iterations, and when its warm-up ended, as nutpie reports them."""

    def __init__(self, chains: int) -> None:
        self.iterations, self.tuned = [0] * chains, [np.inf] * chains

    def __call__(self, chains: list[Any]) -> None:
        for index, chain in enumerate(chains):
            self.iterations[index] = chain.finished_draws
            if chain.finished_draws and not chain.tuning:
                self.tuned[index] = min(self.tuned[index], time.perf_counter())


def _launch(compiled: Any, settings: Settings, warmup: int) -> tuple[Any, Progress]:
    progress = Progress(settings.chains)
    sampler = nutpie.sample(
        compiled,
        draws=MOST_DRAWS,
        tune=warmup,
        chains=settings.chains,
        cores=settings.chains,
        seed=settings.seed + 1,
        save_warmup=False,
        blocking=False,
        progress_callback=progress,
        progress_rate=100,
    )
    return sampler, progress


def runs(problem: Anova, settings: Settings, started: float) -> Iterator[Run]:
    names = [*problem.priors(), "effects", *["unit"] * bool(problem.level)]
    starts = {name: prior.start() for name, prior in problem.priors().items()}
    compiled = nutpie.compile_pymc_model(build(problem), initial_points=starts, var_names=names)
    begun, warmup = time.perf_counter(), NUTPIE_WARMUP
    setup = begun - started
    threadpool_limits(1, user_api="blas")
    sampler, progress = _launch(compiled, settings, warmup)
    try:
        # The run's own beginning is the pilot. If the usual warm-up fits, it simply goes on.
        pilot = begun + pacing.PILOT_SHARE * settings.limit
        while time.perf_counter() < pilot and min(progress.iterations) < warmup:
            time.sleep(0.1)
        each = (time.perf_counter() - begun) / max(1, min(progress.iterations))
        if (shorter := pacing.warmup_within(settings.limit, each)) < warmup:
            sampler.cancel()
            begun, warmup = time.perf_counter(), shorter
            sampler, progress = _launch(compiled, settings, warmup)
        for deadline in pacing.deadlines(settings.limit - (time.perf_counter() - begun)):
            time.sleep(max(0.0, deadline - time.perf_counter()))
            if min(progress.iterations) <= warmup:
                continue
            now, trace = time.perf_counter(), sampler.inspect()
            arrays = {name: trace.posterior[name].to_numpy() for name in names}
            arrays |= {n: trace.sample_stats[n].to_numpy() for n in ("n_steps", "diverging")}
            # Chains that are behind are padded with NaN.
            counts = np.isfinite(arrays["effects"][..., 0]).sum(axis=1)
            chains = [{n: arr[c, :k] for n, arr in arrays.items()} for c, k in enumerate(counts)]
            if kept := pacing.trimmed(chains, [now - tuned for tuned in progress.tuned]):
                draws, sampling = kept
                details = {
                    "warmup": warmup,
                    "leapfrog_steps": float(draws["n_steps"].mean()),
                    "divergences": int(draws["diverging"].sum()),
                }
                yield Run(problem.quantities(draws), setup + now - begun, setup, sampling, details)
    finally:
        sampler.cancel()
