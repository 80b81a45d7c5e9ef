"""The transport sampler as a NumPyro `MCMCKernel`."""

import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.adaptation import sweep_chance
from fanova_jax.inference.chains import Runner
from fanova_jax.inference.latent import WARMUP, tuned_chains
from fanova_jax.inference.metropolis import State
from fanova_jax.inference.options import Options
from fanova_jax.inference.pilot import Pilot, unpiloted
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport import Chain, Transport


class Adaptation(NamedTuple):
    step_size: Array


class TransportState(NamedTuple):
    """`z` holds every site of the model's `numpyro_model`. The statistics are named as NUTS's."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    chain: Chain
    factors: State
    rng_key: Array
    energy: Array
    mean_accept_prob: Array
    adapt_state: Adaptation
    num_warmup: Array

    def __getitem__(self, index: Any) -> Any:
        # NumPyro looks here for an extra field that is no attribute.
        if isinstance(index, str):
            raise InputError(
                f"TransportKernel has no extra field {index!r}. It has potential_energy, energy, "
                "accept_prob, mean_accept_prob, diverging, num_steps and adapt_state.step_size."
            )
        return tuple.__getitem__(self, index)


class TransportKernel(MCMCKernel):
    """For `numpyro.infer.MCMC`, on a count or point-pattern model of this package.

    Making the kernel finds the surrogate and tunes the sampler, from `seed` and for `warmup`
    sweeps. NumPyro's own warm-up then only lets its chains part from their common start.
    `init_params` may give hyperparameters, unconstrained as for NUTS; the fields then start near
    their mode given those.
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
                tuned = tuned_chains(Pilot(runner, transported, start), warmup)
        self._owner, self._transported = model, tuned.model
        self._tuning, self._schedule, self._start = tuned.tuning, tuned.schedule, tuned.chains[0]

    @property
    def model(self) -> Callable[[], None]:
        """The NumPyro model whose sites the draws are, which ArviZ asks a kernel for."""
        return self._owner.numpyro_model

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def _kernel(self) -> Transport:
        return Transport(self._transported, jax.tree.map(jnp.asarray, self._tuning))

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> TransportState:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("The transport needs float64 precision: call numpyro.enable_x64().")
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError('Use chain_method="sequential" or "parallel" with this kernel.')
        chain, model = jax.tree.map(jnp.asarray, self._start), self._transported

        @jax.jit
        def start(chain: Chain, key: Array, given: dict[str, Array]) -> TransportState:
            chain = chain._replace(position=model.space.moved(chain.position, given))
            values = model.space.values(chain.position)
            factors = State(chain.position, jnp.zeros(()), model.pieces(values))
            count, zero = jnp.zeros((), int), jnp.zeros(())
            return TransportState(
                i=count,
                z=model.sites(values, factors.pieces, model.split(chain.z)),
                potential_energy=zero,
                accept_prob=zero,
                diverging=count > 0,
                num_steps=count,
                chain=chain,
                factors=factors,
                rng_key=key,
                energy=zero,
                mean_accept_prob=zero,
                adapt_state=Adaptation(jnp.exp(chain.log_step)),
                num_warmup=count + num_warmup,
            )

        return start(chain, rng_key, self._hyperparameters_of(init_params))

    def _hyperparameters_of(self, init_params: Any) -> dict[str, Array]:
        names = self._transported.space.names
        if init_params is None:
            return {}
        given = init_params if isinstance(init_params, Mapping) else {"an array": init_params}
        if unused := [name for name in given if name not in names]:
            warnings.warn(
                f"Of init_params, {', '.join(unused)} cannot be used: the fields start near their "
                f"mode. Give a dict of hyperparameters, which are {', '.join(names) or 'none'}.",
                FanovaWarning,
                stacklevel=2,
            )
        return {name: own for name, own in given.items() if name in names}

    def sample(self, state: TransportState, model_args: Any, model_kwargs: Any) -> TransportState:
        random, model = _Generator(state.rng_key), self._transported
        chances = sweep_chance(self._schedule, self._tuning, random, np.zeros(1))
        chance = jax.tree.map(lambda part: jnp.asarray(part[0]), chances)
        factors, chain, sweep, _ = self._kernel().step(
            state.factors, state.chain, chance, state.i == 0
        )
        # As for NUTS, the mean starts again when warm-up ends.
        count = 1 + jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup)
        mean = state.mean_accept_prob
        return state._replace(
            i=state.i + 1,
            z=model.sites(sweep.outputs[0], factors.pieces, model.split(chain.z)),
            potential_energy=-sweep.lp,
            accept_prob=sweep.acceptance_rate,
            diverging=sweep.diverging,
            num_steps=sweep.n_steps,
            chain=chain,
            factors=factors,
            rng_key=random.key,
            energy=sweep.energy,
            mean_accept_prob=mean + (sweep.acceptance_rate - mean) / count,
            adapt_state=Adaptation(sweep.step_size),
        )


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
