"""Curves whose answers are known, and fits with designs that `made_draws` lacks."""

from dataclasses import replace

import numpy as np
import xarray as xr

from fanova_jax.models.fit import Fit
from fanova_jax.posterior.labels import label_effect
from tests.posterior.made import made_draws


def as_draws(values, x, name="t"):
    """Rows of `values` as the draws of one chain."""
    return xr.DataArray(np.asarray(values, float)[None], {name: x}, ("chain", "draw", name))


def changed(draws, **layout):
    """A fit with these fields of its layout, and with labels to match."""
    new = replace(draws.layout, **layout)
    effects = {
        term.name: label_effect(new, term, draws.effects[term.name].to_numpy())
        for term in new.plain_terms
    }
    return Fit(replace(draws, layout=new, effects=draws.effects | effects), None)


def monthly_fit():
    return changed(made_draws(chains=2, draws=100), period=12.0)


def with_effect(draws, term, values):
    effect = draws.effects[term]
    new = effect.copy(data=np.broadcast_to(values, effect.shape).copy())
    return Fit(replace(draws, effects=draws.effects | {term: new}), None)
