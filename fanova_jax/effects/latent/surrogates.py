"""Builds each block's Gaussian surrogate of the likelihood from a pilot, in NumPy.

The likelihood's curvature W is known for each unit and site. A block feels less of it, because the
later blocks follow its moves: white noise, a unit's own field and later terms take up part of each
mode, and the constants take up nearly all of a constant shift. Nothing here bears on exactness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy.sparse import csr_array, diags_array

from fanova_jax.effects.components import Component, Smooth, Term
from fanova_jax.effects.latent.absorption import (
    LaterTerm,
    Reading,
    absorbed,
    left_of_a_constant,
    reading_of,
    typical_variance,
)
from fanova_jax.effects.latent.coupled import Modes, build_coupling, survey_modes
from fanova_jax.effects.latent.density import Surrogate, as_seen, averaged_rows
from fanova_jax.effects.latent.metrics import DenseMetric, Yielding
from fanova_jax.effects.latent.model import Drawn, Latent, Predictor
from fanova_jax.effects.latent.pooling import is_own
from fanova_jax.effects.latent.sparse import SparseLoadings, SparseTerm
from fanova_jax.effects.latent.transport import EigenTransport, Expansion, transport_of
from fanova_jax.kernels.levels import GroupedLoadings
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers.base import Pointwise
from fanova_jax.solvers.exact import DensePlan
from fanova_jax.solvers.spectral import SpectralPlan

# The most units over which a metric is averaged.
SAMPLED_UNITS = 48


class BlockSurvey(NamedTuple):
    """One block at the pilot: its fields, the gradient there, its prior, and what came before."""

    drawn: Drawn
    gradient: Any
    prior: Any
    loadings: Any
    before: Predictor


class Survey(NamedTuple):
    blocks: list[BlockSurvey]
    curvature: Float[Any, "unit site"]
    modes: Modes | None = None


def curvature(model: Latent, total: Float[Array, "unit site"]) -> Float[Array, "unit site"]:
    """−∂²ℓ/∂η² of each observation, or zero where that is negative."""
    return jnp.maximum(-jax.jvp(model.slope, (total,), (jnp.ones_like(total),))[1], 0.0)


def survey(model: Latent, drawn: dict[str, Drawn], gradients: list[Array]) -> Survey:
    """All that `build_surrogates` needs to know of a bound model at these fields."""
    seen = []

    def draw(index: int, before: Predictor) -> Drawn:
        block = model.blocks[index]
        prior = transport_of(block).prior_shape()
        seen.append(
            BlockSurvey(drawn[block.name], gradients[index], prior, _loadings(block), before)
        )
        return drawn[block.name]

    total = model.build(draw)[0].total()
    modes, weights = None, curvature(model, total)
    if model.coupled:
        modes = survey_modes(model, drawn, model.slope(total), weights, gradients[0])
    return Survey(seen, weights, modes)


def _loadings(block: Component) -> Any:
    """What the builder cannot read off the unbound block: a matrix, its diagonal, or nothing."""
    if block.is_identity or isinstance(block, SparseTerm):
        return None
    loadings = block.loadings
    return loadings.sd if isinstance(loadings, GroupedLoadings) else jnp.asarray(block.design())


def build_surrogates(latent: Latent, found: Survey) -> tuple[Surrogate, ...]:
    later = _Curvature(latent.cell, found.curvature)
    surrogates = []
    for block, seen in zip(latent.blocks[::-1], found.blocks[::-1], strict=True):
        if isinstance(block, SparseTerm):
            seen = seen._replace(loadings=block.by_row.in_scipy())
        elif seen.loadings is not None:
            as_matrix = diags_array if seen.loadings.ndim == 1 else np.asarray
            seen = seen._replace(loadings=csr_array(as_matrix(seen.loadings)))
        surrogate, reading = later.surrogate(block, seen, latent.family.link == "log")
        surrogates.append(surrogate)
        later.integrate_out(block, seen, reading)
    if found.modes is not None:
        first, before = latent.blocks[0], np.asarray(found.blocks[0].before.cells)
        shared = (later.shared_constants**2).sum(axis=1)
        constants = later.private_constants + (first.count == 1) * shared
        coupling = build_coupling(latent, found.modes, later.weights, constants, before)
        surrogates[-1] = surrogates[-1]._replace(coupling=coupling)
    return tuple(surrogates[::-1])


class _Curvature:
    """The curvature with the blocks met so far, from the last one back, integrated out.

    Attributes:
        weights: W, less what white noise takes up.
        fields: each private block's prior, with its squared loading on each unit.
        own: the same for a unit's level and its dense field.
        terms: the terms over the sites.
        private_constants: the variance of each unit's own constant.
        shared_constants: the loadings of the other constants on the units, times their prior sd.
    """

    def __init__(self, cell: np.ndarray, weights: Float[np.ndarray, "unit site"]) -> None:
        self.cell = cell
        self.weights = weights + 1e-4 * weights.mean() + 1e-12
        self.fields: list[tuple[np.ndarray, np.ndarray]] = []
        self.terms: list[LaterTerm] = []
        self.own: list[tuple[Any, np.ndarray]] = []
        self.private_constants = np.zeros(len(cell))
        self.shared_constants = np.zeros((len(cell), 0))

    def _by_unit(self, block: Component, loadings: csr_array) -> csr_array:
        return loadings if block.per_unit else loadings[self.cell]

    def _by_row(self, block: Component, values: np.ndarray) -> np.ndarray:
        return values if block.per_unit else self._by_cell(values)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((self.cell.max() + 1, *values.shape[1:]))
        np.add.at(total, self.cell, values)
        return total

    def _squares(self, block: Component, seen: BlockSurvey) -> Float[np.ndarray, " unit"]:
        if seen.loadings is None:
            return np.ones(len(self.cell))
        return (self._by_unit(block, seen.loadings) ** 2).sum(axis=1)

    def integrate_out(self, block: Component, seen: BlockSurvey, reading: Reading | None) -> None:
        squares = self._squares(block, seen)
        self.own += [(seen.prior, squares)] * is_own(block)
        if block.is_constant and block.private:
            self.private_constants = self.private_constants + squares * seen.prior
        elif block.is_constant:
            loadings = self._by_unit(block, seen.loadings).toarray() * np.sqrt(seen.prior)
            self.shared_constants = np.hstack([self.shared_constants, loadings])
        elif block.private and isinstance(block.plan, Pointwise):
            self.weights = self.weights / (1 + self.weights * squares[:, None] * seen.prior)
        elif block.private:
            self.fields.append((seen.prior, squares))
        elif isinstance(block, Term) and not isinstance(block, Smooth) and reading:
            self.terms.append(LaterTerm(reading, seen.prior, self.weights.shape[1]))

    def _smooth_weights(self) -> Float[np.ndarray, " unit"]:
        """Each unit's precision for a site's worth of a long mode."""
        mean, variance = self.weights.mean(axis=1), np.zeros(len(self.cell))
        for prior, squares in self.fields:
            variance += squares * typical_variance(prior)
        return mean / (1 + mean * variance)

    def surrogate(
        self, block: Component, seen: BlockSurvey, log_link: bool
    ) -> tuple[Surrogate, Reading | None]:
        by_unit, metric, averaging, kept = self._felt(block, seen, log_link)
        weights = precision = self._by_row(block, by_unit)
        state, reading = [*seen.drawn, seen.gradient], None
        rotation = reader = added = yielding = None
        if seen.loadings is not None:
            reading, metric = self._read(block, seen.loadings, weights, metric)
            rotation, precision = reading.rotation, reading.precision
            if isinstance(block, SparseTerm):
                reader = SparseLoadings.of(reading.reader)
            elif rotation is not None:
                state = [np.tensordot(rotation.T, part, 1) for part in state]
                if free_parameters(block.loadings):
                    added = seen.loadings @ seen.drawn.fields
                else:
                    reader = reading.reader.toarray()
        if isinstance(block.plan, DensePlan):
            metric = DenseMetric.of(metric)
            yielding = self._yielding(block, seen, metric, precision)
        before = as_seen(block, averaging, seen.before, log_link) if block.follows else 0
        expansion = Expansion(state[2], state[1], metric, precision)
        parts = weights, reader, np.asarray(before, float), added, state[0], averaging, kept
        return Surrogate(expansion, rotation, *parts, yielding), reading

    def _felt(
        self, block: Component, seen: BlockSurvey, log_link: bool
    ) -> tuple[Float[np.ndarray, " unit"], Any, Any, Any]:
        """Each unit's weight, the metric, and `Surrogate.averaging` and `kept`."""
        sites, smooth, means = self.weights.shape[1], self._smooth_weights(), self.weights.mean(1)
        if block.is_constant:
            shares = self.weights / (1 + self.weights * (1 / smooth - 1 / means)[:, None])
            rows = averaged_rows(block, seen.before)
            shares = self._by_cell(shares) if rows is seen.before.cells else shares
            averaging = shares / shares.sum(1, keepdims=True) * (np.exp(-rows) if log_link else 1)
            by_unit = sites * smooth / (1 + sites * smooth * self.private_constants)
            return by_unit, np.ones((1, 1)), averaging, None
        if isinstance(block.plan, Pointwise):
            metric = self.weights.mean(axis=0, keepdims=True) / self.weights.mean()
            if seen.loadings is None:
                metric = self._by_row(block, self.weights) / self._by_row(block, means)[:, None]
            return means, metric, None, None
        # A change of loadings is felt most in the short modes, which later fields leave alone.
        by_unit = means if block.unknown_loadings else smooth
        metric, kept = self._field_metric(block, seen, by_unit)
        return by_unit, metric, None, kept

    def _read(
        self, block: Component, design: csr_array, weights: np.ndarray, metric: Any
    ) -> tuple[Reading, Any]:
        """With the metric less what later terms take up."""
        later = [] if free_parameters(block.loadings) or isinstance(block, Smooth) else self.terms
        sparse = isinstance(block.loadings, SparseLoadings | GroupedLoadings)
        if block.is_constant:
            weights, later = left_of_a_constant(design, weights, later), []
        reading = reading_of(design, weights, later, sparse)
        return reading, absorbed(metric, reading, weights, later)

    def _yielding(
        self,
        block: Component,
        seen: BlockSurvey,
        metric: DenseMetric,
        precision: Float[np.ndarray, " field"],
    ) -> Yielding | None:
        is_many = isinstance(transport_of(block), EigenTransport)
        if not (self.own and is_many and isinstance(block, Term)) or isinstance(block, Smooth):
            return None
        (priors, of_units), squares = zip(*self.own, strict=True), self._squares(block, seen)
        weight = precision.sum() / squares.sum() * of_units[0].mean()
        return Yielding.of(metric, weight, sum(priors, 0 * metric.precision))

    def _kept_constant(
        self, block: Component, seen: BlockSurvey, smooth: np.ndarray
    ) -> tuple[float, float]:
        """The share of a constant shift's precision that later constants leave: private, shared."""
        whole = self.weights.shape[1] * smooth
        left, squares = whole / (1 + whole * self.private_constants), self._squares(block, seen)
        kept = private = left @ squares + 1e-300
        if seen.loadings is not None and self.shared_constants.size:
            shared = self.shared_constants
            cross = (shared.T * left) @ self._by_unit(block, seen.loadings)
            inner = np.eye(shared.shape[1]) + shared.T @ (left[:, None] * shared)
            kept -= (cross * np.linalg.solve(inner, cross)).sum()
        return private / (whole @ squares + 1e-300), float(np.clip(kept / private, 1e-7, 1.0))

    def _field_metric(
        self, block: Component, seen: BlockSurvey, smooth: np.ndarray
    ) -> tuple[Any, Any]:
        """The units' average precision for a weight of one, and `Surrogate.kept`."""
        squares = self._squares(block, seen) + 1e-300
        by_private, by_shared = self._kept_constant(block, seen, smooth)
        kept, sampled = max(by_private * by_shared, 1e-7), np.flatnonzero(squares > 1e-200)
        if self.fields and len(sampled) > SAMPLED_UNITS:
            sampled = sampled[np.linspace(0, len(sampled) - 1, SAMPLED_UNITS).astype(int)]
        sampled = sampled if len(sampled) else np.arange(1)
        shares = squares[sampled] / (squares[sampled] @ smooth[sampled])

        def private(unit: Any) -> Any:
            return sum(prior * loading[unit] for prior, loading in self.fields)

        if isinstance(block, Smooth):
            hats = block.hats[self.cell[sampled]]
            scaled = shares * (smooth / self.weights.mean(axis=1))[sampled]
            weights = self.weights[sampled] * scaled[:, None]
            # The term of the same factors over the sites takes up a smooth term's level.
            precision = np.einsum("us,usk,usl->kl", weights, hats, hats, optimize=True)
            return _less_constant(precision, 1e-4), None
        if isinstance(block.plan, DensePlan):
            weights, levels = self.weights[sampled], self.private_constants
            if self.fields:
                each = (np.diag(1 / self.weights[u]) + private(u) + levels[u] for u in sampled)
                precision = sum(map(np.multiply, shares, map(np.linalg.inv, each)))
            else:
                taken = shares * levels[sampled] / (1 + levels[sampled] * weights.sum(axis=1))
                precision = np.diag(shares @ weights) - (weights.T * taken) @ weights
            return _less_constant(precision, by_shared), None
        means = self.weights.mean(axis=1)
        each = (means[u] / (1 + means[u] * private(u)) for u in sampled)
        metric = sum(map(np.multiply, shares, each)) * np.ones(seen.prior.shape)
        if isinstance(block.plan, SpectralPlan):
            metric *= 1 - (1 - kept) * block.plan.constant_shares()
        return metric, np.asarray(kept)


def _less_constant(precision: Any, kept: float) -> Float[np.ndarray, "site site"]:
    """The metric, once all but the share `kept` of the constant's precision is taken out."""
    level = precision.sum(axis=1)
    return precision - (1 - kept) * np.outer(level, level) / level.sum()
