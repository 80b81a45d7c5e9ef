"""Covariates known on a raster or at scattered places, averaged over cells."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import shapely
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from fanova_jax.design import columns as checked
from fanova_jax.design.points.cells import Clipped
from fanova_jax.errors import InputError

_NODES_PER_PIXEL = 4
_MAX_NODES = 1_000_000
_REACH = 1.5  # in pixels: a cell at a raster's ragged edge may borrow from the pixel beside it


class Surface:
    """Columns of a table as step functions: each place has the value of the nearest row.

    A raster, which is a table whose places fill much of a lattice, ends at its pixels' edges.
    Scattered values reach everywhere.
    """

    def __init__(self, table: pd.DataFrame, over: Sequence[str], names: Sequence[str]) -> None:
        self.over = over
        if table.empty:
            raise InputError("The table has no rows.")
        axes = [checked.merge_rounding(checked.coordinates(table, name)) for name in over]
        places = np.column_stack([checked.as_days(axis) for axis in axes])
        if (repeated := pd.DataFrame(places).duplicated().to_numpy()).any():
            raise InputError(
                f"The places in {checked.name_rows(table, repeated)} repeat earlier ones. Give one "
                "row for each place, or add the `unit` column if patterns have their own values."
            )
        order = np.lexsort(places.T)
        self.table, self.places, self.names = table.iloc[order], places[order], names
        pixel = _pixel_size(places)
        self.is_raster = pixel is not None
        extent = np.ptp(places, axis=0).max() or 1.0
        typical = np.full(len(over), extent / len(places) ** (1 / len(over)))
        self.pixel = typical if pixel is None else pixel

    def average(self, cells: Clipped, on_sphere: bool = False) -> dict[str, np.ndarray]:
        """Each column's mean over each cell, by the midpoint rule; of labels, the commonest."""
        nodes, cell = _nodes(cells, self.pixel)
        sizes = np.cos(np.radians(nodes[:, 1])) if on_sphere else np.ones(len(nodes))
        lookups: dict[bytes, tuple[np.ndarray, np.ndarray]] = {}
        averages = {}
        for name in self.names:
            known = checked.column(self.table, name).notna().to_numpy()
            if not known.any():
                raise InputError(f"Column {name!r} has no values. Take it out of the table.")
            if known.tobytes() not in lookups:
                lookups[known.tobytes()] = self._look_up(nodes, cell, known, name)
            row, kept = lookups[known.tobytes()]
            used, weights = cell[kept], sizes[kept]
            values = checked.covariate(self.table[known], name)
            if values.dtype.kind in "biufmM":
                totals = np.bincount(used, weights * checked.as_days(values)[row])
                averages[name] = totals / np.bincount(used, weights)
            else:
                labels = checked.factor(values.to_frame(), name)
                pairs = pd.DataFrame({"cell": used, "level": labels.codes[row], "size": weights})
                votes = pairs.groupby(["cell", "level"])["size"].sum()
                winners = [level for _, level in votes.groupby("cell").idxmax()]
                averages[name] = labels.levels[winners]
        return averages

    def _look_up(
        self, nodes: np.ndarray, cell: np.ndarray, known: np.ndarray, name: str
    ) -> tuple[np.ndarray, np.ndarray]:
        """The row among those `known` of each node that has a value, and which nodes have one."""
        tree = KDTree(self.places[known] / self.pixel)
        distance, row = tree.query(nodes / self.pixel, p=np.inf if self.is_raster else 2)
        if not self.is_raster:
            return row, np.ones(len(row), bool)
        least = np.full(cell.max() + 1, np.inf)
        np.minimum.at(least, cell, distance)
        if np.any(least > _REACH):
            place = pd.DataFrame(nodes[cell == np.argmax(least)][:1], columns=list(self.over))
            raise InputError(
                f"The raster of {name!r} has no value in {np.sum(least > _REACH):,} of the cells, "
                f"as at {checked.describe_row(place, self.over, 0)}. Extend it, or shrink the "
                "window to it."
            )
        used = distance <= np.maximum(least[cell], 0.5) + 1e-9
        return row[used], used


def _pixel_size(places: Float[np.ndarray, "place axis"]) -> Float[np.ndarray, " axis"] | None:
    """The steps of the lattice that the places lie on, if they fill at least a tenth of one."""
    steps, size = [], 1.0
    for axis in places.T:
        gaps = np.diff(np.unique(axis))
        if not len(gaps):
            return None
        multiples = np.round(gaps / gaps.min())
        step = gaps.sum() / multiples.sum()
        # Scattered places with rounded coordinates leave many of the lattice's lines unused.
        if np.abs(gaps / step - multiples).max() > 0.05 or np.mean(multiples == 1) < 0.9:
            return None
        steps.append(step)
        size *= multiples.sum() + 1
    return np.array(steps) if 10 * len(places) >= size else None


def _nodes(
    cells: Clipped, pixel: np.ndarray
) -> tuple[Float[np.ndarray, "node axis"], Int[np.ndarray, " node"]]:
    """Evenly spread points in each cell, several to a pixel, and the cell of each."""
    sides = cells.upper - cells.lower
    wanted = np.maximum(np.ceil(_NODES_PER_PIXEL * sides.max(axis=0) / pixel - 1e-6), 4)
    excess = max(len(sides) * wanted.prod() / _MAX_NODES, 1) ** (1 / len(pixel))
    axes = [(np.arange(n) + 0.5) / n for n in np.ceil(wanted / excess)]
    unit = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, len(axes))
    nodes = cells.lower[:, None] + sides[:, None] * unit
    inside = np.ones(nodes.shape[:2], dtype=bool)
    cut = np.flatnonzero(~shapely.is_missing(cells.shapes))
    if len(cut):
        shapely.prepare(cells.shapes[cut])
        x, y = np.moveaxis(nodes[cut], -1, 0)
        inside[cut] = shapely.intersects_xy(cells.shapes[cut, None], x, y)
        thin = ~inside.any(axis=1)
        nodes[thin, 0] = shapely.get_coordinates(shapely.point_on_surface(cells.shapes[thin]))
        inside[thin, 0] = True
    return nodes[inside], np.nonzero(inside)[0]
