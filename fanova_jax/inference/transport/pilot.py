"""Laplace's approximation of a latent model, in the transport's coordinates.

Each round takes Newton steps to the fields' mode, builds the surrogate there, and moves θ towards
the mode of the density at z = 0, which is then Laplace's marginal with the surrogate's determinant.
"""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.compiling import call_compiled
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.surrogates import Survey, build_surrogates, curvature, survey
from fanova_jax.effects.latent.transport import Transported
from fanova_jax.effects.parameters import Outputs, ParameterSpace
from fanova_jax.inference.metropolis.mode import Mode, Probe, newton_round
from fanova_jax.inference.runner import Runner, progress_bar
from fanova_jax.kernels.parameters import bind

MOST_ROUNDS, MOST_NEWTON_STEPS, MOST_CG_STEPS = 12, 12, 40


class NewtonInput(NamedTuple):
    """Asks for δ = H⁻¹ (climb · ∇ log p + force + H^½ noise), H being Gauss and Newton's Hessian.

    H = JᵀJ, where J stacks the Jacobians of ξ and of W^½ η, so the noise is as long as the two.
    """

    z: Float[Any, " white"]
    climb: Float[Any, ""]
    force: Float[Any, " white"]
    noise: Float[Any, " noise"]


class NewtonResult(NamedTuple):
    """At the input's z: the log density, the survey and a fit's outputs; then δ and δᵀ H δ."""

    log_density: Float[Any, ""]
    survey: Survey
    outputs: Outputs
    step: Float[Any, " white"]
    decrement: Float[Any, ""]


def newton(model: Transported, most_steps: Array, chain: tuple[Array, NewtonInput]) -> NewtonResult:
    position, given = chain
    values, log_prior = model.space.constrain(position)
    bound, pieces = bind(model.latent, values), model.pieces(values)

    def residuals(z: Array) -> Any:
        built = model.build(bound, pieces, model.split(z))
        flat = jnp.concatenate([white.ravel() for white in built.whites])
        return (flat, built.predictor.total()), built

    (white, total), forward, built = jax.linearize(residuals, given.z, has_aux=True)
    backward = jax.linear_transpose(forward, given.z)
    weights = curvature(bound, total)
    slope = jax.grad(lambda eta: bound.pointwise(eta).sum())(total)

    noise = given.noise[: white.size], given.noise[-total.size :].reshape(total.shape)
    source = noise[0] - given.climb * white, jnp.sqrt(weights) * noise[1] + given.climb * slope

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Conjugate gradients. Round 0 finds the right-hand side, so J and Jᵀ are compiled once.
        count, step, residual, direction, right = state
        moved, first = forward(direction), count == 0
        pushed = moved[0] + first * source[0], weights * moved[1] + first * source[1]
        (product,) = backward(pushed)
        size = residual @ residual
        length = jnp.where(first, 0.0, size / (direction @ product))
        right = jnp.where(first, given.force + product, right)
        residual = jnp.where(first, right, residual - length * product)
        turn = jnp.where(first, 0.0, residual @ residual / size)
        return count + 1, step + length * direction, residual, residual + turn * direction, right

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, _, residual, _, right = state
        return (count == 0) | ((count <= most_steps) & (residual @ residual > 1e-4 * right @ right))

    start = jnp.asarray(0), *[0 * given.z] * 4
    _, step, _, _, right = jax.lax.while_loop(unfinished, iterate, start)
    log_density = log_prior + built.log_prior + bound.log_likelihood(built.predictor)
    outputs = bound.outputs(values, built.predictor, built.drawn)
    found = survey(bound, built.drawn, model.slopes(bound, pieces, built))
    return NewtonResult(log_density, found, outputs, step, step @ right)


def unpiloted(latent: Latent) -> tuple[Transported, np.ndarray]:
    """The model with a surrogate at fields of zero, and the start of θ."""
    position, found = call_compiled(_blank_survey, latent, space := latent.space(), {})
    surrogates = build_surrogates(latent, found)
    return Transported(space, latent, surrogates, latent.white_shapes()), position


def _blank_survey(
    latent: Latent, space: ParameterSpace, guesses: Mapping[str, Any]
) -> tuple[Array, Survey]:
    position = space.start(guesses)
    bound = bind(latent, space.values(position))
    drawn = bound.from_white(lambda _, shape: jnp.zeros(shape))[1]
    return position, survey(bound, drawn, [block.coordinates for block in drawn.values()])


class Pilot:
    """Holds the model with its current surrogate, about which z = 0 is the fields' mode."""

    def __init__(self, runner: Runner, model: Transported, position: np.ndarray) -> None:
        self.runner, self.model = runner, model
        self.mode = Mode(position, np.eye(len(position)))
        noise = model.white_size + model.latent.data.y.size
        self.zero = NewtonInput(z := np.zeros(model.white_size), np.zeros(()), z, np.zeros(noise))

    def ask(
        self, inputs: list[tuple[np.ndarray, NewtonInput]], steps: int = MOST_CG_STEPS
    ) -> list[NewtonResult]:
        return self.runner.each(newton, np.asarray(steps), inputs)

    def run(self, meanwhile: Callable[[], None] = lambda: None, within: float = 1.0) -> None:
        """Find the fields' mode to `within` posterior sds. `meanwhile` may queue compilations."""
        masks = self.model.space.blocks()
        probe = Probe(self.runner, masks) if len(masks) else None
        if probe:
            probe.warm()
        meanwhile()
        with progress_bar("Finding the mode", None, self.runner.options.progress) as advance:
            for _ in range(MOST_ROUNDS):
                self._recentre(within)
                if probe is None:
                    break
                self.mode, gains = newton_round(probe, self.mode, range(len(masks))[::-1])
                advance(1)
                if max(gains) < 0.2:
                    break
            self._recentre(within)

    def _recentre(self, within: float) -> None:
        """Newton's method on z, halving a step that loses; then a new surrogate at the mode."""
        given, position = self.zero._replace(climb=np.ones(())), self.mode.position
        best, length = self.ask([(position, given)])[0], 1.0
        for _ in range(MOST_NEWTON_STEPS):
            if best.decrement < within**2:
                break
            tried = [given._replace(z=given.z + share * length * best.step) for share in (1, 0.3)]
            results = self.ask([(position, step) for step in tried])
            index = int(np.argmax(np.nan_to_num([a.log_density for a in results], nan=-np.inf)))
            found = results[index]
            if found.log_density > best.log_density and np.isfinite(found.decrement):
                best, given, length = results[index], tried[index], min(1.0, 3 * length)
            else:
                length /= 10
        surrogates = build_surrogates(self.model.latent, best.survey)
        self.model = eqx.tree_at(lambda model: model.surrogates, self.model, surrogates)
        self.runner.hold(self.model)

    def widest_spread(self) -> float:
        """The posterior sd of z in its softest direction, by inverse iteration."""
        force, growth = np.random.default_rng(0).standard_normal(self.model.white_size), 1.0
        for _ in range(4):
            given = self.zero._replace(force=force / np.linalg.norm(force))
            force = self.ask([(self.mode.position, given)])[0].step
            growth = float(np.linalg.norm(force))
        return float(np.sqrt(growth))
