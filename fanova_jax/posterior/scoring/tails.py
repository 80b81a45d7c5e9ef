"""What a Student model's tails add to the log density of a group that is left out.

With the group's departures d, it is log E exp(hᵀd − dᵀHd / 2) under their Student priors. Each
is replaced by a normal one that is as wide as its departure needs, and the error of that is then
corrected for one departure at a time. That is exact where they are independent given the data.
"""

import numpy as np
from jaxtyping import Float
from scipy import special

from fanova_jax.effects.components import Specification
from fanova_jax.effects.tails import Departures, Tails
from fanova_jax.posterior.scoring.precisions import Batch

NODES, ROUNDS = 48, 10
Vectors = Float[np.ndarray, "draw departure"]
Matrices = Float[np.ndarray, "draw departure departure"]


def restored(
    spec: Specification, tails: Tails, mean: Departures, batch: Batch, whole: bool
) -> tuple[Batch, Float[np.ndarray, "draw group"]]:
    """The batch with its groups as they were measured, and what the tails add to their scores.

    All else stays at the departures' `mean`, and so do a unit's own unless it is left out `whole`.
    """
    rows, kind, precision, gradient = batch
    gradient, added = gradient.copy(), np.zeros(gradient.shape[:2])
    units = spec.row_unit[rows[:, 0]]
    of_values, of_units = tails.free.values[rows], tails.free.units[units] & whole
    for group in np.flatnonzero(of_values.any(axis=1) | of_units.any(axis=1)):
        site, free = spec.row_site[rows[group]], np.r_[of_values[group], of_units[group]]
        single = np.diag(tails.wildness[units[group]] * tails.scale[site])
        directions = np.vstack([single, tails.shapes[:, site]])[free]
        starts = [
            np.r_[x.values[rows[group]], x.units[units[group]]][free] for x in (mean, tails.start)
        ]
        weighted = directions @ precision[:, kind[group]]
        gradient[:, group] += starts[0] @ weighted
        pull, coupling = gradient[:, group] @ directions.T, weighted @ directions.T
        variances = 1 + np.square(starts)
        for _ in range(ROUNDS):
            variances = 1 + _posterior(pull[:1], coupling[:1], variances)[0] ** 2
        # A wild unit can be read in several ways, and the best holds most of the integral.
        each = [log_expectation(pull, coupling, x[None], float(tails.df)) for x in variances]
        added[:, group] = max(each, key=np.sum)
    return batch._replace(gradient=gradient), added


def log_expectation(
    pull: Vectors, coupling: Matrices, variances: Vectors, df: float
) -> Float[np.ndarray, " draw"]:
    """See the module. `pull` is h, `coupling` H, and `variances` are the normal priors'."""
    mean, left, log_determinant = _posterior(pull, coupling, variances)
    # What the data say of each departure, once its own prior is taken out.
    share = np.clip(1 - left, 1e-12, 1.0)
    seen, error = mean / share, variances * left / share
    corrections = _log_convolved(seen, error, df) - _log_normal(seen, error + variances)
    return ((pull * mean).sum(axis=1) - log_determinant) / 2 + corrections.sum(axis=1)


def _posterior(
    pull: Vectors, coupling: Matrices, variances: Vectors
) -> tuple[Vectors, Vectors, Float[np.ndarray, " draw"]]:
    """Under the normal priors: the means, the variances over the priors', and log |I + ΛH|."""
    sd = np.sqrt(variances)
    system = np.eye(sd.shape[1]) + sd[:, :, None] * coupling * sd[:, None]
    inverse = np.linalg.inv(system)
    mean = sd * np.linalg.solve(system, (sd * pull)[..., None])[..., 0]
    return mean, np.diagonal(inverse, axis1=1, axis2=2), np.linalg.slogdet(system)[1]


def _log_convolved(x: Vectors, variance: Vectors, df: float) -> Vectors:
    """The log density of a normal plus a Student variable, as a mixture over its variance."""
    first = np.log(df / (df + 40))
    last = np.log1p(x**2 * (x**2 > variance)) + 4 + 24 / df
    logs = first + np.linspace(0, 1, NODES) * (last - first)[..., None]
    mixing = df / 2 * (np.log(df / 2) - logs - np.exp(-logs)) - special.gammaln(df / 2)
    terms = mixing + _log_normal(x[..., None], variance[..., None] + np.exp(logs))
    return special.logsumexp(terms, axis=-1) + np.log((last - first) / (NODES - 1))


def _log_normal(x: np.ndarray, variance: np.ndarray) -> np.ndarray:
    return -(x**2 / variance + np.log(2 * np.pi * variance)) / 2
