"""A Gaussian process at new sites, given its values at old ones, for many draws at once.

With K = L Lᵀ at the old sites, f* = k*ᵀ K⁻¹ f + s z, where s² = k** − k*ᵀ K⁻¹ k*. The noise z is
the caller's. Taken *jointly*, s is a root of the whole conditional covariance.
"""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from fanova_jax.effects.batched import ByDraw, Covariances, solve_lower, variances
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel
from fanova_jax.solvers.base import relative_jitter
from fanova_jax.solvers.ordering import earlier_neighbours, max_min_order, on_lattice

# Beyond so many old sites, or new ones taken jointly, each site looks only at its neighbours.
EXACT_SITES, NEIGHBOURS = 600, 30

Sites = Float[np.ndarray, "site axis"]
Fields = Float[np.ndarray, "draw field site"]
# From the fields at the old sites and the noise at the new ones, to the fields at the new ones.
Extension = Callable[[Fields, Fields], Fields]


class Kriging:
    """The work that the draws share. Without old sites, it draws jointly from the prior.

    Attributes:
        source: for each new site, the old one that it coincides with, or −1.
        exact: whether every site is conditioned on all others.
        width: about how many numbers one draw needs.
    """

    def __init__(
        self, kernel: Kernel, old: Sites, new: Sites, jointly: bool, draws: float = np.inf
    ) -> None:
        """`draws` is that of `Covariances`."""
        self.kernel, self.old, self.jointly = kernel, len(old), jointly
        self.source = _coinciding(old, new)
        self.fresh = np.flatnonzero(self.source < 0)
        self.sites = sites = np.vstack([old, new[self.fresh]])
        self.exact = max(len(old), jointly * len(self.fresh)) <= EXACT_SITES
        self.width = len(old) + len(new)
        if not len(self.fresh):
            self.exact = True
            return
        if self.exact:
            order = np.arange(len(sites))
            rows = order if jointly else order[: self.old]
            self.covariances = Covariances(kernel, sites, rows[:, None], order[None], draws)
        else:
            points = kernel.ordering_points(sites, self.old or None)
            self.order, self.blocks = _neighbourhoods(points, self.old, jointly)
            ends = self.blocks[:, :, None], self.blocks[:, None]
            self.covariances = Covariances(kernel, sites, *ends, draws)
        self.width += self.covariances.index.size

    def given(self, values: ByDraw, count: int, constant: np.ndarray | None = None) -> Extension:
        """`constant` is the variance, at each draw, of one that the fields hold as well."""
        constant = np.zeros(count) if constant is None else constant
        between = None
        if len(self.fresh):
            covariance = self.covariances(values, count)
            covariance = covariance + constant.reshape(-1, *[1] * (covariance.ndim - 1))
            if not self.exact:
                between = self._locally(covariance)
            elif self.jointly:
                between = self._jointly(covariance)
            else:
                prior = variances(self.kernel, self.sites[self.old :], values, count)
                between = self._singly(covariance, prior + constant[:, None])

        def extend(fields: Fields, noise: Fields) -> Fields:
            result, known = np.empty(noise.shape), self.source >= 0
            result[..., known] = fields[..., self.source[known]]
            if between is not None:
                result[..., self.fresh] = between(fields, noise[..., self.fresh])
            return result

        return extend

    def from_prior(self, values: ByDraw, white: Fields) -> Fields:
        """Without old sites: the fields that this white noise makes."""
        return self.given(values, len(white))(white[..., :0], white)

    def _singly(self, covariance: np.ndarray, prior: np.ndarray) -> Extension:
        lower = jittered_cholesky(covariance[..., : self.old])
        cross = solve_lower(lower, covariance[..., self.old :])
        sd = np.sqrt(np.maximum(prior - np.square(cross).sum(axis=1), 0.0))[:, None]
        return lambda fields, noise: _whitened(lower, fields) @ cross + sd * noise

    def _jointly(self, covariance: np.ndarray) -> Extension:
        lower, old = jittered_cholesky(covariance), self.old

        def between(fields: Fields, noise: Fields) -> Fields:
            white = _whitened(lower[:, :old, :old], fields) if old else fields
            return np.concatenate([white, noise], axis=-1) @ lower[:, old:].swapaxes(1, 2)

        return between

    def _locally(self, covariance: np.ndarray) -> Extension:
        """Each block is a site's neighbours and then itself; one that is short repeats the site."""
        real = self.blocks != self.blocks[:, -1:]
        real[:, -1] = True
        kept = real[:, :, None] & real[:, None] | np.eye(real.shape[1], dtype=bool)
        lower = jittered_cholesky(covariance * kept)
        weights = lower[..., -1, :-1].copy()
        for k in reversed(range(weights.shape[-1])):
            weights[..., k] /= lower[..., k, k]
            weights[..., :k] -= weights[..., k, None] * lower[..., k, :k]
        sd, neighbours = lower[..., -1, -1], self.blocks[:, :-1]

        def between(fields: Fields, noise: Fields) -> Fields:
            whole = np.concatenate([fields, noise], axis=-1)
            whole[..., self.order] *= sd[:, None]
            for step, site in enumerate(self.order):
                near = whole[..., neighbours[step]]
                whole[..., site] += (near @ weights[:, step, :, None])[..., 0]
            return whole[..., self.old :]

        return between


def jittered_cholesky(covariance: Float[np.ndarray, "... n n"]) -> Float[np.ndarray, "... n n"]:
    """With the jitter that the model's own draws had."""
    size = covariance.shape[-1]
    variance = np.maximum(covariance[..., -1:, -1:], 1e-200)
    try:
        return np.linalg.cholesky(covariance + relative_jitter(size) * variance * np.eye(size))
    except np.linalg.LinAlgError:
        raise InputError(
            "A kernel's covariance at these sites is singular to float64 precision. Ask for sites "
            "that lie further apart, or fit with a rougher kernel."
        ) from None


def _whitened(lower: np.ndarray, fields: Fields) -> Fields:
    return solve_lower(lower, fields.swapaxes(1, 2)).swapaxes(1, 2)


def _coinciding(old: Sites, new: Sites) -> np.ndarray:
    if not len(old):
        return np.full(len(new), -1)
    size = np.where(np.abs(old).max(axis=0) > 0, np.abs(old).max(axis=0), 1.0)
    distance, nearest = KDTree(old / size).query(new / size)
    return np.where(distance < 1e-14, nearest, -1)


def _neighbourhoods(points: Sites, old: int, jointly: bool) -> tuple[np.ndarray, np.ndarray]:
    """The order of the new sites, and for each one its neighbours followed by itself."""
    order = np.arange(old, len(points))
    if jointly:
        order = order[max_min_order(on_lattice(points[old:]))]
        whole = np.concatenate([np.arange(old), order])
        nearest = whole[earlier_neighbours(on_lattice(points[whole]), NEIGHBOURS)[old:]]
    else:
        nearest = KDTree(points[:old]).query(points[old:], k=NEIGHBOURS)[1]
    return order, np.column_stack([nearest, order])
