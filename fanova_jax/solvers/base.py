"""What every solver offers: a root of a field's prior, and a factor of a covariance of data."""

import abc
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Kernel

# For b coupled fields with the covariance Σₜ Wₜ ⊗ Kₜ: each (b, b) matrix Wₜ.
Weights = Sequence[Float[Array, "field field"]]


class Colouring(eqx.Module):
    """A matrix L with L Lᵀ = K, which turns white noise into a field."""

    @abc.abstractmethod
    def colour(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        """L z for each row z."""

    @property
    @abc.abstractmethod
    def white_size(self) -> int:
        """The length of z."""

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        """K v for each row v."""
        _, transpose = jax.vjp(self.colour, jnp.zeros((len(fields), self.white_size)))
        return self.colour(transpose(fields)[0])


class Factor(eqx.Module):
    """A factorised covariance C of b coupled fields. It is NaN where C is not positive definite."""

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        """C⁻¹ v for each v."""

    def gram(
        self, columns: Float[Array, "column copy field site"]
    ) -> Float[Array, "column column"]:
        """G[a, b] = Σ over the copies of aᵀ C⁻¹ b."""
        solved = self.solve(columns.reshape(-1, *columns.shape[2:]))
        return columns.reshape(len(columns), -1) @ solved.reshape(len(columns), -1).T


class Geometry(eqx.Module):
    """All that a solver can work out once, in NumPy, from the sites and the kernels' forms.

    It is a pytree of arrays, to be passed to compiled code as an argument. Its methods take the
    same kernels with their unknowns bound to values.
    """

    @abc.abstractmethod
    def colouring(self, kernel: Kernel) -> Colouring:
        """A root of one kernel's covariance at the sites."""

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> Factor:
        """A factor of Σₜ Wₜ ⊗ Kₜ."""
        raise NotImplementedError(f"{type(self).__name__} factorises no sum of covariances.")


class Solver(eqx.Module):
    """A way of doing a field's linear algebra, with its settings."""

    @abc.abstractmethod
    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> Geometry:
        """The geometry of (site, axis) sites, for any of these kernels."""


def relative_jitter(size: int) -> float:
    """What a root adds to a prior's diagonal, as a share of it, to outweigh rounding errors."""
    return max(1e-10 * max(1.0, size / 50), 4 * size * float(jnp.finfo(jnp.result_type(float)).eps))
