"""One tiny Gaussian design, so that tests of running fits share their compiled programs."""

import numpy as np
import pandas as pd

import fanova_jax as fj

SETTINGS = {"chains": 3, "draws": 20, "warmup": 20, "progress": False}


def tiny_table(seed=0):
    index = pd.MultiIndex.from_product([["a", "b"], range(3), range(6)], names=["g", "plot", "t"])
    table = index.to_frame(index=False)
    noise = np.random.default_rng(seed).normal(size=len(table))
    return table.assign(y=(np.sin(table["t"]) + noise).round(3))


def tiny_model(seed=0, **options):
    return fj.Anova("y ~ g", tiny_table(seed), over="t", unit="plot", **options)


def all_draws(fit):
    arrays = [*fit.draws.effects.values(), *fit.hyperparameters.values()]
    return np.concatenate([array.to_numpy().ravel() for array in arrays])
