"""The Matérn correlation of any order, differentiable in the order.

Matérn is a mixture of squared exponentials,

    g(r) = E exp(−r² / (2 v)),   v ~ Gamma(shape ν, rate ν),   r = distance / length,

and the trapezoid rule in t = log v converges geometrically. The nodes do not depend on ν, which
enters through the weights exp(ν (t − eᵗ)) alone. With knots in u = log r at half the nodes'
spacing, the rule at all knots is one convolution. Quintic Hermite interpolation between the knots
then makes each entry of a large matrix one look-up.

A few entries do not repay a table for each order. They get the rule itself, on nodes that span
just what their order and their least distance need.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from fanova_jax.kernels.arrays import AnyArray, namespace, take
from fanova_jax.linalg import hartley

_NODE_STEP, _FIRST_NODE, _NODES = 1 / 16, -50.0, 928
_KNOT_STEP, _FIRST_KNOT, _KNOTS = _NODE_STEP / 2, -22.0, 864
_FFT_SIZE = 2048
# Before the first knot come 128 intervals 16 times as wide, down to r = 4e-38.
_WIDE, _WIDE_INTERVALS = 16, 128
# Up to so many entries get the rule itself. A weight below exp(−_NEGLIGIBLE) has no node.
_FEW_ENTRIES, _OWN_NODES, _NEGLIGIBLE = 400, 128, 36.0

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
    return np.fft.fft(np.stack([value, slope, curvature]), _FFT_SIZE)


def _convolved(weights: Float[AnyArray, " node"]) -> Float[AnyArray, "3 node"]:
    """The circular convolution of the weights with each integrand."""
    integrands = _transformed_integrands()
    if isinstance(weights, np.ndarray):
        return np.fft.ifft(integrands * np.fft.fft(weights)).real
    # Copies, since JAX can remember an array by its identity, in the precision of its first use.
    even, odd = integrands.real.copy(), -integrands.imag
    transform = hartley(weights)[None]
    return hartley(even * transform + odd * jnp.roll(transform[:, ::-1], 1, axis=1))


def _table(nu: Any) -> Float[AnyArray, "6 interval"]:
    xp = namespace(nu)
    nodes = _FIRST_NODE + _NODE_STEP * np.arange(_NODES)
    weights = xp.exp(nu * (1 + nodes - np.exp(nodes)))
    # Below the first node the weights are geometric, and the integrand is zero at every knot.
    ratio = xp.exp(-nu * _NODE_STEP)
    weights = weights / (weights.sum() + weights[0] * ratio / (1 - ratio))
    knots = _convolved(xp.pad(weights, (0, _FFT_SIZE - _NODES)))
    knots = knots[:, _NODES - 1 : _NODES - 1 + _KNOTS].T
    # Below the first knot, 1 − g is proportional to r^(2 min(ν, 1)) where it is not negligible.
    rate = 2 * xp.minimum(nu, 1) * _KNOT_STEP * _WIDE
    deficit = (1 - knots[0, 0]) * xp.exp(rate * np.arange(-_WIDE_INTERVALS, 1))
    wide = xp.stack([1 - deficit, -rate * deficit, -(rate**2) * deficit], axis=1)
    ends = [xp.concatenate([rows[:-1], rows[1:]], axis=1) for rows in (wide, knots)]
    return _HERMITE.T @ xp.concatenate(ends).T


def _by_quadrature(nu: Float[Array, ""], log_r: Float[Array, " entry"]) -> Float[Array, " entry"]:
    """Within 1e-10, unless both ν < 1 and some r < 1e-8; then within 1e-5."""
    reach = _NEGLIGIBLE / nu
    last = jnp.log1p(reach + jnp.sqrt(2 * reach))
    # Below the first node the weights are negligible, or else geometric with no integrand.
    first = jnp.minimum(2 * log_r.min() - np.log(2 * _NEGLIGIBLE), -30.0)
    first = jnp.maximum(first, -reach - jnp.minimum(jnp.sqrt(2 * reach), 1.0))
    first = jnp.maximum(first, np.log(jnp.finfo(log_r.dtype).tiny) / 2)
    first, step = jax.lax.stop_gradient((first, (last - first) / (_OWN_NODES - 1)))
    nodes = first + step * np.arange(_OWN_NODES)
    weights = jnp.exp(nu * (nodes - jnp.expm1(nodes)))
    weights /= weights.sum() + weights[0] / jnp.expm1(nu * step)
    squares = jnp.exp(2 * jnp.minimum(log_r, 10.0))
    squares, rates = jax.lax.optimization_barrier((squares, jnp.exp(-nodes) / 2))
    return jnp.matmul(jnp.exp(-squares[:, None] * rates[None]), weights, precision="highest")


def matern_by_scipy(nu: np.ndarray, r: np.ndarray) -> np.ndarray | None:
    """Slow for each entry, but there is nothing to compile. None where a high order overflows."""
    s = np.sqrt(2 * nu) * np.where(r > 0, r, 1.0)
    logs = (1 - nu) * np.log(2) - scipy.special.gammaln(nu) + nu * np.log(s) - s
    bessel = scipy.special.kve(nu, s)
    return np.where(r > 0, np.exp(logs) * bessel, 1.0) if np.isfinite(bessel).all() else None


def matern_correlation(nu: Any, log_r: Float[Array, "..."]) -> Float[Array, "..."]:
    """2^(1−ν) / Γ(ν) · s^ν K_ν(s) with s = sqrt(2ν) r, from log r."""
    if isinstance(nu, jax.Array) and 0 < log_r.size <= _FEW_ENTRIES:
        return _by_quadrature(nu, log_r.ravel()).reshape(log_r.shape)
    # Without the barrier, XLA may work out the table's entries afresh at every look-up.
    table = jax.lax.optimization_barrier(jnp.asarray(_table(nu)))
    position = (log_r - _FIRST_KNOT) / _KNOT_STEP
    position = jnp.where(position < 0, position / _WIDE, position) + _WIDE_INTERVALS
    position = jnp.clip(position, 0, table.shape[1])
    interval = jnp.clip(position.astype(jnp.int32), 0, table.shape[1] - 1)
    fraction = position - interval
    value = jnp.zeros_like(fraction)
    for coefficients in table[::-1]:
        value = value * fraction + take(coefficients, interval)
    return value
