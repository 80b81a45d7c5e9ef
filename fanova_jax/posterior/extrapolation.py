"""Notices for rows that lie far outside the data, as they do when their units are others."""

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import Layout
from fanova_jax.errors import FanovaWarning
from fanova_jax.kernels.base import Kernel

Rows = Float[np.ndarray, "row column"]


def notice_far_sites(layout: Layout, kernel: Kernel, table: pd.DataFrame, sites: Rows) -> None:
    """A site that the kernel wraps back among the data, as a circle does, is not far."""
    new, known = (np.asarray(kernel.embed(own)) for own in (sites, layout.sites))
    far = _beyond(sites, layout.sites) & _beyond(new, known).any(axis=1, keepdims=True)
    for axis, name in enumerate(layout.over):
        ends = layout.site_labels[name][np.argsort(layout.sites[:, axis])[[0, -1]]]
        _notice(table, far[:, axis], name, ends, "The effects there are the prior's.")


def notice_far_values(table: pd.DataFrame, names: Sequence[str], new: Rows, known: Rows) -> None:
    """For the regressors of a trend, and a slope's covariate."""
    for name, far, own in zip(names, _beyond(new, known).T, known.T, strict=True):
        _notice(table, far, name, [own.min(), own.max()], "Its effect is extrapolated.")


def _beyond(new: Rows, known: Rows) -> Bool[np.ndarray, "row column"]:
    """Further outside the known values' range than that range is wide."""
    low, high = known.min(axis=0), known.max(axis=0)
    reach = high - low + 1e-6 * np.abs(known).max(axis=0)
    return (new < low - reach) | (new > high + reach)


def _notice(
    table: pd.DataFrame, far: np.ndarray, name: str, ends: Sequence | np.ndarray, result: str
) -> None:
    if far.any():
        low, high = (f"{end:.6g}" if isinstance(end, float) else end for end in ends)
        warnings.warn(
            f"{name!r} lies far outside the data, which run from {low} to {high}, in "
            f"{checked.name_rows(table, far)}. {result} Check that the units are the data's.",
            FanovaWarning,
            stacklevel=2,
        )
