"""The kernels of a Gaussian model, once its spread is known. docs/spread.md gives the reasons.

    the mean         Matérn + e(x) · floor
    a fixed term     e(x) · (level + Matérn + floor)
    a random term    s(x) · (level + Matérn + noise)
    the residual     s(x) · m(group) · (level + Matérn + noise)

Where the units' roughness r(x) changes, the noise follows it, and each floor has white detail.
Kernels of the user's own get e(x), s(x) and m(group), and nothing else.
"""

import dataclasses
import functools
import operator
from collections.abc import Hashable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from fanova_jax.design.sparsity import is_sparse
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import RESIDUAL, Anchor, Component, Specification, Term
from fanova_jax.effects.gaussian.reduction import generic_cases
from fanova_jax.effects.spread.estimate import Correlogram, SpreadEstimate
from fanova_jax.effects.spread.roughness import with_roughness
from fanova_jax.effects.spread.strata import expected_mean_squares
from fanova_jax.kernels.arrays import safe_sqrt
from fanova_jax.kernels.base import (
    Constant,
    Kernel,
    Points,
    Sum,
    White,
    components,
    scaled_separation,
    summands,
)
from fanova_jax.kernels.distances import Distance
from fanova_jax.kernels.levels import DiagonalLoadings
from fanova_jax.kernels.parameters import describe, free_parameters, is_free, resolve
from fanova_jax.kernels.scaled import Scaled
from fanova_jax.kernels.stationary import Stationary

# The floor's variance, in units' variances, shared among a term's degrees of freedom.
FLOOR = 4.0
# What is white noise in the units is, in the floor, a Matérn of this share of the domain at least.
FINEST = 0.03
# The least noise, as a share of the units' sd. Filtered curves would drive it to zero.
NOISE_FLOOR = 0.01
# An sd that changes by less than this factor is taken as constant, which keeps the faster solvers.
NEGLIGIBLE = 1.15


class Floor(Kernel):
    """A covariance like the units' own, under which no effect of their size is shrunk away.

    Its correlation has no unknown, so that is its separation, and is computed once.
    """

    correlogram: Correlogram
    scale: Any
    distance: Distance

    is_stationary, is_periodic = Stationary.is_stationary, Stationary.is_periodic
    _in_numpy = scaled_separation

    def embed(self, x: Points) -> Points:
        return self.distance.embed(x)

    def separation_form(self) -> Hashable:
        return "Floor", repr(self.distance), len(self.correlogram.lengths)

    def separation(self, x1: Points, x2: Points) -> Any:
        return self.correlogram(safe_sqrt(((self.embed(x1) - self.embed(x2)) ** 2).sum(axis=-1)))

    def at(self, separation: Any) -> Float[Array, "..."]:
        return jnp.square(self.scale) * separation

    def __str__(self) -> str:
        name = "floor" if len(self.correlogram.lengths) else "detail"
        return f"{name}(scale{' ~ ' if is_free(self.scale) else '='}{describe(self.scale)})"


def varies(values: Float[np.ndarray, " entry"]) -> bool:
    return bool(values.max() > NEGLIGIBLE * values.min())


def with_default_parts(
    spec: Specification, layout: Layout, estimate: SpreadEstimate | None
) -> Specification:
    """Levels, floors and the anchor, added to a specification whose kernels are single Matérns."""
    randoms = {term.name for term in layout.terms if layout.is_random(term)}
    sd = spec.spread / 3 if estimate is None else estimate.sd
    owners: dict[str, str] = {}
    # Rows that seldom share a site cannot tell a term's white noise from the residual's.
    sparse = is_sparse(layout)
    trace = NOISE_FLOOR / (10 if sparse else 1)
    # With less, the cells would be negatively correlated, and detail that the mean's Matérn misses
    # would pass for an effect.
    fixed = {term.name for term in layout.plain_terms[1:]} - randoms
    shared = [t.count * t.loadings.shape[0] for t in spec.terms if t.name in fixed]
    least_of_mean = sd * np.sqrt(sum(FLOOR / size for size in shared))
    shares = 0.5, 0.25, 1.0
    if estimate is not None and not randoms and 2 * len(spec.y) > np.prod(spec.grid_shape):
        # The likelihood hardly tells these from the Matérn's long and short waves, and the
        # correlogram does. Not so for sparse visits, which are seldom close enough to show noise.
        found = estimate.correlogram
        far, white = found(found.lengths[-1]), found.weights[-1]
        shares = np.sqrt(max(far, 0.01)), np.sqrt(max(white, 0.01)), 0.4

    def completed(part: Component) -> Component:
        matern: Any = summands(part.kernel)[0]
        if part.name == "mean" and estimate is not None and least_of_mean:
            scale = _log_normal("mean.floor", least_of_mean / 2, 1.0, least_of_mean)
            floor = _floor(estimate, scale, matern.distance, trace)
            # Were the Matérn free to vanish, the floor could take its place in a second mode.
            means = np.bincount(spec.row_site, spec.y - spec.offset) / np.bincount(spec.row_site)
            prior = _log_normal("mean.scale", np.hypot(means.std(), sd / 4), 0.6).prior
            matern = dataclasses.replace(
                matern, scale=dataclasses.replace(matern.scale, prior=prior)
            )
            return dataclasses.replace(part, kernel=matern + floor)
        if part.name == "mean" or part.plan is not None:
            return part
        size = sd / np.sqrt(np.mean(getattr(part, "weight", 1.0) ** 2))
        level, noise, width = shares if part.per_unit else (0.5, 0.25, 1.0)
        parts = [Constant(_log_normal(f"{part.name}.level", size * level, width)), matern]
        if part.per_unit or part.name in randoms:
            least = NOISE_FLOOR * size * part.per_unit
            if part.per_unit or not sparse:
                parts.append(White(_log_normal(f"{part.name}.noise", size * noise, width, least)))
            owners.update({p.scale.name: part.name for p in parts})
        elif estimate is not None and isinstance(part, Term):
            scale = np.asarray(size * np.sqrt(FLOOR / part.count))
            parts.append(_floor(estimate, scale, matern.distance, trace))
        return dataclasses.replace(part, kernel=Sum(tuple(parts)))

    complete, anchor = tuple(map(completed, spec.components)), None
    # Replicates that are tied together, and smooth terms, make the scatter a poor measure.
    if estimate is not None and not spec.replicates and not spec.smooths:
        anchor = _anchor(spec, layout, estimate, owners)
    return dataclasses.replace(spec, components=complete, anchor=anchor)


def _anchor(
    spec: Specification, layout: Layout, estimate: SpreadEstimate, owners: dict[str, str]
) -> Anchor:
    """Of each stratum if units share their sites, and else of all the scatter together.

    `owners` names the random term, or the residual, to whose variance each parameter adds.
    """
    terms = (term for term in generic_cases(spec)[0].terms if term.name in owners.values())
    loadings = {term.name: np.asarray(term.design()) for term in terms}
    found: dict[str, Any] = dict(estimate.strata)
    weights = expected_mean_squares(layout, loadings) if found else {}
    pooled = any(len(stratum.values) < len(layout.sites) for stratum in found.values())
    if pooled or not found.keys() & weights.keys():
        found = {"all" if loadings else RESIDUAL: estimate}
        sizes = {name: np.square(z).sum(axis=1).mean() for name, z in loadings.items()}
        weights = dict.fromkeys(found, sizes | {RESIDUAL: 1.0})
    strata = tuple(name for name in found if name in weights)
    matrix = np.array([[weights[name][owner] for name in strata] for owner in owners.values()])
    sd, df = np.array([[found[name].sd, found[name].df] for name in strata]).T
    return Anchor(strata, tuple(owners), matrix, sd, df)


def _log_normal(name: str, median: float, width: float, least: float = 0.0) -> Any:
    """An sd that may be slight but is never zero, which would give its log a long, slow tail."""
    prior = dist.LogNormal(np.log(median), width, validate_args=False)
    if least:
        prior = dist.TransformedDistribution(prior, dist.transforms.AffineTransform(least, 1.0))
    return resolve(name, prior, prior, least + median)


def _floor(estimate: SpreadEstimate, scale: Any, distance: Distance, trace: float) -> Floor:
    """An effect is a curve, so it has only a trace of white noise, to keep it well conditioned."""
    weights, lengths = estimate.correlogram.weights, estimate.correlogram.lengths
    finest = max(estimate.spacing, FINEST * lengths[-1])
    smooth = Correlogram(np.append(weights, trace**2), np.append(lengths, finest))
    return Floor(correlogram=smooth, scale=scale, distance=distance)


def has_floors(spec: Specification) -> bool:
    return any(isinstance(part, Floor) for kernel in spec.kernels() for part in components(kernel))


def without_floors(spec: Specification) -> Specification:
    """The mean keeps its own."""

    def bare(kernel: Kernel) -> Kernel:
        if isinstance(kernel, Scaled):
            return dataclasses.replace(kernel, kernel=bare(kernel.kernel))
        if not isinstance(kernel, Sum):
            return kernel
        floors = (all(isinstance(k, Floor) for k in components(part)) for part in kernel.parts)
        return Sum(tuple(bare(k) for k, f in zip(kernel.parts, floors, strict=True) if not f))

    mean, *others = spec.components
    parts = (dataclasses.replace(part, kernel=bare(part.kernel)) for part in others)
    return dataclasses.replace(spec, components=(mean, *parts))


def with_spread(
    spec: Specification, layout: Layout, estimate: SpreadEstimate, defaults: bool
) -> Specification:
    """The terms and the residual times s(x), and the residual times m(group).

    A fixed term has e(x), the larger of s(x) and half the sd of all units together. Else a quiet
    site could not hold an effect that is large there. If the kernels are the `defaults`, their
    noise and their floors follow r(x) too.
    """
    profile, m = estimate.profile, estimate.multipliers.modelled(layout)
    fixed = {term.name for term in layout.terms if not layout.is_random(term)}
    roughness = estimate.roughness if defaults else {}

    def scaled(part: Component) -> Component:
        if part.per_unit and part.is_identity and varies(m):
            part = dataclasses.replace(part, loadings=DiagonalLoadings(m))
        if part.plan or profile is None:
            return part
        if not (varies(sd := estimate.strata.get(part.name, profile).values) or roughness):
            return part
        sd = np.maximum(sd, profile.total / 2 * (part.name in fixed))
        parts = summands(part.kernel)
        each: list[Any] = [Scaled(part.kernel, profile.places, sd)]
        if part.name == "mean":
            each = [Scaled(k, profile.places, sd) if isinstance(k, Floor) else k for k in parts]
        if part.name in roughness:
            least = NOISE_FLOOR * estimate.sd * part.per_unit
            each = [with_roughness(each[0], roughness[part.name], least)]
        if roughness and isinstance(floor := parts[-1], Floor):
            detail = dataclasses.replace(floor, correlogram=Correlogram.white(np.zeros(0)))
            each.append(Scaled(detail, profile.places, sd * _detail(estimate)))
        if part.per_unit and profile.exact.any():
            # It drowns the field there, so that those sites say nothing of its smoothness.
            least = NOISE_FLOOR * estimate.sd * profile.values[~profile.exact].min()
            each.append(White(np.asarray(least)))
        return dataclasses.replace(part, kernel=functools.reduce(operator.add, each))

    return dataclasses.replace(spec, components=tuple(map(scaled, spec.components)))


def _detail(estimate: SpreadEstimate) -> Float[np.ndarray, " place"]:
    """The noise's share of the sd, beyond that of the smoothest place.

    Where only some places are rough, that is the curves' own detail, which an effect may have too.
    """
    squares = np.max(list(estimate.roughness.values()), axis=0) ** 2
    excess = estimate.correlogram.weights[-1] * (squares - squares.min())
    return np.sqrt(np.clip(excess, NOISE_FLOOR**4, 1))


def added_names(plain: Specification, spec: Specification) -> set[str]:
    return free_parameters(spec).keys() - free_parameters(plain).keys()
