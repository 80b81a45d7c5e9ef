"""Synthetic fits on any sites, and ways to read a figure back."""

from dataclasses import replace
from unittest.mock import patch

import numpy as np
import pandas as pd
from matplotlib.text import Text

from fanova_jax.design.structure import TermSpec
from fanova_jax.models.fit import Fit
from tests.posterior import made

AWKWARD = {"a": ["$x^$", "<script>alert(1)</script>", "=1+1"], "b": ["_under", "a/b é"]}


def made_fit(domain="curve", **options):
    """`domain` is one of `made_draws`'s names, or a table of sites."""
    options = {"chains": 2, "draws": 100, **options}
    if isinstance(domain, str):
        return Fit(made.made_draws(domain, **options), None)
    with patch.object(made, "made_sites", return_value=domain):
        return Fit(made.made_draws("given", **options), None)


def grid(**axes):
    return pd.MultiIndex.from_product(axes.values(), names=axes).to_frame(index=False)


def nested_fit():
    """b within a, where "high" has no "wet"."""
    draws = made_fit().draws
    inner = draws.effects["a:b"].copy()
    inner.loc[{"a": "high", "b": "wet"}] = np.nan
    terms = (*draws.layout.terms[:2], TermSpec("a:b", ("a", "b"), outer=("a",)))
    effects = {"mean": draws.effects["mean"], "a": draws.effects["a"], "a:b": inner}
    codes = draws.layout.codes | {"b": draws.layout.codes["b"] * (draws.layout.codes["a"] < 2)}
    layout = replace(draws.layout, terms=terms, codes=codes)
    return Fit(replace(draws, layout=layout, effects=effects), None)


def drawn(ax, gid):
    """The artist with this id, or None."""
    return next((artist for artist in ax.get_children() if artist.get_gid() == gid), None)


def by_title(figure):
    return {" ".join(ax.get_title().split()): ax for ax in figure.axes if ax.get_title()}


def words(figure):
    return " ".join(" ".join(text.get_text().split()) for text in figure.findobj(Text))


def band_limits(ax, gid):
    """The lower and upper edge of a band, in order along the axis."""
    outline = pd.DataFrame(drawn(ax, gid).get_paths()[0].vertices).groupby(0)[1]
    return outline.min().to_numpy(), outline.max().to_numpy()


def map_values(ax, points):
    """The values that a map shows at these places."""
    image = drawn(ax, "map")
    left, right, bottom, top = image.get_extent()
    values = np.ma.filled(image.get_array(), np.nan)
    column = ((points[:, 0] - left) / (right - left) * values.shape[1]).astype(int)
    row = ((points[:, 1] - bottom) / (top - bottom) * values.shape[0]).astype(int)
    return values[row, column]
