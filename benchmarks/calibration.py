"""Simulation-based calibration (Talts and others 2018): are the posteriors and the bands right?

Each data set is drawn from a model's prior and fitted. If the sampler is right, the truth's rank
among the draws is uniform, and a 90% band holds it in 90% of the data sets.

    python benchmarks/calibration.py gaussian broken --sets 200 --figures FOLDER

The exit status is 1 if a sampler fails, or if the one that is broken on purpose passes.
"""

import argparse
import dataclasses
import functools
import sys
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy.stats
import xarray as xr
from matplotlib.figure import Figure

import fanova_jax as fj
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.effects.stacked.model import Stacked
from fanova_jax.effects.stacked.planning import Sampling
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels import Constant, Matern, White
from fanova_jax.models.computation import Collapsed

KEPT, PROB, LEVEL = 99, 0.9, 0.99


def around(median: float) -> dist.Distribution:
    """Default priors depend on the data, so every prior here is explicit."""
    return dist.LogNormal(np.log(median), 0.5)


def matern(scale: float) -> Matern:
    return Matern(1.5, around(scale), around(0.3))


def curves(sites: int) -> pd.DataFrame:
    axes = {"g": list("abc"), "rep": range(2), "x": np.linspace(0, 1, sites)}
    table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    return table.assign(y=np.arange(len(table)) % 5)


class WithoutJacobian(StackedPriors):
    """A classic mistake: a positive parameter's prior, read as that of its logarithm."""

    def constrain(self, position: Any) -> Any:
        values, log_prior = super().constrain(position)
        return values, log_prior - position.sum()


class BrokenStack(Stacked):
    @property
    def program(self) -> Any:
        right = super().program
        wrong = WithoutJacobian(**vars(right.density.priors))
        return dataclasses.replace(right, density=dataclasses.replace(right.density, priors=wrong))


class Broken(fj.Anova):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        engine, stacking, _ = self.computation.sampling
        parts = (getattr(stacking.model, field.name) for field in dataclasses.fields(Stacked))
        wrong = BrokenStack(*parts)
        self.computation.sampling = Sampling(engine, stacking._replace(model=wrong))


def gaussian(data: Any = None, kind: type = fj.Anova, sites: int = 8, solver: Any = "exact") -> Any:
    kernel = {"mean": matern(1), "g": matern(0.6), "residual": matern(0.4) + White(around(0.2))}
    options = {"over": "x", "unit": "rep", "kernel": kernel, "trend_prior": dist.Normal(0, 1)}
    return kind("y ~ g", curves(sites) if data is None else data, solver=solver, **options)


class GivenSpread(fj.Anova):
    """The default model of one uneven table, with its spread and priors held for other data.

    If `rough`, its curves are noisy at first and smooth later, so that the noise follows r(x).
    """

    def __init__(self, data: pd.DataFrame | None = None, rough: bool = False) -> None:
        random, x = np.random.default_rng(0), np.linspace(0, 1, 14 if rough else 8)
        axes = {"g": list("abc"), "rep": range(5), "x": x}
        table = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
        y = random.normal(size=(15, len(x)))
        if rough:
            waves = random.normal(size=(15, 3)) @ np.cos(np.outer(range(3), 2 * x))
            y = waves + y * np.where(x < 0.3, 1.0, 0.05)
        else:
            y = y.cumsum(axis=1)
        table["y"] = y.ravel() * np.exp(table["x"]) * np.where(table["g"] == "a", 3, 1)
        super().__init__("y ~ g", table, over="x", unit="rep")
        if data is not None:
            self.spec = dataclasses.replace(self.spec, y=data["y"].to_numpy())
            with computing():
                self.computation = Collapsed(self.spec, None)

    def _widened(self, samples: Any, options: Any) -> dict[str, Any]:
        """The spread is known here, so it has no uncertainty to add."""
        return {}

    def simulate(self, seed: int = 0, params: Any = None, *, truth: bool = False) -> Any:
        """The anchor is part of the prior, and is honoured by rejection."""
        random = np.random.default_rng(seed)
        while True:
            table, true = super().simulate(random.integers(2**31), params, truth=True)
            if np.log(random.random()) < self.spec.anchor.log_density(true):
                return (table, true) if truth else table


def counts(residual: Matern | None) -> dict[str, Any]:
    kernel = {"mean": matern(0.5), "g": matern(0.4), "unit": Constant(around(0.2))}
    return {"over": "x", "unit": "rep", "kernel": kernel | {"residual": residual}}


def poisson(data: Any = None) -> Any:
    options = counts(None) | {"family": "poisson", "trend_prior": dist.Normal(1.5, 0.5)}
    return fj.Anova("y ~ g", curves(8) if data is None else data, **options)


def cox(data: Any = None) -> Any:
    patterns = curves(1)[["g", "rep"]]
    options = counts(matern(0.3)) | {
        "window": (0, 1),
        "grid": 8,
        "trend_prior": dist.Normal(3.5, 0.5),
    }
    return fj.CoxAnova("~ g", curves(8) if data is None else data, patterns=patterns, **options)


def link(data: Any = None) -> Any:
    options = {"over": "x", "by": "g", "types": ["a", "b"], "window": (0, 1), "grid": 16}
    return fj.JointCox(curves(8) if data is None else data, kernel=matern(0.6), **options)


class Study(NamedTuple):
    """`prior` makes the model to simulate from, if that is not the one to fit."""

    build: Callable[..., Any]
    prior: Callable[[], Any] | None = None


STUDIES = {
    "gaussian": Study(gaussian),
    "broken": Study(functools.partial(gaussian, kind=Broken), gaussian),
    # The data come from the exact model, so this tests the approximation too.
    "vecchia": Study(
        functools.partial(gaussian, sites=30, solver=fj.Vecchia(10)),
        functools.partial(gaussian, sites=30),
    ),
    "spread": Study(GivenSpread),
    "rough": Study(functools.partial(GivenSpread, rough=True)),
    "poisson": Study(poisson),
    "cox": Study(cox),
    "link": Study(link),
}


def simulate(model: Any, seed: int) -> tuple[pd.DataFrame, dict[str, Any], np.ndarray]:
    """The data, the true hyperparameters, and the true function whose bands are checked."""
    if isinstance(model, fj.JointCox):
        # Its intercepts' prior is wide and centred on the data, so their ranks are not checked.
        levels = np.random.default_rng([seed, 1]).normal(4.5, 1.0, 2)
        data, truth = model.simulate(seed, {"trend.Intercept": levels}, truth=True)
        return data, {n: truth[n] for n in model.space.names}, truth["log_intensity"].to_numpy()
    data, truth = model.simulate(seed, truth=True)
    names = [*model.space.names, "trend.Intercept"]
    return data, {name: truth[name] for name in names}, truth["g"].to_numpy()


def summarise(fit: fj.Fit) -> dict[str, Any]:
    """Well-spaced draws, and the bands."""
    function = fit.cell_mean() if isinstance(fit.model, fj.JointCox) else fit.effect("g")

    def thinned(draws: xr.DataArray) -> np.ndarray:
        flat = draws.to_numpy().reshape(draws.shape[0] * draws.shape[1], -1)
        return flat[np.linspace(0, len(flat) - 1, KEPT).astype(int)]

    bands = {
        name: fj.band(function, PROB, simultaneous)[["lower", "upper"]].to_dataarray().to_numpy()
        for name, simultaneous in [("pointwise", False), ("simultaneous", True)]
    }
    values = {name: thinned(sample)[:, 0] for name, sample in fit.hyperparameters.items()}
    return {"values": values, "function": thinned(function), "bands": bands}


def outcome(
    summary: dict[str, Any], values: dict[str, Any], function: np.ndarray
) -> dict[str, Any]:
    """The truth's ranks, and whether the bands hold it: the pointwise one at a middle site."""
    ranks = {
        name: (summary["values"][name] < np.ravel(true)[0]).sum() for name, true in values.items()
    }
    middle, drawn = function.shape[-1] // 2, summary["function"]
    ranks["function at one site"] = (drawn[:, middle] < function.flat[middle]).sum()
    ranks["function's size"] = (np.square(drawn).sum(axis=1) < np.square(function).sum()).sum()
    held = {k: (low <= function) & (function <= up) for k, (low, up) in summary["bands"].items()}
    return ranks | {
        "pointwise": held["pointwise"].flat[middle],
        "simultaneous": held["simultaneous"].all(),
    }


def rank_envelope(sets: int, quantities: int) -> np.ndarray:
    """Limits on how many ranks are at most 0, 1, …, which hold for all quantities at once with the
    probability LEVEL (Säilynoja, Bürkner and Vehtari 2022)."""
    shares, random = np.arange(1, KEPT + 1) / (KEPT + 1), np.random.default_rng(0)
    counts = random.multinomial(sets, np.full(KEPT + 1, 1 / (KEPT + 1)), 20_000).cumsum(1)[:, :-1]
    below = scipy.stats.binom.cdf(np.arange(-1, sets + 1)[:, None], sets, shares)
    columns = np.arange(KEPT)
    tails = np.minimum(below[counts + 1, columns], 1 - below[counts, columns]).min(axis=1)
    tail = np.quantile(tails, 1 - LEVEL ** (1 / quantities))
    return scipy.stats.binom.ppf([[tail], [1 - tail]], sets, shares)


def judge(outcomes: pd.DataFrame) -> pd.DataFrame:
    """For ranks, the largest gap from the uniform distribution function; for bands, coverage."""
    ranks, sets = outcomes.drop(columns=["pointwise", "simultaneous"]), len(outcomes)
    (low, high), rows = rank_envelope(sets, ranks.shape[1]), {}
    for name, ranked in ranks.items():
        counts = _cumulative(ranked)
        gap = np.abs(counts / sets - np.arange(1, KEPT + 1) / (KEPT + 1)).max()
        rows[f"rank of {name}"] = gap, bool(((low <= counts) & (counts <= high)).all())
    low, high = scipy.stats.binom.interval(LEVEL, sets, PROB)
    for name in ("pointwise", "simultaneous"):
        rows[f"{name} coverage"] = outcomes[name].mean(), low <= outcomes[name].sum() <= high
    return pd.DataFrame(rows.values(), index=list(rows), columns=["value", "passed"])


def _cumulative(ranks: pd.Series) -> np.ndarray:
    return np.bincount(ranks, minlength=KEPT + 1).cumsum()[:-1]


def draw(outcomes: pd.DataFrame, title: str, path: Path) -> None:
    ranks, sets = outcomes.drop(columns=["pointwise", "simultaneous"]), len(outcomes)
    shares, figure = np.arange(1, KEPT + 1) / (KEPT + 1), Figure((7, 3), layout="constrained")
    ax = figure.subplots()
    ax.fill_between(shares, *(rank_envelope(sets, ranks.shape[1]) / sets - shares), color="0.9")
    for name, ranked in ranks.items():
        ax.plot(shares, _cumulative(ranked) / sets - shares, lw=1, label=name)
    ax.set(title=f"{title}: {sets} data sets", xlabel="the truth's rank, as a share")
    ax.set(ylabel="distribution less uniform", xlim=(0, 1))
    figure.legend(loc="outside right center", fontsize=7, frameon=False)
    figure.savefig(path, dpi=90)


def run(name: str, sets: int, processes: int, draws: int) -> pd.DataFrame:
    """A row for each data set. A failed fit stops the study, which would be biased without it."""
    study = STUDIES[name]
    prior = (study.prior or study.build)()
    simulated = [simulate(prior, seed) for seed in range(sets)]
    with ThreadPoolExecutor(1) as here:
        summaries = fj.fit_many(
            [study.build(data) for data, *_ in simulated],
            here if processes == 1 else processes,
            summarise=summarise,
            seed=range(sets),
            progress=sys.stderr.isatty(),
            chains=2,
            draws=draws,
        )
    for result in summaries:
        if isinstance(result, BaseException):
            raise result
    pairs = zip(summaries, simulated, strict=True)
    return pd.DataFrame([outcome(summary, *truth) for summary, (_, *truth) in pairs])


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("studies", nargs="+", choices=list(STUDIES))
    parser.add_argument("--sets", type=int, default=200, help="data sets for each study")
    parser.add_argument("--draws", type=int, default=500, help="for each of two chains")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--figures", type=Path, help="a folder for the figures of the ranks")
    options, wrong = parser.parse_args(), False
    warnings.simplefilter("ignore", fj.FanovaWarning)  # short chains; the ranks judge them
    for name in options.studies:
        started = time.process_time()
        outcomes = run(name, options.sets, options.processes, options.draws)
        table = judge(outcomes)
        verdict = "passed" if table["passed"].all() else "FAILED"
        seconds = f"{time.process_time() - started:.0f} s of this process's CPU"
        print(f"\n{name}: {verdict} on {options.sets} data sets, in {seconds}", flush=True)
        print(table.to_string(float_format="{:.3f}".format), flush=True)
        if options.figures:
            options.figures.mkdir(parents=True, exist_ok=True)
            draw(outcomes, name, options.figures / f"calibration-{name}.png")
        wrong |= table["passed"].all() == (name == "broken")
    return int(wrong)


if __name__ == "__main__":
    sys.exit(main())
