"""Metropolis moves on one block of hyperparameters at a time, and their proposals.

A block is its linear regression on the other blocks plus an error. An *independence* move draws the
error afresh from a mixture of Student-t distributions, whose tails outweigh the posterior's; a
*random-walk* move adds a little to the block. A kernel's scale, length and order lie near a curved
sheet, so the mixture describes the error once a quadratic shear, which keeps volumes, has
flattened it.

The posterior of a model's hyperparameters has few dimensions and is near normal, so a fitted
independence proposal is accepted most of the time. A sweep over the blocks then costs about two
evaluations of the likelihood, and no gradient.
"""

import functools
import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.parameters import Density, ParameterSpace, Values
from fanova_jax.inference.chains import Info, Sampler, State
from fanova_jax.kernels.arrays import AnyArray, namespace

FREEDOM = 8
# The last component is the whole error, widened and not sheared, in case the others miss a region.
COMPONENTS, WIDE_SHARE, WIDENING = 4, 0.06, 2.0
# Beyond this many sds the shear stops growing.
REACH = 3.5
# As a block's number: all parameters at once.
EVERYTHING = -1
MOVES_PER_CALL = 2048


class Move(NamedTuple):
    """x' = x + shift, or for an independence move the block's regression + shift.

    It is taken if the log ratio of the densities exceeds the threshold, which holds the uniform
    random number and the proposal's density at x'.
    """

    block: Int[AnyArray, "..."]
    independence: Bool[AnyArray, "..."]
    shift: Float[AnyArray, "... entry"]
    threshold: Float[AnyArray, "..."]


class Shear(NamedTuple):
    """e ↦ e − Q(s, s), in which an entry reads only the features s of those of a lower rank.

    A feature is the standardised entry. For the log of a scale that may be zero it is the variance,
    which is what the other parameters answer to, and then it enters linearly too.
    """

    centre: Float[AnyArray, " entry"]
    spread: Float[AnyArray, " entry"]
    as_variance: Bool[AnyArray, " entry"]
    linear: Float[AnyArray, "entry entry"]
    quadratic: Float[AnyArray, "entry entry entry"]

    def features(self, error: Float[AnyArray, "... entry"]) -> Float[AnyArray, "... entry"]:
        xp, lead = namespace(error), (None,) * (error.ndim - 1)
        standard = xp.clip((error - self.centre[lead]) / self.spread[lead], -REACH, REACH)
        variance = xp.exp(2 * xp.minimum(standard, 2.0) * self.spread[lead])
        return xp.where(self.as_variance[lead], variance, standard)

    def bend(self, error: Float[AnyArray, "... entry"]) -> Float[AnyArray, "... entry"]:
        xp, features = namespace(error), self.features(error)
        half = xp.tensordot(features, self.quadratic, axes=(-1, 2))
        return xp.einsum("...ij,...j->...i", half, features) + features @ self.linear.T


class Proposal(NamedTuple):
    """Matrices are block diagonal, but for `regression`, whose diagonal blocks are zero."""

    masks: Bool[AnyArray, "block entry"]
    regression: Float[AnyArray, "entry entry"]
    shear: Shear
    log_weights: Float[AnyArray, "block component"]
    means: Float[AnyArray, "component entry"]
    roots: Float[AnyArray, "component entry entry"]
    whiteners: Float[AnyArray, "component entry entry"]

    def log_density(self, block: Int[AnyArray, "..."], error: AnyArray) -> Float[AnyArray, "..."]:
        """Of a block's error, up to a constant."""
        xp, special = _libraries(error)
        mask, lead = xp.asarray(self.masks)[block].astype(float), (None,) * (error.ndim - 1)
        flat = [*[error - self.shear.bend(error)] * (COMPONENTS - 1), error]
        away = xp.stack(flat, axis=-2) - self.means[lead]
        white = xp.einsum("kij,...kj->...ki", self.whiteners, away, optimize=True)
        squares = xp.einsum("...ki,...i->...k", white**2, mask)
        volume = mask @ xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).T
        tails = (FREEDOM + mask.sum(axis=-1, keepdims=True)) / 2 * xp.log1p(squares / FREEDOM)
        return special.logsumexp(xp.asarray(self.log_weights)[block] + volume - tails, axis=-1)

    def move(self, block: AnyArray, share: AnyArray, step_size: AnyArray, normal: AnyArray) -> Move:
        """Independence moves with the probability `share`, and else random-walk ones.

        A step's size is in units of the error's spread. A move's chances all come from its row of
        `normal`, which has FREEDOM + 3 more entries than θ.
        """
        xp, special = _libraries(normal)
        white, squares = xp.split(normal[..., 3:], [self.masks.shape[1]], axis=-1)
        kind, pick, uniform = xp.moveaxis(special.ndtr(normal[..., :3]), -1, 0)
        component = (xp.exp(self.log_weights[block]).cumsum(-1)[..., :-1] < pick[..., None]).sum(-1)
        student = white / xp.sqrt((squares**2).mean(axis=-1, keepdims=True))
        flat = self.means[component] + xp.einsum("...ij,...j->...i", self.roots[component], student)

        def unshear(_: int, error: AnyArray) -> AnyArray:
            """Each pass undoes the shear for one more rank."""
            return flat + self.shear.bend(error) * (component < COMPONENTS - 1)[..., None]

        loop = _in_python if xp is np else jax.lax.fori_loop
        error = loop(1, self.masks.sum(axis=1).max(), unshear, flat)
        independence, step = kind <= share, white @ self.roots[-1].T * step_size[..., None]
        threshold = xp.log(uniform) + xp.where(independence, self.log_density(block, error), 0.0)
        shift = xp.where(independence[..., None], error, step / WIDENING) * self.masks[block]
        return Move(block, independence, shift, threshold)


def _in_python(first: int, stop: int, body: Any, value: Any) -> Any:
    return functools.reduce(lambda value, index: body(index, value), range(first, stop), value)


def _libraries(array: AnyArray) -> tuple[Any, Any]:
    return (np, scipy.special) if namespace(array) is np else (jnp, jax.scipy.special)


def skewness(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "..."]:
    centred = draws - draws.mean(axis=0)
    return np.mean(centred**3, axis=0) / (np.mean(centred**2, axis=0) ** 1.5 + 1e-300)


def _no_shear(size: int) -> Shear:
    centre, linear, quadratic = (np.zeros((size,) * rank) for rank in (1, 2, 3))
    return Shear(centre, np.ones(size), np.zeros(size, bool), linear, quadratic)


def _assemble(
    masks: np.ndarray, regression: np.ndarray, shear: Shear, mixtures: list[Any]
) -> Proposal:
    """A block's mixture is a list of (weight, mean, covariance), and last its whole error's."""
    size = masks.shape[1]
    log_weights = np.full((len(masks), COMPONENTS), -np.inf)
    means, roots = np.zeros((COMPONENTS, size)), np.tile(np.eye(size), (COMPONENTS, 1, 1))
    for block, (mask, (*mixture, (_, centre, whole))) in enumerate(
        zip(masks, mixtures, strict=True)
    ):
        parts = {i: (w * (1 - WIDE_SHARE), mean, c) for i, (w, mean, c) in enumerate(mixture)}
        parts[COMPONENTS - 1] = WIDE_SHARE, centre, WIDENING**2 * whole
        for index, (weight, mean, covariance) in parts.items():
            log_weights[block, index], means[index, mask] = np.log(weight), mean
            roots[index][np.ix_(mask, mask)] = np.linalg.cholesky(covariance)
    return Proposal(masks, regression, shear, log_weights, means, roots, np.linalg.inv(roots))


def normal_proposal(masks: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> Proposal:
    """Each block on its own, from a normal approximation."""
    mixtures = [[(1.0, centre[mask], covariance[np.ix_(mask, mask)])] * 2 for mask in masks]
    return _assemble(masks, np.zeros_like(covariance), _no_shear(len(centre)), mixtures)


def fitted_proposal(
    masks: np.ndarray,
    draws: Float[np.ndarray, "draw entry"],
    fallback: Float[np.ndarray, "entry entry"],
) -> Proposal:
    """From draws of the posterior. `fallback`, a covariance, counts as a few draws more."""
    regression, shear, mixtures = np.zeros_like(fallback), _no_shear(len(fallback)), []
    for mask in masks:
        # A rejected move repeats a draw, and tells nothing new.
        distinct = len(np.unique(draws[:, mask], axis=0))
        regression[np.ix_(mask, ~mask)] = _regress(draws[:, mask], draws[:, ~mask], distinct / 2)
        errors = draws[:, mask] - draws @ regression[mask].T
        fitted = _fitted_shear(errors, distinct / 2)
        for whole, part in zip(shear, fitted, strict=True):
            whole[np.ix_(*[mask] * whole.ndim)] = part
        flat, share = errors - fitted.bend(errors), 1 / (1 + distinct**2 / (10 * mask.sum()))
        flat_spread, spread = (
            (1 - share) * np.atleast_2d(np.cov(values.T, bias=True))
            + share * fallback[np.ix_(mask, mask)]
            for values in (flat, errors)
        )
        mixtures.append([*_mixture(flat, flat_spread, distinct), (1.0, errors.mean(0), spread)])
    return _assemble(masks, regression, shear, mixtures)


def _fitted_shear(errors: Float[np.ndarray, "draw entry"], effective: float) -> Shear:
    """Each entry's quadratic regression on the wider ones, where it clearly beats a linear one."""
    size = errors.shape[1]
    shear = _no_shear(size)._replace(centre=errors.mean(axis=0), spread=errors.std(axis=0) + 1e-12)
    shear.as_variance[:] = (skewness(errors) < -0.5) & (shear.spread > 0.2)
    features = shear.features(errors)
    order = np.argsort(-shear.spread)
    for rank, entry in enumerate(order[1:], start=1):
        first, second = np.array(list(itertools.combinations_with_replacement(order[:rank], 2))).T
        linear = np.column_stack([np.ones(len(errors)), errors[:, order[:rank]]])
        scales = order[:rank][shear.as_variance[order[:rank]]]
        products = features[:, first] * features[:, second]
        both = np.column_stack([linear, features[:, scales], products])
        if effective < 4 * both.shape[1]:
            break
        fits = [np.linalg.lstsq(x, errors[:, entry])[0] for x in (linear, both)]
        left = [np.var(errors[:, entry] - fitted) for fitted in map(np.dot, (linear, both), fits)]
        if effective * (left[0] - left[1]) > 2 * (len(first) + 2) * left[1]:
            shear.linear[entry, scales] = fits[1][1 + rank : -len(first)]
            shear.quadratic[entry, first, second] = fits[1][-len(first) :]
    return shear


def _regress(block: np.ndarray, others: np.ndarray, effective: float) -> np.ndarray:
    """Least squares on those of the others, added one by one, that clearly tell something."""
    block, others = block - block.mean(axis=0), others - others.mean(axis=0)
    slopes = np.zeros((block.shape[1], others.shape[1]))
    if effective < 10 * block.shape[1] or not others.size:
        return slopes
    chosen: list[int] = []
    while len(chosen) < others.shape[1]:
        known = np.linalg.qr(others[:, chosen])[0]
        span = np.linalg.qr(block - known @ (known.T @ block))[0]
        rest = others - known @ (known.T @ others)
        explained = np.square(span.T @ rest).sum(axis=0) / (np.square(rest).sum(axis=0) + 1e-300)
        explained[chosen] = 0
        if effective * explained.max() < 8 + 2 * block.shape[1]:
            break
        chosen.append(int(explained.argmax()))
    slopes[:, chosen] = np.linalg.lstsq(others[:, chosen], block)[0].T
    return slopes


def _mixture(errors: np.ndarray, whole: np.ndarray, distinct: int) -> list[Any]:
    """A normal mixture by EM, with as many components as the draws support."""
    count, size = errors.shape
    components = int(np.clip(distinct // (6 * (size + 1) * (size + 2) // 2), 1, COMPONENTS - 1))
    centre, values = errors.mean(axis=0), np.linalg.eigh(whole)
    if components == 1:
        return [(1.0, centre, whole)]
    rank = np.argsort(np.argsort(errors @ values.eigenvectors[:, -1]))
    shares = np.eye(components)[rank * components // count]
    for _ in range(15):
        mixture, scores = [], []
        for share in shares.T + 1e-9:
            mean = share @ errors / share.sum()
            away, pull = errors - mean, (size + 2) * count / distinct
            covariance = ((away.T * share) @ away + pull * whole) / (share.sum() + pull)
            mixture.append((share.mean(), mean, covariance))
            squares = (away @ np.linalg.inv(covariance) * away).sum(axis=1)
            scores.append(np.log(share.mean()) - (np.linalg.slogdet(covariance)[1] + squares) / 2)
        shares = scipy.special.softmax(np.column_stack(scores), axis=1)
    return mixture


class Metropolis(Sampler):
    """A step is a sweep of the first `used` moves.

    Attributes:
        blocks: the block of each move.
        independence: the probability that a move is an independence one.
        step_sizes: of each block's random walk.
    """

    proposal: Proposal
    blocks: Int[Any, " move"]
    independence: Float[Any, " move"]
    step_sizes: Float[Any, " block"]
    used: Int[Any, ""]

    @classmethod
    def about(cls, masks: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> "Metropolis":
        """One move of each kind for each block, from a normal approximation."""
        blocks, kinds = np.arange(len(masks)).repeat(2), np.tile([1.0, 0.0], len(masks))
        proposal, sizes = normal_proposal(masks, centre, covariance), 2 / np.sqrt(masks.sum(axis=1))
        return cls(proposal, blocks, kinds, sizes, np.asarray(len(blocks)))

    @property
    def length(self) -> int:
        """How many sweeps a call has room for."""
        return MOVES_PER_CALL // len(self.blocks)

    def init(self, model: Density, position: Float[Array, " entry"]) -> State:
        """Nothing is computed yet, so that the first sweep's code serves for that too."""
        log_density = jnp.full((), -jnp.inf, position.dtype)
        return State(position, log_density, blank_pieces(model, position))

    def noise(self, key: PRNGKeyArray) -> Float[Array, "move normal"]:
        return jax.random.normal(key, (len(self.blocks), len(self.proposal.means.T) + FREEDOM + 3))

    def moves(self, noise: Float[AnyArray, "... move normal"]) -> Move:
        settings = self.blocks, self.independence, self.step_sizes[self.blocks]
        each = [namespace(noise).broadcast_to(array, noise.shape[:-1]) for array in settings]
        return self.proposal.move(each[0], each[1], each[2], noise)

    def transition(
        self, model: Density, state: State, moves: Move, latent: Any = None
    ) -> tuple[State, Info]:
        """`latent` holds any latent variables that the density reads."""
        evaluation = Move(np.asarray(EVERYTHING), np.False_, np.zeros(()), np.asarray(-np.inf))

        def one(index: Array, carry: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
            move = jax.tree.map(lambda x, xs: jnp.where(index < 0, x, xs[index]), evaluation, moves)
            state, accepted, proposed = self._move(model, carry[0], move, latent)
            return state, carry[1].at[index].set(accepted), carry[2].at[index].set(proposed)

        blank, first = jnp.zeros(len(self.blocks) + 1), -jnp.isneginf(state.log_density).astype(int)
        state, taken, proposed = jax.lax.fori_loop(first, self.used, one, (state, blank > 0, blank))
        stats = {"lp": state.log_density, "acceptance_rate": taken[:-1].sum() / self.used}
        failed = jnp.isnan(proposed).sum() / self.used
        return state, Info(state.position, stats, failed, taken, proposed)

    def _move(
        self, model: Density, state: State, move: Move, latent: Any
    ) -> tuple[State, Array, Array]:
        everything = move.block == EVERYTHING
        mask = self.proposal.masks[move.block] | everything
        error = state.position - self.proposal.regression @ state.position
        position = state.position + move.shift - jnp.where(move.independence & mask, error, 0.0)
        values, log_prior, pieces = evaluated(model, position, state.pieces, mask, everything)
        proposed = log_prior + model.join(values, pieces, latent)
        back = jnp.where(move.independence, self.proposal.log_density(move.block, error), 0.0)
        accepted = jnp.isfinite(proposed) & (proposed - state.log_density + back > move.threshold)
        choose = functools.partial(jnp.where, accepted)
        return jax.tree.map(choose, State(position, proposed, pieces), state), accepted, proposed


def blank_pieces(model: Density, position: Float[Array, " entry"]) -> list[Any]:
    """Zeros in the pieces' shapes."""
    values = eqx.filter_eval_shape(_constrain, model.space, position)[0]
    shapes: list[Any] = []
    for index in range(len(model.needs())):
        shapes.append(eqx.filter_eval_shape(_piece, model, index, values, shapes))
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def evaluated(
    model: Density,
    position: Float[Array, " entry"],
    before: list[Any],
    moved: Bool[Array, " entry"],
    everything: Bool[Array, ""],
) -> tuple[Values, Float[Array, ""], list[Any]]:
    """The values, the log prior and the pieces. Those that read no `moved` entry stay as before."""
    values, log_prior = _constrain(model.space, position)
    pieces: list[Any] = []
    for index, (names, old) in enumerate(zip(model.needs(), before, strict=True)):
        stale = (moved & model.space.mask(names)).any() | everything
        anew = functools.partial(_piece, model, index, values, list(pieces))
        pieces.append(jax.lax.cond(stale, anew, lambda old=old: old))
    return values, log_prior, pieces


# Each is traced once, for its shapes and for the loop. They are functions rather than the methods
# themselves, so that a subclass's own method is the one that runs.
@stable_jit
def _constrain(space: ParameterSpace, position: Array) -> tuple[Values, Array]:
    return space.constrain(position)


@stable_jit
def _piece(model: Density, index: int, values: Values, earlier: list[Any]) -> Any:
    return model.piece(index, values, earlier)
