"""Observation windows, from boxes, Shapely objects, GeoJSON and tables of vertices."""

import json
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float
from shapely.errors import ShapelyError

from fanova_jax.design import columns as checked
from fanova_jax.design.tables.reading import read_table
from fanova_jax.errors import InputError

Names = Sequence[str]
_VERTEX_COLUMNS = ("ring", "vertex", "hole")


@dataclass(frozen=True)
class Window:
    """A box from `lower` to `upper`, or the Shapely polygon `shape` within that box."""

    lower: tuple[float, ...]
    upper: tuple[float, ...]
    shape: Any = None

    @property
    def polygon(self) -> Any:
        """A two-dimensional window as a Shapely polygon, even if it is a box."""
        return shapely.box(*self.lower, *self.upper) if self.shape is None else self.shape

    @property
    def slack(self) -> Float[np.ndarray, " axis"]:
        """How far rounding may have moved a point that is on the edge."""
        size = np.maximum(np.abs(self.lower), np.abs(self.upper))
        return 1e-9 * np.subtract(self.upper, self.lower) + 1e-15 * size

    def covers(self, points: Float[np.ndarray, "point axis"]) -> Bool[np.ndarray, " point"]:
        """Which points are inside the window or on its edge."""
        inside = ((points >= self.lower - self.slack) & (points <= self.upper + self.slack)).all(1)
        if self.shape is None:
            return inside
        shapely.prepare(self.shape)
        doubtful = inside & ~shapely.intersects_xy(self.shape, *points.T)
        near = shapely.dwithin(self.shape, shapely.points(points[doubtful]), self.slack.min())
        inside[doubtful] = near
        return inside

    def outline(self) -> Float[np.ndarray, "vertex axis"]:
        """Closed rings parted by rows of NaN; in one or three dimensions, the two corners."""
        if len(self.lower) == 2:
            return outline(self.polygon)
        return np.array([self.lower, self.upper])


@dataclass(frozen=True)
class Windows:
    """Windows by the values of `columns`. One window for all patterns has the empty key.

    A dict's keys come with no column names, and `columns` is then None.
    """

    columns: tuple[str, ...] | None
    by_key: dict[tuple[Any, ...], Window]


def read_window(
    spec: Any, dimension: int, *, over: Names = ("x", "y"), keys: Names = ()
) -> Windows:
    """Read one window, or one for each pattern.

    Args:
        spec: (xmin, xmax, ymin, ...); a Shapely polygon; GeoJSON; a table or file of vertices; or
            a dict of these by unit.
        dimension: the number of axes, from 1 to 3. Polygons need 2.
        over: the coordinates' names in a table of vertices. Failing those, "x" and "y" are tried.
        keys: the columns, or GeoJSON properties, that may say which pattern a window belongs to.
    """
    if dimension not in (1, 2, 3):
        raise InputError(f"Points have one to three coordinates, and `over` names {dimension}.")
    if not isinstance(spec, Mapping) or is_geojson(spec):
        return _read(spec, dimension, over, keys, "The window")
    if not spec:
        raise InputError("`window` is an empty dict. Give a window for each pattern.")
    by_key = {}
    for key, value in spec.items():
        window = _read(value, dimension, over, (), f"The window of {checked.quoted(key)}")
        by_key[key if isinstance(key, tuple) else (key,)] = window.by_key[()]
    return Windows(None, by_key)


def is_geojson(spec: Any) -> bool:
    """Whether this is a GeoJSON file, a dict of GeoJSON, or an object that offers one."""
    if isinstance(spec, str | os.PathLike):
        return os.fspath(spec).lower().endswith((".json", ".geojson"))
    if isinstance(spec, Mapping):
        return isinstance(spec.get("type"), str)
    return hasattr(spec, "__geo_interface__") and not isinstance(spec, shapely.Geometry)


def _read(spec: Any, dimension: int, over: Names, keys: Names, owner: str) -> Windows:
    if isinstance(spec, tuple | list | np.ndarray):
        is_ring = dimension == 2 and len(spec) > 2 and all(np.shape(row) == (2,) for row in spec)
        if not is_ring:
            return Windows((), {(): _box(spec, dimension, owner)})
        spec = pd.DataFrame(list(spec), columns=["x", "y"])
    if dimension != 2 or spec is None or isinstance(spec, int | float):
        return Windows((), {(): _box([], dimension, owner)})
    if isinstance(spec, shapely.Geometry):
        return Windows((), {(): _from_shape(checked_polygon(spec, owner))})
    if is_geojson(spec):
        return _from_features(geojson_features(spec, owner), keys)
    return _from_table(read_table(spec), over, keys, owner)


def _box(spec: Iterable[Any], dimension: int, owner: str) -> Window:
    form = "(" + ", ".join(f"{axis}min, {axis}max" for axis in "xyz"[:dimension]) + ")"
    ends = [end for item in spec for end in (item if np.ndim(item) else [item])]
    if len(ends) != 2 * dimension:
        other = ", a polygon, or a table of vertices" if dimension == 2 else ""
        raise InputError(f"{owner} must be {form}{other}, to match the columns in `over`.")
    try:
        pairs = [pd.DataFrame({"window": ends[i : i + 2]}) for i in range(0, len(ends), 2)]
        lower, upper = np.transpose(
            [checked.as_days(checked.coordinates(p, "window")) for p in pairs]
        )
    except InputError as error:
        raise InputError(
            f"{owner} must be {form} in finite numbers or dates, not {checked.listing(ends, 6)}."
        ) from error
    if np.any(lower >= upper):
        raise InputError(
            f"{owner} ({checked.listing(ends, 6)}) has no extent. Its order is {form}, and each "
            "minimum must be below its maximum."
        )
    return Window(tuple(lower.tolist()), tuple(upper.tolist()))


def _from_shape(shape: Any) -> Window:
    is_box = shape.equals(shape.envelope)
    return Window(shape.bounds[:2], shape.bounds[2:], None if is_box else shape)


def _from_features(features: list[tuple[Mapping[str, Any], Any]], keys: Names) -> Windows:
    """Features that belong to the same pattern are united."""
    properties = pd.DataFrame([dict(p) for p, _ in features], index=range(len(features)))
    names, groups = _groups(properties, keys)
    united = {key: shapely.union_all([features[i][1] for i in at]) for key, at in groups.items()}
    return Windows(names, {key: _from_shape(shape) for key, shape in united.items()})


def _from_table(table: pd.DataFrame, over: Names, keys: Names, owner: str) -> Windows:
    def has(name: str) -> bool:
        return bool(checked.matching_columns(table.columns, name))

    if not all(map(has, over)) and has("x") and has("y"):
        over = ("x", "y")
    if table.empty:
        raise InputError(f"{owner} is a table with no vertices.")
    names, groups = _groups(table, keys)
    by_key = {}
    for key, rows in groups.items():
        whose = f"{owner} of {checked.listing(key)}" if key else owner
        try:
            by_key[key] = _from_shape(from_vertices(table.iloc[rows], over, whose))
        except InputError as error:
            known = {checked.folded(name) for name in (*over, *names, *_VERTEX_COLUMNS)}
            unused = [name for name in table.columns if checked.folded(name) not in known]
            hint = f" If {checked.listing(unused)} tells patterns apart, name it in `unit`."
            where = "" if str(error).startswith(owner) else f"{whose}: "
            raise InputError(f"{where}{error}{hint if unused else ''}") from None
    return Windows(names, by_key)


def _groups(
    table: pd.DataFrame, keys: Names
) -> tuple[tuple[str, ...], dict[tuple[Any, ...], np.ndarray]]:
    """Those of `keys` that the table has, and the rows of each combination of their values."""
    names = tuple(name for name in keys if checked.matching_columns(table.columns, name))
    factors = [checked.factor(table, name) for name in names]
    group = checked.combine([factor.codes for factor in factors], len(table))
    return names, {
        tuple(factor.values.iloc[rows[0]] for factor in factors): rows
        for rows in checked.group_rows(group, group.max() + 1)
    }


def checked_polygon(shape: Any, owner: str) -> Any:
    """A valid polygon or multipolygon with an area. `owner` is "The window", say."""
    if shape.geom_type == "GeometryCollection":
        shape = shapely.union_all([checked_polygon(part, owner) for part in shape.geoms])
    if shape.geom_type not in ("Polygon", "MultiPolygon") or shape.is_empty:
        raise InputError(f"{owner} must be a polygon with an area, not {shape.wkt[:60]}.")
    if not shape.is_valid:
        raise InputError(
            f"{owner} crosses itself or is otherwise not a valid polygon: "
            f"{shapely.is_valid_reason(shape)}. List each ring's vertices in order round it."
        )
    return shapely.force_2d(shape)


def from_rings(rings: Sequence[Float[np.ndarray, "vertex 2"]], owner: str) -> Any:
    """The region inside an odd number of rings: a ring within another is a hole in it."""
    shapes = []
    for ring in rings:
        if len(np.unique(ring, axis=0)) < 3:
            raise InputError(f"{owner} has a ring with fewer than three different vertices.")
        shapes.append(checked_polygon(shapely.Polygon(ring), owner))
    first, second = shapely.STRtree(shapes).query(shapes, predicate="overlaps")
    if len(first):
        raise InputError(
            f"{owner} crosses itself: its rings {first[0] + 1} and {second[0] + 1} overlap. A ring "
            "must lie wholly inside another (a hole) or wholly outside it."
        )
    region = shapes[0]
    for shape in shapes[1:]:
        region = region.symmetric_difference(shape)
    return checked_polygon(region, owner)


def from_vertices(table: pd.DataFrame, over: Names, owner: str) -> Any:
    """A polygon from coordinates, with optional columns "ring" and "vertex" (their order)."""
    vertices = np.column_stack([checked.numbers(table, name) for name in over])
    ring = np.zeros(len(table), dtype=int)
    order = np.arange(len(table))
    if checked.matching_columns(table.columns, "ring"):
        ring = checked.factor(table, "ring").codes
    if checked.matching_columns(table.columns, "vertex"):
        position = checked.numbers(table, "vertex")
        checked.refuse(
            checked.column(table, "vertex"),
            pd.DataFrame({"ring": ring, "vertex": position}).duplicated().to_numpy(),
            "a repeated vertex number",
            "Tell rings apart with a column 'ring', and patterns with the `unit` column.",
        )
        order = np.argsort(position)
    return from_rings([vertices[order[ring[order] == i]] for i in range(ring.max() + 1)], owner)


def geojson_features(source: Any, owner: str) -> list[tuple[Mapping[str, Any], Any]]:
    """The properties and the polygon of each feature of a GeoJSON file or object."""
    try:
        if isinstance(source, str | os.PathLike):
            source = json.loads(Path(source).expanduser().read_bytes())
        source = getattr(source, "__geo_interface__", source)
        features = source["features"] if source["type"] == "FeatureCollection" else [source]
        found = [
            (item.get("properties") or {}, shapely.geometry.shape(item.get("geometry", item)))
            for item in features
        ]
    except (OSError, ValueError, LookupError, TypeError, AttributeError, ShapelyError) as error:
        raise InputError(f"{owner} cannot be read as GeoJSON: {error}.") from error
    if not found:
        raise InputError(f"{owner} is GeoJSON with no features.")
    return [(properties, checked_polygon(shape, owner)) for properties, shape in found]


def outline(shape: Any) -> Float[np.ndarray, "vertex 2"]:
    """A polygon's closed rings, one after another, with a row of NaN between them."""
    gap = np.full((1, 2), np.nan)
    rings = shapely.get_rings(shapely.get_parts(shape))
    return np.concatenate([part for ring in rings for part in (gap, np.array(ring.coords))][1:])
