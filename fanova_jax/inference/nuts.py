"""NumPyro's NUTS as a `Sampler`. Its state holds its adaptation, for `warmup` steps."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray
from numpyro.infer import NUTS

from fanova_jax.inference.chains import Chains, Info, Sampler, State
from fanova_jax.inference.runner import Runner

TARGET_ACCEPTANCE = 0.9


class Nuts(Sampler):
    """It moves u, where position = centre + scale · u, so u should be about standard normal.

    A matrix `scale` goes with a dense mass matrix, and a vector with a diagonal one.
    """

    centre: Float[Any, " entry"]
    scale: Float[Any, "entry *entry"]
    warmup: int

    def init(self, model: Any, position: Any) -> State:
        return State(position, -position.potential_energy)

    def noise(self, key: PRNGKeyArray) -> Array:
        return jax.random.bits(key, (2,), jnp.uint32)

    def transition(self, model: Any, state: State, moves: Array) -> tuple[State, Info]:
        # NumPyro builds a kernel's adaptation in `init`; the state made here is never computed.
        kernel, _ = self.start(model, jnp.zeros_like(self.centre))
        after = kernel.sample(state.position._replace(rng_key=moves), (), {})
        stats = {
            "lp": -after.potential_energy,
            "acceptance_rate": after.accept_prob,
            "diverging": after.diverging,
            "energy": after.energy,
            "n_steps": after.num_steps,
            "step_size": after.adapt_state.step_size,
        }
        return self.init(model, after), Info(self._position(after.z), stats)

    def start(self, model: Any, u: Array) -> tuple[NUTS, Any]:
        kernel = NUTS(
            potential_fn=lambda u: -model.log_density(self._position(u)),
            step_size=0.5,
            dense_mass=self.scale.ndim == 2,
            target_accept_prob=TARGET_ACCEPTANCE,
        )
        return kernel, kernel.init(jnp.zeros(2, jnp.uint32), self.warmup, u, (), {})

    def _position(self, u: Float[Array, " entry"]) -> Float[Array, " entry"]:
        return self.centre + (self.scale @ u if self.scale.ndim == 2 else self.scale * u)


def first_state(model: Any, sampler: Nuts, u: Array) -> Any:
    return sampler.start(model, u)[1]


def nuts_chains(runner: Runner, sampler: Nuts, length: int, spread: float = 1.0) -> Chains:
    """Warmed up, from starts that have the sd `spread` in u."""
    size = len(sampler.centre)
    starts = [spread * random.standard_normal(size) for random in runner.options.generators(1)]
    chains = Chains(runner, sampler, runner.each(first_state, sampler, starts), length)
    if sampler.warmup:
        chains.run(1, "Warming up", sampler.warmup)
    return chains
