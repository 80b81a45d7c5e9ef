"""Covariances over a domain and over a factor's levels.

Each parameter is a number (fixed), a NumPyro distribution (its prior), or left out (a weakly
informative prior scaled to the data).
"""

from fanova_jax.kernels.base import Constant, Kernel, Separable, White
from fanova_jax.kernels.distances import Circle, Euclidean, Sphere
from fanova_jax.kernels.levels import (
    AR1,
    Correlated,
    Independent,
    Kronecker,
    Only,
    Projection,
    Reference,
    SumToZero,
)
from fanova_jax.kernels.stationary import Matern, SquaredExponential, Wendland

__all__ = [
    "AR1",
    "Circle",
    "Constant",
    "Correlated",
    "Euclidean",
    "Independent",
    "Kernel",
    "Kronecker",
    "Matern",
    "Only",
    "Projection",
    "Reference",
    "Separable",
    "Sphere",
    "SquaredExponential",
    "SumToZero",
    "Wendland",
    "White",
]
