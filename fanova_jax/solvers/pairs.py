"""Evaluates kernels on many pairs of sites, once for each distinct separation."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.arrays import AnyArray, is_traced
from fanova_jax.kernels.base import Composite, Kernel
from fanova_jax.kernels.parameters import shape_of
from fanova_jax.kernels.stationary import Stationary


def form_of(kernel: Kernel) -> Hashable:
    """What a kernel's separation depends on. Kernels of one form share it."""
    if isinstance(kernel, Composite):
        return type(kernel).__name__, tuple(form_of(part) for part in kernel.parts)
    if isinstance(kernel, Stationary):
        return type(kernel.distance).__name__, repr(kernel.distance), shape_of(kernel.length)
    return type(kernel).__name__


class Pairs(eqx.Module):
    """Pairs of sites.

    Attributes:
        forms: the distinct forms of the kernels.
        separations: for each form, the distinct pairs' separations.
        index: each pair's position among the distinct ones.
    """

    forms: tuple[Hashable, ...] = eqx.field(static=True)
    separations: tuple[Any, ...]
    index: Int[AnyArray, "..."]

    @classmethod
    def between(
        cls,
        sites: Float[AnyArray, "site axis"],
        first: Int[np.ndarray, "..."],
        second: Int[np.ndarray, "..."],
        kernels: Sequence[Kernel],
    ) -> "Pairs":
        """The pairs (sites[first], sites[second]), broadcast."""
        by_form = {form_of(kernel): kernel for kernel in kernels}
        low, high = np.minimum(first, second).astype(np.int64), np.maximum(first, second)
        keys, index = np.unique((low * len(sites) + high).ravel(), return_inverse=True)
        left, right = sites[keys // len(sites)], sites[keys % len(sites)]
        separations = tuple(kernel.separation(left, right) for kernel in by_form.values())
        if not is_traced(separations):
            kept, merged = _distinct(jax.tree.leaves(separations))
            # Irregular sites repeat a distance only by chance, which should not change a shape.
            if len(kept) < len(keys) / 2:
                separations = jax.tree.map(lambda leaf: leaf[kept], separations)
                index = merged[index]
        return cls(tuple(by_form), separations, index.reshape(low.shape).astype(np.int32))

    def distinct(self, kernel: Kernel) -> Float[Array, " distinct"]:
        """The covariance at each distinct separation."""
        return kernel.at(self.separations[self.forms.index(form_of(kernel))])

    def spread(self, distinct: Float[Array, " distinct"]) -> Float[Array, "..."]:
        """From a value for each distinct separation to one for each pair."""
        return jnp.asarray(distinct).at[self.index].get(mode="promise_in_bounds")


def _distinct(
    leaves: list[np.ndarray],
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " pair"]]:
    """One representative of each set of pairs that agree to rounding, and each pair's set."""
    group = np.zeros(len(leaves[0]), dtype=np.int64)
    for column in np.column_stack(leaves).astype(float).T:
        order = np.argsort(column)
        ordered = column[order]
        apart = np.diff(ordered) > 1e-13 * np.maximum(np.abs(ordered[1:]), np.abs(ordered[:-1]))
        rank = np.empty_like(group)
        rank[order] = np.concatenate([[0], np.cumsum(apart)])
        _, kept, group = np.unique(
            group * len(group) + rank, return_index=True, return_inverse=True
        )
    return kept, group
