"""The posterior probabilities of a fit's terms and submodels."""

import copy
import numbers
import warnings
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.runtime import computing
from fanova_jax.models.viewing import fitted, refit
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.inclusion.counts import count_evidence, umbrellas, under_umbrellas
from fanova_jax.posterior.inclusion.gaussian import gaussian_evidence
from fanova_jax.posterior.inclusion.submodels import submodels, tables

WORST_ERROR = 0.05


def inclusion_tables(fit: Any, draws: int | None) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By term and by submodel."""
    if draws is not None and not (isinstance(draws, numbers.Integral) and draws >= 100):
        raise InputError(f"draws must be a whole number from 100 up, not {draws!r}.")
    parts, run = fitted(fit, "terms to leave out"), fit.draws.run
    if len(fit.terms) == 1:
        raise InputError("This model has no term but the mean, so none to leave out.")
    models, random = submodels(fit.layout.terms), np.random.default_rng([run.get("seed", 0), 6])
    with computing():
        if parts.family is None:
            draws = draws or (2000 if len(fit.layout.sites) <= 150 else 600)
            values = parts.values(np.resize(spread(parts.count, 2000), 2000))
            evidence = gaussian_evidence(fit.model.marginal, values, models, draws, random)
        else:
            scales, model = umbrellas(parts.spec), copy.copy(fit.model)
            model.latent = under_umbrellas(fit.model.latent, scales)
            draws = draws or 2 * parts.count
            other = refit(fit, model, 1, max(25, draws // run.get("chains", 4)), exact=True)
            values = {name: own.to_numpy() for name, own in other.hyperparameters.items()}
            evidence = count_evidence(scales, values, models, random)
    if not np.isfinite(evidence.logs[0].max()):
        raise InputError("No submodel's evidence could be computed. Give more `draws`.")
    by_term, by_model = tables(fit.terms[1:], models, evidence)
    if (worst := by_term["mc_error"].max()) > WORST_ERROR:
        warnings.warn(
            f"The probability of {by_term['mc_error'].idxmax()!r} has a Monte Carlo error of "
            f"{worst:.2f}. Give draws={4 * draws} to halve it.",
            FanovaWarning,
            stacklevel=3,
        )
    return by_term, by_model
