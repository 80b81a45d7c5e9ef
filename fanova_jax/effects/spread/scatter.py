"""What least squares at each site leaves of the data. No kernel has a say in it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree

from fanova_jax.design.columns import combine, group_rows
from fanova_jax.design.sparsity import is_sparse
from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.solvers.ordering import bisect

# Where units hardly share a site, neighbouring sites are pooled until they have so many spare rows.
ROWS_PER_PATCH, MOST_PATCHES, MOST_PAIRS = 20, 64, 3000


class Scatter(NamedTuple):
    """Residuals about the fixed terms, within patches: single sites, or sets of neighbours.

    Attributes:
        places: the patches' centres.
        freedom: each row's share of the degrees of freedom: one less its leverage.
        total: each patch's sd about its own mean, so with the effects.
        exact: whether a patch's units agree exactly.
        independence: the share of units that are independent: under one where subjects repeat.
        covariates: what least squares allowed for, beside the terms.
    """

    places: Float[np.ndarray, "patch axis"]
    patch: Int[np.ndarray, " row"]
    unit: Int[np.ndarray, " row"]
    residual: Float[np.ndarray, " row"]
    freedom: Float[np.ndarray, " row"]
    total: Float[np.ndarray, " patch"]
    exact: Bool[np.ndarray, " patch"]
    independence: float
    covariates: Float[np.ndarray, "row covariate"]

    @property
    def squares(self) -> Float[np.ndarray, " row"]:
        """By how much each row's patch would have a smaller sum of squares without it."""
        return self.residual**2 / np.where(self.freedom > 0, self.freedom, np.inf)

    def by_patch(self, rows: Float[np.ndarray, " row"]) -> Float[np.ndarray, " patch"]:
        return np.bincount(self.patch, rows, len(self.places))

    def standardised(self, sd: Float[np.ndarray, " row"]) -> Float[np.ndarray, " row"]:
        """Residuals over their own sds, with a mean square of one; zero where a row has no say."""
        kept = self.freedom > 0
        z = kept * self.residual / (sd * np.sqrt(np.where(kept, self.freedom, 1.0)))
        return z / np.sqrt(np.mean(z[kept] ** 2))

    def without(self, rows: Bool[np.ndarray, " row"]) -> "Scatter":
        return self._replace(residual=self.residual * ~rows, freedom=self.freedom * ~rows)


def term_columns(layout: Layout, term: TermSpec) -> Float[np.ndarray, "unit level"]:
    """What each of a term's levels can add to the units at one site, without any constraint."""
    level = np.unique(flat_levels(layout, term.factors), return_inverse=True)[1]
    weight = _standard(layout.units[term.slope].to_numpy(float))[:, None] if term.slope else 1.0
    return (level[:, None] == np.arange(level.max() + 1)) * weight


def scatter_of(layout: Layout, trend: Float[np.ndarray, "row column"]) -> Scatter | None:
    """None if the terms leave nothing: no spare unit, or no noise."""
    fixed = [term for term in layout.terms if not (term.smooth or layout.is_random(term))]
    design = basis_of(np.hstack([term_columns(layout, term) for term in fixed]))
    y = layout.y - layout.offset
    if design.shape[0] == design.shape[1]:
        return None
    covariates = [_standard(column) for column in trend.T if np.ptp(column)]
    for name in {term.smooth for term in layout.terms if term.smooth}:
        covariates += [_standard(layout.rows[name].to_numpy(float)) ** k for k in (1, 2, 3)]
    extra = np.column_stack([np.empty((len(y), 0)), *covariates])
    patch, x = layout.row_site, layout.sites[layout.row_site]
    places, pooled = layout.sites, is_sparse(layout)
    if not pooled:
        residual, freedom = residuals_of(y, patch, design, layout.row_unit, extra)
        pooled = freedom.sum() < 2 * len(places) and 2 * len(y) < len(places) * len(design)
    if pooled:
        spare = ROWS_PER_PATCH + design.shape[1] + extra.shape[1] + x.shape[1]
        patch = bisect(layout.sites, np.clip(len(y) // spare, 1, min(MOST_PATCHES, len(places))))
        patch = patch[layout.row_site]
        places = np.column_stack([np.bincount(patch, axis) / np.bincount(patch) for axis in x.T])
        slopes = [_standard(axis) for axis in (x - places[patch]).T if np.ptp(axis)]
        extra = np.column_stack([extra, *slopes])
        residual, freedom = residuals_of(y, patch, design, layout.row_unit, extra)
    rows, df = np.bincount(patch), np.bincount(patch, freedom)
    total = np.sqrt(np.bincount(patch, (y - (np.bincount(patch, y) / rows)[patch]) ** 2) / rows)
    rounding = 1e-12 * np.abs(y).max() + 1e-9 * np.abs(residual).max()
    tied = np.sqrt(np.bincount(patch, residual**2) / rows) <= rounding
    # A few rounded values may tie by chance, and then say nothing of the spread.
    exact = tied & ((df > 3.5) | ((df > 0.5) & (2 * rows > len(design))))
    freedom = freedom * ~tied[patch]
    if freedom.sum() < 0.5:
        return None
    clusters = [len(design)] + [
        len(np.unique(flat_levels(layout, term.factors)))
        for term in layout.terms
        if layout.is_random(term)
    ]
    share = min(clusters) / len(design)
    return Scatter(places, patch, layout.row_unit, residual, freedom, total, exact, share, extra)


def cells_of(scatter: Scatter, layout: Layout, factors: Sequence[str]) -> Int[np.ndarray, " row"]:
    """A number for each combination of a patch and these factors' levels."""
    keys = [scatter.patch, *(layout.codes[name][scatter.unit] for name in factors)]
    return combine(keys, len(scatter.patch))


def within_cells(scatter: Scatter, layout: Layout, factors: Sequence[str]) -> Scatter:
    """What is left about the means of those cells."""
    cell = cells_of(scatter, layout, factors)
    size = np.bincount(cell)[cell]
    residual = scatter.residual - np.bincount(cell, scatter.residual)[cell] / size
    return scatter._replace(residual=residual, freedom=(1 - 1 / size) * (scatter.freedom > 0))


def pairs_within_units(
    unit: Int[np.ndarray, " row"], points: Float[np.ndarray, "row axis"]
) -> Int[np.ndarray, "2 pair"]:
    """Rows of one unit: all pairs if they are few, and else near neighbours and random ones."""
    random, found = np.random.default_rng(0), [np.zeros((2, 0), int)]
    most = min(MOST_PAIRS, 50 * MOST_PAIRS // (unit.max() + 1))
    known = nearest = np.empty(0)
    for rows in np.split(np.arange(len(unit)), np.flatnonzero(np.diff(unit)) + 1):
        if len(rows) * (len(rows) - 1) <= 2 * most or len(rows) < 8:
            found.append(rows[np.array(np.triu_indices(len(rows), 1))])
            continue
        start = random.integers(len(rows), size=most)
        if not np.array_equal(own := points[rows], known):
            known, nearest = own, KDTree(own).query(own, k=8)[1]
        near = nearest[start, random.integers(1, 8, most)]
        other = np.where(np.arange(most) % 3, random.integers(len(rows), size=most), near)
        found.append(rows[np.stack([start, other])[:, start != other]])
    return np.hstack(found)


def residuals_of(
    y: Float[np.ndarray, " row"],
    patch: Int[np.ndarray, " row"],
    design: Float[np.ndarray, "unit column"],
    unit: Int[np.ndarray, " row"],
    extra: Float[np.ndarray, "row covariate"],
) -> Float[np.ndarray, "2 row"]:
    """Each row's residual, and one less its leverage."""
    result, alike = np.zeros((2, len(y))), dict[bytes, list[np.ndarray]]()
    for rows in group_rows(patch, patch.max() + 1):
        key = unit[rows].tobytes() + (extra[rows] - extra[rows[0]]).tobytes()
        alike.setdefault(key, []).append(rows)
    for patches in alike.values():
        first, rows = patches[0], np.transpose(patches)
        columns = design[unit[first]] * np.sqrt(len(design)), extra[first] - extra[first[0]]
        basis, centred = basis_of(np.hstack(columns)), y[rows] - y[rows[0]]
        result[0, rows] = centred - basis @ (basis.T @ centred)
        result[1, rows] = 1 - np.square(basis).sum(axis=1, keepdims=True)
    return result * (result[1] > 1e-8)


def basis_of(columns: Float[np.ndarray, "row column"]) -> Float[np.ndarray, "row rank"]:
    vectors, values, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, values > 1e-8 * values[0]]


def _standard(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()
