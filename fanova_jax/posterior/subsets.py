"""A fit at a part of its data, for figures and checks that need no more."""

from dataclasses import replace

import numpy as np
from jaxtyping import Bool

from fanova_jax.design.sparsity import is_sparse
from fanova_jax.design.structure import Layout
from fanova_jax.effects.rng import key_of
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.spread import ALONG


def rows_at_few_sites(layout: Layout, most: int) -> Bool[np.ndarray, " row"]:
    """About so many sites' rows: evenly spread, or for sparse visits those of some whole units."""
    sites, units = len(layout.sites), len(layout.units)
    if sites > most and is_sparse(layout):
        order = np.random.default_rng(key_of("reach")).permutation(units)
        if (some := most * units // len(layout.y)) >= 10:
            return order[layout.row_unit] < some
    return np.isin(layout.row_site, spread(sites, most))


def at_rows(draws: Draws, kept: Bool[np.ndarray, " row"]) -> Draws:
    """With all the units and sites, of which some may have no rows left."""
    names = "rows", "row_unit", "row_site", "offset", "y"
    return replace(
        draws,
        layout=replace(draws.layout, **{n: getattr(draws.layout, n)[kept] for n in names}),
        row_trend={name: column[kept] for name, column in draws.row_trend.items()},
        extras={name: x.isel(row=kept, missing_dims="ignore") for name, x in draws.extras.items()},
    )


def at_few_sites(draws: Draws, most: int) -> Draws:
    """Of a model whose effects are all terms of its formula."""
    draws = at_rows(draws, rows_at_few_sites(draws.layout, most))
    seen, row_site = np.unique((layout := draws.layout).row_site, return_inverse=True)
    labels = {name: values[seen] for name, values in layout.site_labels.items()}
    effects = {term.name: draws.effects[term.name] for term in layout.terms if not term.smooth}
    extras = {ALONG: draws.extras[ALONG]} if ALONG in draws.extras else {}
    return replace(
        draws,
        layout=replace(layout, sites=layout.sites[seen], site_labels=labels, row_site=row_site),
        effects=draws.effects | {name: effect[..., seen] for name, effect in effects.items()},
        extras=draws.extras | {name: sd[..., seen] for name, sd in extras.items()},
    )
