"""The Matérn correlation of any order, differentiable in the order.

Matérn is a mixture of squared exponentials,

    g(r) = E exp(−r² / (2 v)),   v ~ Gamma(shape ν, rate ν),   r = distance / length,

and the trapezoid rule in t = log v converges geometrically. The nodes do not depend on ν, which
enters through the weights exp(ν (t − eᵗ)) alone. With knots in u = log r at half the nodes'
spacing, the rule at all knots is one convolution. Quintic Hermite interpolation between the knots
then makes each entry of a large matrix one look-up.
"""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.kernels.arrays import AnyArray, namespace

_NODE_STEP, _FIRST_NODE, _NODES = 1 / 16, -50.0, 928
_KNOT_STEP, _FIRST_KNOT, _KNOTS = _NODE_STEP / 2, -22.0, 864
_FFT_SIZE = 2048

# Values and two derivatives at both ends of an interval → a quintic's coefficients.
_HERMITE = np.array(
    [
        [1, 0, 0, -10, 15, -6],
        [0, 1, 0, -6, 8, -3],
        [0, 0, 0.5, -1.5, 1.5, -0.5],
        [0, 0, 0, 10, -15, 6],
        [0, 0, 0, -4, 7, -3],
        [0, 0, 0, 0.5, -1, 0.5],
    ]
)


@functools.cache
def _transformed_integrands() -> np.ndarray:
    """The FFTs of exp(−r² / 2v) and of its two derivatives per knot, along 2u − t."""
    lag = np.arange(-(_NODES - 1), _KNOTS) * _NODE_STEP + 2 * _FIRST_KNOT - _FIRST_NODE
    half = np.exp(lag) / 2
    value = np.exp(-half)
    slope = -2 * half * value * _KNOT_STEP
    curvature = 4 * half * (half - 1) * value * _KNOT_STEP**2
    return np.fft.rfft(np.stack([value, slope, curvature]), _FFT_SIZE)


def _table(nu: Any) -> Float[AnyArray, "interval 6"]:
    xp = namespace(nu)
    nodes = _FIRST_NODE + _NODE_STEP * np.arange(_NODES)
    weights = xp.exp(nu * (1 + nodes - np.exp(nodes)))
    # Below the first node the weights are geometric, and the integrand is zero at every knot.
    ratio = xp.exp(-nu * _NODE_STEP)
    weights = weights / (weights.sum() + weights[0] * ratio / (1 - ratio))
    spectrum = _transformed_integrands() * xp.fft.rfft(weights, _FFT_SIZE)[None]
    knots = xp.fft.irfft(spectrum, _FFT_SIZE)[:, _NODES - 1 : _NODES - 1 + _KNOTS].T
    return xp.concatenate([knots[:-1], knots[1:]], axis=1) @ _HERMITE


def matern_correlation(nu: Any, log_r: Float[Array, "..."]) -> Float[Array, "..."]:
    """2^(1−ν) / Γ(ν) · s^ν K_ν(s) with s = sqrt(2ν) r, from log r."""
    table = jnp.asarray(_table(nu))
    position = (log_r - _FIRST_KNOT) / _KNOT_STEP
    inside = jnp.clip(position, 0, _KNOTS - 1)
    interval = jnp.minimum(inside.astype(jnp.int32), _KNOTS - 2)
    fraction = inside - interval
    coefficients = table.at[interval].get(mode="promise_in_bounds")
    value = coefficients[..., 5]
    for power in range(4, -1, -1):
        value = value * fraction + coefficients[..., power]
    # Below the first knot, 1 − g is proportional to r^(2ν) wherever it is not negligible.
    below = jnp.exp(2 * nu * _KNOT_STEP * jnp.minimum(position, 0))
    return jnp.where(position < 0, 1 - (1 - table[0, 0]) * below, value)
