"""A joint model of several types of point as one normal vector.

A link function is taken off the targets, which leaves them normal. The constant by which a spline
link centres its source stays at its draw.
"""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.design.trend import Trend
from fanova_jax.effects.drawwise import root_matrices
from fanova_jax.effects.families import Poisson
from fanova_jax.effects.links.building import Wiring
from fanova_jax.effects.links.matern import FirstField, MaternPair, Remainder
from fanova_jax.kernels.base import Kernel, Points
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Chosen
from fanova_jax.posterior.predictor import linear_predictor, sample_count
from fanova_jax.posterior.scoring.views import Across, State, View


class _Cross(Kernel):
    """The bivariate Matérn's cross-covariance."""

    pair: MaternPair

    def separation(self, x1: Points, x2: Points) -> Any:
        return self.pair.first.separation(x1, x2)

    def at(self, separation: Any) -> Float[Array, "..."]:
        return self.pair.covariance() * self.pair.cross().at(separation)

    def resolved(self, sites: Any, spread: float | None) -> Kernel:
        return self


class JointView(View):
    """Units are numbered by type and then by pattern.

    Attributes:
        parts: each kernel, with its loadings as a root or its covariance across types as a matrix.
        feed: the link function, unless the loadings do its work.
    """

    def __init__(self, draws: Draws, wiring: Wiring, level: Kernel | None, trend: Trend) -> None:
        layout = draws.layout
        self.draws, self.family, self.trials = draws, Poisson(), np.ones(len(layout.y))
        self.wiring, self.level, self.trend = wiring, level, trend
        (self.type,) = layout.codes.values()
        self.types = int(self.type.max()) + 1
        self.patterns = len(self.type) // self.types
        self.pattern = self.cluster = np.arange(len(self.type)) % self.patterns
        self.feed = feed = None if wiring.feed is None or wiring.feed.loaded else wiring.feed
        if feed is not None and feed.source != "counts":
            self.holds_source = feed.behind is not None
            self.curve = None if self.holds_source else feed.curve
        each = np.eye(self.types)
        self.parts: list[tuple[Kernel, Any]] = []
        for field in wiring.fields:
            if isinstance(field, FirstField):
                pair = field.root.pair
                self.parts += [(pair.first, np.diag(each[0])), (_Cross(pair), 1 - each)]
            elif isinstance(field, Remainder):
                self.parts += [(field.marginal(), np.diag(each[1]))]
            else:
                self.parts += [(field.kernel, field.root)]
        # Where the link reads the source's field, the rest of the source stays at its draws.
        self.bare = feed is not None and feed.source == "field"
        own = np.diag(np.arange(self.types) >= self.bare)
        self.parts += [(k, own * each[t]) for t, k in enumerate(wiring.noises)]
        self.parts += [(level, 1.0 * own)] if level else []
        self.kernels = [kernel for kernel, _ in self.parts]

    def values(self, chosen: Chosen) -> dict[str, np.ndarray]:
        names = free_parameters([self.wiring, self.level])
        return {name: self._stacked(self.draws.hyperparameters[name])[chosen] for name in names}

    def coefficients(self, chosen: Chosen) -> Float[np.ndarray, "draw type coefficient"]:
        named = (self.draws.hyperparameters[f"trend.{name}"] for name in self.trend.names)
        return np.stack([self._stacked(own)[chosen] for own in named], axis=-1)

    def field(self, index: int, chosen: Chosen) -> Float[np.ndarray, "draw pattern site"]:
        field = self._stacked(self.draws.extras[f"field {index}"])[chosen]
        return field.reshape(len(chosen), self.patterns, -1)

    def state(self, chosen: Chosen) -> State:
        layout, values = self.draws.layout, self.values(chosen)
        kind, pattern = self.type[layout.row_unit], self.pattern[layout.row_unit]
        predictor, columns = linear_predictor(self.draws, chosen), self.trend.matrix(layout.rows)
        gap = predictor - layout.offset - (self.coefficients(chosen)[:, kind] * columns).sum(axis=2)
        source = gap[:, :0]
        if self.feed is not None:
            field, targets = self.field(0, chosen), kind > 0
            source = self.source(field, predictor - layout.offset)[:, pattern, layout.row_site]
            for draw, own in enumerate(source):
                curve = bind(self.feed.curve, {name: v[draw] for name, v in values.items()})
                gap[draw, targets] -= np.asarray(curve(own[~targets])).ravel()
            if self.bare:
                gap[:, ~targets] = field[:, pattern[~targets], layout.row_site[~targets]]
        return State(values, np.zeros((len(chosen), len(self.kernels))), gap, predictor, source)

    def unlinked_source(self, chosen: Chosen) -> Float[np.ndarray, "draw row"]:
        """The source's log intensity less its trend."""
        layout = self.draws.layout
        rows = np.flatnonzero(self.type[layout.row_unit] == 0)
        trend = self.coefficients(chosen)[:, 0] @ self.trend.matrix(layout.rows)[rows].T
        return linear_predictor(self.draws, chosen, rows) - layout.offset[rows] - trend

    def source(self, field: np.ndarray, log_intensity: np.ndarray) -> np.ndarray:
        """What the link function reads, as (draw, pattern, site).

        The fit keeps no sites beyond the window, so a lag reads the nearest one instead.
        """
        feed, layout = self.feed, self.draws.layout
        assert feed is not None
        rows = np.zeros((len(field), len(self.type), field.shape[-1]))
        rows[:, layout.row_unit, layout.row_site] = log_intensity
        if feed.behind is not None:
            sites = field.shape[-1]
            behind = feed.behind[:sites]
            if feed.source != "counts":
                behind = np.where(behind < sites, behind, 0 if feed.lag > 0 else sites - 1)
            centring = None if feed.centring is None else feed.centring[:, :sites]
            feed = eqx.tree_at(
                lambda own: (own.behind, own.centring),
                feed,
                (behind, centring),
                is_leaf=lambda node: node is None,
            )
        return np.stack([feed.read(*own) for own in zip(field, rows, strict=True)]) - feed.centre

    def across(self, state: State, units: np.ndarray) -> list[Across]:
        matrices, kind = [], self.type[units]
        for _, own in self.parts:
            if isinstance(own, np.ndarray):
                matrices.append(own[np.ix_(kind, kind)][None])
            else:
                root = root_matrices(own, state.values, len(state.gap))[:, units]
                matrices.append(root @ root.swapaxes(1, 2))
        return matrices

    def _stacked(self, array: Any) -> np.ndarray:
        return array.to_numpy().reshape(sample_count(self.draws), *array.shape[2:])
