"""Covariances H Hᵀ across a factor's levels, and their loading matrices H."""

import abc
import datetime
import functools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import scipy.linalg
from jaxtyping import Float, Int
from numpyro.distributions import transforms

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, is_traced, namespace, safe_sqrt
from fanova_jax.kernels.parameters import Parameter, bounds_of, describe, free_parameters, resolve
from fanova_jax.labels import find_level
from fanova_jax.linalg import cholesky

# A number of levels, which are then 0, 1, …, or their labels.
Levels = int | Sequence[Any] | np.ndarray


class Loadings(eqx.Module):
    """A matrix with a row for each level and a column for each independent function."""

    @abc.abstractmethod
    def matrix(self) -> Float[AnyArray, "level contrast"]:
        """H, once any unknown has been bound to a value."""

    @property
    @abc.abstractmethod
    def shape(self) -> tuple[int, int]: ...


class IdentityLoadings(Loadings):
    """Each level has a function of its own."""

    size: int = eqx.field(static=True)

    def matrix(self) -> Float[AnyArray, "level level"]:
        return np.eye(self.size)

    @property
    def shape(self) -> tuple[int, int]:
        return self.size, self.size


class DiagonalLoadings(Loadings):
    """Each level has a function of its own, times a known sd."""

    sd: Float[np.ndarray, " level"]

    def matrix(self) -> Float[AnyArray, "level level"]:
        return namespace(self.sd).diag(self.sd)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.sd), len(self.sd)


class GroupedLoadings(Loadings):
    """Each level has a function of its own, times an unknown sd for each group that it is in.

    Attributes:
        groups, logs: for each way of grouping, each level's group and each group's log sd.
    """

    groups: tuple[Int[np.ndarray, " level"], ...]
    logs: tuple[Any, ...]

    @property
    def sd(self) -> Float[AnyArray, "*draw level"]:
        xp = namespace(*self.logs, *self.groups)
        each = zip(self.logs, self.groups, strict=True)
        return xp.exp(sum(xp.take(logs, group, axis=-1) for logs, group in each))

    def matrix(self) -> Float[AnyArray, "level level"]:
        return namespace(self.sd).diag(self.sd)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.groups[0]), len(self.groups[0])


# Loadings with an `sd` for each level.
Diagonal = DiagonalLoadings | GroupedLoadings


class FixedLoadings(Loadings):
    """A matrix without unknowns."""

    value: Float[np.ndarray, "level contrast"]

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        return self.value

    @property
    def shape(self) -> tuple[int, int]:
        return self.value.shape[0], self.value.shape[1]


class CorrelatedLoadings(Loadings):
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


class AutoregressiveLoadings(Loadings):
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


class KroneckerLoadings(Loadings):
    """H₁ ⊗ H₂ ⊗ …, so that each margin of an interaction keeps its factor's constraint."""

    parts: tuple[Loadings, ...]

    def matrix(self) -> Float[AnyArray, "level contrast"]:
        matrices = [part.matrix() for part in self.parts]
        return functools.reduce(namespace(*matrices).kron, matrices, np.ones((1, 1)))

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = np.prod([(1, 1), *(part.shape for part in self.parts)], axis=0)
        return int(rows), int(columns)


class StackedLoadings(Loadings):
    """Independent blocks: those of a nested factor within each outer level, or of each cell.

    Attributes:
        parts: the distinct blocks.
        rows: for each distinct block, the rows of the whole that each copy of it fills.
        size: the number of rows of the whole. Those that no block fills are zero.
    """

    parts: tuple[Loadings, ...]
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


class ProductLoadings(Loadings):
    """A H for a fixed A, which may pick some of the levels."""

    left: Float[np.ndarray, "row level"]
    right: Loadings

    def matrix(self) -> Float[AnyArray, "row contrast"]:
        return self.left @ self.right.matrix()

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.left), self.right.shape[1]


def as_labels(levels: Levels) -> list[Any]:
    return list(range(levels)) if isinstance(levels, int | np.integer) else list(levels)


# Below this step of time, a correlation of 0.001 to the power 1 / step underflows.
FINEST_STEP = 0.01


class LevelsKernel(eqx.Module):
    """A covariance H Hᵀ across levels."""

    @abc.abstractmethod
    def on(self, levels: Any) -> Loadings:
        """The root for these levels, with a `Free` for each unknown."""

    def root(self, levels: Any) -> Float[AnyArray, "level contrast"]:
        """H, for a number of levels or their labels."""
        root = self.on(levels)
        if unknown := free_parameters(root):
            raise InputError(f"{self} has no value for {', '.join(unknown)}. Give numbers.")
        return root.matrix()

    def __call__(self, levels: Any) -> Float[AnyArray, "level level"]:
        """The covariance matrix H Hᵀ."""
        root = self.root(levels)
        return root @ root.T

    def __str__(self) -> str:
        given = [value for value in vars(self).values() if value is not None]
        shown = ["matrix" if np.ndim(value) == 2 else describe(value) for value in given]
        return f"{type(self).__name__}({', '.join(shown)})"


def _position(kernel: LevelsKernel, level: Any, labels: list[Any]) -> int:
    if (position := find_level(level, labels)) is not None:
        return position
    raise InputError(f"{kernel} names no level. The levels are {', '.join(map(str, labels))}.")


class SumToZero(LevelsKernel):
    """I − J/m: the levels sum to zero. The root is the orthonormal Helmert contrasts."""

    def on(self, levels: Levels) -> Loadings:
        count = len(as_labels(levels))
        return FixedLoadings(scipy.linalg.helmert(count).T if count > 1 else np.zeros((count, 0)))


class Independent(LevelsKernel):
    """I: a random factor, such as the subject of repeated measures."""

    def on(self, levels: Levels) -> Loadings:
        return FixedLoadings(np.eye(len(as_labels(levels))))


class Reference(LevelsKernel):
    """The effect of `level` is zero, and the others are independent differences from it."""

    level: Any = eqx.field(static=True)

    def on(self, levels: Levels) -> Loadings:
        labels = as_labels(levels)
        return FixedLoadings(np.delete(np.eye(len(labels)), _position(self, self.level, labels), 1))


class Only(LevelsKernel):
    """Only `level` has an effect."""

    level: Any = eqx.field(static=True)

    def on(self, levels: Levels) -> Loadings:
        labels = as_labels(levels)
        return FixedLoadings(np.eye(len(labels))[:, [_position(self, self.level, labels)]])


class Projection(LevelsKernel):
    """I − C (CᵀC)⁻¹ Cᵀ: the effects β obey Cᵀβ = 0 (Kaufman and Sain 2010).

    `constraints` is one vector of weights on the levels, or a matrix of several as columns or rows.
    """

    constraints: Any = eqx.field(converter=lambda given: np.asarray(given, dtype=float))

    def on(self, levels: Levels) -> Loadings:
        count = len(as_labels(levels))
        rows = np.atleast_2d(self.constraints)
        rows = rows.T if rows.shape[0] == count else rows
        if rows.ndim != 2 or rows.shape[1] != count or not np.isfinite(rows).all():
            raise InputError(
                f"Projection's constraints have the shape {self.constraints.shape}. "
                f"Give each constraint one finite weight for each of the {count} levels."
            )
        return FixedLoadings(scipy.linalg.null_space(rows))


class Correlated(LevelsKernel):
    """P C P: levels with the covariance C, under the projection P of a constraint.

    Attributes:
        matrix: C in the order of the levels, a DataFrame labelled with them, an LKJ or LKJCholesky
            prior, or None for LKJ(2).
        constraint: `SumToZero()`, `Reference(level)`, a `Projection`, or `Independent()` for none.
            Left out, a factor's levels sum to zero and replicates are free.
    """

    matrix: Parameter = None
    constraint: LevelsKernel | None = None

    def __check_init__(self) -> None:
        allowed = SumToZero | Reference | Projection | Independent | Only | None
        if not isinstance(self.constraint, allowed):
            raise InputError(
                "Correlated's constraint must be SumToZero(), Reference(level), a Projection or "
                f"Independent(), not {self.constraint!r}."
            )

    def on(self, levels: Levels) -> Loadings:
        labels = as_labels(levels)
        count = len(labels)
        basis = np.asarray((self.constraint or SumToZero()).root(labels))
        if self.matrix is None or isinstance(self.matrix, dist.Distribution):
            prior = self.matrix or dist.LKJ(count, 2.0, validate_args=False)
            self._check_shape(prior.shape(), count)
            is_cholesky = isinstance(prior, dist.LKJCholesky)
            name = "correlation_cholesky" if is_cholesky else "correlation"
            unknown = resolve(name, prior, prior, np.eye(count))
            return CorrelatedLoadings(basis, unknown, is_cholesky)
        self._check_shape(np.shape(self.matrix), count)
        if is_traced(self.matrix):
            return CorrelatedLoadings(basis, self.matrix, is_cholesky=False)
        matrix = np.asarray(self.matrix, dtype=float)
        if hasattr(self.matrix, "columns"):
            rows, columns = (
                [_position(self, label, list(axis)) for label in labels]
                for axis in (self.matrix.index, self.matrix.columns)
            )
            matrix = matrix[np.ix_(rows, columns)]
        single = getattr(self.matrix, "dtype", None) == np.float32
        tolerance = (1e-6 if single else 1e-10) * np.abs(matrix).max()
        symmetric = np.allclose(matrix, matrix.T, rtol=0, atol=tolerance)
        if not symmetric or np.linalg.eigvalsh(matrix)[0] < -tolerance:
            raise InputError("Correlated's matrix must be symmetric and positive semidefinite.")
        values, vectors = np.linalg.eigh(basis.T @ matrix @ basis)
        kept = values > tolerance
        if kept.all():
            # The same root as for a traced matrix, so that white noise means the same in both.
            loadings = CorrelatedLoadings(basis, matrix, is_cholesky=False)
            return FixedLoadings(np.asarray(loadings.matrix()))
        return FixedLoadings(basis @ vectors[:, kept] * np.sqrt(values[kept]))

    @staticmethod
    def _check_shape(shape: tuple[int, ...], count: int) -> None:
        if shape != (count, count):
            raise InputError(f"Correlated needs a {count} × {count} matrix, not the shape {shape}.")


class AR1(LevelsKernel):
    """ρ^|t − t'|, with the times t in `column` and in its units (days, for dates).

    Times may have gaps. By default the correlation at the smallest step is Beta(2, 2): stretched
    to (−1, 1) where the times are whole numbers one apart, and on (0, 1) otherwise.
    """

    column: str | None = eqx.field(static=True, default=None)
    rho: Parameter = None

    def __check_init__(self) -> None:
        if not isinstance(self.column, str | None):
            raise InputError(
                f"AR1's first argument names the column of times, so it cannot be {self.column!r}. "
                "Give the correlation as AR1(rho=…)."
            )
        if not all(abs(bound) <= 1 for bound in self._bounds()):
            raise InputError(f"AR1's rho must lie between −1 and 1, not {describe(self.rho)}.")

    def _bounds(self) -> tuple[float, float]:
        """What rho may be, as far as that is known."""
        if isinstance(self.rho, dist.Distribution):
            return bounds_of(self.rho) or (0.0, 0.0)
        if self.rho is None or is_traced(self.rho):
            return 0.0, 0.0
        try:
            return float(self.rho), float(self.rho)
        except (TypeError, ValueError):
            raise InputError(f"AR1's rho must be a number or a prior, not {self.rho!r}.") from None

    def on(self, levels: Levels) -> Loadings:
        return self.across([levels])[0]

    def across(self, series: Sequence[Levels]) -> list[Loadings]:
        """A root for each of several series of times, all with the same ρ."""
        times = [self._times(levels) for levels in series]
        steps = [np.diff(np.sort(time), prepend=time.min()) for time in times]
        gaps = np.concatenate([step[1:] for step in steps])
        if (gaps == 0).any():
            raise InputError(f"{self} has two levels at one time. Give each its own.")
        whole = bool(np.all(gaps == np.round(gaps)))
        if not whole and self._bounds()[0] < 0:
            raise InputError(
                f"{self} allows a negative rho, which needs whole steps of time. "
                "Number the times 1, 2, …, or keep rho between 0 and 1."
            )
        step = gaps.min() if len(gaps) else 1.0
        if self.rho is None and step < FINEST_STEP:
            raise InputError(
                f"{self} has times only {step:.3g} apart (dates count in days), so the correlation "
                "over one whole unit is too small to hold. Give the times in a finer unit."
            )
        if whole and step == 1:
            unit = dist.constraints.unit_interval
            stretch, start = transforms.AffineTransform(-1.0, 2.0, domain=unit), 0.1
        else:
            stretch, start = transforms.PowerTransform(1 / step), 0.5 ** (1 / step)
        beta = dist.Beta(2.0, 2.0, validate_args=False)
        rho = resolve("rho", self.rho, dist.TransformedDistribution(beta, stretch), start)
        return [
            AutoregressiveLoadings(series[:, None] - np.sort(series)[None], gaps_before, rho)
            for series, gaps_before in zip(times, steps, strict=True)
        ]

    def _times(self, levels: Levels) -> Float[np.ndarray, " level"]:
        labels = np.asarray(levels if isinstance(levels, np.ndarray) else as_labels(levels))
        if labels.dtype == object and all(isinstance(label, datetime.date) for label in labels):
            labels = labels.astype("datetime64[us]")
        if labels.dtype.kind == "M":
            labels = (labels - np.datetime64("1970-01-01")) / np.timedelta64(1, "D")
        try:
            times = labels.astype(float)
        except (TypeError, ValueError):
            raise InputError(
                f"{self} needs numbers or dates as times, not {str(labels[0])!r}."
            ) from None
        if not np.isfinite(times).all():
            raise InputError(f"{self} has a level with no time. Give each level one.")
        return times


class Kronecker(LevelsKernel):
    """K₁ ⊗ K₂ ⊗ …, one levels kernel for each factor of an interaction."""

    parts: tuple[LevelsKernel, ...]

    def __init__(self, *kernels: LevelsKernel, parts: tuple[LevelsKernel, ...] = ()) -> None:
        self.parts = (*kernels, *parts)
        if not all(isinstance(part, LevelsKernel) for part in self.parts):
            raise InputError("Kronecker takes one levels kernel for each factor.")

    def on(self, levels: Sequence[Levels]) -> Loadings:
        if isinstance(levels, int) or len(levels) != len(self.parts):
            raise InputError(f"{self} needs the levels of {len(self.parts)} factors.")
        pairs = zip(self.parts, levels, strict=True)
        return KroneckerLoadings(tuple(part.on(labels) for part, labels in pairs))

    def __str__(self) -> str:
        return f"Kronecker({', '.join(map(str, self.parts))})"
