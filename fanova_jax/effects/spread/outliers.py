"""How far each row and each unit lies from the others, by a spread that leaves it out."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special
from scipy.spatial import KDTree

from fanova_jax.design.columns import combine
from fanova_jax.design.structure import Layout, flat_levels
from fanova_jax.effects.spread.scatter import Scatter, cells_of, scatter_of, within_cells
from fanova_jax.solvers.ordering import bisect

Curves = Float[np.ndarray, "unit block"]
# The chance that clean data have any row, or any unit, that is taken for an outlier.
LISTED = 0.05
# The most degrees of freedom that the neighbouring sites lend to a site's variance.
BORROWED = 6.0
# And those that the other groups lend to a group's, since their spreads are seldom far apart.
LENT_BY_GROUPS = 3.0
# Several outliers at one site hide each other from an sd, but not from a median of so many rows.
ROBUST_SDS, FEWEST_FOR_MEDIAN = 7.0, 10
# The share of a unit's rows that make it wild; and sds beyond which it or a row is far out.
WILD, FAR_UNIT, FAR_ROW = 1 / 3, 2.5, 3.5
MOST_BLOCKS, MOST_UNITS, MOST_ROUNDS = 64, 200, 20


def row_scores(scatter: Scatter) -> Float[np.ndarray, "3 row"]:
    """Each row's t, its degrees of freedom, and the chance that any row's is as large.

    The larger of two neighbours steadies a site's sd.
    """
    patch, free, squares = scatter.patch, scatter.freedom > 0, scatter.squares
    sums, df = scatter.by_patch(free * scatter.residual**2), scatter.by_patch(scatter.freedom)
    beside = _beside(scatter, sums / np.maximum(df, 1e-9)).max(axis=1)
    lent = np.minimum(_beside(scatter, df).sum(axis=1), BORROWED)
    left, df = np.maximum(sums[patch] - squares, 0.0), np.maximum(df[patch] - 1, 0.0)
    total = np.maximum(df + lent, 0.5)
    variance = np.maximum(left / np.maximum(df, 0.5), (left + lent * beside) / total)
    z = np.sqrt(squares / np.where(variance > 1e-20 * squares, variance, np.inf))
    return np.stack([np.sign(scatter.residual) * z, total, 2 * special.stdtr(total, -z) * len(z)])


def is_wild(layout: Layout, outlying: Bool[np.ndarray, " row"]) -> Bool[np.ndarray, " unit"]:
    """Whether so many of a unit's rows are outlying that the unit is, as a whole."""
    count = np.bincount(layout.row_unit, outlying)
    return (count > 1) & (count > WILD * np.bincount(layout.row_unit))


def lone_outliers(layout: Layout, scores: Float[np.ndarray, "3 row"]) -> Bool[np.ndarray, " row"]:
    return (far := scores[2] < LISTED) & ~is_wild(layout, far)[layout.row_unit]


def unit_scores(layout: Layout, scores: Float[np.ndarray, "3 row"]) -> Float[np.ndarray, "2 unit"]:
    """Each unit's root mean square, and the chance of any as large. Lone outliers do not count."""
    z, df, rows = (
        scores[0] * ~lone_outliers(layout, scores),
        scores[1],
        np.bincount(layout.row_unit),
    )
    usual = np.bincount(layout.row_unit, df) / rows
    # A t from a site with few units is often large, and counts as the t that is as rare elsewhere.
    if (few := df < 0.8 * usual[layout.row_unit]).any():
        rarity = np.maximum(special.stdtr(df[few], -np.abs(z[few])), 1e-100)
        z[few] = -np.sign(z[few]) * special.stdtrit(usual[layout.row_unit][few], rarity)
    squares = np.bincount(layout.row_unit, z**2) / rows
    # Its own values swell the neighbours' sd, which only hides it.
    sites = np.minimum(effective_sites(unit_curves(layout, z)), rows)
    chance = special.fdtrc(sites, usual, squares) * len(rows)
    # A wild unit is at least as surprising as its worst row.
    worst = np.minimum.reduceat(scores[2], np.cumsum(rows) - rows)
    chance = np.where(is_wild(layout, scores[2] < LISTED), np.minimum(chance, worst), chance)
    return np.stack([np.sqrt(squares), np.where(rows > 1, chance, 1.0)])


def unmasked_scores(
    layout: Layout, scatter: Scatter, factors: Sequence[str]
) -> Float[np.ndarray, "2 unit"]:
    """As `unit_scores`, for a unit so wild that it swells the sd of its group and of every site.

    A row's variance is the larger of the other units' at its site, in all groups and in its own by
    these `factors`. The chance that over half of a unit's rows lie so far out is at most twice that
    for one, however they are correlated.
    """

    def of_the_others(part: Scatter, group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        df = np.bincount(group, scatter.freedom)[group] - 1
        left = np.bincount(group, (part.freedom > 0) * part.residual**2)[group] - part.squares
        return (df > 0.5) * left / np.maximum(df, 0.5), np.maximum(df, 0.0)

    group, squares = cells_of(scatter, layout, factors), scatter.squares
    pooled, most = of_the_others(scatter, scatter.patch)
    inner, df = of_the_others(within_cells(scatter, layout, factors), group)
    df = np.maximum(np.minimum(df + LENT_BY_GROUPS, most) * scatter.independence, 0.5)
    variance = np.maximum(pooled, inner)
    t = np.sqrt(squares / np.where(variance > 1e-12 * squares, variance, np.inf))
    by_row = pd.DataFrame({"t": t, "p": 2 * special.stdtr(df, -t)}).groupby(layout.row_unit)
    chance = 2 * len(layout.units) * by_row["p"].quantile(0.5, interpolation="higher")
    return np.stack([by_row["t"].median(), np.where(by_row.size() > 1, chance, 1.0)])


def without_outliers(layout: Layout, trend: Float[np.ndarray, "row column"]) -> Layout:
    """With what least squares on the others expects in their place. The worst go first."""
    moved = np.zeros(len(layout.y), bool)
    for _ in range(MOST_ROUNDS):
        if (scatter := scatter_of(layout, trend)) is None:
            break
        rest = scatter.without(moved)
        found = _worst(layout, rest) & _is_minority(layout, scatter, moved) & (rest.freedom > 0)
        moved |= found
        step = moved * scatter.residual / np.where(scatter.freedom > 0, scatter.freedom, np.inf)
        if not found.any() and step @ step <= 1e-4 * np.mean(rest.residual**2):
            break
        layout = replace(layout, y=layout.y - step)
    return layout


def far_out(
    layout: Layout, core: Layout, scatter: Scatter
) -> tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " unit"]]:
    """All that could be an outlier. The `scatter` is that of the `core`, less what was moved."""
    z = np.where(core.y == layout.y, np.abs(row_scores(scatter)[0]), np.inf)
    squares = np.bincount(layout.row_unit, np.minimum(z, FAR_ROW) ** 2)
    return z > FAR_ROW, squares > FAR_UNIT**2 * np.bincount(layout.row_unit)


def _worst(layout: Layout, scatter: Scatter) -> Bool[np.ndarray, " row"]:
    """The worst outlier of each patch; or where there is none, the rows of the worst unit."""
    scores, free = row_scores(scatter), scatter.freedom > 0
    away = pd.Series(scatter.residual / np.sqrt(np.where(free, scatter.freedom, np.nan)))
    fixed = tuple(name for name in layout.levels if name not in layout.random)
    cells = away.groupby([scatter.patch, flat_levels(layout, fixed)[scatter.unit]])
    size = abs(
        away - cells.transform("median") * (2 * cells.transform("count") >= FEWEST_FOR_MEDIAN)
    )
    groups = size.groupby(scatter.patch)
    sd = np.nan_to_num(groups.median().to_numpy()) / special.ndtri(0.75)
    sd = np.maximum(sd[scatter.patch], _beside(scatter, sd).max(axis=1))
    far = (size > ROBUST_SDS * sd) & (sd > 0) & (groups.transform("count") >= FEWEST_FOR_MEDIAN)
    if (
        rows := ((far | (scores[2] < LISTED)) & (size == groups.transform("max"))).to_numpy()
    ).any():
        return rows
    chance = unit_scores(layout, scores)[1]
    return (layout.row_unit == chance.argmin()) & (chance.min() < LISTED)


def _is_minority(
    layout: Layout, scatter: Scatter, moved: Bool[np.ndarray, " row"]
) -> Bool[np.ndarray, " row"]:
    """Whether, with one more moved, most rows of its patch would stay in each of a row's cells."""
    allowed = np.ones(len(moved), bool)
    for term in (term for term in layout.plain_terms if not layout.is_random(term)):
        cell = combine([scatter.patch, flat_levels(layout, term.factors)[scatter.unit]], len(moved))
        allowed &= (2 * (np.bincount(cell, moved) + 1) < np.bincount(cell))[cell]
    return allowed


def _beside(scatter: Scatter, values: Float[np.ndarray, " patch"]) -> Float[np.ndarray, "row 2"]:
    """Those of the two nearest other patches that have any scatter, or zero for want of them."""
    known = scatter.by_patch(scatter.freedom) > 0
    near = KDTree(scatter.places[known]).query(scatter.places, k=3)[1]
    near = np.where(known[:, None], near[:, 1:], near[:, :2])
    return np.append(values[known], 0.0)[near][scatter.patch]


def unit_curves(layout: Layout, rows: Float[np.ndarray, " row"]) -> Curves:
    """Means over blocks of sites, each block with an sd of one, and zero where a unit has none."""
    blocks = min(MOST_BLOCKS, 2 * len(rows) // len(layout.units), len(layout.sites))
    entry = layout.row_unit * blocks + bisect(layout.sites, blocks)[layout.row_site]
    sums, counts = (np.bincount(entry, x, len(layout.units) * blocks) for x in (rows, None))
    curves = (sums / np.maximum(counts, 1)).reshape(-1, blocks)
    size = np.sqrt(np.mean(curves**2, axis=0))
    return curves / np.where(size > 1e-9 * size.max(), size, np.inf)


def effective_sites(curves: Curves) -> float:
    """How many independent values a curve counts for, erring low.

    It is 1 / sqrt(mean ρ²), with ρ the correlation of two sites. That mean is also the mean square
    of the cosine between two independent curves.
    """
    curves = curves[np.square(curves).sum(axis=1) > 1e-12]
    curves = curves[:: len(curves) // MOST_UNITS + 1]
    if len(curves) < 3:
        return 1.0
    products, squares = curves @ curves.T, np.square(curves).sum(axis=1)
    apart = ~np.eye(len(curves), dtype=bool)
    shared = np.square(products[apart]).sum() / np.outer(squares, squares)[apart].sum()
    return float(np.clip(shared, 1 / curves.shape[1], 1.0) ** -0.5)
