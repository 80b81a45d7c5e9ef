"""Puts an ANOVA's raw draws under the user's names, with the trend's part of the mean added."""

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.columns import first_rows
from fanova_jax.design.structure import Layout
from fanova_jax.design.trend import Trend
from fanova_jax.effects.terms import Specification
from fanova_jax.posterior.labels import label_effect, label_units


def coefficient_names(trend: Trend) -> list[str]:
    return [f"trend.{name}" for name in trend.names]


def in_mean(layout: Layout, trend: Trend) -> np.ndarray:
    """Which coefficients' columns depend on the domain alone."""
    return np.array([uses <= set(layout.over) for uses in trend.uses], dtype=bool)


def row_trend(layout: Layout, trend: Trend, spec: Specification) -> dict[str, np.ndarray]:
    """The other columns, centred: "mean" holds their averages."""
    columns = zip(
        coefficient_names(trend), spec.trend.columns.T, in_mean(layout, trend), strict=True
    )
    return {name: column - column.mean() for name, column, held in columns if not held}


def label_effects(
    layout: Layout,
    trend: Trend,
    spec: Specification,
    coefficients: Float[np.ndarray, "chain draw coefficient"],
    effects: dict[str, np.ndarray],
) -> dict[str, xr.DataArray]:
    """The arrays are changed in place."""
    columns = spec.trend.columns
    at_sites = np.where(
        in_mean(layout, trend), columns[first_rows(layout.row_site)], columns.mean(axis=0)
    )
    for chain, own in zip(effects["mean"], coefficients, strict=True):
        chain += own @ at_sites.T
    specs = {term.name: term for term in layout.terms}
    over_sites = {
        term.factors: term.name for term in layout.terms if not term.smooth and not term.slope
    }
    for smooth in spec.smooths:
        # Only their sum's level is identified, so it goes to the term over the sites.
        level = (effects[smooth.name] @ smooth.hats.mean(axis=0))[..., None]
        effects[smooth.name] -= level
        effects[over_sites[specs[smooth.name].factors]] += level
    labelled = {}
    for term in (*spec.terms, *spec.smooths):
        if not (exists := term.existing()).all():
            effects[term.name][:, :, ~exists] = np.nan
        knots = getattr(term, "knots", None)
        labelled[term.name] = label_effect(layout, specs[term.name], effects[term.name], knots)
    return labelled | {
        name: label_units(layout, effects[name]).rename(name)
        for name in ("unit", "residual")
        if name in effects
    }
