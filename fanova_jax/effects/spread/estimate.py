"""The sd of units about the fixed terms, sd · s(x) · m(group), estimated from their scatter.

It comes from the scatter and not from the likelihood, which would follow the curves' roughness
rather than their spread. The model takes it as given, and `widening` restores its uncertainty.
"""

from collections.abc import Callable, Sequence

import equinox as eqx
import numpy as np
import scipy  # which loads its slow `optimize` on first use
from jaxtyping import Bool, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist

from fanova_jax.design.columns import combine, first_rows
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import RESIDUAL
from fanova_jax.effects.spread import moments, shrinkage
from fanova_jax.effects.spread.roughness import interpolation_errors
from fanova_jax.effects.spread.scatter import Scatter, pairs_within_units, within_cells
from fanova_jax.effects.spread.shrinkage import Normal, log_variance
from fanova_jax.effects.spread.strata import split_scatter
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.scaled import stencil
from fanova_jax.solvers.ordering import max_min_order, on_lattice

MOST_KNOTS, BINS, LENGTHS = 96, 12, 6
# Where units agree exactly, s(x) is this share of its least value elsewhere.
EXACT = 1e-4
# The share of a log variance's error that is taken as independent from site to site. With none,
# smooth curves would let the profile's finest waves set the prior of its broad shape.
ROUGH = 0.05
# With fewer degrees of freedom, a place cannot show that smoothing has missed a step in the spread.
FEW = 8.0
# A roughness that changes by less than this factor is taken as constant.
EVEN = 3.0
# Levels differ in spread if two of them lie so many standard errors apart.
CLEAR = 1.5
Embed = Callable[[np.ndarray], np.ndarray]


class Correlogram(eqx.Module):
    """A correlation as a sum: a level, a Matérn 5/2 of each length, and white noise."""

    weights: Float[np.ndarray, " length+2"]
    lengths: Float[np.ndarray, " length"]

    @classmethod
    def white(cls, lengths: Float[np.ndarray, " length"]) -> "Correlogram":
        return cls(np.eye(len(lengths) + 2)[-1], lengths)

    def parts(self, distance: Float[AnyArray, "..."]) -> list[Float[AnyArray, "..."]]:
        xp = namespace(distance, self.lengths)
        stretched = (np.sqrt(5) * distance / self.lengths[k] for k in range(len(self.lengths)))
        smooth = [(1 + s + s**2 / 3) * xp.exp(-s) for s in stretched]
        return [xp.ones_like(distance), *smooth, 1.0 * (distance == 0)]

    def __call__(self, distance: Float[AnyArray, "..."]) -> Float[AnyArray, "..."]:
        return sum(self.weights[k] * part for k, part in enumerate(self.parts(distance)))


class Profile(eqx.Module):
    """s(x) at some places, with a root mean square of one.

    Attributes:
        knots, root: the error of log s is `root` times white noise at the knots, and interpolated.
        error: the sd of a further, independent error at each place.
        total: the sd of all units together, effects included, in units of the estimate's `sd`.
        exact: where the units agree exactly.
    """

    places: Float[np.ndarray, "place axis"]
    values: Float[np.ndarray, " place"]
    knots: Int[np.ndarray, " knot"]
    root: Float[np.ndarray, "knot knot"]
    error: Float[np.ndarray, " place"]
    total: Float[np.ndarray, " place"]
    exact: Bool[np.ndarray, " place"]


class Multipliers(eqx.Module):
    """m(group), a product over the factors. Their levels' logs are normal, and lie end to end."""

    factors: tuple[str, ...] = eqx.field(static=True)
    logs: Float[np.ndarray, " level"]
    root: Float[np.ndarray, "level level"]

    def positions(self, layout: Layout) -> Int[np.ndarray, "unit factor"]:
        """Where each unit's levels are among all."""
        starts = np.cumsum([0, *(len(layout.levels[name]) for name in self.factors)])
        each = (
            start + layout.codes[name] for start, name in zip(starts, self.factors, strict=False)
        )
        return np.column_stack([np.empty((len(layout.units), 0), int), *each])

    def ratios(self, layout: Layout) -> dict[str, float]:
        """For each factor, its largest multiplier over its least; one if no levels differ."""
        found = {}
        for name, of_units in zip(self.factors, self.positions(layout).T, strict=True):
            logs, root = self.logs[levels := np.unique(of_units)], self.root[levels]
            differ = (pdist(logs[:, None]) > CLEAR * pdist(root)).any()
            found[name] = float(np.exp(np.ptp(logs))) if differ else 1.0
        return found

    def of_units(self, layout: Layout) -> Float[np.ndarray, " unit"]:
        return np.exp(self.logs[self.positions(layout)].sum(axis=1))

    def modelled(self, layout: Layout) -> Float[np.ndarray, " unit"]:
        """Ones unless levels differ, to keep a design balanced. `widen` makes up for that."""
        differ = max(self.ratios(layout).values(), default=1.0) > 1
        return self.of_units(layout) if differ else np.ones(len(layout.units))


class Stratum(eqx.Module):
    """Its root mean square, the degrees of freedom of that, and its own s(x)."""

    sd: Float[np.ndarray, ""]
    df: Float[np.ndarray, ""]
    values: Float[np.ndarray, " place"]


class SpreadEstimate(eqx.Module):
    """See the module. A saved fit keeps it, so that its model never depends on estimating again.

    Attributes:
        df: the degrees of freedom of `sd`, given that a unit's sites are correlated.
        spacing: the usual distance from a place to the next at which the same cell is seen.
        strata: with random terms, the spread of each and of the residual.
        roughness: r(x) of the residual and of each random term, where it clearly changes.
        kurtosis: the units' excess kurtosis. It and the next are zero with random terms.
        skewness: the units' skewness, as far as it goes with their size over the whole domain.
    """

    sd: Float[np.ndarray, ""]
    df: Float[np.ndarray, ""]
    spacing: Float[np.ndarray, ""]
    correlogram: Correlogram
    profile: Profile | None
    multipliers: Multipliers
    strata: dict[str, Stratum]
    roughness: dict[str, Float[np.ndarray, " place"]] = eqx.field(default_factory=dict)
    kurtosis: Float[np.ndarray, ""] = eqx.field(default_factory=lambda: np.zeros(()))
    skewness: Float[np.ndarray, " #site"] = eqx.field(default_factory=lambda: np.zeros(1))


def estimate_spread(
    layout: Layout, scatter: Scatter, embed: Embed, along: bool, factors: Sequence[str]
) -> SpreadEstimate:
    """`along` is whether the sd may change along the domain, and `factors` between whose levels.

    The profile, the correlation and the multipliers each need the others, so there are two rounds.
    """
    # On a lattice, so that ties between distances fall the same way in any units.
    both = np.vstack([embed(layout.sites), embed(scatter.places)])
    step = (np.ptp(both, axis=0).max() or 1.0) / 2**25
    sites, places = np.split(on_lattice(both), [len(layout.sites)])
    spacing, kept = _spacing(layout, scatter, places), scatter.freedom > 0
    points = sites[layout.row_site][kept]
    pairs = pairs_within_units(scatter.unit[kept], points)
    distance = np.linalg.norm(points[pairs[0]] - points[pairs[1]], axis=1)
    lengths = np.geomspace(2 * spacing, max(distance.max(initial=0), 4 * spacing), LENGTHS)
    correlogram = Correlogram.white(lengths)
    inner = (
        within_cells(scatter, layout, list(layout.levels)) if scatter.independence < 1 else scatter
    )
    profile, s, m = None, np.ones(len(places)), np.ones(len(layout.units))
    for _ in range(2):
        if along:
            profile = _profile(scatter, scatter.residual / m[scatter.unit], places, correlogram)
            s = profile.values
        z = scatter.standardised(s[scatter.patch] * m[scatter.unit])[kept]
        correlogram = _correlogram(z[pairs], distance, lengths)
        multipliers = _multipliers(layout, inner, s, factors, correlogram(distance))
        # With random terms, the groups' multipliers are the residual's alone.
        m = multipliers.of_units(layout) if inner is scatter else m
    # Heavy tails lighten those of a t statistic, so they take none of the pooled sd's freedom.
    everyone = np.zeros(len(m), int)
    squares, df, _ = _mean_squares(scatter, s, m, everyone, correlogram(distance))
    sd, df = np.sqrt(squares[0]), df[0] * scatter.independence
    if profile is not None:
        profile = eqx.tree_at(lambda p: p.total, profile, profile.total / sd)
    strata, parts = {}, split_scatter(scatter._replace(exact=scatter.exact & False), layout)
    for name, part in parts.items():
        shape = s
        if along:  # shrunk towards the profile of them all
            shape = s * _profile(part, part.residual / s[part.patch], places, correlogram).values
            shape /= np.sqrt(np.mean(shape**2))
        square, free, _ = _mean_squares(part, shape, m, everyone, correlogram(distance))
        strata[name] = Stratum(np.asarray(square[0] ** 0.5), np.asarray(max(free[0], 1.0)), shape)
    roughness, by_site = {}, along and len(places) == len(sites)
    for name, part in (parts or {RESIDUAL: scatter}).items() if by_site else ():
        scale = (strata[name].values if strata else s)[part.patch] * m[part.unit]
        r = _roughness(part, part.residual / scale, places, correlogram)
        if r.max() > EVEN * r.min():
            roughness[name] = r
    correlogram = Correlogram(correlogram.weights, lengths * step)
    sd, df, gap = (np.asarray(x) for x in (sd, max(df, 1.0), spacing * step))
    kurtosis, skewness = np.zeros(()), np.zeros(1)
    if not layout.random:
        z = scatter.standardised(s[scatter.patch] * m[scatter.unit])
        kurtosis, skewness = np.asarray(moments.kurtosis(scatter, z)), moments.skewness(scatter, z)
        if not np.array_equal(places, sites):
            skewness = stencil(places, sites).read(skewness)
    return SpreadEstimate(
        sd, df, gap, correlogram, profile, multipliers, strata, roughness, kurtosis, skewness
    )


def _spacing(layout: Layout, scatter: Scatter, places: Float[np.ndarray, "place axis"]) -> float:
    """Cells that are seen on days of their own show no finer detail than each does alone."""
    fixed = [codes for name, codes in layout.codes.items() if name not in layout.random]
    cell = combine(fixed, len(layout.units))[scatter.unit]
    cell, patch = np.divmod(np.unique(cell * len(places) + scatter.patch), len(places))
    each = np.split(places[patch], np.flatnonzero(np.diff(cell)) + 1)
    gaps = [KDTree(seen).query(seen, k=2)[0][:, 1] for seen in each if len(seen) > 1]
    return max(float(np.median(np.concatenate(gaps))), 1.0) if gaps else 2.0**25


def _roughness(
    scatter: Scatter,
    standard: Float[np.ndarray, " row"],
    places: Float[np.ndarray, "place axis"],
    correlogram: Correlogram,
) -> Float[np.ndarray, " place"]:
    """r(x), shrunk as s(x) is."""
    standard = standard / np.sqrt(np.square(standard).sum() / scatter.freedom.sum())
    if (errors := interpolation_errors(scatter, standard, places, correlogram)) is None:
        return np.ones(len(places))
    white = Correlogram.white(correlogram.lengths)
    return _profile(errors, errors.residual, places, white).values


def _profile(
    scatter: Scatter,
    residual: Float[np.ndarray, " row"],
    places: Float[np.ndarray, "place axis"],
    correlogram: Correlogram,
) -> Profile:
    """A Gaussian process shrinks the knots. Other places add what sampling error cannot explain."""
    df = scatter.by_patch(scatter.freedom)
    seen, (logs, noise) = df > 0.5, np.zeros((2, len(places)))
    squares = scatter.by_patch(residual**2)[seen] / df[seen]
    logs[seen], noise[seen] = log_variance(squares, np.maximum(df[seen] * scatter.independence, 1))
    knots = np.arange(len(places))
    if len(places) > MOST_KNOTS:
        knots = np.sort(knots[seen][max_min_order(places[seen])[:MOST_KNOTS]])
    distance, known = cdist(places[knots], places[knots]), knots[seen[knots]]
    # Two sites' mean squares are correlated through the units that they share.
    present = scipy.sparse.csr_array((scatter.freedom > 0, (scatter.patch, scatter.unit)))[known]
    shared = (present.astype(float) @ present.T).toarray()
    size = np.sqrt(noise[known] / np.diag(shared))
    errors = np.outer(size, size) * shared * correlogram(cdist(places[known], places[known])) ** 2
    estimates = Normal(logs[known], errors + np.diag(ROUGH * noise[known]))
    found = shrinkage.along_domain(estimates, distance, seen[knots])
    found = found.through(np.eye(len(knots)) - 1 / len(knots))
    near, error = stencil(places[knots], places), np.zeros(len(places))
    shrunk = near.read(found.mean)
    if len(others := np.setdiff1d(np.flatnonzero(seen), knots)):
        gap = KDTree(places[knots]).query(places[others])[0]
        chance = 1.5 * noise[others] * (1 - correlogram(gap) ** 2)
        away = (logs - near.read(logs[knots]))[others]
        real = max(np.mean(away**2 - chance), 0.0)
        shrunk[others] += away * real / (real + chance + 1e-12)
        error[others] = np.sqrt(chance * real / (real + chance + 1e-12)) / 2
    if (df < FEW).any() and len(places) > 1:
        rise = _rise(shrunk / 2, places, 2 * scatter.places.shape[1])
        error = np.hypot(error, np.minimum(rise, 1.0) * np.maximum(1 - df / FEW, 0.0))
    values = np.exp(shrunk / 2)
    values[scatter.exact] = EXACT * values.min()
    values /= np.sqrt(np.mean(values**2))
    return Profile(
        scatter.places, values, knots, found.root() / 2, error, scatter.total, scatter.exact
    )


def _rise(
    logs: Float[np.ndarray, " place"], places: Float[np.ndarray, "place axis"], neighbours: int
) -> Float[np.ndarray, " place"]:
    """By how much the highest of each place's neighbours exceeds it, or zero."""
    near = KDTree(places).query(places, k=min(neighbours + 1, len(places)))[1]
    return np.maximum(logs[near].max(axis=1) - logs, 0.0)


def _correlogram(
    z: Float[np.ndarray, "2 pair"],
    distance: Float[np.ndarray, " pair"],
    lengths: Float[np.ndarray, " length"],
) -> Correlogram:
    """Weights from zero up that sum to one, and fit the variogram relatively (Cressie 1985)."""
    white = Correlogram.white(lengths)
    if not (apart := distance > 0).any():
        return white
    z, distance = z[:, apart], distance[apart]
    edges = np.geomspace(distance.min(), distance.max(), BINS + 1)[1:-1] * (1 + 1e-5)
    label = np.unique(np.searchsorted(edges, distance), return_inverse=True)[1]
    sizes = np.bincount(label)
    variogram = np.maximum(np.bincount(label, (z[0] - z[1]) ** 2 / 2) / sizes, 1e-6)
    parts = np.column_stack(
        [np.bincount(label, 1 - part) / sizes for part in white.parts(distance)]
    )
    trust = np.sqrt(np.minimum(sizes / 100, 1))
    # A slight ridge makes the weights unique where there are few distances.
    rows = [
        parts * (trust / variogram)[:, None],
        np.full(LENGTHS + 2, 100),
        np.eye(LENGTHS + 2) / 30,
    ]
    weights = scipy.optimize.nnls(np.vstack(rows), np.r_[trust, 100, np.zeros(LENGTHS + 2)])[0]
    return Correlogram(weights / weights.sum(), lengths)


def _mean_squares(
    scatter: Scatter,
    s: Float[np.ndarray, " place"],
    m: Float[np.ndarray, " unit"],
    cell: Int[np.ndarray, " unit"],
    correlation: Float[np.ndarray, " pair"],
) -> tuple[Float[np.ndarray, " cell"], Float[np.ndarray, " cell"], float]:
    """Each cell's mean square in units of s · m, and its degrees of freedom.

    A unit counts for as many independent values as its correlation allows. The last result is how
    many times as much the units' own mean squares vary as that would explain.
    """
    kept = scatter.freedom > 0
    z = scatter.residual * kept / (s[scatter.patch] * m[scatter.unit])
    sums, freedom, rows = (
        np.bincount(scatter.unit, x, len(m)) for x in (z**2, scatter.freedom, kept)
    )
    df = np.bincount(cell, freedom)
    squares = np.maximum(
        np.bincount(cell, sums) / np.maximum(df, 1e-9), 1e-4 * sums.sum() / df.sum()
    )
    shared = np.mean(correlation**2) if len(correlation) else 0.0
    effective = 1 / (1 + np.maximum(rows - 1, 0) * shared)
    used = rows > 0
    spare = used.sum() - len(np.unique(cell[used]))
    away = (sums[used] / freedom[used] / squares[cell[used]] - 1) ** 2
    excess = (away * (rows * effective)[used] / 2).sum() / spare if spare else 1.0
    return squares, np.bincount(cell, freedom * effective), excess


def _multipliers(
    layout: Layout,
    scatter: Scatter,
    s: Float[np.ndarray, " place"],
    factors: Sequence[str],
    correlation: Float[np.ndarray, " pair"],
) -> Multipliers:
    if not factors or not np.square(scatter.residual)[scatter.freedom > 0].any():
        return Multipliers((), np.zeros(0), np.zeros((0, 0)))
    sizes, codes = [len(layout.levels[f]) for f in factors], [layout.codes[f] for f in factors]
    cell = combine(codes, len(layout.units))
    squares, df, excess = _mean_squares(scatter, s, np.ones(len(cell)), cell, correlation)
    logs, noise = log_variance(squares[df > 0], np.maximum(df[df > 0] / max(excess, 1.0), 1.0))
    seen = np.array(codes)[:, first_rows(cell)[df > 0]]
    found = shrinkage.between_levels(Normal(logs, np.diag(noise)), seen, sizes)
    # About each factor's average over the units, which is what the overall sd measures.
    shares = [
        np.bincount(code, minlength=n) / len(cell) for code, n in zip(codes, sizes, strict=True)
    ]
    found = found.through(scipy.linalg.block_diag(*(np.eye(len(w)) - w for w in shares)) / 2)
    given = Multipliers(tuple(factors), found.mean, found.root())
    size = np.log(np.mean(given.of_units(layout) ** 2)) / 2
    return Multipliers(given.factors, given.logs - size / len(factors), given.root)
