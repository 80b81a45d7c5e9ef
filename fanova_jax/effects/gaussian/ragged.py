"""The engines for units with sites of their own.

`EliminationEngine` factorises each unit's residual covariance, so that its cost is linear in the
number of units, and is left with one system for the terms. `RowEngine` factorises the covariance of
all rows at once, which is cheaper where hardly any site is shared.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.marginal import DrawB, Engine, Gram, linear_columns
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.linalg import LU, cho_solve, cholesky, invert_lower, solve_lower
from fanova_jax.solvers.exact import DensePlan, Exact
from fanova_jax.solvers.pairs import Pairs
from fanova_jax.solvers.spectral import SinePlan

# Adding a number at an index costs about as much as so many steps of a matrix product.
SCATTER_COST = 10


def clusters(spec: Specification) -> Int[np.ndarray, "cluster slot"]:
    """The rows of each set of units with correlated residuals, padded with −1."""
    label = spec.series()
    _, cluster, sizes = np.unique(label[spec.row_unit], return_inverse=True, return_counts=True)
    rows = np.full((len(sizes), sizes.max()), -1)
    rows[np.arange(sizes.max())[None] < sizes[:, None]] = np.argsort(cluster, kind="stable")
    return rows


def _across_units(spec: Specification, unit: Int[AnyArray, "... slot"]) -> Any:
    """R between each two slots."""
    first, second = unit[..., :, None], unit[..., None, :]
    if spec.replicates is None:
        return (first == second) * jnp.asarray(spec.unit_sd)[first] ** 2
    root = jnp.asarray(spec.replicates.matrix())
    return (root @ root.T)[first, second]


class Eliminated(NamedTuple):
    """With Φ the map from the terms' values to the rows, D the columns and E the residual's
    covariance: log |E| and Dᵀ E⁻¹ D, then Φᵀ E⁻¹ Φ and Φᵀ E⁻¹ D."""

    summary: Gram
    precision: Float[Array, "value value"]
    cross: Float[Array, "value column"]


class EliminationEngine(Engine):
    """Woodbury's identity on the terms' values at all sites, or on their sine coefficients.

    Attributes:
        basis: for each slot of each cluster, the weights on one function's values.
        site: the one value that each slot reads, where the values are those at the sites.
    """

    plan: DensePlan | SinePlan
    pairs: Pairs
    rows: Int[np.ndarray, "cluster slot"]
    used: Bool[np.ndarray, "cluster slot"]
    basis: Float[np.ndarray, "cluster slot value"]
    columns: Float[np.ndarray, "cluster slot column"]
    site: Int[np.ndarray, "cluster slot"] | None

    @classmethod
    def of(cls, spec: Specification, sines: SinePlan | None) -> "EliminationEngine":
        rows, kernels = clusters(spec), spec.kernels()
        used = rows >= 0
        rows = np.where(used, rows, rows[:, :1])
        site = spec.row_site[rows]
        functions = np.eye(len(spec.sites)) if sines is None else sines.functions
        return cls(
            plan=sines or Exact().prepare(spec.sites, kernels[:-1]),
            pairs=Pairs.between(spec.sites, site[:, :, None], site[:, None], kernels[-1:]),
            rows=rows,
            used=used,
            basis=functions[site] * used[..., None],
            columns=linear_columns(spec).T[rows] * used[..., None],
            site=site if sines is None else None,
        )

    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        return self.plan.tabulated(kernels[index]) if index < len(kernels) - 1 else None

    def needs(self, spec: Specification) -> list[set[str]]:
        roots = [term.loadings for term in spec.terms]
        return [set(free_parameters([roots, spec.residual, spec.replicates]))]

    def piece(self, index: int, spec: Specification) -> Eliminated:
        return self._eliminate(spec, self._residual_factor(spec))

    def join(self, spec: Specification, pieces: list[Eliminated]) -> Gram:
        return self._summary(pieces[0], *self._system(spec, pieces[0]))

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        """Matheron's rule: u = u₀ + (I + K A)⁻¹ K Φᵀ E⁻¹ (y − X b − Φ u₀ − e₀)."""
        lower = self._residual_factor(spec)
        eliminated = self._eliminate(spec, lower)
        lu, multiply = self._system(spec, eliminated)
        mix = jnp.append(-coefficients(self._summary(eliminated, lu, multiply).gram), 1.0)
        priors = []
        for term in spec.terms:
            white = noise.take(term.count, self.basis.shape[-1])
            if isinstance(self.plan, SinePlan):
                priors.append(white * self.plan.square_root(term.kernel).amplitude[None])
            else:
                priors.append(self.plan.square_root(term.kernel).apply(white))
        prior = jnp.concatenate(priors).reshape(-1, 1)
        errors = solve_lower(lower, noise.take(*self.used.shape, 1), transposed=True)
        residual = eliminated.cross @ mix[:, None] - eliminated.precision @ prior
        values = prior + lu.solve(multiply(residual - self._transposed(spec, errors)))
        values = values.reshape(-1, self.basis.shape[-1])
        if isinstance(self.plan, SinePlan):
            values = self.plan.synthesise(values)
        return jnp.split(values, np.cumsum([term.count for term in spec.terms])[:-1])

    def less(self, spec: Specification, shift: Float[Array, " row"]) -> Engine:
        columns: Any = jnp.asarray(self.columns).at[..., -1].add(-shift[self.rows] * self.used)
        return dataclasses.replace(self, columns=columns)

    def _unit(self, spec: Specification) -> Int[AnyArray, "cluster slot"]:
        return jnp.asarray(spec.row_unit)[self.rows]

    def _residual_factor(self, spec: Specification) -> Float[Array, "cluster slot slot"]:
        covariance = self.pairs.spread(self.pairs.distinct(spec.kernels()[-1]))
        both = self.used[:, :, None] & self.used[:, None]
        padding = jnp.eye(self.used.shape[1])[None]
        return cholesky(
            jnp.where(both, covariance * _across_units(spec, self._unit(spec)), padding)
        )

    def _loadings(self, spec: Specification) -> Float[Array, "cluster slot contrast"]:
        return jnp.concatenate([term.design() for term in spec.terms], axis=1)[self._unit(spec)]

    def _transposed(self, spec: Specification, rows: Array) -> Float[Array, "value column"]:
        """Φᵀ times a (cluster, slot, column) array."""
        loadings = self._loadings(spec)
        if self.site is None:
            product = jnp.einsum("csr,csv,csq->rvq", loadings, self.basis, rows)
        else:
            shares = (loadings * self.used[..., None])[..., None] * rows[:, :, None]
            blank = jnp.zeros((self.basis.shape[-1], *shares.shape[2:]))
            product = blank.at[self.site].add(shares).swapaxes(0, 1)
        return product.reshape(-1, rows.shape[-1])

    def _eliminate(self, spec: Specification, lower: Array) -> Eliminated:
        loadings, solved = self._loadings(spec), cho_solve(lower, self.columns)
        values, slots = self.basis.shape[-1], self.used.shape[1]
        size = loadings.shape[-1] * values
        if self.site is not None and SCATTER_COST * slots**2 < values**2:
            # Each pair of slots adds to one pair of sites, and most pairs of sites get nothing.
            white = invert_lower(lower) * self.used[:, None]
            inverse = white.mT @ white
            both = loadings[:, :, None, :, None] * loadings[:, None, :, None]
            pair = self.site[:, :, None] * values + self.site[:, None]
            blank = jnp.zeros((values**2, *both.shape[3:]))
            total = blank.at[pair].add(inverse[..., None, None] * both)
            precision = total.reshape(values, values, *both.shape[3:]).transpose(2, 0, 3, 1)
        elif spec.replicates is None:
            # A cluster is one unit, so its share of A is a Kronecker product.
            white, row = solve_lower(lower, self.basis), loadings[:, 0]
            within = white.transpose(0, 2, 1) @ white
            precision = jnp.einsum("crt,cvw->rvtw", row[:, :, None] * row[:, None], within)
        else:
            features = loadings[..., None] * self.basis[:, :, None]
            white = solve_lower(lower, features.reshape(*self.used.shape, size))
            precision = jnp.einsum("csv,csw->vw", white, white)
        log_determinant = 2 * jnp.log(jnp.diagonal(lower, axis1=1, axis2=2)).sum()
        summary = Gram(log_determinant, jnp.einsum("csq,csp->qp", self.columns, solved))
        return Eliminated(summary, precision.reshape(size, size), self._transposed(spec, solved))

    def _system(self, spec: Specification, eliminated: Eliminated) -> tuple[LU, Any]:
        """The LU factors of I + K A, and the product with K."""
        plan, stops = self.plan, np.cumsum([term.count for term in spec.terms])

        def multiply(columns: Array) -> Array:
            blocks = jnp.split(columns.reshape(stops[-1], -1, columns.shape[1]), stops[:-1])
            products = [
                jnp.exp(plan.log_variances(term.kernel))[None, :, None] * block
                if isinstance(plan, SinePlan)
                else plan.covariance(term.kernel)[None] @ block
                for term, block in zip(spec.terms, blocks, strict=True)
            ]
            return jnp.concatenate(products).reshape(columns.shape)

        precision = eliminated.precision
        return LU.of(jnp.eye(len(precision)) + multiply(precision)), multiply

    def _summary(self, eliminated: Eliminated, lu: LU, multiply: Any) -> Gram:
        (log_determinant, gram), _, cross = eliminated
        explained = cross.T @ lu.solve(multiply(cross))
        return Gram(log_determinant + lu.log_determinant(), gram - explained)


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
        across = [*(z @ z.T for z in loadings), _across_units(spec, spec.row_unit)]
        return [
            between * self.plan.covariance(kernel)[spec.row_site][:, spec.row_site]
            for between, kernel in zip(across, spec.kernels(), strict=True)
        ]

    def _summary(self, lower: Array) -> Gram:
        white = solve_lower(lower, self.columns)
        return Gram(2 * jnp.log(jnp.diagonal(lower)).sum(), white.T @ white)
