"""Lets one formula serve NumPy at set-up, where nothing should compile, and JAX in a model."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fanova_jax.errors import InputError

# One field holds NumPy's array at set-up and JAX's in compiled code, which mypy cannot follow.
if TYPE_CHECKING:
    AnyArray = Any
else:
    AnyArray = jax.Array | np.ndarray


def namespace(*values: Any) -> Any:
    """`jax.numpy` if any value is a JAX array, else `numpy`."""
    return jnp if any(isinstance(value, jax.Array) for value in values) else np


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def as_points(x: Any) -> Float[AnyArray, "point axis"]:
    """Points as rows of a float array. A vector is a list of points on a line."""
    try:
        points = jnp.asarray(x, dtype=float) if is_traced(x) else np.asarray(x, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"Points must be numbers of the shape (n,) or (n, axes): {error}"
        ) from None
    if not points.size:
        raise InputError("There are no points. Give at least one.")
    if points.ndim > 2:
        raise InputError(f"Points need the shape (n,) or (n, axes), not {points.shape}.")
    if not is_traced(points) and not np.isfinite(points).all():
        row = np.argwhere(~np.isfinite(np.atleast_1d(points)))[0, 0]
        raise InputError(f"Point {row} is not finite. Remove it, or give its coordinates.")
    return points if points.ndim == 2 else points.reshape(-1, 1)


def take(values: Any, index: Any) -> jax.Array:
    """values[index] for indices from 0 that are known to be in range, which saves their checks."""
    return jnp.asarray(values).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def put(rows: Any, index: Any, row: Any) -> jax.Array:
    """`rows` with one replaced. Unlike `.at[].set`, this checks no bounds and is done in place."""
    return jax.lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)


def safe_sqrt(squared: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
    """The square root, with a gradient of zero, not infinity, at zero."""
    xp = namespace(squared)
    positive = squared > 0
    return xp.where(positive, xp.sqrt(xp.where(positive, squared, 1.0)), squared * 0.0)
