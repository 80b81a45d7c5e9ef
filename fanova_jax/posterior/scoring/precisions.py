"""A model seen as one normal vector over its rows, with the covariance Σ = Σₜ Zₜ Zₜᵀ ⊗ Kₜ.

The vector is the predictor less the trend, and for a Gaussian response the predictor is the data.
Leaving rows out is then conditioning on the others, for which the blocks of P = Σ⁻¹ suffice.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.design.columns import group_rows
from fanova_jax.effects import batched
from fanova_jax.effects.batched import Covariances, Matrices, inverse
from fanova_jax.effects.components import Component, Term
from fanova_jax.effects.gaussian.reduction import Reduction, generic_cases, reduce_design
from fanova_jax.kernels.levels import Diagonal, IdentityLoadings
from fanova_jax.posterior.fitted import Fitted, NormalVector

Across = Float[np.ndarray, "#draw unit unit"]


class Covariance:
    """Σ. With `shared` it holds all terms; without, those that units share stay at their draws.

    Attributes:
        nugget: the share of its variance that is added as white noise.
        cluster: for each unit, a number that it shares with all that Σ ties it to.
    """

    def __init__(self, fitted: Fitted, shared: bool, nugget: float) -> None:
        self.fitted, self.spec, self.shared, self.nugget = fitted, fitted.spec, shared, nugget
        self.components = fitted.normal_components(shared)
        self.cluster = self.spec.series() * (not shared)

    def design(self, part: Component, state: NormalVector, units: Any = slice(None)) -> Across:
        """Z at each draw, for some units."""
        if part.is_identity or isinstance(part.loadings, Diagonal):
            sds = batched.unit_sds(part.loadings, state.values)[:, units]
            return sds[..., None] * np.eye(sds.shape[1])
        matrices = batched.loading_matrices(part.loadings, state.values, len(state.vector))
        if isinstance(part, Term):
            return matrices[:, part.level[units]] * part.weight[units, None]
        return matrices[:, units]

    def across(self, part: Component, state: NormalVector, units: Any = slice(None)) -> Across:
        """Z Zᵀ."""
        design = self.design(part, state, units)
        return design @ design.swapaxes(1, 2)

    def reduction(self) -> Reduction:
        """Of the terms that units share."""
        if self.shared:
            return reduce_design(generic_cases(self.spec))
        return Reduction(np.zeros((self.spec.units, 0)), (), ())


class Batch(NamedTuple):
    """Groups of one size. Those of one `kind` share their P_GG; `gradient` is (P v)_G."""

    rows: Int[np.ndarray, "group member"]
    kind: Int[np.ndarray, " group"]
    precision: Float[np.ndarray, "draw kind member member"]
    gradient: Float[np.ndarray, "draw group member"]


class Patch:
    """Some rows, and the groups among them that are scored.

    Args:
        group: for each of the rows, its group; −1 if it is only conditioned on.

    Attributes:
        flops, width: about the operations and the numbers that one draw takes.
    """

    flops: float
    width: float

    def __init__(self, sigma: Covariance, rows: np.ndarray, group: np.ndarray) -> None:
        spec, scored = sigma.spec, np.flatnonzero(group >= 0)
        self.sigma, self.rows = sigma, rows
        self.sites, self.site = np.unique(spec.row_site[rows], return_inverse=True)
        self.unit = spec.row_unit[rows]
        self.members = [scored[members] for members in _by_size(group[scored])]

    def batches(self, state: NormalVector) -> Iterator[Batch]:
        raise NotImplementedError

    @cached_property
    def _covariances(self) -> list[Covariances]:
        sites = self.sigma.spec.sites[self.sites]
        return [Covariances.among(part.kernel, sites) for part in self.sigma.components]

    def _kernels(self, state: NormalVector) -> tuple[list[Matrices], Float[np.ndarray, "draw 1 1"]]:
        """Each Kₜ, and the nugget."""
        pairs = zip(self._covariances, state.constants.T, strict=True)
        kernels = [at(state.values, len(c)) + c[:, None, None] for at, c in pairs]
        variance = sum(kernel[:, :1, :1] for kernel in kernels) + 1e-3 * self.sigma.spec.spread**2
        return kernels, self.sigma.nugget * np.asarray(variance)


class DensePatch(Patch):
    def __init__(self, sigma: Covariance, rows: np.ndarray, group: np.ndarray) -> None:
        super().__init__(sigma, rows, group)
        self.width = 2.0 * len(rows) ** 2
        self.flops = 2.0 * len(rows) ** 3 + 100.0 * len(sigma.components) * len(rows) ** 2

    def batches(self, state: NormalVector) -> Iterator[Batch]:
        units, unit = np.unique(self.unit, return_inverse=True)
        kernels, nugget = self._kernels(state)
        covariance = nugget * np.eye(len(unit))
        for part, along in zip(self.sigma.components, kernels, strict=True):
            across = self.sigma.across(part, state, units)
            spread = along.take(self.site, axis=1).take(self.site, axis=2)
            covariance += across.take(unit, axis=1).take(unit, axis=2) * spread
        precision = inverse(covariance)
        gradient = (precision @ state.vector[:, self.rows, None])[..., 0]
        for members in self.members:
            blocks = precision[:, members[:, :, None], members[:, None]]
            yield Batch(self.rows[members], np.arange(len(members)), blocks, gradient[:, members])


class GridPatch(Patch):
    """For units that share their sites, but for a few missing values.

    With the notation of `reduction`, A = V Uᵀ R⁻¹ and Q = R⁻¹ − Aᵀ V⁻¹ A, the whole grid has
    P = Q ⊗ K_residual⁻¹ + Aᵀ C⁻¹ A, where C has a block for each group of contrasts. Without the
    missing values h it is P − P_·h P_hh⁻¹ P_h·.
    """

    def __init__(
        self, sigma: Covariance, rows: np.ndarray, group: np.ndarray, reduction: Reduction
    ) -> None:
        super().__init__(sigma, rows, group)
        self.reduction, self.shape = reduction, (sigma.spec.units, len(self.sites))
        observed = np.zeros(self.shape, bool)
        observed[self.unit, self.site] = True
        self.missing = np.argwhere(~observed)
        (units, sites), missing = self.shape, len(self.missing)
        sizes = [sites, *(g.fields * sites for g in reduction.groups)]
        kinds = units if missing or sigma.spec.replicates else len(sizes)
        self.width = sum(3.0 * size**2 for size in sizes)
        self.width += sites * (kinds * sites + 3 * units * (missing + 1))
        self.flops = sum(2.0 * size**3 + 200 * size**2 for size in sizes) + kinds * sites**3
        self.flops += 6.0 * (missing + 1) * units * sites * (sites + missing + 30) + 2 * missing**3
        if sigma.spec.replicates:
            self.width, self.flops = self.width + 3 * units**2, self.flops + 4.0 * units**3

    def batches(self, state: NormalVector) -> Iterator[Batch]:
        basis, groups = self.reduction.basis, self.reduction.groups
        (_, sites), count, missing = self.shape, len(state.vector), self.missing
        kernels, nugget = self._kernels(state)
        sigma, spec = self.sigma, self.sigma.spec
        loadings = [sigma.design(term, state) for term in spec.terms if sigma.shared]
        residual = sum(kernels[len(loadings) :], nugget * np.eye(sites))
        residual_inverse = inverse(residual)
        across = inverse(sigma.across(spec.per_unit[0], state)) if spec.replicates else None
        own = spec.per_unit[0].loadings if spec.per_unit else IdentityLoadings(spec.units)
        alone = batched.unit_sds(own, state.values)[..., None] ** -2.0
        weighted = alone * basis if across is None else across @ basis
        variance = np.linalg.inv(basis.T @ weighted)
        fit = variance @ weighted.swapaxes(1, 2)
        q_diagonal = alone[..., 0] if across is None else np.diagonal(across, axis1=1, axis2=2)
        q_diagonal = q_diagonal - (weighted * fit.swapaxes(1, 2)).sum(axis=2)
        roots = [np.linalg.pinv(basis) @ loading for loading in loadings]
        inverses, fits = [], []
        for group in groups:
            run = slice(group.start, group.start + group.fields)
            covariance = _kron(variance[:, run, run], residual)
            for term in group.terms:
                root = roots[term][:, run]
                covariance += _kron(root @ root.swapaxes(1, 2), kernels[term])
            inverses.append(inverse(covariance))
            fits.append(np.asarray(group.of(fit.swapaxes(0, 1))).transpose(2, 0, 1, 3))

        # P times the vector and an impulse at each missing value: (draw, column, unit, site).
        grid = np.zeros((count, len(missing) + 1, *self.shape))
        grid[:, 0, self.unit, self.site] = state.vector[:, self.rows]
        grid[:, 1 + np.arange(len(missing)), missing[:, 0], missing[:, 1]] = 1.0
        weighted_grid = alone[:, None] * grid if across is None else across[:, None] @ grid
        within = weighted_grid - weighted[:, None] @ (fit[:, None] @ grid)
        applied = within @ residual_inverse[:, None]
        for share, precision in zip(fits, inverses, strict=True):
            share = share.reshape(len(share), 1, -1, share.shape[-1])
            solved = (share @ grid).reshape(count, -1, precision.shape[-1]) @ precision
            applied += share.swapaxes(2, 3) @ solved.reshape(count, grid.shape[1], -1, sites)

        first, kind = _kinds(q_diagonal, fits)
        blocks = q_diagonal[:, first, None, None] * residual_inverse[:, None]
        for share, precision in zip(fits, inverses, strict=True):
            fields, share = share.shape[2], share[..., first]
            outer = np.einsum("dcfu,dcgu->dufg", share, share)
            products = outer.reshape(len(share), len(first), -1)
            pieces = precision.reshape(count, fields, sites, fields, sites).swapaxes(2, 3)
            blocks += (products @ pieces.reshape(count, fields**2, -1)).reshape(blocks.shape)
        gradient = applied[:, 0]
        if len(missing):
            at_missing = applied[:, :, missing[:, 0], missing[:, 1]]
            lower = np.linalg.cholesky(at_missing[:, 1:])
            cross = batched.solve_lower(lower, applied[:, 1:].reshape(count, len(missing), -1))
            filled = batched.solve_lower(lower, at_missing[:, 0, :, None]).swapaxes(1, 2) @ cross
            cross = cross.reshape(count, len(missing), *self.shape).swapaxes(1, 2)
            gradient, blocks = gradient - filled.reshape(gradient.shape), blocks[:, kind]
            blocks, kind = blocks - cross.swapaxes(2, 3) @ cross, np.arange(len(kind))
        for members in self.members:
            unit, site = self.unit[members], self.site[members]
            keys, shared = np.unique(np.c_[kind[unit[:, 0]], site], axis=0, return_inverse=True)
            precision = blocks[:, keys[:, :1, None], keys[:, 1:, None], keys[:, None, 1:]]
            yield Batch(self.rows[members], shared, precision, gradient[:, unit, site])


def _kron(across: np.ndarray, along: Matrices) -> Matrices:
    size = across.shape[1] * along.shape[1]
    return (across[:, :, None, :, None] * along[:, None, :, None]).reshape(-1, size, size)


def _kinds(q_diagonal: np.ndarray, fits: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One unit of each kind that has the same P_uu, and each unit's kind."""
    marks = [np.square(share).sum(axis=1) if share.shape[2] == 1 else share for share in fits]
    keys = np.vstack([x.reshape(-1, q_diagonal.shape[1]) for x in (q_diagonal, *marks)]).round(12)
    return np.unique(keys.T + 0.0, axis=0, return_index=True, return_inverse=True)[1:]


def _by_size(label: Int[np.ndarray, " row"]) -> list[Int[np.ndarray, "group member"]]:
    """The positions that share each label, with groups of one size stacked."""
    distinct, codes = np.unique(label, return_inverse=True)
    stacks: dict[int, list[np.ndarray]] = {}
    for members in group_rows(codes, len(distinct)):
        stacks.setdefault(len(members), []).append(members)
    return [np.array(stack) for stack in stacks.values()]
