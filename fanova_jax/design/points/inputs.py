"""A model's points: from its arguments to counts in cells, and from counts back to points."""

import json
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.design import columns as checked
from fanova_jax.design.points.binning import bin_points, in_kind_of
from fanova_jax.design.points.cells import Clipped, Grid, make_grid
from fanova_jax.design.points.patterns import find_patterns
from fanova_jax.design.points.windows import Window, is_geojson, read_window
from fanova_jax.design.structure import Layout
from fanova_jax.design.tables.reading import read_table
from fanova_jax.design.trend import trend_columns
from fanova_jax.errors import InputError

Names = Sequence[str]
MOST_POINTS = 10_000_000


@dataclass(frozen=True, eq=False)
class Coverage:
    """Where the rows of a table of counts were counted: the grid, and each pattern's window."""

    grid: Grid
    windows: list[Window]
    row_pattern: Int[np.ndarray, " row"]

    @classmethod
    def of(
        cls, counts: pd.DataFrame, over: Names, by: Names, unit: Names, window: Any, grid: Any
    ) -> "Coverage":
        """From a table that `bin_points` made, and the arguments that it was given."""
        keys = list(dict.fromkeys([*by, *unit]))
        windows = read_window(window, len(over), over=over, keys=keys)
        found = find_patterns(counts, by, unit, counts[keys] if keys else None, windows)
        cells = make_grid(grid, list(dict.fromkeys(found.windows)))
        return cls(cells, found.windows, found.of_point)

    def cells(self) -> Clipped:
        """Each row's cell, clipped to its window, for a table without types."""
        parts = {w: vars(self.grid.clip(w)).values() for w in dict.fromkeys(self.windows)}
        each = (parts[window] for window in self.windows)
        return Clipped(*map(np.concatenate, zip(*each, strict=True)))


def scatter_points(
    cells: Clipped,
    counts: Int[np.ndarray, " cell"],
    random: np.random.Generator,
    on_sphere: bool = False,
) -> tuple[Int[np.ndarray, " point"], Float[np.ndarray, "point axis"]]:
    """Each point's cell, and its place, which is uniform within that cell."""
    if (total := counts.sum(dtype=float)) > MOST_POINTS:
        raise InputError(
            f"This draw has {total:.3g} points, over the limit of {MOST_POINTS:,}. Fix the level "
            'and the scales in `params`, as in {"trend.Intercept": 3.0, "mean.scale": 0.5}.'
        )
    cell = np.repeat(np.arange(len(counts)), counts)
    places = random.uniform(cells.lower[cell], cells.upper[cell])
    ends = np.cumsum(counts)
    for cut in np.flatnonzero(~shapely.is_missing(cells.shapes) & (counts > 0)):
        inside = slice(ends[cut] - counts[cut], ends[cut])
        places[inside] = _in_polygon(cells.shapes[cut], counts[cut], random)
    if on_sphere:
        # A place is kept in proportion to the length of its parallel, and else drawn again.
        widest = np.clip(0, cells.lower[cell, 1], cells.upper[cell, 1])
        shares = np.cos(np.radians(places[:, 1])) / np.cos(np.radians(widest))
        if (again := random.random(len(cell)) > shares).any():
            lacking = np.bincount(cell[again], minlength=len(counts))
            places[again] = scatter_points(cells, lacking, random, on_sphere)[1]
    return cell, places


def _in_polygon(
    shape: Any, count: int, random: np.random.Generator
) -> Float[np.ndarray, "point 2"]:
    """By triangles, since rejection from the bounding box would take for ever on a sliver."""
    solid = [part for part in shapely.get_parts(shape) if part.area > 0]
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(solid))
    area = shapely.area(triangles)
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    chosen = corners[random.choice(len(area), count, p=area / area.sum())]
    return np.einsum("pc,pca->pa", random.dirichlet(np.ones(3), count), chosen)


class PointData:
    """A model's points, counted in cells.

    Args:
        given: the model's arguments.
        keys: the columns that tell patterns apart.
        by: those of them, and any others, that the formula gives each pattern a value of.
        named: further columns that the model uses.
        types: the column of the types and those to fit, for a joint model.

    Attributes:
        trend: the model's, with each covariate that nothing else uses.
        recipe: the model's arguments, with all files read.
    """

    def __init__(
        self,
        given: Mapping[str, Any],
        keys: Names,
        radius: float | None,
        by: Names = (),
        named: Names = (),
        types: tuple[str, Any] | None = None,
    ) -> None:
        self.over, unit = checked.as_names(given["over"]), checked.as_names(given["unit"])
        points, window, grid = read_table(given["points"]), given["window"], given["grid"]
        tables: Any = {name: _read_named(name, given[name]) for name in ("patterns", "covariates")}
        if np.iterable(grid) and not is_geojson(grid) and not isinstance(grid, str):
            grid = list(grid)
        self.marks, self.types = given.get("marks"), types[0] if types else None
        present = (table for table in (points, *tables.values()) if table is not None)
        available = {checked.folded(name): name for table in present for name in table.columns}
        named = [*trend_columns(given["trend"], available.values()), *named]
        known = [*keys, *self.over, *checked.as_names(self.marks or self.types)]
        local = [*known, *getattr(tables["covariates"], "columns", ())]
        by = checked.as_names([*by, *(n for n in named if not checked.matching_columns(local, n))])
        where = {"over": self.over, "window": window, "grid": grid, "by": by, "unit": unit}
        each: Any = {"marks": self.marks, "types": types, "radius": radius}
        self.binned = binned = bin_points(points, **where, **tables, **each)
        remedy = "Give its values everywhere in `covariates`"
        _check_constant(binned.counts, keys, by, remedy + ", or give it as `marks`" * (not types))
        self.coverage = Coverage.of(binned.counts, **where)
        taken = [*known, *by, *named, "count", "area"]
        further = [name for name in binned.counts if not checked.matching_columns(taken, str(name))]
        self.trend = " + ".join([given["trend"], *(f"`{name}`" for name in further)])
        read = {"points": binned.points, "window": _as_data(window), "grid": _as_data(grid)}
        self.recipe = {**given, **tables, **read}

    def describe_cells(self) -> str:
        """The cells' sides, and the unit of area where that is not the coordinates' own."""
        sides = " × ".join(f"{side:.4g}" for side in self.binned.cell_size)
        radius = self.binned.radius
        on_sphere = f" degrees, with their areas on a sphere of radius {radius or 0:g}"
        return sides if radius is None else sides + on_sphere

    def scattered(self, layout: Layout, y: np.ndarray, seed: int) -> pd.DataFrame:
        """A table like that of the points, from a count for each of the layout's rows."""
        binned, cells = self.binned, self.coverage.cells()
        counts = np.zeros(len(binned.counts), int)
        counts[layout.rows.index] = y
        if self.types is not None:
            kinds = binned.counts[self.types].cat.codes
            cells = cells.select(kinds.groupby(kinds).cumcount().to_numpy())
        random, on_sphere = np.random.default_rng(seed), binned.radius is not None
        row, places = scatter_points(cells, counts, random, on_sphere)
        points = binned.counts[list(binned.points)].iloc[row].reset_index(drop=True)
        for name, days in zip(self.over, places.T, strict=True):
            points[name] = in_kind_of(points[name], days)
        return points


def _check_constant(counts: pd.DataFrame, keys: Names, columns: Names, remedy: str) -> None:
    """Refuse any of the columns that varies within a pattern, which the `keys` name."""

    def distinct(names: Names) -> int:
        return len(counts[list(names)].drop_duplicates()) if names else 1

    for name in columns:
        if name not in keys and distinct([*keys, name]) > distinct(keys):
            raise InputError(
                f"Column {name!r} varies within a pattern, so it has no value where there is no "
                f"point. {remedy}; if it tells patterns apart, name it in `unit`."
            )


def _read_named(name: str, source: Any) -> pd.DataFrame | None:
    try:
        return None if source is None else read_table(source)
    except InputError as error:
        raise InputError(f"In `{name}`: {error}") from None


def _as_data(spec: Any) -> Any:
    """A checked window or grid with its files read, so that a saved fit needs none of them."""
    if is_geojson(spec):
        if isinstance(spec, str | os.PathLike):
            return json.loads(Path(spec).expanduser().read_bytes())
        return getattr(spec, "__geo_interface__", spec)
    if isinstance(spec, tuple | list | np.ndarray | shapely.Geometry | int | np.integer):
        return spec
    if isinstance(spec, Mapping) and not isinstance(spec, xr.Dataset):
        return {key: _as_data(value) for key, value in spec.items()}
    return read_table(spec)
