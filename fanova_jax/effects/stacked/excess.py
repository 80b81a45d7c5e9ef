"""Uncouples contrasts, by setting aside the error that some have in excess.

Coupled contrasts have the covariance Σₜ Wₜ ⊗ Kₜ. In a suitable basis each Wₜ is a diagonal Dₜ plus
a remainder Fₜ Fₜᵀ. The remainder is that of a few fields with the kernel Kₜ, the *excess*, and
given those the contrasts are independent. The basis holds the coefficients of the coarsest terms,
so only the residual and large random terms have any excess.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from fanova_jax.effects.gaussian.reduction import block_diagonalised

# As shares of a variance, and of an sd.
ROUNDING, OVERLAP = 1e-9, 1e-6
Matrix = Float[np.ndarray, "field field"]


class Uncoupled(NamedTuple):
    """T Wₜ Tᵀ = diag(dₜ) + Fₜ Fₜᵀ, where T is the `turn`."""

    turn: Float[np.ndarray, "row field"]
    weights: Float[np.ndarray, "row kernel"]
    excess: list[Float[np.ndarray, "row excess"]]


def uncoupled(matrices: Sequence[Matrix]) -> Uncoupled:
    """The terms' matrices come from the coarsest to the finest, and the residual's last."""
    if len(matrices[0]) == 1:
        return Uncoupled(np.ones((1, 1)), np.hstack(matrices), [np.zeros((1, 0))] * len(matrices))
    terms = np.stack([matrix / np.abs(matrix).max() for matrix in matrices[:-1]])
    rotation, blocks = block_diagonalised(terms)
    rows, alike = [], []
    for number, block in enumerate(blocks):
        first = rotation[:, block[0]]
        turn, owners = _coefficients(first.T @ terms @ first)
        rows += [turn @ rotation[:, copy].T for copy in block]
        alike += [number * len(matrices) + owners] * len(block)
    turn, kind = np.vstack(rows), np.concatenate(alike)
    weights, excess = zip(*(_lowered(turn @ m @ turn.T, kind) for m in matrices), strict=True)
    return Uncoupled(turn, np.column_stack(weights), list(excess))


def _coefficients(terms: Sequence[Matrix]) -> tuple[Matrix, Int[np.ndarray, " row"]]:
    """Rows that read the coefficients of each term that overlaps none before it, and the rest."""
    chosen = np.zeros((len(terms[0]), 0))
    owners: list[int] = []
    for index, matrix in enumerate(terms):
        values, vectors = np.linalg.eigh(matrix)
        both = np.hstack([chosen, (vectors * np.sqrt(abs(values)))[:, values > ROUNDING]])
        if both.size and np.linalg.matrix_rank(both, OVERLAP) == both.shape[1]:
            chosen, owners = both, owners + [index] * (both.shape[1] - len(owners))
    rest = scipy.linalg.null_space(chosen.T) if chosen.size else np.eye(len(chosen))
    return np.linalg.inv(np.hstack([chosen, rest])), np.array(owners + [len(terms)] * len(rest.T))


def _lowered(
    matrix: Matrix, kind: Int[np.ndarray, " row"]
) -> tuple[Float[np.ndarray, " row"], Float[np.ndarray, "row excess"]]:
    """A diagonal that fits under the matrix and is the same for rows of a kind, and a root of
    what is left. A row that others determine has room for nothing."""
    variances = np.diag(matrix)
    live = variances > ROUNDING**1.5 * variances.max()
    sd = np.sqrt(np.where(live, variances, 1.0))
    correlation = np.outer(live / sd, live / sd) * matrix
    values, vectors = np.linalg.eigh(correlation)
    kept = values > ROUNDING
    free = np.linalg.norm(vectors[:, ~kept], axis=1) < OVERLAP
    precision = (vectors[:, kept] / values[kept]) @ vectors[:, kept].T / np.outer(sd, sd)
    weights = np.zeros(len(matrix))
    for members in kind == np.unique(kind)[:, None]:
        if free[members].all():
            weights[members] = 1 / np.linalg.eigvalsh(precision[np.ix_(members, members)])[-1]
    filled = np.sqrt(np.outer(weights, weights)) * precision
    part = connected_components((abs(filled) > ROUNDING) | (kind[:, None] == kind))[1]
    for members in part == np.unique(part[weights > 0])[:, None]:
        weights[members] /= np.linalg.eigvalsh(filled[np.ix_(members, members)])[-1]
    values, vectors = np.linalg.eigh(correlation - np.diag(weights / sd**2))
    return weights, (sd[:, None] * vectors * np.sqrt(abs(values)))[:, values > 10 * ROUNDING]
