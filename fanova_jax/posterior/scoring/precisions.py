"""Each group's share of the precision P = Σ⁻¹, by a dense inverse or by the design's contrasts.

Given all other rows, a group's part v of the normal vector has the covariance P_GG⁻¹, and lies
P_GG⁻¹ (P v)_G from its mean.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.effects.drawwise import Covariances, Matrices, inverse, solve_lower
from fanova_jax.effects.gaussian.reduction import Reduction
from fanova_jax.posterior.scoring.groups import by_size
from fanova_jax.posterior.scoring.views import AnovaView, State, View

# A sampled predictor need not have full rank. This share of its variance is added as white noise.
NUGGET = 1e-8


class Batch(NamedTuple):
    """Groups of one size. Those of one `kind` share their P_GG; `pull` is (P v)_G."""

    rows: Int[np.ndarray, "group member"]
    kind: Int[np.ndarray, " group"]
    precision: Float[np.ndarray, "draw kind member member"]
    pull: Float[np.ndarray, "draw group member"]


class Patch:
    """Some rows, and the groups among them that are scored.

    Args:
        group: for each of the rows, its group; −1 if it is only conditioned on.

    Attributes:
        flops, width: about the operations and the numbers that one draw takes.
    """

    flops: float
    width: float

    def __init__(self, view: View, rows: np.ndarray, group: np.ndarray) -> None:
        layout, scored = view.draws.layout, np.flatnonzero(group >= 0)
        self.view, self.rows = view, rows
        self.sites, self.site = np.unique(layout.row_site[rows], return_inverse=True)
        self.unit = layout.row_unit[rows]
        self.members = [scored[own] for own in by_size(group[scored])]

    def batches(self, state: State) -> Iterator[Batch]:
        raise NotImplementedError

    @cached_property
    def _covariances(self) -> list[Covariances]:
        sites = self.view.draws.layout.sites[self.sites]
        return [Covariances.among(kernel, sites) for kernel in self.view.kernels]

    def _kernels(self, state: State) -> tuple[list[Matrices], Float[np.ndarray, "draw 1 1"]]:
        """Each Kₜ, and the nugget."""
        pairs = zip(self._covariances, state.levels.T, strict=True)
        kernels = [own(state.values, len(level)) + level[:, None, None] for own, level in pairs]
        variance = sum((own[:, :1, :1] for own in kernels), np.full((len(state.gap), 1, 1), 1e-3))
        return kernels, NUGGET * variance * (self.view.family is not None)


class DensePatch(Patch):
    def __init__(self, view: View, rows: np.ndarray, group: np.ndarray) -> None:
        super().__init__(view, rows, group)
        self.width = 2.0 * len(rows) ** 2
        self.flops = 2.0 * len(rows) ** 3 + 100.0 * len(view.kernels) * len(rows) ** 2

    def batches(self, state: State) -> Iterator[Batch]:
        units, unit = np.unique(self.unit, return_inverse=True)
        kernels, nugget = self._kernels(state)
        covariance = nugget * np.eye(len(unit))
        for across, along in zip(self.view.across(state, units), kernels, strict=True):
            spread = along.take(self.site, axis=1).take(self.site, axis=2)
            covariance += across.take(unit, axis=1).take(unit, axis=2) * spread
        precision = inverse(covariance)
        pull = (precision @ state.gap[:, self.rows, None])[..., 0]
        for own in self.members:
            blocks = precision[:, own[:, :, None], own[:, None]]
            yield Batch(self.rows[own], np.arange(len(own)), blocks, pull[:, own])


class GridPatch(Patch):
    """For units that share their sites, but for a few holes.

    With the notation of `reduction`, A = V Uᵀ R⁻¹ and Q = R⁻¹ − Aᵀ V⁻¹ A, the whole grid has
    P = Q ⊗ K_residual⁻¹ + Aᵀ C⁻¹ A, where C has a block for each group of contrasts. Without the
    holes h it is P − P_·h P_hh⁻¹ P_h·.
    """

    view: AnovaView

    def __init__(
        self, view: AnovaView, rows: np.ndarray, group: np.ndarray, reduction: Reduction
    ) -> None:
        super().__init__(view, rows, group)
        self.reduction, self.shape = reduction, (len(view.pattern), len(self.sites))
        observed = np.zeros(self.shape, bool)
        observed[self.unit, self.site] = True
        self.holes = np.argwhere(~observed)
        (units, sites), holes = self.shape, len(self.holes)
        sizes = [sites, *(own.fields * sites for own in reduction.groups)]
        kinds = units if holes or view.fitted.spec.replicates else len(sizes)
        self.width = sum(3.0 * size**2 for size in sizes) + sites * (
            kinds * sites + 3 * units * (holes + 1)
        )
        self.flops = sum(2.0 * size**3 + 200 * size**2 for size in sizes) + kinds * sites**3
        self.flops += 6.0 * (holes + 1) * units * sites * (sites + holes + 30) + 2.0 * holes**3
        if view.fitted.spec.replicates:
            self.width, self.flops = self.width + 3 * units**2, self.flops + 4.0 * units**3

    def batches(self, state: State) -> Iterator[Batch]:
        basis, groups = self.reduction.basis, self.reduction.groups
        (_, sites), count, holes = self.shape, len(state.gap), self.holes
        kernels, nugget = self._kernels(state)
        loadings = self.view.loadings(state) if self.view.shared else []
        residual = sum(kernels[len(loadings) :], nugget * np.eye(sites))
        own_inverse, replicates = inverse(residual), self.view.replicates(state)
        across = None if replicates is None else inverse(replicates)
        weighted = basis[None] if across is None else across @ basis
        variance = np.linalg.inv(basis.T @ weighted)
        fit = variance @ weighted.swapaxes(1, 2)
        spare = 1.0 if across is None else np.diagonal(across, axis1=1, axis2=2)
        spare = spare - (weighted * fit.swapaxes(1, 2)).sum(axis=2)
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

        # P times the vector, and times an impulse at each hole: (draw, column, unit, site).
        grid = np.zeros((count, len(holes) + 1, *self.shape))
        grid[:, 0, self.unit, self.site] = state.gap[:, self.rows]
        grid[:, 1 + np.arange(len(holes)), holes[:, 0], holes[:, 1]] = 1.0
        scatter = grid if across is None else across[:, None] @ grid
        pulled = (scatter - weighted[:, None] @ (fit[:, None] @ grid)) @ own_inverse[:, None]
        for own, precision in zip(fits, inverses, strict=True):
            own = own.reshape(len(own), 1, -1, own.shape[-1])
            solved = (own @ grid).reshape(count, -1, precision.shape[-1]) @ precision
            pulled += own.swapaxes(2, 3) @ solved.reshape(count, grid.shape[1], -1, sites)

        first, kind = _kinds(spare, fits)
        blocks = spare[:, first, None, None] * own_inverse[:, None]
        for own, precision in zip(fits, inverses, strict=True):
            fields, own = own.shape[2], own[..., first]
            products = np.einsum("dcfu,dcgu->dufg", own, own).reshape(len(own), len(first), -1)
            pieces = precision.reshape(count, fields, sites, fields, sites).swapaxes(2, 3)
            blocks += (products @ pieces.reshape(count, fields**2, -1)).reshape(blocks.shape)
        pull = pulled[:, 0]
        if len(holes):
            at_holes = pulled[:, :, holes[:, 0], holes[:, 1]]
            lower = np.linalg.cholesky(at_holes[:, 1:])
            cross = solve_lower(lower, pulled[:, 1:].reshape(count, len(holes), -1))
            filled = solve_lower(lower, at_holes[:, 0, :, None]).swapaxes(1, 2) @ cross
            cross = cross.reshape(count, len(holes), *self.shape).swapaxes(1, 2)
            pull, blocks = pull - filled.reshape(pull.shape), blocks[:, kind]
            blocks, kind = blocks - cross.swapaxes(2, 3) @ cross, np.arange(len(kind))
        for own in self.members:
            unit, site = self.unit[own], self.site[own]
            keys, shared = np.unique(np.c_[kind[unit[:, 0]], site], axis=0, return_inverse=True)
            precision = blocks[:, keys[:, :1, None], keys[:, 1:, None], keys[:, None, 1:]]
            yield Batch(self.rows[own], shared, precision, pull[:, unit, site])


def _kron(across: np.ndarray, along: Matrices) -> Matrices:
    size = across.shape[1] * along.shape[1]
    return (across[:, :, None, :, None] * along[:, None, :, None]).reshape(-1, size, size)


def _kinds(spare: np.ndarray, fits: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """One unit of each kind that has the same P_uu, and each unit's kind."""
    marks = [np.square(own).sum(axis=1) if own.shape[2] == 1 else own for own in fits]
    keys = np.vstack([own.reshape(-1, spare.shape[1]) for own in (spare, *marks)]).round(12)
    return np.unique(keys.T + 0.0, axis=0, return_index=True, return_inverse=True)[1:]
