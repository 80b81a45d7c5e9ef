"""Curves whose spread is known."""

import numpy as np
import pandas as pd

from fanova_jax.design.layout import build_layout
from fanova_jax.effects.spread.estimate import estimate_spread
from fanova_jax.effects.spread.scatter import scatter_of
from tests import textbook

SITES = np.arange(8.0)
RISING = np.geomspace(0.2, 5, 8)


def curves(sizes=(6, 10), along=RISING, groups=(3.0, 1.0), effect=0.0, seed=0, sites=SITES):
    """Two groups. A unit is `along` × its group's sd × a Matérn with some noise."""
    distance = textbook.distances(sites[:, None], sites[:, None])
    root = np.linalg.cholesky(
        0.9 * textbook.matern(distance, 1.5, 1, np.ptp(sites) / 3) + 0.1 * (distance == 0)
    )
    group = np.repeat([0, 1], sizes)
    white = np.random.default_rng(seed).normal(size=(len(group), len(sites)))
    y = white @ root.T * np.array(groups)[group, None] + effect * group[:, None]
    unit, site = np.indices(y.shape).reshape(2, -1)
    columns = {"g": np.array(["a", "b"])[group[unit]], "rep": unit, "x": sites[site]}
    return pd.DataFrame(columns | {"y": (10 + np.sin(sites) + y * along).ravel()})


def estimated(data, formula="y ~ g", over="x", factors=("g",)):
    layout = build_layout(formula, data, over=over, unit="rep")
    scatter = scatter_of(layout, np.ones((len(layout.y), 1)))
    return layout, estimate_spread(layout, scatter, np.asarray, True, factors)
