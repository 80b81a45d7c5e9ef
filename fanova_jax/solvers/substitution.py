"""Builds a field site by site, xᵢ = Σ bᵢⱼ xⱼ + σᵢ zᵢ: a sparse triangular solve."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.arrays import AnyArray, take
from fanova_jax.solvers.base import Colouring
from fanova_jax.solvers.ordering import schedule

_PROBES = 32


class Sweep(eqx.Module):
    """Sites in steps. Those of one step do not depend on each other, and are computed together.

    Attributes:
        parents: the slots, counted through all steps, of each slot's neighbours.
        blocks: the block that holds each slot's conditional.
        sites: the site in each slot. Nothing reads the spare slots, which repeat a site.
        slots: the slot of each site.
    """

    parents: Int[AnyArray, "step neighbour width"]
    blocks: Int[AnyArray, " slot"]
    sites: Int[AnyArray, " slot"]
    slots: Int[AnyArray, " site"]

    @classmethod
    def through(
        cls,
        neighbours: Int[np.ndarray, "rank neighbour"],
        sites: Int[np.ndarray, " rank"],
        blocks: Int[np.ndarray, " rank"],
    ) -> "Sweep":
        """From the earlier neighbours, the site and the block at each rank of the ordering."""
        steps = schedule(neighbours)
        ranks = steps.ravel()
        slots = np.unique(ranks, return_index=True)[1]
        parents = slots[neighbours[steps]].swapaxes(1, 2)
        indices = parents, blocks[ranks], sites[ranks], slots[np.argsort(sites)]
        return cls(*(np.ascontiguousarray(index, dtype=np.int32) for index in indices))

    def colouring(
        self, rows: Float[Array, "block member"], scale: Float[Array, ""]
    ) -> "VecchiaColouring":
        """From each block's (−b, 1) / σ for a field of unit variance."""
        rows = take(rows, self.blocks)
        steps, count, width = self.parents.shape
        coefficients = (-rows[:, :-1] / rows[:, -1:]).reshape(steps, width, count).swapaxes(1, 2)
        return VecchiaColouring(self, coefficients, scale / rows[:, -1])


class VecchiaColouring(Colouring):
    """L = (I − B)⁻¹ diag(σ). White coordinate i is the innovation of the caller's site i."""

    sweep: Sweep
    coefficients: Float[Array, "step neighbour width"]
    deviations: Float[Array, " slot"]

    @property
    def white_size(self) -> int:
        return len(self.sweep.slots)

    @property
    def innovation_variance(self) -> Float[Array, " site"]:
        """σᵢ²: each site's variance given its neighbours."""
        return take(self.deviations, self.sweep.slots) ** 2

    @property
    def footprint(self) -> Float[Array, " site"]:
        """An estimate of |L eᵢ|², within about a quarter, for the cost of one batch of 32.

        Sites are dealt to 32 probes r with random signs, near sites to different ones, and
        E Σ (Lᵀ r)ᵢ² = |L eᵢ|². It is never below σᵢ², which is the site's own part.
        """
        probe = take(self.sweep.blocks, self.sweep.slots) % _PROBES
        signs = np.random.default_rng(0).choice(np.array([-1, 1], np.int8), self.white_size)
        probes = jnp.where(probe[None] == np.arange(_PROBES)[:, None], signs[None], 0)
        _, transpose = jax.vjp(self.colour, jnp.zeros(probes.shape, self.deviations.dtype))
        sketch = transpose(probes.astype(self.deviations.dtype))[0]
        return jnp.maximum((sketch**2).sum(axis=0), self.innovation_variance)

    def colour(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        innovations = take(white.T, self.sweep.sites) * self.deviations[:, None]
        field = _substitute(jnp.asarray(self.sweep.parents), self.coefficients, innovations)
        return take(field, self.sweep.slots).T

    def whiten(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        """L⁻¹ v for each v."""
        in_slots = take(jnp.asarray(fields).T, self.sweep.sites)
        innovations = _less_predictions(self.sweep.parents, self.coefficients, in_slots)
        return take(innovations / self.deviations[:, None], self.sweep.slots).T


def _less_predictions(parents: Any, coefficients: Array, field: Array) -> Array:
    """(I − B) v."""
    predicted = (coefficients[..., None] * take(field, parents)).sum(axis=1)
    return field - predicted.reshape(field.shape)


@jax.jit
def _substitute(
    parents: Int[Array, "step neighbour width"],
    coefficients: Float[Array, "step neighbour width"],
    innovations: Float[Array, "slot batch"],
) -> Float[Array, "slot batch"]:
    """(I − B)⁻¹ v, differentiated as a linear solve and not step by step."""
    steps, _, width = parents.shape
    scanned = (jnp.arange(steps) * width, parents, coefficients)

    def pull(field: Array, step: Any) -> tuple[Array, None]:
        start, sources, weights = step

        # A loop adds each neighbour as it is read; a sum would first copy them all.
        def add(own: Array, neighbour: tuple[Array, Array]) -> tuple[Array, None]:
            return own + neighbour[1][:, None] * take(field, neighbour[0]), None

        own = jax.lax.dynamic_slice_in_dim(field, start, width)
        own = jax.lax.scan(add, own, (sources, weights), unroll=5)[0]
        return jax.lax.dynamic_update_slice_in_dim(field, own, start, 0), None

    def push(field: Array, step: Any) -> tuple[Array, None]:
        start, targets, weights = step
        own = jax.lax.dynamic_slice_in_dim(field, start, width)
        shares = weights[..., None] * own[None]
        pushed = field.at[targets].add(
            shares, mode="promise_in_bounds", wrap_negative_indices=False
        )
        return pushed, None

    return jax.lax.custom_linear_solve(
        lambda field: _less_predictions(parents, coefficients, field),
        innovations,
        solve=lambda _, given: jax.lax.scan(pull, given, scanned)[0],
        transpose_solve=lambda _, given: jax.lax.scan(push, given, scanned, reverse=True)[0],
    )
