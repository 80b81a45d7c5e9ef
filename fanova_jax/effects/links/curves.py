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
        return self._sum(b, x) - self._sum(b, np.zeros(1))

    def _sum(self, b: Float[AnyArray, "target spline"], x: Float[AnyArray, " value"]) -> Any:
        xp, peaks = namespace(b, x, self.peaks), self.peaks
        step, inside = peaks[1] - peaks[0], xp.clip(x, peaks[1], peaks[-2])
        away = xp.abs(inside[None] - peaks[:, None]) / step
        basis = (xp.maximum(2 - away, 0) ** 3 - 4 * xp.maximum(1 - away, 0) ** 3) / 6
        rise = xp.where((x < inside)[None], b[:, 2:3] - b[:, :1], b[:, -1:] - b[:, -3:-2])
        return b @ basis + rise / (2 * step) * (x - inside)[None]


def random_walk_root(size: int, order: int) -> Float[np.ndarray, "spline weight"]:
    """Z, where Z Zᵀ is the pseudo-inverse of the penalty DᵀD, scaled to a mean variance of one.

    So the scale is the typical size of the wiggles, whatever the number of knots.
    """
    differences = np.diff(np.eye(size), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    root = vectors[:, order:] * np.sign(vectors[0, order:]) / np.sqrt(values[order:])
    return root / np.sqrt((root**2).sum() / size)
