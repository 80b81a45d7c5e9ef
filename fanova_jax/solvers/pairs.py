"""Evaluates kernels on many pairs of sites, once for each distinct separation."""

import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, is_traced, take
from fanova_jax.kernels.base import Kernel, summands
from fanova_jax.kernels.parameters import bind
from fanova_jax.kernels.scaled import Scaled, Stencil

_SLAB = 2**17


def _by_form(kernels: Sequence[Kernel], sites: AnyArray) -> dict[Hashable, Kernel]:
    """One kernel of each form. Any other must agree with it on a few pairs of the sites."""
    found: dict[Hashable, Kernel] = {}
    for kernel in kernels:
        first = found.setdefault(kernel.separation_form(), kernel)
        if first is kernel or is_traced(sites):
            continue
        some = sites[np.linspace(0, len(sites) - 1, 12).astype(int)]
        ours, theirs = (
            jax.tree.leaves(k.separation(some[:, None], some[None])) for k in (first, kernel)
        )
        if len(ours) != len(theirs) or not all(map(np.array_equal, ours, theirs)):
            raise InputError(
                f"The separation of {kernel} reads a field that differs from term to term. "
                "Declare that field with eqx.field(static=True), or read it in `at`."
            )
    return found


def _unscaled(kernel: Kernel) -> Kernel:
    return kernel.kernel if isinstance(kernel, Scaled) else kernel


class Tabulated(Kernel):
    """A kernel's values at the distinct separations of one `Pairs`, so that many uses cost one."""

    values: Float[Array, " distinct"]

    def at(self, separation: Any) -> Float[Array, " distinct"]:
        return self.values


class Scaling(NamedTuple):
    """An sd that changes makes all pairs differ, but the kernel under it still repeats itself.

    Attributes:
        stencil: how each site reads the sd.
        ends: the two sites of each unordered pair.
        repeats: each pair's position among those that differ without the sd, if they are fewer.
    """

    stencil: Stencil
    ends: Int[np.ndarray, "pair 2"]
    repeats: Int[np.ndarray, " pair"] | None


def _common_stencil(kernels: Sequence[Kernel], sites: AnyArray) -> Stencil | None:
    """That of the kernels' `Scaled` summands, if there are any and they all share one."""
    scaled = [part for kernel in kernels for part in summands(kernel) if isinstance(part, Scaled)]
    if not scaled or is_traced(sites, [part.sites for part in scaled]):
        return None
    first, *others = (part.stencil(np.asarray(sites)) for part in scaled)
    return first if all(all(map(np.array_equal, first, other)) for other in others) else None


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
    scaling: Scaling | None = None

    @classmethod
    def between(
        cls,
        sites: Float[AnyArray, "site axis"],
        first: Int[np.ndarray, "..."],
        second: Int[np.ndarray, "..."],
        kernels: Sequence[Kernel],
    ) -> "Pairs":
        """The pairs (sites[first], sites[second]), broadcast."""
        if stencil := _common_stencil(kernels, sites):
            parts = (_unscaled(part) for kernel in kernels for part in summands(kernel))
            kernels = [part for kernel in parts for part in summands(kernel)]
        by_form, merged = _by_form(kernels, sites), None
        first, second = np.broadcast_arrays(first, second)
        keys, index = _unordered_pairs(first, second, len(sites))
        separations = tuple(_separations(kernel, sites, keys) for kernel in by_form.values())
        if not is_traced(separations) and (repeats := _repeats(jax.tree.leaves(separations))):
            kept, merged = repeats[0], repeats[1].astype(np.int32)
            separations = jax.tree.map(lambda leaf: leaf[kept], separations)
        if stencil:
            ends = np.column_stack(divmod(keys, len(sites))).astype(np.int32)
            return cls(tuple(by_form), separations, index, Scaling(stencil, ends, merged))
        return cls(tuple(by_form), separations, index if merged is None else merged[index])

    def distinct(self, kernel: Kernel) -> Float[Array, " distinct"]:
        """The covariance at each distinct separation."""
        if isinstance(kernel, Tabulated):
            return kernel.values
        if self.scaling is None:
            return self._at(kernel)
        (stencil, ends, repeats), total = self.scaling, jnp.zeros(())
        for part in summands(kernel):
            values = sum(map(self._at, summands(_unscaled(part))), jnp.zeros(()))
            if repeats is not None:
                values = take(jax.lax.optimization_barrier(values), repeats)
            if isinstance(part, Scaled):
                sd = jax.lax.optimization_barrier(stencil.read(jnp.asarray(part.site_sds())))
                values *= take(sd, ends[:, 0]) * take(sd, ends[:, 1])
            total += values
        return total

    def in_numpy(
        self, kernel: Kernel, draws: Mapping[str, np.ndarray]
    ) -> Float[np.ndarray, "*draw distinct"] | None:
        """`distinct` at these draws of the unknowns, if the kernel has a way without compiling."""

        def at(kernel: Kernel) -> Any:
            return bind(kernel, draws)._in_numpy(self._separation(kernel))

        if self.scaling is None:
            return at(kernel)
        (stencil, ends, repeats), total = self.scaling, np.zeros(())
        for part in summands(kernel):
            each = list(map(at, summands(_unscaled(part))))
            if any(values is None for values in each):
                return None
            values: Any = sum(each)
            values = values if repeats is None else values.take(repeats, axis=-1)
            if isinstance(part, Scaled):
                sd = stencil.read(bind(part, draws).site_sds())
                values = values * sd.take(ends[:, 0], axis=-1) * sd.take(ends[:, 1], axis=-1)
            total = total + values
        return total

    def tabulated(self, kernel: Kernel) -> Tabulated:
        return Tabulated(jax.lax.optimization_barrier(self.distinct(kernel)))

    def _at(self, kernel: Kernel) -> Float[Array, " distinct"]:
        return kernel.at(self._separation(kernel))

    def _separation(self, kernel: Kernel) -> Any:
        return self.separations[self.forms.index(kernel.separation_form())]

    def spread(self, distinct: Float[Array, " distinct"]) -> Float[Array, "..."]:
        """From a value for each distinct separation to one for each pair."""
        # Without the barrier, XLA may work out a value afresh for each pair that has it.
        return take(jax.lax.optimization_barrier(distinct), self.index)


def _separations(kernel: Kernel, sites: AnyArray, keys: Int[np.ndarray, " distinct"]) -> Any:
    """Slab by slab where the sites are known, so that the temporary arrays stay small."""

    def of(slab: np.ndarray) -> Any:
        return kernel.separation(*(sites.take(index, axis=0) for index in divmod(slab, len(sites))))

    if is_traced(sites):
        return of(keys)
    slabs = np.split(keys, range(_SLAB, len(keys), _SLAB))
    return jax.tree.map(lambda *leaves: np.concatenate(leaves), *map(of, slabs))


def _unordered_pairs(
    first: Int[np.ndarray, "..."], second: Int[np.ndarray, "..."], size: int
) -> tuple[Int[np.ndarray, " distinct"], Int[np.ndarray, "..."]]:
    """The distinct keys low · size + high, and each pair's position among them.

    Slab by slab, because the sort needs ten times the memory of the result.
    """
    index = np.empty(first.shape, dtype=np.int32)
    rows = max(1, _SLAB * len(first) // max(first.size, 1))
    slabs = [slice(start, start + rows) for start in range(0, len(first), rows)]
    found = []
    for slab in slabs:
        low, high = np.minimum(first[slab], second[slab]), np.maximum(first[slab], second[slab])
        distinct, inverse = np.unique(low.astype(np.int64) * size + high, return_inverse=True)
        index[slab] = inverse.reshape(low.shape)
        found.append(distinct)
    keys = np.sort(np.concatenate(found))
    keys = keys[np.diff(keys, prepend=-1) > 0]
    if 0.5 < len(keys) / math.comb(size + 1, 2) < 1:
        # Listing all costs little more, and lets data with other gaps use the same program.
        keys = np.flatnonzero(np.tri(size, dtype=bool).T)
    for slab, distinct in zip(slabs, found, strict=True):
        index[slab] = np.searchsorted(keys, distinct)[index[slab]]
    return keys, index


def _differ(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    return np.abs(one - other) > 1e-13 * np.maximum(np.abs(one), np.abs(other))


def _repeats(
    leaves: list[np.ndarray],
) -> tuple[Int[np.ndarray, " kept"], Int[np.ndarray, " pair"]] | None:
    """One representative of each set of pairs that agree to rounding, and each pair's set.

    None unless that halves their number: irregular sites repeat a distance only by chance, which
    should not change a shape.
    """
    size = len(leaves[0])
    kept, group = np.zeros(1, dtype=np.int64), np.zeros(size, dtype=np.int64)
    for leaf in leaves:
        for column in leaf.reshape(size, -1).astype(float).T:
            if not _differ(column, column[kept][group]).any():
                continue
            ordered = np.sort(column)
            starts = ordered[1:][_differ(ordered[1:], ordered[:-1])]
            if len(starts) + 1 >= size / 2:
                return None
            rank = np.searchsorted(starts, column, side="right")
            _, kept, group = np.unique(group * size + rank, return_index=True, return_inverse=True)
    return (kept, group) if len(kept) < size / 2 else None
