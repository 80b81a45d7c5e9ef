"""Standardises the longest waves of the spectral fields by their true curvature.

A spectral surrogate has one weight for each mode, as if data filled the padding and were even. But
long waves can add up to a shape that lies in the padding or in an empty region, where the posterior
is many times wider than that. So their entries of z pass through one dense matrix first.
docs/transport.md has the formula.
"""

import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.components import Component
from fanova_jax.solvers.spectral import SpectralPlan

MOST_WAVES, FEWEST_A_FIELD = 256, 8
# With fewer modes in all, gradients are so cheap that the dense matrix costs more than it saves.
FEWEST_MODES = 8000
# The least curvature of a direction, and the least share of the data in one.
LEAST_CURVATURE, LEAST_DATA = 1e-8, 1e-3


class WaveCurvature(NamedTuple):
    """At one point: H among the long waves, the prior's part p of its diagonal, and amplitudes."""

    hessian: Float[Any, "wave wave"]
    prior: Float[Any, " wave"]
    amplitude: Float[Any, " wave"]


class LongWaves(NamedTuple):
    """The surrogate gets root · h^−½ · z, where h = 1 + follows · (p(θ) − p̄).

    Attributes:
        modes: those of each block, the same for all its fields; None where it has none.
        root: the eigenvectors of H, each over the root of its eigenvalue.
        prior, amplitude: p̄ and the amplitudes where H was taken, from which p(θ) follows.
    """

    modes: tuple[Int[Any, " long"] | None, ...]
    root: Float[Any, "wave wave"]
    follows: Float[Any, "wave wave"]
    prior: Float[Any, " wave"]
    amplitude: Float[Any, " wave"]

    @classmethod
    def of(cls, blocks: Sequence[Component], variances: Sequence[Any]) -> Self | None:
        """The identity on the modes with the largest `variances`, or None if it would not pay."""
        counts = [block.count * isinstance(block.plan, SpectralPlan) for block in blocks]
        total = sum(count * np.size(x) for count, x in zip(counts, variances, strict=True))
        if total < FEWEST_MODES or (each := MOST_WAVES // sum(counts)) < FEWEST_A_FIELD:
            return None
        modes = tuple(
            np.sort(np.argsort(-variance, kind="stable")[:each]) if count else None
            for count, variance in zip(counts, variances, strict=True)
        )
        size = sum(count * len(m) for count, m in zip(counts, modes, strict=True) if m is not None)
        return cls(modes, np.eye(size), np.zeros((size, size)), *np.ones((2, size)))

    def identity(self) -> Self:
        return self._replace(root=np.eye(len(self.root)), follows=np.zeros(self.root.shape))

    def fitted(self, found: WaveCurvature) -> Self:
        """To the curvature under the `identity`, which stays if that is not finite."""
        if not all(np.isfinite(part).all() for part in found):
            return self.identity()
        values, vectors = np.linalg.eigh(found.hessian)
        root = vectors / np.sqrt(np.maximum(values, LEAST_CURVATURE))
        prior = np.clip(found.prior, LEAST_CURVATURE**2, 1.0)
        # Each direction's curvature is a part that goes as p, and one that goes as 1 − p.
        by_prior, by_data = root.T**2, vectors.T**2
        by_prior /= np.maximum(by_prior @ prior, 1.0)[:, None]
        by_data *= ((1 - by_prior @ prior) / (by_data @ (1 - prior) + LEAST_DATA))[:, None]
        return type(self)(self.modes, root, by_prior - by_data, prior, found.amplitude)

    def picked(self, parts: Sequence[Array]) -> Float[Array, " wave"]:
        """From an array by field and mode for each block."""
        pairs = zip(parts, self.modes, strict=True)
        return jnp.concatenate([x[:, modes].ravel() for x, modes in pairs if modes is not None])

    def amplitudes(self, z: Sequence[Array], roots: Sequence[Any]) -> Float[Array, " wave"]:
        """`roots` are those of the blocks' pieces."""
        each = zip(roots, z, self.modes, strict=True)
        return jnp.concatenate([jnp.tile(a[0, m], len(x)) for a, x, m in each if m is not None])

    def mixed(
        self, z: Sequence[Array], roots: Sequence[Any]
    ) -> tuple[list[Array], Float[Array, ""]]:
        """The blocks' z as their surrogates take it, and the log Jacobian but for a constant."""
        growth = jnp.minimum(self.amplitudes(z, roots) / self.amplitude, 1 / LEAST_CURVATURE)
        prior = self.prior / (self.prior + (1 - self.prior) * growth**2)
        curvature = jnp.maximum(1 + self.follows @ (prior - self.prior), LEAST_CURVATURE)
        values = self.root @ (jax.lax.rsqrt(curvature) * self.picked(z))
        pairs = list(zip(z, self.modes, strict=True))
        stops = np.cumsum([0, *(0 if m is None else len(part) * len(m) for part, m in pairs)])
        parts = [
            part if m is None else _with_columns(part, m, values[start:stop])
            for (part, m), (start, stop) in zip(pairs, itertools.pairwise(stops), strict=True)
        ]
        return parts, -jnp.log(curvature).sum() / 2


def _with_columns(part: Array, modes: Int[Any, " long"], values: Array) -> Array:
    hints: Any = {"unique_indices": True, "indices_are_sorted": True, "mode": "promise_in_bounds"}
    return part.at[:, modes].set(values.reshape(len(part), -1), **hints)
