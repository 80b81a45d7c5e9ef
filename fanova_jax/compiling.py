"""Compiled programs that are the same in every process, so that the cache on disk finds them.

NumPyro flattens a distribution in the order of a set of names, which Python shuffles at each start.
A program's arguments would move with it, and a checkpoint would not know its own model. So priors
travel as stand-ins whose leaves have a fixed order.
"""

import functools
import os
from collections.abc import Callable
from importlib.metadata import version
from typing import Any

import equinox as eqx
import jax
from numpyro.distributions import Distribution


class _Ordered(eqx.Module):
    kind: type[Distribution] = eqx.field(static=True)
    settings: tuple[tuple[str, Any], ...] = eqx.field(static=True)
    parts: dict[str, Any]


def in_fixed_order(tree: Any) -> Any:
    """The tree with a stand-in for each distribution."""

    def stand_in(node: Any) -> Any:
        if not isinstance(node, Distribution):
            return node
        parts, settings = node.tree_flatten()
        names = node.gather_pytree_data_fields(), node.gather_pytree_aux_fields()
        return _Ordered(
            type(node),
            tuple(sorted(zip(names[1], settings, strict=True))),
            in_fixed_order(dict(zip(names[0], parts, strict=True))),
        )

    return jax.tree.map(stand_in, tree, is_leaf=lambda node: isinstance(node, Distribution))


def with_priors(tree: Any) -> Any:
    """The inverse of `in_fixed_order`."""

    def restore(node: Any) -> Any:
        if not isinstance(node, _Ordered):
            return node
        settings, parts = dict(node.settings), with_priors(node.parts)
        return node.kind.tree_unflatten(
            tuple(settings[name] for name in node.kind.gather_pytree_aux_fields()),
            tuple(parts[name] for name in node.kind.gather_pytree_data_fields()),
        )

    return jax.tree.map(restore, tree, is_leaf=lambda node: isinstance(node, _Ordered))


@functools.cache
def stable_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`eqx.filter_jit` for a module-level function whose arguments may hold priors."""

    def program(*arguments: Any) -> Any:
        return function(*with_priors(arguments))

    program.__name__ = function.__name__
    compiled = eqx.filter_jit(program)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        return compiled(*in_fixed_order(arguments))

    return call


def lightly_optimised() -> dict[str, Any]:
    """Options for a program that compiles longer than it runs."""
    return _unless_flagged({"xla_backend_optimization_level": 1})


def quickly_compiled() -> dict[str, Any]:
    """Options for a program of many small loops, which run as fast when lightly optimised.

    jaxlib 0.10 still has its older code generator, which takes 40% less time over them. 0.12 gives
    short sums to YNNPACK, which takes over ten times as long as a plain loop.
    """
    # Each chain has a thread already, so no loop need be dealt out to others.
    options: dict[str, Any] = {"xla_disable_hlo_passes": "cpu-parallel-task-assigner"}
    if version("jaxlib").startswith("0.10."):
        return _unless_flagged(options | {"xla_cpu_use_fusion_emitters": False})
    products_alone = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}
    known = version("jaxlib").startswith("0.12.")
    return lightly_optimised() | _unless_flagged(options | products_alone if known else {})


def _unless_flagged(options: dict[str, Any]) -> dict[str, Any]:
    """The user's own flags win."""
    return {k: value for k, value in options.items() if k not in os.environ.get("XLA_FLAGS", "")}


def call_compiled(function: Callable[..., Any], *arguments: Any) -> Any:
    """A module-level function's result in NumPy."""
    return jax.device_get(stable_jit(function)(*arguments))
