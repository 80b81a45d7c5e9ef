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

from fanova_jax.compiling import call_compiled, stable_jit
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.surrogates import Survey, build_surrogates, curvature, survey
from fanova_jax.effects.latent.transported import Transported, white_sizes
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.inference.chains import Runner
from fanova_jax.inference.mode import Mode, newton_round
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.walker import Walker
from fanova_jax.kernels.parameters import bind

MOST_ROUNDS, MOST_NEWTON_STEPS, MOST_CG_STEPS = 12, 12, 40


class Request(NamedTuple):
    """Asks for δ = H⁻¹ (climb · ∇ log p + force + H^½ noise), H being Gauss and Newton's Hessian.

    H = JᵀJ, where J stacks the Jacobians of ξ and of W^½ η, so the noise is as long as the two.
    """

    z: Float[Any, " white"]
    climb: Float[Any, ""]
    force: Float[Any, " white"]
    noise: Float[Any, " noise"]


class Answer(NamedTuple):
    """At the request's z: the log density, the survey and a fit's outputs; then δ and δᵀ H δ."""

    log_density: Float[Any, ""]
    survey: Survey
    outputs: Any
    step: Float[Any, " white"]
    decrement: Float[Any, ""]


@stable_jit
def _answer(model: Transported, position: Array, request: Request, most_steps: Array) -> Answer:
    values, log_prior = model.space.constrain(position)
    bound, pieces = bind(model.latent, values), model.pieces(values)

    def residuals(z: Array) -> Any:
        built = model.build(bound, pieces, model.split(z))
        flat = jnp.concatenate([white.ravel() for white in built.whites])
        return (flat, built.predictor.total()), built

    (white, total), forward, built = jax.linearize(residuals, request.z, has_aux=True)
    backward = jax.linear_transpose(forward, request.z)
    weights, slope = (
        curvature(bound, total),
        jax.grad(lambda eta: bound.pointwise(eta).sum())(total),
    )

    noise = request.noise[: white.size], request.noise[-total.size :].reshape(total.shape)
    pulled = noise[0] - request.climb * white, jnp.sqrt(weights) * noise[1] + request.climb * slope

    def iterate(state: tuple[Array, ...]) -> tuple[Array, ...]:
        # Conjugate gradients. Round 0 finds the right-hand side, so J and Jᵀ are compiled once.
        count, step, residual, direction, right = state
        moved, first = forward(direction), count == 0
        product = backward((moved[0] + first * pulled[0], weights * moved[1] + first * pulled[1]))[
            0
        ]
        size = residual @ residual
        length = jnp.where(first, 0.0, size / (direction @ product))
        right = jnp.where(first, request.force + product, right)
        residual = jnp.where(first, right, residual - length * product)
        turn = jnp.where(first, 0.0, residual @ residual / size)
        return count + 1, step + length * direction, residual, residual + turn * direction, right

    def unfinished(state: tuple[Array, ...]) -> Array:
        count, _, residual, _, right = state
        return (count == 0) | ((count <= most_steps) & (residual @ residual > 1e-4 * right @ right))

    _, step, _, _, right = jax.lax.while_loop(
        unfinished, iterate, (jnp.asarray(0), *[0 * request.z] * 4)
    )
    log_density = log_prior + built.log_prior + bound.log_likelihood(built.predictor)
    outputs = values, bound.report(built.drawn, bound.coefficients)
    return Answer(
        log_density,
        survey(bound, built.drawn, model.slopes(bound, pieces, built)),
        outputs,
        step,
        step @ right,
    )


def newton(model: Transported, most_steps: Array, own: tuple[Array, Request]) -> list[Array]:
    return jax.tree.leaves(_answer(model, *own, most_steps))


def _blank_survey(
    latent: Latent, space: ParameterSpace, guesses: Mapping[str, Any]
) -> tuple[Array, Survey]:
    position = space.start(guesses)
    bound = bind(latent, space.values(position))
    drawn = bound.from_white(lambda _, shape: jnp.zeros(shape))[1]
    return position, survey(bound, drawn, [own.own for own in drawn.values()])


def unpiloted(latent: Latent, space: ParameterSpace) -> tuple[Transported, np.ndarray]:
    """The model with a surrogate at fields of zero, and the start of θ."""
    position, found = call_compiled(_blank_survey, latent, space, {})
    return Transported(
        space, latent, build_surrogates(latent, found), white_sizes(latent)
    ), position


class Pilot:
    """Holds the model with its current surrogate, about which z = 0 is the fields' mode."""

    def __init__(self, runner: Runner, model: Transported, position: np.ndarray) -> None:
        self.runner, self.model = runner, model
        self.mode = Mode(position, np.eye(len(position)))
        noise = model.white_size + model.latent.data.y.size
        self.zero = Request(
            np.zeros(model.white_size), np.zeros(()), np.zeros(model.white_size), np.zeros(noise)
        )
        shapes = eqx.filter_eval_shape(_answer, model, position, self.zero, np.asarray(0))
        self._structure, self.output_shapes = jax.tree.structure(shapes), shapes.outputs

    def ask(
        self, requests: list[tuple[np.ndarray, Request]], steps: int = MOST_CG_STEPS
    ) -> list[Answer]:
        results = self.runner.each(newton, np.asarray(steps), requests)
        return [jax.tree.unflatten(self._structure, leaves) for leaves in results]

    def run(self, meanwhile: Callable[[], None] = lambda: None, within: float = 1.0) -> None:
        """Find the fields' mode to `within` posterior sds. `meanwhile` may queue compilations."""
        masks = self.model.space.blocks()
        walker = Walker(self.runner, masks) if len(masks) else None
        if walker:
            walker.warm()
        meanwhile()
        with progress_bar("Finding the mode", None, self.runner.options.progress) as advance:
            for _ in range(MOST_ROUNDS):
                self._recentre(within)
                if walker is None:
                    break
                self.mode, gain = newton_round(walker, self.mode, range(len(masks))[::-1])
                advance(1)
                if gain < 0.2:
                    break
            self._recentre(within)

    def _recentre(self, within: float) -> None:
        """Newton's method on z, halving a step that loses; then a new surrogate at the mode."""
        request, position = self.zero._replace(climb=np.ones(())), self.mode.position
        best, length = self.ask([(position, request)])[0], 1.0
        for _ in range(MOST_NEWTON_STEPS):
            if best.decrement < within**2:
                break
            tried = [
                request._replace(z=request.z + share * length * best.step) for share in (1, 0.3)
            ]
            answers = self.ask([(position, own) for own in tried])
            index = int(np.argmax(np.nan_to_num([a.log_density for a in answers], nan=-np.inf)))
            if answers[index].log_density > best.log_density and np.isfinite(
                answers[index].decrement
            ):
                best, request, length = answers[index], tried[index], min(1.0, 3 * length)
            else:
                length /= 10
        surrogates = build_surrogates(self.model.latent, best.survey)
        self.model = eqx.tree_at(lambda model: model.surrogates, self.model, surrogates)
        self.runner.hold(self.model)

    def widest_spread(self) -> float:
        """The posterior sd of z in its softest direction, by inverse iteration."""
        force, growth = np.random.default_rng(0).standard_normal(self.model.white_size), 1.0
        for _ in range(4):
            request = self.zero._replace(force=force / np.linalg.norm(force))
            force = self.ask([(self.mode.position, request)])[0].step
            growth = float(np.linalg.norm(force))
        return float(np.sqrt(growth))
