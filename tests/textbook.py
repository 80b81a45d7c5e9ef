"""The dense computation, written the slow way in NumPy without any of the package's code."""

import numpy as np
import scipy.special
import scipy.stats
from scipy.spatial.distance import cdist


def matern(distance, nu, scale=1.0, length=1.0):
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


def conditional(prior, cross, covariance, gap):
    """The mean and covariance of a zero-mean variable, given data that miss their mean by `gap`."""
    gain = np.linalg.solve(covariance, cross.T).T
    return gain @ gap, prior - gain @ cross.T


def max_min_order(points):
    distances = cdist(points, points)
    order = [np.argmin(cdist(points, points.mean(axis=0, keepdims=True)))]
    while len(order) < len(points):
        order.append(np.argmax(distances[order].min(axis=0)))
    return np.array(order)


def vecchia_precision(covariance, points, neighbours):
    """Σ over the sites of (I, −B)ᵀ D⁻¹ (I, −B), for entries ordered by field and then by site."""
    size, order = len(points), max_min_order(points)
    fields = size * np.arange(len(covariance) // size)
    distances, precision = cdist(points, points), np.zeros_like(covariance)
    for rank, site in enumerate(order):
        near = order[:rank][np.argsort(distances[site, order[:rank]])[:neighbours]]
        here, given = site + fields, np.add.outer(near, fields).ravel()
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, here)])
        rows, block = np.c_[np.eye(len(here)), -slopes.T], np.ix_(*[np.r_[here, given]] * 2)
        precision[block] += rows.T @ np.linalg.solve(rows @ covariance[block] @ rows.T, rows)
    return precision


def derivative(function, at, step=1e-3):
    """Central differences of the sixth order."""
    weights = {1: 45 / 60, 2: -9 / 60, 3: 1 / 60}
    changes = (w * (function(at + k * step) - function(at - k * step)) for k, w in weights.items())
    return sum(changes) / step


def gradient(function, at, step=1e-3):
    return np.array(
        [derivative(lambda t, e=e: function(at + t * e), 0.0, step) for e in np.eye(len(at))]
    )
