"""Whether a Gaussian model can be stacked, and what a sweep of its sampler would then cost."""

import dataclasses
from typing import NamedTuple

import numpy as np

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.planning import (
    DEAR_FLOPS,
    ENTRY_FLOPS,
    Candidate,
    plan_cubics,
    plan_engine,
)
from fanova_jax.effects.gaussian.reduction import Reduction, generic_cases, reduce_design
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.effects.stacked.bridging import MOST_ON_AVERAGE
from fanova_jax.effects.stacked.completion import LARGEST_BATCH
from fanova_jax.effects.stacked.covariates import TrendParts
from fanova_jax.effects.stacked.knots import Knots, fewest_knots
from fanova_jax.effects.stacked.model import Stacked, forms_of, is_error, typical_noises
from fanova_jax.effects.stacked.rows import Contrasts, relative
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.exact import Exact

# The most contrasts that may be coupled, and the most by which an excess may raise a variance.
MOST_COUPLED, MOST_UNEVEN = 600, 200
# A term's excess may be this share of its fields; and so may the gaps be of all values.
MOST_EXCESS, MOST_MISSING = 0.25, 0.2
# A trend's prior that is so many times as wide as the data would drown the mean's kernel.
WIDEST_TREND = 100
# Up to so many sites no knots are tried, and beyond the second number nothing is exact.
FEW_SITES, MOST_SITES = 250, 1500
# What the larger program of any other engine costs to compile, in operations a likelihood.
COMPILING_FLOPS = 3e5


class Stacking(NamedTuple):
    """`cost` is that of a likelihood with which Metropolis alone would sample as fast."""

    model: Stacked
    flops: float
    cost: float


class Sampling(NamedTuple):
    """The engine of the likelihood, and any cheaper form that the default sampler has."""

    engine: Candidate
    stacking: Stacking | None
    on_cubics: Candidate | None = None

    @property
    def cost(self) -> float:
        return (self.stacking or self.on_cubics or self.engine).cost

    @property
    def knots(self) -> Knots | None:
        return self.stacking.model.knots if self.stacking else None

    @property
    def words(self) -> str:
        stacked, sampler = self.stacking and self.stacking.model, "; the default sampler "
        if self.knots:
            sampler += f"holds the curves as splines with {len(self.knots.at)} knots"
        elif (cubics := self.on_cubics and self.on_cubics.cubics) and not self.engine.cubics:
            sampler += f"holds the terms as cubics through {len(cubics.at)} sites or more"
        elif self.engine.balancing or (stacked and stacked.contrasts.excess):
            sampler += "balances the design"
        else:
            return self.engine.words
        return self.engine.words + sampler


def plan_sampling(spec: Specification, solver: Solver | None, knots: int = 0) -> Sampling:
    """Without a solver, curves with many sites may get knots, and then at least so many."""
    reduced = reduce_design(generic_cases(spec))
    stacking = plan_stacking(spec, reduced, solver, knots)
    exact = stacking is not None and stacking.model.knots is None
    cost = stacking.cost if stacking and exact else np.inf
    candidate = plan_engine(spec, reduced, solver, cost, knots)
    if stacking is None or stacking.cost > candidate.cost + COMPILING_FLOPS:
        if candidate.cubics:
            return Sampling(candidate, None, candidate)
        on_cubics = None if solver or spec.tails else plan_cubics(spec, knots)
        if on_cubics and candidate.cost > max(DEAR_FLOPS, 2 * on_cubics.cost):
            return Sampling(candidate._replace(balancing=None), None, on_cubics)
        return Sampling(candidate, None)
    if exact and not isinstance(candidate.solver, Exact):
        return Sampling(candidate, None)
    return Sampling(candidate._replace(balancing=None), stacking)


def plan_stacking(
    spec: Specification, reduced: Reduction, solver: Solver | None, knots: int
) -> Stacking | None:
    if not isinstance(solver, Exact | None) or not _suits(spec):
        return None
    trend = TrendParts.of(spec)
    if trend is None or abs(trend.of_sites).max(initial=0) >= WIDEST_TREND * spec.spread:
        return None
    if max(group.fields for group in reduced.groups) > MOST_COUPLED:
        return None
    contrasts = Contrasts.of(spec, reduced)
    unevenness = max(map(contrasts.unevenness, contrasts.excess), default=1.0)
    terms = ((spec.terms[k], root) for k, root in contrasts.excess.items() if k < len(spec.terms))
    if unevenness > MOST_UNEVEN or any(len(root.T) > MOST_EXCESS * t.count for t, root in terms):
        return None
    model = Stacked(spec, contrasts, trend)
    if solver is None and _is_dense_line(spec):
        model = _on_knots(model, knots)
    sites = len(model.knots.at) if model.knots else len(spec.sites)
    if sites > MOST_SITES:
        return None
    flops, excess = _flops(model, sites), sum(len(root.T) for root in contrasts.excess.values())
    # The excess pins the hyperparameters down as further data would, and so slows them.
    slowing = 1 + excess * np.sqrt(unevenness - 1) / max(contrasts.residual_df, 1)
    return Stacking(model, flops, flops * slowing)


def _suits(spec: Specification) -> bool:
    """Independent units that share most sites, and plain kernels."""
    loadings = [term.loadings for term in spec.terms]
    if spec.replicates or spec.tails or spec.smooths or free_parameters(loadings):
        return False
    if not spec.terms or not np.array_equal(spec.terms[0].design(), np.ones((spec.units, 1))):
        return False
    if not _has_few_gaps(spec) or None in forms_of(spec):
        return False
    return StackedPriors.can_hold(ParameterSpace.of(spec))


def _has_few_gaps(spec: Specification) -> bool:
    """Gaps in several batches hold each other in place, if they fill most of a level's site."""
    size = np.prod(spec.grid_shape, dtype=float)
    missing = size - len(spec.y)
    if missing > MOST_MISSING * size or missing * spec.units > 1e7:
        return False
    for term in spec.terms if missing > LARGEST_BATCH else ():
        units = np.bincount(term.level)
        seen = np.zeros((len(units), len(spec.sites)))
        np.add.at(seen, (term.level[spec.row_unit], spec.row_site), 1)
        if np.maximum(units[:, None] - 3 * seen - 1, 0).sum() > missing / 10:
            return False
    return True


def _is_dense_line(spec: Specification) -> bool:
    sites, axes = spec.sites.shape
    return axes == 1 and sites > FEW_SITES and bool((np.diff(spec.sites.T) > 0).all())


def _on_knots(model: Stacked, least: int) -> Stacked:
    """As it is, if no knots will do."""
    spec, contrasts = model.spec, model.contrasts
    forms, variances = forms_of(spec), contrasts.variances
    residuals = min(contrasts.residual_df, len(spec.sites) + model.trend.of_units.shape[1])

    def rows_on(knots: Knots) -> np.ndarray:
        bridged = model.bridged_by(knots)
        split = model.split_of(bridged.curves, np.zeros(0, int)) if bridged else model.split
        between, within = np.split(split.values, [len(variances)])
        # Fewer rows stand for all the residuals.
        return np.vstack([between, within * np.sqrt(residuals / max(contrasts.residual_df, 1))])

    of_all = np.vstack([variances, np.eye(len(forms))[[-1] * residuals]])
    noise = typical_noises(spec, forms)[-1]
    knots = fewest_knots(spec.sites[:, 0], rows_on, of_all, is_error(forms), noise, least)
    held = dataclasses.replace(model, knots=knots)
    return held if knots and held.ignored_noise <= MOST_ON_AVERAGE else model


def _flops(model: Stacked, sites: int) -> float:
    """Those of a likelihood, and half those of renewing the latent variables."""
    contrasts, missing = model.contrasts, float(len(model.missing[0]))
    strata = len(np.unique(relative(contrasts.weights).round(9), axis=0)) + 1
    rows = len(contrasts.weights) + min(contrasts.residual_df, sites + missing)
    flops = strata * (sites**3 / 3 + ENTRY_FLOPS * sites**2) + rows * sites**2
    uneven = float(contrasts.has_excess.sum())
    excess = sum(len(root.T) for root in contrasts.excess.values())
    flops += 10 * sites * ((uneven + 2 * excess) * sites + 2 * uneven * excess)
    batch = min(missing, LARGEST_BATCH)
    each = rows * sites * (sites + 2 * batch) + batch**2 * (batch / 6 + 10 * strata)
    return flops + np.ceil(missing / LARGEST_BATCH) * each + strata * min(missing, sites) * sites**2
