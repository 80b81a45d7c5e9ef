"""The engine for units that share their sites, but for some missing values.

Each group of `reduction` is one system over the sites, and so are the within-cell residuals. A
missing value is one more coefficient with a flat prior, on a column that is one at its place:
integrating it out gives the likelihood of the observed values exactly, and keeps the structure.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.marginal import DrawB, Engine, Gram, linear_columns
from fanova_jax.effects.gaussian.reduction import Reduction, least_squares
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.linalg import cholesky, solve_lower
from fanova_jax.solvers.base import Factorisation, Plan, conjugate_gradients


class Missing(NamedTuple):
    """The missing values, each as a position among the distinct units and sites that have any."""

    units: Int[np.ndarray, " distinct_unit"]
    sites: Int[np.ndarray, " distinct_site"]
    unit: Int[np.ndarray, " missing"]
    site: Int[np.ndarray, " missing"]


class Split(NamedTuple):
    """For each group and then the residuals, its part of the columns and of the units with gaps."""

    columns: tuple[Float[AnyArray, "column copy field site"], ...]
    missing: tuple[Float[AnyArray, "copy field distinct_unit"], ...]
    covariance: Float[AnyArray, "contrast contrast"]
    log_determinant: Float[AnyArray, ""]


class ContrastEngine(Engine):
    """See the module.

    Attributes:
        plans: one for each group, and last the one for the residuals and the priors.
        active: for each of those, the columns that do not vanish in it.
        data: the split if it is fixed, or else the columns by unit and site.
        approximate: whether the factors only approximate the sum of the priors' covariances.
    """

    reduction: Reduction
    plans: tuple[Plan, ...]
    missing: Missing
    data: Split | Float[np.ndarray, "column unit site"]
    active: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        spec: Specification,
        case: Specification,
        reduction: Reduction,
        plans: Sequence[Plan],
        approximate: bool,
    ) -> "ContrastEngine":
        """`case` is the specification with generic values bound."""
        grid = spec.on_grid(linear_columns(spec))
        unit, site = np.nonzero(spec.on_grid(np.ones(len(spec.y))) == 0)
        units, unit = np.unique(unit, return_inverse=True)
        sites, site = np.unique(site, return_inverse=True)
        missing = Missing(units, sites, unit, site)
        split = _split(reduction, case, grid, missing)
        sizes = np.abs(grid).max(axis=(1, 2))
        shown = [np.abs(part).max(axis=(1, 2, 3)) > 1e-13 * sizes for part in split.columns]
        active = tuple((*np.flatnonzero(kept[:-1]).tolist(), len(grid) - 1) for kept in shown)
        if free_parameters(spec.replicates) or spec.tails:
            return cls(reduction, tuple(plans), missing, grid, active, approximate)
        *parts, within = (x[list(kept)] for x, kept in zip(split.columns, active, strict=True))
        count, rows, _, length = within.shape
        if not len(unit) and rows > count * length:
            # Only the residuals' cross-products matter, and a triangle has the same.
            triangle = np.linalg.qr(within.swapaxes(0, 1).reshape(rows, -1), mode="r")
            within = np.reshape(triangle, (-1, count, 1, length)).swapaxes(0, 1)
        split = split._replace(columns=(*parts, within))
        return cls(reduction, tuple(plans), missing, split, active, approximate)

    @property
    def _residual_df(self) -> int:
        """The within-cell residuals' degrees of freedom."""
        return self.reduction.basis.shape[0] - self.reduction.basis.shape[1]

    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        return self.plans[-1].tabulated(kernels[index])

    def needs(self, spec: Specification) -> list[set[str]]:
        terms = [[spec.terms[term] for term in group.terms] for group in self.reduction.groups]
        terms += [[]] if self._residual_df else []
        return [set(free_parameters([read, spec.residual, spec.replicates])) for read in terms]

    def piece(self, index: int, spec: Specification) -> Gram:
        split = self._split(spec)
        return self._summary(index, self._factor(index, spec, split), split)

    def join(self, spec: Specification, pieces: list[Gram]) -> Gram:
        lower, cross, gram = self._without_missing(dict(enumerate(pieces)))
        log_determinant = sum(piece.log_determinant for piece in pieces)
        return Gram(log_determinant + 2 * jnp.log(jnp.diagonal(lower)).sum(), gram)

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        split = self._split(spec)
        factors, data = self._completed(spec, split, coefficients, noise)
        return self._fields(spec, factors, data, [cholesky(jnp.asarray(split.covariance))], noise)

    def _completed(
        self, spec: Specification, split: Split, coefficients: DrawB, noise: Noise
    ) -> tuple[list[Factorisation], Float[Array, "contrast site"]]:
        """The groups' factors, and their data given a draw of b and of the missing values."""
        groups, missing = self.reduction.groups, self.missing
        factors = [self._factor(index, spec, split) for index in range(len(groups))]
        informative = self._residual_df and (len(self.active[-1]) > 1 or len(missing.unit))
        needed = factors + ([self._factor(len(groups), spec, split)] if informative else [])
        summaries = {i: self._summary(i, factor, split) for i, factor in enumerate(needed)}
        lower, cross, gram = self._without_missing(summaries)
        mix = jnp.append(-coefficients(gram), 1.0)
        filled = solve_lower(lower, noise.take(len(lower)) - cross @ mix, transposed=True)
        fills = jnp.zeros((len(missing.units), len(spec.sites)))
        fills = fills.at[missing.unit, missing.sites[missing.site]].set(filled)
        each = zip(self.active[:-1], split.columns[:-1], split.missing[:-1], strict=True)
        grouped = (jnp.tensordot(mix[np.array(a)], x, 1) + gaps @ fills for a, x, gaps in each)
        return factors, jnp.concatenate([rows.reshape(-1, len(spec.sites)) for rows in grouped])

    def _fields(
        self,
        spec: Specification,
        factors: list[Factorisation],
        data: Float[Array, "contrast site"],
        errors: list[Float[AnyArray, "contrast field"]],
        noise: Noise,
    ) -> list[Array]:
        """By Matheron's rule, f = f₀ + K Bᵀ C⁻¹ (y − y₀).

        The `errors` are the loadings of fields with the residual's kernel. The result has the
        terms' fields, and then those of all errors but the last.
        """
        groups, loadings = self.reduction.groups, [*self.reduction.loadings(spec), *errors]
        priors = [self.plans[-1].square_root(kernel) for kernel in spec.kernels()]
        priors += priors[-1:] * (len(errors) - 1)
        parts = list(zip(loadings, priors, strict=True))
        drawn = [prior.apply(noise.take(b.shape[1], prior.white_size)) for b, prior in parts]
        residual = data - sum(loading @ part for loading, part in zip(loadings, drawn, strict=True))

        def solve(rows: Array) -> Array:
            pairs = zip(factors, groups, strict=True)
            solved = [factor.solve(group.of(rows)) for factor, group in pairs]
            return jnp.concatenate([part.reshape(-1, rows.shape[1]) for part in solved])

        def multiply(rows: Array) -> Any:
            return sum(b @ prior.multiply(b.T @ rows) for b, prior in parts)

        # Matheron's rule magnifies a mismatch between C⁻¹ and the priors, so solve with the latter.
        weights = (
            conjugate_gradients(multiply, residual, solve) if self.approximate else solve(residual)
        )
        pairs = zip(drawn[:-1], parts[:-1], strict=True)
        return [part + prior.multiply(b.T @ weights) for part, (b, prior) in pairs]

    def less(self, spec: Specification, shift: Float[Array, " row"]) -> Engine:
        grid: Any = jnp.asarray(self.data).at[-1, spec.row_unit, spec.row_site].add(-shift)
        return dataclasses.replace(self, data=dataclasses.replace(self, data=grid)._split(spec))

    def _split(self, spec: Specification) -> Split:
        if isinstance(self.data, Split):
            return self.data
        split = _split(self.reduction, spec, self.data, self.missing)
        pairs = zip(split.columns, self.active, strict=True)
        return split._replace(columns=tuple(part[np.array(kept)] for part, kept in pairs))

    def _factor(self, index: int, spec: Specification, split: Split) -> Factorisation:
        kernels = spec.kernels()
        if index == len(self.reduction.groups):
            return self.plans[index].factor(kernels[-1:], [jnp.ones((1, 1))])
        group = self.reduction.groups[index]
        weights = self.reduction.weights(spec, group, split.covariance)
        return self.plans[index].factor([kernels[t] for t in (*group.terms, -1)], weights)

    def _summary(self, index: int, factor: Factorisation, split: Split) -> Gram:
        """A group's share of log |Σ|, and of the Gram matrix of the missing values and columns."""
        groups, columns = self.reduction.groups, jnp.asarray(split.columns[index])
        copies = groups[index].copies if index < len(groups) else self._residual_df
        log_determinant = copies * factor.log_determinant()
        if index == 0:
            log_determinant += columns.shape[-1] * split.log_determinant
        if not len(self.missing.unit):
            return Gram(log_determinant, factor.gram(columns))
        gram = _gram_with_missing(factor, columns, split.missing[index], self.missing)
        return Gram(log_determinant, gram)

    def _without_missing(self, summaries: dict[int, Gram]) -> tuple[Array, Array, Array]:
        """With the Gram matrix [[M, C], [Cᵀ, G]]: L = chol M, L⁻¹ C, and G − Cᵀ M⁻¹ C."""
        missing, size = len(self.missing.unit), self.active[0][-1] + 1
        precision, cross = jnp.zeros((missing, missing)), jnp.zeros((missing, size))
        gram = jnp.zeros((size, size))
        for index, (_, share) in summaries.items():
            place = np.eye(size)[list(self.active[index])]
            precision += share[:missing, :missing]
            cross += share[:missing, missing:] @ place
            gram += place.T @ share[missing:, missing:] @ place
        if not missing:
            return precision, cross, gram
        lower = cholesky(precision)
        cross = solve_lower(lower, cross)
        return lower, cross, gram - cross.T @ cross


def _split(reduction: Reduction, spec: Specification, grid: Any, missing: Missing) -> Split:
    count, units, sites = grid.shape
    by_unit = grid.swapaxes(0, 1).reshape(units, -1)
    columns = least_squares(reduction.basis, spec, by_unit)
    parts = [*(group.of(columns.contrasts) for group in reduction.groups), columns.within[:, None]]
    shaped = tuple(p.reshape(*p.shape[:2], count, sites).transpose(2, 0, 1, 3) for p in parts)
    impulses = least_squares(
        reduction.basis, spec, 1.0 * (missing.units[None] == np.arange(units)[:, None])
    )
    spread = (*(g.of(impulses.contrasts) for g in reduction.groups), impulses.within[:, None])
    return Split(shaped, spread, columns.covariance, columns.log_determinant)


def _gram_with_missing(
    factor: Factorisation, columns: Array, loadings: AnyArray, missing: Missing
) -> Array:
    _, _, fields, sites = columns.shape
    impulses = jax.nn.one_hot(missing.sites, sites)
    if fields > 1:
        spread = loadings[..., missing.unit].transpose(2, 0, 1)[..., None]
        gaps = spread * impulses[missing.site][:, None, None]
        return factor.gram(jnp.concatenate([gaps, columns]))
    # Independent contrasts share C⁻¹, so one solve for each site serves all its missing values.
    inverse, across = factor.solve(impulses[:, None])[:, 0], loadings[:, 0]
    precision = (across.T @ across)[missing.unit][:, missing.unit]
    precision *= inverse[:, missing.sites][missing.site][:, missing.site]
    by_unit = jnp.einsum("cu,acs->aus", across, columns[:, :, 0] @ inverse.T)
    cross = by_unit[:, missing.unit, missing.site].T
    return jnp.block([[precision, cross], [cross.T, factor.gram(columns)]])
