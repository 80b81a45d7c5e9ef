"""A term's level, which is its average over the domain, and its shape, which is the rest."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.posterior.bands import Entries, band, entry_limits, is_mirrored, with_mirror
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import off_zero
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.questions.axis import Abscissa

PARTS = ("level", "shape")
# The parts of a term that has no finding get this share of its chance of a false one.
UNOPENED = 0.1
Weights = Float[np.ndarray, " site"]


def check_part(draws: Draws, term: str, part: str) -> None:
    if part not in PARTS:
        raise InputError(f'part must be "level" or "shape", not {part!r}.')
    if term not in (spec.name for spec in draws.layout.terms if not spec.smooth):
        raise InputError(
            f"Only the formula's terms over the domain have a level and a shape, and {term!r} is "
            "not one. Leave out `part`."
        )


def site_weights(draws: Draws) -> Weights:
    """Each site's share of the domain: by area for points, by length on a curve, else equal."""
    layout = draws.layout
    weights = np.ones(len(layout.sites))
    if draws.has_points:
        weights = np.zeros(len(layout.sites))
        np.maximum.at(weights, layout.row_site, draws.patterns.area)
    elif (axis := Abscissa.of_layout(layout)) is not None:
        weights = axis.widths()
    return weights / weights.sum()


def level_of(effect: xr.DataArray, weights: Weights) -> xr.DataArray:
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


def part_signs(effect: xr.DataArray, level: xr.DataArray, part: str, prob: float) -> xr.DataArray:
    """+1 or −1 where a part's simultaneous band of probability `prob` leaves out zero."""
    like = (level if part == "level" else effect).isel(dict.fromkeys(SAMPLE, 0), drop=True)
    if part == "level":
        limits = np.stack([limit.to_numpy() for limit in band(level, prob).values()])
    else:
        limits = _shape_limits(flat(effect.to_numpy()), flat(level.to_numpy()), prob)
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
