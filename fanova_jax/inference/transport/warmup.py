"""Tunes the transport sampler: its step size within each stage, and all else between the stages."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from fanova_jax.effects.latent.density import Transported
from fanova_jax.inference.chains import Chains, Info, Sampler, State
from fanova_jax.inference.metropolis.kernel import Metropolis
from fanova_jax.inference.metropolis.mode import Mode
from fanova_jax.inference.metropolis.warmup import persistent, refitted
from fanova_jax.inference.transport.kernel import TransportSampler, Warp
from fanova_jax.inference.transport.pilot import Pilot
from fanova_jax.kernels.parameters import bind

WARMUP_SHARES = (0.1, 0.15, 0.25, 0.35, 0.15)
TARGET_ACCEPTANCE, LARGEST_STEP = 0.85, 1.0
CHUNK_BYTES = 1e7
FEWEST_MOMENTS = 4


class RoomyMetropolis(Metropolis):
    """Given z its moves are cheap beside a trajectory, so a sweep may have many."""

    SLOTS: ClassVar[int] = 6


class Adaptation(NamedTuple):
    """A chain in warm-up.

    Attributes:
        age: the larger it is, the less the step size moves. At ∞ warm-up is over.
        moments: the sums of 1, z, z², g and g² over the accepted sweeps, for the gradient g.
        responses: the sums of 1, η, η², s and η s over all sweeps, for the likelihood's slope s.
    """

    position: tuple[Any, Any]
    log_step: Float[Any, ""]
    age: Float[Any, ""]
    moments: Float[Any, "5 white"]
    responses: Float[Any, "5 unit site"]


class Adapting(Sampler):
    """The kernel with a step size that adapts. Sampling keeps it too, and so its compiled code."""

    kernel: TransportSampler

    def init(self, model: Transported, position: Adaptation) -> State:
        return self.kernel.init(model, position.position)._replace(position=position)

    def noise(self, key: PRNGKeyArray) -> Any:
        return self.kernel.noise(key)

    def moves(self, noise: Any) -> Any:
        return self.kernel.moves(noise)

    def transition(self, model: Transported, state: State, moves: Any) -> tuple[State, Info]:
        position, log_step, age, moments, responses = state.position
        kernel = dataclasses.replace(self.kernel, step_size=jnp.exp(log_step), retry=jnp.isinf(age))
        state, info = kernel.transition(model, state._replace(position=position), moves)
        log_step += 1.5 / jnp.sqrt(age) * (info.stats["acceptance_rate"] - TARGET_ACCEPTANCE)
        (theta, z), (in_theta, g, predictor) = state.position, info.gradients

        def added() -> tuple[Any, Any]:
            more = jnp.where(jnp.isnan(g[0]), 0.0, jnp.stack([z**0, z, z**2, g, g**2]))
            if model.latent.coupled:
                return moments + more, responses
            slope = bind(model.latent, model.space.values(theta)).slope(eta := predictor.total())
            return moments + more, responses + jnp.stack([eta**0, eta, eta**2, slope, eta * slope])

        sums = jax.lax.cond(jnp.isinf(age), lambda: (moments, responses), added)
        log_step = jnp.minimum(log_step, np.log(LARGEST_STEP))
        after = Adaptation(state.position, log_step, age + 1, *sums)
        return state._replace(position=after), info._replace(gradients=in_theta)


def transport_chains(pilot: Pilot, sweeps: int) -> tuple[Chains, TransportSampler]:
    """Run the pilot and warm up about it. The last stage settles the step size alone."""
    _start(pilot, 1.0)[0].warm()
    pilot.run()
    pilot.standardise_long_waves()
    (chains, kernel), history = _start(pilot, widest := pilot.widest_spread()), []
    stages = len(WARMUP_SHARES)
    for stage, share in enumerate(WARMUP_SHARES):
        if (count := round(share * sweeps)) < 2:
            continue
        _set(chains, age=1.0 + 5 * stage, **_no_sums(pilot.model))
        kept = chains.run(count, f"Warming up (stage {stage + 1} of {stages})", outputs=False)
        if stage:
            # One step size for all, from the part of the stage in which it had settled.
            _set(chains, log_step=np.log(kept.stats["step_size"][:, count // 3 :]).mean())
        if stage == stages - 1:
            break
        history.append(np.concatenate([kept.position, kept.gradients], axis=-1))
        draws = np.concatenate(history, axis=1)[:, chains.steps // 4 :]
        kernel, stretch = _learnt(kernel, pilot, draws, kept.accepted)
        moments = np.stack([chain.moments for chain in chains.positions])
        usable = len(moments) > 1 and moments[:, 0].min() >= FEWEST_MOMENTS
        if usable and stage < stages - 2 and not pilot.model.latent.coupled:
            _recentre(pilot, chains, kept, **_preconditioner(pilot.model, moments))
            widest = pilot.widest_spread()
        elif usable and stage:
            kernel = dataclasses.replace(kernel, **_preconditioner(pilot.model, moments))
        # Once the long waves are standardised, θ may have the softest direction.
        softest = max(widest, stretch**2) if pilot.model.waves else widest
        kernel = dataclasses.replace(kernel, duration=_duration(softest))
        chains.sampler = Adapting(kernel)
    _set(chains, age=np.inf)
    return chains, dataclasses.replace(kernel, step_size=np.exp(chains.positions[0].log_step))


def retuned(sampler: Adapting, kept: Info, mode: Mode) -> Adapting:
    """With Metropolis proposals that are fitted to more draws than warm-up had."""
    if metropolis := sampler.kernel.metropolis:
        metropolis = refitted(metropolis, kept.position, mode)
    return Adapting(dataclasses.replace(sampler.kernel, metropolis=metropolis))


def _start(pilot: Pilot, widest_spread: float) -> tuple[Chains, TransportSampler]:
    model, (centre, covariance), white = pilot.model, pilot.mode, pilot.model.white_size
    moved, masks = ~model.gradient_free(), model.blocks() & model.gradient_free()
    masks = masks[masks.any(axis=1)]
    kernel = TransportSampler(
        RoomyMetropolis.about(masks, centre, covariance) if len(masks) else None,
        Warp.straight(centre[moved], covariance[np.ix_(moved, moved)]),
        shift=np.zeros(white),
        spread=np.ones(white),
        duration=_duration(widest_spread),
        step_size=np.asarray(0.2),
        retry=np.asarray(True),
    )
    root, starts = np.linalg.cholesky(covariance), []
    for random in pilot.runner.options.generators(1):
        theta = centre + 0.7 * root @ random.standard_normal(len(root))
        position, log_step = (theta, 0.5 * random.standard_normal(white)), np.asarray(np.log(0.2))
        starts.append(Adaptation(position, log_step, np.ones(()), **_no_sums(model)))
    length = int(np.clip(CHUNK_BYTES / (8 * white), 1, 100))
    return Chains(pilot.runner, Adapting(kernel), starts, length), kernel


def _duration(widest_spread: float) -> Float[np.ndarray, ""]:
    return np.asarray(np.pi / 2 * max(1.0, np.sqrt(widest_spread)))


def _no_sums(model: Transported) -> dict[str, np.ndarray]:
    shapes = {"moments": (model.white_size,), "responses": model.latent.data.y.shape}
    return {name: np.zeros((5, *shape)) for name, shape in shapes.items()}


def _recentre(
    pilot: Pilot, chains: Chains, kept: Info, shift: np.ndarray, spread: np.ndarray
) -> None:
    """A surrogate at the middle of the last stage's draws, which may be far from the mode.

    Its curvature is the regression of the likelihood's slope on η. That is the precision with which
    expectation propagation (Minka 2001) would match each observation's posterior variance.
    """
    count, *sums = np.sum([chain.responses for chain in chains.positions], axis=0)
    eta, square, slope, product = sums / count
    variance = np.where(square - eta**2 > 1e-12 * square, square - eta**2, np.nan)
    middle = np.median(kept.position[:, kept.position.shape[1] // 3 :], axis=(0, 1))
    pilot.move_to(middle, shift, (eta * slope - product) / variance)
    pilot.standardise_long_waves()
    chains.positions = [
        chain._replace(position=(chain.position[0], (chain.position[1] - shift) / spread))
        for chain in chains.positions
    ]


def _set(chains: Chains, **fields: Any) -> None:
    arrays = {name: np.asarray(value) for name, value in fields.items()}
    chains.positions = [chain._replace(**arrays) for chain in chains.positions]


def _learnt(
    kernel: TransportSampler, pilot: Pilot, draws: np.ndarray, accepted: np.ndarray
) -> tuple[TransportSampler, float]:
    """The proposals and the warp, from (chain, draw) values of θ followed by its gradients.

    And θ's largest posterior sd in that warp's units.
    """
    moved, metropolis = ~pilot.model.gradient_free(), kernel.metropolis
    positions, gradients = np.split(draws, [len(moved)], axis=-1)
    if metropolis:
        metropolis = refitted(persistent(metropolis, accepted), positions, pilot.mode)
    entries, variances = np.concatenate(positions)[:, moved], np.diag(pilot.mode.covariance)[moved]
    warp = (wide := Warp.fitted(entries, variances)).balanced(entries, np.concatenate(gradients))
    sds = np.linalg.svd(np.linalg.solve(warp.root, wide.root), compute_uv=False)
    return dataclasses.replace(kernel, metropolis=metropolis, warp=warp), sds.max(initial=1.0)


def _preconditioner(
    model: Transported, moments: Float[np.ndarray, "chain 5 white"]
) -> dict[str, Any]:
    """The normal whose gradient in z is nearest to the posterior's, entry by entry.

    Its variance is sqrt(var z / var g), between the marginal one, which would shorten the steps,
    and the conditional one, which would lengthen the path (Seyboldt, Carlson and Carpenter 2026).
    """
    z, squares, g, g_squares = (moments[:, 1:] / moments[:, :1]).swapaxes(0, 1)

    def variance(mean: np.ndarray, square: np.ndarray) -> np.ndarray:
        return np.maximum(square - mean**2 + (mean - mean.mean(axis=0)) ** 2, 1e-6)

    def pooled(values: np.ndarray) -> np.ndarray:
        blocks = np.split(values, np.prod(model.shapes, axis=1).cumsum()[:-1], axis=1)
        return np.concatenate([_shrunk(block) for block in blocks])

    spread = np.exp(pooled(np.log(variance(z, squares) / variance(g, g_squares)) / 4))
    return {"shift": pooled(z + spread**2 * g), "spread": spread}


def _shrunk(estimates: np.ndarray) -> np.ndarray:
    """The chains' mean of each entry, drawn to the block's as far as the chains' noise explains."""
    mean, noise = estimates.mean(axis=0), estimates.var(axis=0, ddof=1).mean() / len(estimates)
    if len(mean) < 4:
        return mean
    return mean.mean() + max(0.0, 1 - noise / (mean.var() + 1e-300)) * (mean - mean.mean())
