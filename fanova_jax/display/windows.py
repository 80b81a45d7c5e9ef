"""The cells and windows of point patterns, on any map of their fit."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path

from fanova_jax.display import style
from fanova_jax.display.panels import Domain
from fanova_jax.display.rasters import MOST_PIXELS, Atlas, Raster, make_atlas
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import site_coordinates

POLYGON_PIXELS = 400


@dataclass(frozen=True, eq=False)
class Frame:
    """Reads the `window_extras` of a fit's draws.

    Attributes:
        units: for each function of a figure, the unit whose window it has. By default every
            function has the union of all windows.
    """

    draws: Draws
    units: Sequence[int] | None = None

    @classmethod
    def of(cls, draws: Draws) -> "Frame | None":
        return cls(draws) if "bounds" in draws.extras else None

    @cached_property
    def sites(self) -> Domain:
        coordinates = site_coordinates(self.draws.layout)
        return Domain.from_columns({name: values for name, (_, values) in coordinates.items()})

    def axis(self, name: str) -> int:
        """A drawn axis's position among the data's."""
        return list(site_coordinates(self.draws.layout)).index(name)

    def placed(self, places: Float[np.ndarray, "place axis"], names: Sequence[str]) -> np.ndarray:
        """The data's coordinates as the axes `names` draw them, which differ for times."""
        own = self.draws.layout.sites[:, [self.axis(name) for name in names]]
        drawn = self.sites.points[:, [self.sites.names.index(name) for name in names]]
        extent = np.ptp(own, axis=0)
        stretch = np.divide(np.ptp(drawn, axis=0), extent, np.ones(len(names)), where=extent > 0)
        return drawn[0] + stretch * (places[:, [self.axis(name) for name in names]] - own[0])

    def atlas(self, domain: Domain) -> Atlas:
        """The cells as they really are, if the domain is the fit's own and is flat."""
        atlas = make_atlas(domain)
        if not self._is_flat(atlas.plane) or not np.array_equal(domain.points, self.sites.points):
            return atlas
        names, bounds = atlas.plane.names, self.draws.extras["bounds"].to_numpy()
        low, high = self.placed(np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)]), names)
        sides = high - low
        if "cells" in self.draws.extras:
            shape = np.ceil(POLYGON_PIXELS * np.array([1, atlas.aspect]) / max(1, atlas.aspect))
        else:
            size = self.draws.extras["cell_size"].to_numpy()
            shape = np.round(
                sides / np.diff(self.placed(np.array([0 * size, size]), names).T)[:, 0]
            )
        if shape.prod() > MOST_PIXELS:
            return atlas
        x, y = (np.linspace(low[axis], high[axis], int(shape[axis]) + 1) for axis in (0, 1))
        site = np.full((len(y) - 1, len(x) - 1), -1)
        if "cells" in self.draws.extras:
            middles = np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2)
            for index, cell in enumerate(self._shapes("cells", names)):
                left, foot, right, top = cell.bounds
                rows = slice(*np.searchsorted(y[1:], [foot, top]) + [0, 1])
                box = rows, slice(*np.searchsorted(x[1:], [left, right]) + [0, 1])
                site[box][shapely.intersects_xy(cell, middles[0][box], middles[1][box])] = index
        else:
            column, row = ((atlas.plane.points - low) / sides * shape).astype(int).T
            site[row, column] = np.arange(len(row))
        # The sites' own extent is half a cell short on each side.
        to_scale = np.isclose(atlas.aspect, np.divide(*np.ptp(atlas.plane.points, axis=0)[::-1]))
        aspect = sides[1] / sides[0] if to_scale else atlas.aspect
        return replace(atlas, slices={"": Raster(x, y, site)}, aspect=float(aspect), notes=())

    def draw(self, ax: Axes, plane: Domain, function: int) -> None:
        """Outline the window, and cut off what the map has drawn outside it."""
        if not self._is_flat(plane):
            return
        own = slice(None) if self.units is None else [self.units[function]]
        window = shapely.union_all(self._shapes("windows", plane.names, own))
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(window)))
        path = Path.make_compound_path(*(Path(np.array(r.coords), closed=True) for r in rings))
        for artist in (*ax.images, *ax.collections, *ax.lines):
            if not str(artist.get_gid()).startswith("region") or not window.equals(window.envelope):
                artist.set_clip_path(path, ax.transData)
        look: dict[str, Any] = {"fill": False, "edgecolor": style.MUTED, "linewidth": 0.7}
        ax.add_artist(PathPatch(path, gid="window", **look))

    def _is_flat(self, plane: Domain) -> bool:
        return "windows" in self.draws.extras and set(plane.names) == set(self.sites.names)

    def _shapes(self, name: str, axes: Sequence[str], chosen: Any = slice(None)) -> np.ndarray:
        texts = dict.fromkeys(self.draws.extras[name].to_numpy()[chosen])
        return shapely.transform(shapely.from_wkb(list(texts)), lambda xy: self.placed(xy, axes))
