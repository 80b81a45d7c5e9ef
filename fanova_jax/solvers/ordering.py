"""Arrangements of sites: max-min order, nearest earlier neighbours, and compact blocks."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree

Points = Float[np.ndarray, "site axis"]


def on_lattice(points: Points) -> Points:
    """The points as whole numbers up to 2²⁵.

    A grid is full of equal distances. Rounding errors would break those ties differently in other
    units; on the lattice every later step sees the same numbers.
    """
    extent = np.ptp(points, axis=0).max()
    return np.round((points - points.min(axis=0)) * (2.0**25 / (extent or 1.0)))


def bisect(sites: Float[np.ndarray, "site axis"], count: int) -> Int[np.ndarray, " site"]:
    """Compact blocks of equally many sites, by cutting across the longest side again and again."""
    points, label = on_lattice(sites), np.zeros(len(sites), int)
    pending = [(np.arange(len(sites)), 0, count)]
    while pending:
        members, first, number = pending.pop()
        label[members] = first
        if number > 1:
            axis = np.ptp(points[members], axis=0).argmax()
            members = members[np.lexsort((members, points[members, axis]))]
            half = number // 2
            cut = len(members) * half // number
            pending += [(members[:cut], first, half), (members[cut:], first + half, number - half)]
    return label


def max_min_order(points: Points) -> Int[np.ndarray, " site"]:
    """From the most central site, always the one farthest from all before it (Guinness 2018).

    The sequence of places does not depend on the order of the rows. Repeats of a place come last.
    """
    places, first = np.unique(points, axis=0, return_index=True)
    repeats = np.setdiff1d(np.arange(len(points)), first)
    return np.concatenate([first[_farthest_first(places)], repeats])


def _farthest_first(places: Points) -> Int[np.ndarray, " site"]:
    """Takes many sites a round: all whose gap no site ahead of them in the queue can shorten."""
    # Ties broken along a grid's rows would make each site wait for the one before it.
    tie_break = np.random.default_rng(0).permutation(len(places))
    gap = np.full(len(places), np.inf)
    waiting = np.ones(len(places), dtype=bool)
    tree = KDTree(places)
    taken = np.array([np.argmin(((places - places.mean(axis=0)) ** 2).sum(axis=1))])
    while True:
        waiting[taken] = False
        if not waiting.any():
            return np.lexsort((tie_break, -gap))
        reach = min(gap[taken].max(), 2 * np.abs(places).max() * places.shape[1]) * (1 + 1e-9)
        near = KDTree(places[taken]).sparse_distance_matrix(tree, reach, output_type="ndarray")
        near = near[waiting[near["j"]]]
        np.minimum.at(gap, near["j"], near["v"])
        queue = np.flatnonzero(waiting & (gap >= 0.8 * gap[waiting].max()))
        queue = queue[np.lexsort((tie_break[queue], -gap[queue]))]
        # While sites are few and far apart, each has thousands of rivals: look at the best only.
        queue = queue[: 16 + 2 * (len(places) - waiting.sum())]
        ahead, behind = KDTree(places[queue]).query_pairs(gap[queue[0]], output_type="ndarray").T
        apart = np.sqrt(((places[queue[ahead]] - places[queue[behind]]) ** 2).sum(axis=1))
        taken = np.delete(queue, behind[apart < gap[queue[ahead]]])


def earlier_neighbours(ordered: Points, count: int) -> Int[np.ndarray, "site neighbour"]:
    """Each site's nearest sites among those before it, nearest first, padded with itself."""
    size = len(ordered)
    found = np.repeat(np.arange(size, dtype=np.int32)[:, None], count, axis=1)
    for site in range(1, min(count + 1, size)):
        squared = ((ordered[:site] - ordered[site]) ** 2).sum(axis=1)
        found[site, :site] = np.argsort(squared, kind="stable")
    start = count + 1
    while count and start < size:
        stop = min(size, start + start // 4 + 1)
        tree, pending, asked = KDTree(ordered[:stop]), np.arange(start, stop), count + count // 2
        while len(pending):
            nearest = tree.query(ordered[pending], k=min(asked + 1, stop))[1]
            earlier = nearest < pending[:, None]
            rank = earlier.cumsum(axis=1)
            done = rank[:, -1] >= count
            wanted = (earlier & (rank <= count))[done]
            found[pending[done]] = nearest[done][wanted].reshape(-1, count)
            pending, asked = pending[~done], 2 * asked
        start = stop
    return found


def schedule(neighbours: Int[np.ndarray, "site neighbour"]) -> Int[np.ndarray, "step slot"]:
    """The sites in steps of equal width, each site in a later step than all its neighbours.

    A step with room to spare repeats its last site.
    """
    depth = [0] * len(neighbours)
    for site, near in enumerate(neighbours):
        depth[site] = 1 + max(map(depth.__getitem__, near.tolist()), default=0)
    sizes = np.bincount(depth)[1:]
    width = -(-len(neighbours) // len(sizes))
    ends = np.cumsum(sizes)
    steps = [
        np.minimum(np.arange(start, start + width), end - 1)
        for size, end in zip(sizes, ends, strict=True)
        for start in range(end - size, end, width)
    ]
    return np.argsort(depth, kind="stable")[np.array(steps)]
