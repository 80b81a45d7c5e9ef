"""Fits a Gaussian model: sample the hyperparameters, then draw the effects given each sample."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array

from fanova_jax.compiling import call_compiled, stable_jit
from fanova_jax.effects.gaussian.marginal import Marginal, Noise
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.blockwise import BlockwiseChains, failure_doubts
from fanova_jax.inference.chains import Runner, padded, repeat
from fanova_jax.inference.lengthen import Keeper, lengthen
from fanova_jax.inference.metropolis import EVERYTHING
from fanova_jax.inference.mode import Mode, find_mode
from fanova_jax.inference.nuts import Frame, NutsChains, hidden_divergences
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.pareto import laplace_check
from fanova_jax.inference.walker import Walker

# Jumps lose to NUTS when a block has more entries than this, as a large LKJ matrix does.
LARGEST_BLOCK = 6
# Operations in one call of compiled code, and bytes of one chain's chunk of effects.
CALL_FLOPS, CHUNK_BYTES = 3e10, 3e7
CHEAP_FLOPS = 2e7

Converged = Callable[[np.ndarray], bool]


def fit_collapsed(
    model: Marginal,
    guesses: Mapping[str, Any],
    flops: float,
    options: Options,
    draws: int,
    converged: Converged | None,
) -> Samples:
    """`flops` is the cost of one likelihood; `converged` judges (chain, draw, entry) positions."""
    with Runner(model, options) as runner:
        effects = _Effects(runner, model, flops)
        if model.space.size:
            start = call_compiled(ParameterSpace.start, model.space, guesses)
            kept, run, doubts = _hyperparameters(runner, model, start, flops, draws, converged)
        else:
            kept = {"position": np.zeros((options.chains, draws, 0))}
            run, doubts = {"method": "exact", "warmup": 0, "thinning": 1}, []
        values, outputs = effects.draw(kept.pop("position"))
    return Samples(values, outputs, kept, run, doubts)


def _hyperparameters(
    runner: Runner,
    model: Marginal,
    start: np.ndarray,
    flops: float,
    draws: int,
    converged: Converged | None,
) -> tuple[dict[str, np.ndarray], dict[str, Any], list[str]]:
    options, masks = runner.options, model.space.blocks()
    method = options.method
    if method == "auto":
        method = "metropolis" if masks.sum(axis=1).max() <= LARGEST_BLOCK else "nuts"
    walker = Walker(runner, masks)
    mode = find_mode(walker, start, jointly=method != "metropolis")
    if method == "laplace":
        return _laplace(walker, mode, draws)
    cheap, per_call = flops < CHEAP_FLOPS, int(np.clip(CALL_FLOPS / (3 * flops), 2, 500))
    judge = converged and (lambda kept: converged(kept["position"]))
    if method == "nuts":
        warmup = 300 if options.warmup is None else options.warmup
        frame = Frame(
            mode.position, np.linalg.cholesky(mode.covariance), warmup, max(1, per_call // 10)
        )
        nuts = NutsChains(runner, frame)
        kept, thinning = lengthen(nuts.run, draws, 1, judge)
        doubts = hidden_divergences(nuts.divergences, kept["diverging"])
    else:
        warmup = (250 if cheap else 100) if options.warmup is None else options.warmup
        chains = BlockwiseChains(walker, mode, per_call)
        warmup = chains.warm_up(warmup, extend=options.warmup is None)
        kept, thinning = lengthen(
            chains.run, draws, 2 if cheap else 1, judge, lambda kept: chains.refit(kept["position"])
        )
        kept["acceptance_rate"] = kept.pop("accepted").mean(axis=-1)
        doubts = failure_doubts(chains.failures, chains.proposals)
    return kept, {"method": method, "warmup": warmup, "thinning": thinning}, doubts


def _laplace(
    walker: Walker, mode: Mode, draws: int
) -> tuple[dict[str, np.ndarray], dict[str, Any], list[str]]:
    generators = walker.runner.options.generators(1)
    white = np.array([random.standard_normal((draws, len(mode.position))) for random in generators])
    shifts = white @ np.linalg.cholesky(mode.covariance).T
    lp = walker.around(mode.position, EVERYTHING, shifts)
    shape, doubts = laplace_check(lp + (white**2).sum(axis=-1) / 2)
    run = {"method": "laplace", "warmup": 0, "thinning": 1, "pareto_k": shape}
    return {"position": mode.position + shifts, "lp": lp}, run, doubts


def _one_draw(model: Marginal, position: Array, noise: Noise) -> Any:
    values = model.space.values(position)
    return values, model.draw(values, noise)


def draw_effects(model: Marginal, count: Array, own: tuple[Array, Array]) -> list[Array]:
    def body(carry: None, given: tuple[Array, Array]) -> tuple[None, Any]:
        return carry, _one_draw(model, given[0], Noise(given[1]))

    return jax.tree.leaves(repeat(body, None, own, count)[1])


@stable_jit
def _draw_shapes(model: Marginal) -> tuple[Any, Array]:
    noise = Noise(None)
    return _one_draw(model, jax.numpy.zeros(model.space.size), noise), jax.numpy.zeros(noise.used)


class _Effects:
    """Draws effects in chunks of bounded size, with the program compiled while the chains run."""

    def __init__(self, runner: Runner, model: Marginal, flops: float) -> None:
        shapes, white = eqx.filter_eval_shape(_draw_shapes, model)
        self.runner, self.structure, self.white = runner, jax.tree.structure(shapes), white.size
        size = 8 * (white.size + sum(leaf.size for leaf in jax.tree.leaves(shapes)))
        self.chunk = int(np.clip(min(CHUNK_BYTES / size, CALL_FLOPS / (3 * flops)), 1, 500))
        own = np.zeros((self.chunk, model.space.size)), np.zeros((self.chunk, self.white))
        runner.warm(draw_effects, np.asarray(0), own)

    def draw(self, positions: np.ndarray) -> Any:
        keeper, generators = Keeper(positions.shape[1], 1), self.runner.options.generators(2)
        for chunk in self.runner.chunks("Drawing effects", positions.shape[1], self.chunk):
            count = chunk.stop - chunk.start
            own = [
                (
                    padded(chain[chunk], self.chunk),
                    padded(random.standard_normal((count, self.white)), self.chunk),
                )
                for chain, random in zip(positions, generators, strict=True)
            ]
            arrays = self.runner.stacked(draw_effects, np.asarray(count), own)
            if not all(np.isfinite(array).all() for array in arrays):
                raise InputError(
                    "The effects could not be drawn in float64 precision. Add White() to the "
                    "residual's kernel, use a rougher kernel, or give Vecchia more neighbours."
                )
            keeper.add(chunk, arrays)
        return jax.tree.unflatten(self.structure, keeper.kept)
