"""Turns the units of a design into rows that are independent, given the excess.

A row is one contrast among the units, at all sites. Its covariance is Σₜ dₜ Kₜ. Rows with the same
weights d form a *stratum*, as in an analysis of variance, and share one Cholesky factor. They are
laid out in *chunks* of equal size, so that one loop serves every stratum.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg
from jaxtyping import Bool, Float, Int

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.reduction import Reduction, least_squares
from fanova_jax.effects.padding import room_for
from fanova_jax.effects.stacked.excess import OVERLAP, uncoupled
from fanova_jax.solvers.exact import equal_rows

# A chunk's fixed cost, in rows; and how often a sweep solves for one that has an excess.
CHUNK_COST, EXCESS_SOLVES = 9, 20


def relative(weights: Float[np.ndarray, "row ..."]) -> Float[np.ndarray, "row ..."]:
    """Over each kernel's largest, since those of a slope have its covariate's units."""
    return weights / np.maximum(weights.max(axis=0), 1e-300)


@dataclasses.dataclass(frozen=True, eq=False)
class Contrasts:
    """The rows that the terms load on. The kernels are the terms' and then the residual's.

    Attributes:
        turn: from the contrasts of the reduction to the rows.
        excess: for each kernel that has any, its loadings.
        loadings: of each term's fields.
    """

    basis: Float[np.ndarray, "unit contrast"]
    turn: Float[np.ndarray, "row contrast"]
    weights: Float[np.ndarray, "row kernel"]
    excess: dict[int, Float[np.ndarray, "row excess"]]
    loadings: list[Float[np.ndarray, "row field"]]

    @classmethod
    def of(cls, spec: Specification, reduced: Reduction) -> Self:
        basis, kernels = reduced.basis, len(spec.terms) + 1
        covariance = least_squares(basis, spec, basis[:, :0]).covariance
        turns, weights = [], []
        excess: list[list[np.ndarray]] = [[] for _ in range(kernels)]
        for group in reduced.groups:
            matrices = dict(
                zip((*group.terms, -1), reduced.weights(spec, group, covariance), strict=True)
            )
            order = [*sorted(group.terms, key=lambda term: spec.terms[term].count), -1]
            found, copies = (
                uncoupled([np.asarray(matrices[k]) for k in order]),
                np.eye(group.copies),
            )
            turns.append(np.kron(copies, found.turn))
            weights.append(np.tile(found.weights @ np.eye(kernels)[order], (group.copies, 1)))
            roots = dict(zip(np.mod(order, kernels), found.excess, strict=True))
            for kernel, blocks in enumerate(excess):
                blocks.append(np.kron(copies, roots.get(kernel, np.zeros((group.fields, 0)))))
        # Rows whose weights are in proportion then share a stratum.
        size = np.sqrt(relative(np.vstack(weights)).sum(axis=1, keepdims=True))
        turn = scipy.linalg.block_diag(*turns) / size
        whole = (scipy.linalg.block_diag(*blocks) / size for blocks in excess)
        roots = {kernel: root for kernel, root in enumerate(whole) if root.size}
        loadings = [turn @ np.asarray(each) for each in reduced.loadings(spec)]
        return cls(basis, turn, np.vstack(weights) / size**2, roots, loadings)

    @property
    def residual_df(self) -> int:
        return self.basis.shape[0] - self.basis.shape[1]

    @property
    def variances(self) -> Float[np.ndarray, "row kernel"]:
        """The weights with the excess."""
        total = self.weights.copy()
        for kernel, root in self.excess.items():
            total[:, kernel] += np.square(root).sum(axis=1)
        return total

    @property
    def has_excess(self) -> Bool[np.ndarray, " row"]:
        shares = (relative(np.square(root).sum(axis=1)) for root in self.excess.values())
        return sum(shares, np.zeros(len(self.weights))) > OVERLAP**4

    def unevenness(self, kernel: int) -> float:
        """How many times as large a variance can be with the kernel's excess as without it."""
        counts = [*(len(each.T) for each in self.loadings), np.inf]
        finer = self.weights[:, np.greater_equal(counts, counts[kernel])].sum(axis=1)
        return 1 + float(np.linalg.norm(self.excess[kernel] / finer[:, None] ** 0.5, 2)) ** 2

    def split(
        self, spec: Specification, columns: Float[np.ndarray, "unit column"]
    ) -> tuple[Float[np.ndarray, "row column"], float]:
        """The rows, then as few as have the residuals' cross-products; and a site's log |Σ|."""
        found = least_squares(self.basis, spec, columns)
        size = np.linalg.norm(columns, axis=0) + 1e-300
        triangle = np.linalg.qr(found.within / size, mode="r")
        _, values, vectors = np.linalg.svd(triangle, full_matrices=False)
        within = (values[:, None] * vectors * size)[: self.residual_df]
        # In a triangle, the first columns touch only the first rows.
        within = np.linalg.qr(within, mode="r") if len(within) else within
        log_volume = float(found.log_determinant) - 2 * np.linalg.slogdet(self.turn)[1]
        return np.vstack([self.turn @ found.contrasts, within]), log_volume

    def to_fields(self, term: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """What makes a term's fields: from its share of each row, its excess, and from fields
        that no row sees. All three are independent, and have the term's kernel."""
        left, values, right = np.linalg.svd(loadings := self.loadings[term])
        rank = int((values > OVERLAP**1.5 * values.max(initial=0)).sum())
        inverse = right[:rank].T / values[:rank] @ left[:, :rank].T
        excess = self.excess.get(term, loadings[:, :0])
        return inverse * np.sqrt(self.weights[:, term]), inverse @ excess, right[rank:].T


class Strata(NamedTuple):
    """The strata, and the chunks of their rows: first those with an excess, last the residuals'.

    Attributes:
        df: a stratum without any serves only as a root of its kernel.
        rows: each chunk's, padded with −1.
        roots: for each kernel with an excess, the stratum that has it alone.
    """

    weights: Float[np.ndarray, "stratum kernel"]
    df: Float[np.ndarray, " stratum"]
    rows: Int[np.ndarray, "chunk slot"]
    stratum: Int[np.ndarray, " chunk"]
    roots: Int[np.ndarray, " excess"]
    with_excess: int
    with_terms: int

    @classmethod
    def of(cls, contrasts: Contrasts, residuals: int) -> "Strata":
        """There are so many rows of `residuals`."""
        first, stratum = np.unique(equal_rows(contrasts.weights), return_inverse=True)
        kernels, uneven = contrasts.weights.shape[1], contrasts.has_excess
        alone = sorted({*contrasts.excess, *[kernels - 1] * bool(residuals)}, reverse=True)
        weights = np.vstack([contrasts.weights[first], np.eye(kernels)[alone]])
        df = np.bincount(stratum, minlength=len(weights)).astype(float)
        df[len(first) : len(first) + 1] = contrasts.residual_df
        label = np.r_[stratum + len(weights) * ~uneven, np.full(residuals, 3 * len(weights))]
        stratum = np.r_[stratum, np.full(residuals, len(first))]
        runs = [np.flatnonzero(label == each) for each in np.unique(label)]
        solves = [
            2 if run[0] >= len(uneven) else 6 + EXCESS_SOLVES * uneven[run[0]] for run in runs
        ]

        def cost(size: int) -> float:
            chunks = [-(-room_for(len(run), steps=1) // size) for run in runs]
            return (size + CHUNK_COST) * np.dot(chunks, solves)

        size = min((1, 2, 4, 8, 16, 32, 64), key=cost)
        filled = [np.r_[run, np.full(-len(run) % size, -1)] for run in runs]
        rows = np.concatenate(filled).reshape(-1, size)
        roots = np.array([len(first) + alone.index(kernel) for kernel in contrasts.excess], int)
        leading = rows[rows[:, 0] < len(uneven), 0]
        return cls(
            weights, df, rows, stratum[rows[:, 0]], roots, uneven[leading].sum(), len(leading)
        )

    def alone(self) -> Int[np.ndarray, " kernel"]:
        """The stratum whose covariance is each kernel's own, and −1 where there is none."""
        matches = (self.weights[:, None] == np.eye(self.weights.shape[1])).all(axis=2)
        matches[:, 0] = False  # the mean's strata hold the trend too
        return np.where(matches.any(axis=0), matches.argmax(axis=0), -1)

    def chunked(self, array: Float[np.ndarray, "row ..."]) -> Float[np.ndarray, "chunk slot ..."]:
        """Rows that the array lacks are zero."""
        spare = np.concatenate([array, np.zeros((1, *array.shape[1:]))])
        return spare[np.where(self.rows < len(array), self.rows, -1)]
