"""What later terms take up of a block's moves, as subjects' curves do of their group's.

A later term with the loadings Y and, at some mode, the variance λ turns the cells' precisions Ω
into Ω − Ω Y (Yᵀ Ω Y + 1 / λ)⁻¹ Yᵀ Ω. That is worked out in full for one typical smooth mode, and
for all other modes as an average over the block's fields. Nothing here bears on exactness.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from fanova_jax.effects.latent.metrics import DenseMetric

LEAST_SHARE = 1e-9


class Reading(NamedTuple):
    """How a block's fields, once turned by the `rotation`, meet the data.

    Attributes:
        design, reader: Y and Ω Y, by cell and field.
        precision: the diagonal of Yᵀ Ω Y.
        plain: the same, if there were no later terms.
    """

    rotation: Float[np.ndarray, "field field"] | None
    design: csr_array
    reader: csr_array
    precision: Float[np.ndarray, " field"]
    plain: Float[np.ndarray, " field"]


class LaterTerm(NamedTuple):
    """`prior` is its transport's `prior_shape`, over so many `sites`."""

    reading: Reading
    prior: Any
    sites: int


def typical_variance(prior: Any) -> float:
    """The mean of the modes' variances, each weighted by itself."""
    return float(np.sum(prior**2) / ((np.trace if np.ndim(prior) == 2 else np.sum)(prior) + 1e-300))


def reading_of(
    design: csr_array, weights: Float[np.ndarray, " cell"], later: list[LaterTerm], sparse: bool
) -> Reading:
    """Fields that are to stay `sparse` are not turned, and each reads only its own cells."""
    reader, plain = design * weights[:, None], weights @ design**2
    precision = plain.copy()
    for term in later:
        overlap, variance = term.reading.reader.T @ design, typical_variance(term.prior)
        taken = overlap * (variance / (1 + variance * term.reading.precision))[:, None]
        precision -= (taken * overlap).sum(axis=0)
        reader = reader if sparse else reader - term.reading.reader @ taken
    if sparse:
        shares = np.maximum(precision / (plain + 1e-300), LEAST_SHARE)
        return Reading(None, design, csr_array(reader * shares[None]), shares * plain, plain)
    precision, rotation = np.linalg.eigh((design.T @ reader).toarray())
    design, reader = (csr_array(matrix @ rotation) for matrix in (design, reader))
    plain = weights @ design**2
    return Reading(rotation, design, reader, np.maximum(precision, LEAST_SHARE * plain), plain)


def absorbed(
    metric: Any, reading: Reading, weights: Float[np.ndarray, " cell"], later: list[LaterTerm]
) -> Any:
    """The metric less what the `later` terms take up, relative to what a typical mode keeps."""
    for term in later:
        if np.ndim(metric) == 1:
            metric = metric * _share_left(reading.design, weights, term, metric * term.prior)
        elif len(metric) > 1:
            half = DenseMetric.of(metric).half
            prior = term.prior if np.ndim(term.prior) else term.prior * np.eye(len(half))
            spectrum, vectors = np.linalg.eigh(half @ prior @ half)
            left = _share_left(reading.design, weights, term, spectrum)
            metric = (half @ vectors * left) @ vectors.T @ half
    seen = reading.plain > 0
    return metric / np.mean(reading.precision[seen] / reading.plain[seen]) if later else metric


def left_of_a_constant(
    design: csr_array, weights: Float[np.ndarray, " cell"], later: list[LaterTerm]
) -> Float[np.ndarray, " cell"]:
    """The weights less what the `later` terms' averages over the sites take up."""
    for term in later:
        is_dense = np.ndim(term.prior) == 2
        variance = term.prior.mean() if is_dense else typical_variance(term.prior) / term.sites
        weights = weights * _share_left(design, weights, term, variance)
    return weights


def _share_left(
    design: csr_array, weights: Float[np.ndarray, " cell"], term: LaterTerm, spectrum: Any
) -> Any:
    """Of a block's precision, at modes with these ratios of the term's variance to a unit error."""
    other, plain = term.reading.design, weights @ design**2
    sizes = weights @ other**2 + 1e-300
    overlap = ((other * weights[:, None]).T @ design) ** 2 @ (1 / (plain + 1e-300)) / sizes
    overlap /= max(np.count_nonzero(plain), overlap.sum(), 1)
    # Like fields are counted together, so that thousands of levels cost no more than a few.
    kind = np.unique(np.round(2 * np.log(sizes)), return_inverse=True)[1]
    shares, logs = np.bincount(kind, overlap), np.bincount(kind, np.log(sizes)) / np.bincount(kind)
    left = shares / (1 + np.multiply.outer(np.maximum(spectrum, 0), np.exp(logs)))
    return np.maximum(1 - shares.sum() + left.sum(axis=-1), LEAST_SHARE)
