"""Each term's probability of being in the model, from the evidence of all submodels.

A term is absent when its scales are as good as zero, so one compiled program serves all submodels.
The proposal is a Student-t, which starts from the full model's posterior.

That run gives each term's scale an *umbrella* prior q, which covers both its own prior p and a
spike s so near zero that the data cannot tell it from zero. A submodel's evidence is then the
average over the draws of Π p/q over its terms times Π s/q over the others (Torrie and Valleau
1977).
"""

import dataclasses
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy  # which loads its slow `stats` on first use
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import logsumexp, ndtr, softmax

from fanova_jax.compiling import stable_jit
from fanova_jax.design.structure import TermSpec
from fanova_jax.effects.components import Component, Specification
from fanova_jax.effects.families import equivalent_counts
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.padding import extended
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.errors import InputError, warn
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import Kernel, components, summands
from fanova_jax.kernels.parameters import Free, free_parameters
from fanova_jax.posterior.fitted import Fitted

MOST_SUBMODELS = 2000
# By what the scales' priors are stretched, to show how much they matter.
STRETCHES = {"probability": 1.0, "narrower_prior": 0.5, "wider_prior": 2.0}

Submodel = frozenset[str]
WORST_ERROR = 0.05
SILENCE, BATCH, ROUNDS, TAIL_DF = 1e-9, 50, 8, 6
# A submodel this far below the best in log evidence is not refined, and none within it is tried.
HOPELESS = 25.0

# From (draw, entry) positions to the log posterior under each stretch of the priors.
Target = Callable[[np.ndarray], Float[np.ndarray, "draw stretch"]]
# The shares of the prior, the spike and the bridge between them.
SHARES = 0.45, 0.3, 0.25
# The spike is normal in the log scale with an sd of 1, and is cut so far above its centre.
CUT, BATCHES = 1.5, 5


class Evidence(NamedTuple):
    """Log marginal likelihoods, up to one constant.

    Attributes:
        logs: under each of STRETCHES; −∞ for a submodel that is out of the question.
        replicas: the first of them again, scattered by their Monte Carlo error.
    """

    logs: Float[np.ndarray, "stretch submodel"]
    replicas: Float[np.ndarray, "replica submodel"]
    draws: int


def submodels(terms: Sequence[TermSpec]) -> list[Submodel]:
    """The largest first. Each holds "mean", which is not named, and every margin of its terms."""
    found: list[Submodel] = [frozenset()]
    optional = sorted(terms[1:], key=lambda t: len(t.factors) + bool(t.slope or t.smooth))
    for term in optional:
        margins = {other.name for other in optional if _is_margin(other, term)}
        found += [model | {term.name} for model in found if margins <= model]
        if len(found) > MOST_SUBMODELS:
            raise InputError(
                f"This formula has over {MOST_SUBMODELS:,} submodels. Leave out its highest "
                "interactions, or fit a few candidates and use fj.compare."
            )
    return sorted(found, key=len, reverse=True)


def _is_margin(other: TermSpec, term: TermSpec) -> bool:
    covariate = other.slope in (None, term.slope) and other.smooth in (None, term.smooth)
    return other != term and covariate and set(other.factors) <= set(term.factors)


def free_scales(kernel: Kernel) -> list[Free]:
    scales = (getattr(part, "scale", None) for part in components(kernel))
    return [scale for scale in scales if isinstance(scale, Free)]


def stretched(prior: Any, scale: Float[Array, "..."]) -> Float[Array, "... stretch"]:
    """The log density of a scale under each stretch of its prior."""
    return jnp.stack([density(prior, scale / k) - np.log(k) for k in STRETCHES.values()], axis=-1)


def density(prior: Any, value: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density, which NumPyro does not make −∞ outside the support."""
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def tables(
    names: Sequence[str], models: Sequence[Submodel], evidence: Evidence
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By term and by submodel, with all submodels equally likely beforehand."""
    weights, replicas = (np.exp(kept - kept.max(axis=1, keepdims=True)) for kept in evidence[:2])
    weights, replicas = (kept / kept.sum(axis=1, keepdims=True) for kept in (weights, replicas))

    def table(member: np.ndarray, index: pd.Index) -> pd.DataFrame:
        kept = pd.DataFrame(np.minimum(weights @ member, 1).T, index, list(STRETCHES))
        kept.insert(1, "mc_error", (replicas @ member).std(axis=0, ddof=1))
        return kept.assign(prior_probability=member.mean(axis=0))

    member = np.array([[name in kept for name in names] for kept in models], float)
    labels = [" + ".join(name for name in names if name in kept) or "1" for kept in models]
    by_model = table(np.eye(len(models)), pd.Index(labels, name="submodel"))
    by_model = by_model.sort_values("probability", ascending=False, kind="stable")
    return table(member, pd.Index(names, name="term")), by_model


@computing()
def inclusion_tables(
    fitted: Fitted, evidence_of: Callable[..., Evidence], draws: int | None
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By term and by submodel. `evidence_of` is the method of the model's computation."""
    if draws is not None and not (isinstance(draws, numbers.Integral) and draws >= 100):
        raise InputError(f"draws must be a whole number from 100 up, not {draws!r}.")
    fitted.require_terms("terms to leave out")
    if len(terms := fitted.draws.layout.terms) == 1:
        raise InputError("This model has no term but the mean, so none to leave out.")
    evidence = evidence_of(fitted, models := submodels(terms), draws)
    if not np.isfinite(evidence.logs[0].max()):
        raise InputError("No submodel's evidence could be computed. Give more `draws`.")
    by_term, by_model = tables([term.name for term in terms[1:]], models, evidence)
    if (worst := by_term["mc_error"].max()) > WORST_ERROR:
        warn(
            f"The probability of {by_term['mc_error'].idxmax()!r} has a Monte Carlo error of "
            f"{worst:.2f}. Give draws={4 * evidence.draws} to halve it.",
            stacklevel=4,
        )
    return by_term, by_model


def gaussian_evidence(
    model: Marginal,
    values: Mapping[str, np.ndarray],
    models: Sequence[Submodel],
    draws: int,
    random: np.random.Generator,
) -> Evidence:
    """`values` are draws from the full model's posterior."""
    space = dataclasses.replace(model.space, totals=None)  # each prior is read by itself here
    free = {name: values[name] for name in space.names}
    positions = np.asarray(_positions(space, free)) if free else np.zeros((1, 0))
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
    return Evidence(logs, logs[0] + errors * random.standard_normal((1000, len(models))), draws)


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
            entries = position[np.flatnonzero(space.mask([free.name]))]
            value, prior = ParameterSpace((free,), (shape,)).constrain(entries)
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

    def silenced(term: Component) -> Component:
        if term.name not in optional or term.name in kept:
            return term
        absent.update(free_parameters(term))
        kernel = jax.tree.map_with_path(quiet, term.kernel, is_leaf=lambda n: isinstance(n, Free))
        return dataclasses.replace(term, kernel=kernel)

    absent: set[str] = set()
    optional = {term.name for term in (*model.spec.terms[1:], *model.spec.smooths)}
    spec = dataclasses.replace(model.spec, components=tuple(map(silenced, model.spec.components)))
    model, mask = dataclasses.replace(model, spec=spec), ~model.space.mask(absent)
    flags = np.array([name not in absent for name in model.space.names], bool)

    def target(points: np.ndarray) -> np.ndarray:
        whole = np.tile(anywhere, (len(points), 1))
        whole[:, mask] = points
        parts = (extended(whole[at : at + BATCH], BATCH) for at in range(0, len(points), BATCH))
        logs = np.vstack([_evaluate(model, flags, part) for part in parts])[: len(points)]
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


class Umbrella(dist.Distribution):
    """A mixture for a scale: its prior `slab`, a spike at exp(`low`), a bridge to exp(`high`)."""

    arg_constraints = {"low": dist.constraints.real, "high": dist.constraints.real}
    pytree_data_fields = ("slab", "low", "high")
    support = dist.constraints.positive

    def __init__(self, slab: dist.Distribution, low: Any, high: Any) -> None:
        self.slab, self.low, self.high = slab, low, high
        super().__init__(validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        log, gap = jnp.log(value), jnp.abs(self.high - self.low)
        parts = [
            density(self.slab, value),
            norm.logpdf(log, self.low, 1.0) - log,
            norm.logpdf(log, (self.low + self.high) / 2, 0.5 + gap / 4) - log,
        ]
        return jax.nn.logsumexp(jnp.stack(parts, axis=-1) + np.log(SHARES), axis=-1)


def umbrellas(spec: Specification) -> dict[str, list[Free]]:
    """For each term but the mean, its scales with their umbrella priors."""
    # The total count bounds the information on any function of unit size.
    found, counts = {}, equivalent_counts(spec.family, spec.y) + 1 / len(spec.y)
    for term in (*spec.terms[1:], *spec.smooths):
        if not all(free_scales(part) for part in summands(term.kernel)):
            raise InputError(
                f"For counts, inclusion needs a prior on every scale, but that of {term.name!r} is "
                "fixed. Leave it out of the kernel, or give a prior such as HalfNormal(1)."
            )
        error = spec.spread / np.sqrt(counts @ term.weight[spec.row_unit] ** 2)
        found[term.name] = [
            dataclasses.replace(
                free,
                prior=Umbrella(free.prior, np.asarray(np.log(0.06 * error)), np.log(free.start)),
            )
            for free in free_scales(term.kernel)
        ]
    return found


def under_umbrellas(spec: Specification, scales: Mapping[str, list[Free]]) -> Specification:
    named = {free.name: free for each in scales.values() for free in each}
    return jax.tree.map(
        lambda leaf: named.get(leaf.name, leaf) if isinstance(leaf, Free) else leaf,
        spec,
        is_leaf=lambda node: isinstance(node, Free),
    )


@stable_jit
def _ratios(prior: Umbrella, scale: Any) -> tuple[Array, Array]:
    """log p/q for each stretch of p, and log s/q."""
    log, umbrella = jnp.log(scale), prior.log_prob(scale)
    spike = norm.logpdf(log, prior.low, 1.0) - log - np.log(ndtr(CUT))
    return (
        stretched(prior.slab, scale) - umbrella[..., None],
        jnp.where(log < prior.low + CUT, spike - umbrella, -jnp.inf)[..., None],
    )


def count_evidence(
    scales: Mapping[str, list[Free]],
    values: Mapping[str, Float[np.ndarray, "chain draw"]],
    models: Sequence[Submodel],
    random: np.random.Generator,
) -> Evidence:
    """`values` were drawn under the umbrellas. The error is by a bootstrap of runs of draws."""
    ratios = {
        name: [jax.device_get(_ratios(free.prior, values[free.name])) for free in each]
        for name, each in scales.items()
    }
    sums, draws = [], max(value.shape[0] * value.shape[1] for value in values.values())
    for kept in models:
        weights = sum(pair[name not in kept] for name, each in ratios.items() for pair in each)
        weights = np.broadcast_to(weights, (*np.shape(weights)[:2], 3))
        runs = np.array_split(weights, min(BATCHES, weights.shape[1]), axis=1)
        sums.append(np.concatenate([logsumexp(run, axis=1) for run in runs]))
    by_run = np.stack(sums, axis=-1)
    shares = np.log(random.dirichlet(np.ones(len(by_run)), 500))
    replicas = np.stack([logsumexp(by_run[:, 0] + each[:, None], axis=0) for each in shares])
    return Evidence(logsumexp(by_run, axis=0), replicas, draws)
