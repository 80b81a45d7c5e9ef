"""Data like the observed ones, drawn from the prior or given a fit's effects."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.compiling import call_compiled
from fanova_jax.effects.batched import ByDraw, Covariances, loading_matrices, unit_sds
from fanova_jax.effects.components import RESIDUAL, Component, Specification, Term
from fanova_jax.effects.families import draw_observations
from fanova_jax.effects.gaussian.ragged import clusters
from fanova_jax.effects.kriging import Kriging, jittered_cholesky
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.effects.rng import key_of
from fanova_jax.effects.simulation import draw_prior
from fanova_jax.errors import InputError
from fanova_jax.inference.runner import stacked
from fanova_jax.kernels.levels import Diagonal
from fanova_jax.kernels.priors import usual_quantiles
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.predictor import AtRows


def observe(spec: Specification, values: ByDraw, predictor: AtRows) -> AtRows:
    key = key_of("replicate")
    return draw_observations(spec.family, values, predictor, spec.trials, key).astype(float)


def from_prior(spec: Specification, latent: Callable[[], Latent], count: int) -> AtRows:
    """In NumPy where that can be, since the prior's program takes seconds to compile."""
    random = np.random.default_rng(key_of("prior"))
    if spec.smooths or not (values := _by_quantiles(spec, count, random)):
        return by_program(spec, latent(), count)
    trend, standard = spec.trend, random.standard_normal((count, len(spec.trend.centre)))
    coefficients = trend.centre + standard @ trend.transform.T
    try:
        fields = fresh_fields(spec, [*spec.terms, *spec.per_unit], values, count, random)
    except InputError:  # some draws are singular, which the program leaves out
        return by_program(spec, latent(), count)
    return observe(spec, values, fields + coefficients @ trend.columns.T + spec.offset)


def _by_quantiles(spec: Specification, count: int, random: np.random.Generator) -> ByDraw:
    """The hyperparameters; or none, unless each is one number whose prior has quantiles."""
    if not StackedPriors.can_hold(space := ParameterSpace.of(spec)):
        return {}
    uniform = random.uniform(size=(count, space.size))
    each: Any = list(map(usual_quantiles, (free.prior for free in space.parameters), uniform.T))
    if any(column is None for column in each):
        try:
            each = call_compiled(_quantiles, StackedPriors.of(space, None), uniform).T
        except (NotImplementedError, ImportError):  # some families' need a further package
            return {}
    return dict(zip(space.names, each, strict=True)) if np.isfinite(each).all() else {}


def _quantiles(priors: StackedPriors, uniform: Float[Array, "draw entry"]) -> Any:
    return jax.vmap(priors.quantiles)(uniform)


def by_program(spec: Specification, latent: Latent, count: int) -> AtRows:
    space, drawn = latent.space(), []
    for seed in range(count):
        total, outputs = draw_prior(latent, space, jax.random.key(seed), {})
        if np.isfinite(rows := np.asarray(total)[spec.row_unit, spec.row_site]).all():
            drawn.append((outputs.values, rows + spec.offset))
    if not drawn:
        raise InputError("The prior gives no finite data. Narrow it, or use a rougher kernel.")
    return observe(spec, *stacked(drawn))


def fresh_fields(
    spec: Specification,
    components: Sequence[Component],
    values: ByDraw,
    count: int,
    random: np.random.Generator,
) -> AtRows:
    """What new draws of these components add to the rows, at so many draws of the `values`."""
    total, (seen, site) = np.zeros((count, len(spec.y))), np.unique(spec.row_site, False, True)
    for component in components:
        if component.name == RESIDUAL and _is_ragged(spec):
            total += _unit_by_unit(spec, component, values, count, random)
            continue
        places, size = spec.sites[seen[:1] if component.is_constant else seen], component.count
        prior = Kriging(component.kernel, places[:0], places, jointly=True, draws=count)
        for part in chunks(count, prior.width + spec.units * (len(seen) + size)):
            some, draws = {name: x[part] for name, x in values.items()}, part.stop - part.start
            drawn = prior.from_prior(some, random.standard_normal((draws, size, len(places))))
            if isinstance(component.loadings, Diagonal):
                drawn *= unit_sds(component.loadings, some)[..., None]
            elif not component.is_identity:
                drawn = loading_matrices(component.loadings, some, draws) @ drawn
            row, weight = spec.row_unit, 1.0
            if isinstance(component, Term):
                row, weight = component.level[row], component.weight[row]
            total[part] += weight * drawn[:, row, site % len(places)]
    return total


def _is_ragged(spec: Specification) -> bool:
    """Whether a factor for each unit is far cheaper than every unit's field at all sites."""
    most, sites = np.bincount(spec.row_unit).max(), len(spec.sites)
    return not spec.replicates and spec.types == 1 and sites > 100 and most**2 < 4 * sites


def _unit_by_unit(
    spec: Specification,
    component: Component,
    values: ByDraw,
    count: int,
    random: np.random.Generator,
) -> AtRows:
    used = (rows := clusters(spec)) >= 0
    site, total = spec.row_site[rows] * used, np.empty((count, len(spec.y)))
    covariances = Covariances(component.kernel, spec.sites, site[:, :, None], site[:, None], count)
    kept = used[:, :, None] & used[:, None] | np.eye(used.shape[1], dtype=bool)
    for part in chunks(count, kept.size):
        some, draws = {name: x[part] for name, x in values.items()}, part.stop - part.start
        lower = jittered_cholesky(covariances(some, draws) * kept)
        drawn = (lower * random.standard_normal((draws, len(rows), 1, rows.shape[1]))).sum(axis=-1)
        total[part, rows[used]] = drawn[:, used]
    return total * unit_sds(component.loadings, values)[:, spec.row_unit]
