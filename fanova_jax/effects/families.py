"""Families tie the linear predictor to the data."""

import abc
import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax.scipy.special import gammaln
from jaxtyping import Array, Float, Num
from scipy.special import expit

from fanova_jax.effects.batched import ByDraw, for_each_draw
from fanova_jax.effects.padding import extended
from fanova_jax.effects.rng import Keys, fold
from fanova_jax.errors import InputError
from fanova_jax.kernels import parameters
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.parameters import Parameter, bind, check_positive, resolve

Values = Float[AnyArray, "..."]
AtRows = Float[np.ndarray, "draw row"]
ByRow = Num[np.ndarray, "row #draw"]
UnitSd = Callable[[], AtRows]
# A wide prior can ask for more events than a whole number holds.
LOG_MOST = 30.0
SHORT_CUTS = "log_likelihood", "_means", "_observations", "_draw"


class Family(eqx.Module):
    """The distribution of one observation given its linear predictor η and number of trials.

    A new one needs a `name`, a `link` ("log", "logit" or "identity") and `distribution`, which may
    be discrete or continuous. Its fields are parameters, as a kernel's are: numbers or priors.
    """

    name: ClassVar[str]
    link: ClassVar[str] = "log"

    def __init_subclass__(cls, **options: Any) -> None:
        """A subclass that changes the distribution loses its parent's short cuts."""
        super().__init_subclass__(**options)
        for name in SHORT_CUTS if "distribution" in vars(cls) else ():
            if name not in vars(cls):
                setattr(cls, name, vars(Family)[name])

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
        if self.link == "identity":
            return float(np.mean(y - offset))
        half = 0.5 * (y % 1 == 0).all()  # counts may all be zero
        if self.link == "logit":
            return float(np.log((y.sum() + half) / ((trials - y).sum() + half)) - offset.mean())
        return float(np.log(y.sum() + half) - np.logaddexp.reduce(offset))

    def _means(self, values: ByDraw, predictor: AtRows, sd: UnitSd, trials: np.ndarray) -> AtRows:
        return _by_rows(_expected, self, values, (predictor, sd()), trials)

    def _observations(
        self, values: ByDraw, predictor: AtRows, trials: np.ndarray, keys: Keys
    ) -> AtRows:
        if type(self)._draw is Family._draw:
            keys = keys if len(keys) == len(trials) else fold(keys, np.arange(len(trials)))
            seeds = fold(keys[None], np.arange(len(predictor))[:, None])
            return _by_rows(_observed, self, values, (predictor, seeds), trials.astype(int))
        draw = bind(self, values)._draw  # once, since Equinox is slow to bind a method
        shape = len(keys), len(trials) // len(keys), -1
        by_key = (x.reshape(shape) for x in (np.minimum(predictor, LOG_MOST).T, trials.astype(int)))
        each = zip(map(np.random.default_rng, keys), *by_key, strict=True)
        return np.vstack([draw(random, eta, n) for random, eta, n in each]).T

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        """Observations by NumPy, which compiles nothing. Without it they come through JAX."""
        raise NotImplementedError

    def __str__(self) -> str:
        given = [f"{k}: {parameters.describe(v)}" for k, v in vars(self).items() if v is not None]
        return f"{self.name} ({', '.join([f'{self.link} link', *given])})"


class Gaussian(Family):
    """y = η, which holds the residual field and its white noise. So y is normal."""

    name, link = "gaussian", "identity"

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.Delta(predictor, validate_args=False)

    def _means(self, values: ByDraw, predictor: AtRows, sd: UnitSd, trials: np.ndarray) -> AtRows:
        return predictor

    def _observations(
        self, values: ByDraw, predictor: AtRows, trials: np.ndarray, keys: Keys
    ) -> AtRows:
        return predictor

    def __str__(self) -> str:
        return self.name


class Student(Gaussian):
    """The Gaussian model, plus a Student variable for each value and a few for each whole unit.

    Those are negligible for ordinary data, and take up what is gross. `df` is their degrees of
    freedom: the fewer, the more readily they do so.
    """

    name = "student"
    df: float = eqx.field(static=True, default=2.0)

    def __check_init__(self) -> None:
        if not (isinstance(self.df, numbers.Real) and 1 <= float(self.df) <= 30):
            raise InputError(f"df must be a number from 1 to 30, not {self.df!r}.")

    def __str__(self) -> str:
        return f"student (df: {self.df:g}, for single values and for whole units)"


class Poisson(Family):
    """y ~ Poisson(exp η)."""

    name = "poisson"

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.Poisson(jnp.exp(predictor), validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        return y * predictor - jnp.exp(predictor)

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        return random.poisson(np.exp(predictor))


def _log_rising(y: Values, size: Values) -> Values:
    """log Γ(y + k) − log Γ(k) − y log k, by Stirling's series where the Gammas would cancel."""
    large = jnp.maximum(size, 1e5)
    series = (y + large - 0.5) * jnp.log1p(y / large) - y - y / (12 * large * (y + large))
    return jnp.where(size > 1e5, series, gammaln(y + size) - gammaln(size) - y * jnp.log(size))


def _check_share(family: Family, name: str, what: str) -> None:
    check_positive(family, name, value := getattr(family, name))
    if isinstance(value, int | float) and value >= 1:
        raise InputError(f"{name} is {what} below 1, not {value}.")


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
        saturation = (y + size) * jax.nn.softplus(predictor - jnp.log(size))
        return _log_rising(y, size) + y * predictor - saturation

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        frailty = random.gamma(self.dispersion**-2.0, self.dispersion**2.0, predictor.shape)
        return random.poisson(np.exp(predictor) * frailty)

    def resolved(self) -> Family:
        default = dist.HalfNormal(1.0, validate_args=False)
        return NegativeBinomial(resolve("dispersion", self.dispersion, default, 0.3))


class ZeroInflatedPoisson(Family):
    """Zero with the probability `inflation`, by default Beta(1, 3), and else Poisson(exp η)."""

    name = "zip"
    inflation: Parameter = None

    def __check_init__(self) -> None:
        _check_share(self, "inflation", "a probability")

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        return dist.ZeroInflatedPoisson(self.inflation, jnp.exp(predictor), validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        counted = jnp.log1p(-self.inflation) + y * predictor - jnp.exp(predictor)
        return jnp.where(y == 0, jnp.logaddexp(jnp.log(self.inflation), counted), counted)

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        present = random.random(predictor.shape) >= self.inflation
        return random.poisson(np.exp(predictor) * present)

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

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        return random.binomial(trials, expit(predictor))


class BetaBinomial(Binomial):
    """A binomial whose n trials have the `correlation` ρ, which is by default Beta(1, 3).

    The mean is n p, with the odds exp η, and the variance n p (1 − p) (1 + (n − 1) ρ).
    """

    name = "betabinomial"
    correlation: Parameter = None

    def __check_init__(self) -> None:
        _check_share(self, "correlation", "a number")

    @property
    def _size(self) -> Any:
        """The sum of the Beta distribution's two parameters."""
        return 1 / self.correlation - 1

    def distribution(self, predictor: Values, trials: Values) -> dist.Distribution:
        shapes = (self._size * jax.nn.sigmoid(sign * predictor) for sign in (1, -1))
        return dist.BetaBinomial(*shapes, trials, validate_args=False)

    def log_likelihood(self, y: Values, predictor: Values, trials: Values) -> Values:
        successes = _log_rising(y, self._size * jax.nn.sigmoid(predictor))
        failures = _log_rising(trials - y, self._size * jax.nn.sigmoid(-predictor))
        plain = super().log_likelihood(y, predictor, trials)
        return plain + successes + failures - _log_rising(trials, self._size)

    def _draw(self, random: np.random.Generator, predictor: ByRow, trials: ByRow) -> ByRow:
        shapes = (self._size * expit(sign * predictor) + 1e-300 for sign in (1, -1))
        return random.binomial(trials, random.beta(*shapes))

    def resolved(self) -> Family:
        default = dist.Beta(1.0, 3.0, validate_args=False)
        return BetaBinomial(self.trials, resolve("correlation", self.correlation, default, 0.1))


def as_family(family: str | Family) -> Family:
    counts = Poisson, NegativeBinomial, ZeroInflatedPoisson, Binomial, BetaBinomial
    named = {kind.name: kind() for kind in (Gaussian, Student, *counts)}
    if isinstance(family, Family) or (isinstance(family, str) and family in named):
        return named[family] if isinstance(family, str) else family
    raise InputError(f"family must be {', '.join(named)} or a Family, not {family!r}.")


def support_of(family: Family) -> Any:
    """A resolved family's NumPyro constraint. Bounds that vary are left as their shapes."""

    def support(values: ByDraw, predictor: Values, trials: Values) -> Any:
        return bind(family, values).distribution(predictor, trials).support

    starts = {name: free.start for name, free in parameters.free_parameters(family).items()}
    return eqx.filter_eval_shape(support, starts, np.zeros(()), np.ones((), int))


def is_discrete(family: Family) -> bool:
    return getattr(support_of(family), "is_discrete", True)


def equivalent_counts(family: Family, y: np.ndarray) -> Float[np.ndarray, " row"]:
    """About the most information that each value can hold on η, in units of the priors' spread.

    A count holds as much as its size. A measurement's error is taken as at least 1% of the spread.
    """
    return y if is_discrete(family) else np.full(len(y), 1e4)


def expected_values(
    family: Family, values: ByDraw, predictor: AtRows, sd: UnitSd, trials: np.ndarray
) -> AtRows:
    """The mean of an observation whose unit adds a normal variable with this sd."""
    return family._means(values, predictor, sd, trials)


def draw_observations(
    family: Family, values: ByDraw, predictor: AtRows, trials: np.ndarray, keys: Keys
) -> AtRows:
    """From the family at each draw of its parameters, with a key for each row.

    One key for all is faster, but a row's draws then depend on the other rows.
    """
    return family._observations(values, predictor, trials, keys)


def _by_rows(
    function: Callable[..., Array], family: Family, values: ByDraw, arrays: Any, trials: np.ndarray
) -> AtRows:
    """function(family, *arrays, trials) for each draw, on rows in batches of a few sizes."""
    size, results = 64 if len(trials) <= 256 else 1024, []
    for start in range(0, len(trials), size):
        batch = tuple(extended(array.T[start : start + size], size).T for array in arrays)
        shared = (extended(trials[start : start + size], size),)
        results.append(for_each_draw(function, family, values, batch, shared, 4096 // size))
    return np.hstack(results)[:, : len(trials)]


def _observed(family: Family, predictor: Array, seeds: Array, trials: Array) -> Array:
    def one(predictor: Array, seed: Array, trials: Array) -> Array:
        return family.distribution(predictor, trials).sample(jax.random.key(seed))

    return jax.vmap(one)(predictor, seeds, trials)


def _expected(family: Family, predictor: Array, sd: Array, trials: Array) -> Array:
    """The family's mean, averaged over a normal unit by Gauss–Hermite quadrature."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(32)
    means = family.distribution(predictor[None] + nodes[:, None] * sd[None], trials[None]).mean
    return jnp.asarray(weights / weights.sum()) @ means
