"""Kernels and Vecchia's approximation as the books give them, in NumPy and SciPy alone."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import gamma, kv


def matern(distance, nu, scale=1.0, length=1.0):
    s = np.sqrt(2 * nu) * np.where(distance > 0, distance, 1.0) / length
    return scale**2 * np.where(distance > 0, 2 ** (1 - nu) / gamma(nu) * s**nu * kv(nu, s), 1.0)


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
        own, given = site + fields, np.add.outer(near, fields).ravel()
        slopes = np.linalg.solve(covariance[np.ix_(given, given)], covariance[np.ix_(given, own)])
        rows, block = np.c_[np.eye(len(own)), -slopes.T], np.ix_(*[np.r_[own, given]] * 2)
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
