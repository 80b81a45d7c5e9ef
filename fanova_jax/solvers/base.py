"""What every solver offers: a root of a field's prior, and solves with a covariance of data."""

import abc
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from fanova_jax.kernels.base import Kernel

Columns = Float[Array, "column copy field site"]
# For b coupled fields with the covariance Σₜ Wₜ ⊗ Kₜ: each (b, b) matrix Wₜ.
Weights = Sequence[Float[Array, "field field"]]
MOST_STEPS = 300
# Per entry, in posterior standard deviations.
TOLERANCE = 1e-3


class SquareRoot(eqx.Module):
    """A matrix L with L Lᵀ = K, which turns white noise into a field."""

    @abc.abstractmethod
    def apply(self, white: Float[Array, "batch white"]) -> Float[Array, "batch site"]:
        """L z for each row z."""

    @property
    @abc.abstractmethod
    def white_size(self) -> int:
        """The length of z."""

    def multiply(self, fields: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        """K v for each row v."""
        _, transpose = jax.vjp(self.apply, jnp.zeros((len(fields), self.white_size)))
        return self.apply(transpose(fields)[0])


class Factorisation(eqx.Module):
    """A factorised covariance C of b coupled fields. It is NaN where C is not positive definite."""

    @abc.abstractmethod
    def log_determinant(self) -> Float[Array, ""]: ...

    @abc.abstractmethod
    def solve(self, rows: Float[Array, "batch field site"]) -> Float[Array, "batch field site"]:
        """C⁻¹ v for each v."""

    def gram(self, columns: Columns) -> Float[Array, "column column"]:
        """G[a, b] = Σ over the copies of aᵀ C⁻¹ b."""
        solved = self.solve(columns.reshape(-1, *columns.shape[2:]))
        return columns.reshape(len(columns), -1) @ solved.reshape(len(columns), -1).T


class Plan(eqx.Module):
    """All that a solver can work out once, in NumPy, from the sites and the kernels' forms.

    It is a pytree of arrays, to be passed to compiled code as an argument. Its methods take the
    same kernels with their unknowns bound to values.
    """

    @abc.abstractmethod
    def square_root(self, kernel: Kernel) -> SquareRoot:
        """A root of one kernel's covariance at the sites."""

    def tabulated(self, kernel: Kernel) -> Kernel | None:
        """The kernel's values at the plan's pairs of sites, if those can take its place here."""
        return None

    def factor(self, kernels: Sequence[Kernel], weights: Weights) -> Factorisation:
        """A factor of Σₜ Wₜ ⊗ Kₜ."""
        raise NotImplementedError(f"{type(self).__name__} factorises no sum of covariances.")


class Solver(eqx.Module):
    """A way of doing a field's linear algebra, with its settings."""

    @abc.abstractmethod
    def prepare(self, sites: Any, kernels: Sequence[Kernel]) -> Plan:
        """The plan of (site, axis) sites, for any of these kernels."""


def relative_jitter(size: int) -> float:
    """What a root adds to a prior's diagonal, as a share of it, to outweigh rounding errors."""
    return max(1e-10 * max(1.0, size / 50), 4 * size * float(jnp.finfo(jnp.result_type(float)).eps))


class Pointwise(Plan):
    """Independent values: white noise at each site, or with one site a constant."""

    size: int = eqx.field(static=True)

    def square_root(self, kernel: Any) -> "ScalarRoot":
        return ScalarRoot(jnp.asarray(kernel.scale), self.size)


class ScalarRoot(SquareRoot):
    sd: Float[Array, ""]
    size: int = eqx.field(static=True)

    def apply(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return self.sd * white

    @property
    def white_size(self) -> int:
        return self.size


def conjugate_gradients(
    multiply: Callable[[Array], Array], target: Array, precondition: Callable[[Array], Array]
) -> Array:
    """C⁻¹ y for a covariance C, or NaN if it is not found.

    JAX's own stops on the residual's plain length, which has the data's units and is ruled by the
    smooth directions. With a preconditioner near C⁻¹, rᵀ C⁻¹ r counts every direction in its own
    standard deviations.
    """
    enough = TOLERANCE**2 * target.size

    def step(state: Any) -> Any:
        solution, residual, direction, previous, count = state
        preconditioned = precondition(residual)
        error = jnp.vdot(residual, preconditioned)
        direction = preconditioned + error / previous * direction
        product = multiply(direction)
        length = jnp.where(error > 0, error / jnp.vdot(direction, product), 0.0)
        solution, residual = solution + length * direction, residual - length * product
        return solution, residual, direction, error, count + 1

    zero = jnp.zeros_like(target)
    solution, _, _, error, _ = jax.lax.while_loop(
        lambda state: (state[3] > enough) & (state[4] < MOST_STEPS),
        step,
        (zero, target, zero, jnp.asarray(jnp.inf, dtype=target.dtype), jnp.asarray(0)),
    )
    return jnp.where(error <= enough, solution, jnp.nan)
