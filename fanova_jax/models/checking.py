"""Runs the checks that suit a fit."""

from typing import Any

import numpy as np

from fanova_jax.inference.runtime import computing
from fanova_jax.models.viewing import view
from fanova_jax.posterior.checks import statistics
from fanova_jax.posterior.checks.envelopes import REPLICATES, Envelope
from fanova_jax.posterior.checks.pairs import pair_correlation
from fanova_jax.posterior.checks.replicates import from_prior, new_units, observe
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.predictor import linear_predictor, sample_count
from fanova_jax.posterior.scoring.views import AnovaView

# Beyond so many rows or sites, half the replicates and few draws of the prior keep checks quick.
MANY_ROWS, MANY_SITES = 20_000, 300


def run_checks(fit: Any) -> list[Envelope]:
    """An ANOVA's replicates have new units. A joint model's keep its fitted fields."""
    draws, layout, random = fit.draws, fit.layout, np.random.default_rng(0)
    large = len(layout.y) > MANY_ROWS or len(layout.sites) > MANY_SITES
    count = REPLICATES // (1 + large)
    chosen = np.resize(spread(sample_count(draws), count), count)
    with computing():
        seen = view(fit)
        family, trials = seen.family, seen.trials
        prior = from_prior(fit.model.latent, draws, trials, 20 if large else 99)
        if isinstance(seen, AnovaView):
            values, predictor = (
                seen.fitted.values(chosen),
                linear_predictor(draws, chosen, units=False),
            )
            residual = seen.fitted.spec.residual
            whole = predictor + new_units(seen.fitted, chosen, random)
        else:
            residual = None
            values, whole = {}, (predictor := linear_predictor(draws, chosen))
        replicates = observe(family, values, whole, trials)
        ours, theirs = (
            statistics.residuals(draws, y, predictor, trials) for y in (layout.y, replicates)
        )
        kernel = seen.kernels[-1 if draws.family == "gaussian" else 0]
        found = [
            statistics.distribution(draws, prior, prior=True),
            statistics.distribution(draws, replicates, prior=False),
            statistics.spread(draws, ours, theirs, predictor),
            statistics.correlation(
                draws, np.asarray(kernel.embed(layout.sites)), ours, theirs, residual
            ),
        ]
        if "points" in draws.extras:
            own = observe(family, values, linear_predictor(draws, chosen), trials)
            found.append(pair_correlation(draws, own))
    return [envelope for envelope in found if envelope is not None]
