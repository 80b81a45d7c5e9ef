"""Draws of the residual's sd, by site and by the factors that it depends on.

A fit whose spread changes keeps two arrays: the sd along the domain, and the logs of the
levels' multipliers, end to end. Any other fit's spread follows from its kernels.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.structure import TermSpec
from fanova_jax.effects.batched import ByDraw, variances
from fanova_jax.effects.components import RESIDUAL, Specification
from fanova_jax.effects.parameters import SINGLE_PRECISION_SITES
from fanova_jax.effects.spread.estimate import SpreadEstimate
from fanova_jax.effects.spread.groups import name_of
from fanova_jax.effects.spread.widening import Stretch, site_parts
from fanova_jax.errors import InputError, check_memory
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.posterior.chunks import flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE, label_effect
from fanova_jax.posterior.predictor import EVERY, Selection

ALONG, LEVELS = "spread along", "spread levels"
BySite = Float[np.ndarray, "chain draw site"]


def replicate_sd(spec: Specification) -> float:
    """A unit's sd over its kernel's: one, unless replicates have a covariance of their own."""
    if (tied := spec.replicates) is None or free_parameters(tied):
        return 1.0
    return float(np.sqrt(np.square(np.asarray(tied.matrix())).sum(axis=1).mean()))


@computing()
def kernels_sd(
    spec: Specification, values: ByDraw, shape: tuple[int, ...], sites: slice = EVERY
) -> BySite:
    """What the components of single units add together. `shape` is (chain, draw)."""
    if not spec.per_unit:
        raise InputError(
            "This model's units have neither a residual field nor a level, so it has no spread. "
            'Add replicates, or give kernel={"residual": …}.'
        )
    each = [
        variances(part.kernel, spec.sites[sites], values, shape[0] * shape[1])
        for part in spec.per_unit
    ]
    return replicate_sd(spec) * np.sqrt(np.sum(each, axis=0)).reshape(*shape, -1)


def spread_extras(
    spec: Specification, values: ByDraw, estimate: SpreadEstimate, stretch: Stretch
) -> dict[str, xr.DataArray]:
    """What a fit keeps. The `values` start with the axes (chain, draw)."""
    overall = np.expand_dims(stretch.overall.get(RESIDUAL, 1.0), -1)
    sd = _sd_by_site(spec, values, stretch.along.shape[:2], lambda at: stretch.at(at) * overall)
    return _extras(sd, estimate.profile is not None, estimate.multipliers.factors, stretch.levels)


def grouped_extras(
    spec: Specification, values: ByDraw, factors: Sequence[str]
) -> dict[str, xr.DataArray]:
    """As `spread_extras`, where the multipliers are among the `values`."""
    logs = np.concatenate([values[name_of(factor)] for factor in factors], axis=-1)
    return _extras(_sd_by_site(spec, values, logs.shape[:2], lambda _: 1.0), False, factors, logs)


def _sd_by_site(
    spec: Specification, values: ByDraw, shape: tuple[int, ...], times: Callable[[slice], Any]
) -> BySite:
    """The kernels' sd `times` a factor, a few sites at a time to spare memory."""
    joined = {name: np.concatenate(chains) for name, chains in values.items()}
    kind = np.float32 if len(spec.sites) > SINGLE_PRECISION_SITES else float
    sd = np.empty((*shape, len(spec.sites)), kind)
    for sites in site_parts(sd):
        sd[..., sites] = kernels_sd(spec, joined, shape, sites) * times(sites)
    return sd


def _extras(
    sd: BySite, changes: bool, factors: Sequence[str], logs: np.ndarray
) -> dict[str, xr.DataArray]:
    along = xr.DataArray(sd, dims=(*SAMPLE, "site"), attrs={"changes": changes})
    levels = xr.DataArray(logs, dims=(*SAMPLE, "level"), attrs={"factors": list(factors)})
    return {ALONG: along} | ({LEVELS: levels} if factors else {})


def spread_factors(draws: Draws) -> tuple[str, ...]:
    return tuple(draws.extras[LEVELS].attrs["factors"]) if LEVELS in draws.extras else ()


def changes_along(draws: Draws) -> bool:
    return ALONG in draws.extras and draws.extras[ALONG].attrs["changes"]


def multipliers_at(
    draws: Draws, codes: Mapping[str, np.ndarray], chosen: Selection = EVERY
) -> Float[np.ndarray, "#draw #row"]:
    """For rows with these levels. A negative code gets the root mean square over the units."""
    product, start = np.ones((1, 1)), 0
    for factor in spread_factors(draws):
        sizes = np.bincount(draws.layout.codes[factor])
        each = np.exp(flat(draws.extras[LEVELS].to_numpy())[chosen, start : start + len(sizes)])
        each = np.column_stack([each, np.sqrt(each**2 @ sizes / sizes.sum())])
        product, start = product * each[:, np.maximum(codes[factor], -1)], start + len(sizes)
    return product


def labelled_spread(draws: Draws, sd: BySite | None = None) -> xr.DataArray:
    """The sd along the domain, by default the fit's own, times each factor's multipliers."""
    layout, factors = draws.layout, spread_factors(draws)
    sd = draws.extras[ALONG].to_numpy().copy() if sd is None else sd
    sizes = [len(layout.levels[factor]) for factor in factors]
    remedy = "Name fewer factors in `variance`, or ask for fewer draws."
    check_memory(16.0 * sd.size * np.prod(sizes, dtype=float), "The spread", remedy)
    for start, size in zip(np.cumsum([0, *sizes]), sizes, strict=False):
        multiplier = np.exp(draws.extras[LEVELS].to_numpy()[..., start : start + size])
        sd = sd[..., None, :] * multiplier.reshape(*draws.shape, *[1] * (sd.ndim - 3), size, 1)
    return label_effect(layout, TermSpec("spread", factors), sd)
