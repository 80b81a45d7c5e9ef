"""From counts in cells back to points: the inverse of binning, for simulation."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float, Int

from fanova_jax.design.cells import Clipped, Grid, make_grid
from fanova_jax.design.patterns import find_patterns
from fanova_jax.design.windows import Window, read_window
from fanova_jax.errors import InputError

MOST_POINTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Survey:
    """Where the rows of a table of counts were counted: the grid, and each pattern's window."""

    grid: Grid
    windows: list[Window]
    row_pattern: Int[np.ndarray, " row"]

    @classmethod
    def of(
        cls,
        counts: pd.DataFrame,
        over: Sequence[str],
        by: Sequence[str],
        unit: Sequence[str],
        window: Any,
        grid: Any,
    ) -> "Survey":
        """From a table that `bin_points` made, and the arguments that it was given."""
        keys = list(dict.fromkeys([*by, *unit]))
        windows = read_window(window, len(over), over=over, keys=keys)
        found = find_patterns(counts, by, unit, counts[keys] if keys else None, windows)
        cells = make_grid(grid, list(dict.fromkeys(found.windows)))
        return cls(cells, found.windows, found.of_point)

    def cells(self) -> Clipped:
        """Each row's cell, clipped to its window, for a table without types."""
        parts = {own: vars(self.grid.clip(own)).values() for own in dict.fromkeys(self.windows)}
        return Clipped(
            *map(np.concatenate, zip(*map(parts.__getitem__, self.windows), strict=True))
        )


def scatter_points(
    cells: Clipped,
    counts: Int[np.ndarray, " cell"],
    generator: np.random.Generator,
    on_sphere: bool = False,
) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, "point axis"]]:
    """Each point's cell, and its place, which is uniform within that cell."""
    if (total := counts.sum(dtype=float)) > MOST_POINTS:
        raise InputError(
            f"This draw has {total:.3g} points, over the limit of {MOST_POINTS:,}. Fix the level "
            'and the scales in `params`, as in {"trend.Intercept": 3.0, "mean.scale": 0.5}.'
        )
    cell = np.repeat(np.arange(len(counts)), counts)
    places = generator.uniform(cells.lower[cell], cells.upper[cell])
    ends = np.cumsum(counts)
    for cut in np.flatnonzero(~shapely.is_missing(cells.shapes) & (counts > 0)):
        places[ends[cut] - counts[cut] : ends[cut]] = _in_polygon(
            cells.shapes[cut], counts[cut], generator
        )
    if on_sphere:
        # A place is kept in proportion to the length of its parallel, and else drawn again.
        widest = np.clip(0, cells.lower[cell, 1], cells.upper[cell, 1])
        shares = np.cos(np.radians(places[:, 1])) / np.cos(np.radians(widest))
        if (again := generator.random(len(cell)) > shares).any():
            lacking = np.bincount(cell[again], minlength=len(counts))
            places[again] = scatter_points(cells, lacking, generator, on_sphere)[1]
    return cell, places


def _in_polygon(
    shape: Any, count: int, generator: np.random.Generator
) -> Float[np.ndarray, "point 2"]:
    """By triangles, since rejection from the bounding box would take for ever on a sliver."""
    solid = [part for part in shapely.get_parts(shape) if part.area > 0]
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(solid))
    area = shapely.area(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    chosen = corners[generator.choice(len(area), count, p=area / area.sum())]
    return np.einsum("pc,pca->pa", generator.dirichlet(np.ones(3), count), chosen)
