"""Notices when a fit has left a term's effect in the residual.

A kernel has one scale and one length. Where an effect has both a broad shape and fine detail, the
posterior can spend them on the detail and call the shape chance. The chains then converge on a
wrong answer, and the sign of it is residual curves that differ between the term's levels.
"""

import numpy as np
import scipy.special

from fanova_jax.effects.gaussian.reduction import generic_cases
from fanova_jax.effects.terms import Specification
from fanova_jax.posterior.advice import more_flexible
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import linear_predictor, sample_count

SIGNIFICANCE = 1e-3


def leakage_doubts(draws: Draws, spec: Specification) -> list[str]:
    """An F test on the mean residuals that counts all sites as one, and so errs towards silence."""
    units, sites = spec.grid_shape
    if spec.replicates or len(spec.y) < 0.8 * units * sites:
        return []
    fitted = linear_predictor(draws, spread(sample_count(draws), 20)).mean(axis=0)
    residuals = spec.on_grid(spec.y - fitted)
    loadings = [np.asarray(term.loading()) for term in generic_cases(spec)[0].terms]

    def explained(columns: np.ndarray) -> tuple[float, int]:
        coefficients, _, rank, _ = np.linalg.lstsq(columns, residuals)
        return float(np.square(columns @ coefficients).sum()), int(rank)

    whole, rank = explained(np.hstack(loadings))
    within, spare = np.square(residuals).sum() - whole, units - rank
    doubts = []
    for term, loading in zip(spec.terms, loadings, strict=True):
        between, freedom = explained(loading)
        if spare and within > 0:
            ratio = between / freedom / (within / spare)
            if scipy.special.fdtrc(freedom, spare, ratio) < SIGNIFICANCE:
                doubts.append(
                    f"The residuals still differ by {term.name!r} (F = {ratio:.1f}), so that term "
                    "is too small: its kernel does not suit it. "
                    + more_flexible(term.name, term.kernel)
                )
    return doubts
