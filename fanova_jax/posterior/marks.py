"""The second decomposition of a marked pattern: by itself, and summed with the spatial one."""

from dataclasses import replace

import numpy as np
import xarray as xr

from fanova_jax.design.structure import TermSpec, flat_levels
from fanova_jax.errors import InputError
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.intensity import averaging
from fanova_jax.posterior.predictor import term_at_rows


def mark_terms(draws: Draws) -> list[TermSpec]:
    terms = [term for term in draws.layout.terms if term.smooth]
    if not terms:
        raise InputError("This model has no marks. Name their column in `marks`.")
    return terms


def mark_function(draws: Draws) -> xr.DataArray:
    """h(z): the sum of the smooth terms in each cell of the design."""
    first, *rest = (draws.effects[term.name] for term in mark_terms(draws))
    return sum(rest, first.copy()).transpose(..., first.dims[-1]).rename("mark function")


def with_marks(draws: Draws) -> Draws:
    """Draws in which each term over the sites also holds its smooth twin: g(x) + h(z(x)).

    The marks z differ from pattern to pattern, so h is averaged over the patterns that have the
    term's levels. Where none of those was observed, the sum is NaN.
    """
    layout, effects = draws.layout, dict(draws.effects)
    plain = {t.factors: t.name for t in layout.terms if t.smooth is None and t.slope is None}
    for term in mark_terms(draws):
        spatial = effects[plain[term.factors]]
        values = flat(spatial.to_numpy()).copy()
        entry = (
            flat_levels(layout, term.factors)[layout.row_unit] * len(layout.sites) + layout.row_site
        )
        by_entry = averaging(entry, values.shape[1])
        for part in chunks(len(values), len(entry)):
            values[part] += (by_entry @ term_at_rows(draws, term, part, slice(None)).T).T
        values[:, np.setdiff1d(np.arange(values.shape[1]), entry)] = np.nan
        effects[plain[term.factors]] = spatial.copy(data=values.reshape(spatial.shape))
    return replace(draws, effects=effects)
