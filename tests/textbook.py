"""The dense computation, written the slow way in NumPy without any of the package's code."""

import numpy as np
import scipy.special
import scipy.stats


def matern(distance, nu, scale, length):
    s = np.sqrt(2 * nu) * np.where(distance > 0, distance, 1.0) / length
    apart = 2 ** (1 - nu) / scipy.special.gamma(nu) * s**nu * scipy.special.kv(nu, s)
    return scale**2 * np.where(distance > 0, apart, 1.0)


def distances(first, second, period=None):
    gaps = np.asarray(first, float)[:, None] - np.asarray(second, float)[None]
    if period:
        gaps = period / np.pi * np.sin(np.pi * gaps / period)
    return np.linalg.norm(gaps, axis=-1)


def same(first, second, columns):
    """Whether each two rows agree in all the columns."""
    equal = [first[c].to_numpy()[:, None] == second[c].to_numpy()[None] for c in columns]
    return np.all([np.ones((len(first), len(second)), bool), *equal], axis=0) * 1.0


def centred(first, second, factor, count):
    """The entries of I − J/m."""
    return same(first, second, [factor]) - 1 / count


def log_density(y, mean, covariance):
    return scipy.stats.multivariate_normal(mean, covariance).logpdf(y)


def conditional(own, cross, covariance, gap):
    """The mean and covariance of a zero-mean variable, given data that miss their mean by `gap`."""
    gain = np.linalg.solve(covariance, cross.T).T
    return gain @ gap, own - gain @ cross.T
