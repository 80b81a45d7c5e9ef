"""Point patterns, and fits of them whose draws are made up, so that no sampler compiles."""

import itertools

import numpy as np
import pandas as pd
import shapely

import fanova_jax as fj
from fanova_jax.effects.parameters import Outputs
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing

HOLED = shapely.Polygon([(0, 0), (4, 0), (4, 1.3), (1.7, 2), (0, 2)]) - shapely.box(
    1, 0.6, 1.9, 1.2
)


def made_points(over="xy", sides=(4, 2, 1), levels="ab", replicates=2, count=60, within=None):
    """Patterns that lean to the right, the more so the later their level of `g`."""
    rng, parts = np.random.default_rng(0), []
    for (index, level), rep in itertools.product(enumerate(levels), range(replicates)):
        places = rng.uniform(size=(count + 10 * rep, len(over))) * sides[: len(over)]
        places[:, 0] = sides[0] * (places[:, 0] / sides[0]) ** (1 / (1.2 + index))
        if within is not None:
            places = places[shapely.intersects_xy(within, *places.T)]
        table = pd.DataFrame(places, columns=list(over))
        parts.append(table.assign(g=level, rep=rep, size=rng.gamma(4, size=len(table))))
    return pd.concat(parts, ignore_index=True)


def made_model(formula="~ g", over="xy", within=None, levels="ab", **options):
    window = within or (0, 4, 0, 2, 0, 1)[: 2 * len(over)]
    points = made_points(over, levels=levels, within=within)
    options = {"window": window, "grid": 5, "unit": "rep"} | options
    return fj.CoxAnova(formula, points, over=list(over), **options)


def made_cox_fit(model, size=0.5, lengths=None, draws=40):
    """Smooth terms of amplitude `size`, with noise. `lengths` replaces the terms' lengths of 3."""
    rng, spec, sample = np.random.default_rng(1), model.spec, (2, draws)
    sites = model.layout.sites
    along = ((sites - sites.min(0)) / np.ptp(sites, axis=0).clip(1e-12)) @ [1, 0.4, 0.3][
        : sites.shape[1]
    ]

    def waves(shape, where):
        truth = size * np.sin(4 * where + rng.uniform(0, 6, (*shape, 1)))
        return truth + rng.normal(0, size / 5, (*sample, *shape, len(where)))

    effects = {term.name: waves(term.shape, along) for term in spec.terms}
    effects |= {t.name: waves(t.shape, np.linspace(0, 1, len(t.knots))) for t in spec.smooths}
    units = len(model.layout.units)
    if spec.residual:
        effects["residual"] = waves((units,), along)
    if "unit" in [part.name for part in spec.per_unit]:
        effects["unit"] = waves((units,), np.zeros(1))[..., 0]
    values = {name: rng.uniform(0.2, 0.3, sample) for name in model.space.names}
    if "spread.g" in values:
        logs = rng.normal(0, 0.5, (*sample, len(model.layout.levels["g"])))
        values["spread.g"] = logs - logs.mean(axis=-1, keepdims=True)
    for name in [name for name in values if name.endswith(".length")]:
        values[name] += (lengths or {}).get(name.removesuffix(".length"), 3) - 0.25
    coefficients = rng.normal(0.2, 0.02, (*sample, len(model.trend.names)))
    coefficients[..., 0] += np.log(model.counts["count"].sum() / model.counts["area"].sum()) - 0.4
    samples = Samples(
        Outputs(values, coefficients, effects), {"lp": rng.normal(size=sample)}, {}, []
    )
    with computing():
        return model.fit_class(model.labelled(samples), model)
