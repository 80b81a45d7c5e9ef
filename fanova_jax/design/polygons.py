"""Polygons from Shapely objects, GeoJSON and tables of vertices, checked for validity."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float

from fanova_jax.design import columns as checked
from fanova_jax.errors import InputError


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


def from_vertices(table: pd.DataFrame, over: Sequence[str], owner: str) -> Any:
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
    except (OSError, ValueError, LookupError, TypeError, AttributeError) as error:
        raise InputError(f"{owner} cannot be read as GeoJSON: {error}.") from error
    except shapely.errors.ShapelyError as error:
        raise InputError(f"{owner} cannot be read as GeoJSON: {error}.") from error
    if not found:
        raise InputError(f"{owner} is GeoJSON with no features.")
    return [(properties, checked_polygon(shape, owner)) for properties, shape in found]


def outline(shape: Any) -> Float[np.ndarray, "vertex 2"]:
    """A polygon's closed rings, one after another, with a row of NaN between them."""
    gap = np.full((1, 2), np.nan)
    rings = shapely.get_rings(shapely.get_parts(shape))
    return np.concatenate([part for ring in rings for part in (gap, np.array(ring.coords))][1:])
