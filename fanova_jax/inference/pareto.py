"""Pareto-smoothed importance sampling (Vehtari, Simpson, Gelman, Yao and Gabry 2024).

ArviZ has it too, but takes seconds to import and calls it differently in each generation.
"""

import numpy as np
import scipy.special
from jaxtyping import Float

RELIABLE_K = 0.7


def smoothed_weights(
    log_ratios: Float[np.ndarray, " draw"],
) -> tuple[Float[np.ndarray, " draw"], float]:
    """Normalised log weights with a smoothed tail, and the tail's shape k."""
    logs = log_ratios - log_ratios.max()
    length = int(np.ceil(min(len(logs) / 5, 3 * np.sqrt(len(logs)))))
    order = np.argsort(logs)
    tail, cut = order[-length:], np.exp(logs[order[-length - 1]])
    excess = np.exp(logs[tail]) - cut
    if excess[-1] < 1e-9:
        shape = 0.0  # the ratios are constant
    elif length < 5 or excess[int(length / 4 + 0.5) - 1] < 1e-300:
        shape = np.inf
    else:
        shape, scale = _generalised_pareto(excess)
        quantiles = np.expm1(-shape * np.log1p(-(np.arange(length) + 0.5) / length)) * scale / shape
        logs[tail] = np.minimum(np.log(cut + quantiles), 0.0)
    return logs - scipy.special.logsumexp(logs), float(shape)


def _generalised_pareto(excess: Float[np.ndarray, " tail"]) -> tuple[float, float]:
    """Shape and scale from sorted values (Zhang and Stephens 2009), the shape drawn towards ½."""
    count = len(excess)
    points = 30 + int(np.sqrt(count))
    grid = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    grid = 1 / excess[-1] + grid / (3 * excess[int(count / 4 + 0.5) - 1])
    shapes = np.log1p(-grid[:, None] * excess).mean(axis=1)
    rate = grid @ scipy.special.softmax(count * (np.log(-grid / shapes) - shapes - 1))
    shape = np.log1p(-rate * excess).mean()
    return (count * shape + 5) / (count + 10), -shape / rate
