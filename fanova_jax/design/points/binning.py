"""From raw points to a long table of counts in cells."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from fanova_jax.design import columns as checked
from fanova_jax.design.columns import group_rows
from fanova_jax.design.points.cells import Clipped, Grid, Tessellation, areas_on_sphere, make_grid
from fanova_jax.design.points.covariates import Surface
from fanova_jax.design.points.geography import area_notices, check_longitude_first
from fanova_jax.design.points.patterns import Patterns, find_patterns, frame_notices, match_rows
from fanova_jax.design.points.windows import read_window
from fanova_jax.design.tables.reading import read_table
from fanova_jax.errors import InputError, check_limit
from fanova_jax.labels import ABSENT, find_levels

NEIGHBOURS = 5


@dataclass(frozen=True, eq=False)
class Binned:
    """Points counted in cells.

    Attributes:
        counts: a row for each pattern, type and cell of positive area, in that order. It has the
            labels, the cell's centre, `count`, `area`, the covariates and the mark covariate. A
            lattice keeps its own centres even where it is clipped; polygons have their centroids.
        points: the checked points, with their labels and marks.
        cell_size: a cell's side along each axis; a typical one for polygons.
        outlines: one array for each distinct window, as `Window.outline` gives it.
        notices: what was dropped, filled in or assumed.
        radius: that of the sphere on which the areas are measured, or None for a flat domain.
    """

    counts: pd.DataFrame
    points: pd.DataFrame
    cell_size: Float[np.ndarray, " axis"]
    outlines: tuple[Float[np.ndarray, "_vertex axis"], ...]
    notices: tuple[str, ...] = ()
    radius: float | None = None


def bin_points(
    points: Any,
    *,
    over: str | Sequence[str],
    window: Any,
    grid: Any,
    by: Sequence[str] = (),
    unit: str | Sequence[str] | None = None,
    patterns: Any = None,
    types: tuple[str, Sequence[Any] | None] | None = None,
    marks: str | None = None,
    covariates: Any = None,
    radius: float | None = None,
) -> Binned:
    """Count each pattern's points in the cells of one grid, clipped to the pattern's window.

    Args:
        points: anything that `read_table` reads, with a row for each point.
        over: the one to three coordinates.
        window: see `read_window`.
        grid: the number of cells along every axis, one number for each axis, or polygons.
        by: the factors, and any other columns that hold one value for a pattern.
        unit: the columns that, with `by`, tell patterns apart.
        patterns: a table of all patterns with their `by` and `unit` columns, empty ones included.
        types: the column of the points' types, and those to keep in order, or None for all. Every
            pattern gets rows for every type, and the column becomes an ordered Categorical.
        marks: a column of numbers, which gives each cell a covariate: see `mark_covariates`.
        covariates: a raster or scattered table with the `over` columns. Each other column is
            averaged over the cells. With `by` or `unit` columns, patterns have their own values.
        radius: that of the sphere, if the coordinates are a longitude and a latitude in degrees.
    """
    table = read_table(points)
    over, by, unit = checked.as_names(over), checked.as_names(by), checked.as_names(unit)
    keys = checked.as_names([*by, *unit])
    taken = [*over, *keys, *checked.as_names(types and types[0]), *checked.as_names(marks)]
    _check_names(taken)
    if radius is not None:
        if len(over) != 2:
            raise InputError(f"Sphere needs (longitude, latitude), not {len(over)} axes.")
        check_longitude_first(over)
    offered = read_window(window, len(over), over=over, keys=keys)
    found = find_patterns(table, by, unit, patterns, offered)
    notices = list(found.notices)
    kinds, kind = _types(table, types, notices)
    table, pattern, kind = table[kind >= 0], found.of_point[kind >= 0], kind[kind >= 0]
    axes = {name: checked.coordinates(table, name) for name in over}
    places = np.column_stack([checked.as_days(axis) for axis in axes.values()])

    windows = list(dict.fromkeys(found.windows))
    cells = make_grid(grid, windows)
    size = len(cells.centres) * len(found.table) * len(kinds)
    check_limit("rows", size, "The table of counts", "Use a coarser grid.")
    clipped = {each: cells.clip(each) for each in windows}
    by_pattern = [clipped[each] for each in found.windows]
    areas = {c: c.area if radius is None else areas_on_sphere(c, radius) for c in clipped.values()}
    notices += area_notices(over, cells.centres, radius)
    notices += frame_notices(found, places, pattern, replicated=bool(unit))
    position = _locate(table, places, over, pattern, found, cells, by_pattern)
    if isinstance(cells, Tessellation):
        covered = min(clipped[each].area.sum() / each.polygon.area for each in windows)
        if covered < 1 - 1e-6:
            notices.append(f"The polygons of `grid` leave out {1 - covered:.3%} of a window.")

    # A block of rows is one type of one pattern.
    blocks = [part for part in by_pattern for _ in range(len(kinds))]
    lengths = np.array([len(part.cell) for part in blocks])
    row_block = np.repeat(np.arange(len(blocks)), lengths)
    block = pattern * len(kinds) + kind
    labels = found.table.join(kinds, how="cross")
    counts = labels.iloc[row_block].reset_index(drop=True)
    centres = cells.centres[np.concatenate([part.cell for part in blocks])]
    for (name, axis), values in zip(axes.items(), centres.T, strict=True):
        counts[name] = in_kind_of(axis, values)
    row = (np.cumsum(lengths) - lengths)[block] + position
    counts["count"] = np.bincount(row, minlength=len(counts))
    counts["area"] = np.concatenate([areas[part] for part in blocks])
    kept = labels.iloc[block].set_axis(table.index)
    for name, axis in axes.items():
        kept[name] = axis.to_numpy()

    if covariates is not None:
        averages = _covariates(
            read_table(covariates), over, found, by_pattern, taken, notices, radius is not None
        )
        for name in averages[0]:
            counts[name] = np.concatenate([np.tile(a[name], len(kinds)) for a in averages])
    if marks is not None:
        kept[marks] = values = checked.numbers(table, marks)
        sites = [cells.centres[part.cell] / cells.cell_size for part in blocks]
        counts[marks] = _marks(places / cells.cell_size, values, block, sites, marks, notices)
    outlines = tuple(each.outline() for each in windows)
    return Binned(counts, kept, cells.cell_size, outlines, tuple(notices), radius)


def _check_names(names: Sequence[str]) -> None:
    for i, name in enumerate(names):
        if name in ("count", "area"):
            raise InputError(
                f"The table of counts has a column {name!r} of its own. Rename yours, or write it "
                f"as {name.capitalize()!r}, which finds the same column of the points."
            )
        if name in names[:i]:
            raise InputError(
                f"Column {name!r} has two roles among the coordinates, factors, types, marks and "
                "covariates. Use it in one place."
            )


def _types(
    table: pd.DataFrame, types: tuple[str, Sequence[Any] | None] | None, notices: list[str]
) -> tuple[pd.DataFrame, np.ndarray]:
    """A row for each type, and each point's row in that, or -1 if its type is not wanted."""
    if types is None:
        return pd.DataFrame(index=[0]), np.zeros(len(table), dtype=int)
    name, wanted = types
    found = checked.factor(table, name)
    notices += found.notices
    keys = list(found.levels if wanted is None else [wanted] if isinstance(wanted, str) else wanted)
    chosen = find_levels(keys, found.levels)
    if not keys or len(set(chosen) - {ABSENT}) < len(keys):
        raise InputError(
            f"`types` must be different values of column {name!r}, which has "
            f"{checked.listing(found.levels, 20)}; it is [{checked.listing(keys, 20)}]."
        )
    kind = pd.Index(chosen).get_indexer(found.codes)
    if np.any(kind < 0):
        notices.append(
            f"Left out {np.sum(kind < 0):,} points whose {name!r} is not among `types`: "
            f"{checked.listing(np.delete(found.levels, chosen))}."
        )
    levels = found.levels[chosen]
    return pd.DataFrame({name: pd.Categorical(levels, levels, ordered=True)}), kind


def _locate(
    table: pd.DataFrame,
    places: np.ndarray,
    over: Sequence[str],
    pattern: np.ndarray,
    found: Patterns,
    cells: Grid,
    by_pattern: list[Clipped],
) -> np.ndarray:
    """Each point's position among its pattern's cells."""
    members = checked.group_rows(pattern, len(by_pattern))

    def refuse(bad: np.ndarray, where: str, remedy: str) -> None:
        if bad.any():
            at = int(np.argmax(bad))
            place = ", ".join(
                f"{n}={checked.quoted(checked.column(table, n).iloc[at])}" for n in over
            )
            raise InputError(
                f"{bad.sum():,} of {len(bad):,} points lie outside {where}: "
                f"{checked.name_rows(table, bad)}. The first{found.name(pattern[at])} is at "
                f"{place}. {remedy}"
            )

    inside = np.zeros(len(table), dtype=bool)
    for rows, window in zip(members, found.windows, strict=True):
        inside[rows] = window.covers(places[rows])
    refuse(~inside, "the window", "Check the window and the order of `over`, or remove them.")
    position = np.zeros(len(table), dtype=int)
    for rows, window, clipped in zip(members, found.windows, by_pattern, strict=True):
        position[rows] = cells.locate(places[rows], window, clipped)
    refuse(position < 0, "every polygon of `grid`", "Give polygons that cover the window.")
    return position


def in_kind_of(axis: pd.Series, days: np.ndarray) -> np.ndarray:
    """Centres as dates or durations, if the points' coordinates are."""
    if axis.dtype.kind not in "mM":
        return days
    return np.round(days * 86_400e6).astype(np.int64).view(f"{axis.dtype.kind}8[us]")


def _marks(
    places: np.ndarray,
    values: np.ndarray,
    block: np.ndarray,
    sites: list[np.ndarray],
    name: str,
    notices: list[str],
) -> np.ndarray:
    if len(values) <= NEIGHBOURS or np.ptp(values) == 0:
        raise InputError(f"The marks {name!r} must vary, over more than {NEIGHBOURS} points.")
    if few := np.sum(np.bincount(block, minlength=len(sites)) < NEIGHBOURS):
        notices.append(
            f"{few:,} of the patterns have fewer than {NEIGHBOURS} points, so their cells' "
            f"{name!r} is made up with marks drawn at random from all patterns."
        )
    return np.concatenate(mark_covariates(places, values, block, sites))


def _covariates(
    table: pd.DataFrame,
    over: Sequence[str],
    found: Patterns,
    by_pattern: list[Clipped],
    taken: Sequence[str],
    notices: list[str],
    on_sphere: bool,
) -> list[dict[str, np.ndarray]]:
    """For each pattern, every covariate's average over its cells."""
    try:
        keys = [key for key in found.table if checked.matching_columns(table.columns, key)]
        used = [checked.find_column(table.columns, name) for name in (*over, *keys)]
        names = [str(name) for name in table.columns if name not in used]
        if not names:
            raise InputError("There are no columns besides the coordinates and labels.")
        _check_names([*taken, *names])
        labels = pd.DataFrame({key: checked.factor(table, key).values.array for key in keys})
        source = match_rows(labels.reindex(range(len(table))), found.table, keys)
        wanted = match_rows(found.table, found.table, keys)
        surfaces, averages = {}, {}
        for pattern, (key, cells) in enumerate(zip(wanted, by_pattern, strict=True)):
            if key not in surfaces:
                if not np.any(source == key):
                    raise InputError(f"There are no rows for the pattern{found.name(pattern)}.")
                surfaces[key] = Surface(table[source == key], over, names)
            if (key, cells) not in averages:
                averages[key, cells] = surfaces[key].average(cells, on_sphere)
    except InputError as error:
        raise InputError(f"In `covariates`: {error}") from None
    if not all(surface.is_raster for surface in surfaces.values()):
        notices.append(
            "The covariates are not on a lattice, so each place takes the values of the nearest "
            "row, however far that is. For smoother values, interpolate them to a raster first."
        )
    return [averages[pair] for pair in zip(wanted, by_pattern, strict=True)]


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
    for rows, sites in zip(group_rows(pattern, len(centres)), centres, strict=True):
        if len(rows) >= NEIGHBOURS:
            nearest = rows[KDTree(points[rows]).query(sites, NEIGHBOURS)[1]]
        else:
            drawn = generator.integers(len(marks), size=(len(sites), NEIGHBOURS - len(rows)))
            nearest = np.column_stack([np.tile(rows, (len(sites), 1)), drawn])
        covariates.append(np.sort(marks[nearest], axis=1).mean(axis=1))
    return covariates
