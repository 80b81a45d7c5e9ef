"""Each submodel's marginal likelihood, by adaptive importance sampling of its hyperparameters.

A term is absent when its scales are as good as zero, so one compiled program serves all submodels.
The proposal is a Student-t, which starts from the full model's posterior.
"""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.drawwise import pad
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.kernels.parameters import Free, free_parameters
from fanova_jax.posterior.inclusion.submodels import (
    STRETCHES,
    Evidence,
    Submodel,
    free_scales,
    stretched,
)

SILENCE, BATCH, ROUNDS, TAIL_DF = 1e-9, 50, 8, 6
# A submodel this far below the best in log evidence is not refined, and none within it is tried.
HOPELESS = 25.0

# From (draw, entry) positions to the log posterior under each stretch of the priors.
Target = Callable[[np.ndarray], Float[np.ndarray, "draw stretch"]]


def gaussian_evidence(
    model: Marginal,
    values: Mapping[str, np.ndarray],
    models: Sequence[Submodel],
    draws: int,
    random: np.random.Generator,
) -> Evidence:
    """`values` are draws from the full model's posterior."""
    space = model.space
    own = {name: values[name] for name in space.names}
    positions = np.asarray(_positions(space, own)) if own else np.zeros((1, 0))
    logs, errors = np.full((len(STRETCHES), len(models)), -np.inf), np.zeros(len(models))
    for index, kept in enumerate(models):
        floor = logs[0].max() - HOPELESS
        if any(kept < other and logs[0, i] < floor for i, other in enumerate(models[:index])):
            continue
        target, mask = _target(model, kept, positions.mean(axis=0))
        ratios = _log_ratios(target, positions[:, mask], draws, floor, random)
        logs[:, index] = logsumexp(ratios, axis=0) - np.log(len(ratios))
        if np.isfinite(logs[0, index]):
            errors[index] = np.sqrt(max(1 / _effective(ratios[:, 0]) - 1 / len(ratios), 0.0))
    return Evidence(logs, logs[0] + errors * random.standard_normal((1000, len(models))))


@stable_jit
def _positions(space: ParameterSpace, values: Any) -> Array:
    # Not vmap, which would hand NumPyro's Cholesky factors to LAPACK as a batch: see `linalg`.
    return jax.lax.map(space.start, values)


@stable_jit
def _evaluate(model: Marginal, kept: Any, positions: Any) -> Float[Array, "draw stretch"]:
    """`kept` is false for each parameter of an absent term, whose prior integrates to one."""
    space, spec = model.space, model.spec
    scales = {f.name for term in (*spec.terms[1:], *spec.smooths) for f in free_scales(term.kernel)}

    def one(position: Array) -> Array:
        values: dict[str, Any] = {}
        total = jnp.zeros(len(STRETCHES))
        for index, (free, shape) in enumerate(zip(space.parameters, space.shapes, strict=True)):
            own = position[np.flatnonzero(space.mask([free.name]))]
            value, prior = ParameterSpace((free,), (shape,)).constrain(own)
            values |= value
            if free.name in scales:
                densities = stretched(free.prior, value[free.name])
                prior += densities - densities[0]
                values[free.name] *= jnp.where(kept[index], 1.0, SILENCE)
            total += jnp.where(kept[index], prior, 0.0)
        return total + model.log_likelihood(values)

    return jax.lax.map(one, positions)


def _target(model: Marginal, kept: Submodel, anywhere: np.ndarray) -> tuple[Target, np.ndarray]:
    """A submodel's posterior, and which entries of the position it has."""

    def quiet(path: Any, leaf: Any) -> Any:
        fixed = not isinstance(leaf, Free) and jax.tree_util.keystr(path).endswith(".scale")
        return np.asarray(leaf * SILENCE) if fixed else leaf

    def silenced(term: Any) -> Any:
        if term.name == "mean" or term.name in kept:
            return term
        absent.update(free_parameters(term))
        kernel = jax.tree.map_with_path(quiet, term.kernel, is_leaf=lambda n: isinstance(n, Free))
        return dataclasses.replace(term, kernel=kernel)

    absent: set[str] = set()
    terms, smooths = (tuple(map(silenced, own)) for own in (model.spec.terms, model.spec.smooths))
    spec = dataclasses.replace(model.spec, terms=terms, smooths=smooths)
    model, mask = dataclasses.replace(model, spec=spec), ~model.space.mask(absent)
    flags = np.array([name not in absent for name in model.space.names], bool)

    def target(own: np.ndarray) -> np.ndarray:
        whole = np.tile(anywhere, (len(own), 1))
        whole[:, mask] = own
        parts = (pad(whole[start : start + BATCH], BATCH) for start in range(0, len(own), BATCH))
        logs = np.vstack([_evaluate(model, flags, part) for part in parts])[: len(own)]
        return np.where(np.isnan(logs), -np.inf, logs)

    return target, mask


def _effective(log_weights: np.ndarray) -> float:
    return float(1 / np.square(softmax(log_weights)).sum())


def _log_ratios(
    target: Target, start: np.ndarray, draws: int, floor: float, random: np.random.Generator
) -> Float[np.ndarray, "draw stretch"]:
    """Of the target to the proposal, once that has been moved to where the target is."""
    size = start.shape[1]
    if not size:
        return target(start[:1])
    mean, covariance = start.mean(axis=0), np.atleast_2d(np.cov(start.T)) + 1e-8 * np.eye(size)

    def sample(count: int) -> tuple[np.ndarray, np.ndarray]:
        proposal = scipy.stats.multivariate_t(mean, covariance, df=TAIL_DF)
        points = proposal.rvs(count, random_state=random).reshape(count, size)
        return points, target(points) - proposal.logpdf(points)[:, None]

    count = max(draws // 5, 15 * size)
    for step in range(ROUNDS):
        points, ratios = sample(count)
        logs = ratios[:, 0]
        if logs.max() < floor - 40 * (ROUNDS - 1 - step) or not np.isfinite(logs.max()):
            return ratios
        settled = _effective(logs) > count / 6
        power = next((p for p in 0.6 ** np.arange(30) if _effective(p * logs) > count / 6), 0.0)
        weights = softmax(np.maximum(logs, -1e300) * power)
        # Few effective points, so their moments only nudge the old ones.
        trust = 1 / (1 + 3 * size * np.square(weights).sum())
        shift = weights @ points - mean
        spread = np.atleast_2d(np.cov(points.T, aweights=weights + 1e-300))
        if settled and step == 0:
            break
        mean, covariance = mean + shift, covariance + trust * (spread - covariance)
        if settled:
            break
    return ratios if logs.max() < floor else sample(draws)[1]
