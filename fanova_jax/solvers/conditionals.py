"""Thousands of small Gaussian conditionals at once."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float, Int

LANES = 64


def triangle(members: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of a block's members, in the order in which they are stored."""
    return np.triu_indices(members)


def whitening_rows(
    distinct: Float[Array, "field field distinct"],
    index: Int[Array, "chunk pair lane"],
    counts: Int[Array, "chunk lane"],
    jitter: float,
) -> Float[Array, "site field member field"]:
    """The last rows of each block's inverse Cholesky factor."""
    fields, members = len(distinct), int(np.sqrt(2 * index.shape[1]))
    size = fields * members
    stored = np.zeros((members, members), dtype=int)
    stored[triangle(members)] = stored.T[triangle(members)] = np.arange(index.shape[1])

    def one(index: Array, count: Array) -> Array:
        block = distinct[:, :, index[stored]].transpose(2, 0, 3, 1).reshape(size, size)
        real = jnp.repeat((jnp.arange(members) < count).at[-1].set(True), fields)
        block = jnp.where(real[:, None] & real[None], block, jnp.eye(size))
        lower = jnp.linalg.cholesky(block * (1 + jitter * jnp.eye(size)))
        rows = solve_triangular(lower, jnp.eye(size)[:, -fields:], lower=True, trans=1)
        return rows.T.reshape(fields, members, fields)

    rows = jax.lax.map(lambda chunk: jax.vmap(one, (1, 0))(*chunk), (index, counts))
    return rows.reshape(-1, fields, members, fields)
