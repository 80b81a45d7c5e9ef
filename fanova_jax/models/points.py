"""What the models of point patterns share: reading their inputs, and drawing points."""

import json
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr

from fanova_jax.design import columns as checked
from fanova_jax.design.binning import Binned
from fanova_jax.design.cells import Clipped
from fanova_jax.design.patterns import match_rows
from fanova_jax.design.reading import read_table
from fanova_jax.design.scattering import scatter_points
from fanova_jax.design.structure import Layout
from fanova_jax.design.trend import trend_columns
from fanova_jax.design.windows import is_geojson
from fanova_jax.errors import InputError


def read_named(name: str, source: Any) -> pd.DataFrame | None:
    try:
        return None if source is None else read_table(source)
    except InputError as error:
        raise InputError(f"In `{name}`: {error}") from None


def as_data(spec: Any) -> Any:
    """A checked window or grid with its files read, so that a saved fit needs none of them."""
    if is_geojson(spec):
        if isinstance(spec, str | os.PathLike):
            return json.loads(Path(spec).expanduser().read_bytes())
        return getattr(spec, "__geo_interface__", spec)
    if isinstance(spec, tuple | list | np.ndarray | shapely.Geometry | int | np.integer):
        return spec
    if isinstance(spec, Mapping) and not isinstance(spec, xr.Dataset):
        return {key: as_data(value) for key, value in spec.items()}
    return read_table(spec)


def describe_cells(binned: Binned) -> str:
    """The cells' sides, and the unit of area where that is not the coordinates' own."""
    sides = " × ".join(f"{side:.4g}" for side in binned.cell_size)
    if binned.radius is None:
        return sides
    return f"{sides} degrees, with their areas on a sphere of radius {binned.radius:g}"


def pattern_columns(
    tables: Sequence[pd.DataFrame | None], trend: str, named: Sequence[str], known: Sequence[str]
) -> tuple[list[str], list[str]]:
    """The columns that the trend and `named` use; and those that must hold a value for a pattern.

    The latter are all but the `known` ones, which tell patterns apart or vary over the domain.
    """
    present = (table for table in tables if table is not None)
    available = {checked.folded(name): name for table in present for name in table.columns}
    used = [*trend_columns(trend, available.values()), *named]
    return used, [name for name in used if not checked.matching_columns(known, name)]


def check_constant(
    counts: pd.DataFrame, keys: Sequence[str], columns: Sequence[str], remedy: str
) -> None:
    """Refuse any of the columns that varies within a pattern, which the `keys` name."""

    def distinct(names: Sequence[str]) -> int:
        return len(counts[list(names)].drop_duplicates()) if names else 1

    for name in columns:
        if name not in keys and distinct([*keys, name]) > distinct(keys):
            raise InputError(
                f"Column {name!r} varies within a pattern, so it has no value where there is no "
                f"point. {remedy}; if it tells patterns apart, name it in `unit`."
            )


def with_covariates(trend: str, counts: pd.DataFrame, used: Sequence[str]) -> str:
    """The trend, with each column of the counts that nothing else uses."""
    taken = [*used, "count", "area"]
    further = [name for name in counts if not checked.matching_columns(taken, str(name))]
    return " + ".join([trend, *(f"`{name}`" for name in further)])


def draw_points(
    binned: Binned,
    over: Sequence[str],
    cells: Clipped,
    counts: np.ndarray,
    generator: np.random.Generator,
) -> pd.DataFrame:
    """A table like `binned.points`, from a cell and a count for each row of `binned.counts`."""
    row, places = scatter_points(cells, counts, generator, binned.radius is not None)
    points = binned.counts[list(binned.points)].iloc[row].reset_index(drop=True)
    for name, days in zip(over, places.T, strict=True):
        kind = points[name].dtype.kind
        points[name] = (
            (days * 86_400e6).astype(np.int64).view(f"{kind}8[us]") if kind in "mM" else days
        )
    return points


def point_extras(
    layout: Layout, binned: Binned, marks: str | None = None
) -> dict[str, xr.DataArray]:
    """What intensities and figures need, so that a loaded fit has it without its model."""
    points, area = binned.points, binned.counts["area"].to_numpy()
    keys = [name for name in layout.units if name in points and name != marks]
    places = np.column_stack([checked.as_days(points[name]) for name in layout.over])
    gap = np.full((1, len(layout.over)), np.nan)
    outlines = np.concatenate([part for own in binned.outlines for part in (gap, own)][1:])
    sphere = {} if binned.radius is None else {"radius": xr.DataArray(binned.radius)}
    return sphere | {
        "area": xr.DataArray(area[layout.rows.index], dims="row"),
        "cell_size": xr.DataArray(binned.cell_size, dims="axis"),
        "outlines": xr.DataArray(outlines, dims=("vertex", "axis")),
        "points": xr.DataArray(places, dims=("point", "axis")),
        "point_unit": xr.DataArray(match_rows(points, layout.units, keys), dims="point"),
    }
