"""A kernel whose sd changes along the domain."""

import dataclasses
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, as_points, namespace, safe_sqrt
from fanova_jax.kernels.base import Kernel, Points, Sum
from fanova_jax.kernels.parameters import Parameter, check_positive, resolve, shape_of


class Stencil(NamedTuple):
    """For each point, the sites whose values it reads, and their weights."""

    index: Int[AnyArray, "... neighbour"]
    weights: Float[AnyArray, "... neighbour"]

    def read(self, values: Float[AnyArray, "*draw site"]) -> Float[AnyArray, "..."]:
        xp = namespace(values, *self)
        near = xp.asarray(values)[..., self.index]
        return (near * xp.broadcast_to(self.weights, near.shape)).sum(axis=-1)


def stencil(sites: Float[AnyArray, "site axis"], points: Points) -> Stencil:
    """Weights that interpolate continuously, and never leave the range of the sites' values.

    On a line they are linear, and constant beyond its ends. Elsewhere the nearest sites weigh
    1 / distance − 1 / reach, where the reach is the distance of the next nearest (Shepard 1968).
    """
    xp, count = namespace(sites, points), len(sites)
    if sites.shape[1] == 1 or count == 1:
        order = xp.argsort(sites[:, 0])
        place = xp.interp(points[..., 0], sites[order, 0], xp.arange(count, dtype=float))
        below = xp.floor(place).astype(int)
        index = xp.stack([order[below], order[xp.minimum(below + 1, count - 1)]], axis=-1)
        return Stencil(index, xp.stack([1 - (place - below), place - below], axis=-1))
    most = min(count, 2 * sites.shape[1] + 1)
    if xp is np:
        distance, index = KDTree(sites).query(points, k=most)
    else:
        away = points[..., None, :] - sites[(None,) * (points.ndim - 1)]
        index = jnp.argsort(every := safe_sqrt((away**2).sum(axis=-1)))[..., :most]
        distance = jnp.take_along_axis(every, index, axis=-1)
    relative = xp.maximum(distance / xp.maximum(distance[..., -1:], 1e-30), 1e-15)
    # The small part settles ties, where all are as far as the reach.
    weights = 1 / relative - (most < count) * (1 - 1e-9)
    return Stencil(index, weights / weights.sum(axis=-1, keepdims=True))


class Scaled(Kernel):
    """k(x, x') = s(x) s(x') kernel(x, x'), where s is `sd` at the `sites` and interpolated between.

    On a line s is linear between the sites, and constant beyond them. Elsewhere it is a weighted
    mean of the nearest sites, by the kernel's own distance.

    Attributes:
        sd: a positive number for each site, or a prior of that shape. It multiplies the kernel's
            own scale, so fix one of the two.
    """

    kernel: Kernel
    sites: Any = eqx.field(converter=as_points)
    sd: Parameter

    def __check_init__(self) -> None:
        if not isinstance(self.kernel, Kernel):
            raise InputError(f"Scaled takes a domain kernel first, not {self.kernel!r}.")
        check_positive(self, "sd", self.sd)
        if shape_of(self.sd) != (len(self.sites),):
            raise InputError(
                f"Scaled has {len(self.sites)} sites, but its sd has the shape "
                f"{shape_of(self.sd)}. Give one sd for each site."
            )

    parts = property(lambda self: (self.kernel,))

    def site_sds(self) -> Float[AnyArray, "*draw site"]:
        """s at the sites."""
        return namespace(self.sd).asarray(self.sd, dtype=float)

    def separation_form(self) -> Hashable:
        return "Scaled", self.kernel.separation_form(), self.sites.shape

    def embed(self, x: Points) -> Points:
        return self.kernel.embed(x)

    def ordering_points(self, sites: np.ndarray, known: int | None = None) -> np.ndarray:
        return self.kernel.ordering_points(sites, known)

    def stencil(self, x: Points) -> Stencil:
        if x.shape[-1] != self.sites.shape[1]:
            raise InputError(
                f"Scaled's sites have {self.sites.shape[1]} axes, but the points have "
                f"{x.shape[-1]}. Give them the same."
            )
        return stencil(self.embed(self.sites), self.embed(x))

    def separation(self, x1: Points, x2: Points) -> Any:
        return self.kernel.separation(x1, x2), self.stencil(x1), self.stencil(x2)

    def at(self, separation: Any) -> Float[Array, "..."]:
        pairs, first, second = separation
        sd = jnp.asarray(self.site_sds())
        return first.read(sd) * second.read(sd) * self.kernel.at(pairs)

    def diagonal(self, sites: np.ndarray) -> Float[np.ndarray, "*draw site"] | None:
        if (under := self.kernel.diagonal(sites)) is None:
            return None
        return np.asarray(self.stencil(sites).read(self.site_sds())) ** 2 * under

    def resolved(self, sites: Points, spread: float | None) -> Kernel:
        sd = resolve("sd", self.sd, self.sd, np.ones(len(self.sites)))
        return dataclasses.replace(self, kernel=self.kernel.resolved(sites, spread), sd=sd)

    def __str__(self) -> str:
        return (
            f"s(x) · ({self.kernel})" if isinstance(self.kernel, Sum) else f"s(x) · {self.kernel}"
        )
