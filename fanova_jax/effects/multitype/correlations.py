"""Cross-correlation and cross pair-correlation functions, for one draw of the parameters.

Where the types' fields are jointly Gaussian with the covariance C(d), the pair correlation is
exp C(d). A function h of the source's field f goes through Mehler's formula: with f = σ x, and
h = Σₖ aₖ Heₖ(x) / sqrt(k!), E h(f(s)) h'(f(s + d)) = Σₖ aₖ a'ₖ ρ(d)ᵏ. What is independent from cell
to cell, the unstructured effects and the source's Poisson noise, is averaged out first.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float
from numpy.polynomial.hermite_e import hermegauss, hermevander
from scipy.special import factorial

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.multitype.assembly import JointParts
from fanova_jax.effects.parameters import Values
from fanova_jax.kernels.base import Points
from fanova_jax.kernels.parameters import bind

NODES, NOISE_NODES = 48, 7
ByTypes = Float[Array, "type type place"]


@stable_jit
def correlation_functions(
    parts: JointParts,
    values: Values,
    levels: Float[Array, " sample"],
    origin: Points,
    places: Points,
    possible: Any,
) -> tuple[Any, Any, Any]:
    """For each sample: the types' sds, their correlations, and their log pair correlations.

    Args:
        values: the parameters, each with a first axis of samples.
        levels: the source's log intensity without its field.
        origin, places: type a is taken at the origin and type b at the places. The first place
            lies just off the origin, and only serves to find the variances without white noise.
        possible: the counts from 0 to the source's greatest, which stands for all above it too.
    """

    def one(sample: tuple[Values, Array]) -> Any:
        bound = bind(parts, sample[0])
        linked = bound.link_term is not None and not bound.link_term.in_loadings
        covariance = jnp.zeros((1, 1, 1))
        for field in bound.fields[linked:]:
            covariance = covariance + field.covariances(origin, places)
        log_pairs = covariance
        if linked:
            extra = _through_link(bound, sample[1], origin, places, possible)
            covariance, log_pairs = covariance + extra[0], covariance + extra[1]
        sd = jnp.sqrt(jnp.maximum(jnp.diagonal(covariance[..., 0]), 0.0))
        product = jnp.outer(sd, sd)[..., None]
        correlation = jnp.where(product > 0, covariance / product, 0.0)
        return sd, jnp.clip(correlation[..., 1:], -1, 1), log_pairs[..., 1:]

    return jax.lax.map(one, (values, levels))


def _rule(count: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = hermegauss(count)
    return nodes, weights / weights.sum()


def _through_link(
    parts: JointParts, level: Array, origin: Points, places: Points, possible: Array
) -> tuple[ByTypes, ByTypes]:
    """The covariances and log pair correlations that are due to the source's field."""
    term, kernel = parts.link_term, parts.fields[0].kernel
    assert term is not None
    (nodes, weights), (shocks, chances) = _rule(NODES), _rule(NOISE_NODES)

    def covariance(lags: int) -> Array:
        return kernel.at(kernel.separation(origin[None], places + lags * term.lag))

    variance = covariance(0)[0]
    field = jnp.sqrt(variance) * nodes
    noise = parts.noises[0].kernel.scale if parts.noises else 0.0  # type: ignore[attr-defined]
    latent = level + field[:, None] + noise * shocks[None]
    if term.source == "counts":
        log_mean = (latent + jnp.log(term.area))[..., None]
        count = possible[None, None]
        mass = jnp.exp(count * log_mean - jnp.exp(log_mean) - gammaln(count + 1))
        mass = jnp.einsum("nsc,s->nc", mass, chances)
        mass = mass.at[:, -1].add(jnp.maximum(1 - mass.sum(axis=1), 0.0))
        g = term.curve(possible - term.centre)
        mean, mean_exp = g @ mass.T, jnp.exp(g - g.max(axis=1, keepdims=True)) @ mass.T
    else:
        x = latent if term.source == "latent" else field[:, None] + 0 * shocks[None]
        g = term.curve(x.ravel() - term.centre).reshape(-1, *x.shape)
        mean, mean_exp = g @ chances, jnp.exp(g - g.max(axis=(1, 2), keepdims=True)) @ chances

    powers = np.arange(NODES)
    analysis = weights[:, None] * hermevander(nodes, NODES - 1) / np.sqrt(factorial(powers))
    # A target at s reads the source at s − lag.
    is_target = np.arange(len(mean) + 1) > 0
    shifted = jnp.stack([covariance(-1), covariance(0), covariance(1)])
    rho = jnp.where(variance > 0, jnp.clip(shifted / variance, -1, 1), 0.0)
    series = (rho[..., None] ** powers[None, None, 1:])[1 + is_target[:, None] - is_target[None]]

    def products(coefficients: Array) -> ByTypes:
        return jnp.einsum("ak,bk,abpk->abp", coefficients[:, 1:], coefficients[:, 1:], series)

    plain = jnp.vstack([field, mean]) @ analysis
    raised = jnp.vstack([jnp.exp(field - field[-1]), mean_exp]) @ analysis
    return products(plain), jnp.log(jnp.maximum(1 + products(raised / raised[:, :1]), 1e-300))
