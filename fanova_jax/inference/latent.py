"""Fits a model whose fields are sampled, by the transport sampler, plain NUTS or Laplace."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.compiling import call_compiled
from fanova_jax.effects.gaussian.marginal import Noise
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.transported import white_sizes
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.inference.adaptation import TransportChains
from fanova_jax.inference.blockwise import failure_doubts
from fanova_jax.inference.chains import Runner, padded, repeat
from fanova_jax.inference.lengthen import Keeper, lengthen
from fanova_jax.inference.metropolis import EVERYTHING
from fanova_jax.inference.mode import newton_round
from fanova_jax.inference.nuts import Frame, NutsChains, hidden_divergences
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.pareto import laplace_check
from fanova_jax.inference.pilot import Pilot, unpiloted
from fanova_jax.inference.walker import Walker
from fanova_jax.kernels.parameters import bind

WARMUP = 250
# With this few latent variables a sweep is cheap enough to make two for each draw by default.
FEW_LATENTS = 5000
STATS = ("lp", "acceptance_rate", "diverging", "energy", "n_steps", "step_size")


def fit_latent(
    latent: Latent,
    space: ParameterSpace,
    options: Options,
    draws: int,
    converged: Callable[[Any], bool] | None,
) -> Samples:
    """`converged` judges a pytree of (chain, draw, …) arrays: the values and the outputs."""
    if options.method == "nuts":
        return _fit_nuts(latent, space, options, draws)
    model, start = unpiloted(latent, space)
    with Runner(model, options) as runner:
        pilot = Pilot(runner, model, start)
        if options.method == "laplace":
            pilot.run(within=0.05)  # a sampler corrects a rough mode, but here it is the answer
            return _laplace(pilot, draws)
        warmup = WARMUP if options.warmup is None else options.warmup
        chains = tuned_chains(pilot, warmup)
        kept, thinning = lengthen(
            chains.run,
            draws,
            2 if converged and model.white_size <= FEW_LATENTS else 1,
            converged and (lambda kept: converged(kept.outputs)),
            chains.refit,
        )
    doubts = failure_doubts(chains.failures, chains.proposals) + hidden_divergences(
        chains.divergences, kept.diverging
    )
    run = {"method": "transport", "warmup": warmup, "thinning": thinning}
    return Samples(
        kept.outputs[0], kept.outputs[1], {name: getattr(kept, name) for name in STATS}, run, doubts
    )


def tuned_chains(pilot: Pilot, warmup: int) -> TransportChains:
    """Run the pilot, and warm the transport sampler up about it."""
    pilot.run(meanwhile=lambda: TransportChains(pilot).warm())
    chains = TransportChains(pilot)
    chains.warm_up(warmup, pilot.widest_spread())
    return chains


def _laplace(pilot: Pilot, draws: int) -> Samples:
    """θ from its normal approximation, and z from the one at the mode, by conjugate gradients."""
    runner, space, mode = pilot.runner, pilot.model.space, pilot.mode
    if space.size:
        mode = newton_round(Walker(runner, space.blocks()), mode, [EVERYTHING])[0]
    keeper, generators = Keeper(draws, 1), runner.options.generators(1)
    root = np.linalg.cholesky(mode.covariance)
    for chunk in runner.chunks("Drawing", draws, 1):
        whites = [random.standard_normal(space.size) for random in generators]
        noises = [
            pilot.zero._replace(noise=random.standard_normal(pilot.zero.noise.shape))
            for random in generators
        ]
        drawn = pilot.ask([(pilot.mode.position, request) for request in noises])
        pairs = list(zip(whites, drawn, strict=True))
        answers = pilot.ask(
            [
                (mode.position + root @ white, pilot.zero._replace(z=own.step))
                for white, own in pairs
            ],
            0,
        )
        each = [
            (
                answer.outputs,
                answer.log_density,
                answer.log_density + (white @ white + own.decrement) / 2,
            )
            for answer, (white, own) in zip(answers, pairs, strict=True)
        ]
        keeper.add(chunk, jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *each))
    (values, outputs), lp, log_ratios = keeper.kept
    shape, doubts = laplace_check(log_ratios)
    return Samples(
        values,
        outputs,
        {"lp": lp},
        {"method": "laplace", "warmup": 0, "thinning": 1, "pareto_k": shape},
        doubts,
    )


class NonCentred(eqx.Module):
    """The plain form for NUTS: θ, then every block's white noise."""

    latent: Latent
    space: ParameterSpace

    def _build(self, position: Float[Array, " entry"]) -> Any:
        values, log_prior = self.space.constrain(position[: self.space.size])
        bound, noise = bind(self.latent, values), Noise(position[self.space.size :])
        return values, log_prior, bound, *bound.from_white(lambda _, shape: noise.take(*shape))

    def log_density(self, position: Float[Array, " entry"]) -> Float[Array, ""]:
        _, log_prior, bound, predictor, _ = self._build(position)
        return (
            log_prior
            - jnp.square(position[self.space.size :]).sum() / 2
            + bound.log_likelihood(predictor)
        )

    def outputs(self, position: Float[Array, " entry"]) -> Any:
        values, _, bound, _, drawn = self._build(position)
        return values, bound.report(drawn, bound.coefficients)


def plain_outputs(model: NonCentred, count: Array, positions: Array) -> list[Array]:
    return jax.tree.leaves(
        repeat(lambda _, own: (None, model.outputs(own)), None, positions, count)[1]
    )


def _fit_nuts(latent: Latent, space: ParameterSpace, options: Options, draws: int) -> Samples:
    model, chunk_size = NonCentred(latent, space), 50
    white = sum(
        block.count * size for block, size in zip(latent.blocks, white_sizes(latent), strict=True)
    )
    centre = np.concatenate([call_compiled(ParameterSpace.start, space, {}), np.zeros(white)])
    warmup = 1000 if options.warmup is None else options.warmup
    with Runner(model, options) as runner:
        chains = NutsChains(
            runner, Frame(centre, np.ones(len(centre)), warmup, chunk_size), spread=0.3
        )
        kept, keeper = chains.run(draws, 1), Keeper(draws, 1)
        positions = kept.pop("position")
        for chunk in runner.chunks("Drawing effects", draws, chunk_size):
            own = [padded(chain[chunk], chunk_size) for chain in positions]
            keeper.add(
                chunk, runner.stacked(plain_outputs, np.asarray(chunk.stop - chunk.start), own)
            )
    structure = jax.tree.structure(eqx.filter_eval_shape(NonCentred.outputs, model, centre))
    values, outputs = jax.tree.unflatten(structure, keeper.kept)
    return Samples(values, outputs, kept, {"method": "nuts", "warmup": warmup, "thinning": 1}, [])
