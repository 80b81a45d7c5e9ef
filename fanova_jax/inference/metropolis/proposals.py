"""Proposals for one block of hyperparameters at a time, and how they are fitted to draws.

A block is its linear regression on the other blocks plus an error. An *independence* move draws the
error afresh from a mixture of Student-t distributions, whose tails outweigh the posterior's; a
*random-walk* move adds a little to the block. A kernel's scale, length and order lie near a curved
sheet, so the mixture describes the error once a quadratic shear, which keeps volumes, has
flattened it.

The last block may *lead*: it has no regression, and its moves carry the other blocks along theirs,
so that their errors stay as they are. That suits the residual, on which all terms depend and whose
move computes everything anew in any case.

All blocks are padded to the *width* of the widest, so that their arrays can be stacked.
"""

import functools
import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from fanova_jax.inference.metropolis.sharpening import Candidates, Sharpening
from fanova_jax.kernels.arrays import AnyArray, namespace

# As a block's number: all parameters at once.
EVERYTHING = -1
FREEDOM = 8
# The last component is the whole error, widened and not sheared, in case the others miss a region.
COMPONENTS, WIDE_SHARE, WIDENING = 4, 0.06, 2.0
# A screen learns from what that component tries, and then removes most of what it wastes.
SCREENED_WIDE_SHARE = 0.25
# Beyond this many sds the shear stops growing.
REACH = 3.5
# An entry with a skewness below these is taken for the log of a scale, and has its tail shortened.
SKEW, LONG_TAIL = 0.1, 0.5
Errors = Float[AnyArray, "*block draw width"]
Normals = Float[AnyArray, "slot draw normal"]


class Move(NamedTuple):
    """x' = x + shift, or for an independence move the block's regression, if any, + shift.

    It is taken if the log ratio of the densities exceeds the threshold, which holds the uniform
    random number and the proposal's density at x'.
    """

    block: Int[AnyArray, "..."]
    independence: Bool[AnyArray, "..."]
    shift: Float[AnyArray, "... entry"]
    threshold: Float[AnyArray, "..."]


class Tail(NamedTuple):
    """Shortens the lower tail: a distance d below the `knee` becomes scale · asinh(d / scale)."""

    knee: Float[AnyArray, "*block width"]
    scale: Float[AnyArray, "*block width"]

    def shortened(self, errors: Errors) -> tuple[Errors, Float[AnyArray, "*block draw"]]:
        """And the log Jacobian."""
        xp, below = namespace(errors), self._below(errors)
        change = self.scale[..., None, :] * (below - xp.arcsinh(below))
        return errors + change, -xp.log1p(below**2).sum(axis=-1) / 2

    def restored(self, errors: Errors) -> Errors:
        xp, below = namespace(errors), self._below(errors)
        return errors + self.scale[..., None, :] * (below - xp.sinh(xp.minimum(below, 300.0)))

    def _below(self, errors: Errors) -> Errors:
        below = (self.knee[..., None, :] - errors) / self.scale[..., None, :]
        return namespace(errors).maximum(below, 0.0)


class Shear(NamedTuple):
    """e ↦ e − Q(s, s), in which an entry reads only the features s of those of a lower rank.

    A feature is the standardised entry. For the log of a scale that may be zero it is the variance,
    which is what the other parameters answer to, and then it enters linearly too.
    """

    centre: Float[AnyArray, "*block width"]
    spread: Float[AnyArray, "*block width"]
    as_variance: Bool[AnyArray, "*block width"]
    linear: Float[AnyArray, "*block width width"]
    quadratic: Float[AnyArray, "*block width width width"]

    def features(self, errors: Errors) -> Errors:
        xp = namespace(errors)
        centre, spread, as_variance = (array[..., None, :] for array in self[:3])
        standard = xp.clip((errors - centre) / spread, -REACH, REACH)
        return xp.where(as_variance, xp.exp(2 * xp.minimum(standard, 2.0) * spread), standard)

    def bend(self, errors: Errors) -> Errors:
        features, width = self.features(errors), errors.shape[-1]
        half = features @ self.quadratic.reshape(*self.centre.shape[:-1], -1, width).mT
        half = half.reshape(*errors.shape, width) + self.linear[..., None, :, :]
        return namespace(errors).einsum("...ij,...j->...i", half, features)


class Mixture(NamedTuple):
    """The distribution of a block's error. `picks` takes a block's entries from all."""

    picks: Float[AnyArray, "*block width entry"]
    tail: Tail
    shear: Shear
    log_weights: Float[AnyArray, "*block component"]
    means: Float[AnyArray, "*block component width"]
    roots: Float[AnyArray, "*block component width width"]
    whiteners: Float[AnyArray, "*block component width width"]
    log_heights: Float[AnyArray, "*block component"]
    power: Float[AnyArray, "*block"]
    sharpening: Sharpening | None = None

    def log_factors(self, errors: Errors) -> tuple[Float[AnyArray, "*block draw"], Any]:
        """The log density before the screen, up to a constant, and the log chance to pass it."""
        at = self.candidates(errors)
        return at.log_density, self.sharpening.log_chance(at) if self.sharpening else 0.0

    def widened(self, share: float) -> "Mixture":
        """With this share for the last component."""
        wide = np.arange(COMPONENTS) == COMPONENTS - 1
        change = np.log(np.where(wide, share / WIDE_SHARE, (1 - share) / (1 - WIDE_SHARE)))
        return self._replace(
            log_weights=self.log_weights + change, log_heights=self.log_heights + change
        )

    def candidates(self, errors: Errors) -> Candidates:
        errors, log_volume = self.tail.shortened(errors)
        xp, sheared = namespace(errors), np.arange(COMPONENTS) < COMPONENTS - 1
        sheared = sheared.reshape(*[1] * (errors.ndim - 2), -1, 1, 1)
        flat = errors[..., None, :, :] - sheared * self.shear.bend(errors)[..., None, :, :]
        white = (flat - self.means[..., None, :]) @ self.whiteners.mT
        tails = self.power[..., None, None] * xp.log1p((white**2).sum(axis=-1) / FREEDOM)
        logs = self.log_heights[..., None] - tails
        top = logs.max(axis=-2)
        log_density = top + xp.log(xp.exp(logs - top[..., None, :]).sum(axis=-2))
        return Candidates(flat[..., 0, :, :], log_density + log_volume, log_volume)

    def drawn(self, student: Errors, pick: Float[AnyArray, "*block draw"]) -> Errors:
        """From standard Student vectors, and uniform numbers that pick the component."""
        xp = namespace(student)
        bounds = xp.exp(self.log_weights).cumsum(axis=-1)[..., :-1, None]
        component = (bounds < pick[..., None, :]).sum(axis=-2)[..., None]
        each = self.means[..., None, :] + student[..., None, :, :] @ self.roots.mT
        flat = xp.take_along_axis(each, component[..., None, :, :], axis=-3)[..., 0, :, :]

        def unshear(_: int, errors: AnyArray) -> AnyArray:
            """Each pass undoes the shear for one more rank."""
            return flat + self.shear.bend(errors) * (component < COMPONENTS - 1)

        loop = _in_python if xp is np else jax.lax.fori_loop
        return self.tail.restored(loop(1, flat.shape[-1], unshear, flat))


class Tries(NamedTuple):
    """Moves that were tried: from where, to where, and their gain in log density."""

    before: Float[AnyArray, "... entry"]
    tried: Float[AnyArray, "... entry"]
    gain: Float[AnyArray, "..."]


class Proposal(NamedTuple):
    """`regression` is zero within each block, and `from_errors` gives θ from all the errors.

    `carried` gives the other blocks' change from that of a block that leads.
    """

    masks: Bool[AnyArray, "block entry"]
    regression: Float[AnyArray, "entry entry"]
    from_errors: Float[AnyArray, "entry entry"]
    carried: Float[AnyArray, "entry entry"]
    mixtures: Mixture

    def of(self, block: Int[AnyArray, "..."]) -> Mixture:
        return jax.tree.map(lambda array: namespace(block).asarray(array)[block], self.mixtures)

    @property
    def normals(self) -> int:
        """How many normal numbers a move takes."""
        return self.masks.shape[1] + FREEDOM + 3 + (self.mixtures.sharpening is not None)

    def log_density(self, block: Int[AnyArray, ""], error: Float[AnyArray, " entry"]) -> Any:
        """Of a block's error, or of all errors, up to a constant."""
        each = sum(self.mixtures.log_factors((self.mixtures.picks @ error)[:, None]))
        chosen = (np.arange(len(self.masks)) == block) | (block == EVERYTHING)
        return namespace(error).where(chosen[:, None], each, 0.0).sum()

    def moves(
        self,
        block: Int[AnyArray, " slot"],
        share: Float[AnyArray, " slot"],
        step_size: Float[AnyArray, " slot"],
        normal: Normals,
    ) -> Move:
        """Independence moves with the probability `share`, and else random-walk ones.

        A step's size is in units of the error's spread. A move's chances all come from its row of
        `normal`. One whose candidate does not pass the screen is never taken.
        """
        independence = is_independent(normal, share)
        step, errors, log_density = self._candidates(block, normal)
        step *= step_size[:, None, None]
        return _chosen(block, independence, step, errors, log_density, normal)

    def joint_moves(
        self, share: Float[AnyArray, " 1"], step_size: Float[AnyArray, " block"], normal: Normals
    ) -> Move:
        """As `moves`, for one slot that moves all blocks at once. Each has a row of `normal`."""
        xp, count = namespace(normal), len(self.masks)
        step, errors, log_density = self._candidates(xp.arange(count), normal[:count])
        step = (step * step_size[:, None, None]).sum(axis=0)[None] / np.sqrt(count)
        position = (errors.sum(axis=0) @ self.from_errors.T)[None]
        parts = is_independent(normal[:1], share), step, position, log_density.sum(axis=0)[None]
        return _chosen(xp.full(1, EVERYTHING), *parts, normal[:1])

    def passing(
        self, block: Int[np.ndarray, " slot"], random: np.random.Generator, count: int
    ) -> Normals:
        """Rows of normal numbers, given that their candidates pass the screen."""
        rows, found = np.empty((len(block), count, self.normals)), np.zeros(len(block), int)
        while len(short := np.flatnonzero(found < count)):
            normal = random.standard_normal(
                (len(short), 2 * (count - found.min()) + 8, self.normals)
            )
            passes = np.isfinite(self._candidates(block[short], normal)[2])
            for slot, offered, passed in zip(short, normal, passes, strict=True):
                taken = offered[passed][: count - found[slot]]
                rows[slot, found[slot] : found[slot] + len(taken)] = taken
                found[slot] += len(taken)
        return rows

    def _candidates(self, block: Int[AnyArray, " slot"], normal: Normals) -> tuple[Any, Any, Any]:
        """A step, a fresh error, and its log density, which is infinite if it is screened out."""
        xp, mixture, size = namespace(normal), self.of(block), self.masks.shape[1]
        white, squares, screen = xp.split(normal[..., 3:], [size, size + FREEDOM], axis=-1)
        white = white @ mixture.picks.mT
        student = white / xp.sqrt((squares**2).mean(axis=-1, keepdims=True))
        errors = mixture.drawn(student, _uniform(normal[..., 1]))
        log_density, log_chance = mixture.log_factors(errors)
        if screen.size:
            passes = _uniform(screen[..., 0]) <= xp.exp(log_chance)
            log_density = xp.where(passes, log_density + log_chance, np.inf)
        step = white @ mixture.roots[:, -1].mT / WIDENING
        return step @ mixture.picks, errors @ mixture.picks, log_density

    def sharpened(self, tries: list[Tries] | None) -> "Proposal":
        """By each block's tries, if there are enough. Else every candidate passes its screen."""

        def fitted(block: int) -> Mixture:
            mixture = self.of(np.asarray(block)).widened(SCREENED_WIDE_SHARE)
            screen = Sharpening.blank(self.masks[block].sum(), len(mixture.picks))
            if tries:
                *positions, gains = tries[block]
                errors = [at - at @ self.regression.T for at in positions]
                if self.carried[:, self.masks[block]].any():
                    # Its tries carried the others along earlier regressions, or along none.
                    old, new = (self._of_followers(each) for each in errors)
                    gains = gains - new + old
                before, tried = (mixture.candidates(each @ mixture.picks.T) for each in errors)
                screen = screen.fitted(before, tried, gains)
            return mixture._replace(sharpening=screen)

        return self._replace(mixtures=_stacked(map(fitted, range(len(self.masks)))))

    def _of_followers(self, errors: Float[np.ndarray, "draw entry"]) -> Float[np.ndarray, " draw"]:
        """The log density of all blocks' errors but the last's."""
        return (
            self.mixtures.candidates(errors @ self.mixtures.picks.mT).log_density[:-1].sum(axis=0)
        )


def _stacked(mixtures: Iterable[Mixture]) -> Mixture:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *mixtures)


def is_independent(normal: Normals, share: Float[AnyArray, " slot"]) -> Bool[AnyArray, "slot draw"]:
    return _uniform(normal[..., 0]) <= share[:, None]


def _uniform(normal: AnyArray) -> AnyArray:
    return (scipy.special if namespace(normal) is np else jax.scipy.special).ndtr(normal)


def _chosen(
    block: Any, independence: Any, step: Any, fresh: Any, log_density: Any, normal: Normals
) -> Move:
    xp = namespace(normal)
    threshold = xp.log(_uniform(normal[..., 2])) + xp.where(independence, log_density, 0.0)
    shift = xp.where(independence[..., None], fresh, step)
    return Move(xp.broadcast_to(block[:, None], threshold.shape), independence, shift, threshold)


def _in_python(first: int, stop: int, body: Any, value: Any) -> Any:
    return functools.reduce(lambda value, index: body(index, value), range(first, stop), value)


def skewness(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "..."]:
    centred = draws - draws.mean(axis=0)
    return np.mean(centred**3, axis=0) / (np.mean(centred**2, axis=0) ** 1.5 + 1e-300)


def _no_tail(size: int) -> Tail:
    return Tail(np.full(size, -np.inf), np.ones(size))


def _fitted_tail(errors: Float[np.ndarray, "draw entry"]) -> Tail:
    """For the entries with a long one, from their median on and so that little skewness is left."""
    is_long, sd = skewness(errors) < -LONG_TAIL, errors.std(axis=0) + 1e-12
    knee, shares = np.where(is_long, np.median(errors, axis=0), -np.inf), np.array([1.0, 1.5, 2.5])
    left = [abs(skewness(Tail(knee, share * sd).shortened(errors)[0])) for share in shares]
    return Tail(knee, shares[np.argmin(left, axis=0)] * sd)


def _no_shear(size: int) -> Shear:
    centre, linear, quadratic = (np.zeros((size,) * rank) for rank in (1, 2, 3))
    return Shear(centre, np.ones(size), np.zeros(size, bool), linear, quadratic)


def _padded(
    mask: np.ndarray, width: int, tail: Tail, shear: Shear, components: list[Any]
) -> Mixture:
    """The components are (weight, mean, covariance), and last come those of the whole error."""
    *mixture, (_, centre, whole) = components
    size, wide = len(centre), (_no_tail(width), _no_shear(width))
    for padded, part in zip(itertools.chain(*wide), (*tail, *shear), strict=True):
        padded[(slice(size),) * part.ndim] = part
    log_weights = np.full(COMPONENTS, -np.inf)
    means, roots = np.zeros((COMPONENTS, width)), np.tile(np.eye(width), (COMPONENTS, 1, 1))
    parts = {i: (w * (1 - WIDE_SHARE), mean, c) for i, (w, mean, c) in enumerate(mixture)}
    parts[COMPONENTS - 1] = WIDE_SHARE, centre, WIDENING**2 * whole
    for index, (weight, mean, covariance) in parts.items():
        log_weights[index], means[index, :size] = np.log(weight), mean
        roots[index, :size, :size] = np.linalg.cholesky(covariance)
    picks = np.eye(width, size) @ np.eye(len(mask))[mask]
    heights = log_weights - np.log(np.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    power = np.asarray((FREEDOM + size) / 2)
    return Mixture(picks, *wide, log_weights, means, roots, np.linalg.inv(roots), heights, power)


def _assemble(
    masks: np.ndarray, regression: np.ndarray, fitted: list[Any], last_leads: bool = False
) -> Proposal:
    """From each block's tail, shear and components."""
    width = masks.sum(axis=1).max()
    each = [_padded(mask, width, *parts) for mask, parts in zip(masks, fitted, strict=True)]
    from_errors = np.linalg.inv(np.eye(len(regression)) - regression)
    carried = np.where(np.outer(~masks[-1], masks[-1]) & last_leads, from_errors, 0.0)
    return Proposal(masks, regression, from_errors, carried, _stacked(each))


def normal_proposal(masks: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> Proposal:
    """Each block on its own, from a normal approximation."""
    fitted = [
        (
            _no_tail(mask.sum()),
            _no_shear(mask.sum()),
            [(1.0, centre[mask], covariance[np.ix_(mask, mask)])] * 2,
        )
        for mask in masks
    ]
    return _assemble(masks, np.zeros_like(covariance), fitted)


def fitted_proposal(
    masks: np.ndarray,
    draws: Float[np.ndarray, "draw entry"],
    fallback: Float[np.ndarray, "entry entry"],
    last_leads: bool = False,
) -> Proposal:
    """From draws of the posterior. `fallback`, a covariance, counts as a few draws more."""
    regression, fitted = np.zeros_like(fallback), []
    for block, mask in enumerate(masks):
        # A rejected move repeats a draw, and tells nothing new.
        distinct = len(np.unique(draws[:, mask.argmax()]))
        others = ~mask & (block < len(masks) - last_leads)
        regression[np.ix_(mask, others)] = _regress(draws[:, mask], draws[:, others], distinct / 2)
        errors = draws[:, mask] - draws @ regression[mask].T
        errors = (tail := _fitted_tail(errors)).shortened(errors)[0]
        shear = _fitted_shear(errors, distinct / 2)
        flat, share = errors - shear.bend(errors), 1 / (1 + distinct**2 / (10 * mask.sum()))
        flat_spread, spread = (
            (1 - share) * np.atleast_2d(np.cov(values.T, bias=True))
            + share * fallback[np.ix_(mask, mask)]
            for values in (flat, errors)
        )
        whole = 1.0, errors.mean(axis=0), spread
        fitted.append((tail, shear, [*_mixture(flat, flat_spread, distinct), whole]))
    return _assemble(masks, regression, fitted, last_leads)


def _fitted_shear(errors: Float[np.ndarray, "draw entry"], effective: float) -> Shear:
    """Each entry's quadratic regression on the wider ones, where it clearly beats a linear one."""
    size = errors.shape[1]
    shear = _no_shear(size)._replace(centre=errors.mean(axis=0), spread=errors.std(axis=0) + 1e-12)
    shear.as_variance[:] = (skewness(errors) < -SKEW) & (shear.spread > 0.2)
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
    shares = np.eye(components)[:, rank * components // count] + 1e-9
    columns, pull = np.ascontiguousarray(errors.T), (size + 2) * count / distinct
    for _ in range(15):
        totals = shares.sum(axis=1)
        means = shares @ errors / totals[:, None]
        away = columns - means[..., None]
        scatter = (away * shares[:, None]) @ away.mT + pull * whole
        covariances = scatter / (totals + pull)[:, None, None]
        squares = (np.linalg.inv(covariances) @ away * away).sum(axis=1)
        heights = np.log(totals) - np.linalg.slogdet(covariances)[1] / 2
        shares = scipy.special.softmax(heights[:, None] - squares / 2, axis=0) + 1e-9
    return list(zip(totals / count, means, covariances, strict=True))
