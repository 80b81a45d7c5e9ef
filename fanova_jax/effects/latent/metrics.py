"""A surrogate's curvature over the sites, as a dense matrix."""

from typing import Any, NamedTuple, Self

import numpy as np
from jaxtyping import Array, Float

from fanova_jax.linalg import cholesky, invert_lower

# Of a metric's largest eigenvalue, and of its inverse that is left to the data's own error.
LEAST_EIGENVALUE, LEAST_NOISE = 1e-8, 1e-3


class DenseMetric(NamedTuple):
    """P, a matrix H with H Hᵀ = P, and H⁻ᵀ."""

    precision: Any
    half: Any
    inverse_half: Any

    @classmethod
    def of(cls, precision: Float[np.ndarray, "site site"]) -> Self:
        """With the symmetric root."""
        values, vectors = np.linalg.eigh(precision)
        roots = np.sqrt(np.maximum(values, LEAST_EIGENVALUE * values.max()))
        return cls(*(vectors * roots**power @ vectors.T for power in (2, 1, -1)))


class Yielding(NamedTuple):
    """A metric that follows the covariance C of the units' own fields: P = (noise + weight · C)⁻¹.

    Subjects' curves and their units' can trade much of their variance, so the first must know how
    much the second would take up at each θ.

    Attributes:
        covariance: P⁻¹ at the pilot.
    """

    noise: Float[Any, "site site"]
    weight: Float[Any, ""]
    covariance: Float[Any, "site site"]

    @classmethod
    def of(cls, metric: DenseMetric, weight: float, own: Float[np.ndarray, "site site"]) -> Self:
        """The one that is about this `metric` where C is `own`."""
        shares, vectors = np.linalg.eigh(weight * metric.half.T @ own @ metric.half)
        root = metric.inverse_half @ vectors * np.sqrt(np.maximum(1 - shares, LEAST_NOISE))
        return cls(noise := root @ root.T, np.asarray(weight), noise + weight * own)

    def at(
        self, own: Float[Array, "site site"], gradient: Float[Array, "field site"]
    ) -> tuple[DenseMetric, Float[Array, "field site"]]:
        """The metric, and the pilot's gradient as it would then be."""
        inverse = invert_lower(lower := cholesky(self.noise + self.weight * own))
        precision = inverse.T @ inverse
        return DenseMetric(precision, inverse.T, lower), gradient @ self.covariance @ precision
