"""The transport sampler as a NumPyro `MCMCKernel`."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.chains import Runner
from fanova_jax.inference.latent import WARMUP, tuned_chains
from fanova_jax.inference.metropolis import State
from fanova_jax.inference.options import Options
from fanova_jax.inference.pilot import Pilot, unpiloted
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport import Chain, Transport


class TransportState(NamedTuple):
    """`z` holds the hyperparameters and effects, named as in the model's `numpyro_model`."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    chain: Chain
    factors: State
    rng_key: Array


class TransportKernel(MCMCKernel):
    """For `numpyro.infer.MCMC`, on a count or point-pattern model of this package.

    Making the kernel finds the surrogate and tunes the sampler, from `seed` and for `warmup`
    sweeps. NumPyro's own warm-up then only lets its chains part from their common start.
    """

    def __init__(self, model: Any, seed: int = 0, warmup: int = WARMUP) -> None:
        if getattr(model, "family", None) is None:
            raise InputError(
                "The transport sampler is for a model of counts or points. For a Gaussian one, "
                "run NUTS on model.numpyro_model."
            )
        options = Options(seed=seed, warmup=warmup, progress=False)
        with computing():
            transported, start = unpiloted(model.latent, ParameterSpace.of(model.latent))
            with Runner(transported, options) as runner:
                self._tuned = tuned_chains(Pilot(runner, transported, start), warmup)

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def _kernel(self) -> Transport:
        return Transport(self._tuned.model, jax.tree.map(jnp.asarray, self._tuned.tuning))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> TransportState:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("The transport needs float64 precision: call numpyro.enable_x64().")
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError('Use chain_method="sequential" or "parallel" with this kernel.')
        chain, model = jax.tree.map(jnp.asarray, self._tuned.chains[0]), self._tuned.model

        @jax.jit
        def start(chain: Chain, key: Array) -> TransportState:
            values = model.space.values(chain.position)
            factors = State(chain.position, jnp.zeros(()), model.pieces(values))
            sites = _sites(model.outputs(values, factors.pieces, model.split(chain.z)))
            count, zero = jnp.zeros((), int), jnp.zeros(())
            return TransportState(count, sites, zero, zero, count > 0, count, chain, factors, key)

        return start(chain, rng_key)

    def sample(self, state: TransportState, model_args: Any, model_kwargs: Any) -> TransportState:
        random = _Generator(state.rng_key)
        chance = jax.tree.map(
            lambda part: jnp.asarray(part[0]), self._tuned.chance(random, np.zeros(1))
        )
        factors, chain, sweep, _ = self._kernel().step(
            state.factors, state.chain, chance, state.i == 0
        )
        stats = -sweep.lp, sweep.acceptance_rate, sweep.diverging, sweep.n_steps
        return TransportState(
            state.i + 1, _sites(sweep.outputs), *stats, chain, factors, random.key
        )


def _sites(outputs: Any) -> dict[str, Array]:
    values, (_, effects) = outputs
    return values | effects


class _Generator:
    """Those methods of a NumPy generator that a sweep calls, on a JAX key."""

    def __init__(self, key: Array) -> None:
        self.key = key

    def _next(self) -> Array:
        self.key, key = jax.random.split(self.key)
        return key

    def standard_normal(self, size: tuple[int, ...]) -> Array:
        return jax.random.normal(self._next(), size)

    def standard_exponential(self, size: tuple[int, ...]) -> Array:
        return jax.random.exponential(self._next(), size)

    def chisquare(self, freedom: float, size: tuple[int, ...]) -> Array:
        return jax.random.chisquare(self._next(), freedom, size)

    def gumbel(self, size: tuple[int, ...]) -> Array:
        return jax.random.gumbel(self._next(), size)

    def random(self, size: tuple[int, ...]) -> Array:
        return jax.random.uniform(self._next(), size)
