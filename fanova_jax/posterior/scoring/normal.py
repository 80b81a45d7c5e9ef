"""The density of a left-out group where the data are themselves the normal vector."""

import numpy as np

from fanova_jax.effects.tails import Departures
from fanova_jax.posterior.fitted import Chosen, Fitted, NormalVector
from fanova_jax.posterior.scoring.pointwise import MOST_SITES, Groups, Scorer, Scores
from fanova_jax.posterior.scoring.precisions import Batch
from fanova_jax.posterior.scoring.tails import restored


class NormalScorer(Scorer):
    def _state(self, chosen: Chosen) -> NormalVector:
        """The residual is what the data leave."""
        state = super()._state(chosen)
        residual = self.sigma.fitted.draws.core - state.predictor
        return state._replace(vector=state.vector + residual)

    def _of_batch(
        self, state: NormalVector, batch: Batch, seen: bool, random: np.random.Generator
    ) -> Scores:
        return normal_scores(batch)


class TailedScorer(NormalScorer):
    def __init__(self, fitted: Fitted, groups: Groups, only: np.ndarray | None = None) -> None:
        super().__init__(fitted, groups, only)
        if (tails := fitted.spec.tails) and tails.free.values.any():
            self.notes.append(
                "Its Student tails are integrated out approximately, one departure at a time, "
                "so trust only a clear difference."
            )

    def _of_batch(
        self, state: NormalVector, batch: Batch, seen: bool, random: np.random.Generator
    ) -> Scores:
        spec, mean = self.sigma.spec, self.sigma.fitted.draws.departures
        assert spec.tails is not None and mean is not None
        whole = self.groups.by == "unit" and len(spec.sites) <= MOST_SITES
        batch, added = restored(spec, spec.tails, Departures(*mean), batch, whole)
        return normal_scores(batch) + added


def normal_scores(batch: Batch) -> Scores:
    _, kind, precision, gradients = batch
    lower = np.linalg.cholesky(precision)
    half = np.log(np.diagonal(lower, axis1=2, axis2=3)).sum(axis=2)[:, kind]
    if gradients.shape[2] <= 8:
        solved = np.linalg.solve(precision[:, kind], gradients[..., None])[..., 0]
    else:
        solved = np.empty(gradients.shape)
        for index in range(precision.shape[1]):
            columns = gradients[:, kind == index].swapaxes(1, 2)
            solved[:, kind == index] = np.linalg.solve(precision[:, index], columns).swapaxes(1, 2)
    return half - ((solved * gradients).sum(axis=2) + gradients.shape[2] * np.log(2 * np.pi)) / 2
