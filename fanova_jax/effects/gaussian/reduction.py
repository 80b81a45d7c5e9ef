"""Splits the units of a design into independent groups of contrasts.

Let the columns of U span all the terms' loadings Zₜ, and let R be the covariance across units.
The generalised least-squares fit V Uᵀ R⁻¹ Y, with V = (Uᵀ R⁻¹ U)⁻¹, has the covariance
Σₜ Bₜ Bₜᵀ ⊗ Kₜ + V ⊗ K_residual, where Zₜ = U Bₜ. The within-cell residuals that it leaves are
independent of it, and know only the residual's kernel. An eigenvector that V and every Bₜ Bₜᵀ share
is a contrast that is independent of all others. In a balanced design all are such, and otherwise
the rest are coupled: in one group, or in small ones that come in copies, as for each subject.
"""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int
from scipy.sparse.csgraph import connected_components

from fanova_jax.effects.components import Specification
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.linalg import cholesky, invert_lower
from fanova_jax.solvers.exact import TOLERANCE, equal_rows, generic_eigenvectors


class Group(NamedTuple):
    """`copies` independent sets of `fields` coupled contrasts, which read the terms `terms`."""

    start: int
    copies: int
    fields: int
    terms: tuple[int, ...]

    def of(self, fitted: Float[AnyArray, "contrast ..."]) -> Float[AnyArray, "copy field ..."]:
        run = fitted[self.start : self.start + self.copies * self.fields]
        return run.reshape(self.copies, self.fields, *fitted.shape[1:])

    def block(self, matrix: Float[AnyArray, "contrast contrast"]) -> Float[AnyArray, "field field"]:
        run = slice(self.start, self.start + self.fields)
        return matrix[run, run]


class LeastSquares(NamedTuple):
    """The least-squares split of some columns over the units.

    Attributes:
        covariance: V.
        log_determinant: log |R| − log |V|, which each site adds to log |Σ|.
    """

    contrasts: Float[AnyArray, "contrast column"]
    within: Float[AnyArray, "unit column"]
    covariance: Float[AnyArray, "contrast contrast"]
    log_determinant: Float[AnyArray, ""]


def _inverse_factor(matrix: Float[AnyArray, "n n"]) -> Float[AnyArray, "n n"]:
    """L⁻¹ for the Cholesky factor L, in NumPy at set-up and in JAX in a model."""
    if isinstance(matrix, np.ndarray):
        return np.linalg.inv(np.linalg.cholesky(matrix))
    return invert_lower(cholesky(matrix))


def whiten_replicates(spec: Specification, columns: Any) -> tuple[Any, Any]:
    """R^(−1/2) times the (unit, column) array, with its rows in another order, and log |R|."""
    if (root := spec.replicates) is None:
        return columns / spec.unit_sd[:, None], 2 * namespace(spec.unit_sd).log(spec.unit_sd).sum()
    rows, log_determinant = [], 0.0
    for part, members in zip(root.parts, root.rows, strict=True):
        block = part.matrix()
        xp = namespace(block, columns, members)
        inverse = _inverse_factor(xp.asarray(block @ block.T))
        whitened = inverse[None] @ xp.asarray(columns)[members]
        rows.append(whitened.reshape(members.size, columns.shape[1]))
        log_determinant -= 2 * len(members) * xp.log(xp.diagonal(inverse)).sum()
    return namespace(*rows).concatenate(rows), log_determinant


def least_squares(basis: Any, spec: Specification, columns: Any) -> LeastSquares:
    white_basis, log_determinant = whiten_replicates(spec, basis)
    white, _ = whiten_replicates(spec, columns)
    xp = namespace(white_basis, white)
    inverse = _inverse_factor(xp.asarray(white_basis.T @ white_basis))
    covariance = inverse.T @ inverse
    contrasts = covariance @ (white_basis.T @ white)
    log_determinant = log_determinant - 2 * xp.log(xp.diagonal(inverse)).sum()
    within = white - white_basis @ contrasts
    return LeastSquares(contrasts, within, covariance, xp.asarray(log_determinant))


class Reduction(eqx.Module):
    """U, with the groups' contrasts as runs of its columns.

    Attributes:
        projections: for each term, the matrix that takes its loadings H to Bₜ.
    """

    basis: Float[np.ndarray, "unit contrast"]
    projections: tuple[Float[np.ndarray, "contrast level"], ...]
    groups: tuple[Group, ...] = eqx.field(static=True)

    def loadings(self, spec: Specification) -> list[AnyArray]:
        """Each Bₜ."""
        pairs = zip(self.projections, spec.terms, strict=True)
        return [projection @ term.loadings.matrix() for projection, term in pairs]

    def weights(self, spec: Specification, group: Group, covariance: AnyArray) -> list[Any]:
        """The group's Wₜ for its terms, and then for the residual."""
        loadings = self.loadings(spec)
        rows = [group.of(loadings[term])[0] for term in group.terms]
        return [*(loading @ loading.T for loading in rows), group.block(covariance)]


def generic_cases(spec: Specification) -> list[Specification]:
    """The design under a few unremarkable values of its levels kernels' unknowns.

    Structure that all of them show, such as a zero or a shared eigenvector, is taken to hold for
    every value.
    """
    unknowns = free_parameters([part.loadings for part in (*spec.terms, *spec.per_unit)])
    random, cases = np.random.default_rng(0), []
    for _ in range(3 if unknowns else 1):
        values = {name: free.start for name, free in free_parameters(spec).items()}
        for name, free in unknowns.items():
            if free.start.ndim == 0:
                values[name] = free.start ** random.uniform(0.3, 0.9)
                continue
            if free.start.ndim == 1:
                values[name] = random.normal(0, 0.5, free.start.shape)
                continue
            matrix = np.corrcoef(random.normal(size=(len(free.start), 2 * len(free.start))))
            values[name] = np.linalg.cholesky(matrix) if "cholesky" in name else matrix
        cases.append(bind(spec, values))
    return cases


def reduce_design(cases: list[Specification]) -> Reduction:
    terms = cases[0].terms
    loadings = [np.asarray(term.design()) for case in cases for term in case.terms]
    stacked = np.hstack([loading / (np.abs(loading).max() or 1.0) for loading in loadings])
    # One row for each distinct cell, so that unequal numbers of units show in V alone.
    cells, first, cell = np.unique(stacked, axis=0, return_index=True, return_inverse=True)
    vectors, values, _ = np.linalg.svd(cells, full_matrices=False)
    span = vectors[:, values > TOLERANCE * values[0]]
    picks = (np.eye(t.loadings.shape[0])[t.level[first]] * t.weight[first, None] for t in terms)
    projections = [span.T @ pick for pick in picks]
    matrices = []
    for case in cases:
        roots = [p @ t.loadings.matrix() for p, t in zip(projections, case.terms, strict=True)]
        covariance = least_squares(span[cell], case, span[cell]).covariance
        matrices += [*(root @ root.T for root in roots), covariance]
    rotation, blocks = block_diagonalised(
        np.stack([m / (np.abs(m).max() or 1.0) for m in matrices])
    )
    sizes = np.stack(
        [np.diag(rotation.T @ m @ rotation) / (np.abs(m).max() or 1.0) for m in matrices]
    )
    present = sizes.T.reshape(len(rotation), len(cases), -1).max(axis=1)[:, :-1] > TOLERANCE**1.5
    # In order of the terms read, so that the compiled program is the same from one run to the next.
    sets = sorted(
        (
            tuple(np.flatnonzero(present[block.ravel()].any(axis=0)).tolist()),
            block.size,
            block.tolist(),
        )
        for block in blocks
    )
    groups: list[Group] = []
    order: list[int] = []
    for read, _, block in sets:
        groups.append(Group(len(order), len(block), len(block[0]), read))
        order += [member for copy in block for member in copy]
    rotation = rotation[:, order]
    turned = tuple(rotation.T @ projection for projection in projections)
    return Reduction((span @ rotation)[cell], turned, tuple(groups))


def block_diagonalised(
    matrices: Float[np.ndarray, "matrix n n"],
) -> tuple[Float[np.ndarray, "n n"], list[Int[np.ndarray, "copy field"]]]:
    """A rotation under which all matrices are block diagonal, and the columns of the equal blocks.

    A block that comes in copies, as one for each subject does, gives a generic sum of the matrices
    repeated eigenvalues. Their eigenvectors are turned to match each other (Murota et al. 2010).
    """
    rotation = generic_eigenvectors(list(matrices))
    rotated = rotation.T @ matrices @ rotation
    diagonal = np.diagonal(rotated, axis1=1, axis2=2).T
    coupled = np.abs(rotated * (1 - np.eye(len(rotation)))).max(axis=(0, 1)) > TOLERANCE
    kind = equal_rows(np.column_stack([diagonal, coupled]))
    blocks = [np.flatnonzero(kind == first)[:, None] for first in np.unique(kind[~coupled])]
    rest, mixed = coupled.copy(), np.tensordot(np.cos(np.arange(len(matrices))), rotated, 1)
    for part in _linked(np.abs(rotated).max(axis=0) > TOLERANCE, coupled, kind):
        spaces = [part[kind[part] == first] for first in np.unique(kind[part])]
        if len({len(space) for space in spaces}) > 1 or len(spaces[0]) == 1:
            continue
        block = np.column_stack(spaces)
        turn = scipy.linalg.block_diag(*_matching(mixed, spaces))
        aligned = rotation[:, np.concatenate(spaces)] @ turn
        found = (aligned.T @ matrices @ aligned).reshape(-1, *block.T.shape, *block.T.shape)
        copied = found[:, :, :1, :, :1] * np.eye(len(block))[:, None]
        if np.abs(found - copied).max() <= TOLERANCE:
            rotation[:, np.concatenate(spaces)], rest[part] = aligned, False
            blocks.append(block)
    return rotation, blocks + [np.flatnonzero(rest)[None]] * bool(rest.any())


def _linked(links: np.ndarray, chosen: np.ndarray, kind: np.ndarray) -> list[np.ndarray]:
    """The sets of chosen columns that are joined by links, or by being of one kind."""
    label = connected_components(links | (kind[:, None] == kind), directed=False)[1]
    return [np.flatnonzero(label == value) for value in np.unique(label[chosen])]


def _matching(mixed: np.ndarray, spaces: list[np.ndarray]) -> list[np.ndarray]:
    """For each space, the rotation that makes its link to those before it a multiple of I."""
    turns = {0: np.eye(len(spaces[0]))}
    strength = np.array([[np.square(mixed[np.ix_(a, b)]).sum() for b in spaces] for a in spaces])
    while waiting := [index for index in range(len(spaces)) if index not in turns]:
        pairs = ((new, old) for new in waiting for old in turns)
        new, old = max(pairs, key=lambda pair: strength[pair])
        left, _, right = np.linalg.svd(mixed[np.ix_(spaces[new], spaces[old])] @ turns[old])
        turns[new] = left @ right
    return [turns[index] for index in range(len(spaces))]
