"""A term's level, which is its average over the domain, and its shape, which is the rest."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.posterior import predictor
from fanova_jax.posterior.bands import Entries, band, entry_limits, is_mirrored, with_mirror
from fanova_jax.posterior.chunks import CHUNK_ENTRIES, chunks, flat, spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import off_zero
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.questions.axis import Abscissa

PARTS = ("level", "shape")
# The parts of a term that has no finding get this share of its chance of a false one.
UNOPENED = 0.1
# The units' scatter is read from those that cover this share of the domain, if so many are spare.
NEARLY_WHOLE, FEWEST_SPARE = 0.8, 6
JUDGED_DRAWS = 1000
BySite = Float[np.ndarray, " site"]


def check_part(draws: Draws, term: str, part: str) -> None:
    if part not in PARTS:
        raise InputError(f'part must be "level" or "shape", not {part!r}.')
    if term not in (spec.name for spec in draws.layout.terms if not spec.smooth):
        raise InputError(
            f"Only the formula's terms over the domain have a level and a shape, and {term!r} is "
            "not one. Leave out `part`."
        )


def site_weights(draws: Draws) -> BySite:
    """Each site's share of the domain: by area for points, by length on a curve, else equal."""
    layout = draws.layout
    weights = np.ones(len(layout.sites))
    if draws.has_points:
        weights = np.zeros(len(layout.sites))
        np.maximum.at(weights, layout.row_site, draws.patterns.area)
    elif (axis := Abscissa.of_layout(layout)) is not None:
        weights = axis.widths()
    return weights / weights.sum()


def level_of(effect: xr.DataArray, weights: BySite) -> xr.DataArray:
    """The weighted average over the last dimension, at the sites where a function is known."""
    values = effect.to_numpy().reshape(-1, *effect.shape[2:])
    known = ~np.isnan(values[0])
    with np.errstate(invalid="ignore"):
        shares = known * weights / (known @ weights)[..., None]
    pieces = (values[part] for part in chunks(len(values), known.size))
    if not known.all():
        pieces = (np.where(known, piece, 0) for piece in pieces)
    levels = np.concatenate([np.einsum("s...p,...p->s...", piece, shares) for piece in pieces])
    return effect.isel({effect.dims[-1]: 0}, drop=True).copy(data=levels.reshape(effect.shape[:-1]))


def level_signs(effect: xr.DataArray, level: xr.DataArray, prob: float) -> xr.DataArray:
    """+1 or −1 where the levels' simultaneous band of probability `prob` leaves out zero."""
    limits = np.stack([limit.to_numpy() for limit in band(level, prob).values()])
    return _signs(level, limits, effect)


def shape_signs(
    effect: xr.DataArray, level: xr.DataArray, prob: float, scatter: BySite | None
) -> xr.DataArray:
    """The same for the shapes, but no band is narrower than the units' own `scatter` allows.

    How much of a site's uncertainty is shape follows from the residual's correlation, and a model
    whose spread is right may have that wrong by half.
    """
    values, levels = flat(effect.to_numpy()), flat(level.to_numpy())
    limits = _shape_limits(values, levels, prob)[:3].reshape(3, -1, effect.shape[-1])
    if scatter is not None:
        some = spread(len(values), min(JUDGED_DRAWS, max(CHUNK_ENTRIES // values.shape[1], 30)))
        errors = values[some].reshape(len(some), -1, effect.shape[-1])
        shapes = errors - levels[some, :, None]
        whole, shape = (np.nansum(x.var(axis=0), axis=0) for x in (errors, shapes))
        with np.errstate(invalid="ignore", divide="ignore"):
            widening = np.sqrt(scatter * whole / shape)
        widening = np.where(np.isfinite(widening), np.maximum(widening, 1), 1)
        limits = limits[0] + widening * (limits - limits[0])
    return _signs(effect, limits, effect)


def shape_scatter(draws: Draws) -> BySite | None:
    """The mean square of the residual curves' shapes, over that of the curves themselves.

    None unless units are the only source of error, and enough of them were seen nearly whole.
    """
    layout, weights = draws.layout, site_weights(draws)
    seen = np.bincount(layout.row_unit, weights[layout.row_site])
    whole = seen[layout.row_unit] >= NEARLY_WHOLE
    fitted = 1 + sum(draws.degrees_of_freedom[term.name] for term in layout.terms[1:])
    spare = np.sum(seen >= NEARLY_WHOLE) - fitted
    if not predictor.residual_is_derived(draws) or layout.random or spare < FEWEST_SPARE:
        return None
    some = spread(draws.count, 50)
    parts = (predictor.linear_predictor(draws, some[at]) for at in chunks(len(some), len(layout.y)))
    residuals = draws.core - sum(part.sum(axis=0) for part in parts) / len(some)
    levels = np.bincount(layout.row_unit, weights[layout.row_site] * residuals) / seen
    shape, curve = (
        np.bincount(layout.row_site, whole * x**2)
        for x in (residuals - levels[layout.row_unit], residuals)
    )
    return np.divide(shape, curve, np.zeros_like(curve), where=curve > 0)


def _signs(draws: xr.DataArray, limits: np.ndarray, effect: xr.DataArray) -> xr.DataArray:
    like = draws.isel(dict.fromkeys(SAMPLE, 0), drop=True)
    size = np.fmax.reduce(np.abs(effect.to_numpy()[0, 0]), axis=None, initial=0.0)
    return like.copy(data=off_zero(limits, size).reshape(like.shape)).rename("finding")


def _shape_limits(
    values: Float[np.ndarray, "sample entry"],
    levels: Float[np.ndarray, "sample function"],
    prob: float,
) -> Float[np.ndarray, "5 entry"]:
    """Without a copy of the draws, which for a random term may be most of the memory."""
    count, size = values.shape
    function = np.arange(size) // (size // levels.shape[1])
    mirrored = levels.shape[1] % 2 == 0 and is_mirrored(values)
    size //= 2 if mirrored else 1
    shapes = Entries(lambda at: values[:, at] - levels[:, function[at]], count, size)
    limits = entry_limits(shapes, prob)
    return with_mirror(limits) if mirrored else limits
