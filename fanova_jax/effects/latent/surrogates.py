"""Builds each block's Gaussian surrogate of the likelihood from a pilot, in NumPy.

The likelihood's curvature W is known for each unit and site. A block feels less of it, because the
later blocks follow its moves: white noise and a unit's own field take up part of each Fourier mode,
and the constants take up nearly all of a constant shift. Nothing here bears on exactness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.components import Component, Smooth
from fanova_jax.effects.latent import transport
from fanova_jax.effects.latent.coupled import Modes, build_coupling, survey_modes
from fanova_jax.effects.latent.model import Drawn, Latent, Predictor
from fanova_jax.effects.latent.transport import DenseMetric, Expansion, Surrogate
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
    slope = jax.grad(lambda eta: model.pointwise(eta).sum())
    return jnp.maximum(-jax.jvp(slope, (total,), (jnp.ones_like(total),))[1], 0.0)


def survey(model: Latent, drawn: dict[str, Drawn], gradients: list[Array]) -> Survey:
    """All that `build_surrogates` needs to know of a bound model at these fields."""
    seen = []

    def draw(index: int, before: Predictor) -> Drawn:
        block = model.blocks[index]
        loadings = None if block.is_identity else jnp.asarray(block.design())
        prior = transport.transport_of(block).prior_shape()
        seen.append(BlockSurvey(drawn[block.name], gradients[index], prior, loadings, before))
        return drawn[block.name]

    total = model.build(draw)[0].total()
    modes, weights = None, curvature(model, total)
    if model.coupled:
        slope = jax.grad(lambda eta: model.pointwise(eta).sum())(total)
        modes = survey_modes(model, drawn, slope, weights, gradients[0])
    return Survey(seen, weights, modes)


def build_surrogates(latent: Latent, found: Survey) -> tuple[Surrogate, ...]:
    later = _Curvature(latent.cell, found.curvature)
    surrogates = []
    for block, seen in zip(latent.blocks[::-1], found.blocks[::-1], strict=True):
        surrogates.append(later.surrogate(block, seen, latent.family.link == "log"))
        later.integrate_out(block, seen)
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
        private_constants: the variance of each unit's own constant.
        shared_constants: the loadings of the other constants on the units, times their prior sd.
    """

    def __init__(self, cell: np.ndarray, weights: Float[np.ndarray, "unit site"]) -> None:
        self.cell = cell
        self.weights = weights + 1e-4 * weights.mean() + 1e-12
        self.fields: list[tuple[np.ndarray, np.ndarray]] = []
        self.private_constants = np.zeros(len(cell))
        self.shared_constants = np.zeros((len(cell), 0))

    def _by_unit(self, block: Component, loadings: np.ndarray) -> np.ndarray:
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

    def integrate_out(self, block: Component, seen: BlockSurvey) -> None:
        squares = self._squares(block, seen)
        if block.is_constant and block.private:
            self.private_constants = self.private_constants + squares * seen.prior
        elif block.is_constant:
            loadings = self._by_unit(block, seen.loadings) * np.sqrt(seen.prior)
            self.shared_constants = np.hstack([self.shared_constants, loadings])
        elif block.private and isinstance(block.plan, Pointwise):
            self.weights = self.weights / (1 + self.weights * squares[:, None] * seen.prior)
        elif block.private:
            self.fields.append((seen.prior, squares))
            self.dense = isinstance(block.plan, DensePlan)

    def _smooth_weights(self) -> Float[np.ndarray, " unit"]:
        """Each unit's precision for a site's worth of a long mode."""
        mean, variance = self.weights.mean(axis=1), np.zeros(len(self.cell))
        for prior, squares in self.fields:
            # The variance of a typical mode, and of the private field's average over the sites.
            typical = prior.sum() / len(prior) if self.dense else (prior**2).sum() / prior.sum()
            variance += squares * typical
        return mean / (1 + mean * variance)

    def surrogate(self, block: Component, seen: BlockSurvey, log_link: bool) -> Surrogate:
        sites, smooth = self.weights.shape[1], self._smooth_weights()
        averaging = kept = None
        if block.is_constant:
            by_unit = sites * smooth / (1 + sites * smooth * self.private_constants)
            metric: Any = np.ones((1, 1))
            taken = 1 / smooth - 1 / self.weights.mean(axis=1)
            shares = self.weights / (1 + self.weights * taken[:, None])
            rows = transport.averaged_rows(block, seen.before)
            shares = self._by_cell(shares) if rows is seen.before.cells else shares
            averaging = shares / shares.sum(1, keepdims=True) * (np.exp(-rows) if log_link else 1)
        elif isinstance(block.plan, Pointwise):
            by_unit = self.weights.mean(axis=1)
            metric = self.weights.mean(axis=0, keepdims=True) / self.weights.mean()
            if seen.loadings is None:
                metric = self._by_row(block, self.weights) / self._by_row(block, by_unit)[:, None]
        else:
            # A change of loadings is felt most in the short modes, which later fields leave alone.
            by_unit = self.weights.mean(axis=1) if block.unknown_loadings else smooth
            metric, kept = self._field_metric(block, seen, by_unit)
        weights = self._by_row(block, by_unit)
        state = [*seen.drawn, seen.gradient]
        rotation, added, precision = None, state[0], weights
        if seen.loadings is not None:
            precision, rotation = np.linalg.eigh(seen.loadings.T * weights @ seen.loadings)
            added = seen.loadings @ state[0]
            state = [np.tensordot(rotation.T, part, 1) for part in state]
        before = transport.reading(block, averaging, seen.before, log_link) if block.follows else 0
        expansion = Expansion(state[2], state[1], metric, np.maximum(precision, 0))
        return Surrogate(expansion, rotation, weights, before + added, state[0], averaging, kept)

    def _kept_constant(self, block: Component, seen: BlockSurvey, smooth: np.ndarray) -> float:
        """The share of the precision of a constant shift that the later constants leave."""
        whole = self.weights.shape[1] * smooth
        left, squares = whole / (1 + whole * self.private_constants), self._squares(block, seen)
        kept = left @ squares
        if seen.loadings is not None and self.shared_constants.size:
            shared = self.shared_constants
            cross = shared.T @ (left[:, None] * self._by_unit(block, seen.loadings))
            inner = np.eye(shared.shape[1]) + shared.T @ (left[:, None] * shared)
            kept -= (cross * np.linalg.solve(inner, cross)).sum()
        return float(np.clip(kept / (whole @ squares + 1e-300), 1e-7, 1.0))

    def _field_metric(
        self, block: Component, seen: BlockSurvey, smooth: np.ndarray
    ) -> tuple[Any, Any]:
        """The units' average precision for a weight of one, and `Surrogate.kept`."""
        squares = self._squares(block, seen) + 1e-300
        kept, sampled = self._kept_constant(block, seen, smooth), np.flatnonzero(squares > 1e-200)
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
            return _dense_metric(precision, 1e-4), None
        if isinstance(block.plan, DensePlan):
            if not self.fields:
                return _dense_metric(np.diag(shares @ self.weights[sampled]), kept), None
            each = (np.linalg.inv(np.diag(1 / self.weights[u]) + private(u)) for u in sampled)
            return _dense_metric(sum(map(np.multiply, shares, each)), kept), None
        means = self.weights.mean(axis=1)
        each = (means[u] / (1 + means[u] * private(u)) for u in sampled)
        metric = sum(map(np.multiply, shares, each)) * np.ones(seen.prior.shape)
        if isinstance(block.plan, SpectralPlan):
            metric *= 1 - (1 - kept) * block.plan.constant_shares()
        return metric, np.asarray(kept)


def _dense_metric(precision: Any, kept: float) -> DenseMetric:
    """The metric, once all but the share `kept` of the constant's precision is taken out."""
    level = precision.sum(axis=1)
    values, vectors = np.linalg.eigh(precision - (1 - kept) * np.outer(level, level) / level.sum())
    roots = np.sqrt(np.maximum(values, 1e-8 * values.max()))
    return DenseMetric(*(vectors * roots**power @ vectors.T for power in (2, 1, -1)))
