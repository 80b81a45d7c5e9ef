"""Gaussian processes and constrained effects as parts of a user's rule NumPyro model."""

import functools
import numbers
from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Float

from fanova_jax.errors import InputError, warn
from fanova_jax.kernels.arrays import AnyArray, as_points, is_traced
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.levels import Kronecker, Levels, LevelsKernel, Loadings, SumToZero
from fanova_jax.kernels.parameters import bind, free_parameters, qualify
from fanova_jax.solvers.base import Plan, Solver, SquareRoot
from fanova_jax.solvers.choice import as_solver, choose_solver
from fanova_jax.solvers.vecchia import Vecchia

_MOST_EXACT_SITES = 1000

Constraint = LevelsKernel | Sequence[LevelsKernel | None] | None


def gp(name: str, kernel: Kernel, x: Any, solver: str | Solver = "auto") -> Float[Array, " site"]:
    """A draw f = L z of a Gaussian process at the points x, where L Lᵀ = kernel(x, x).

    Args:
        name: f is the deterministic site `name`. The sampled sites are "name.white" for z, and
            "name.scale", "name.length" and so on for the kernel's unknowns.
        kernel: a domain kernel. A scale that is left out has the prior HalfNormal(1).
        x: points of the shape (n,) or (n, axes). Only the exact solver takes traced ones.
        solver: "exact", "vecchia", "spectral" or a solver object. "auto" is exact up to 1,000
            points and Vecchia beyond, which it announces.
    """
    return _sample_term(name, kernel, x, (), solver)


def effect(
    name: str,
    kernel: Kernel,
    x: Any,
    levels: Levels | Sequence[Levels],
    constraint: Constraint = None,
    solver: str | Solver = "auto",
) -> Float[Array, "*level site"]:
    """A function for each level, or each cell of crossed factors: (H₁ ⊗ H₂ ⊗ … ⊗ L) z.

    Only the contrasts z are sampled, so the constraint holds exactly. The other arguments are
    those of `gp`.

    Args:
        levels: one factor as a number of levels or a list of labels, or a tuple of such factors.
        constraint: a levels kernel for all factors, one for each, or their `Kronecker`. By default
            each factor sums to zero.
    """
    factors = _factors(levels)
    constraints = _constraints(constraint, len(factors))
    loadings = tuple(rule.on(factor) for rule, factor in zip(constraints, factors, strict=True))
    for rule, matrix in zip(constraints, loadings, strict=True):
        if not matrix.shape[1]:
            raise InputError(
                f"{rule} leaves nothing of {name!r} free to vary, with {matrix.shape[0]} level(s). "
                "Give the factor more levels, or use constraint=Independent()."
            )
    return _sample_term(name, kernel, x, loadings, solver)


def _sample_term(
    name: str, kernel: Kernel, x: Any, loadings: tuple[Loadings, ...], solver: str | Solver
) -> Float[Array, "*level site"]:
    if not isinstance(kernel, Kernel):
        raise InputError(f"{name!r} needs a domain kernel such as Matern(), not {kernel!r}.")
    sites = as_points(x)
    term = qualify((kernel.resolved(sites, spread=1.0), loadings), name)
    plan = _plan(_chosen(name, solver, sites), sites, term[0])
    values = {key: _sample(key, free.prior) for key, free in free_parameters(term).items()}
    kernel, loadings = bind(term, values)

    root = _square_root(plan, kernel)
    contrasts = tuple(matrix.shape[1] for matrix in loadings)
    white = _sample(f"{name}.white", dist.Normal().expand((*contrasts, root.white_size)))
    return numpyro.deterministic(name, _fields(root, loadings, white))


# NumPyro sets up outside `jit`, where each of these steps' operations would compile on its rule.
@eqx.filter_jit
def _square_root(plan: Plan, kernel: Kernel) -> SquareRoot:
    return plan.square_root(kernel)


@eqx.filter_jit
def _fields(root: SquareRoot, loadings: tuple[Loadings, ...], white: Array) -> Array:
    fields = root.apply(white.reshape(-1, white.shape[-1])).reshape(*white.shape[:-1], -1)
    for axis, factor in enumerate(loadings):
        fields = jnp.moveaxis(jnp.tensordot(factor.matrix(), fields, (1, axis)), 0, axis)
    return fields


def _sample(name: str, prior: dist.Distribution) -> Array:
    value = jnp.asarray(numpyro.sample(name, prior.to_event()), dtype=float)
    if value.shape != prior.shape():
        raise InputError(
            f"{name!r} has the shape {value.shape}, not {prior.shape()}. Call gp and effect "
            "outside any plate; effect(…, constraint=Independent()) gives a batch of functions."
        )
    return value


def _chosen(name: str, solver: str | Solver, sites: AnyArray) -> Solver:
    """The choice rests on the size alone: white noise must mean the same, traced or not."""
    given = as_solver(solver)
    chosen = given or choose_solver(sites, [], most_exact=_MOST_EXACT_SITES)
    if given is None and isinstance(chosen, Vecchia):
        warn(
            f"{name!r} has {len(sites):,} points, so it uses Vecchia's approximation with "
            f'{chosen.neighbours} neighbours. Pass solver="vecchia" to accept that, or "exact".',
            stacklevel=4,
        )
    return chosen


def _plan(solver: Solver, sites: AnyArray, kernel: Kernel) -> Plan:
    """NumPyro runs a model many times while it sets up, and the sites are ordered only once."""
    if is_traced(sites):
        return solver.prepare(sites, [kernel])
    # JAX can remember an array in the precision of its first use, so each precision has its rule.
    key = solver, sites.tobytes(), sites.shape[1], kernel.separation_form(), jnp.result_type(float)
    slot = _cache_slot(key)
    if not slot:
        slot.append(solver.prepare(sites, [kernel]))
    return slot[0]


@functools.lru_cache(maxsize=8)
def _cache_slot(key: Hashable) -> list[Plan]:
    """A place for one plan. The kernel itself may hold tracers, so it is no part of the key."""
    return []


def _is_count(value: Any) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _is_list(value: Any) -> bool:
    return not isinstance(value, str | bytes) and np.iterable(value)


def _factors(levels: Any) -> list[Levels]:
    """A tuple of numbers counts the levels of several factors; a list of them labels one's."""
    given = list(levels) if _is_list(levels) else []
    several = any(map(_is_list, given)) or isinstance(levels, tuple) and all(map(_is_count, given))
    factors: list[Any] = given if several and given else [given or levels]
    for index, factor in enumerate(factors):
        if _is_count(factor) and factor > 0:
            continue
        labels = list(factor) if _is_list(factor) else []
        if not labels or len(set(map(str, labels))) < len(labels):
            raise InputError(
                "levels takes, for each factor, a number of levels from 1 up or a list of distinct "
                f"labels, not {factor!r}."
            )
        factors[index] = labels
    return factors


def _constraints(constraint: Constraint, factors: int) -> list[LevelsKernel]:
    given: Any = constraint.parts if isinstance(constraint, Kronecker) else constraint
    each = given if isinstance(given, list | tuple) else [given] * factors
    each = [SumToZero() if rule is None else rule for rule in each]
    valid = all(isinstance(rule, LevelsKernel) and not isinstance(rule, Kronecker) for rule in each)
    if not valid or len(each) != factors:
        raise InputError(
            "constraint must be one levels kernel such as Reference(0), or one for each of the "
            f"{factors} factor(s), not {constraint!r}."
        )
    return each
