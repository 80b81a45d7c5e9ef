"""Observation windows: where points were looked for."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Bool, Float

from fanova_jax.design import columns as checked
from fanova_jax.design import polygons
from fanova_jax.design.reading import read_table
from fanova_jax.errors import InputError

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
        inside = np.all(
            (points >= self.lower - self.slack) & (points <= self.upper + self.slack), 1
        )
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
            return polygons.outline(self.polygon)
        return np.array([self.lower, self.upper])


@dataclass(frozen=True)
class Windows:
    """Windows by the values of `columns`. One window for all patterns has the empty key.

    A dict's keys come with no column names, and `columns` is then None.
    """

    columns: tuple[str, ...] | None
    by_key: dict[tuple[Any, ...], Window]


def read_window(
    spec: Any, dimension: int, *, over: Sequence[str] = ("x", "y"), keys: Sequence[str] = ()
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


def _read(
    spec: Any, dimension: int, over: Sequence[str], keys: Sequence[str], owner: str
) -> Windows:
    if isinstance(spec, tuple | list | np.ndarray):
        is_ring = dimension == 2 and len(spec) > 2 and all(np.shape(row) == (2,) for row in spec)
        if not is_ring:
            return Windows((), {(): _box(spec, dimension, owner)})
        spec = pd.DataFrame(list(spec), columns=["x", "y"])
    if dimension != 2 or spec is None or isinstance(spec, int | float):
        return Windows((), {(): _box([], dimension, owner)})
    if isinstance(spec, shapely.Geometry):
        return Windows((), {(): _from_shape(polygons.checked_polygon(spec, owner))})
    if is_geojson(spec):
        return _from_features(polygons.geojson_features(spec, owner), keys)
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


def _from_features(features: list[tuple[Mapping[str, Any], Any]], keys: Sequence[str]) -> Windows:
    """Features that belong to the same pattern are united."""
    properties = pd.DataFrame([dict(p) for p, _ in features], index=range(len(features)))
    names, groups = _groups(properties, keys)
    return Windows(
        names,
        {
            key: _from_shape(shapely.union_all([features[i][1] for i in rows]))
            for key, rows in groups.items()
        },
    )


def _from_table(
    table: pd.DataFrame, over: Sequence[str], keys: Sequence[str], owner: str
) -> Windows:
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
            by_key[key] = _from_shape(polygons.from_vertices(table.iloc[rows], over, whose))
        except InputError as error:
            known = {checked.folded(name) for name in (*over, *names, *_VERTEX_COLUMNS)}
            unused = [name for name in table.columns if checked.folded(name) not in known]
            hint = f" If {checked.listing(unused)} tells patterns apart, name it in `unit`."
            where = "" if str(error).startswith(owner) else f"{whose}: "
            raise InputError(f"{where}{error}{hint if unused else ''}") from None
    return Windows(names, by_key)


def _groups(
    table: pd.DataFrame, keys: Sequence[str]
) -> tuple[tuple[str, ...], dict[tuple[Any, ...], np.ndarray]]:
    """Those of `keys` that the table has, and the rows of each combination of their values."""
    names = tuple(name for name in keys if checked.matching_columns(table.columns, name))
    factors = [checked.factor(table, name) for name in names]
    group = checked.combine([factor.codes for factor in factors], len(table))
    return names, {
        tuple(factor.values.iloc[rows[0]] for factor in factors): rows
        for rows in checked.group_rows(group, group.max() + 1)
    }
