"""A spread of units that differs by group, as unknowns of a model whose fields are sampled."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import numpyro.distributions as dist

from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import Specification
from fanova_jax.kernels.levels import GroupedLoadings
from fanova_jax.kernels.parameters import resolve

# Two levels' sds are then within a factor of four of each other with the probability 95%.
LOG_SD = 0.5


def name_of(factor: str) -> str:
    """Of the parameter that holds the logs of its levels' multipliers."""
    return f"spread.{factor}"


def with_groups(spec: Specification, layout: Layout, factors: Sequence[str]) -> Specification:
    """Each unit's field and level get a multiplier for each factor. Its logs sum to zero."""
    logs = []
    for factor in factors:
        size = len(layout.levels[factor])
        prior = dist.ZeroSumNormal(LOG_SD, (size,), validate_args=False)
        logs.append(resolve(name_of(factor), prior, prior, np.zeros(size)))
    loadings = GroupedLoadings(tuple(layout.codes[factor] for factor in factors), tuple(logs))
    parts = (
        dataclasses.replace(part, loadings=loadings, unknown_loadings=True)
        if part.per_unit
        else part
        for part in spec.components
    )
    return dataclasses.replace(spec, components=tuple(parts))
