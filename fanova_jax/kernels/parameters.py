"""Parameters: fixed numbers, and named unknowns with priors, anywhere in a pytree."""

import dataclasses
from collections import Counter
from collections.abc import Mapping
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import is_traced

# A number or array (fixed), a NumPyro distribution (a prior), or None (the default prior).
Parameter = Any
T = TypeVar("T")


class Free(eqx.Module):
    """Stands in a kernel for an unknown parameter.

    Attributes:
        name: such as "region.scale".
        prior: its prior.
        start: a value of the data's order of magnitude from which to look for the mode.
    """

    name: str = eqx.field(static=True)
    prior: dist.Distribution
    start: Any


class Bounded(dist.TransformedDistribution):
    """A monotone transform of a bounded distribution, which knows its bounds.

    NumPyro gives the square root of a uniform variable the support (0, ∞), so a sampler would
    walk out of the real one.
    """

    @property
    def support(self) -> constraints.Constraint:
        low, high = self.base_dist.support.lower_bound, self.base_dist.support.upper_bound
        for transform in self.transforms:
            low, high = transform(low), transform(high)
        return constraints.interval(jax.numpy.minimum(low, high), jax.numpy.maximum(low, high))


def resolve(name: str, given: Parameter, default: dist.Distribution, start: Any) -> Any:
    """A fixed value as an array, or else a `Free` with the given or the default prior."""
    if given is None:
        given = default
    if not isinstance(given, dist.Distribution):
        return _as_array(given)
    if given.is_discrete:
        raise InputError(f"The prior of {name} is discrete. Give a continuous one, or a number.")
    if type(given) is dist.TransformedDistribution and all(
        hasattr(given.base_dist.support, bound) for bound in ("lower_bound", "upper_bound")
    ):
        given = Bounded(given.base_dist, given.transforms, validate_args=False)
    # As arrays, a prior's numbers are a compiled program's arguments and not part of its text.
    return Free(name, jax.tree.map(_as_array, given), _as_array(start))


def _as_array(value: Any) -> Any:
    return value if is_traced(value) else np.asarray(value, dtype=float)


def check_positive(owner: object, name: str, value: Parameter, *, or_zero: bool = False) -> None:
    """Refuse a number, or a prior, that allows what the parameter cannot be."""
    label = f"{type(owner).__name__}'s {name}"
    if value is None or isinstance(value, Free) or is_traced(value):
        return
    if isinstance(value, dist.Distribution):
        lower = getattr(value.support, "lower_bound", -np.inf)
        if type(value) is not dist.TransformedDistribution and np.any(np.asarray(lower) < 0):
            raise InputError(
                f"{label} is positive, but its {type(value).__name__} prior allows negative "
                "values. Use a prior such as HalfNormal or LogNormal."
            )
        return
    try:
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(
            f"{label} must be a number, a NumPyro distribution or None, not {value!r}."
        ) from None
    if not np.all(np.isfinite(numbers) & ((numbers >= 0) if or_zero else (numbers > 0))):
        raise InputError(f"{label} must be positive and finite, not {value}.")


def shape_of(value: Parameter) -> tuple[int, ...]:
    if isinstance(value, Free):
        value = value.prior
    return value.shape() if isinstance(value, dist.Distribution) else np.shape(value)


def _is_free(node: Any) -> bool:
    return isinstance(node, Free)


def free_parameters(tree: Any) -> dict[str, Free]:
    """The unknowns of a pytree by name, in order of first appearance."""
    return {leaf.name: leaf for leaf in jax.tree.leaves(tree, is_leaf=_is_free) if _is_free(leaf)}


def qualify(tree: T, prefix: str) -> T:
    """Name the unknowns "prefix.name", numbering those that would clash."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=_is_free)
    totals = Counter(leaf.name for leaf in leaves if _is_free(leaf))
    seen: Counter[str] = Counter()
    for index, leaf in enumerate(leaves):
        if _is_free(leaf):
            seen[leaf.name] += 1
            suffix = f"_{seen[leaf.name]}" if totals[leaf.name] > 1 else ""
            leaves[index] = dataclasses.replace(leaf, name=f"{prefix}.{leaf.name}{suffix}")
    return jax.tree.unflatten(structure, leaves)


def bind(tree: T, values: Mapping[str, Any]) -> T:
    """The tree with each unknown replaced by its value."""
    return jax.tree.map(
        lambda leaf: values[leaf.name] if _is_free(leaf) else leaf, tree, is_leaf=_is_free
    )


def describe(value: Any) -> str:
    """A parameter or prior as a user would write it."""
    if isinstance(value, Free):
        return describe(value.prior)
    if isinstance(value, Bounded) or type(value) is dist.TransformedDistribution:
        steps = ", ".join(type(transform).__name__ for transform in value.transforms)
        return f"{describe(value.base_dist)} through {steps}"
    if isinstance(value, dist.Distribution):
        numbers = [describe(getattr(value, n)) for n in value.arg_constraints if hasattr(value, n)]
        base = [describe(value.base_dist)] if "Truncated" in type(value).__name__ else []
        return f"{type(value).__name__}({', '.join(base + numbers)})"
    if isinstance(value, int | float | np.ndarray | jax.Array) and not is_traced(value):
        numbers = [f"{number:.4g}" for number in np.ravel(value)]
        return numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]"
    return str(value)
