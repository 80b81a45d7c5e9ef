"""Bayesian functional ANOVA with Gaussian processes.

Names load on first use, so that importing the package is quick and changes no setting.
"""

import gc
from importlib import import_module
from typing import Any

from fanova_jax.errors import FanovaWarning, InputError

__version__ = "0.2.0.dev0"

_HOMES = {
    "Anova": "models.anova",
    "CoxAnova": "models.cox",
    "JointCox": "models.joint",
    "IndependentLink": "effects.multitype.base",
    "LinearLink": "effects.multitype.links",
    "SplineLink": "effects.multitype.links",
    "LMC": "effects.multitype.links",
    "SharedComponent": "effects.multitype.links",
    "BivariateMatern": "effects.multitype.links",
    "Exact": "solvers.exact",
    "BetaBinomial": "effects.families",
    "Binomial": "effects.families",
    "Family": "effects.families",
    "Gaussian": "effects.families",
    "NegativeBinomial": "effects.families",
    "Poisson": "effects.families",
    "Student": "effects.families",
    "ZeroInflatedPoisson": "effects.families",
    "TransportKernel": "models.numpyro_kernel",
    "Fit": "models.fit",
    "Spectral": "solvers.spectral",
    "Vecchia": "solvers.vecchia",
    "area": "posterior.questions.features",
    "band": "posterior.bands",
    "compare": "models.comparison",
    "derivative": "posterior.questions.features",
    "effect": "effects.primitives",
    "excursion": "posterior.bands",
    "fit_many": "batch.many",
    "gp": "effects.primitives",
    "intervals": "posterior.questions.intervals",
    "load": "models.fit",
    "onset": "posterior.questions.features",
    "peak": "posterior.questions.features",
    "read_table": "design.tables.reading",
    "voronoi_cells": "design.points.cells",
}

__all__ = ["FanovaWarning", "InputError", "kernels", *_HOMES]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'fanova_jax' has no attribute {name!r}")
    # Imports make many objects and no garbage, so looking for it would only slow them.
    collecting = gc.isenabled()
    gc.disable()
    try:
        module = import_module(f"fanova_jax.{_HOMES.get(name, name)}")
    finally:
        if collecting:
            gc.enable()
    return getattr(module, name) if name in _HOMES else module


def __dir__() -> list[str]:
    return sorted(__all__)
