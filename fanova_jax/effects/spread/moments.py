"""The units' skewness and kurtosis, and what they do to the t of a single contrast.

Where the units have heavy tails, a balanced contrast's t has lighter ones than Student's (Box and
Watson 1962). Where they are skewed, so is the t of an unbalanced contrast (Hall 1992).
"""

import numpy as np
from jaxtyping import Float

from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import Specification, Term
from fanova_jax.effects.spread.scatter import Scatter
from fanova_jax.kernels.parameters import free_parameters

Factors = Float[np.ndarray, "chain draw #site"]
Weights = Float[np.ndarray, " unit"]
# No place counts for a higher skewness or excess kurtosis, so that a stray value has little say.
MOST_SKEWNESS, MOST_KURTOSIS = 2.0, 8.0
# A smaller imbalance would move a band's limits by about 1% at the largest skewness.
BALANCED = 0.01


def kurtosis(scatter: Scatter, z: Float[np.ndarray, " row"]) -> float:
    """The mean over the places of Fisher's estimate, which is zero on average for normal data."""
    kept = scatter.freedom > 0
    rows, second, fourth, df = map(scatter.by_patch, (kept, z**2, z**4, scatter.freedom))
    if not (enough := df > 3.5).any():
        return 0.0
    ratio, df = (rows * fourth)[enough] / second[enough] ** 2, df[enough]
    each = df / (df - 1) / (df - 2) * ((df + 2) * (ratio - 3) + 6)
    return float(np.minimum(each, MOST_KURTOSIS).mean())


def skewness(scatter: Scatter, z: Float[np.ndarray, " row"]) -> Float[np.ndarray, " place"]:
    """The mean of z(x) times its unit's mean z², for the standardised residuals z.

    That is how a group's mean at x goes with its spread, which is pooled over the domain. A
    residual with the freedom f keeps the share (2 f − 1) / √f of its unit's skewness.
    """
    kept, freedom = scatter.freedom > 0, scatter.freedom
    size = np.bincount(scatter.unit, z**2) / np.maximum(np.bincount(scatter.unit, kept), 1)
    shares = scatter.by_patch(np.maximum(2 * freedom - 1, 0) / np.sqrt(np.where(kept, freedom, 1)))
    each = scatter.by_patch(z * size[scatter.unit]) / np.maximum(shares, 1)
    return np.clip(each, -MOST_SKEWNESS, MOST_SKEWNESS)


def single_contrasts(spec: Specification, layout: Layout) -> dict[str, Weights]:
    """The units' least-squares weights in each term of one degree of freedom.

    There are none where the units depend on each other, or the design is not known.
    """
    unknown = any(free_parameters(term.loadings) for term in spec.terms)
    if spec.replicates or layout.random or unknown or all(t.count > 1 for t in spec.terms[1:]):
        return {}
    weights = np.linalg.pinv(np.hstack([np.asarray(term.design()) for term in spec.terms]))
    ends = np.cumsum([term.count for term in spec.terms])
    each = zip(spec.terms[1:], ends[1:], strict=True)
    return {term.name: weights[end - 1] for term, end in each if term.count == 1}


def lightening(weights: Weights, kurtosis: float) -> float:
    """By how much the kurtosis of a contrast's t falls short of Student's.

    For weights w on n standardised units of excess kurtosis κ, that is κ (3 / n − Σ w⁴ / (Σ w²)²).
    """
    evenness = 3 / len(weights) - np.sum(weights**4) / np.sum(weights**2) ** 2
    return max(kurtosis, 0.0) * max(float(evenness), 0.0)


def steadied(factor: Factors, sampled: Factors | float, excess: float) -> Factors:
    """With the same mean square, and so that a normal variable times it has less kurtosis.

    The draws' tails are those of the factor times the `sampled` sd. If the log of that product is
    normal with the variance v, their kurtosis is about 12 v.
    """
    if not excess:
        return factor
    logs = np.log(factor * sampled)
    centre, variance = logs.mean(axis=(0, 1)), logs.var(axis=(0, 1))
    left = np.maximum(variance - excess / 12, 0.0)
    logs = centre + variance - left + (logs - centre) * np.sqrt(left / (variance + 1e-300))
    return np.exp(logs) / sampled


def lean(
    draws: Float[np.ndarray, "chain draw *level site"],
    term: Term,
    weights: Weights,
    skewness: Float[np.ndarray, " #site"],
    errors: Float[np.ndarray, "chain draw"],
) -> None:
    """In place, for draws about their mean, which stays.

    A contrast has the share Σ w³ / (Σ w²)^(3/2) of the units' skewness, which each draw takes with
    an error of its own. The groups' spreads have no say, since in skewed data their errors go with
    the contrast's own. For a contrast of skewness γ, a draw t sds from the mean goes to
    t + γ t² / 3 + γ² t³ / 27.
    """
    if abs(imbalance := np.sum(weights**3) / np.sum(weights**2) ** 1.5) <= BALANCED:
        return
    by_level = draws.reshape(*draws.shape[:2], -1, draws.shape[-1])
    t = np.asarray(term.loadings.matrix())[:, 0] @ by_level
    sd = t.std(axis=(0, 1))
    t *= imbalance * (skewness + errors[..., None]) / (3 * np.where(sd > 0, sd, 1.0))
    draws *= np.expand_dims(1 + t + t**2 / 3, tuple(range(2, draws.ndim - 1)))
    draws -= draws.mean(axis=(0, 1))
