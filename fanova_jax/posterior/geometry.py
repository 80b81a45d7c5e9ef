"""The windows and polygons of a Cox model, kept with its draws for the figures."""

import numpy as np
import shapely
import xarray as xr
from scipy.spatial import KDTree

from fanova_jax.design.cells import Tessellation
from fanova_jax.design.columns import first_rows
from fanova_jax.design.scattering import Survey
from fanova_jax.design.structure import Layout


def window_extras(layout: Layout, survey: Survey) -> dict[str, xr.DataArray]:
    """Entries for `Draws.extras`, where the layout's rows are indexed as the table of counts is.

    "bounds" are the corners of each unit's window. In two dimensions "windows" holds each unit's
    window, and for a grid of polygons "cells" holds each site's, both as hexadecimal WKB.
    """
    rows = layout.rows.index.to_numpy()[first_rows(layout.row_unit)]
    windows = [survey.windows[pattern] for pattern in survey.row_pattern[rows]]
    corners = np.array([[window.lower, window.upper] for window in windows])
    extras = {"bounds": xr.DataArray(corners, dims=("unit", "end", "axis"))}
    if len(layout.over) == 2:
        texts = {own: own.polygon.wkb_hex for own in dict.fromkeys(windows)}
        extras["windows"] = xr.DataArray(np.array([texts[w] for w in windows], object), dims="unit")
    if isinstance(survey.grid, Tessellation):
        shapes = survey.grid.shapes[KDTree(survey.grid.centres).query(layout.sites)[1]]
        extras["cells"] = xr.DataArray(shapely.to_wkb(shapes, hex=True), dims="site")
    return extras
