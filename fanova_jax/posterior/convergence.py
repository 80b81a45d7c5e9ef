"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al. 2021).

These are ArviZ's numbers, for many quantities at once and without the cost of importing it.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from jaxtyping import Float
from scipy import fft, special

from fanova_jax.posterior.chunks import chunks

Chains = Float[np.ndarray, "entry chain draw"]

STATISTICS = ("r_hat", "ess_bulk", "ess_tail")
FEWEST_DRAWS = 4
_MOST_THREADS = 4


def convergence(values: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, "entry 3"]:
    """R-hat, bulk and tail effective size: NaN for an entry that is constant or not finite."""
    chains, draws, size = values.shape
    result = np.full((size, 3), np.nan)
    if draws < FEWEST_DRAWS:
        return result
    count = 2 * chains * (draws // 2)
    # Ties share their mean rank, so ranks go in halves.
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))

    def fill(part: slice) -> None:
        block = np.array(np.moveaxis(values[..., part], -1, 0), dtype=float, order="C")
        usable = np.isfinite(block).all((1, 2)) & (block.max((1, 2)) > block.min((1, 2)))
        if usable.any():
            with np.errstate(invalid="ignore", divide="ignore"):
                result[part][usable] = _statistics(block[usable], scores)

    # Pieces small enough to stay in the cache; sorts and transforms release the interpreter.
    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        list(pool.map(fill, chunks(size, 8 * count)))
    return result


def _statistics(values: Chains, scores: np.ndarray) -> Float[np.ndarray, "entry 3"]:
    half = values.shape[2] // 2
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    bulk, ordered = _normal_scores(split, scores)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(np.abs(split - median[:, None, None]), scores)
    whole = ordered if ordered.size == values.size else values.reshape(len(values), -1)
    tails = [
        _effective_size((split <= quantile[:, None, None]).astype(float))
        for quantile in np.quantile(whole, [0.05, 0.95], axis=1)
    ]
    r_hat = np.fmax(_r_hat(bulk), _r_hat(folded))
    return np.stack([r_hat, _effective_size(bulk), np.minimum(*tails)], axis=1)


def _normal_scores(values: Chains, scores: np.ndarray) -> tuple[Chains, np.ndarray]:
    """Each draw's normal score among all of its entry's draws, and those draws in order."""
    pooled = values.reshape(len(values), -1)
    size, count = pooled.shape
    order = np.argsort(pooled, axis=1) + count * np.arange(size)[:, None]
    ordered = pooled.take(order)
    starts_run = np.ones(pooled.shape, bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(starts_run)
    lengths = np.diff(starts, append=pooled.size)
    result = np.empty(pooled.size)
    result[order.ravel()] = np.repeat(scores[2 * (starts % count) + lengths - 1], lengths)
    return result.reshape(values.shape), ordered


def _r_hat(values: Chains) -> Float[np.ndarray, " entry"]:
    """sqrt(((n − 1) W / n + B / n) / W), from the variances within and between chains."""
    draws = values.shape[2]
    within = values.var(2, ddof=1).mean(1)
    return np.sqrt((draws - 1) / draws + values.mean(2).var(1, ddof=1) / within)


def _effective_size(values: Chains) -> Float[np.ndarray, " entry"]:
    """N / (1 + 2 Σ autocorrelations), cut off by Geyer's initial monotone sequence."""
    size, chains, draws = values.shape
    means = values.mean(2)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(values - means[..., None], length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    lags = 2 * max(1, (draws - 1) // 2)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    ended = pairs <= 0
    ended[:, -1] = True
    end = ended.argmax(1)
    kept = np.arange(pairs.shape[1]) < end[:, None]
    last_even, last_pair = even[np.arange(size), end], pairs[np.arange(size), end]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(1) - 1
    time += np.where((last_even > 0) | (last_pair >= 0), last_even, 0)
    count = chains * draws
    return np.where(total[:, 0] > 0, count / np.maximum(time, 1 / np.log10(count)), count)
