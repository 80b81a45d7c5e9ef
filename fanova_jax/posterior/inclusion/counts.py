"""Each submodel's marginal likelihood for counts, from one more run of the sampler.

That run gives each term's scale an *umbrella* prior q, which covers both its own prior p and a
spike s so near zero that the data cannot tell it from zero. A submodel's evidence is then the
average over the draws of Π p/q over its terms times Π s/q over the others (Torrie and Valleau
1977).
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import logsumexp, ndtr

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.terms import Specification
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import summands
from fanova_jax.kernels.parameters import Free
from fanova_jax.posterior.inclusion.submodels import (
    Evidence,
    Submodel,
    density,
    free_scales,
    stretched,
)

# The shares of the prior, the spike and the bridge between them.
SHARES = 0.45, 0.3, 0.25
# The spike is normal in the log scale with an sd of 1, and is cut so far above its centre.
CUT, BATCHES = 1.5, 5


class Umbrella(dist.Distribution):
    """A mixture for a scale: its prior `slab`, a spike at exp(`low`), a bridge to exp(`high`)."""

    arg_constraints = {"low": dist.constraints.real, "high": dist.constraints.real}
    pytree_data_fields = ("slab", "low", "high")
    support = dist.constraints.positive

    def __init__(self, slab: dist.Distribution, low: Any, high: Any) -> None:
        self.slab, self.low, self.high = slab, low, high
        super().__init__(validate_args=False)

    def log_prob(self, value: Any, intermediates: Any = None) -> Any:
        log, gap = jnp.log(value), jnp.abs(self.high - self.low)
        parts = [
            density(self.slab, value),
            norm.logpdf(log, self.low, 1.0) - log,
            norm.logpdf(log, (self.low + self.high) / 2, 0.5 + gap / 4) - log,
        ]
        return jax.nn.logsumexp(jnp.stack(parts, axis=-1) + np.log(SHARES), axis=-1)


def umbrellas(spec: Specification) -> dict[str, list[Free]]:
    """For each term but the mean, its scales with their umbrella priors."""
    found = {}
    for term in (*spec.terms[1:], *spec.smooths):
        if not all(free_scales(part) for part in summands(term.kernel)):
            raise InputError(
                f"For counts, inclusion needs a prior on every scale, but that of {term.name!r} is "
                "fixed. Leave it out of the kernel, or give a prior such as HalfNormal(1)."
            )
        # The total count bounds the information on any function of unit size.
        error = 1 / np.sqrt((spec.y + 1 / len(spec.y)) @ term.weight[spec.row_unit] ** 2)
        found[term.name] = [
            dataclasses.replace(
                free,
                prior=Umbrella(free.prior, np.asarray(np.log(0.06 * error)), np.log(free.start)),
            )
            for free in free_scales(term.kernel)
        ]
    return found


def under_umbrellas(latent: Latent, scales: Mapping[str, list[Free]]) -> Latent:
    named = {free.name: free for own in scales.values() for free in own}
    return jax.tree.map(
        lambda leaf: named.get(leaf.name, leaf) if isinstance(leaf, Free) else leaf,
        latent,
        is_leaf=lambda node: isinstance(node, Free),
    )


@stable_jit
def _ratios(prior: Umbrella, scale: Any) -> tuple[Array, Array]:
    """log p/q for each stretch of p, and log s/q."""
    log, umbrella = jnp.log(scale), prior.log_prob(scale)
    spike = norm.logpdf(log, prior.low, 1.0) - log - np.log(ndtr(CUT))
    return (
        stretched(prior.slab, scale) - umbrella[..., None],
        jnp.where(log < prior.low + CUT, spike - umbrella, -jnp.inf)[..., None],
    )


def count_evidence(
    scales: Mapping[str, list[Free]],
    values: Mapping[str, Float[np.ndarray, "chain draw"]],
    models: Sequence[Submodel],
    random: np.random.Generator,
) -> Evidence:
    """`values` were drawn under the umbrellas. The error is by a bootstrap of runs of draws."""
    ratios = {
        name: [jax.device_get(_ratios(free.prior, values[free.name])) for free in own]
        for name, own in scales.items()
    }
    sums = []
    for kept in models:
        weights = sum(pair[name not in kept] for name, own in ratios.items() for pair in own)
        weights = np.broadcast_to(weights, (*np.shape(weights)[:2], 3))
        runs = np.array_split(weights, min(BATCHES, weights.shape[1]), axis=1)
        sums.append(np.concatenate([logsumexp(run, axis=1) for run in runs]))
    by_run = np.stack(sums, axis=-1)
    shares = np.log(random.dirichlet(np.ones(len(by_run)), 500))
    replicas = np.stack([logsumexp(by_run[:, 0] + own[:, None], axis=0) for own in shares])
    return Evidence(logsumexp(by_run, axis=0), replicas)
