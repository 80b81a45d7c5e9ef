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
from fanova_jax.kernels.arrays import is_traced, namespace
from fanova_jax.kernels.priors import transformed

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

    def warp(self, raw: Any, values: Mapping[str, Any]) -> tuple[Any, Any]:
        """From a sampler's coordinates to the unconstrained value, with the log Jacobian."""
        return raw, 0.0

    def unwarp(self, unconstrained: Any, values: Mapping[str, Any]) -> Any:
        """The inverse of `warp`."""
        return unconstrained


class Shrunk(Free):
    """Standard normal weights that an earlier unknown, `scale`, multiplies.

    A sampler sees weight · sqrt(1 + scale² · information), whose posterior hardly depends on the
    scale, whether the data say much of that weight or little.
    """

    scale: str = eqx.field(static=True)
    information: Any

    def warp(self, raw: Any, values: Mapping[str, Any]) -> tuple[Any, Any]:
        factor = jax.lax.rsqrt(1 + values[self.scale][..., None] ** 2 * self.information)
        return raw * factor, jax.numpy.log(factor).sum()

    def unwarp(self, unconstrained: Any, values: Mapping[str, Any]) -> Any:
        return unconstrained / self.warp(1.0, values)[0]


class Stretched(Free):
    """A size of either sign, knee · sinh(x), which a sampler sees as a log beyond the knee.

    `start` is a value of x.
    """

    knee: float = eqx.field(static=True)

    def warp(self, raw: Any, values: Mapping[str, Any]) -> tuple[Any, Any]:
        slopes = jax.numpy.logaddexp(raw, -raw) + np.log(self.knee / 2)
        return self.knee * jax.numpy.sinh(raw), slopes.sum()

    def unwarp(self, unconstrained: Any, values: Mapping[str, Any]) -> Any:
        return jax.numpy.arcsinh(unconstrained / self.knee)


class Bounded(dist.TransformedDistribution):
    """A monotone transform of a distribution, which knows its bounds.

    NumPyro gives the square root of a uniform variable the support (0, ∞), and a shifted
    half-normal one the whole line, so a sampler would walk out of the real one.
    """

    def ends(self) -> tuple[Any, Any]:
        low, high = (transformed(self, end) for end in _ends(self.base_dist.support))
        xp = namespace(low, high)
        return xp.minimum(low, high), xp.maximum(low, high)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(*self.ends())


class BoundedBelow(Bounded):
    @property
    def support(self) -> constraints.Constraint:
        return constraints.greater_than(self.ends()[0])


class BoundedAbove(Bounded):
    @property
    def support(self) -> constraints.Constraint:
        return constraints.less_than(self.ends()[1])


def _ends(support: constraints.Constraint) -> tuple[Any, Any]:
    return getattr(support, "lower_bound", -np.inf), getattr(support, "upper_bound", np.inf)


def resolve(name: str, given: Parameter, default: dist.Distribution, start: Any) -> Any:
    """A fixed value as an array, or else a `Free` with the given or the default prior."""
    if isinstance(given, Free):
        return given
    if given is None:
        given = default
    if not isinstance(given, dist.Distribution):
        return _as_array(given)
    if given.is_discrete:
        raise InputError(f"The prior of {name} is discrete. Give a continuous one, or a number.")
    # As arrays, a prior's numbers are a compiled program's arguments and not part of its text.
    return Free(name, jax.tree.map(_as_array, _bounded(given)), _as_array(start))


def _bounded(prior: dist.Distribution) -> dist.Distribution:
    if type(prior) is not dist.TransformedDistribution or prior.event_shape:
        return prior
    bounded = Bounded(prior.base_dist, prior.transforms, validate_args=False)
    with jax.ensure_compile_time_eval():
        low, high = bounded.ends()
    if is_traced(low, high):
        closed = all(hasattr(prior.base_dist.support, b) for b in ("lower_bound", "upper_bound"))
        return bounded if closed else prior
    low, high = np.asarray(low), np.asarray(high)
    finite = bool(np.isfinite(low).all()), bool(np.isfinite(high).all())
    if not (any(finite) and (low < high).all()):
        return prior
    kind = Bounded if all(finite) else BoundedBelow if finite[0] else BoundedAbove
    return kind(prior.base_dist, prior.transforms, validate_args=False)


def bounds_of(prior: dist.Distribution) -> tuple[float, float] | None:
    """The least and the greatest value that a prior allows, or None if they are traced."""
    with jax.ensure_compile_time_eval():
        support = _bounded(prior).support
    low, high = _ends(getattr(support, "base_constraint", support))
    if is_traced(low, high):
        return None
    return float(np.asarray(low).min()), float(np.asarray(high).max())


def _as_array(value: Any) -> Any:
    return (jax.numpy if is_traced(value) else np).asarray(value, dtype=float)


def check_positive(owner: object, name: str, value: Parameter, *, or_zero: bool = False) -> None:
    """Refuse a number, or a prior, that allows what the parameter cannot be."""
    label = f"{type(owner).__name__}'s {name}"
    if value is None or isinstance(value, Free):
        return
    if isinstance(value, dist.Distribution):
        bounds = bounds_of(value)
        # NumPyro does not know the support of an unbounded variable's affine transform.
        unknown = type(_bounded(value)) is dist.TransformedDistribution
        if bounds and bounds[0] < 0 and not unknown:
            raise InputError(
                f"{label} is positive, but its {type(value).__name__} prior allows negative "
                "values. Use a prior such as HalfNormal or LogNormal."
            )
        return
    if is_traced(value):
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
    if isinstance(value, list | tuple):
        return (len(value), *(shape_of(value[0]) if value else ()))
    return value.shape() if isinstance(value, dist.Distribution) else np.shape(value)


def is_free(node: Any) -> bool:
    return isinstance(node, Free)


def free_parameters(tree: Any) -> dict[str, Free]:
    """The unknowns of a pytree by name, in order of first appearance."""
    return {leaf.name: leaf for leaf in jax.tree.leaves(tree, is_leaf=is_free) if is_free(leaf)}


def qualify(tree: T, prefix: str) -> T:
    """Name the unknowns "prefix.name", numbering those that would clash."""
    leaves, structure = jax.tree.flatten(tree, is_leaf=is_free)
    totals = Counter(leaf.name for leaf in leaves if is_free(leaf))
    seen: Counter[str] = Counter()
    for index, leaf in enumerate(leaves):
        if is_free(leaf):
            seen[leaf.name] += 1
            suffix = f"_{seen[leaf.name]}" if totals[leaf.name] > 1 else ""
            leaves[index] = dataclasses.replace(leaf, name=f"{prefix}.{leaf.name}{suffix}")
    return jax.tree.unflatten(structure, leaves)


def bind(tree: T, values: Mapping[str, Any]) -> T:
    """The tree with each unknown replaced by its value."""
    return jax.tree.map(lambda x: values[x.name] if is_free(x) else x, tree, is_leaf=is_free)


def describe(value: Any) -> str:
    """A parameter or prior as a user would write it."""
    if isinstance(value, Free):
        return describe(value.prior)
    if isinstance(value, Bounded) or type(value) is dist.TransformedDistribution:
        steps = ", ".join(type(transform).__name__ for transform in value.transforms)
        if steps == "ExpTransform, AffineTransform" and type(value.base_dist) is dist.Normal:
            shift = value.transforms[1]
            times = f"{describe(shift.scale)} × " * (describe(shift.scale) != "1")
            return f"{describe(shift.loc)} + {times}Log{describe(value.base_dist)}"
        return f"{describe(value.base_dist)} through {steps}"
    if isinstance(value, dist.Distribution):
        numbers = [describe(getattr(value, n)) for n in value.arg_constraints if hasattr(value, n)]
        base = [describe(value.base_dist)] if "Truncated" in type(value).__name__ else []
        return f"{type(value).__name__}({', '.join(base + numbers)})"
    if isinstance(value, int | float | np.ndarray | jax.Array) and not is_traced(value):
        numbers = [f"{number:.4g}" for number in np.ravel(value)]
        return numbers[0] if len(numbers) == 1 else f"[{', '.join(numbers)}]"
    return str(value)
