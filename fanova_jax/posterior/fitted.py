"""A fit's draws beside the model that made them, for all that needs the kernels."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.design.columns import first_rows
from fanova_jax.design.trend import Trend
from fanova_jax.effects.drawwise import Covariances, solve_lower
from fanova_jax.effects.families import Family
from fanova_jax.effects.kriging import jittered_cholesky
from fanova_jax.effects.terms import Specification, Term
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import sample_count
from fanova_jax.solvers.base import Solver

Chosen = Int[np.ndarray, " draw"]


class Process(NamedTuple):
    """A term's draws as `centre` + `fields`, of which the second has the prior H Hᵀ ⊗ (K + level).

    Labelling moves a smooth term's level to its twin over the sites. Given what is left of the
    smooth, that level is normal: `centre` is its mean and `level` its variance.
    """

    fields: Float[np.ndarray, "draw level site"]
    centre: Float[np.ndarray, "draw level 1"]
    level: Float[np.ndarray, " draw"]


@dataclass(frozen=True, eq=False)
class Fitted:
    """Draws are chosen by their positions among all chains, end to end.

    Attributes:
        trials: each row's.
        arguments: those that the model was made with.
    """

    draws: Draws
    spec: Specification
    trend: Trend
    family: Family | None
    trials: Float[np.ndarray, " row"]
    solver: Solver
    arguments: dict[str, Any]

    @property
    def count(self) -> int:
        return sample_count(self.draws)

    @cached_property
    def _values(self) -> dict[str, np.ndarray]:
        return {
            str(name): own.to_numpy().reshape(self.count, *own.shape[2:])
            for name, own in self.draws.hyperparameters.items()
        }

    def values(self, chosen: Chosen) -> dict[str, np.ndarray]:
        return {name: own[chosen] for name, own in self._values.items()}

    def coefficients(self, chosen: Chosen) -> Float[np.ndarray, "draw coefficient"]:
        columns = [self._values[f"trend.{name}"][chosen] for name in self.trend.names]
        return np.column_stack([np.empty((len(chosen), 0)), *columns])

    def trend_in_mean(self, columns: Float[np.ndarray, "site coefficient"]) -> np.ndarray:
        """The columns as "mean" holds them: averaged, unless they depend on the domain alone."""
        apart = np.array([f"trend.{n}" in self.draws.row_trend for n in self.trend.names], bool)
        return np.where(apart, self.spec.trend.columns.mean(axis=0), columns)

    def effect(self, name: str, chosen: Chosen) -> Float[np.ndarray, "draw level site"]:
        """With zeros for the nested levels that do not exist."""
        effect = self.draws.effects[name].to_numpy()
        return np.nan_to_num(effect.reshape(self.count, -1, effect.shape[-1])[chosen], copy=False)

    def process(self, term: Term, chosen: Chosen) -> Process:
        fields = self.effect(term.name, chosen)
        if term.name == "mean":
            fields -= (self.coefficients(chosen) @ self._trend_at_sites.T)[:, None]
        if term.name not in self._smooths:
            return Process(fields, np.zeros((*fields.shape[:2], 1)), np.zeros(len(chosen)))
        name, covariances = self._smooths[term.name]
        lower = jittered_cholesky(covariances(self.values(chosen), len(chosen)))
        ones = solve_lower(lower, np.ones((*lower.shape[:2], 1)))
        white = solve_lower(lower, self.effect(name, chosen).swapaxes(1, 2))
        level = 1 / np.square(ones).sum(axis=(1, 2))
        centre = -level[:, None, None] * (white.swapaxes(1, 2) @ ones)
        return Process(fields - centre, centre, level)

    @cached_property
    def _trend_at_sites(self) -> np.ndarray:
        return self.trend_in_mean(self.spec.trend.columns[first_rows(self.spec.row_site)])

    @cached_property
    def _smooths(self) -> dict[str, tuple[str, Covariances]]:
        """By the name of its twin over the sites, each smooth's name and covariance."""
        terms = self.draws.layout.terms
        twins = {t.factors: t.name for t in terms if not t.smooth and not t.slope}
        factors = {t.name: t.factors for t in terms}
        return {
            twins[factors[s.name]]: (s.name, Covariances.among(s.kernel, s.knots[:, None]))
            for s in self.spec.smooths
        }
