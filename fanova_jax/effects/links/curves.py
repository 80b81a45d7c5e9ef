"""Link functions g, with one for each target and g(0) = 0. They serve NumPy and JAX alike."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from fanova_jax.kernels.arrays import AnyArray, namespace


class Curve(eqx.Module):
    @abc.abstractmethod
    def __call__(self, x: Float[AnyArray, " value"]) -> Float[AnyArray, "target value"]: ...


class Line(Curve):
    """g(x) = slope · x."""

    slope: Any

    def __call__(self, x: Float[AnyArray, " value"]) -> Float[AnyArray, "target value"]:
        return self.slope.reshape(-1, 1) * x[None]


class PSpline(Curve):
    """g(x) = Σₖ bₖ (Bₖ(x) − Bₖ(0)), for cubic B-splines on even knots (Lang and Brezger 2004).

    The coefficients b = slope · peaks + scale · walk · weights are a random walk when the weights
    are standard normal. Beyond the knots g goes on as a straight line.

    Attributes:
        peaks: where each B-spline peaks. The first and the last lie outside the span.
        walk: see `random_walk_root`.
    """

    slope: Any
    scale: Any
    weights: Any
    peaks: Float[np.ndarray, " spline"]
    walk: Float[np.ndarray, "spline weight"]

    def __call__(self, x: Float[AnyArray, " value"]) -> Float[AnyArray, "target value"]:
        wiggles = self.weights.reshape(-1, self.walk.shape[1]) @ self.walk.T
        b = self.slope.reshape(-1, 1) * self.peaks[None] + self.scale.reshape(-1, 1) * wiggles
        return _splines(b, self.peaks, x) - _splines(b, self.peaks, np.zeros(1))


def _splines(
    b: Float[AnyArray, "curve spline"],
    peaks: Float[AnyArray, " spline"],
    x: Float[AnyArray, " value"],
) -> Float[AnyArray, "curve value"]:
    xp = namespace(b, x, peaks)
    step, inside = peaks[1] - peaks[0], xp.clip(x, peaks[1], peaks[-2])
    away = xp.abs(inside[None] - peaks[:, None]) / step
    basis = (xp.maximum(2 - away, 0) ** 3 - 4 * xp.maximum(1 - away, 0) ** 3) / 6
    rise = xp.where((x < inside)[None], b[:, 2:3] - b[:, :1], b[:, -1:] - b[:, -3:-2])
    return b @ basis + rise / (2 * step) * (x - inside)[None]


def random_walk_root(
    peaks: Float[np.ndarray, " spline"], order: int, typical: Float[np.ndarray, " value"]
) -> tuple[Float[np.ndarray, "spline weight"], Float[np.ndarray, " weight"]]:
    """Z, whose differences of this order are white, and each column's variance over `typical`.

    Z starts as a root of the penalty's pseudo-inverse with a mean variance of one, so that the
    scale is the size of the wiggles whatever the number of knots. Over the typical values of the
    source its columns are then made uncorrelated, with each other and with any free line.
    """
    differences = np.diff(np.eye(len(peaks)), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    root = vectors[:, order:] / np.sqrt(values[order:])
    root /= np.sqrt((root**2).sum() / len(peaks))
    curves, x = _splines(root.T, peaks, typical), typical - typical.mean()
    if order == 2:
        slopes = curves @ x / (x @ x or 1.0)
        root, curves = root - np.outer(peaks, slopes), curves - np.outer(slopes, x)
    variances, turn = np.linalg.eigh(np.atleast_2d(np.cov(curves, bias=True)))
    root = root @ turn[:, ::-1]
    return root * np.where(root[0] < 0, -1, 1), np.maximum(variances[::-1], 0.0)
