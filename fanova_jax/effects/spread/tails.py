"""The scales and shapes of the Student family's tails, from the spread of the other values."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy.spatial.distance import cdist

from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import Specification
from fanova_jax.effects.spread.estimate import MOST_KNOTS, SpreadEstimate
from fanova_jax.effects.spread.outliers import is_wild
from fanova_jax.effects.spread.priors import NOISE_FLOOR
from fanova_jax.effects.tails import Departures, Tails
from fanova_jax.kernels.scaled import stencil
from fanova_jax.solvers.ordering import max_min_order, on_lattice

# A departure's scale, as a share of the sd that the normal model has in its direction.
SHARE = 0.03
WAVES = 6


def with_tails(
    spec: Specification,
    layout: Layout,
    estimate: SpreadEstimate,
    df: float,
    far: tuple[Bool[np.ndarray, " row"], Bool[np.ndarray, " unit"]],
) -> Specification:
    """`spec` holds the response without its gross outliers, and `layout` as it was measured."""
    embed, profile = spec.kernels()[-1].ordering_points, estimate.profile
    points, sd = embed(spec.sites), np.full(len(spec.sites), estimate.sd)
    if profile is not None:
        sd *= stencil(embed(profile.places), points).read(profile.values)
    white = max(estimate.correlogram.weights[-1], NOISE_FLOOR**2)
    typical = pd.Series(spec.y).groupby(spec.row_site).median().to_numpy()
    scale = SHARE * np.sqrt(white) * sd
    shapes = SHARE * sd * _shapes(points, np.stack([sd**0, typical]) / sd, estimate)
    away = layout.y - spec.y
    units = np.zeros((spec.units, len(shapes)))
    for unit in np.flatnonzero(wild := is_wild(layout, away != 0)):
        site = spec.row_site[rows := spec.row_unit == unit]
        columns = np.vstack([(shapes[:, site] / scale[site]).T, np.eye(len(shapes))])
        units[unit] = np.linalg.lstsq(columns, np.r_[away[rows] / scale[site], units[unit]])[0]
    values = (away - (units @ shapes)[spec.row_unit, spec.row_site]) / scale[spec.row_site]
    wildness = np.maximum(
        wild * pd.Series(abs(values)).groupby(spec.row_unit).median(), 1
    ).to_numpy()
    start = Departures(values / wildness[spec.row_unit], units)
    free = Departures(far[0] | wild[spec.row_unit], np.outer(far[1] | wild, shapes[:, 0] ** 0) > 0)
    tails = Tails(np.asarray(df, float), scale, shapes, wildness, start, free)
    return dataclasses.replace(spec, tails=tails)


def _shapes(
    points: Float[np.ndarray, "site axis"],
    given: Float[np.ndarray, "shape site"],
    estimate: SpreadEstimate,
) -> Float[np.ndarray, "more site"]:
    """The given ones and the correlation's longest waves, in local sds.

    Each is as large as the error of its coefficient in one unit, by generalised least squares.
    """
    knots = max_min_order(on_lattice(points))[:MOST_KNOTS]
    found = estimate.correlogram
    # The knots stand for all sites, whose white noise averages out further.
    white = max(found.weights[-1], NOISE_FLOOR**2) * len(knots) / len(points)
    smooth = dataclasses.replace(found, weights=np.append(found.weights[:-1], 0.0))
    across = smooth(cdist(points[knots], points))
    values, vectors = np.linalg.eigh(across[:, knots])
    waves = vectors[:, values > 1e-8][:, ::-1][:, :WAVES].T @ across
    shapes = np.vstack([given, waves])
    shapes = shapes[shapes[:, knots].any(axis=1)]
    information = np.square(shapes[:, knots] @ vectors) @ (1 / (np.maximum(values, 0) + white))
    return shapes / np.sqrt(information)[:, None]
