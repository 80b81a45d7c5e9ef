"""Fits proposals to a normal approximation, or to draws of the posterior."""

import itertools
from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from fanova_jax.inference.proposals import COMPONENTS, WIDE_SHARE, WIDENING, Proposal, Shear


def skewness(draws: Float[np.ndarray, "draw ..."]) -> Float[np.ndarray, "..."]:
    centred = draws - draws.mean(axis=0)
    return np.mean(centred**3, axis=0) / (np.mean(centred**2, axis=0) ** 1.5 + 1e-300)


def _no_shear(size: int) -> Shear:
    return Shear(
        np.zeros(size),
        np.ones(size),
        np.zeros(size, bool),
        np.zeros((size, size)),
        np.zeros((size,) * 3),
    )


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
        own = _fitted_shear(errors, distinct / 2)
        for whole, part in zip(shear, own, strict=True):
            whole[np.ix_(*[mask] * whole.ndim)] = part
        flat, share = errors - own.bend(errors), 1 / (1 + distinct**2 / (10 * mask.sum()))
        flat_spread, spread = (
            (1 - share) * np.atleast_2d(np.cov(values.T, bias=True))
            + share * fallback[np.ix_(mask, mask)]
            for values in (flat, errors)
        )
        mixtures.append(
            [*_mixture(flat, flat_spread, distinct), (1.0, errors.mean(axis=0), spread)]
        )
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
        both = np.column_stack(
            [linear, features[:, scales], features[:, first] * features[:, second]]
        )
        if effective < 4 * both.shape[1]:
            break
        fits = [np.linalg.lstsq(own, errors[:, entry])[0] for own in (linear, both)]
        left = [
            np.var(errors[:, entry] - own @ fit)
            for own, fit in zip((linear, both), fits, strict=True)
        ]
        if effective * (left[0] - left[1]) > 2 * (len(first) + 2) * left[1]:
            shear.linear[entry, scales] = fits[1][1 + rank : -len(first)]
            shear.quadratic[entry, first, second] = fits[1][-len(first) :]
    return shear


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
