"""The default priors' families in NumPy, so that setting a model up compiles nothing."""

from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float
from numpyro.distributions import constraints, transforms
from scipy.special import ndtri

from fanova_jax.kernels.arrays import is_traced


def transformed(prior: dist.TransformedDistribution, values: Any) -> Any:
    """Values of the base distribution, through the prior's transforms."""
    for transform in prior.transforms:
        kind = None if is_traced(transform, values) else type(transform)
        if kind is transforms.ExpTransform:
            values = np.exp(np.asarray(values))
        elif kind is transforms.AffineTransform:
            values = np.asarray(transform.loc) + np.asarray(transform.scale) * np.asarray(values)
        else:
            values = transform(values)
    return values


def usual_quantiles(
    prior: dist.Distribution, shares: Float[np.ndarray, " draw"]
) -> Float[np.ndarray, " draw"] | None:
    """Of a half-normal variable or a transform of a normal one; else None.

    A transform that falls gives the quantiles of one less the shares.
    """
    if type(prior) is dist.HalfNormal:
        return np.asarray(prior.scale) * ndtri((1 + shares) / 2)
    if isinstance(prior, dist.TransformedDistribution) and type(prior.base_dist) is dist.Normal:
        normal = np.asarray(prior.base_dist.loc) + np.asarray(prior.base_dist.scale) * ndtri(shares)
        return np.asarray(transformed(prior, normal))
    return None


def log_above_bound(prior: dist.Distribution, value: Any) -> np.ndarray | None:
    """The unconstrained value, if the prior has a lower bound alone; NaN for one that it bars."""
    if type(support := prior.support) not in (type(constraints.positive), constraints.greater_than):
        return None
    above = np.asarray(value, float) - np.asarray(support.lower_bound)
    return np.log(np.where(above > 0, above, np.nan))
