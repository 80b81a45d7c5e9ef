"""From a density to its draws: finds the mode, chooses a sampler, and runs its chains."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fanova_jax.compiling import call_compiled, stable_jit
from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian import cubics
from fanova_jax.effects.gaussian.marginal import Augmented, Marginal
from fanova_jax.effects.gaussian.planning import Candidate, finer_cubics
from fanova_jax.effects.gaussian.tailed import Tailed
from fanova_jax.effects.latent.density import NonCentred
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.padding import grown
from fanova_jax.effects.parameters import SINGLE_PRECISION_SITES, Noise, Outputs, ParameterSpace
from fanova_jax.effects.spread.tails import SHARE
from fanova_jax.effects.stacked.model import Stacked
from fanova_jax.errors import InputError
from fanova_jax.inference.chains import Chains, Info, Trace
from fanova_jax.inference.metropolis.gibbs import Gibbs, Place
from fanova_jax.inference.metropolis.mode import (
    MetropolisProbe,
    Mode,
    find_mode,
    has_settled,
    newton_round,
)
from fanova_jax.inference.metropolis.proposals import EVERYTHING
from fanova_jax.inference.metropolis.stacked import StackedProbe
from fanova_jax.inference.metropolis.warmup import Tuner, spread_starts
from fanova_jax.inference.nuts import Nuts, nuts_chains
from fanova_jax.inference.options import Options, Samples, Shortfall
from fanova_jax.inference.pareto import RELIABLE_K, smoothed_weights
from fanova_jax.inference.runner import Runner, repeat, stacked
from fanova_jax.inference.transport.pilot import Pilot, unpiloted
from fanova_jax.inference.transport.warmup import retuned, transport_chains

# Metropolis loses to NUTS when a block has more entries than this, as a large LKJ matrix does.
LARGEST_BLOCK = 6
# Operations in one call of compiled code, and bytes of one chain's chunk of effects.
CALL_FLOPS, CHUNK_BYTES = 3e10, 3e7
# A likelihood this cheap affords a long warm-up.
CHEAP_FLOPS = 2e7
# One that is cheaper than this does not repay a screen on its proposals.
SCREENED_FLOPS = 2e6
# A likelihood that costs next to nothing, or this few latent variables, afford two sweeps a draw.
SLIGHT_FLOPS, FEW_LATENTS = 3e5, 5000
TRANSPORT_WARMUP = 250
# How often a stacked model's guesses are drawn anew, and its mode found again.
REFILLS = 2
# A stacked model that is cheaper than this gets as many moves as its sweep has room for.
TRIFLING_FLOPS = 1e5
# Single precision rounds an effect of so many posterior sds by under a thousandth of one.
MOST_SDS = 1e4
# Steps in one call, where each keeps its effects.
MOST_KEPT_STEPS = 50
# A pilot's few draws measure the loss roughly, so it has to be well within what a fit tolerates.
PILOT_DRAWS, PILOT_LOSS = 25, 0.6 * cubics.TOLERATED

Drawable = Marginal | NonCentred | Tailed


def suits_metropolis(space: ParameterSpace) -> bool:
    return 0 < space.blocks().sum(axis=1).max(initial=0) <= LARGEST_BLOCK


def fit_collapsed(
    model: Marginal,
    guesses: Mapping[str, Any],
    flops: float,
    options: Options,
    draws: int,
    shortfall: Shortfall,
) -> Samples:
    """Sample the hyperparameters, then the effects given each. One likelihood costs `flops`."""
    per_call = int(np.clip(CALL_FLOPS / (3 * flops), 2, 500))
    masks, method = model.space.blocks(), options.method
    with Runner(model, options, flops < CHEAP_FLOPS or model.engine.has_small_loops) as runner:
        if model.space.size:
            probe = MetropolisProbe(runner, masks, flops >= SCREENED_FLOPS)
            probe.warm()  # first, since all else waits for it
        level = float(np.abs(model.spec.y).max())
        outputs_at = _output_drawer(runner, model, model.space.size, per_call, level)
        if not model.space.size:
            return Samples(outputs_at(np.zeros((options.chains, draws, 0))), {}, _run("exact"), [])
        if method == "auto":
            method = "metropolis" if suits_metropolis(model.space) else "nuts"
        mode = find_mode(probe, _start(model.space, guesses), jointly=method != "metropolis")
        root = np.linalg.cholesky(mode.covariance)
        if method == "laplace":
            white = np.array([r.standard_normal((draws, len(root))) for r in options.generators(1)])
            lp = probe.around(mode.position, EVERYTHING, white @ root.T)
            return _laplace(outputs_at(mode.position + white @ root.T), lp, (white**2).sum(axis=-1))
        if method == "nuts":
            sampler = Nuts(mode.position, root, _warmup(options, 300))
            chains = nuts_chains(runner, sampler, max(1, per_call // 10))
            kept, run, doubts = _sampled(chains, method, draws, 1, shortfall)
        else:
            moves, thinning = probe.sampler_about(mode), 2 if flops < SLIGHT_FLOPS else 1
            chains = Chains(runner, moves, spread_starts(probe, mode), moves.length, per_call)
            share = _wanted(flops) / (options.chains * draws * thinning)
            tuner = Tuner(chains, mode, flops >= CHEAP_FLOPS)
            tuner.warm_up(_sweeps(model.space, flops), share)
            kept, run, doubts = _sampled(chains, method, draws, thinning, shortfall, tuner)
        return Samples(outputs_at(kept.position), kept.stats, run, doubts)


def fit_on_cubics(
    spec: Specification,
    engine: Candidate,
    options: Options,
    sample: Callable[[Marginal, Mapping[str, Any], float], Samples],
) -> Samples:
    """With more knots, for as long as a few draws about the mode show that they miss too much.

    `sample` takes the model on those knots, guesses, and the cost of a likelihood.
    """
    pilot = dataclasses.replace(options, chains=2, method="laplace", checkpoint=None)
    few_draws = partial(fit_collapsed, options=pilot, draws=PILOT_DRAWS, shortfall=None)
    guesses: dict[str, Any] = {}

    def measured(sample: Callable[..., Samples]) -> Samples:
        assert engine.cubics is not None
        samples = sample(engine.marginal(spec), guesses, engine.flops)
        lost = engine.cubics.lost_share(spec, samples.outputs)
        samples.run |= {"knots": len(engine.cubics.at), "lost": lost}
        return samples

    while finer := finer_cubics(spec, engine):
        few = measured(few_draws)
        guesses |= {name: np.median(x, axis=(0, 1)) for name, x in few.outputs.values.items()}
        if few.run["lost"] <= PILOT_LOSS:
            break
        engine = finer
    return measured(sample)


def fit_stacked(
    model: Stacked,
    guesses: Mapping[str, Any],
    flops: float,
    options: Options,
    draws: int,
    shortfall: Shortfall,
) -> Samples:
    """Sample the hyperparameters in turn with any latent variables. A likelihood costs `flops`."""
    program = model.program
    with Runner(model.evened, options, quickly=True) as runner:
        (probe := StackedProbe(runner, model, flops >= SCREENED_FLOPS)).warm()
        mode = find_mode(probe, _start(model.space, guesses), False)
        # Gaps and covariates start at a guess, whose error the first mode takes for noise.
        for turn in range(1, 1 + REFILLS * bool(program.gaps or program.covariates)):
            [(_, completion)] = probe.completed([mode.position], turn)
            probe.completion = completion._replace(excess=probe.completion.excess)
            if has_settled(probe, mode):
                break
            mode = find_mode(probe, mode.position, False)
        starts = spread_starts(probe, mode)
        runner.hold(program)
        sampler = probe.sampler_about(mode)
        per_call = int(np.clip(CALL_FLOPS / (2 * flops), 2, 500))
        chains = Chains(runner, sampler, probe.completed(starts, 0), sampler.length, per_call)
        chains.finish = lambda raw: _finite(model.outputs(raw))
        share = 1.0 if flops < TRIFLING_FLOPS else _wanted(flops) / (options.chains * draws)
        tuner = Tuner(chains, mode, flops >= CHEAP_FLOPS)
        tuner.warm_up(_sweeps(model.space, flops), share)
        method = "gibbs" if program.has_latents else "metropolis"
        kept, run, doubts = _sampled(chains, method, draws, 1, shortfall, tuner)
    assert kept.outputs is not None
    run |= {"knots": len(model.knots.at)} if model.knots else {}
    return Samples(kept.outputs, kept.stats, run, doubts)


def fit_augmented(
    model: Augmented,
    guesses: Mapping[str, Any],
    flops: float,
    options: Options,
    draws: int,
    shortfall: Shortfall,
    sweeps: int = 150,
) -> tuple[Samples, np.ndarray]:
    """And the latent variables' mean. A likelihood costs `flops`; `sweeps` are for warm-up."""
    with Runner(model.marginal, options) as runner:
        (probe, mode), start = _mode_of(runner, model, guesses), model.start
        starts = [Place(theta, start, start) for theta in spread_starts(probe, mode)]
        runner.hold(model)
        per_call = int(np.clip(CALL_FLOPS / (10 * flops), 2, MOST_KEPT_STEPS))
        sampler = Gibbs.about(probe.masks, *mode, flops >= SCREENED_FLOPS)
        chains = Chains(runner, sampler, starts, per_call)
        (tuner := Tuner(chains, mode)).warm_up(sweeps)
        chains.positions = [place._replace(total=0 * start) for place in chains.positions]
        kept, run, doubts = _sampled(chains, "gibbs", draws, 1, shortfall, tuner)
    assert kept.outputs is not None
    total = np.mean([place.total for place in chains.positions], axis=0)
    mean = total / (chains.steps - run["warmup"])
    return Samples(_finite(kept.outputs), kept.stats, run, doubts), mean


def fit_tailed(
    model: Tailed,
    guesses: Mapping[str, Any],
    flops: float,
    options: Options,
    draws: int,
    shortfall: Shortfall,
) -> Samples:
    """A Student model, with its departures' mean."""
    if options.method == "nuts":
        samples, mean = _tailed_nuts(model, guesses, options, draws)
    else:
        samples, mean = fit_augmented(model, guesses, flops, options, draws, shortfall, sweeps=250)
    return dataclasses.replace(samples, departures=model.among_all(mean))


def _mode_of(
    runner: Runner, model: Augmented, guesses: Mapping[str, Any]
) -> tuple[MetropolisProbe, Mode]:
    (probe := MetropolisProbe(runner, model.marginal.space.blocks())).warm()
    return probe, find_mode(probe, _start(model.marginal.space, guesses), False)


def _start(space: ParameterSpace, guesses: Mapping[str, Any]) -> np.ndarray:
    usual = space.usual_start(guesses)
    return call_compiled(ParameterSpace.start, space, guesses) if usual is None else usual


def _sampled(
    chains: Chains,
    method: str,
    draws: int,
    thinning: int,
    shortfall: Shortfall,
    tuner: Tuner | None = None,
) -> tuple[Info, dict[str, Any], list[str]]:
    """The draws, the run's record, and doubts. Given a `tuner`, running on refits proposals."""
    warmup, retune = chains.steps, tuner.retuned if tuner else None
    kept, thinning, doubts = chains.sample(draws, thinning, shortfall, retune)
    return kept, _run(method, warmup, thinning), doubts


def _tailed_nuts(
    model: Tailed, guesses: Mapping[str, Any], options: Options, draws: int
) -> tuple[Samples, np.ndarray]:
    with Runner(model.marginal, options) as runner:
        mode, start = _mode_of(runner, model, guesses)[1], model.start
        runner.hold(model)
        scale = np.r_[np.sqrt(np.diag(mode.covariance)), np.clip(np.abs(start), 1, 1 / SHARE)]
        sampler = Nuts(np.r_[mode.position, start], scale, _warmup(options, 500))
        outputs_at = _output_drawer(runner, model, len(scale), MOST_KEPT_STEPS)
        kept, _, doubts = nuts_chains(runner, sampler, 10, spread=0.3).sample(draws, 1, None)
        run, mean = _run("nuts", sampler.warmup), kept.position.mean(axis=(0, 1))[-len(start) :]
        return Samples(outputs_at(kept.position), kept.stats, run, doubts), mean


def fit_latent(latent: Latent, options: Options, draws: int, shortfall: Shortfall) -> Samples:
    """Sample the fields with the hyperparameters. `shortfall` judges their `Outputs`."""
    if options.method == "nuts":
        return _plain_nuts(latent, options, draws)
    model, start = unpiloted(latent)
    with Runner(model, options) as runner:
        pilot, warmup = Pilot(runner, model, start), _warmup(options, TRANSPORT_WARMUP)
        if options.method == "laplace":
            return _latent_laplace(pilot, draws)
        thinning = 2 if shortfall and model.white_size <= FEW_LATENTS else 1
        kept, thinning, doubts = transport_chains(pilot, warmup)[0].sample(
            draws, thinning, shortfall, lambda sampler, kept: retuned(sampler, kept, pilot.mode)
        )
    assert kept.outputs is not None
    return Samples(kept.outputs, kept.stats, _run("transport", warmup, thinning), doubts)


def _plain_nuts(latent: Latent, options: Options, draws: int) -> Samples:
    model, white = NonCentred(latent, latent.space()), np.prod(latent.white_shapes(), axis=1).sum()
    centre = np.concatenate([_start(model.space, {}), np.zeros(white)])
    sampler = Nuts(centre, np.ones(len(centre)), _warmup(options, 1000))
    with Runner(model, options) as runner:
        outputs_at = _output_drawer(runner, model, len(centre), 50)
        kept, _, doubts = nuts_chains(runner, sampler, 50, spread=0.3).sample(draws, 1, None)
        return Samples(outputs_at(kept.position), kept.stats, _run("nuts", sampler.warmup), doubts)


def _latent_laplace(pilot: Pilot, draws: int) -> Samples:
    """θ from its normal approximation, and z from the one at the mode, by conjugate gradients."""
    # A sampler corrects a rough mode, but here it is the answer.
    pilot.run(within=0.05, with_family=True)
    runner, space, mode, zero = pilot.runner, pilot.model.space, pilot.mode, pilot.zero
    if space.size:
        mode = newton_round(pilot, mode, [EVERYTHING])[0]
    trace, generators = Trace(draws, 1), runner.options.generators(1)
    root = np.linalg.cholesky(mode.covariance)
    for chunk in runner.chunks("Drawing", draws, 1):
        white = np.array([random.standard_normal(space.size) for random in generators])
        noises = [random.standard_normal(zero.noise.shape) for random in generators]
        drawn = pilot.ask([(pilot.mode.position, zero._replace(noise=noise)) for noise in noises])
        pairs = zip(mode.position + white @ root.T, drawn, strict=True)
        found = pilot.ask([(theta, zero._replace(z=z.step)) for theta, z in pairs], 0)
        outputs, lp = stacked([(result.outputs, result.log_density) for result in found])
        squares = (white**2).sum(axis=1) + [z.decrement for z in drawn]
        trace.add(chunk, jax.tree.map(lambda leaf: leaf[:, None], (outputs, lp, squares)))
    return _laplace(*trace.kept)


def _laplace(outputs: Outputs, lp: np.ndarray, squares: np.ndarray) -> Samples:
    """Judged by the Pareto k of the importance ratios. `squares` are −2 log of its own density."""
    shape = smoothed_weights(np.nan_to_num((lp + squares / 2).ravel(), nan=-np.inf))[1]
    doubt = f"The Laplace approximation is poor here: its Pareto k is {shape:.2f}, above "
    doubt += f'{RELIABLE_K}. Use method="auto".'
    run = _run("laplace") | {"pareto_k": min(shape, 1e6)}
    return Samples(outputs, {"lp": lp}, run, [] if shape <= RELIABLE_K else [doubt])


def _sweeps(space: ParameterSpace, flops: float) -> int:
    """Of warm-up. A wider block has more shape to learn."""
    return 250 if flops < CHEAP_FLOPS else 20 * max(2, int(space.blocks().sum(axis=1).max()))


def _wanted(flops: float) -> int:
    """Effective draws. With fewer, one R-hat among some dozens passes its limit by chance."""
    return 1400 if flops < CHEAP_FLOPS else 1100


def _warmup(options: Options, default: int) -> int:
    return default if options.warmup is None else options.warmup


def _run(method: str, warmup: int = 0, thinning: int = 1) -> dict[str, Any]:
    return {"method": method, "warmup": warmup, "thinning": thinning}


def draw_outputs(model: Drawable, count: Array, chain: tuple[Array, Array]) -> Outputs:
    """At each position, with its white noise."""
    return repeat(lambda _, x: (None, model.outputs(x[0], Noise(x[1]))), None, chain, count)[1]


@stable_jit
def _output_shapes(model: Drawable, position: Array) -> tuple[Outputs, Array]:
    return model.outputs(position, noise := Noise(None)), jnp.zeros(noise.used)


def _output_drawer(
    runner: Runner, model: Drawable, entries: int, most: int, level: float = np.inf
) -> Callable[[np.ndarray], Outputs]:
    """From (chain, draw, entry) positions to outputs. Its program compiles while the chains run.

    `level` bounds the size of the response.
    """
    shapes = runner.meanwhile(eqx.filter_eval_shape, _output_shapes, model, np.zeros(entries))
    size = 8 * sum(leaf.size for leaf in jax.tree.leaves(shapes.result()))
    length, white = int(np.clip(CHUNK_BYTES / size, 1, most)), shapes.result()[1].size
    runner.warm(draw_outputs, np.asarray(0), tuple(np.zeros((length, n)) for n in (entries, white)))

    def outputs_at(positions: np.ndarray) -> Outputs:
        trace, generators = Trace(positions.shape[1], 1), runner.options.generators(2)
        for chunk in runner.chunks("Drawing effects", positions.shape[1], length):
            count = chunk.stop - chunk.start
            chains = [
                (grown(chain[chunk], length), grown(rng.standard_normal((count, white)), length))
                for chain, rng in zip(positions, generators, strict=True)
            ]
            outputs = stacked(runner.each(draw_outputs, np.asarray(count), chains))
            # The first chunk decides the types in which all are kept.
            trace.add(chunk, _finite(outputs if chunk.start else _compact(outputs, level)))
        return trace.kept

    return outputs_at


def _compact(outputs: Outputs, level: float) -> Outputs:
    """Effects at very many sites in single precision, if their posterior sd drowns the rounding.

    The mean has yet to get its `level`, which also takes up its average over the sites.
    """
    effects = dict(outputs.effects)
    for name, x in outputs.effects.items():
        if x.shape[-1] > SINGLE_PRECISION_SITES:
            sd = (x - x.mean(axis=-1, keepdims=True)).std(axis=(0, 1))
            if abs(x).max() + (level if name == "mean" else 0) < MOST_SDS * np.quantile(sd, 0.1):
                effects[name] = x.astype(np.float32)
    return outputs._replace(effects=effects)


def _finite(outputs: Outputs) -> Outputs:
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(outputs)):
        raise InputError(
            "The effects could not be drawn in float64 precision. Add White() to the "
            "residual's kernel, use a rougher kernel, or give Vecchia more neighbours."
        )
    return outputs
