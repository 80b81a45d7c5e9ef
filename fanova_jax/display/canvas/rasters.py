"""From sites to pixels: grids, scattered sites, slices, and the cells and windows of patterns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import shapely
from jaxtyping import Float, Int
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.patches import PathPatch
from matplotlib.path import Path
from scipy.spatial import KDTree

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.panels import Domain, Values
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import site_coordinates

MOST_SLICES = 4
MOST_PIXELS = 2_000_000
POLYGON_PIXELS = 400


@dataclass(frozen=True, eq=False)
class Raster:
    """The edges of pixels, and the site that each pixel shows (−1 for none).

    `dots` holds the sites' places where they are scattered, and is None for a grid.
    """

    x: Float[np.ndarray, " columns+1"]
    y: Float[np.ndarray, " rows+1"]
    site: Int[np.ndarray, "rows columns"]
    dots: Float[np.ndarray, "dot 2"] | None = None

    def image(self, values: Values, blank: float = np.nan) -> Float[np.ndarray, "rows columns"]:
        return np.where(self.site >= 0, values[self.site], blank)


@dataclass(frozen=True, eq=False)
class Atlas:
    """A domain as flat maps: its two drawn axes, and a raster for each slice across the others."""

    plane: Domain
    slices: dict[str, Raster]
    aspect: float
    notes: tuple[str, ...]

    @property
    def extent(self) -> tuple[float, float, float, float]:
        ends = np.array([[r.x[0], r.x[-1], r.y[0], r.y[-1]] for r in self.slices.values()])
        return ends[:, 0].min(), ends[:, 1].max(), ends[:, 2].min(), ends[:, 3].max()


def make_atlas(domain: Domain) -> Atlas:
    """Past two dimensions, slice across time, or else across the axes with the fewest values."""
    axes = range(len(domain.names))
    counts = [len(np.unique(domain.points[:, axis])) for axis in axes]
    ranked = sorted(axes, key=lambda axis: (domain.dated[axis], -counts[axis]))
    drawn, across = sorted(ranked[:2]), sorted(ranked[2:])
    names = [domain.names[axis].lower() for axis in drawn]
    if names[0].startswith("lat") and names[1].startswith("lon"):
        drawn.reverse()
    x, y = drawn
    dated = domain.dated[x], domain.dated[y]
    plane = Domain((domain.names[x], domain.names[y]), domain.points[:, drawn], dated, domain.units)
    aspect = _aspect(plane)
    members, notes = _slices(domain, across) if across else ({"": np.arange(len(plane.points))}, [])
    slices = {name: rasterise(plane.points, sites, aspect) for name, sites in members.items()}
    if any(raster.dots is not None for raster in slices.values()):
        shown = sum(len(np.unique(r.site[r.site >= 0])) for r in slices.values())
        hidden = sum(map(len, members.values())) - shown
        lost = f"; {hidden:,} sites lie too close to others to be seen" if hidden else ""
        notes.append(f"Each place has the colour of its nearest site{lost}.")
    return Atlas(plane, slices, aspect, tuple(notes))


def rasterise(
    points: Float[np.ndarray, "site 2"], sites: Int[np.ndarray, " chosen"], aspect: float
) -> Raster:
    """The chosen sites' own cells if they fill much of a grid, else their Voronoi cells."""
    places = points[sites]
    for lines, least_filled in ((_even_lines, 0.1), (_uneven_lines, 0.5)):
        x, y = lines(places[:, 0]), lines(places[:, 1])
        if x is None or y is None or (len(x) - 1) * (len(y) - 1) > MOST_PIXELS:
            continue
        site = np.full((len(y) - 1, len(x) - 1), -1)
        site[np.searchsorted(y, places[:, 1]) - 1, np.searchsorted(x, places[:, 0]) - 1] = sites
        filled = site >= 0
        # Scattered sites with rounded coordinates lie on a grid too, but seldom side by side.
        touching = (filled[1:] & filled[:-1]).sum() + (filled[:, 1:] & filled[:, :-1]).sum()
        if filled.mean() >= least_filled and touching >= 0.9 * len(sites) - 1:
            return Raster(x, y, site)
    return _nearest(points, sites, aspect)


def _even_lines(coordinate: Values) -> Values | None:
    """The cells' edges if the values are whole steps apart, with room for absent ones."""
    distinct = np.unique(coordinate)
    if len(distinct) < 2:
        return None
    steps = np.diff(distinct) / np.diff(distinct).min()
    if np.abs(steps - steps.round()).max() > 0.1 or steps.sum() > MOST_PIXELS:
        return None
    count = int(steps.round().sum())
    return distinct[0] + np.ptp(distinct) / count * (np.arange(count + 2) - 0.5)


def _uneven_lines(coordinate: Values) -> Values | None:
    distinct = np.unique(coordinate)
    if len(distinct) < 2:
        return None
    middles = (distinct[1:] + distinct[:-1]) / 2
    return np.r_[2 * distinct[0] - middles[0], middles, 2 * distinct[-1] - middles[-1]]


def _nearest(points: np.ndarray, sites: np.ndarray, aspect: float) -> Raster:
    """Voronoi cells, cut off where the nearest site is much further than sites are apart."""
    low, shape = points.min(0), np.array([1.0, aspect])
    stretch = shape / np.ptp(points, axis=0)
    tree = KDTree((points[sites] - low) * stretch)
    apart = tree.query(tree.data, k=[min(4, len(sites))])[0][:, 0]
    usual = float(np.clip(1.2 * np.quantile(apart, 0.9), 0.004, 0.25))
    reach = np.clip(2 * apart, usual, max(usual, 0.03))  # further where sites thin out
    pad = min(usual / 3, 0.04)
    pixels = np.ceil((500 if len(sites) > 5000 else 320) * shape / shape.max()).astype(int)
    x, y = (np.linspace(-pad, side + pad, n + 1) for side, n in zip(shape, pixels, strict=True))
    centres = np.stack(np.meshgrid((x[1:] + x[:-1]) / 2, (y[1:] + y[:-1]) / 2), axis=-1)
    distance, nearest = tree.query(centres, distance_upper_bound=reach.max())
    reached = distance <= reach.take(nearest, mode="clip")
    site = np.where(reached, sites.take(nearest, mode="clip"), -1)
    return Raster(low[0] + x / stretch[0], low[1] + y / stretch[1], site, points[sites])


def _aspect(plane: Domain) -> float:
    """Height over width: true to scale, unless the axes seem to be in different units."""
    width, height = np.ptp(plane.points, axis=0)
    x, y = (name.lower() for name in plane.names)
    if x.startswith("lon") and y.startswith("lat"):
        width *= np.cos(np.deg2rad(min(abs(plane.points[:, 1].min() + height / 2), 80)))
    return float(height / width) if not any(plane.dated) and 0.2 <= height / width <= 3 else 0.75


def _slices(domain: Domain, across: list[int]) -> tuple[dict[str, np.ndarray], list[str]]:
    """The sites of a few slices: planes where the sites lie in planes, and slabs otherwise."""
    places = domain.points[:, across]
    group = np.unique(places, axis=0, return_inverse=True)[1].ravel()
    if len(places) < 4 * (group.max() + 1):
        cuts = np.quantile(places[:, 0], np.arange(1, MOST_SLICES) / MOST_SLICES)
        group = np.unique(np.searchsorted(cuts, places[:, 0]), return_inverse=True)[1]
    count = int(group.max()) + 1
    chosen = [np.flatnonzero(group == index) for index in spread(count, MOST_SLICES)]
    members = {", ".join(_span(domain, axis, rows) for axis in across): rows for rows in chosen}
    names = " and ".join(domain.names[axis] for axis in across)
    note = f"{len(members)} of {count:,} slices across {names} are shown."
    return members, [note] if len(members) < count else []


def _span(domain: Domain, axis: int, sites: np.ndarray) -> str:
    low, high = domain.points[sites, axis].min(), domain.points[sites, axis].max()

    def spell(x: float) -> str:
        if domain.dated[axis]:
            return f"{dates.num2date(x):%Y-%m-%d %H:%M}".removesuffix(" 00:00")
        return f"{x:.10g}" if low == high else f"{x:.4g}"

    name = domain.label(axis)
    return f"{name} = {spell(low)}" if low == high else f"{name} {spell(low)} to {spell(high)}"


@dataclass(frozen=True, eq=False)
class Overlay:
    """Draws the `patterns` of a fit.

    Attributes:
        units: for each function of a figure, the unit whose window it has. By default every
            function has the union of all windows.
    """

    draws: Draws
    units: Sequence[int] | None = None

    @classmethod
    def of(cls, draws: Draws) -> "Overlay | None":
        return cls(draws) if draws.has_points else None

    @cached_property
    def sites(self) -> Domain:
        coordinates = site_coordinates(self.draws.layout)
        return Domain.from_columns({name: x.to_numpy() for name, x in coordinates.items()})

    def axis(self, name: str) -> int:
        """A drawn axis's position among the data's."""
        return list(site_coordinates(self.draws.layout)).index(name)

    def placed(self, places: Float[np.ndarray, "place axis"], names: Sequence[str]) -> np.ndarray:
        """The data's coordinates as the axes `names` draw them, which differ for times."""
        data = self.draws.layout.sites[:, [self.axis(name) for name in names]]
        drawn = self.sites.points[:, [self.sites.names.index(name) for name in names]]
        extent = np.ptp(data, axis=0)
        stretch = np.divide(np.ptp(drawn, axis=0), extent, np.ones(len(names)), where=extent > 0)
        return drawn[0] + stretch * (places[:, [self.axis(name) for name in names]] - data[0])

    def atlas(self, domain: Domain) -> Atlas:
        """The cells as they really are, if the domain is the fit's own and is flat."""
        atlas = make_atlas(domain)
        if not self._is_flat(atlas.plane) or not np.array_equal(domain.points, self.sites.points):
            return atlas
        names, bounds = atlas.plane.names, self.draws.patterns.bounds
        low, high = self.placed(np.array([bounds[:, 0].min(0), bounds[:, 1].max(0)]), names)
        sides = high - low
        if self.draws.patterns.cells is not None:
            shape = np.ceil(POLYGON_PIXELS * np.array([1, atlas.aspect]) / max(1, atlas.aspect))
        else:
            size = self.draws.patterns.cell_size
            shape = np.round(
                sides / np.diff(self.placed(np.array([0 * size, size]), names).T)[:, 0]
            )
        if shape.prod() > MOST_PIXELS:
            return atlas
        x, y = (np.linspace(low[axis], high[axis], int(shape[axis]) + 1) for axis in (0, 1))
        site = np.full((len(y) - 1, len(x) - 1), -1)
        if self.draws.patterns.cells is not None:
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
        chosen = slice(None) if self.units is None else [self.units[function]]
        window = shapely.union_all(self._shapes("windows", plane.names, chosen))
        rings = shapely.get_rings(shapely.get_parts(shapely.orient_polygons(window)))
        path = Path.make_compound_path(*(Path(np.array(r.coords), closed=True) for r in rings))
        for artist in (*ax.images, *ax.collections, *ax.lines):
            if not str(artist.get_gid()).startswith("region") or not window.equals(window.envelope):
                artist.set_clip_path(path, ax.transData)
        look: dict[str, Any] = {"fill": False, "edgecolor": style.MUTED, "linewidth": 0.7}
        ax.add_artist(PathPatch(path, gid="window", **look))

    def _is_flat(self, plane: Domain) -> bool:
        return self.draws.patterns.windows is not None and set(plane.names) == set(self.sites.names)

    def _shapes(self, name: str, axes: Sequence[str], chosen: Any = slice(None)) -> np.ndarray:
        texts = dict.fromkeys(getattr(self.draws.patterns, name)[chosen])
        return shapely.transform(shapely.from_wkb(list(texts)), lambda xy: self.placed(xy, axes))
