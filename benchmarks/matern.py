"""The Matérn correlation for the peers and the simulations, apart from the library's own."""

import functools
from typing import Any

import numpy as np
from scipy import interpolate, special

# The table covers log(distance / length) on this interval.
LOWEST, HIGHEST, KNOTS = -14.0, 7.0, 16_384
STEP = (HIGHEST - LOWEST) / KNOTS


def textbook(nu: float, scaled: np.ndarray) -> np.ndarray:
    """2^(1−ν) / Γ(ν) · s^ν K_ν(s), with s = sqrt(2ν) · scaled > 0."""
    s = np.sqrt(2 * nu) * scaled
    return 2 ** (1 - nu) / special.gamma(nu) * s**nu * special.kv(nu, s)


@functools.cache
def _cubics(nu: float) -> np.ndarray:
    knots = np.arange(KNOTS + 2.0)
    return interpolate.CubicSpline(knots, textbook(nu, np.exp(LOWEST + STEP * knots))).c


def tabulated(nu: float, log_scaled: Any, xp: Any = np) -> Any:
    """The same from a cubic spline: far quicker than Bessel functions, and differentiable."""
    position = (xp.clip(log_scaled, LOWEST, HIGHEST) - LOWEST) / STEP
    index = position.astype(int)
    t = position - index
    a, b, c, d = (xp.asarray(row).take(index) for row in _cubics(nu))
    return ((a * t + b) * t + c) * t + d


def correlation(nu: float, distance: np.ndarray, length: Any, xp: Any = np) -> Any:
    """At each distance. `xp` is NumPy, `jax.numpy` or, for ν = 3/2, `pytensor.tensor`."""
    if nu == 1.5:
        s = np.sqrt(3) * distance / length
        return (1 + s) * xp.exp(-s)
    log_distance = np.log(np.where(distance > 0, distance, 1.0))
    return xp.where(distance > 0, tabulated(nu, log_distance - xp.log(length), xp), 1.0)
