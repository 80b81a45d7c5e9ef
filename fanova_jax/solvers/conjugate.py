"""Preconditioned conjugate gradients that admit failure."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

MOST_STEPS = 300
# Per entry, in posterior standard deviations.
TOLERANCE = 1e-3


def conjugate_gradients(
    multiply: Callable[[Array], Array], target: Array, precondition: Callable[[Array], Array]
) -> Array:
    """C⁻¹ y for a covariance C, or NaN if it is not found.

    JAX's own stops on the residual's plain length, which has the data's units and is ruled by the
    smooth directions. With a preconditioner near C⁻¹, rᵀ C⁻¹ r counts every direction in its own
    standard deviations.
    """
    enough = TOLERANCE**2 * target.size

    def step(state: Any) -> Any:
        solution, residual, direction, previous, count = state
        preconditioned = precondition(residual)
        error = jnp.vdot(residual, preconditioned)
        direction = preconditioned + error / previous * direction
        product = multiply(direction)
        length = jnp.where(error > 0, error / jnp.vdot(direction, product), 0.0)
        return (
            solution + length * direction,
            residual - length * product,
            direction,
            error,
            count + 1,
        )

    zero = jnp.zeros_like(target)
    solution, _, _, error, _ = jax.lax.while_loop(
        lambda state: (state[3] > enough) & (state[4] < MOST_STEPS),
        step,
        (zero, target, zero, jnp.asarray(jnp.inf, dtype=target.dtype), jnp.asarray(0)),
    )
    return jnp.where(error <= enough, solution, jnp.nan)
