"""The NumPyro peers' models: non-centred, vectorised, with contrasts, on any basis of fields."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.linalg import solve_triangular
from numpyro import handlers

from benchmarks.matern import correlation
from benchmarks.problem import JITTER, Anova, Arrays, Pair, Prior, picked

# (name, order, length, count) → `count` fields of unit variance, as (count, site).
Basis = Callable[[str, float, Any, int], Any]


def white(name: str, *shape: int) -> Any:
    return numpyro.sample(f"{name}.white", dist.Normal().expand(shape).to_event())


def hyperparameter(name: str, prior: Prior) -> Any:
    if prior.kind == "RootUniform":
        variance = numpyro.sample(f"{name}.squared", dist.Uniform(*prior.numbers))
        return numpyro.deterministic(name, jnp.sqrt(variance))
    return numpyro.sample(name, prior.numpyro())


def anova(problem: Anova, basis: Basis) -> None:
    values = {name: hyperparameter(name, prior) for name, prior in problem.priors().items()}
    fields = jnp.concatenate(
        [
            values[f"{name}.scale"] * basis(name, gp.nu, values[f"{name}.length"], root.shape[1])
            for name, gp, root, _ in problem.terms
        ]
    )
    weights, site = problem.readout()
    numpyro.deterministic("effects", (weights * fields[:, site].T).sum(axis=1))
    intercept, *slopes = (values[name] for name in problem.trend)
    trend = intercept + sum(b * x for b, x in zip(slopes, problem.covariates, strict=True))
    cells = problem.loading() @ fields
    if problem.residual:
        gaps = problem.y - cells[problem.cell] - trend
        numpyro.factor("y", _gaussian(problem, values, gaps))
        return
    levels = jnp.zeros(len(problem.y))
    if problem.level:
        levels = numpyro.deterministic("unit", values["unit.scale"] * white("unit", len(levels)))
    # The Poisson likelihood through its sufficient statistics: one exponential for each cell.
    cells += trend
    expected = problem.area * jnp.exp(levels) @ jnp.exp(cells).sum(axis=1)[problem.cell]
    observed = (problem.cell_totals() * cells).sum() + problem.y.sum(axis=1) @ levels
    numpyro.factor("y", observed - expected)


def _gaussian(problem: Anova, values: dict[str, Any], gaps: Any) -> Any:
    assert problem.residual
    identity = np.eye(len(problem.sites))
    matrix = correlation(problem.residual.nu, problem.distances(), values["residual.length"], jnp)
    covariance = values["residual.scale"] ** 2 * (matrix + JITTER * identity)
    lower = jnp.linalg.cholesky(covariance + values.get("residual.noise", 0.0) ** 2 * identity)
    squares = (solve_triangular(lower, gaps.T, lower=True) ** 2).sum()
    return -squares / 2 - len(gaps) * jnp.log(jnp.diag(lower)).sum()


def pair(problem: Pair, basis: Basis) -> None:
    values = {name: hyperparameter(name, prior) for name, prior in problem.priors().items()}
    source, rest = (
        values[f"{name}.scale"] * basis(name, process.nu, values[f"{name}.length"], 1)[0]
        for name, process in problem.fields.items()
    )
    rows = jnp.stack(
        [values["intercept0"] + source, values["intercept1"] + values["link.slope"] * source + rest]
    )
    if problem.noise:
        sds = jnp.stack([values[f"{name}.noise"] for name in problem.fields])
        rows += sds[:, None] * white("noise", *rows.shape)
    numpyro.deterministic("effects", rows.ravel()[picked(rows.size)])
    numpyro.factor("y", (problem.y * rows - problem.area * jnp.exp(rows)).sum())


def model_of(problem: Anova | Pair, basis: Basis) -> Callable[[], None]:
    return functools.partial(pair if isinstance(problem, Pair) else anova, problem, basis)


def starts(problem: Anova | Pair, model: Callable[[], None]) -> Arrays:
    """Plausible hyperparameters and flat fields, which waste less warm-up than random values."""

    def noises() -> dict[str, Any]:
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        return {name: site["value"] for name, site in trace.items() if name.endswith(".white")}

    values = {name: np.zeros(noise.shape) for name, noise in jax.eval_shape(noises).items()}
    for name, prior in problem.priors().items():
        start = np.asarray(prior.start())
        values |= {name: start, f"{name}.squared": start**2}
    return values
