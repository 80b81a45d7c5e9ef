"""The transport sampler: Metropolis on the gradient-free θ, then HMC on z and the other θ.

The log of a scale that may be zero has a long tail on one side and a wall on the other, which
throws a trajectory off. So past a knee each coordinate is bent, from the log of the scale towards
the scale itself: exp(x − knee) = softplus(y − knee), or its mirror image, with y near normal.

In the transport's coordinates the posterior is nearly standard normal, as `hmc` wants it.
docs/transport.md derives it all.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from fanova_jax.effects.latent.density import Transported
from fanova_jax.inference.chains import Info, Sampler, State
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.proposals import Move, skewness
from fanova_jax.inference.transport import hmc
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.linalg import solve_lower

Vector = Float[Array, " entry"]
Sample = Float[np.ndarray, "draw entry"]
# In sds from the median, and the skewness that is not worth a bend.
KNEES, TOLERATED_SKEW = np.array([3.0, 2.0, 1.3, 0.7, 0.2]), 0.25
MOST_STEPS = 128


def _straighten(past: Any) -> Any:
    """softplus⁻¹(exp(t))."""
    xp = namespace(past)
    size = xp.exp(xp.maximum(past, -30.0))
    return xp.where(past < -30, past, size + xp.log(-xp.expm1(-size)))


class Warp(NamedTuple):
    """y = centre + root · u. `side` is 1 for a wall on the right, −1 on the left, or 0."""

    centre: Float[AnyArray, " entry"]
    root: Float[AnyArray, "entry entry"]
    knee: Float[AnyArray, " entry"]
    side: Float[AnyArray, " entry"]

    @classmethod
    def straight(cls, centre: np.ndarray, covariance: np.ndarray) -> "Warp":
        return cls(centre, np.linalg.cholesky(covariance), *np.zeros((2, len(centre))))

    @classmethod
    def fitted(cls, draws: Sample, fallback: Float[np.ndarray, " entry"]) -> "Warp":
        """`fallback` holds variances that keep a few draws from shrinking the warp to nothing."""
        count, size = draws.shape
        knee, side, straightened = np.zeros(size), np.zeros(size), draws.copy()
        for index, column in enumerate(draws.T):
            if abs(skew := skewness(column)) > TOLERATED_SKEW:
                wall = -np.sign(skew)
                knees = np.median(column) + wall * KNEES * column.std()
                tried = [k + wall * _straighten(wall * (column - k)) for k in knees]
                best = int(np.argmin([abs(skewness(values)) for values in tried]))
                knee[index], side[index], straightened[:, index] = knees[best], wall, tried[best]
        centred = straightened - straightened.mean(axis=0)
        spread, trust = centred.T @ centred / count, count / (count + 5 * size + 10)
        covariance = trust * spread + (1 - trust) * np.diag(np.diag(spread) + 0.1 * fallback)
        return cls(straightened.mean(axis=0), np.linalg.cholesky(covariance), knee, side)

    def balanced(self, draws: Sample, gradients: Sample) -> "Warp":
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

    def position(self, u: Vector) -> tuple[Vector, Float[Array, ""]]:
        """x, and log |dx / dy|."""
        y = self.centre + self.root @ u
        past = self.side * (y - self.knee)
        bent = jnp.where(past < -30, past, jnp.log(jnp.logaddexp(jnp.maximum(past, -30.0), 0.0)))
        slopes = jnp.where(self.side == 0, 0.0, -jnp.logaddexp(-past, 0.0) - bent)
        return jnp.where(self.side == 0, y, self.knee + self.side * bent), slopes.sum()

    def standardise(self, x: Vector) -> Vector:
        bent = self.knee + self.side * _straighten(self.side * (x - self.knee))
        y = jnp.where(self.side == 0, x, bent)
        return solve_lower(self.root, y - self.centre) if len(x) else y


class TransportSampler(Sampler):
    """A chain's position is (θ, z). Its two trajectories share `step_size`.

    Attributes:
        metropolis: moves the gradient-free θ, if there are any.
        warp: standardises the other θ.
        shift, spread: the mean and sd of each entry of z.
        duration: the mean length of the long trajectory, which crosses the softest direction.
        retry: whether a hopeless trajectory is tried again in finer steps.
    """

    metropolis: Metropolis | None
    warp: Warp
    shift: Float[Any, " white"]
    spread: Float[Any, " white"]
    duration: Float[Any, ""]
    step_size: Float[Any, ""]
    retry: Bool[Any, ""]

    def init(self, model: Transported, position: tuple[Array, Array]) -> State:
        if self.metropolis:
            return self.metropolis.init(model, position[0])._replace(position=position)
        return State(position, jnp.zeros(()), model.pieces(model.space.values(position[0])))

    def noise(self, key: PRNGKeyArray) -> tuple[Array | None, Array, Array]:
        """The Metropolis sweep's, and each trajectory's momentum and three uniform numbers."""
        first, second = jax.random.split(key)
        normal = jax.random.normal(first, (2, 3 + len(self.warp.centre) + len(self.shift)))
        sweep = self.metropolis.noise(second) if self.metropolis else None
        return sweep, normal[:, 3:], ndtr(normal[:, :3])

    def moves(self, noise: Any) -> tuple[Move | None, Any, Any]:
        sweep, momentum, uniforms = noise
        return self.metropolis.moves(sweep) if self.metropolis else None, momentum, uniforms

    def transition(self, model: Transported, state: State, moves: Any) -> tuple[State, Info]:
        (theta, z), (sweep, momentum, uniforms) = state.position, moves
        info = Info(theta, {})
        if self.metropolis:
            state = state._replace(position=theta)
            state, info = self.metropolis.transition(model, state, sweep, model.split(z))
        # A long trajectory for the soft directions, then a quarter turn, which renews the rest.
        jitter = uniforms[:, 1] - 0.5
        durations = jnp.stack([self.duration * (1 + jitter[0]), np.pi / 2 + jitter[1] / 2])
        sizes = self.step_size * (0.7 + 0.5 * uniforms[:, 0])
        counts = jnp.clip(jnp.ceil(durations / sizes), 1, MOST_STEPS).astype(int)
        (theta, z), (lp, energy, probability, diverging, steps, gradients) = jax.lax.scan(
            functools.partial(self._trajectory, model, state.pieces),
            (info.position, z),
            (momentum, jnp.minimum(sizes, durations / counts), counts, uniforms[:, 2]),
        )
        pieces = model.refreshed(values := model.space.values(theta), state.pieces)
        stats = {
            "lp": lp[-1],
            "acceptance_rate": probability.mean(),
            "diverging": diverging.any(),
            "energy": energy[-1],
            "n_steps": steps.sum(),
            "step_size": self.step_size,
        }
        outputs, predictor = model.outputs(values, pieces, z)
        last = [*(both[-1] for both in gradients), predictor]
        info = Info(theta, stats, info.failed, info.accepted, None, outputs, last)
        return State((theta, z), lp[-1], pieces), info

    def _trajectory(
        self,
        model: Transported,
        pieces: list[Any],
        before: tuple[Array, Array],
        given: tuple[Array, ...],
    ) -> Any:
        """The next (θ, z), and the move's statistics."""
        (theta, z), (momentum, size, steps, uniform) = before, given
        moved, zero = np.flatnonzero(~model.gradient_free()), jnp.zeros(())
        shifts, spreads = model.split(self.shift), model.split(self.spread)

        def unpack(u: list[Array]) -> tuple[Array, list[Array], Array]:
            entries, log_slope = self.warp.position(u[0])
            parts = jax.tree.map(lambda a, b, part: a + b * part, shifts, spreads, u[1:])
            return theta.at[moved].set(entries), parts, log_slope

        def log_density(u: list[Array], nudge: Array) -> tuple[Array, Array]:
            """Of u, and of (θ, z). The nudge is zero, and serves to get the gradient in θ."""
            position, parts, log_slope = unpack(u)
            values, log_prior = model.space.constrain(position.at[moved].add(nudge))
            lp = log_prior + model.join(values, model.refreshed(values, pieces), parts)
            return lp + log_slope, lp

        def evaluate(u: list[Array]) -> Any:
            both = jax.value_and_grad(log_density, (0, 1), has_aux=True)
            (value, lp), (gradient, in_theta) = both(u, jnp.zeros(len(moved)))
            return (value, (lp, in_theta)), gradient

        u = [self.warp.standardise(theta[moved]), *model.split((z - self.shift) / self.spread)]
        p = [momentum[: len(moved)], *model.split(momentum[len(moved) :])]
        start = hmc.Point(u, p, zero, (zero, u[0]), u)
        outcome = hmc.move(evaluate, start, size, steps, uniform, self.retry)
        path, accepted, probability, steps = outcome
        choose, end = functools.partial(jnp.where, accepted), path.end
        position, parts, _ = unpack(end.u)
        gradients = end.extra[1], _joined(end.gradient[1:]) / self.spread
        return (choose(position, theta), choose(_joined(parts), z)), (
            choose(end.extra[0], path.start[1][0]),
            choose(end.energy(), path.start[0]),
            probability,
            path.change > hmc.DIVERGENCE,
            steps,
            [choose(gradient, jnp.nan) for gradient in gradients],
        )


def _joined(parts: list[Array]) -> Float[Array, " white"]:
    return jnp.concatenate([part.ravel() for part in parts])
