"""The term g(source) that a joint model's first type adds to the log intensity of the others.

Each target has its own curve g, with g(0) = 0. All of it serves NumPy and JAX alike.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.base import Kernel
from fanova_jax.solvers.spectral import SpectralPlan

# How many of the source's values stand for all, in the transport's surrogate.
SAMPLED = 200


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


class LinkTerm(eqx.Module):
    """Adds curve(x − centre) to the targets, where x is the source at the sites `behind`.

    Attributes:
        source: what x is: the source's "field", its whole log intensity ("latent"), or "counts".
        field: the name of the source's field.
        in_loadings: whether the term is linear, and that field's loadings add it already.
        centring: weights that take a field's average, where that is to be taken off it.
        counts: the source's, and their centre where they were not observed.
        area: a typical cell's.
        targets: the kernel of each target's own field, or None.
        after: the name of the last component that x needs.
    """

    curve: Curve
    source: str = eqx.field(static=True)
    field: str = eqx.field(static=True)
    in_loadings: bool = eqx.field(static=True)
    centre: Float[np.ndarray, ""]
    centring: Float[np.ndarray, "pattern site"] | None
    counts: Float[np.ndarray, "pattern site"]
    area: Float[np.ndarray, ""]
    behind: Int[np.ndarray, " site"] | None
    lag: Float[np.ndarray, ""]
    targets: tuple[Kernel | None, ...] = ()
    after: str = eqx.field(static=True, default="")

    def read(
        self, field: Float[AnyArray, "pattern site"], predictor: Float[AnyArray, "unit site"]
    ) -> Any:
        """x, from the source's field and the predictor."""
        x = {"field": field, "latent": predictor[: len(field)], "counts": self.counts}[self.source]
        if self.centring is not None:
            x = x - (x * self.centring).sum(axis=1, keepdims=True)
        return x if self.behind is None else x[:, self.behind]

    def effect(self, x: Float[AnyArray, "pattern site"]) -> Float[AnyArray, "unit site"]:
        """What each type gains, which for the source is nothing."""
        gained = self.curve(x.ravel() - self.centre).reshape(-1, x.shape[1])
        return namespace(gained).concatenate([np.zeros(x.shape), gained])

    def typical_inputs(
        self, field: Float[Array, "pattern site"], curvature: Float[Array, "unit site"]
    ) -> tuple[Float[Array, " value"], Float[Array, "target value"]]:
        """Some of the values that the curve reads, and each one's share of a target's curvature."""
        seen, whole = curvature[: len(field)] > 0, self.source == "latent"
        x = jnp.exp(field) if whole else field
        mean = (x * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
        x = field - (jnp.log(mean) if whole else mean)
        chosen = np.unique(np.linspace(0, field.size - 1, SAMPLED).astype(int))
        shares = curvature.reshape(-1, field.size)[1:, chosen] + 1e-12
        return x.ravel()[chosen], shares / shares.sum(axis=1, keepdims=True)

    def borrowed_precision(
        self,
        plan: SpectralPlan,
        weights: Float[Array, "type pattern mode"],
        x: Array,
        shares: Array,
    ) -> Float[Array, "pattern mode"]:
        """About what the targets' counts tell of each Fourier mode of the source's field.

        A target's own field takes up what the mean slope passes on, but only part of the rest,
        which lands on other modes. This bears on the sampler's speed alone.
        """
        slopes = jax.jvp(self.curve, (jnp.asarray(x),), (jnp.ones(x.shape),))[1]
        linear, square = (shares * slopes).sum(axis=1) ** 2, (shares * slopes**2).sum(axis=1)
        total = jnp.zeros(weights.shape[1:])
        for index, (weight, kernel) in enumerate(zip(weights[1:], self.targets, strict=True)):
            left = 1 / (1 + weight * jnp.exp(plan.log_variances(kernel))[None]) if kernel else 1.0
            total += weight * (linear[index] * left + (square[index] - linear[index]) * left**0.5)
        return total
