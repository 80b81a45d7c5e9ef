"""The transport sampler as a NumPyro `MCMCKernel`."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro.infer.mcmc import MCMCKernel

from fanova_jax.errors import InputError, warn
from fanova_jax.inference.chains import State
from fanova_jax.inference.fitting import TRANSPORT_WARMUP
from fanova_jax.inference.options import Options
from fanova_jax.inference.runner import Runner
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport.pilot import Pilot, unpiloted
from fanova_jax.inference.transport.warmup import transport_chains
from fanova_jax.models.base import Model
from fanova_jax.models.computation import Sampled


class AdaptState(NamedTuple):
    step_size: Array


class TransportState(NamedTuple):
    """`z` holds every site of the model's `numpyro_model`. The statistics are named as NUTS's."""

    i: Array
    z: dict[str, Array]
    potential_energy: Array
    accept_prob: Array
    diverging: Array
    num_steps: Array
    chain: State
    rng_key: Array
    energy: Array
    mean_accept_prob: Array
    adapt_state: AdaptState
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

    def __init__(self, model: Model, seed: int = 0, warmup: int = TRANSPORT_WARMUP) -> None:
        if not isinstance(getattr(model, "computation", None), Sampled):
            raise InputError(
                "The transport sampler is for a model of counts or points. For a Gaussian one, "
                "run NUTS on model.numpyro_model."
            )
        options = Options(seed=seed, warmup=warmup, progress=False)
        with computing():
            transported, start = unpiloted(model.latent)
            with Runner(transported, options) as runner:
                pilot = Pilot(runner, transported, start)
                chains, self._kernel = transport_chains(pilot, warmup)
        self._owner, self._transported = model, pilot.model
        self._start = chains.positions[0].position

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

    def init(
        self, rng_key: Array, num_warmup: int, init_params: Any, model_args: Any, model_kwargs: Any
    ) -> TransportState:
        if jnp.result_type(float) != jnp.float64:
            raise InputError("The transport needs float64 precision: call numpyro.enable_x64().")
        if jax.random.key_data(rng_key).ndim > 1:
            raise InputError('Use chain_method="sequential" or "parallel" with this kernel.')
        model = self._transported

        @jax.jit
        def start(theta: Array, z: Array, key: Array, given: dict[str, Array]) -> TransportState:
            values = model.space.values(theta := model.space.moved(theta, given))
            chain = State((theta, z), jnp.array(-np.inf, float), model.pieces(values))
            count, zero = jnp.zeros((), int), jnp.zeros(())
            return TransportState(
                i=count,
                z=model.sites(values, chain.pieces, z),
                potential_energy=zero,
                accept_prob=zero,
                diverging=count > 0,
                num_steps=count,
                chain=chain,
                rng_key=key,
                energy=zero,
                mean_accept_prob=zero,
                adapt_state=AdaptState(jnp.asarray(self._kernel.step_size)),
                num_warmup=count + num_warmup,
            )

        return start(*self._start, rng_key, self._hyperparameters_of(init_params))

    def _hyperparameters_of(self, init_params: Any) -> dict[str, Array]:
        names = self._transported.space.names
        if init_params is None:
            return {}
        given = init_params if isinstance(init_params, Mapping) else {"an array": init_params}
        if unused := [name for name in given if name not in names]:
            warn(
                f"Of init_params, {', '.join(unused)} cannot be used: the fields start near their "
                f"mode. Give a dict of hyperparameters, which are {', '.join(names) or 'none'}."
            )
        return {name: value for name, value in given.items() if name in names}

    def sample(self, state: TransportState, model_args: Any, model_kwargs: Any) -> TransportState:
        (key, later), model = jax.random.split(state.rng_key), self._transported
        chain, info = jax.tree.map(jnp.asarray, self._kernel).step(model, key, state.chain)
        # As for NUTS, the mean starts again when warm-up ends.
        count = 1 + jnp.where(state.i < state.num_warmup, state.i, state.i - state.num_warmup)
        mean, stats = state.mean_accept_prob, info.stats
        return state._replace(
            i=state.i + 1,
            z=model.sites(info.outputs.values, chain.pieces, chain.position[1]),
            potential_energy=-stats["lp"],
            accept_prob=stats["acceptance_rate"],
            diverging=stats["diverging"],
            num_steps=stats["n_steps"],
            chain=chain,
            rng_key=later,
            energy=stats["energy"],
            mean_accept_prob=mean + (stats["acceptance_rate"] - mean) / count,
        )
