"""The cells that points are counted in: a lattice or the user's polygons, clipped to a window."""

import functools
import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float, Int

from fanova_jax.design import columns as checked
from fanova_jax.design.points import windows
from fanova_jax.design.points.windows import Window
from fanova_jax.errors import InputError, check_limit

# A smaller share of a cell than this is what rounding leaves where two edges coincide.
_SLIVER = 1e-9


@dataclass(frozen=True, eq=False)
class Clipped:
    """The cells that have an area within one window.

    Attributes:
        cell: their numbers in the grid, increasing.
        area: the length, area or volume of each within the window.
        lower, upper: the bounding box of each within the window.
        shapes: the Shapely polygon of each, or None where it fills that box.
    """

    cell: Int[np.ndarray, " kept"]
    area: Float[np.ndarray, " kept"]
    lower: Float[np.ndarray, "kept axis"]
    upper: Float[np.ndarray, "kept axis"]
    shapes: np.ndarray

    def select(self, keep: np.ndarray) -> "Clipped":
        """Only some of the cells."""
        return Clipped(*(values[keep] for values in vars(self).values()))


class Grid(Protocol):
    """Cells with `centres`, and a `cell_size` along each axis."""

    centres: Float[np.ndarray, "cell axis"]
    cell_size: Float[np.ndarray, " axis"]

    def clip(self, window: Window) -> Clipped:
        """The cells' parts within a window."""

    def locate(
        self, points: Float[np.ndarray, "point axis"], window: Window, clipped: Clipped
    ) -> Int[np.ndarray, " point"]:
        """Each point's position in `clipped`, or -1 if no cell holds it."""


class Lattice:
    """Equal boxes. A point on the line between two of them belongs to the upper one."""

    def __init__(self, shape: tuple[int, ...], lower: np.ndarray, upper: np.ndarray) -> None:
        check_limit("sites", math.prod(shape), "The grid", "Use fewer cells per axis.")
        self.shape, self.origin = shape, lower
        self.cell_size = (upper - lower) / shape
        edges = [np.linspace(a, b, n + 1) for a, b, n in zip(lower, upper, shape, strict=True)]
        self.lower = _product([edge[:-1] for edge in edges])
        self.upper = _product([edge[1:] for edge in edges])
        self.centres = (self.lower + self.upper) / 2

    def clip(self, window: Window) -> Clipped:
        lower, upper = np.maximum(self.lower, window.lower), np.minimum(self.upper, window.upper)
        sides = np.where(upper - lower > window.slack, upper - lower, 0)
        # Whole cells get the very same area, not one that differs in its last digits.
        sides = np.where((lower == self.lower) & (upper == self.upper), self.cell_size, sides)
        area = sides.prod(axis=1)
        shapes = np.full(len(area), None)
        if window.shape is not None:
            boxes = shapely.box(*self.lower.T, *self.upper.T)
            shapely.prepare(window.shape)
            area[~shapely.intersects(window.shape, boxes)] = 0
            cut = (area > 0) & ~shapely.contains(window.shape, boxes)
            shapes[cut] = shapely.intersection(boxes[cut], window.shape)
            area[cut] = shapely.area(shapes[cut])
            lower[cut], upper[cut] = np.split(shapely.bounds(shapes[cut]), 2, axis=1)
        every = Clipped(np.arange(len(area)), area, lower, upper, shapes)
        return every.select(area > _SLIVER * area.max())

    def locate(self, points: np.ndarray, window: Window, clipped: Clipped) -> np.ndarray:
        steps = np.floor((points - self.origin + window.slack) / self.cell_size).astype(int)
        cell = np.ravel_multi_index(tuple(steps.T), self.shape, mode="clip")
        position = np.minimum(np.searchsorted(clipped.cell, cell), len(clipped.cell) - 1)
        # On the window's edge, that cell may have no area: take the nearest one that has.
        for i in np.flatnonzero(clipped.cell[position] != cell):
            nudged = points[i] + window.slack
            gaps = np.maximum(clipped.lower - nudged, nudged - clipped.upper).clip(min=0)
            position[i] = np.argmin((gaps / self.cell_size).sum(axis=1))
        return position


class Tessellation:
    """The user's polygons. A point on the line between two of them belongs to the first."""

    def __init__(self, shapes: list[Any], regions: list[Window]) -> None:
        check_limit("sites", len(shapes), "The grid", "Use fewer polygons.")
        names = [f"Polygon {index} of `grid`" for index in range(len(shapes))]
        given = np.array(list(map(windows.checked_polygon, shapes, names)))
        first, second = shapely.STRtree(given).query(given, predicate="intersects")
        first, second = first[first < second], second[first < second]
        shared = shapely.area(shapely.intersection(given[first], given[second]))
        overlap = shared > 1e-6 * shapely.area(given[np.array([first, second])]).min(axis=0)
        if overlap.any():
            raise InputError(
                f"Polygons {first[overlap][0]} and {second[overlap][0]} of `grid` overlap, so "
                "their common area would count twice. Give cells that only touch."
            )
        inside = shapely.intersection(given, shapely.union_all([w.polygon for w in regions]))
        self.shapes = inside[shapely.area(inside) > _SLIVER * shapely.area(inside).max()]
        if not len(self.shapes):
            raise InputError("No polygon of `grid` meets the window. Check their coordinates.")
        self.centres = shapely.get_coordinates(shapely.centroid(self.shapes))
        lower, upper = np.split(shapely.bounds(self.shapes), 2, axis=1)
        sides = upper - lower
        filled = shapely.area(self.shapes) / sides.prod(axis=1)
        self.cell_size = np.median(sides * np.sqrt(filled)[:, None], axis=0)
        if len(np.unique(np.round(self.centres / self.cell_size, 9), axis=0)) < len(self.centres):
            raise InputError("Two polygons of `grid` have the same centroid. Split one of them.")

    def clip(self, window: Window) -> Clipped:
        shapes = shapely.intersection(self.shapes, window.polygon)
        area = shapely.area(shapes)
        lower, upper = np.split(shapely.bounds(shapes), 2, axis=1)
        every = Clipped(np.arange(len(area)), area, lower, upper, shapes)
        return every.select(area > _SLIVER * area.max())

    def locate(self, points: np.ndarray, window: Window, clipped: Clipped) -> np.ndarray:
        point, cell = shapely.STRtree(clipped.shapes).query(
            shapely.points(points), predicate="dwithin", distance=2 * window.slack.min()
        )
        position = np.full(len(points), len(clipped.cell))
        np.minimum.at(position, point, cell)
        return np.where(position < len(clipped.cell), position, -1)


def make_grid(grid: Any, regions: list[Window]) -> Grid:
    """One set of cells for all windows, from a number of cells per axis or from polygons."""
    dimension = len(regions[0].lower)
    if windows.is_geojson(grid):
        grid = [shape for _, shape in windows.geojson_features(grid, "`grid`")]
    elif isinstance(grid, shapely.Geometry):
        grid = list(shapely.get_parts(grid))
    items = list(grid) if np.iterable(grid) else [grid] * dimension
    if items and all(isinstance(item, shapely.Geometry) for item in items):
        if dimension != 2:
            raise InputError(f"Polygons in `grid` need two columns in `over`, not {dimension}.")
        return Tessellation(items, regions)
    is_size = [isinstance(n, int | np.integer) and not isinstance(n, bool) and n > 0 for n in items]
    if len(items) != dimension or not all(is_size):
        raise InputError(
            f"`grid` must be a whole number of cells per axis, {dimension} such numbers, or "
            f"polygons; it is {checked.quoted(grid)}."
        )
    lower = functools.reduce(np.minimum, [np.array(window.lower) for window in regions])
    upper = functools.reduce(np.maximum, [np.array(window.upper) for window in regions])
    return Lattice(tuple(map(int, items)), lower, upper)


def voronoi_cells(seeds: Any, window: Any) -> list[Any]:
    """The parts of a window nearest to each seed, as Shapely polygons for `grid`.

    Choose the seeds without looking at the points: cells drawn round the points themselves hold
    one point each by construction.

    Args:
        seeds: an array or table of two columns. Repeated seeds count once, and those whose cells
            miss the window are left out.
        window: any two-dimensional window; several are united.
    """
    table = pd.DataFrame(seeds).rename(columns=str)
    if table.shape[1] != 2 or table.empty:
        raise InputError(f"`seeds` must have two columns of coordinates, not shape {table.shape}.")
    points = np.column_stack([checked.numbers(table, name) for name in table.columns])
    points = points[~pd.DataFrame(points).duplicated()]
    regions = windows.read_window(window, 2, over=list(table.columns)).by_key.values()
    region = shapely.union_all([each.polygon for each in regions])
    if len(points) == 1:
        return [region]
    diagram = shapely.voronoi_polygons(shapely.multipoints(points), extend_to=region, ordered=True)
    clipped = shapely.intersection(shapely.get_parts(diagram), region)
    solid = ([part for part in shapely.get_parts(cell) if part.area > 0] for cell in clipped)
    return [shapely.union_all(parts) for parts in solid if parts]


def _product(axes: list[np.ndarray]) -> Float[np.ndarray, "cell axis"]:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(axes))


def areas_on_sphere(cells: Clipped, radius: float) -> Float[np.ndarray, " cell"]:
    """R² ∬ cos(latitude) over each cell, whose edges are straight in degrees."""
    if (reach := np.abs([cells.lower[:, 1], cells.upper[:, 1]]).max()) > 90 + 1e-9:
        raise InputError(
            f"The window reaches a latitude of {reach:g}, beyond ±90. Give `over` and the window "
            "as longitude and then latitude, in degrees."
        )
    (west, south), (east, north) = np.radians(cells.lower.T), np.radians(cells.upper.T)
    areas = (east - west) * 2 * np.cos((north + south) / 2) * np.sin((north - south) / 2)
    for index in np.flatnonzero(~shapely.is_missing(cells.shapes)):
        parts = shapely.get_parts(shapely.orient_polygons(cells.shapes[index]))
        areas[index] = sum(map(_enclosed, shapely.get_rings(parts)))
    return radius**2 * areas


def _enclosed(ring: shapely.LinearRing) -> float:
    """−∮ sin(latitude) d(longitude), by Green's theorem; negative for a hole."""
    longitude, latitude = np.radians(shapely.get_coordinates(ring)).T
    middle, step = (latitude[1:] + latitude[:-1]) / 2, np.diff(latitude)
    mean_sine = np.sin(middle) * np.sinc(step / (2 * np.pi))
    return float(-np.diff(longitude) @ (mean_sine - mean_sine[0]))
