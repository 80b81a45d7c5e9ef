"""Takes the jitter from site to site out of curves of draws, as far as their mean allows.

An effect's prior has a floor in the shape of the residual, so noisy data give jagged draws. That
keeps a band honest at each site. But the maximum of a jagged curve lies above that of the smooth
truth, and its first crossing comes early.
"""

import numpy as np
from jaxtyping import Float

from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.questions.axis import Abscissa

Batch = Float[np.ndarray, "sample curve site"]

# The width with the least squared error flattens a peak, so this share of it is used.
UNDERSMOOTHING = 0.6
WIDTHS, JUDGED_DRAWS, MOST_PLACES = 16, 300, 1000


def smoothed(axis: Abscissa, draws: Batch) -> tuple[Batch, Float[np.ndarray, " curve"]]:
    """The draws through local parabolas, and the sd of each curve's Gaussian weights, or zero.

    The width minimises Stein's estimate of the squared error of the smoothed mean, in each site's
    own sds. For a smoother S, a mean m and a covariance Σ, that is ‖(S − I) m‖² + 2 tr((S − I) Σ).
    """
    starts = np.linspace(0, len(axis.x), min(len(axis.x), MOST_PLACES) + 1).astype(int)
    x = np.add.reduceat(axis.x, starts[:-1]) / np.diff(starts)
    result, chosen = np.array(draws, float), np.zeros(draws.shape[1])
    if len(x) < 5:
        return result, chosen
    pooled = np.add.reduceat(result[..., axis.site], starts[:-1], axis=-1) / np.diff(starts)
    mean = pooled.mean(axis=0)
    errors = pooled[spread(len(pooled), JUDGED_DRAWS)] - mean
    variance = np.square(errors).mean(axis=0)
    varies = variance > 1e-20 * np.square(mean).max(axis=-1, keepdims=True)
    weights = np.divide(1, variance, np.zeros_like(variance), where=varies)
    least = np.zeros(len(chosen))
    for width in np.geomspace(0.7 * np.median(np.diff(x)), (x[-1] - x[0]) / 3, WIDTHS):
        change = _local_parabolas(x, width, axis.period) - np.eye(len(x))
        moved = (errors.reshape(-1, len(x)) @ change.T).reshape(errors.shape)
        risk = ((np.square(mean @ change.T) + 2 * (moved * errors).mean(0)) * weights).sum(axis=-1)
        chosen, least = np.where(risk < least, UNDERSMOOTHING * width, chosen), np.fmin(risk, least)
    place = np.interp(axis.x, x, np.arange(len(x)))[axis.rank]
    before, after, share = np.floor(place).astype(int), np.ceil(place).astype(int), place % 1
    for width in np.unique(chosen[chosen > 0]):
        even = pooled[:, chosen == width] @ _local_parabolas(x, width, axis.period).T
        result[:, chosen == width] = (1 - share) * even[..., before] + share * even[..., after]
    return result, chosen


def _local_parabolas(
    x: Float[np.ndarray, " place"], width: float, period: float | None
) -> Float[np.ndarray, "place place"]:
    """Row i gives the value at xᵢ of the parabola that is fitted with Gaussian weights about it."""
    away = x - x[:, None]
    away = ((away + period / 2) % period - period / 2 if period else away) / width
    terms = [np.exp(-np.minimum(away**2, 200) / 2)]
    for _ in range(4):
        terms.append(terms[-1] * away)
    moments = np.stack([term.sum(axis=1) for term in terms], axis=1)
    # A site far from all others then keeps its own value.
    normal = moments[:, np.add.outer(range(3), range(3))] + np.diag([0, 1e-9, 1e-9])
    first_row = np.linalg.inv(normal)[:, 0]
    return np.einsum("ik,kij->ij", first_row, np.stack(terms[:3]))
