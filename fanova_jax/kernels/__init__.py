"""Covariances over a domain and over a factor's levels.

Each parameter is a number (fixed), a NumPyro distribution (its prior), or left out (a weakly
informative prior scaled to the data).
"""

from fanova_jax.kernels.base import Constant, Kernel, Separable, White
from fanova_jax.kernels.distances import Circle, Distance, Euclidean, Sphere
from fanova_jax.kernels.levels import (
    AR1,
    Correlated,
    FixedLoadings,
    Independent,
    Kronecker,
    LevelsKernel,
    Only,
    Projection,
    Reference,
    SumToZero,
)
from fanova_jax.kernels.scaled import Scaled
from fanova_jax.kernels.stationary import Matern, SquaredExponential, Stationary, Wendland

__all__ = [
    "AR1",
    "Circle",
    "Constant",
    "Correlated",
    "Distance",
    "Euclidean",
    "FixedLoadings",
    "Independent",
    "Kernel",
    "Kronecker",
    "LevelsKernel",
    "Matern",
    "Only",
    "Projection",
    "Reference",
    "Scaled",
    "Separable",
    "Sphere",
    "SquaredExponential",
    "Stationary",
    "SumToZero",
    "Wendland",
    "White",
]
