"""Laplace's approximation of a latent model, in the transport's coordinates.

Each round takes Newton steps to the fields' mode, builds the surrogate there, and moves θ towards
the mode of the density at z = 0, which is then Laplace's marginal with the surrogate's determinant.
"""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.compiling import call_compiled, stable_jit
from fanova_jax.effects.latent.density import Transported
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.pooling import pooled
from fanova_jax.effects.latent.sparse import sparsened
from fanova_jax.effects.latent.surrogates import Survey, build_surrogates, curvature, survey
from fanova_jax.effects.latent.transport import Factored
from fanova_jax.effects.latent.waves import LongWaves, WaveCurvature
from fanova_jax.effects.parameters import Outputs, ParameterSpace, Position, Values
from fanova_jax.inference.metropolis.kernel import blank_pieces, evaluated
from fanova_jax.inference.metropolis.mode import Heights, Mode, Probe, Shifts, newton_round
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.runner import Runner, stacked
from fanova_jax.kernels.arrays import put
from fanova_jax.kernels.parameters import bind, free_parameters

MOST_ROUNDS, MOST_NEWTON_STEPS, MOST_CG_STEPS = 12, 12, 40


class NewtonInput(NamedTuple):
    """Asks for δ = H⁻¹ (climb · ∇ log p + force + H^½ noise), H being Gauss and Newton's Hessian.

    H = JᵀJ, where J stacks the Jacobians of ξ and of W^½ η, so the noise is as long as the two.
    It also asks for H's rows at a range of the long `waves`.
    """

    z: Float[Any, " white"]
    climb: Float[Any, ""]
    force: Float[Any, " white"]
    noise: Float[Any, " noise"]
    waves: Int[Any, " 2"]


class NewtonResult(NamedTuple):
    """At the input's z: the log density, the survey and a fit's outputs; then δ and δᵀ H δ."""

    log_density: Float[Any, ""]
    survey: Survey
    outputs: Outputs
    step: Float[Any, " white"]
    decrement: Float[Any, ""]
    waves: WaveCurvature | None


def newton(
    model: Transported,
    shared: tuple[Int[Array, ""], Int[Array, ""], Float[Array, ""]],
    chain: tuple[Position, Float[Array, "shift entry"], NewtonInput],
) -> tuple[NewtonResult, Position, Float[Array, " shift"]]:
    """Tries `count` shifts of θ in turn, of which the first is zero, and takes those that gain.

    The results are Newton's at the last try, the end, and Laplace's marginal at each try. So the
    searches for θ and for z share one program, which is most of what a small fit waits for.
    """
    (most_steps, count, threshold), (start, shifts, given) = shared, chain

    def one(index: Array, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        _, end, heights, height, last, pieces = carry
        position, first = end + shifts[index], index == 0
        values, log_prior, pieces = evaluated(model, position, pieces, position != last, first)
        result, marginal = _newton_at(model, values, log_prior, pieces, given, most_steps)
        taken = first | (jnp.isfinite(marginal) & (marginal - height > threshold))
        end, height = jnp.where(taken, position, end), jnp.where(taken, marginal, height)
        return result, end, heights.at[index].set(marginal), height, position, pieces

    pieces = blank_pieces(model, start)
    values, zero = eqx.filter_eval_shape(model.space.constrain, start)
    shapes = eqx.filter_eval_shape(_newton_at, model, values, zero, pieces, given, most_steps)
    result, height = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    blank = result, start, jnp.zeros(len(shifts)), height, start, pieces
    return jax.lax.fori_loop(0, count, one, blank)[:3]


@stable_jit
def _newton_at(
    model: Transported,
    values: Values,
    log_prior: Float[Array, ""],
    pieces: list[Factored],
    given: NewtonInput,
    most_steps: Int[Array, ""],
) -> tuple[NewtonResult, Float[Array, ""]]:
    """And Laplace's marginal, if z is zero. With fewer than no steps, δ is left at zero."""
    bound = bind(model.latent, values)

    def residuals(z: Array) -> Any:
        built = model.build(bound, pieces, model.split(z))
        flat = jnp.concatenate([white.ravel() for white in built.whites])
        return (flat, built.predictor.total()), built

    (white, total), forward, built = jax.linearize(residuals, given.z, has_aux=True)
    backward = jax.linear_transpose(forward, given.z)
    weights, slope = curvature(bound, total), bound.slope(total)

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
        return (count <= most_steps) & ((count == 0) | (residual @ residual > 1e-4 * right @ right))

    start = jnp.asarray(0), *[0 * given.z] * 4
    _, step, _, _, right = jax.lax.while_loop(unfinished, iterate, start)
    log_density = log_prior + built.log_prior + bound.log_likelihood(built.predictor)
    outputs = bound.outputs(values, built.predictor, model.apart(bound, pieces, built))
    found = survey(bound, built.drawn, model.slopes(bound, pieces, built))
    # Laplace's marginal must not pay for data in the padding, or it favours smooth fields.
    marginal = log_density + built.padding

    def curved(direction: Array) -> tuple[Array, Array]:
        white, total = forward(direction)
        return backward((white, weights * total))[0], white @ white

    waves = _at_long_waves(model, pieces, curved, given.waves)
    return NewtonResult(log_density, found, outputs, step, step @ right, waves), marginal


def _at_long_waves(
    model: Transported,
    pieces: list[Factored],
    curved: Callable[[Array], tuple[Array, Array]],
    wanted: Int[Array, " 2"],
) -> WaveCurvature | None:
    """With zeros outside the `wanted` rows. `curved` gives H v, and the prior's part of vᵀ H v."""
    if not (waves := model.waves):
        return None
    entries = waves.picked(numbers := model.split(jnp.arange(model.white_size)))

    def row(index: Array, rows: tuple[Array, Array]) -> tuple[Array, Array]:
        product, prior = curved(jax.nn.one_hot(entries[index], model.white_size))
        return put(rows[0], index, product[entries]), put(rows[1], index, prior)

    blank = jnp.zeros(waves.root.shape), jnp.zeros(len(entries))
    hessian, prior = jax.lax.fori_loop(wanted[0], wanted[1], row, blank)
    return WaveCurvature(hessian, prior, waves.amplitudes(numbers, [p.root for p in pieces]))


def unpiloted(latent: Latent) -> tuple[Transported, np.ndarray]:
    """The model with a surrogate at fields of zero, and the start of θ."""
    space, latent = latent.space(), pooled(sparsened(latent))
    position, found = call_compiled(_blank_survey, latent, space, {})
    surrogates = build_surrogates(latent, found)
    waves = LongWaves.of(latent.blocks, [block.prior for block in found.blocks])
    return Transported(space, latent, surrogates, latent.white_shapes(), waves), position


def _blank_survey(
    latent: Latent, space: ParameterSpace, guesses: Mapping[str, Any]
) -> tuple[Array, Survey]:
    position = space.start(guesses)
    bound = bind(latent, space.values(position))
    drawn = bound.from_white(lambda _, shape: jnp.zeros(shape))[1]
    return position, survey(bound, drawn, [block.coordinates for block in drawn.values()])


class Pilot(Probe):
    """Holds the model with its current surrogate, about which z = 0 is the fields' mode."""

    length = 63

    def __init__(self, runner: Runner, model: Transported, position: np.ndarray) -> None:
        self.runner, self.model, self.masks = runner, model, model.blocks()
        self.mode = Mode(position, np.eye(len(position)))
        noise = model.white_size + model.latent.data.y.size
        z = np.zeros(model.white_size)
        self.zero = NewtonInput(z, np.zeros(()), z, np.zeros(noise), np.zeros(2, int))

    def ask(
        self, inputs: list[tuple[np.ndarray, NewtonInput]], steps: int = MOST_CG_STEPS
    ) -> list[NewtonResult]:
        stay = np.zeros((self.length + 1, len(self.mode.position)))
        lanes = [(position, stay, given) for position, given in inputs]
        return [result for result, _, _ in self._each(lanes, steps, 1, 0.0)]

    def try_shifts(
        self, position: np.ndarray, block: int, shifts: Shifts, threshold: float
    ) -> tuple[Float[np.ndarray, "lane entry"], Heights]:
        count = shifts.shape[1]
        tries = np.pad(shifts, [(0, 0), (1, self.length - count), (0, 0)])
        done = self._each([(position, lane, self.zero) for lane in tries], -1, count + 1, threshold)
        ends, heights = stacked([lane[1:] for lane in done])
        return ends, heights[:, 1 : count + 1] - heights[:, :1]

    def _each(self, lanes: list[Any], steps: int, count: int, threshold: float) -> list[Any]:
        return self.runner.each(newton, tuple(map(np.asarray, (steps, count, threshold))), lanes)

    def run(self, within: float = 1.0, with_family: bool = False) -> None:
        """Find the fields' mode to `within` posterior sds.

        The surrogate does not follow a family's parameters, so the search would take a dispersion
        for zero and leave its work to the fields. Unless asked, it leaves them at their start.
        """
        held = self.model.space.mask(free_parameters(self.model.latent.family)) & (not with_family)
        blocks = np.flatnonzero(~(self.masks & held).any(axis=1))[::-1]
        with progress_bar("Finding the mode", None, self.runner.options.progress) as advance:
            for _ in range(MOST_ROUNDS):
                self._recentre(within)
                self.mode, gains = newton_round(self, self.mode, blocks)
                advance(1)
                if max(gains, default=0) < 0.2:
                    break
            self._recentre(within)
            others = np.flatnonzero((self.masks & held).any(axis=1))
            self.mode = Mode(
                self.mode.position, newton_round(self, self.mode, others)[0].covariance
            )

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
        self._adopt(best.survey)

    def move_to(self, position: np.ndarray, z: np.ndarray, weights: np.ndarray) -> None:
        """A new surrogate about this point, with the curvature `weights` wherever that is known."""
        self.mode = self.mode._replace(position=position)
        found = self.ask([(position, self.zero._replace(z=z))], -1)[0].survey
        self._adopt(found._replace(curvature=np.where(weights >= 0, weights, found.curvature)))

    def _adopt(self, found: Survey) -> None:
        surrogates = build_surrogates(self.model.latent, found)
        self._hold(surrogates=surrogates)

    def _hold(self, **changes: Any) -> None:
        self.model = dataclasses.replace(self.model, **changes)
        self.runner.hold(self.model)

    def standardise_long_waves(self) -> None:
        """By their curvature at z = 0, of which each of two lanes measures a half."""
        if not (waves := self.model.waves):
            return
        self._hold(waves=waves.identity())
        stops = itertools.pairwise(np.linspace(0, len(waves.root), 3).astype(int))
        halves = [(self.mode.position, self.zero._replace(waves=np.array(s))) for s in stops]
        hessian, prior, amplitude = stacked([result.waves for result in self.ask(halves, -1)])
        self._hold(waves=waves.fitted(WaveCurvature(hessian.sum(0), prior.sum(0), amplitude[0])))

    def widest_spread(self) -> float:
        """The posterior sd of z in its softest direction, by inverse iteration."""
        force, growth = np.random.default_rng(0).standard_normal(self.model.white_size), 1.0
        for _ in range(4):
            given = self.zero._replace(force=force / np.linalg.norm(force))
            force = self.ask([(self.mode.position, given)])[0].step
            growth = float(np.linalg.norm(force))
        return float(np.sqrt(growth))
