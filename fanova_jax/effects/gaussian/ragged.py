"""The engines for units with sites of their own, where all of a term's values meet in each row.

`SineEngine` factorises each unit's residual covariance, so that its cost is linear in the number of
units, and is left with one system for the terms' sine coefficients. `RowEngine` factorises the
covariance of all rows at once, which is cheaper for a few rows that hardly share a site.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.components import Specification, Term
from fanova_jax.effects.gaussian.marginal import DrawB, Engine, Gram, linear_columns
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.linalg import LU, cho_solve, cholesky, solve_lower
from fanova_jax.solvers.exact import DensePlan, Exact
from fanova_jax.solvers.pairs import Pairs
from fanova_jax.solvers.spectral import SinePlan


def joint_design(terms: Sequence[Term]) -> Float[Array, "unit field"]:
    """The terms' designs, side by side."""
    return jnp.concatenate([term.design() for term in terms], axis=1)


def clusters(spec: Specification) -> Int[np.ndarray, "cluster slot"]:
    """The rows of each set of units with correlated residuals, padded with −1."""
    label = spec.series()
    _, cluster, sizes = np.unique(label[spec.row_unit], return_inverse=True, return_counts=True)
    rows = np.full((len(sizes), sizes.max()), -1)
    rows[np.arange(sizes.max())[None] < sizes[:, None]] = np.argsort(cluster, kind="stable")
    return rows


def across_units(spec: Specification, unit: Int[AnyArray, "... slot"]) -> Any:
    """R between each two slots."""
    first, second = unit[..., :, None], unit[..., None, :]
    if spec.replicates is None:
        return (first == second) * jnp.asarray(spec.unit_sd)[first] ** 2
    root = jnp.asarray(spec.replicates.matrix())
    return (root @ root.T)[first, second]


class Eliminated(NamedTuple):
    """With Φ the map from the terms' values to the rows, D the columns and E the covariance of all
    else: log |E| and Dᵀ E⁻¹ D, then A = Φᵀ E⁻¹ Φ and Φᵀ E⁻¹ D."""

    summary: Gram
    precision: Float[Array, "value value"]
    cross: Float[Array, "value column"]


class Woodbury(NamedTuple):
    """The system I + K A for the terms' values, where `multiply` is the product with K."""

    eliminated: Eliminated
    lu: LU
    multiply: Callable[[Array], Array]

    @classmethod
    def of(cls, eliminated: Eliminated, counts: list[int], priors: list[Array]) -> Self:
        """So many fields have each prior: the covariance of their values, or the variances."""
        stops = np.cumsum(counts)

        def multiply(columns: Array) -> Array:
            blocks = jnp.split(columns.reshape(stops[-1], -1, columns.shape[1]), stops[:-1])
            products = [
                prior[None, :, None] * block if prior.ndim == 1 else prior[None] @ block
                for prior, block in zip(priors, blocks, strict=True)
            ]
            return jnp.concatenate(products).reshape(columns.shape)

        precision = eliminated.precision
        return cls(eliminated, LU.of(jnp.eye(len(precision)) + multiply(precision)), multiply)

    def summary(self) -> Gram:
        (log_determinant, gram), _, cross = self.eliminated
        explained = cross.T @ self.lu.solve(self.multiply(cross))
        return Gram(log_determinant + self.lu.log_determinant(), gram - explained)

    def conditioned(
        self, prior: Float[Array, "field value"], mix: Float[Array, " column"], errors: Array
    ) -> Float[Array, "field value"]:
        """Matheron's rule: u = u₀ + (I + K A)⁻¹ K Φᵀ E⁻¹ (D mix − Φ u₀ − e₀).

        The `errors` are Φᵀ E⁻¹ e₀.
        """
        residual = self._residual(prior, mix, errors)
        return prior + self.lu.solve(self.multiply(residual)).reshape(prior.shape)

    def weights(self, prior: Array, mix: Array, errors: Array) -> Float[Array, "value 1"]:
        """K⁻¹ (u − u₀), which also gives the change in anything that u is a part of."""
        residual = self._residual(prior, mix, errors)
        return residual - self.eliminated.precision @ self.lu.solve(self.multiply(residual))

    def _residual(self, prior: Array, mix: Array, errors: Array) -> Float[Array, "value 1"]:
        _, precision, cross = self.eliminated
        return cross @ mix[:, None] - precision @ prior.reshape(-1, 1) - errors


class Eliminating(Engine):
    """The rows lie in blocks that are independent given the terms' values, padded to one size."""

    pairs: Pairs
    rows: Int[np.ndarray, "block slot"]
    used: Bool[np.ndarray, "block slot"]
    columns: Float[np.ndarray, "block slot column"]

    def less(self, spec: Specification, shift: Float[Array, " row"]) -> Engine:
        columns: Any = jnp.asarray(self.columns).at[..., -1].add(-shift[self.rows] * self.used)
        return dataclasses.replace(self, columns=columns)

    def unit(self, spec: Specification) -> Int[AnyArray, "block slot"]:
        return jnp.asarray(spec.row_unit)[self.rows]

    def within(self, kernel: Kernel) -> Float[Array, "block slot slot"]:
        return self.pairs.spread(self.pairs.distinct(kernel))

    def of_residual(self, spec: Specification) -> Float[Array, "block slot slot"]:
        """Its covariance. A slot that is not used has the variance one."""
        covariance = self.within(spec.kernels()[-1]) * across_units(spec, self.unit(spec))
        both = self.used[:, :, None] & self.used[:, None]
        return jnp.where(both, covariance, jnp.eye(self.used.shape[1])[None])

    def gram(self, log_determinant: Array, solved: Float[Array, "block slot column"]) -> Gram:
        return Gram(log_determinant, jnp.einsum("csq,csp->qp", self.columns, solved))


class SineEngine(Eliminating):
    """Woodbury's identity on the terms' sine coefficients. A block is a cluster.

    Attributes:
        basis: the sines at each slot.
    """

    plan: SinePlan
    basis: Float[np.ndarray, "block slot value"]

    @classmethod
    def of(cls, spec: Specification, sines: SinePlan) -> Self:
        used = (rows := clusters(spec)) >= 0
        site = spec.row_site[rows := np.where(used, rows, rows[:, :1])]
        pairs = Pairs.between(spec.sites, site[:, :, None], site[:, None], spec.kernels()[-1:])
        columns, basis = linear_columns(spec).T[rows], sines.functions[site]
        return cls(pairs, rows, used, columns * used[..., None], sines, basis * used[..., None])

    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        return self.plan.tabulated(kernels[index]) if index < len(kernels) - 1 else None

    def needs(self, spec: Specification) -> list[set[str]]:
        roots = [term.loadings for term in spec.terms]
        return [set(free_parameters([roots, spec.residual, spec.replicates]))]

    def piece(self, index: int, spec: Specification) -> Eliminated:
        return self._eliminate(spec, cholesky(self.of_residual(spec)))

    def join(self, spec: Specification, pieces: list[Eliminated]) -> Gram:
        return self._system(spec, pieces[0]).summary()

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        lower = cholesky(self.of_residual(spec))
        system = self._system(spec, self._eliminate(spec, lower))
        mix = jnp.append(-coefficients(system.summary().gram), 1.0)
        priors = [
            noise.take(term.count, self.basis.shape[-1])
            * self.plan.square_root(term.kernel).amplitude[None]
            for term in spec.terms
        ]
        errors = solve_lower(lower, noise.take(*self.used.shape, 1), transposed=True)
        values = system.conditioned(jnp.concatenate(priors), mix, self._transposed(spec, errors))
        return by_term(self.plan.synthesise(values), spec.terms)

    def _loadings(self, spec: Specification) -> Float[Array, "block slot contrast"]:
        return joint_design(spec.terms)[self.unit(spec)]

    def _transposed(self, spec: Specification, rows: Array) -> Float[Array, "value column"]:
        """Φᵀ times a (block, slot, column) array."""
        product = jnp.einsum("csr,csv,csq->rvq", self._loadings(spec), self.basis, rows)
        return product.reshape(-1, rows.shape[-1])

    def _eliminate(self, spec: Specification, lower: Array) -> Eliminated:
        loadings, solved = self._loadings(spec), cho_solve(lower, self.columns)
        size = loadings.shape[-1] * self.basis.shape[-1]
        if spec.replicates is None:
            # A cluster is one unit, so its share of A is a Kronecker product.
            white, row = solve_lower(lower, self.basis), loadings[:, 0]
            within = white.transpose(0, 2, 1) @ white
            precision = jnp.einsum("crt,cvw->rvtw", row[:, :, None] * row[:, None], within)
        else:
            features = loadings[..., None] * self.basis[:, :, None]
            white = solve_lower(lower, features.reshape(*self.used.shape, size))
            precision = jnp.einsum("csv,csw->vw", white, white)
        cross = self._transposed(spec, solved)
        summary = self.gram(2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum(), solved)
        return Eliminated(summary, precision.reshape(size, size), cross)

    def _system(self, spec: Specification, eliminated: Eliminated) -> Woodbury:
        priors = [jnp.exp(self.plan.log_variances(term.kernel)) for term in spec.terms]
        return Woodbury.of(eliminated, [term.count for term in spec.terms], priors)


def by_term(fields: Float[Array, "field site"], terms: list[Term]) -> list[Array]:
    return jnp.split(fields, np.cumsum([term.count for term in terms])[:-1])


class RowEngine(Engine):
    """One Cholesky factor of the covariance of all rows."""

    plan: DensePlan
    columns: Float[np.ndarray, "row column"]

    @classmethod
    def of(cls, spec: Specification) -> "RowEngine":
        return cls(Exact().prepare(spec.sites, spec.kernels()), linear_columns(spec).T)

    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        return self.plan.tabulated(kernels[index])

    def needs(self, spec: Specification) -> list[set[str]]:
        return [set(free_parameters([spec.terms, spec.residual, spec.replicates]))]

    def piece(self, index: int, spec: Specification) -> Gram:
        return self._summary(cholesky(functools.reduce(jnp.add, self._covariances(spec))))

    def join(self, spec: Specification, pieces: list[Gram]) -> Gram:
        return pieces[0]

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        covariances = self._covariances(spec)
        lower = cholesky(functools.reduce(jnp.add, covariances))
        residual = self.columns @ jnp.append(-coefficients(self._summary(lower).gram), 1.0)
        residual -= cholesky(covariances[-1]) @ noise.take(len(residual))
        loadings = [jnp.asarray(term.design())[spec.row_unit] for term in spec.terms]
        priors = [self.plan.square_root(term.kernel) for term in spec.terms]
        parts = list(zip(loadings, priors, strict=True))
        drawn = [prior.apply(noise.take(z.shape[1], prior.white_size)) for z, prior in parts]
        for loading, fields in zip(loadings, drawn, strict=True):
            residual -= (loading * fields.T[spec.row_site]).sum(axis=1)
        weights = cho_solve(lower, residual)[:, None]
        return [
            fields + (loading * weights).T @ prior.covariance[spec.row_site]
            for fields, (loading, prior) in zip(drawn, parts, strict=True)
        ]

    def less(self, spec: Specification, shift: Float[Array, " row"]) -> Engine:
        columns: Any = jnp.asarray(self.columns).at[:, -1].add(-shift)
        return dataclasses.replace(self, columns=columns)

    def _covariances(self, spec: Specification) -> list[Any]:
        """Each term's covariance between the rows, then the residual's."""
        loadings = [jnp.asarray(term.design())[spec.row_unit] for term in spec.terms]
        across = [*(z @ z.T for z in loadings), across_units(spec, spec.row_unit)]
        return [
            between * self.plan.covariance(kernel)[spec.row_site][:, spec.row_site]
            for between, kernel in zip(across, spec.kernels(), strict=True)
        ]

    def _summary(self, lower: Array) -> Gram:
        white = solve_lower(lower, self.columns)
        return Gram(2 * jnp.log(jnp.diagonal(lower)).sum(), white.T @ white)
