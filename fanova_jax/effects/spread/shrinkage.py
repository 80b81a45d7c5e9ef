"""Log variances, shrunk towards a constant by as much as their sampling errors explain.

The log of a mean square on ν degrees of freedom is taken as normal, with the mean and the variance
of a log χ² (as in limma: Smyth 2004). Their prior is a mixture of normals, from nearly constant to
very uneven, so the posterior is a mixture too. It is summed up by its mean and covariance.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy.special import digamma, polygamma, softmax

Matrix = Float[np.ndarray, "entry entry"]
# The priors' sds of a log variance; and its lengths, as shares of the domain, and its roughness.
AMPLITUDES, LENGTHS, NUGGETS = (0.05, 0.5, 1.0, 1.5, 2.5, 4.0), (0.07, 0.2, 0.6), (0.01, 0.1, 0.35)
# A flat prior between levels must reach far beyond any real difference.
FURTHER_AMPLITUDES = (8.0, 16.0)
# The largest prior sd of a log variance of which the data say nothing.
UNTOLD = 0.5
# The prior variance of the common level, which is as good as flat.
LEVEL = 25.0


class Normal(NamedTuple):
    mean: Float[np.ndarray, " entry"]
    covariance: Matrix

    def root(self) -> Matrix:
        """The symmetric one, which rounding cannot turn as it can an eigenvector."""
        values, vectors = np.linalg.eigh(self.covariance)
        return vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T

    def through(self, matrix: Float[np.ndarray, "other entry"]) -> "Normal":
        return Normal(matrix @ self.mean, matrix @ self.covariance @ matrix.T)


def log_variance(mean_square: np.ndarray, df: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An unbiased estimate of the log of the variance, and its sampling variance."""
    return np.log(mean_square) + np.log(df / 2) - digamma(df / 2), polygamma(1, df / 2)


def along_domain(logs: Normal, distance: Matrix, seen: np.ndarray) -> Normal:
    """At all places, from estimates at those `seen`. Most priors are a Matérn 3/2 with a nugget."""
    stretched = [np.sqrt(3) * distance / (length * (distance.max() or 1.0)) for length in LENGTHS]
    shapes = [(1 + s) * np.exp(-s) + n**2 * np.eye(len(s)) for s in stretched for n in NUGGETS]
    # A spread that follows the season, or grows with age, is smoother than any of those.
    shapes += [np.exp(-(s**2) / 6) for s in stretched[1:]] * len(NUGGETS)
    priors = (amplitude**2 * shape for amplitude in AMPLITUDES for shape in shapes)
    return _posterior(logs, np.eye(len(distance))[seen], priors)


def between_levels(logs: Normal, codes: Int[np.ndarray, "factor cell"], sizes: list[int]) -> Normal:
    """What each level of each factor adds, end to end, from estimates for the cells.

    The prior of the levels' variance is flat, as in Stein's (1981) estimator. So many levels are
    shrunk, and two hardly are: that would narrow the band of a small and noisy group. What no
    cell tells, as of a level without replicates, stays near the others.
    """
    members = np.hstack([np.eye(size)[code] for size, code in zip(sizes, codes, strict=True)])
    variances = np.square([*AMPLITUDES, *FURTHER_AMPLITUDES])
    told = scipy.linalg.orth((members - members.mean(axis=0)).T, rcond=1e-9)
    known, unknown = told @ told.T, np.eye(sum(sizes)) - told @ told.T
    priors = ((v * known + min(v, UNTOLD**2) * unknown) / len(sizes) for v in variances)
    return _posterior(logs, members, priors, np.gradient(variances))


def _posterior(
    logs: Normal,
    reads: Float[np.ndarray, "seen entry"],
    priors: Iterable[Matrix],
    odds: Float[np.ndarray, " prior"] | float = 1.0,
) -> Normal:
    """Of f, where logs = level + reads · f + error. The level is left out of it."""
    centred, scores, means, covariances = logs.mean - logs.mean.mean(), [], [], []
    for prior in priors:
        cross = reads @ prior
        lower = np.linalg.cholesky(cross @ reads.T + LEVEL + logs.covariance)
        white = scipy.linalg.solve_triangular(lower, np.column_stack([centred, cross]), lower=True)
        data, cross = white[:, 0], white[:, 1:]
        scores.append(-np.log(np.diag(lower)).sum() - data @ data / 2)
        means.append(data @ cross)
        covariances.append(prior - cross.T @ cross)
    weights, each = softmax(np.log(odds) + scores), np.array(means)
    away = each - weights @ each
    return Normal(weights @ each, np.tensordot(weights, covariances, 1) + away.T * weights @ away)
