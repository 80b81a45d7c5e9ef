"""Families tie the linear predictor to the data.

A new one needs a name, a link and `distribution`. Its fields are parameters, as a kernel's are.
"""

import abc
import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.parameters import Parameter, check_positive, describe, resolve

Values = Float[AnyArray, "..."]


class Family(eqx.Module):
    """The distribution of one observation given its linear predictor η and number of trials."""

    name: ClassVar[str]
    link: ClassVar[str] = "log"

    @abc.abstractmethod
    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution: ...

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        """Each observation's, up to terms without η or a parameter. Override it for speed."""
        return self.distribution(predictor, trials).log_prob(y)

    def resolved(self) -> "Family":
        """A copy with a `Free` for each unknown, and default priors for those left out."""
        given = {k: v for k, v in vars(self).items() if isinstance(v, dist.Distribution)}
        return dataclasses.replace(self, **{k: resolve(k, v, v, np.nan) for k, v in given.items()})

    def typical_predictor(self, y: np.ndarray, offset: np.ndarray, trials: np.ndarray) -> float:
        """The constant that, added to the offset, would about fit the data."""
        if self.link == "logit":
            return float(np.log((y.sum() + 0.5) / ((trials - y).sum() + 0.5)) - offset.mean())
        return float(np.log(y.sum() + 0.5) - np.logaddexp.reduce(offset))

    def __str__(self) -> str:
        given = [f"{k}: {describe(v)}" for k, v in vars(self).items() if v is not None]
        return f"{self.name} ({', '.join([f'{self.link} link', *given])})"


class Poisson(Family):
    """y ~ Poisson(exp η)."""

    name = "poisson"

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.Poisson(jnp.exp(predictor), validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        return y * predictor - jnp.exp(predictor)


class NegativeBinomial(Family):
    """Mean μ = exp η and variance μ + (dispersion · μ)²; by default dispersion ~ HalfNormal(1)."""

    name = "negbin"
    dispersion: Parameter = None

    def __check_init__(self) -> None:
        check_positive(self, "dispersion", self.dispersion)

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        concentration = self.dispersion**-2.0
        return dist.NegativeBinomial2(jnp.exp(predictor), concentration, validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        size = self.dispersion**-2.0
        # log Γ(y + k) − log Γ(k) − y log k, by Stirling's series where the Gammas would cancel.
        large = jnp.maximum(size, 1e5)
        series = (y + large - 0.5) * jnp.log1p(y / large) - y - y / (12 * large * (y + large))
        direct = gammaln(y + size) - gammaln(size) - y * jnp.log(size)
        rising = jnp.where(size > 1e5, series, direct)
        return rising + y * predictor - (y + size) * jax.nn.softplus(predictor - jnp.log(size))

    def resolved(self) -> Family:
        default = dist.HalfNormal(1.0, validate_args=False)
        return NegativeBinomial(resolve("dispersion", self.dispersion, default, 0.3))


class ZeroInflatedPoisson(Family):
    """Zero with the probability `inflation`, by default Beta(1, 3), and else Poisson(exp η)."""

    name = "zip"
    inflation: Parameter = None

    def __check_init__(self) -> None:
        check_positive(self, "inflation", self.inflation)
        if isinstance(self.inflation, int | float) and self.inflation >= 1:
            raise InputError(f"inflation is a probability below 1, not {self.inflation}.")

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.ZeroInflatedPoisson(self.inflation, jnp.exp(predictor), validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        counted = jnp.log1p(-self.inflation) + y * predictor - jnp.exp(predictor)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(self.inflation), counted), counted)

    def resolved(self) -> Family:
        default = dist.Beta(1.0, 3.0, validate_args=False)
        return ZeroInflatedPoisson(resolve("inflation", self.inflation, default, 0.1))


class Binomial(Family):
    """y successes, each with the odds exp η. `trials` is a column's name or a number."""

    name = "binomial"
    link = "logit"
    trials: str | int = eqx.field(static=True, default=1)

    def __check_init__(self) -> None:
        if not isinstance(self.trials, str) and not (self.trials >= 1 and self.trials % 1 == 0):
            raise InputError(f"trials must be a column's name or a count, not {self.trials!r}.")

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.BinomialLogits(predictor, trials, validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        return y * predictor - trials * jax.nn.softplus(predictor)


def as_family(family: Any) -> Family | None:
    """The family of that name, or None for "gaussian"."""
    named = {own.name: own() for own in (Poisson, NegativeBinomial, ZeroInflatedPoisson, Binomial)}
    if isinstance(family, Family):
        return family
    if isinstance(family, str) and (family in named or family == "gaussian"):
        return named.get(family)
    raise InputError(f"family must be gaussian, {', '.join(named)} or a Family, not {family!r}.")
