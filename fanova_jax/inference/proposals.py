"""Proposals for Metropolis steps on one block of parameters at a time.

A block is its linear regression on the other blocks plus an error, and the error is fitted by a
small mixture of Student-t distributions. A *jump* draws the error afresh; a *step* adds a little to
the block. The tails of a Student-t outweigh the posterior's, so jumps cannot get stuck far out.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg
import scipy.special
from jaxtyping import Bool, Float, Int

from fanova_jax.kernels.arrays import AnyArray, namespace

FREEDOM = 8.0
COMPONENTS = 4
# The last component is the whole error, widened, in case the others miss a region.
WIDE_SHARE, WIDENING = 0.06, 2.0


class Move(NamedTuple):
    """x' = x + shift, or for a jump the block's regression + shift; taken if the log ratio of
    densities exceeds the threshold, which holds all the randomness and the proposal's part."""

    jump: Bool[AnyArray, "..."]
    shift: Float[AnyArray, "... entry"]
    threshold: Float[AnyArray, "..."]


class Proposal(NamedTuple):
    """Matrices are block diagonal, but for `regression`, whose diagonal blocks are zero."""

    masks: Bool[AnyArray, "block entry"]
    regression: Float[AnyArray, "entry entry"]
    log_weights: Float[AnyArray, "block component"]
    means: Float[AnyArray, "component entry"]
    roots: Float[AnyArray, "component entry entry"]
    whiteners: Float[AnyArray, "component entry entry"]

    def log_density(self, block: Int[AnyArray, "..."], error: Float[AnyArray, "... entry"]) -> Any:
        """Of a block's error, up to a constant."""
        xp = namespace(error)
        mask, lead = xp.asarray(self.masks)[block].astype(float), (None,) * (error.ndim - 1)
        white = xp.einsum(
            "kij,...kj->...ki", self.whiteners, error[..., None, :] - self.means[lead]
        )
        squares = xp.einsum("...ki,...i->...k", xp.square(white), mask)
        volume = mask @ xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).T
        tails = (FREEDOM + mask.sum(axis=-1, keepdims=True)) / 2 * xp.log1p(squares / FREEDOM)
        terms = xp.asarray(self.log_weights)[block] + volume - tails
        return (scipy.special if xp is np else jax.nn).logsumexp(terms, axis=-1)

    def moves(
        self,
        random: Any,
        blocks: Int[np.ndarray, " move"],
        jump: Bool[np.ndarray, " move"],
        step_sizes: Float[np.ndarray, " block"],
    ) -> Move:
        """Random moves; a step's size is in units of the error's spread.

        `random` is a NumPy generator, or anything with the same methods.
        """
        count = len(blocks)
        normal = random.standard_normal((count, self.masks.shape[1]))
        xp = namespace(normal)
        heavy = normal * xp.sqrt(FREEDOM / random.chisquare(FREEDOM, (count, 1)))
        scores = self.log_weights[blocks] + random.gumbel(size=(count, COMPONENTS))
        errors = self.means[None] + xp.einsum("kij,nj->nki", self.roots, heavy)
        error = errors[np.arange(count), scores.argmax(axis=1)]
        step = normal @ self.roots[-1].T * step_sizes[blocks, None] / WIDENING
        threshold = xp.where(jump, self.log_density(blocks, error), 0.0)
        threshold -= random.standard_exponential((count,))
        return Move(jump, xp.where(jump[:, None], error, step) * self.masks[blocks], threshold)


def _assemble(masks: np.ndarray, regression: np.ndarray, mixtures: list[list[Any]]) -> Proposal:
    """Each mixture is a list of (weight, mean, covariance)."""
    size = masks.shape[1]
    log_weights = np.full((len(masks), COMPONENTS), -np.inf)
    means, roots = np.zeros((COMPONENTS, size)), np.tile(np.eye(size), (COMPONENTS, 1, 1))
    for block, (mask, mixture) in enumerate(zip(masks, mixtures, strict=True)):
        centre = sum(weight * mean for weight, mean, _ in mixture)
        whole = sum(w * (c + np.outer(mean - centre, mean - centre)) for w, mean, c in mixture)
        parts = {i: (w * (1 - WIDE_SHARE), mean, c) for i, (w, mean, c) in enumerate(mixture)}
        parts[COMPONENTS - 1] = WIDE_SHARE, centre, WIDENING**2 * whole
        for index, (weight, mean, covariance) in parts.items():
            log_weights[block, index], means[index, mask] = np.log(weight), mean
            roots[index][np.ix_(mask, mask)] = np.linalg.cholesky(covariance)
    whiteners = np.array(
        [scipy.linalg.solve_triangular(r, np.eye(size), lower=True) for r in roots]
    )
    return Proposal(masks, regression, log_weights, means, roots, whiteners)


def normal_proposal(masks: np.ndarray, centre: np.ndarray, covariance: np.ndarray) -> Proposal:
    """Each block on its own, from a normal approximation."""
    mixtures = [[(1.0, centre[mask], covariance[np.ix_(mask, mask)])] for mask in masks]
    return _assemble(masks, np.zeros_like(covariance), mixtures)


def fitted_proposal(
    masks: np.ndarray,
    draws: Float[np.ndarray, "draw entry"],
    fallback: Float[np.ndarray, "entry entry"],
) -> Proposal:
    """From draws of the posterior. `fallback`, a covariance, counts as a few draws more."""
    regression, mixtures = np.zeros_like(fallback), []
    for mask in masks:
        # A rejected move repeats a draw, and tells nothing new.
        distinct = len(np.unique(draws[:, mask], axis=0))
        regression[np.ix_(mask, ~mask)] = _regress(draws[:, mask], draws[:, ~mask], distinct / 2)
        errors = draws[:, mask] - draws @ regression[mask].T
        spread = np.atleast_2d(np.cov(errors.T, bias=True))
        share = 1 / (1 + distinct**2 / (10 * mask.sum()))
        whole = (1 - share) * spread + share * fallback[np.ix_(mask, mask)]
        mixtures.append(_mixture(errors, whole, distinct))
    return _assemble(masks, regression, mixtures)


def _regress(own: np.ndarray, others: np.ndarray, effective: float) -> np.ndarray:
    """Least squares on those of the others, added one by one, that clearly tell something."""
    own, others = own - own.mean(axis=0), others - others.mean(axis=0)
    slopes = np.zeros((own.shape[1], others.shape[1]))
    if effective < 10 * own.shape[1] or not others.size:
        return slopes
    chosen: list[int] = []
    while len(chosen) < others.shape[1]:
        known = np.linalg.qr(others[:, chosen])[0]
        span = np.linalg.qr(own - known @ (known.T @ own))[0]
        rest = others - known @ (known.T @ others)
        explained = np.square(span.T @ rest).sum(axis=0) / (np.square(rest).sum(axis=0) + 1e-300)
        explained[chosen] = 0
        if effective * explained.max() < 8 + 2 * own.shape[1]:
            break
        chosen.append(int(explained.argmax()))
    slopes[:, chosen] = np.linalg.lstsq(others[:, chosen], own)[0].T
    return slopes


def _mixture(errors: np.ndarray, whole: np.ndarray, distinct: int) -> list[Any]:
    """A normal mixture by EM, with as many components as the draws support."""
    count, size = errors.shape
    components = int(np.clip(distinct // (12 * (size + 1) * (size + 2) // 2), 1, COMPONENTS - 1))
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
