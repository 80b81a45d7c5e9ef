"""Noise whose share of the variance changes along the domain.

Real curves are often rough in some places and smooth in others, as at a heel strike. With one share
for all sites the model would explain such an event by large smooth residuals, and so move the
effects far from it. The roughness r(x) is the size of what a site's neighbours do not predict.
"""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from fanova_jax.effects.spread.scatter import Scatter
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.base import Kernel, Points, Sum, summands
from fanova_jax.kernels.scaled import Scaled

# A place is surrounded if its neighbours' centre is nearer than this share of their distance.
OFF_CENTRE = 0.3
# Neighbouring places' errors are made of the same values, so each counts for about this much.
INDEPENDENCE = 0.5


def interpolation_errors(
    scatter: Scatter,
    standard: Float[np.ndarray, " row"],
    places: Float[np.ndarray, "place axis"],
    correlation: Callable[[np.ndarray], np.ndarray],
) -> Scatter | None:
    """Each standardised residual less its neighbours' mean, over the sd that is expected of that.

    None unless many rows have values of their own unit all around them.
    """
    count, shape = 2 * scatter.places.shape[1], (scatter.unit.max() + 1, len(places))
    if len(places) <= count + 2 or 2 * len(standard) < np.prod(shape):
        return None
    distance, near = KDTree(places).query(places, k=count + 1)
    weights = 1 / np.maximum(distance[:, 1:], 1.0)
    weights = np.column_stack([np.ones(len(places)), -weights / weights.sum(axis=1, keepdims=True)])
    points = places[near]
    off = np.linalg.norm(np.einsum("pn,pna->pa", weights, points), axis=1)
    surrounded = off < OFF_CENTRE * distance[:, 1:].mean(axis=1)
    among = correlation(np.linalg.norm(points[:, :, None] - points[:, None], axis=-1))
    expected = np.einsum("pi,pij,pj->p", weights, among, weights)
    grid = np.full(shape, np.nan)
    grid[scatter.unit, scatter.patch] = np.where(scatter.freedom > 0, standard, np.nan)
    errors = sum(w * grid[:, n] for w, n in zip(weights.T, near.T, strict=True))
    errors = np.where(surrounded, errors / np.sqrt(np.maximum(expected, 1e-12)), np.nan)
    errors = errors[scatter.unit, scatter.patch]
    # Values that were themselves interpolated have no error at all.
    errors = np.maximum(np.abs(errors), 1e-3)
    known = np.isfinite(errors)
    found = scatter._replace(residual=np.where(known, errors, 0.0), freedom=scatter.freedom * known)
    if (found.by_patch(found.freedom) > 0.5).sum() < max(4, len(places) / 3):
        return None
    independence = INDEPENDENCE * scatter.independence
    return found._replace(exact=scatter.exact & False, independence=independence)


class WithRoughness(Scaled):
    """The smooth part or the noise of s(x) · (smooth + noise), where the noise follows r(x).

    The noise has the variance least² + (noise² − least²) r(x)². Both parts are then divided by the
    same number at each site, so that their variances still add up to s(x)² (smooth² + noise²).

    Attributes:
        roughness: r(x), with a root mean square of one.
        whole: smooth + noise, with the noise last.
    """

    roughness: Float[np.ndarray, " site"]
    whole: Sum
    least: Float[np.ndarray, ""]

    def embed(self, x: Points) -> Points:
        """The noise has no distance of its own by which to interpolate."""
        return self.whole.embed(x)

    def site_sds(self) -> Float[AnyArray, "*draw site"]:
        scales = [cast(Any, part).scale for part in self.whole.parts]
        xp = namespace(self.sd, *scales)
        *smooth, noise = (xp.asarray(scale)[..., None] ** 2 for scale in scales)
        factors = variance_factors(sum(smooth), noise, self.least, self.roughness)
        return self.sd * xp.sqrt(factors[self.kernel.is_white])

    def __str__(self) -> str:
        return super().__str__().replace("s(x)", "s(x) r(x)" if self.kernel.is_white else "s(x)", 1)


def variance_factors(smooth: Any, noise: Any, least: Any, roughness: Any) -> tuple[Any, Any]:
    """What multiplies the smooth part's variance at each site, and the noise's."""
    noise = noise + 1e-150  # keeps a term whose scales are all zero finite
    local = 1 + namespace(noise).maximum(1 - least**2 / noise, 0.0) * (roughness**2 - 1)
    kept = (smooth + noise) / (smooth + noise * local)
    return kept, kept * local


def with_roughness(scaled: Scaled, roughness: Float[np.ndarray, " site"], least: float) -> Kernel:
    """Of a kernel whose last part is its noise."""
    parts = summands(scaled.kernel)
    rest = scaled.sites, scaled.sd, roughness, Sum(parts), np.asarray(least)
    return WithRoughness(Sum(parts[:-1]), *rest) + WithRoughness(parts[-1], *rest)
