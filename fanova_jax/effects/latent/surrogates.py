"""Builds each block's Gaussian surrogate of the likelihood from a pilot, in NumPy.

The likelihood's curvature W is known for each unit and site. A block feels less of it, because the
later blocks follow its moves: white noise and a unit's own field take up part of each wave, and
the levels take up nearly all of a change of level. Nothing here bears on exactness.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.latent.blocks import Block, Drawn, Pointwise, Predictor, SmoothBlock
from fanova_jax.effects.latent.coupled import Rows, build_coupling, survey_rows
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.transported import Surrogate, level_rows, reading
from fanova_jax.effects.latent.transports import DenseMetric, Pilot, transport_of
from fanova_jax.solvers.dense import DenseGeometry
from fanova_jax.solvers.spectral import SpectralGeometry

# The most units over which a metric is averaged.
SAMPLED_UNITS = 48


class Seen(NamedTuple):
    """One block at the pilot: its fields, the gradient there, its prior, and what came before."""

    drawn: Drawn
    gradient: Any
    prior: Any
    loadings: Any
    before: Predictor


class Survey(NamedTuple):
    blocks: list[Seen]
    curvature: Float[Any, "unit site"]
    rows: Rows | None = None


def curvature(model: Latent, total: Float[Array, "unit site"]) -> Float[Array, "unit site"]:
    """−∂²ℓ/∂η² of each observation, or zero where that is negative."""
    slope = jax.grad(lambda eta: model.pointwise(eta).sum())
    return jnp.maximum(-jax.jvp(slope, (total,), (jnp.ones_like(total),))[1], 0.0)


def survey(model: Latent, drawn: dict[str, Drawn], gradients: list[Array]) -> Survey:
    """All that `build_surrogates` needs to know of a bound model at these fields."""
    seen = []

    def draw(index: int, before: Predictor) -> Drawn:
        block = model.blocks[index]
        loadings = None if block.root is None else jnp.asarray(block.root.matrix())
        prior = transport_of(block).prior_shape(block)
        seen.append(Seen(drawn[block.name], gradients[index], prior, loadings, before))
        return drawn[block.name]

    total = model.build(draw)[0].total()
    rows, weights = None, curvature(model, total)
    if model.coupled:
        slope = jax.grad(lambda eta: model.pointwise(eta).sum())(total)
        rows = survey_rows(model.blocks[: model.coupled], drawn, slope, weights, gradients[0])
    return Survey(seen, weights, rows)


def build_surrogates(latent: Latent, found: Survey) -> tuple[Surrogate, ...]:
    later = _Later(latent.cell, found.curvature)
    surrogates = []
    for block, seen in zip(latent.blocks[::-1], found.blocks[::-1], strict=True):
        surrogates.append(later.surrogate(block, seen, latent.log_link))
        later.integrate_out(block, seen)
    if found.rows is not None:
        first, before = latent.blocks[0], np.asarray(found.blocks[0].before.cells)
        levels = later.own_levels + (first.count == 1) * (later.shared_levels**2).sum(axis=1)
        coupling = build_coupling(first, found.rows, later.weights, levels, before)
        surrogates[-1] = surrogates[-1]._replace(coupling=coupling)
    return tuple(surrogates[::-1])


class _Later:
    """The curvature with the blocks met so far, from the last one back, integrated out.

    Attributes:
        weights: W, less what white noise takes up.
        fields: each private block's prior, with its squared loading on each unit.
        own_levels: the variance of each unit's own level.
        shared_levels: the loadings of the other levels on the units, times their prior sd.
    """

    def __init__(self, cell: np.ndarray, weights: Float[np.ndarray, "unit site"]) -> None:
        self.cell = cell
        self.weights = weights + 1e-4 * weights.mean() + 1e-12
        self.fields: list[tuple[np.ndarray, np.ndarray]] = []
        self.own_levels = np.zeros(len(cell))
        self.shared_levels = np.zeros((len(cell), 0))

    def _by_unit(self, block: Block, loadings: np.ndarray) -> np.ndarray:
        return loadings if block.per_unit else loadings[self.cell]

    def _by_row(self, block: Block, values: np.ndarray) -> np.ndarray:
        return values if block.per_unit else self._by_cell(values)

    def _by_cell(self, values: np.ndarray) -> np.ndarray:
        total = np.zeros((self.cell.max() + 1, *values.shape[1:]))
        np.add.at(total, self.cell, values)
        return total

    def _squares(self, block: Block, seen: Seen) -> Float[np.ndarray, " unit"]:
        if seen.loadings is None:
            return np.ones(len(self.cell))
        return (self._by_unit(block, seen.loadings) ** 2).sum(axis=1)

    def integrate_out(self, block: Block, seen: Seen) -> None:
        squares = self._squares(block, seen)
        if block.is_level and block.private:
            self.own_levels = self.own_levels + squares * seen.prior
        elif block.is_level:
            loadings = self._by_unit(block, seen.loadings) * np.sqrt(seen.prior)
            self.shared_levels = np.hstack([self.shared_levels, loadings])
        elif block.private and isinstance(block.geometry, Pointwise):
            self.weights = self.weights / (1 + self.weights * squares[:, None] * seen.prior)
        elif block.private:
            self.fields.append((seen.prior, squares))
            self.dense = isinstance(block.geometry, DenseGeometry)

    def _smooth_weights(self) -> Float[np.ndarray, " unit"]:
        """Each unit's precision for a site's worth of a long wave."""
        mean, variance = self.weights.mean(axis=1), np.zeros(len(self.cell))
        for prior, squares in self.fields:
            # The variance of a typical wave, and of the private field's average over the sites.
            typical = prior.sum() / len(prior) if self.dense else (prior**2).sum() / prior.sum()
            variance += squares * typical
        return mean / (1 + mean * variance)

    def surrogate(self, block: Block, seen: Seen, log_link: bool) -> Surrogate:
        sites, smooth = self.weights.shape[1], self._smooth_weights()
        averaging = kept = None
        if block.is_level:
            by_unit = sites * smooth / (1 + sites * smooth * self.own_levels)
            metric: Any = np.ones((1, 1))
            taken = 1 / smooth - 1 / self.weights.mean(axis=1)
            shares = self.weights / (1 + self.weights * taken[:, None])
            rows = level_rows(block, seen.before)
            shares = self._by_cell(shares) if rows is seen.before.cells else shares
            averaging = (
                shares / shares.sum(axis=1, keepdims=True) * (np.exp(-rows) if log_link else 1)
            )
        elif isinstance(block.geometry, Pointwise):
            by_unit = self.weights.mean(axis=1)
            metric = self.weights.mean(axis=0, keepdims=True) / self.weights.mean()
            if seen.loadings is None:
                metric = self._by_row(block, self.weights) / self._by_row(block, by_unit)[:, None]
        else:
            # A change of loadings is felt most in the short waves, which later fields leave alone.
            by_unit = self.weights.mean(axis=1) if block.unknown_loadings else smooth
            metric, kept = self._field_metric(block, seen, by_unit)
        weights = self._by_row(block, by_unit)
        own = [seen.drawn.fields, seen.drawn.own, seen.gradient]
        rotation, added, precision = None, own[0], weights
        if seen.loadings is not None:
            precision, rotation = np.linalg.eigh(
                seen.loadings.T @ (weights[:, None] * seen.loadings)
            )
            added, own = seen.loadings @ own[0], [np.tensordot(rotation.T, part, 1) for part in own]
        target = (
            reading(block, averaging, seen.before, log_link) + added if block.follows else added
        )
        return Surrogate(
            Pilot(own[2], own[1], metric, np.maximum(precision, 0)),
            rotation,
            weights,
            target,
            own[0],
            averaging,
            kept,
        )

    def _kept_level(self, block: Block, seen: Seen, smooth: np.ndarray) -> float:
        """The share of the precision of a change of level that the later levels leave."""
        whole = self.weights.shape[1] * smooth
        left, squares = whole / (1 + whole * self.own_levels), self._squares(block, seen)
        kept = left @ squares
        if seen.loadings is not None and self.shared_levels.size:
            shared = self.shared_levels
            cross = shared.T @ (left[:, None] * self._by_unit(block, seen.loadings))
            inner = np.eye(shared.shape[1]) + shared.T @ (left[:, None] * shared)
            kept -= (cross * np.linalg.solve(inner, cross)).sum()
        return float(np.clip(kept / (whole @ squares + 1e-300), 1e-7, 1.0))

    def _field_metric(self, block: Block, seen: Seen, smooth: np.ndarray) -> tuple[Any, Any]:
        """The units' average precision for a weight of one, and `Surrogate.kept`."""
        squares = self._squares(block, seen) + 1e-300
        kept, sampled = self._kept_level(block, seen, smooth), np.flatnonzero(squares > 1e-200)
        if self.fields and len(sampled) > SAMPLED_UNITS:
            sampled = sampled[np.linspace(0, len(sampled) - 1, SAMPLED_UNITS).astype(int)]
        sampled = sampled if len(sampled) else np.arange(1)
        shares = squares[sampled] / (squares[sampled] @ smooth[sampled])

        def private(unit: Any) -> Any:
            return sum(prior * own[unit] for prior, own in self.fields)

        if isinstance(block, SmoothBlock):
            hats = block.hats[self.cell[sampled]]
            weights = (
                self.weights[sampled]
                * (shares * (smooth / self.weights.mean(axis=1))[sampled])[:, None]
            )
            # The term of the same factors over the sites takes up a smooth term's level.
            return _dense_metric(
                np.einsum("us,usk,usl->kl", weights, hats, hats, optimize=True), 1e-4
            ), None
        if isinstance(block.geometry, DenseGeometry):
            if not self.fields:
                return _dense_metric(np.diag(shares @ self.weights[sampled]), kept), None
            each = (np.linalg.inv(np.diag(1 / self.weights[u]) + private(u)) for u in sampled)
            return _dense_metric(
                sum(share * own for share, own in zip(shares, each, strict=True)), kept
            ), None
        means = self.weights.mean(axis=1)
        each = (means[u] / (1 + means[u] * private(u)) for u in sampled)
        metric = sum(share * own for share, own in zip(shares, each, strict=True)) * np.ones(
            seen.prior.shape
        )
        if isinstance(block.geometry, SpectralGeometry):
            metric *= 1 - (1 - kept) * block.geometry.constant_shares()
        return metric, np.asarray(kept)


def _dense_metric(precision: Any, kept: float) -> DenseMetric:
    """The metric, once all but the share `kept` of the constant's precision is taken out."""
    level = precision.sum(axis=1)
    values, vectors = np.linalg.eigh(precision - (1 - kept) * np.outer(level, level) / level.sum())
    roots = np.sqrt(np.maximum(values, 1e-8 * values.max()))
    return DenseMetric(*(vectors * roots**power @ vectors.T for power in (2, 1, -1)))
