"""Predictions of a joint model of one pattern: its fields are kriged, and joined by the link.

The bivariate Matérn's second field is kriged from its own values alone.
"""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from fanova_jax.design import columns as checked
from fanova_jax.effects.drawwise import root_matrices
from fanova_jax.effects.kriging import Kriging
from fanova_jax.effects.links.matern import FirstField
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import bind
from fanova_jax.posterior import requests
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.extrapolation import notice_far_sites, notice_far_values
from fanova_jax.posterior.keyed import fold, key_of, normals, site_keys
from fanova_jax.posterior.observing import draw_observations, label_rows
from fanova_jax.posterior.scoring.joint import JointView
from fanova_jax.solvers.base import Solver


def predict_joint(view: JointView, solver: Solver, new: Any, kind: str, seed: int) -> xr.DataArray:
    layout, wiring, feed = view.draws.layout, view.wiring, view.feed
    if view.patterns > 1:
        raise InputError(
            "Replicated patterns of a joint model share no field, so there is none to predict. "
            "Use fit.intensity() for the types' mean intensities, or model.simulate()."
        )
    table, (by,) = requests.new_rows(new, kind, view.draws), layout.levels
    checked.column(table, by)
    of_type = requests.read_levels(layout, None, table).codes[by]
    places = requests.read_sites(layout, table)
    requests.check_reach(layout, solver, True, table, places)
    columns, offset = view.trend.matrix(table), requests.log_area(table)
    notice_far_sites(layout, view.kernels[0], table, places)
    notice_far_values(table, view.trend.names, columns, view.trend.matrix(layout.rows))
    lag = np.eye(places.shape[1])[0] * (feed.lag if feed else 0.0)
    if feed and feed.source == "latent" and lag.any() and len(view.trend.names) > 1:
        raise InputError('A lagged link with source="latent" predicts only without covariates.')
    sites, site = np.unique(np.vstack([places, places - lag]), axis=0, return_inverse=True)
    (here, behind), keys = np.split(site, 2), site_keys(sites, layout.sites)
    everything = np.arange(np.prod(view.draws.effects["mean"].shape[:2]))
    values, coefficients = view.values(everything), view.coefficients(everything)

    def kriged(name: str, kernel: Kernel, fields: np.ndarray) -> np.ndarray:
        kriging, key, parts = Kriging(kernel, layout.sites, sites, False), key_of(seed, name), []
        for part in chunks(len(everything), kriging.width):
            chosen = everything[part]
            extend = kriging.given(view.values(chosen), len(chosen))
            parts.append(extend(fields[part], normals(key, chosen, keys))[:, 0])
        return np.concatenate(parts)

    # Unstructured effects are part of the intensity: known at the data's cells, and new elsewhere.
    gap = view.state(everything).gap.reshape(len(everything), view.types, -1)
    total, first = np.zeros((len(everything), view.types, len(sites))), None
    if isinstance(wiring.fields[0], FirstField):
        for index, field in enumerate(wiring.fields):
            kernel = sum(wiring.noises[index : index + 1], field.marginal())
            total[:, index] = kriged(field.name, kernel, gap[:, index, None])
    else:
        if view.bare:
            gap[:, 0] = view.unlinked_source(everything)
        for index, field in enumerate(wiring.fields):
            loading, own = (
                root_matrices(field.root, values, len(gap)),
                view.field(index, everything),
            )
            drawn = kriged(field.name, field.kernel, own)
            total, gap = total + loading * drawn[:, None], gap - loading * own
            first = drawn if first is None else first
        for index, kernel in enumerate(wiring.noises):
            total[:, index] += kriged(f"unstructured {index}", kernel, gap[:, index, None])
    result = total[:, of_type, here] + (coefficients[:, of_type] * columns).sum(axis=2) + offset
    if feed is not None and first is not None:
        source = {
            "field": first[:, behind],
            "latent": total[:, 0, behind] + coefficients[:, 0] @ columns.T,
            "counts": feed.counts[0, KDTree(layout.sites).query(sites[behind])[1]] + 0 * result,
        }[feed.source] - feed.centre
        if feed.centring is not None:
            source -= view.field(0, everything) @ feed.centring[0, : len(layout.sites)]
        for draw, own in enumerate(source):
            curve = bind(feed.curve, {name: array[draw] for name, array in values.items()})
            result[draw] += np.vstack([0 * own, curve(own)])[of_type, np.arange(len(own))]
    if kind == "observation":
        assert view.family is not None
        own = fold(fold(key_of(seed, "observed"), of_type), keys[here])
        result = draw_observations(view.family, values, result, np.ones(len(table)), own)
    return label_rows(view.draws, table, np.exp(result) if kind == "mean" else result)
