"""A map from a standard normal to about the posterior of the hyperparameters that HMC moves.

The log of a scale that may be zero has a long tail on one side and a wall on the other, which
throws a trajectory off. So past a knee each coordinate is bent, from the log of the scale towards
the scale itself: exp(x − knee) = softplus(y − knee), or its mirror image, with y near normal.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.inference.learning import skewness
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.linalg import solve_lower

# In sds from the median, and the skewness that is not worth a bend.
KNEES, TOLERATED_SKEW = np.array([3.0, 2.0, 1.3, 0.7, 0.2]), 0.25


def _straighten(past: Any) -> Any:
    """softplus⁻¹(exp(t))."""
    xp = namespace(past)
    size = xp.exp(xp.maximum(past, -30.0))
    return xp.where(past < -30, past, size + xp.log(-xp.expm1(-size)))


class BentFrame(NamedTuple):
    """y = centre + root · u. `side` is 1 for a wall on the right, −1 on the left, or 0."""

    centre: Float[AnyArray, " entry"]
    root: Float[AnyArray, "entry entry"]
    knee: Float[AnyArray, " entry"]
    side: Float[AnyArray, " entry"]

    @classmethod
    def straight(cls, centre: np.ndarray, covariance: np.ndarray) -> "BentFrame":
        return cls(
            centre, np.linalg.cholesky(covariance), np.zeros_like(centre), np.zeros_like(centre)
        )

    @classmethod
    def fitted(
        cls, draws: Float[np.ndarray, "draw entry"], fallback: Float[np.ndarray, " entry"]
    ) -> "BentFrame":
        """`fallback` holds variances that keep a few draws from shrinking the frame to nothing."""
        count, size = draws.shape
        knee, side, straightened = np.zeros(size), np.zeros(size), draws.copy()
        for index, column in enumerate(draws.T):
            if abs(skew := skewness(column)) > TOLERATED_SKEW:
                own = -np.sign(skew)
                knees = np.median(column) + own * KNEES * column.std()
                tried = [k + own * _straighten(own * (column - k)) for k in knees]
                best = int(np.argmin([abs(skewness(values)) for values in tried]))
                knee[index], side[index], straightened[:, index] = knees[best], own, tried[best]
        centred = straightened - straightened.mean(axis=0)
        spread, trust = centred.T @ centred / count, count / (count + 5 * size + 10)
        covariance = trust * spread + (1 - trust) * np.diag(np.diag(spread) + 0.1 * fallback)
        return cls(straightened.mean(axis=0), np.linalg.cholesky(covariance), knee, side)

    def balanced(
        self, draws: Float[np.ndarray, "draw entry"], gradients: Float[np.ndarray, "draw entry"]
    ) -> "BentFrame":
        """Narrowed where the fields pin θ down, so that u and its gradient vary alike.

        The gradients are those of the joint log density in x, with NaN where there is none.
        """
        known = np.isfinite(gradients).all(axis=1)
        if known.sum() < 3 * len(self.centre) + 10:
            return self
        # With e = exp(side (x − knee)) = softplus(past), dx/dy is sigmoid(past) / e.
        size = np.exp(np.clip(self.side * (draws[known] - self.knee), -30, 30))
        sigmoid = -np.expm1(-size)
        in_y = gradients[known] * sigmoid / size + self.side * (1 - sigmoid - sigmoid / size)
        in_u = np.where(self.side == 0, gradients[known], in_y) @ self.root
        values, vectors = np.linalg.eigh(in_u.T @ in_u / len(in_u))
        root = self.root @ vectors * np.maximum(values, 1.0) ** -0.25
        return self._replace(root=np.linalg.cholesky(root @ root.T))

    def position(
        self, u: Float[Array, " entry"]
    ) -> tuple[Float[Array, " entry"], Float[Array, ""]]:
        """x, and log |dx / dy|."""
        y = self.centre + self.root @ u
        past = self.side * (y - self.knee)
        bent = jnp.where(past < -30, past, jnp.log(jnp.logaddexp(jnp.maximum(past, -30.0), 0.0)))
        slopes = jnp.where(self.side == 0, 0.0, -jnp.logaddexp(-past, 0.0) - bent)
        return jnp.where(self.side == 0, y, self.knee + self.side * bent), slopes.sum()

    def standardise(self, x: Float[Array, " entry"]) -> Float[Array, " entry"]:
        y = jnp.where(
            self.side == 0, x, self.knee + self.side * _straighten(self.side * (x - self.knee))
        )
        return solve_lower(self.root, y - self.centre) if len(x) else y
