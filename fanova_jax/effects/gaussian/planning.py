"""Chooses how to compute a Gaussian model's likelihood, by its structure and size."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fanova_jax.effects.gaussian.contrasts import ContrastEngine
from fanova_jax.effects.gaussian.marginal import Engine
from fanova_jax.effects.gaussian.ragged import EliminationEngine, RowEngine, clusters
from fanova_jax.effects.gaussian.reduction import (
    Group,
    Reduction,
    generic_cases,
    least_squares,
    reduce_design,
)
from fanova_jax.effects.memory import check_memory
from fanova_jax.effects.terms import Specification
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers.base import Geometry, Solver
from fanova_jax.solvers.circulant import CirculantGeometry, is_even_circle
from fanova_jax.solvers.dense import Exact
from fanova_jax.solvers.kronecker import KroneckerGeometry, grid_axes, is_two_products
from fanova_jax.solvers.lowrank import LowRankGeometry, cheapest_splitting
from fanova_jax.solvers.spectral import Spectral, has_spectrum
from fanova_jax.solvers.vecchia import Vecchia

# "auto" stays exact while one evaluation costs at most this many operations.
EXACT_FLOPS = 1.2e9
# What a kernel's entry, and a structured solver's fixed work, cost in a factorisation's operations.
ENTRY_FLOPS, SET_UP_FLOPS = 60, 3e5


class Plan(NamedTuple):
    """One way to compute the likelihood, with rough costs of one evaluation."""

    words: str
    flops: float
    bytes: float
    build: Callable[[], Engine]
    solver: Solver = Exact()


def plan_engine(spec: Specification, solver: Solver | None) -> Plan:
    """The cheapest plan of the solver's.

    Without a solver it is the cheapest exact plan, unless that is dear and an approximation is
    under half the cost: Vecchia's where units share their sites, a sine basis where they do not.
    """
    cases = generic_cases(spec)
    reduction = reduce_design(cases)
    if isinstance(solver, Vecchia):
        plan = _vecchia(spec, cases[0], reduction, solver)
    elif isinstance(solver, Spectral):
        plan = _elimination(spec, solver)
    elif isinstance(solver, Exact | None):
        exact = [_exact_contrasts(spec, cases[0], reduction), _elimination(spec, None), _rows(spec)]
        plan = min(exact, key=lambda plan: plan.flops)
        if solver is None and plan.flops > EXACT_FLOPS:
            others = [_vecchia(spec, cases[0], reduction, Vecchia())]
            if spec.sites.shape[1] <= 2 and all(has_spectrum(t.kernel) for t in spec.terms):
                ragged = len(spec.y) < np.prod(spec.grid_shape) / 2
                others += [_elimination(spec, Spectral())] if ragged else []
            other = min(others, key=lambda plan: plan.flops)
            if 2 * other.flops < plan.flops:
                why = f"; exact would cost {plan.flops / other.flops:.0f} times as much"
                plan = other._replace(words=other.words + why)
    else:
        raise InputError(f"A Gaussian model cannot use the solver {solver!r}.")
    check_memory(
        plan.bytes,
        f"The solver ({plan.words})",
        'Use solver="vecchia" for many shared sites or "spectral" for ragged ones, or round '
        "the coordinates so that units share fewer sites.",
    )
    return plan


def _columns(spec: Specification) -> int:
    return 1 + len(spec.trend.centre) + sum(s.root.shape[0] * len(s.knots) for s in spec.smooths)


def _contrast_plan(
    spec: Specification,
    case: Specification,
    reduction: Reduction,
    words: str,
    costs: tuple[float, float, float],
    geometries: Callable[[], list[Geometry]],
    solver: Solver,
) -> Plan:
    """`costs` are the operations and bytes of all factors, and the operations of one solve."""
    units, sites = spec.grid_shape
    holes = units * sites - len(spec.y)
    coupled = max(group.fields for group in reduction.groups)
    systems = len(reduction.groups) + 1
    solves = min(holes, sites) * systems + (holes * coupled**2 if coupled > 1 else 0) + units
    flops = costs[0] + solves * costs[2] + float(holes) ** 3 + 10 * systems * float(holes) ** 2
    arrays = 4 * _columns(spec) * units * sites + 3 * systems * holes**2 + 4 * solves * sites
    design = (
        "contrasts of a balanced design" if coupled == 1 else "sufficient statistics of the cells"
    )
    missing = f", with {holes:,} missing values integrated out" if holes else ""
    return Plan(
        f"{words}, on {design}{missing}",
        flops,
        costs[1] + 8.0 * arrays,
        lambda: ContrastEngine.of(spec, case, reduction, geometries(), isinstance(solver, Vecchia)),
        solver,
    )


def _exact_contrasts(spec: Specification, case: Specification, reduction: Reduction) -> Plan:
    kernels, sites, groups = spec.kernels(), len(spec.sites), reduction.groups
    systems, axes = len(groups) + 1, grid_axes(spec.sites)

    def plan(words: str, costs: tuple[float, float, float], make: Callable[[], Geometry]) -> Plan:
        return _contrast_plan(
            spec, case, reduction, words, costs, lambda: [make()] * systems, Exact()
        )

    if sites >= 32 and is_even_circle(spec.sites, kernels):
        flops = SET_UP_FLOPS * systems + sites * sum(group.fields**3 for group in groups)
        words = "exact, by the FFT round an evenly divided circle"
        return plan(
            words, (flops, 0, 100 * sites), lambda: CirculantGeometry.of(spec.sites, kernels)
        )
    if axes and all(_is_kronecker(group, kernels) for group in groups):
        flops = systems * (SET_UP_FLOPS + 20 * sum(len(axis) ** 3 for axis in axes))
        costs = flops, 200.0 * max(map(len, axes)) ** 2, 4 * sites * sum(map(len, axes))
        words = "exact, by Kronecker products of separable kernels on a grid"
        return plan(words, costs, lambda: KroneckerGeometry.of(axes, kernels))

    def dense_flops(fields: int) -> float:
        return (fields * sites) ** 3 / 3 + ENTRY_FLOPS * (fields * sites) ** 2

    each = [*(dense_flops(group.fields) for group in groups), dense_flops(1)]
    entries = [float(group.fields * sites) ** 2 for group in groups]
    splittings = {}
    if not free_parameters([[term.root for term in spec.terms], spec.replicates]):
        covariance = least_squares(reduction.basis, case.replicates, reduction.basis).covariance
        for index, group in enumerate(groups):
            if group.fields > 1:
                splitting = cheapest_splitting(reduction.weights(case, group, covariance))
                if (cost := splitting.flops(sites) + 3 * SET_UP_FLOPS) < each[index]:
                    splittings[index], each[index] = splitting, cost
                    entries[index] = (splitting.thin.shape[1] ** 2 + group.fields) * sites**2

    def geometries() -> list[Geometry]:
        dense = Exact().prepare(spec.sites, kernels)
        return [
            LowRankGeometry(dense, splittings[i]) if i in splittings else dense
            for i in range(systems)
        ]

    words = "exact, by Cholesky factors" + (" and a low-rank correction" if splittings else "")
    dense_costs = sum(each), 8.0 * (6 * sum(entries) + 12 * sites**2), float(sites) ** 2
    return _contrast_plan(spec, case, reduction, words, dense_costs, geometries, Exact())


def _is_kronecker(group: Group, kernels: list[Kernel]) -> bool:
    return group.fields == 1 and is_two_products([kernels[t] for t in (*group.terms, -1)])


def _vecchia(
    spec: Specification, case: Specification, reduction: Reduction, solver: Vecchia
) -> Plan:
    sites, systems = len(spec.sites), len(reduction.groups) + 1
    block = min(solver.neighbours, sites - 1) + 1
    sizes = [block * fields for fields in (1, *(group.fields for group in reduction.groups))]
    flops = sites * sum(size**3 + ENTRY_FLOPS * size**2 for size in sizes)
    return _contrast_plan(
        spec,
        case,
        reduction,
        f"Vecchia's approximation with {solver.neighbours} neighbours",
        (flops, 40.0 * sites * max(sizes) ** 2, 20 * sites * block),
        lambda: [solver.prepare(spec.sites, spec.kernels())] * systems,
        solver,
    )


def _elimination(spec: Specification, solver: Spectral | None) -> Plan:
    count, slots = clusters(spec).shape
    sines = solver.sines(spec.sites) if solver else None
    values = sines.white_size if sines else len(spec.sites)
    size = float(values * sum(term.contrasts for term in spec.terms))
    width = size if spec.replicates else values
    flops = count * (slots**3 + 2 * slots * width**2 + 2 * size**2) + 2 * size**3
    entries = count * (8.0 * slots**2 + 3 * slots * width + values**2) + 6 * size**2
    words = f"a basis of {values - 1} sines for the terms" if sines else "exact"
    return Plan(
        f"{words}, eliminating each unit in turn because their sites differ",
        flops + SET_UP_FLOPS,
        8 * entries,
        lambda: EliminationEngine.of(spec, sines),
        solver or Exact(),
    )


def _rows(spec: Specification) -> Plan:
    rows = float(len(spec.y))
    flops = rows**3 / 3 + ENTRY_FLOPS * len(spec.kernels()) * rows**2 + 2 * SET_UP_FLOPS
    words = "exact, by one Cholesky factor of all rows, because few sites are shared"
    return Plan(words, flops, 8 * 16 * rows**2, lambda: RowEngine.of(spec))
