"""A mark covariate for every cell, empty or not, that says nothing of the cell's own count."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from fanova_jax.design.columns import group_rows

NEIGHBOURS = 5


def mark_covariates(
    points: Float[np.ndarray, "point axis"],
    marks: Float[np.ndarray, " point"],
    pattern: Int[np.ndarray, " point"],
    centres: list[Float[np.ndarray, "_cell axis"]],
) -> list[Float[np.ndarray, " _cell"]]:
    """For each pattern's `centres`, the mean mark of its `NEIGHBOURS` points nearest to each.

    The mean over a cell's own points is missing where there are none, and has variance s^2 / n
    elsewhere, so its extreme values give low counts away. The mean of a fixed number of
    independent marks has one distribution whatever the count. A pattern with too few points is
    made up to that number with marks drawn from all patterns, afresh for each cell.
    """
    # Equally near points are taken in an order that depends on neither the rows' nor the marks'.
    generator = np.random.default_rng(0)
    order = generator.permutation(np.lexsort((marks, *points.T, pattern)))
    points, marks, pattern = points[order], marks[order], pattern[order]
    covariates = []
    for own, sites in zip(group_rows(pattern, len(centres)), centres, strict=True):
        if len(own) >= NEIGHBOURS:
            nearest = own[KDTree(points[own]).query(sites, NEIGHBOURS)[1]]
        else:
            drawn = generator.integers(len(marks), size=(len(sites), NEIGHBOURS - len(own)))
            nearest = np.column_stack([np.tile(own, (len(sites), 1)), drawn])
        covariates.append(np.sort(marks[nearest], axis=1).mean(axis=1))
    return covariates
