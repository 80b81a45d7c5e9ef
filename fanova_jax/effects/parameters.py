"""A model's unknowns as one unconstrained vector, and a log density over them."""

import abc
import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jaxtyping import Array, Float
from numpyro.distributions import biject_to

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.parameters import Free, free_parameters
from fanova_jax.kernels.priors import log_above_bound

Position = Float[Array, " entry"]
Entries = Float[AnyArray, " entry"]
Values = dict[str, Any]
# Draws at more sites than this may be kept in single precision.
SINGLE_PRECISION_SITES = 10_000


class Outputs(NamedTuple):
    """What a fit keeps of a draw: the hyperparameters, the trend's coefficients and the effects."""

    values: Values
    coefficients: Any
    effects: dict[str, Any]


class VarianceSums(eqx.Module):
    """Sets of a level, a scale and perhaps a noise, whose squares' sum is held tightly.

    Their logs lie near a bent sheet, in whose corners chains stick. So in the scale's place a
    sampler sees the log of the total sd. In the level's it sees asinh log(level / the other two),
    and in the noise's asinh log(noise / scale). That shortens the tail of a part that may vanish.

    Attributes:
        picks: take the three from all entries. A row of zeros stands for a noise that is absent.
    """

    picks: Float[np.ndarray, "3 set entry"]

    @classmethod
    def of(cls, space: "ParameterSpace", names: Iterable[str]) -> Self:
        """One set for each term among the `names`."""
        terms = dict.fromkeys(name.rpartition(".")[0] for name in names)
        parts = "level", "scale", "noise"
        return cls(1.0 * np.array([[space.mask([f"{t}.{part}"]) for t in terms] for part in parts]))

    def to_logs(self, position: Entries) -> tuple[Entries, Float[AnyArray, ""]]:
        """From a sampler's coordinates, with the log Jacobian."""
        xp, picked = namespace(position), self.picks @ position
        level, noise = ratios = xp.sinh(picked[::2])
        others = picked[1] - _log_norm(level)
        scale = others - _log_norm(noise) * self.picks[2].sum(axis=1)
        logs = xp.stack([others + level, scale, scale + noise])
        return position + xp.tensordot(logs - picked, self.picks), xp.log1p(ratios**2).sum() / 2

    def from_logs(self, logs: Entries) -> Entries:
        xp, (level, scale, noise) = namespace(logs), (picked := self.picks @ logs)
        others = scale + _log_norm(noise - scale) * self.picks[2].sum(axis=1)
        total = others + _log_norm(level - others)
        seen = xp.stack([xp.arcsinh(level - others), total, xp.arcsinh(noise - scale)])
        return logs + xp.tensordot(seen - picked, self.picks)


def _log_norm(log: Float[AnyArray, " set"]) -> Float[AnyArray, " set"]:
    """log sqrt(1 + x²), from log x."""
    return namespace(log).logaddexp(0.0, 2 * log) / 2


class ParameterSpace(eqx.Module):
    """The unknowns of a pytree. Those of one term, which share a prefix, form a block."""

    parameters: tuple[Free, ...]
    shapes: tuple[tuple[int, ...], ...] = eqx.field(static=True)
    totals: VarianceSums | None = None

    @classmethod
    def of(cls, tree: Any) -> "ParameterSpace":
        parameters = tuple(free_parameters(tree).values())
        priors = [(biject_to(free.prior.support), free.prior.shape()) for free in parameters]
        shapes = tuple(tuple(onto.inverse_shape(shape)) if shape else () for onto, shape in priors)
        space = cls(parameters, shapes)
        if not (anchor := getattr(tree, "anchor", None)):
            return space
        return cls(parameters, shapes, VarianceSums.of(space, anchor.names))

    @property
    def names(self) -> list[str]:
        return [free.name for free in self.parameters]

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def mask(self, names: Iterable[str]) -> np.ndarray:
        """Which entries of the vector belong to these parameters."""
        wanted = set(names)
        chosen = np.array([name in wanted for name in self.names], dtype=bool)
        return np.repeat(chosen, [math.prod(shape) for shape in self.shapes])

    def blocks(self) -> np.ndarray:
        """A (block, entry) mask."""
        members: dict[str, list[str]] = {}
        for name in self.names:
            members.setdefault(name.rpartition(".")[0], []).append(name)
        masks = [self.mask(names) for names in members.values()]
        return np.array(masks, dtype=bool).reshape(len(masks), self.size)

    def constrain(self, position: Position) -> tuple[Values, Float[Array, ""]]:
        """The parameters' values, and the log prior density of the vector."""
        values: Values = {}
        position, log_prior = self.totals.to_logs(position) if self.totals else (position, 0.0)
        log_prior, offset = jnp.zeros(()) + log_prior, 0
        for free, shape in zip(self.parameters, self.shapes, strict=True):
            raw = position[offset : offset + math.prod(shape)].reshape(shape)
            offset += raw.size
            raw, log_volume = free.warp(raw, values)
            log_prior += log_volume
            transform = biject_to(free.prior.support)
            values[free.name] = value = transform(raw)
            log_prior += free.prior.log_prob(value).sum()
            log_prior += jnp.sum(transform.log_abs_det_jacobian(raw, value))
        return values, log_prior

    def values(self, position: Position) -> Values:
        return self.constrain(position)[0]

    def start(self, guesses: Mapping[str, Any]) -> Position:
        """The guesses, or the parameters' own, as a vector; mid-support if the prior bars them."""
        entries = [jnp.zeros(0)]
        for free in self.parameters:
            guess = jnp.broadcast_to(guesses.get(free.name, free.start), free.prior.shape())
            raw = biject_to(free.prior.support).inv(guess)
            usable = jnp.all(free.prior.support(guess)) & jnp.isfinite(raw).all()
            entries.append(jnp.where(usable, raw, 0.0).ravel())
        position = jnp.concatenate(entries)
        return self.totals.from_logs(position) if self.totals else position

    def usual_start(self, guesses: Mapping[str, Any]) -> Float[np.ndarray, " entry"] | None:
        """`start` in NumPy, if all are single numbers with a lower bound alone."""
        starts = ((free.prior, guesses.get(free.name, free.start)) for free in self.parameters)
        each: Any = [log_above_bound(*start) for start in starts]
        if any(self.shapes) or any(raw is None for raw in each):
            return None
        position = np.where(np.isfinite(each), each, 0.0)
        return self.totals.from_logs(position) if self.totals else position

    def moved(self, position: Position, unconstrained: Mapping[str, Any]) -> Position:
        """The vector with some parameters set, in the unconstrained values that NumPyro uses."""
        for free, shape in zip(self.parameters, self.shapes, strict=True):
            if free.name in unconstrained:
                given = jnp.broadcast_to(unconstrained[free.name], shape)
                raw = free.unwarp(given, self.values(position)).ravel()
                position = position.at[np.flatnonzero(self.mask([free.name]))].set(raw)
        return position

    def sample(self) -> Values:
        """A NumPyro sample site for each parameter."""
        return {free.name: numpyro.sample(free.name, free.prior) for free in self.parameters}

    def checked(self, given: Mapping[str, Any] | None, also: Iterable[str] = ()) -> Values:
        """A user's values as arrays, refusing unknown names and wrong shapes."""
        shapes = {free.name: free.prior.shape() for free in self.parameters}
        shapes |= dict.fromkeys(also, ())
        values = {}
        for name in given or {}:
            if name not in shapes:
                raise InputError(
                    f"params names {name!r}, which is not a free parameter of this model. "
                    f"They are: {', '.join(shapes) or 'none'}."
                )
            values[name] = np.asarray((given or {})[name], dtype=float)
            if values[name].shape != shapes[name] or not np.isfinite(values[name]).all():
                raise InputError(f"params[{name!r}] must be finite, with the shape {shapes[name]}.")
        return values


class Density(eqx.Module):
    """A log density of the hyperparameters, built from dear pieces and a cheap way to join them.

    Each piece reads only some parameters, so a sampler that moves one term's keeps the others'.
    """

    space: ParameterSpace

    @abc.abstractmethod
    def needs(self) -> list[set[str]]:
        """For each piece, the names of the parameters that it reads."""

    @abc.abstractmethod
    def piece(self, index: int, values: Values, earlier: list[Any]) -> Any:
        """A pytree of arrays. It may read `earlier` pieces whose needs are among its own."""

    @abc.abstractmethod
    def join(self, values: Values, pieces: list[Any], latent: Any = None) -> Float[Array, ""]:
        """The log density less the log prior, given any latent variables that are sampled too."""

    def constrain(self, position: Position) -> tuple[Values, Float[Array, ""]]:
        """That of its space."""
        return self.space.constrain(position)

    def pieces(self, values: Values) -> list[Any]:
        pieces: list[Any] = []
        for index in range(len(self.needs())):
            pieces.append(self.piece(index, values, pieces))
        return pieces

    def log_likelihood(self, values: Values) -> Float[Array, ""]:
        return self.join(values, self.pieces(values))

    def log_density(self, position: Position) -> Float[Array, ""]:
        values, log_prior = self.space.constrain(position)
        return log_prior + self.log_likelihood(values)


class Noise:
    """Hands out the entries of one standard normal vector; without one, only counts them."""

    def __init__(self, white: Float[Array, " white"] | None) -> None:
        self.white, self.used = white, 0

    def take(self, *shape: int) -> Array:
        start, self.used = self.used, self.used + int(np.prod(shape))
        if self.white is None:
            return jnp.zeros(shape)
        return self.white[start : self.used].reshape(shape)
