"""Chooses how to compute a Gaussian model's likelihood, by its structure and size."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian import reduction
from fanova_jax.effects.gaussian.balanced import Balanced, cell_variances, evened
from fanova_jax.effects.gaussian.contrasts import ContrastEngine
from fanova_jax.effects.gaussian.cubics import MOST_KNOTS, REACH, Cubics, usual_knots
from fanova_jax.effects.gaussian.marginal import Engine, Marginal, linear_columns
from fanova_jax.effects.gaussian.ragged import RowEngine, SineEngine, clusters
from fanova_jax.effects.gaussian.reduction import Group, Reduction
from fanova_jax.effects.gaussian.visits import CellValues, VisitEngine, cluster_of
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.errors import InputError, check_memory
from fanova_jax.kernels.base import Kernel, components
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers import exact
from fanova_jax.solvers.base import Plan, Solver
from fanova_jax.solvers.exact import Exact
from fanova_jax.solvers.spectral import Spectral, has_spectrum
from fanova_jax.solvers.vecchia import Vecchia

Costs = tuple[float, float, float]
# "auto" stays exact while one evaluation costs at most this many operations.
EXACT_FLOPS = 1.2e9
# What a kernel's entry, and a structured solver's fixed work, cost in a factorisation's operations.
ENTRY_FLOPS, SET_UP_FLOPS = 60, 3e5
# And so for adding a number at an index.
SCATTER_FLOPS = 100
# Balancing needs a second program, which only a dear likelihood repays. Other uses of the model
# still need that likelihood, so it may not be too dear.
DEAR_FLOPS, MOST_FLOPS = 2e7, 2e10
# A balanced step over an ordinary sweep, and the largest ratio of cells' variances to balance.
STEP_COST, MOST_UNEVEN = 2, 200


class Balancing(NamedTuple):
    """`cost` is that of a likelihood with which Metropolis alone would sample as fast."""

    flops: float
    cost: float
    build: Callable[[], Balanced]


class Candidate(NamedTuple):
    """One way to compute the likelihood, with rough costs of one evaluation."""

    words: str
    flops: float
    bytes: float
    build: Callable[[], Engine]
    solver: Solver = Exact()
    balancing: Balancing | None = None
    cubics: Cubics | None = None

    @property
    def cost(self) -> float:
        """For the default sampler."""
        return self.balancing.cost if self.balancing else self.flops

    def marginal(self, spec: Specification) -> Marginal:
        space = ParameterSpace.of(spec)
        # The default kernels have many parameters, of few families.
        stacks = space.totals is not None and StackedPriors.can_hold(space)
        priors = StackedPriors.of(space, None) if stacks else None
        return Marginal(space, spec, self.build(), priors)


def plan_engine(
    spec: Specification, reduced: Reduction, solver: Solver | None, sampling: float, knots: int
) -> Candidate:
    """The cheapest candidate of the solver's.

    Without a solver it is the cheapest exact candidate, unless that is dear and an approximation is
    under half the cost: Vecchia's where units share their sites, and else knots or a sine basis.
    `sampling` is the cost of any other exact way that the default sampler has, and `knots` the
    least number of those.
    """
    cases = reduction.generic_cases(spec)
    if isinstance(solver, Vecchia):
        candidate = _vecchia(spec, cases[0], reduced, solver)
    elif isinstance(solver, Spectral):
        candidate = _sines(spec, solver)
    elif isinstance(solver, Exact | None):
        engines = [_exact_contrasts(spec, cases[0], reduced), _rows(spec)]
        engines += [_visits(spec, inner, None) for inner in _inner_choices(spec)]
        candidate = _with_balancing(spec, min(engines, key=lambda candidate: candidate.flops))
        cost = min(candidate.cost, sampling if candidate.flops < MOST_FLOPS else np.inf)
        if solver is None and cost > EXACT_FLOPS:
            others = [_vecchia(spec, cases[0], reduced, Vecchia())]
            if on_knots := plan_cubics(spec, knots):
                others.append(on_knots)
            elif spec.sites.shape[1] <= 2 and all(has_spectrum(t.kernel) for t in spec.terms):
                ragged = len(spec.y) < np.prod(spec.grid_shape) / 2
                others += [_sines(spec, Spectral())] if ragged else []
            other = min(others, key=lambda candidate: candidate.flops)
            if 2 * other.flops < cost:
                why = f"; exact would cost {cost / other.flops:.0f} times as much"
                candidate = other._replace(words=other.words + why)
    else:
        raise InputError(f"A Gaussian model cannot use the solver {solver!r}.")
    check_memory(
        candidate.bytes,
        f"The solver ({candidate.words})",
        'Use solver="vecchia" for many shared sites or "spectral" for ragged ones, or round '
        "the coordinates so that units share fewer sites.",
    )
    return candidate


def plan_balancing(spec: Specification) -> Balancing | None:
    """None where it does not apply, or where the cells are equally precise already."""
    if spec.replicates or spec.tails:
        return None
    variances = cell_variances(spec)
    if not 1 + 1e-6 < (unevenness := variances.max() / variances.min()) < MOST_UNEVEN:
        return None
    cases = reduction.generic_cases(evened(spec))
    reduced = reduction.reduce_design(cases)
    even = _exact_contrasts(spec, cases[0], reduced)
    units, contrasts = reduced.basis.shape
    # The excess pins the hyperparameters down as further data would, and so slows them.
    slowing = (1 + 6 * contrasts / max(units - contrasts, 1)) * max(1.0, unevenness / 5)

    def build() -> Balanced:
        plans, case = cast(ContrastEngine, even.build()).plans, reduction.generic_cases(spec)[0]
        return Balanced.of(spec, ContrastEngine.of(spec, case, reduced, plans, False))

    return Balancing(even.flops, STEP_COST * slowing * even.flops, build)


def _with_balancing(spec: Specification, candidate: Candidate) -> Candidate:
    balancing = plan_balancing(spec) if DEAR_FLOPS < candidate.flops < MOST_FLOPS else None
    if balancing is None or balancing.cost >= candidate.flops:
        return candidate
    return candidate._replace(balancing=balancing)


def _columns(spec: Specification) -> int:
    return 1 + len(spec.trend.centre) + sum(math.prod(s.shape) * len(s.knots) for s in spec.smooths)


def _by_contrasts(
    spec: Specification,
    case: Specification,
    reduced: Reduction,
    words: str,
    costs: Costs,
    plans: Callable[[], list[Plan]],
    solver: Solver,
) -> Candidate:
    """`costs` are the operations and bytes of all factors, and the operations of one solve."""
    units, sites = spec.grid_shape
    missing = units * sites - len(spec.y)
    coupled = max(group.fields for group in reduced.groups)
    systems = len(reduced.groups) + 1
    solves = min(missing, sites) * systems + (missing * coupled**2 if coupled > 1 else 0) + units
    flops = costs[0] + solves * costs[2] + float(missing) ** 3 + 10 * systems * float(missing) ** 2
    arrays = 4 * _columns(spec) * units * sites + 3 * systems * missing**2 + 4 * solves * sites
    balanced = "contrasts of a balanced design"
    design = balanced if coupled == 1 else "sufficient statistics of the cells"
    note = f", with {missing:,} missing values integrated out" if missing else ""
    return Candidate(
        f"{words}, on {design}{note}",
        flops,
        costs[1] + 8.0 * arrays,
        lambda: ContrastEngine.of(spec, case, reduced, plans(), isinstance(solver, Vecchia)),
        solver,
    )


def _exact_contrasts(spec: Specification, case: Specification, reduced: Reduction) -> Candidate:
    kernels, sites, groups = spec.kernels(), len(spec.sites), reduced.groups
    systems, axes = len(groups) + 1, exact.grid_axes(spec.sites)

    def candidate(words: str, costs: Costs, make: Callable[[], Plan]) -> Candidate:
        return _by_contrasts(spec, case, reduced, words, costs, lambda: [make()] * systems, Exact())

    if sites >= 32 and exact.is_even_circle(spec.sites, kernels):
        flops = SET_UP_FLOPS * systems + sites * sum(group.fields**3 for group in groups)
        words = "exact, by the FFT round an evenly divided circle"
        by_fft = flops, 0.0, 100.0 * sites
        return candidate(words, by_fft, lambda: exact.CirculantPlan.of(spec.sites, kernels))
    if axes and all(_is_kronecker(group, kernels) for group in groups):
        flops = systems * (SET_UP_FLOPS + 20 * sum(len(axis) ** 3 for axis in axes))
        costs = flops, 200.0 * max(map(len, axes)) ** 2, 4 * sites * sum(map(len, axes))
        words = "exact, by Kronecker products of separable kernels on a grid"
        return candidate(words, costs, lambda: exact.KroneckerPlan.of(axes, kernels))

    def dense_flops(fields: int) -> float:
        return (fields * sites) ** 3 / 3 + ENTRY_FLOPS * (fields * sites) ** 2

    each = [*(dense_flops(group.fields) for group in groups), dense_flops(1)]
    entries = [float(group.fields * sites) ** 2 for group in groups]
    splittings = {}
    if not free_parameters([[term.loadings for term in spec.terms], spec.replicates]):
        basis = reduced.basis
        covariance = reduction.least_squares(basis, case, basis).covariance
        for index, group in enumerate(groups):
            if group.fields > 1:
                splitting = exact.cheapest_splitting(reduced.weights(case, group, covariance))
                if (cost := splitting.flops(sites) + 3 * SET_UP_FLOPS) < each[index]:
                    splittings[index], each[index] = splitting, cost
                    entries[index] = (splitting.thin.shape[1] ** 2 + group.fields) * sites**2

    def plans() -> list[Plan]:
        dense = Exact().prepare(spec.sites, kernels)
        low_rank = {i: exact.LowRankPlan(dense, splitting) for i, splitting in splittings.items()}
        return [low_rank.get(index, dense) for index in range(systems)]

    words = "exact, by Cholesky factors" + (" and a low-rank correction" if splittings else "")
    dense_costs = sum(each), 8.0 * (6 * sum(entries) + 12 * sites**2), float(sites) ** 2
    return _by_contrasts(spec, case, reduced, words, dense_costs, plans, Exact())


def _is_kronecker(group: Group, kernels: list[Kernel]) -> bool:
    return group.fields == 1 and exact.is_two_products([kernels[t] for t in (*group.terms, -1)])


def _vecchia(
    spec: Specification, case: Specification, reduced: Reduction, solver: Vecchia
) -> Candidate:
    sites, systems = len(spec.sites), len(reduced.groups) + 1
    block = min(solver.neighbours, sites - 1) + 1
    sizes = [block * fields for fields in (1, *(group.fields for group in reduced.groups))]
    flops = sites * sum(size**3 + ENTRY_FLOPS * size**2 for size in sizes)
    return _by_contrasts(
        spec,
        case,
        reduced,
        f"Vecchia's approximation with {solver.neighbours} neighbours",
        (flops, 40.0 * sites * max(sizes) ** 2, 20 * sites * block),
        lambda: [solver.prepare(spec.sites, spec.kernels())] * systems,
        solver,
    )


def _sines(spec: Specification, solver: Spectral) -> Candidate:
    (count, slots), sines = clusters(spec).shape, solver.sines(spec.sites)
    values = sines.white_size
    size = float(values * sum(term.count for term in spec.terms))
    width = size if spec.replicates else values
    flops = count * (slots**3 + 2 * slots * width**2 + 2 * size**2) + 2 * size**3
    entries = count * (8.0 * slots**2 + 3 * slots * width + values**2) + 6 * size**2
    return Candidate(
        f"a basis of {values - 1} sines for the terms, {_eliminating('unit')}",
        flops + SET_UP_FLOPS,
        8 * entries,
        lambda: SineEngine.of(spec, sines),
        solver,
    )


def _eliminating(cluster: str) -> str:
    return f"eliminating each {cluster} in turn because their sites differ"


def _inner_choices(spec: Specification) -> list[tuple[int, ...]]:
    """No term, the largest, the two largest, and so on, of those that could tie few units."""
    known = [k for k, t in enumerate(spec.terms) if t.count > 3 and not free_parameters(t.loadings)]
    known.sort(key=lambda k: -spec.terms[k].count)
    return [tuple(sorted(known[:count])) for count in range(len(known) + 1)]


def _visits(spec: Specification, inner: tuple[int, ...], cubics: Cubics | None) -> Candidate:
    outer = [term for k, term in enumerate(spec.terms) if k not in inner]
    sizes = np.bincount(cluster_of(spec, inner)[spec.row_unit]).astype(float)
    sites, fields = float(len(spec.sites)), sum(term.count for term in outer)
    values, reach = (len(cubics.at), REACH) if cubics else (sites, 1)
    entries, links = len(spec.y) * sizes.max(), (sizes @ sizes) / 2 * reach**2
    of_cells, of_fields = float(len(CellValues.of(spec, inner, cubics).unit)), fields * values
    costs = [
        2.0 * of_fields**3 + SCATTER_FLOPS * links * fields**2,
        3 * of_cells**3 + SCATTER_FLOPS * links + ENTRY_FLOPS * len(outer) * of_cells**2 / 3,
    ]
    by_cell = bool(costs[1] <= costs[0])
    size, added = (of_cells, links) if by_cell else (of_fields, links * fields**2)
    # The inner terms' fields are drawn at about every third likelihood.
    own = sum(spec.terms[k].count for k in inner)
    places = float(len(cubics.own.at)) if cubics and cubics.own else sites
    drawing = len(inner) * (places**3 / 3 + ENTRY_FLOPS * places**2)
    drawing += own * places * (3 * places + 2 * spec.units)
    flops = entries * (3 * sizes.max() + ENTRY_FLOPS * (2 + len(inner)))
    flops += min(costs) + drawing / 3 + ENTRY_FLOPS * values**2
    matrices = 6 * size**2 + 6 * len(inner) * places**2 + 4 * len(outer) * values**2
    held = f"the terms as cubics through {len(cubics.at)} sites or more" if cubics else "exact"
    return Candidate(
        f"{held}, {_eliminating('cluster of units' if inner else 'unit')}",
        flops + SET_UP_FLOPS,
        8.0 * (10 * entries + 2 * added + matrices),
        lambda: VisitEngine.of(spec, inner, cubics, by_cell),
        cubics=cubics,
    )


def plan_cubics(spec: Specification, least: int) -> Candidate | None:
    """On at least so many knots. None unless the sites are on a line, and are many more."""
    count = max(usual_knots(len(spec.y)), least)
    if spec.sites.shape[1] > 1 or len(spec.sites) < 1.5 * count:
        return None
    if 2 * len(spec.y) > np.prod(spec.grid_shape) or (np.diff(spec.sites.T) <= 0).any():
        return None
    noisy = {k for k, t in enumerate(spec.terms) if any(p.is_white for p in components(t.kernel))}
    choices = [inner for inner in _inner_choices(spec) if noisy <= set(inner)]
    own = Cubics.of(spec, MOST_KNOTS) if len(spec.sites) > 2 * MOST_KNOTS and not noisy else None
    held = (Cubics.of(spec, count, inner) for inner in choices)
    each = (_visits(spec, c.inner, replace(c, own=own) if c.inner else c) for c in held)
    return min(each, key=lambda candidate: candidate.flops, default=None)


def finer_cubics(spec: Specification, engine: Candidate) -> Candidate | None:
    """With half as many knots again. None if they would be too many, or too dear."""
    assert engine.cubics is not None
    count = min(engine.cubics.count * 3 // 2, MOST_KNOTS)
    finer = plan_cubics(spec, count) if count > engine.cubics.count else None
    return finer if finer and finer.flops <= max(EXACT_FLOPS, 2 * engine.flops) else None


def _rows(spec: Specification) -> Candidate:
    rows = float(len(spec.y))
    flops = rows**3 / 3 + ENTRY_FLOPS * len(spec.kernels()) * rows**2 + 2 * SET_UP_FLOPS
    words = "exact, by one Cholesky factor of all rows, because few sites are shared"
    return Candidate(words, flops, 8 * 16 * rows**2, lambda: RowEngine.of(spec))


def least_squares_scales(spec: Specification) -> dict[str, np.ndarray]:
    """A guess at each term's scale and the residual's; none where most values are missing."""
    units, sites = spec.grid_shape
    if len(spec.y) < 0.8 * units * sites:
        return {}
    rows = linear_columns(spec)[-1]
    means = np.bincount(spec.row_site, rows) / np.bincount(spec.row_site)
    grid = means + spec.on_grid(rows - means[spec.row_site])
    loadings = [np.asarray(term.design()) for term in reduction.generic_cases(spec)[0].terms]
    fitted, _, rank, _ = np.linalg.lstsq(np.hstack(loadings), grid)
    parts = np.split(fitted, np.cumsum([term.count for term in spec.terms])[:-1])
    names = [f"{term.name}.scale" for term in spec.terms]
    guesses = {name: np.sqrt(np.mean(x**2)) for name, x in zip(names, parts, strict=True)}
    guesses |= {name.removesuffix("scale") + "level": x / 2 for name, x in guesses.items()}
    if rank < units:
        left = np.sqrt(np.sum((grid - np.hstack(loadings) @ fitted) ** 2) / (units - rank) / sites)
        guesses |= {"residual.scale": left, "residual.noise": left / 3, "residual.level": left / 2}
    # An effect of exactly zero would start the search at minus infinity.
    return {name: np.asarray(guess) for name, guess in guesses.items() if guess > 1e-9 * rows.std()}
