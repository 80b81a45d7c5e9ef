"""Thin roots H of covariances H Hᵀ across levels, once the levels are known."""

import abc
import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from fanova_jax.kernels.arrays import AnyArray, namespace, safe_sqrt
from fanova_jax.linalg import cholesky


class Root(eqx.Module):
    """A matrix with a row for each level and a column for each independent function."""

    @abc.abstractmethod
    def matrix(self) -> Float[AnyArray, "level contrast"]:
        """H, once any unknown has been bound to a value."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...


class FixedRoot(Root):
    value: Float[np.ndarray, "level contrast"]

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        return self.value

    @property
    def shape(self) -> tuple[int, int]:
        return self.value.shape[0], self.value.shape[1]


class CorrelatedRoot(Root):
    """H chol(Hᵀ C H): the covariance C projected on the span of the orthonormal H."""

    constraint: Float[np.ndarray, "level contrast"]
    correlation: Any
    is_cholesky: bool = eqx.field(static=True)

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        given = self.correlation
        full = given @ given.T if self.is_cholesky else given
        projected = self.constraint.T @ full @ self.constraint
        factorise = np.linalg.cholesky if isinstance(projected, np.ndarray) else cholesky
        return self.constraint @ factorise((projected + projected.T) / 2)

    @property
    def shape(self) -> tuple[int, int]:
        return self.constraint.shape[0], self.constraint.shape[1]


class AutoregressiveRoot(Root):
    """H[i, j] = ρ^(tᵢ − tⱼ) sqrt(1 − ρ^(2 (tⱼ − tⱼ₋₁))) for tᵢ ≥ tⱼ, the times rising with j.

    Attributes:
        lags: tᵢ − tⱼ.
        steps: tⱼ − tⱼ₋₁, and 0 for the first time.
    """

    lags: Float[np.ndarray, "level level"]
    steps: Float[np.ndarray, " level"]
    rho: Any

    def matrix(self) -> Float[AnyArray, "level level"]:
        xp = namespace(self.rho, self.lags)

        def power(lag: Any) -> Any:
            return xp.where(lag > 0, xp.power(self.rho, xp.where(lag > 0, lag, 1.0)), lag == 0)

        innovation = xp.where(self.steps > 0, safe_sqrt(1 - power(self.steps) ** 2), 1.0)
        return power(self.lags) * innovation[None]

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.steps), len(self.steps)


class KroneckerRoot(Root):
    """H₁ ⊗ H₂ ⊗ …, so that each margin of an interaction keeps its factor's constraint."""

    parts: tuple[Root, ...]

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        matrices = [part.matrix() for part in self.parts]
        return functools.reduce(namespace(*matrices).kron, matrices, np.ones((1, 1)))

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = np.prod([(1, 1), *(part.shape for part in self.parts)], axis=0)
        return int(rows), int(columns)


class StackedRoot(Root):
    """Independent blocks: those of a nested factor within each outer level, or of each cell.

    Attributes:
        parts: the distinct blocks.
        rows: for each distinct block, the rows of the whole that each copy of it fills.
        size: the number of rows of the whole. Those that no block fills are zero.
    """

    parts: tuple[Root, ...]
    rows: tuple[np.ndarray, ...]
    size: int = eqx.field(static=True)

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        columns = []
        for part, rows in zip(self.parts, self.rows, strict=True):
            block = part.matrix()
            xp = namespace(block, rows)
            copies = xp.kron(np.eye(len(rows)), block)
            whole = xp.zeros((self.size, copies.shape[1]))
            if xp is jnp:
                whole = whole.at[rows.ravel()].set(copies)
            else:
                whole[rows.ravel()] = copies
            columns.append(whole)
        return namespace(*columns).concatenate(columns, axis=1)

    @property
    def shape(self) -> tuple[int, int]:
        blocks = zip(self.parts, self.rows, strict=True)
        return self.size, sum(part.shape[1] * len(rows) for part, rows in blocks)


class ProductRoot(Root):
    """A H for a fixed A, which may pick some of the levels."""

    left: Float[np.ndarray, "row level"]
    root: Root

    def matrix(self) -> Float[AnyArray, "row contrast"]:
        return self.left @ self.root.matrix()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.root.shape[1]
