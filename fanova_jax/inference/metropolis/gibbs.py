"""The sampler of a model that is Gaussian given latent variables, as a Student one is.

A step moves the hyperparameters with the effects integrated out, draws the effects, and moves the
latent variables. Each leaves the joint posterior as it is.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from fanova_jax.effects.parameters import Noise
from fanova_jax.inference.chains import Info, State
from fanova_jax.inference.metropolis.kernel import Metropolis


class Place(NamedTuple):
    """Where a chain is. Of the latent variables, only their running `total` is kept."""

    theta: Float[Any, " entry"]
    latent: Float[Any, "*latent"]
    total: Float[Any, "*latent"]


class KeyedNoise(Noise):
    """Standard normal numbers that are drawn as they are asked for."""

    def __init__(self, key: PRNGKeyArray) -> None:
        self.key, self.used = key, 0

    def take(self, *shape: int) -> Array:
        self.used += 1
        return jax.random.normal(jax.random.fold_in(self.key, self.used), shape)


class Gibbs(Metropolis):
    """Its model is `Augmented`, and its position a `Place`."""

    def init(self, model: Any, position: Any) -> State:
        return State(position, jnp.full((), -jnp.inf))

    def noise(self, key: PRNGKeyArray) -> Any:
        first, second = jax.random.split(key)
        return super().noise(first), jax.random.key_data(second)

    def noises(self, keys: Any, count: int) -> Any:
        return super().noises(keys, count), keys[:count]

    def moves(self, noise: Any) -> Any:
        return super().moves(noise[0]), noise[1]

    def transition(
        self, model: Any, state: State, moves: Any, latent: Any = None
    ) -> tuple[State, Info]:
        theta, latent, total = state.position
        first, second = jax.random.split(jax.random.wrap_key_data(moves[1], impl="threefry2x32"))
        given = model.given(latent)
        after, info = super().transition(given, super().init(given, theta), moves[0])
        outputs, moved, log_prior = model.renewed(latent, after.position, KeyedNoise(first), second)
        lp = after.log_density + log_prior
        place = Place(after.position, moved, total + moved)
        return State(place, lp), info._replace(stats=info.stats | {"lp": lp}, outputs=outputs)
