"""Terms on another grid than the data's, drawn jointly so that bands hold."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import Layout
from fanova_jax.effects.drawwise import root_matrices
from fanova_jax.effects.kriging import Kriging
from fanova_jax.effects.memory import check_memory
from fanova_jax.errors import InputError
from fanova_jax.posterior import requests
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.extrapolation import notice_far_sites
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.keyed import fold, key_of, normals, site_keys
from fanova_jax.posterior.labels import label_effect


def site_table(layout: Layout, at: Any) -> pd.DataFrame:
    """`at` is a table or dict with the domain's columns, or an array with a row for each site."""
    if isinstance(at, list | tuple | range | np.ndarray | pd.Index | pd.Series) or np.isscalar(at):
        if isinstance(at, str):
            return requests.as_table(at)
        array = np.atleast_1d(np.asarray(at))
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[1:] != (len(layout.over),):
            raise InputError(
                f"`at` has the shape {array.shape}. Give a row for each site, and a column for "
                f"each of {', '.join(layout.over)}."
            )
        at = dict(zip(layout.over, array.T, strict=True))
    return requests.as_table(at)


def refine(fitted: Fitted, names: Sequence[str], at: Any) -> Draws:
    """Draws that hold just these terms, at the sites `at`. Their layout has no rows."""
    layout, terms = fitted.draws.layout, {term.name: term for term in fitted.spec.terms}
    if others := [name for name in names if name not in terms]:
        raise InputError(
            f"`at` gives the terms over the domain, which are {', '.join(terms)}, and not "
            f"{others[0]!r}. Use fit.predict for smooth terms and new units."
        )
    table = site_table(layout, at)
    places = requests.read_sites(layout, table)
    requests.check_reach(layout, fitted.solver, fitted.family is not None, table, places)
    notice_far_sites(layout, terms["mean"].kernel, table, places)
    size = 8.0 * fitted.count * len(table) * sum(terms[name].root.shape[0] for name in names)
    check_memory(2 * size, f"Effects at {len(table):,} sites", "Ask for fewer sites.")
    labels = {name: checked.coordinates(table, name).to_numpy() for name in layout.over}
    finer = dataclasses.replace(layout, sites=places, site_labels=labels)
    sites, site = np.unique(places, axis=0, return_inverse=True)
    keys, effects = site_keys(sites, layout.sites), {}
    for named in (own for own in layout.terms if own.name in names):
        term = terms[named.name]
        kriging = Kriging(term.kernel, layout.sites, sites, jointly=True)
        fields = fold(key_of(fitted.draws.run.get("seed"), term.name), np.arange(term.contrasts))
        drawn = np.empty((fitted.count, term.root.shape[0], len(table)))
        for part in chunks(fitted.count, kriging.width + drawn[0].size):
            chosen = np.arange(part.start, part.stop)
            values, process = fitted.values(chosen), fitted.process(term, chosen)
            noise = root_matrices(term.root, values, len(chosen)) @ normals(fields, chosen, keys)
            extend = kriging.given(values, len(chosen), process.level)
            drawn[part] = (extend(process.fields, noise) + process.centre)[..., site]
        if term.name == "mean":
            rows = layout.rows.iloc[np.zeros(len(table), int)].assign(**labels)
            columns = fitted.trend_in_mean(fitted.trend.matrix(rows.set_axis(table.index)))
            drawn[:, 0] += fitted.coefficients(np.arange(fitted.count)) @ columns.T
        drawn[:, ~term.existing().ravel()] = np.nan
        shape = (*fitted.draws.effects["mean"].shape[:2], *term.shape, len(table))
        effects[term.name] = label_effect(finer, named, drawn.reshape(shape))
    return dataclasses.replace(fitted.draws, layout=finer, effects=effects)
