"""A simulation's true terms, to be drawn over their estimates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from fanova_jax.display.canvas.selection import Summary
from fanova_jax.errors import InputError
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.summary import Posterior

# A dict from term to its true values (*levels, site), or one array shaped like what is drawn.
Truth = Mapping[str, Any] | np.ndarray | xr.DataArray | None

_STORED = "truth."


def aligned(truth: Any, like: xr.DataArray) -> xr.DataArray:
    """True values with the labels of one draw. A labelled array is matched by its labels."""
    like = like.isel(dict.fromkeys(SAMPLE, 0), drop=True, missing_dims="ignore")
    try:
        if isinstance(truth, xr.DataArray):
            shared = {name: like[name].values for name in like.indexes if name in truth.indexes}
            truth = truth.sel(shared).transpose(*like.dims)
        return like.copy(data=np.asarray(truth, dtype=float))
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The truth of {like.name!r} must be numbers with the sizes {dict(like.sizes)} and the "
            "fit's own levels and sites."
        ) from error


def as_posterior(fit: Posterior, truth: Mapping[str, Any]) -> Posterior:
    """The truth as a posterior of one draw, from which anything follows as it does from the fit.

    What the truth leaves out is NaN, and so is whatever depends on it.
    """
    if unknown := [name for name in truth if name not in fit.draws.effects]:
        raise InputError(
            f"The truth names {unknown[0]!r}, but the fit's terms are {list(fit.draws.effects)}."
        )
    first = {name: [0] for name in SAMPLE}
    effects = {}
    for name, effect in fit.draws.effects.items():
        one = effect.isel(first)
        values = aligned(truth[name], one).values if name in truth else np.nan
        effects[name] = one.copy(data=np.broadcast_to(values, one.shape))
    unknowns = fit.draws.hyperparameters.isel(first, missing_dims="ignore") * np.nan
    return Posterior(replace(fit.draws, effects=effects, hyperparameters=unknowns))


def with_truth(
    summary: Summary, fit: Posterior, truth: Truth, answer: Callable[[Posterior], xr.DataArray]
) -> Summary:
    """Add `truth` to a summary of `answer(fit)`, if it is known."""
    if truth is None:
        return summary
    if isinstance(truth, Mapping):
        truth = answer(as_posterior(fit, truth)).to_numpy()[0, 0]
    values = aligned(truth, summary["estimate"].rename("this figure"))
    return summary | {"truth": values} if values.notnull().any() else summary


def store_truth(draws: Draws, truth: Mapping[str, Any]) -> Draws:
    """Draws that carry their simulation's truth, so that a saved fit's report still shows it."""
    stored = {_STORED + name: aligned(true, draws.effects[name]) for name, true in truth.items()}
    return replace(draws, extras=draws.extras | stored)


def stored_truth(draws: Draws) -> dict[str, xr.DataArray] | None:
    """What `store_truth` put there, if anything."""
    names = [name for name in draws.extras if name.startswith(_STORED)]
    return {name.removeprefix(_STORED): draws.extras[name] for name in names} or None
