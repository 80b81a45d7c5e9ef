"""The pair correlation of point patterns, against that of patterns simulated from the fit.

It is the number of pairs at a distance, over that among as many uniform points in the same
windows, so it needs no correction for edges. No Cox process takes it below one.
"""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import shapely
from jaxtyping import Float
from scipy.spatial import KDTree

from fanova_jax.design.points.cells import Clipped, areas_on_sphere
from fanova_jax.design.points.inputs import scatter_points
from fanova_jax.effects.rng import key_of
from fanova_jax.kernels.distances import Euclidean, Sphere
from fanova_jax.machine import usable_cores
from fanova_jax.posterior.checks.envelopes import Envelope, p_value
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import AtRows

RINGS, UNIFORM, MOST_POINTS, LARGEST_EXCESS = 12, 30, 4000, 4
# Every fourth replicate is enough where it gives a p-value as large as this.
SCREENING, PLAINLY_USUAL = 4, 0.15


def pair_correlation(draws: Draws, replicates: AtRows) -> Envelope | None:
    """`replicates` are counts. Many points are thinned, which keeps the pair correlation."""
    # A plain seed would repeat the numbers that placed simulated points, and thin them by place.
    layout, random = draws.layout, np.random.default_rng(key_of("pair correlation"))
    points, unit = draws.patterns.points, draws.patterns.point_unit
    kept = random.random(len(points)) < (share := min(1.0, MOST_POINTS / max(len(points), 1)))
    points, unit, area = points[kept], unit[kept], draws.patterns.area
    sizes = np.bincount(unit, minlength=len(layout.units))
    windows = np.bincount(layout.row_unit, area)
    if (sizes * (sizes - 1)).sum() < 20:
        return None
    cells, radius = _cells(draws), draws.patterns.radius
    metric = Sphere(float(radius)) if radius is not None else Euclidean()
    spacing = (windows[sizes > 0].sum() / len(points)) ** (1 / points.shape[1])
    side = (cells.upper.max(axis=0) - cells.lower.min(axis=0)).min()
    side = np.radians(side) * metric.radius if isinstance(metric, Sphere) else side
    radii = np.linspace(0, min(2.4 * spacing, side / 2), RINGS + 1)[1:]

    def rings(places: np.ndarray, pattern: np.ndarray) -> Float[np.ndarray, " ring"]:
        """With each pattern's pairs scaled to the number that the data have."""
        counts, places = np.bincount(pattern, minlength=len(sizes)), metric.embed(places)
        weight = sizes * (sizes - 1) / np.maximum(counts * (counts - 1), 1)
        tree = KDTree(np.column_stack([places, 2 * radii[-1] * pattern]), balanced_tree=False)
        first, second = tree.query_pairs(radii[-1], output_type="ndarray").T
        distance = np.sqrt(sum((axis[first] - axis[second]) ** 2 for axis in places.T))
        ring = np.minimum(distance / radii[0], RINGS - 1).astype(int)
        return np.bincount(ring, weight[pattern[first]], RINGS)

    def scattered(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        row, places = scatter_points(cells, counts, random, radius is not None)
        return places, layout.row_unit[row]

    def thinned(counts: np.ndarray) -> np.ndarray:
        """A wild replicate is thinned further, since its pairs could take minutes to count."""
        totals = np.maximum(np.bincount(layout.row_unit, counts, len(sizes)), 1)
        shares = np.minimum(share, LARGEST_EXCESS * np.maximum(sizes, 10) / totals)
        return random.binomial(counts.astype(int), shares[layout.row_unit])

    def counted(patterns: Iterable[np.ndarray]) -> Float[np.ndarray, "replicate ring"]:
        with ThreadPoolExecutor(len(usable_cores())) as pool:
            jobs = [pool.submit(rings, *scattered(counts)) for counts in patterns]
        return np.stack([job.result() for job in jobs])

    even = area * (np.maximum(sizes, 10) / windows)[layout.row_unit]
    uniform = counted(random.poisson(even) for _ in range(UNIFORM)).mean(axis=0)
    observed = rings(points, unit)[None]
    for some in (replicates[::SCREENING], replicates):
        simulated = counted(map(thinned, some))
        # Pairs within each distance gather the evidence that single rings scatter.
        ours, theirs = (np.sqrt(pairs.cumsum(axis=1) + 0.375) for pairs in (observed, simulated))
        if p_value(ours, theirs) > PLAINLY_USUAL:
            break
    excess = (ours[0] - theirs.mean(axis=0)) / np.maximum(theirs.std(axis=0), 1e-9)
    ring = np.abs(excess).argmax()
    problem = f"Points cluster within {radii[ring]:.3g} more than the model's do. Use a finer "
    has_field = "residual" in draws.effects or len(sizes) == 1
    problem += "`grid`." if has_field else "`grid`, or give each pattern a residual field."
    if excess[ring] < 0 and observed[0, : ring + 1].sum() < uniform[: ring + 1].sum():
        problem = (
            f"Points keep apart: fewer pairs lie within {radii[ring]:.3g} than among uniform "
            "points. That is inhibition, which no Cox process can make. The mean intensities still "
            "stand, but their bands are too wide; a Gibbs or determinantal model suits such data."
        )
    elif excess[ring] < 0:
        problem = (
            f"Points cluster less within {radii[ring]:.3g} than the model's do, so they may repel "
            "each other at short range, which no Cox process can."
        )
    seen = uniform > 0
    return Envelope(
        "pair correlation",
        "distance",
        "pairs, over uniform points'",
        (radii - radii[0] / 2)[seen],
        observed[:, seen] / uniform[seen],
        simulated[:, seen] / uniform[seen],
        p_value(ours, theirs),
        problem,
    )


def _cells(draws: Draws) -> Clipped:
    """Each row's cell within its window, from what a fit keeps of both."""
    layout, kept = draws.layout, draws.patterns
    centres, bounds = layout.sites[layout.row_site], kept.bounds[layout.row_unit]
    lower = np.maximum(centres - kept.cell_size / 2, bounds[:, 0])
    upper = np.minimum(centres + kept.cell_size / 2, bounds[:, 1])
    cells = Clipped(layout.row_site, kept.area, lower, upper, np.full(len(centres), None))
    if kept.windows is not None:
        flat = (upper - lower).prod(axis=1)
        full = flat if kept.radius is None else areas_on_sphere(cells, float(kept.radius))
        whole, cut = shapely.box(*lower.T, *upper.T), kept.area < full * (1 - 1e-9)
        if kept.cells is not None:
            whole, cut = shapely.from_wkb(kept.cells)[layout.row_site], np.ones_like(cut)
        windows = shapely.from_wkb(kept.windows)[layout.row_unit]
        cells.shapes[cut] = shapely.intersection(whole[cut], windows[cut])
        lower[cut], upper[cut] = np.split(shapely.bounds(cells.shapes[cut]), 2, axis=1)
    return cells
