"""Plain means at each site, to set beside an estimate and show how far the model moved it."""

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.structure import flat_levels
from fanova_jax.posterior.draws import Draws


def plain_means(draws: Draws, term: str) -> xr.DataArray | None:
    """(level, site) for a main effect on measurements; None for anything else.

    The other fixed factors' cells count equally, and a level that lacks one at a site is NaN there.
    What a Student fit's tails hold is left out.
    """
    layout = draws.layout
    main = [t.factors[0] for t in layout.plain_terms if len(t.factors) == 1]
    adjusted = draws.row_trend or len(layout.plain_terms) < len(layout.terms)
    if draws.link != "identity" or adjusted or term not in main or term in layout.random:
        return None
    others = flat_levels(layout, tuple(f for f in main if f not in (term, *layout.random)))
    keys = [layout.row_site, others[layout.row_unit], layout.codes[term][layout.row_unit]]
    cells = pd.Series(draws.core - layout.offset).groupby(keys).mean().unstack()
    means = cells.groupby(level=0).mean().mask(cells.isna().groupby(level=0).any()).to_numpy().T
    like = draws.effects[term].isel(chain=0, draw=0, drop=True)
    return like.copy(data=means) if np.isfinite(means).any() else None
