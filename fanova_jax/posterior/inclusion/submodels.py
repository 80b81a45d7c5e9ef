"""The submodels that respect hierarchy, and from their evidence to probabilities."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

from fanova_jax.design.structure import TermSpec
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel, components
from fanova_jax.kernels.parameters import Free

MOST_SUBMODELS = 2000
# By what the scales' priors are stretched, to show how much they matter.
STRETCHES = {"probability": 1.0, "narrower_prior": 0.5, "wider_prior": 2.0}

Submodel = frozenset[str]


class Evidence(NamedTuple):
    """Log marginal likelihoods, up to one constant.

    Attributes:
        logs: under each of STRETCHES; −∞ for a submodel that is out of the question.
        replicas: the first of them again, scattered by their Monte Carlo error.
    """

    logs: Float[np.ndarray, "stretch submodel"]
    replicas: Float[np.ndarray, "replica submodel"]


def submodels(terms: Sequence[TermSpec]) -> list[Submodel]:
    """The largest first. Each holds "mean", which is not named, and every margin of its terms."""
    found: list[Submodel] = [frozenset()]
    optional = sorted(terms[1:], key=lambda t: len(t.factors) + bool(t.slope or t.smooth))
    for term in optional:
        margins = {other.name for other in optional if _is_margin(other, term)}
        found += [own | {term.name} for own in found if margins <= own]
        if len(found) > MOST_SUBMODELS:
            raise InputError(
                f"This formula has over {MOST_SUBMODELS:,} submodels. Leave out its highest "
                "interactions, or fit a few candidates and use fj.compare."
            )
    return sorted(found, key=len, reverse=True)


def _is_margin(other: TermSpec, term: TermSpec) -> bool:
    covariate = other.slope in (None, term.slope) and other.smooth in (None, term.smooth)
    return other != term and covariate and set(other.factors) <= set(term.factors)


def free_scales(kernel: Kernel) -> list[Free]:
    scales = (getattr(part, "scale", None) for part in components(kernel))
    return [scale for scale in scales if isinstance(scale, Free)]


def stretched(prior: Any, scale: Float[Array, "..."]) -> Float[Array, "... stretch"]:
    """The log density of a scale under each stretch of its prior."""
    return jnp.stack([density(prior, scale / k) - np.log(k) for k in STRETCHES.values()], axis=-1)


def density(prior: Any, value: Float[Array, "..."]) -> Float[Array, "..."]:
    """The log density, which NumPyro does not make −∞ outside the support."""
    return jnp.where(prior.support(value), prior.log_prob(value), -jnp.inf)


def tables(
    names: Sequence[str], models: Sequence[Submodel], evidence: Evidence
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """By term and by submodel, with all submodels equally likely beforehand."""
    weights, replicas = (np.exp(own - own.max(axis=1, keepdims=True)) for own in evidence)
    weights, replicas = (own / own.sum(axis=1, keepdims=True) for own in (weights, replicas))

    def table(member: np.ndarray, index: pd.Index) -> pd.DataFrame:
        own = pd.DataFrame(np.minimum(weights @ member, 1).T, index, list(STRETCHES))
        own.insert(1, "mc_error", (replicas @ member).std(axis=0, ddof=1))
        return own.assign(prior_probability=member.mean(axis=0))

    member = np.array([[name in own for name in names] for own in models], float)
    labels = [" + ".join(name for name in names if name in own) or "1" for own in models]
    by_model = table(np.eye(len(models)), pd.Index(labels, name="submodel"))
    return (
        table(member, pd.Index(names, name="term")),
        by_model.sort_values("probability", ascending=False, kind="stable"),
    )
