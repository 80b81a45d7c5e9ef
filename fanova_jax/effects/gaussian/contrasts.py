"""The engine for units that share their sites, but for some missing values.

Each group of `reduction` is one system over the sites, and so is the scatter. A missing value is
one more coefficient with a flat prior, on a column that is one at its hole: integrating it out
gives the likelihood of the observed values exactly, and keeps the structure.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.effects.gaussian.marginal import Engine, Noise, Summary, linear_columns
from fanova_jax.effects.gaussian.reduction import Reduction, least_squares
from fanova_jax.effects.terms import Specification
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.linalg import cholesky, solve_lower
from fanova_jax.solvers.base import Factor, Geometry
from fanova_jax.solvers.conjugate import conjugate_gradients


class Holes(NamedTuple):
    """The missing values, each as a position among the distinct units and sites that have any."""

    units: Int[np.ndarray, " distinct_unit"]
    sites: Int[np.ndarray, " distinct_site"]
    unit: Int[np.ndarray, " hole"]
    site: Int[np.ndarray, " hole"]


class Split(NamedTuple):
    """For each group and then the scatter, its part of the columns and of each hole's unit."""

    columns: tuple[Float[AnyArray, "column copy field site"], ...]
    holes: tuple[Float[AnyArray, "copy field distinct_unit"], ...]
    covariance: Float[AnyArray, "contrast contrast"]
    log_determinant: Float[AnyArray, ""]


class ContrastEngine(Engine):
    """See the module.

    Attributes:
        geometries: one for each group, and last the one for the scatter and the priors.
        active: for each of those, the columns that do not vanish in it.
        data: the split if it is fixed, or else the columns by unit and site.
        approximate: whether a factor only approximates the sum of the priors' covariances.
    """

    reduction: Reduction
    geometries: tuple[Geometry, ...]
    holes: Holes
    data: Split | Float[np.ndarray, "column unit site"]
    active: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    approximate: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        spec: Specification,
        case: Specification,
        reduction: Reduction,
        geometries: Sequence[Geometry],
        approximate: bool,
    ) -> "ContrastEngine":
        """`case` is the specification with generic values bound."""
        grid = spec.on_grid(linear_columns(spec))
        unit, site = np.nonzero(spec.on_grid(np.ones(len(spec.y))) == 0)
        (units, unit), (sites, site) = (np.unique(own, return_inverse=True) for own in (unit, site))
        holes = Holes(units, sites, unit, site)
        split = _split(reduction, case, grid, holes)
        sizes = np.abs(grid).max(axis=(1, 2))
        shown = [np.abs(part).max(axis=(1, 2, 3)) > 1e-13 * sizes for part in split.columns]
        active = tuple((*np.flatnonzero(own[:-1]).tolist(), len(grid) - 1) for own in shown)
        if free_parameters(spec.replicates):
            return cls(reduction, tuple(geometries), holes, grid, active, approximate)
        *parts, scatter = (part[list(own)] for part, own in zip(split.columns, active, strict=True))
        count, rows, _, length = scatter.shape
        if not len(unit) and rows > count * length:
            # Only the scatter's cross-products matter, and a triangle has the same.
            triangle = np.linalg.qr(scatter.swapaxes(0, 1).reshape(rows, -1), mode="r")
            scatter = np.reshape(triangle, (-1, count, 1, length)).swapaxes(0, 1)
        split = split._replace(columns=(*parts, scatter))
        return cls(reduction, tuple(geometries), holes, split, active, approximate)

    @property
    def _spare(self) -> int:
        """The scatter's degrees of freedom."""
        return self.reduction.basis.shape[0] - self.reduction.basis.shape[1]

    def needs(self, spec: Specification) -> list[set[str]]:
        terms = [[spec.terms[term] for term in group.terms] for group in self.reduction.groups]
        terms += [[]] if self._spare else []
        return [set(free_parameters([own, spec.residual, spec.replicates])) for own in terms]

    def piece(self, index: int, spec: Specification) -> Summary:
        split = self._split(spec)
        return self._summary(index, self._factor(index, spec, split), split)

    def join(self, spec: Specification, pieces: list[Summary]) -> Summary:
        lower, cross, gram = self._without_holes(dict(enumerate(pieces)))
        log_determinant = sum(piece.log_determinant for piece in pieces)
        return Summary(log_determinant + 2 * jnp.log(jnp.diagonal(lower)).sum(), gram)

    def draw(
        self, spec: Specification, coefficients: Callable[..., Array], noise: Noise
    ) -> list[Array]:
        """Draw b and the holes, then the terms by Matheron's rule: f = f₀ + K Bᵀ C⁻¹ (y − y₀)."""
        split, groups, holes = self._split(spec), self.reduction.groups, self.holes
        factors = [self._factor(index, spec, split) for index in range(len(groups))]
        informative = self._spare and (len(self.active[-1]) > 1 or len(holes.unit))
        needed = factors + ([self._factor(len(groups), spec, split)] if informative else [])
        summaries = {i: self._summary(i, factor, split) for i, factor in enumerate(needed)}
        lower, cross, gram = self._without_holes(summaries)
        mix = jnp.append(-coefficients(gram), 1.0)
        filled = solve_lower(lower, noise.take(len(lower)) - cross @ mix, transposed=True)
        fills = jnp.zeros((len(holes.units), len(spec.sites)))
        fills = fills.at[holes.unit, holes.sites[holes.site]].set(filled)
        data = jnp.concatenate(
            [
                (jnp.tensordot(mix[np.array(active)], columns, 1) + own @ fills).reshape(
                    -1, len(spec.sites)
                )
                for active, columns, own in zip(
                    self.active[:-1], split.columns[:-1], split.holes[:-1], strict=True
                )
            ]
        )
        loadings = [*self.reduction.loadings(spec), cholesky(jnp.asarray(split.covariance))]
        priors = [self.geometries[-1].colouring(kernel) for kernel in spec.kernels()]
        parts = list(zip(loadings, priors, strict=True))
        drawn = [prior.colour(noise.take(b.shape[1], prior.white_size)) for b, prior in parts]
        gap = data - sum(loading @ own for loading, own in zip(loadings, drawn, strict=True))

        def solve(rows: Array) -> Array:
            pairs = zip(factors, groups, strict=True)
            solved = [factor.solve(group.of(rows)) for factor, group in pairs]
            return jnp.concatenate([own.reshape(-1, rows.shape[1]) for own in solved])

        def multiply(rows: Array) -> Any:
            return sum(b @ prior.multiply(b.T @ rows) for b, prior in parts)

        # Matheron's rule magnifies a mismatch between C⁻¹ and the priors, so solve with the latter.
        weights = conjugate_gradients(multiply, gap, solve) if self.approximate else solve(gap)
        pairs = zip(drawn[:-1], parts[:-1], strict=True)
        return [own + prior.multiply(b.T @ weights) for own, (b, prior) in pairs]

    def _split(self, spec: Specification) -> Split:
        if isinstance(self.data, Split):
            return self.data
        split = _split(self.reduction, spec, self.data, self.holes)
        pairs = zip(split.columns, self.active, strict=True)
        return split._replace(columns=tuple(part[np.array(own)] for part, own in pairs))

    def _factor(self, index: int, spec: Specification, split: Split) -> Factor:
        kernels = spec.kernels()
        if index == len(self.reduction.groups):
            return self.geometries[index].factor(kernels[-1:], [jnp.ones((1, 1))])
        group = self.reduction.groups[index]
        weights = self.reduction.weights(spec, group, split.covariance)
        return self.geometries[index].factor([kernels[t] for t in (*group.terms, -1)], weights)

    def _summary(self, index: int, factor: Factor, split: Split) -> Summary:
        """A group's share of log |Σ|, and of the Gram matrix of the holes and its columns."""
        groups, columns = self.reduction.groups, jnp.asarray(split.columns[index])
        copies = groups[index].copies if index < len(groups) else self._spare
        log_determinant = copies * factor.log_determinant()
        if index == 0:
            log_determinant += columns.shape[-1] * split.log_determinant
        if not len(self.holes.unit):
            return Summary(log_determinant, factor.gram(columns))
        return Summary(
            log_determinant, _gram_with_holes(factor, columns, split.holes[index], self.holes)
        )

    def _without_holes(self, summaries: dict[int, Summary]) -> tuple[Array, Array, Array]:
        """With the Gram matrix [[M, C], [Cᵀ, G]]: L = chol M, L⁻¹ C, and G − Cᵀ M⁻¹ C."""
        holes, size = len(self.holes.unit), self.active[0][-1] + 1
        precision, cross = jnp.zeros((holes, holes)), jnp.zeros((holes, size))
        gram = jnp.zeros((size, size))
        for index, (_, own) in summaries.items():
            place = np.eye(size)[list(self.active[index])]
            precision += own[:holes, :holes]
            cross += own[:holes, holes:] @ place
            gram += place.T @ own[holes:, holes:] @ place
        if not holes:
            return precision, cross, gram
        lower = cholesky(precision)
        cross = solve_lower(lower, cross)
        return lower, cross, gram - cross.T @ cross


def _split(reduction: Reduction, spec: Specification, grid: Any, holes: Holes) -> Split:
    count, units, sites = grid.shape
    columns = least_squares(
        reduction.basis, spec.replicates, grid.swapaxes(0, 1).reshape(units, -1)
    )
    parts = [*(group.of(columns.contrasts) for group in reduction.groups), columns.scatter[:, None]]
    shaped = tuple(p.reshape(*p.shape[:2], count, sites).transpose(2, 0, 1, 3) for p in parts)
    impulses = least_squares(
        reduction.basis, spec.replicates, 1.0 * (holes.units[None] == np.arange(units)[:, None])
    )
    spread = (
        *(group.of(impulses.contrasts) for group in reduction.groups),
        impulses.scatter[:, None],
    )
    return Split(shaped, spread, columns.covariance, columns.log_determinant)


def _gram_with_holes(factor: Factor, columns: Array, loadings: AnyArray, holes: Holes) -> Array:
    _, _, fields, sites = columns.shape
    impulses = jax.nn.one_hot(holes.sites, sites)
    if fields > 1:
        own = loadings[..., holes.unit].transpose(2, 0, 1)[..., None]
        return factor.gram(jnp.concatenate([own * impulses[holes.site][:, None, None], columns]))
    # Independent contrasts share C⁻¹, so one solve for each site serves all the holes there.
    inverse, across = factor.solve(impulses[:, None])[:, 0], loadings[:, 0]
    precision = (across.T @ across)[holes.unit][:, holes.unit]
    precision *= inverse[:, holes.sites][holes.site][:, holes.site]
    by_unit = jnp.einsum("cu,acs->aus", across, columns[:, :, 0] @ inverse.T)
    cross = by_unit[:, holes.unit, holes.site].T
    return jnp.block([[precision, cross], [cross.T, factor.gram(columns)]])
