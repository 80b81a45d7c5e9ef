"""Curves whose spread is known, and draws that are widened by its estimate."""

import numpy as np
import pandas as pd

from fanova_jax.design.layout import build_layout
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread.estimate import estimate_spread
from fanova_jax.effects.spread.scatter import scatter_of
from fanova_jax.effects.spread.widening import draw_stretch, widen
from tests import textbook

SITES = np.arange(8.0)
RISING = np.geomspace(0.2, 5, 8)
DRAWS = 100_000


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


def widened(model, skewness_known=False):
    """Standard normal draws of the term "g", with hyperparameters that match the scatter."""
    spec, estimate, random = model.spec, model.recipe()["variance"], np.random.default_rng(0)
    values = dict.fromkeys(spec.anchor.names, np.full((1, DRAWS), estimate.sd / np.sqrt(3)))
    effect = random.standard_normal((1, DRAWS, 1, len(spec.sites))) * np.array([[1], [-1]])
    outputs = Outputs(values, np.zeros((1, DRAWS, 1)), {"g": effect})
    stretch = draw_stretch(spec, estimate, outputs, [random])
    stretch = stretch._replace(skewness=stretch.skewness * (not skewness_known))
    widen(outputs, spec, model.layout, estimate, stretch)
    return effect
