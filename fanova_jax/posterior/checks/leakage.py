"""Whether part of a term was left in the residuals, which every Gaussian fit checks.

A kernel has one scale and one length. Where an effect has both a broad shape and fine detail, the
posterior can spend them on the detail and call the shape chance. The chains then converge on a
wrong answer, and the sign of it is residual curves that differ between the term's levels.
"""

from functools import partial

import numpy as np
import scipy.special

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.reduction import generic_cases
from fanova_jax.effects.spread.priors import Floor
from fanova_jax.kernels.base import Kernel, components
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.posterior.checks.residuals import averaged
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import linear_predictor

SIGNIFICANCE = 1e-3


def more_flexible(term: str, kernel: Kernel) -> str:
    """The next step up from a term's kernel: a free order, two lengths, or another response."""
    noise = " + White()" * (term == "residual")
    two_lengths = f'two lengths, in Python with kernel={{"{term}": Matern() + Matern(){noise}}}'
    others = "transform the response, or fit parts of the domain apart"
    learnt = [part for part in components(kernel) if not isinstance(part, Floor)]
    smooth = [part for part in learnt if not (part.is_white or part.is_constant)]
    if len(smooth) > 1:
        return f"It has several parts already, so {others}."
    if any(name.rpartition(".")[2].startswith("nu") for name in free_parameters(kernel)):
        return f"Its order is free already, so give it {two_lengths}; or {others}."
    return f"Give it a free order, with Matern(nu=None){noise} or --nu free, or {two_lengths}."


def leakage_doubts(draws: Draws, spec: Specification) -> list[str]:
    """An F test on the mean residuals that counts all sites as one, and so errs towards silence."""
    units, sites = spec.grid_shape
    if spec.replicates or len(spec.y) < 0.8 * units * sites:
        return []
    fitted = averaged(draws, partial(linear_predictor, draws))
    residuals = spec.on_grid(spec.y - fitted)
    loadings = [np.asarray(term.design()) for term in generic_cases(spec)[0].terms]

    def explained(columns: np.ndarray) -> tuple[float, int]:
        coefficients, _, rank, _ = np.linalg.lstsq(columns, residuals)
        return float(np.square(columns @ coefficients).sum()), int(rank)

    whole, rank = explained(np.hstack(loadings))
    within, residual_df = np.square(residuals).sum() - whole, units - rank
    doubts = []
    for term, loading in zip(spec.terms, loadings, strict=True):
        between, freedom = explained(loading)
        if residual_df and within > 0:
            ratio = between / freedom / (within / residual_df)
            if scipy.special.fdtrc(freedom, residual_df, ratio) < SIGNIFICANCE:
                doubts.append(
                    f"The residuals still differ by {term.name!r} (F = {ratio:.1f}), so that term "
                    "is too small: its kernel does not suit it. "
                    + more_flexible(term.name, term.kernel)
                )
    return doubts
