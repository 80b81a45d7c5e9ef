"""One Hamiltonian move on a density that is nearly standard normal.

The integrator follows that Gaussian exactly, as a rotation, and takes steps only on what is left
(Shahbaba, Lan, Johnson and Neal 2014). Its step size then hardly falls with the dimension.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

DIVERGENCE = 1000.0
# A path that gains this much energy is rejected for certain, to float64 precision.
HOPELESS = 40.0
FINER = 5

# A vector in parts: XLA vectorises neither a sliced array's gradient nor what it fuses with that.
Parts = list[Array]
# u → ((log density, anything else of the point), gradient)
Evaluate = Callable[[Parts], tuple[tuple[Array, Any], Parts]]


class Point(NamedTuple):
    u: Parts
    momentum: Parts
    log_density: Float[Array, ""]
    extra: Any
    gradient: Parts

    def energy(self) -> Float[Array, ""]:
        return sum(jnp.square(part).sum() for part in self.momentum) / 2 - self.log_density


class Path(NamedTuple):
    """`start` holds the first point's energy and `extra`; `change` is infinite if it failed."""

    start: tuple[Array, Any]
    end: Point
    change: Float[Array, ""]


class Outcome(NamedTuple):
    """`probability` is that of the first try, and `steps` counts all tries."""

    path: Path
    accepted: Bool[Array, ""]
    probability: Float[Array, ""]
    steps: Int[Array, ""]


def _where(condition: Array, new: Any, old: Any) -> Any:
    return jax.tree.map(functools.partial(jnp.where, condition), new, old)


def integrate(evaluate: Evaluate, point: Point, size: Array, steps: Array) -> Path:
    """From the point's u and momentum; its other fields only give their shapes."""
    cos, sin = jnp.cos(size), jnp.sin(size)

    def leap(index: Array, carry: tuple[Point, Any]) -> tuple[Point, Any]:
        # The first leap turns by nothing, so that the gradient is compiled only once.
        (u, p, *_), first = carry
        c, s = jnp.where(index == 0, 1.0, cos), jnp.where(index == 0, 0.0, sin)
        turned = jax.tree.map(lambda u, p: c * u + s * p, u, p)
        value, gradient = evaluate(turned)
        kick = jnp.where(index % steps == 0, size / 2, size)
        p = jax.tree.map(lambda u, p, v, g: c * p - s * u + kick * (g + v), u, p, turned, gradient)
        return Point(turned, p, *value, gradient), _where(index == 0, value, first)

    blank = point.log_density, point.extra
    end, (log_density, extra) = jax.lax.fori_loop(0, steps + 1, leap, (point, blank))
    energy = point._replace(log_density=log_density).energy()
    change = jnp.nan_to_num(end.energy() - energy, nan=jnp.inf, neginf=jnp.inf)
    return Path((energy, extra), end, change)


def move(
    evaluate: Evaluate, start: Point, size: Array, steps: Array, uniform: Array, retry: Array
) -> Outcome:
    """A Metropolis-corrected path. With `retry`, a hopeless one is tried again in finer steps.

    That is delayed rejection (Modi, Barnett and Carpenter 2023). It stays exact because the second
    path is taken only if, from its end, the way back in coarse steps is hopeless too. So the chain
    can enter corners that are too narrow for its step size.
    """
    coarse, fine, back, done = range(4)

    def attempt(carry: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        stage, before = carry
        end, finer = before.path.end, jnp.where(stage == fine, FINER, 1)
        returning = end._replace(momentum=[-part for part in end.momentum])
        origin = _where(stage == back, returning, start)
        path = integrate(evaluate, origin, size / finer, steps * finer)
        probability, hopeless = jnp.exp(jnp.minimum(-path.change, 0.0)), path.change > HOPELESS
        accepted = jnp.where(stage == back, hopeless, uniform < probability)
        onward = jnp.where(stage == coarse, retry & hopeless, accepted)
        return jnp.where(onward, stage + 1, done), Outcome(
            _where(stage == back, before.path, path),
            accepted,
            jnp.where(stage == coarse, probability, before.probability),
            before.steps + steps * finer,
        )

    zero = jnp.zeros(())
    blank = Outcome(Path((zero, start.extra), start, zero), zero > 0, zero, 0 * steps)
    return jax.lax.while_loop(lambda carry: carry[0] < done, attempt, (0 * steps, blank))[1]
