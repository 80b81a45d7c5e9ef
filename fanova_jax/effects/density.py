"""What a sampler needs of a model."""

import abc
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from fanova_jax.effects.space import ParameterSpace, Values


class Density(eqx.Module):
    """A log density of the hyperparameters, built from dear pieces and a cheap way to join them.

    Each piece reads only some parameters, so a sampler that moves one term's keeps the others'.
    """

    space: ParameterSpace

    @abc.abstractmethod
    def needs(self) -> list[set[str]]:
        """For each piece, the names of the parameters that it reads."""

    @abc.abstractmethod
    def piece(self, index: int, values: Values) -> Any:
        """A pytree of arrays."""

    @abc.abstractmethod
    def join(self, values: Values, pieces: list[Any], latent: Any = None) -> Float[Array, ""]:
        """The log density less the log prior, given any latent variables that are sampled too."""

    def pieces(self, values: Values) -> list[Any]:
        return [self.piece(index, values) for index in range(len(self.needs()))]

    def log_likelihood(self, values: Values) -> Float[Array, ""]:
        return self.join(values, self.pieces(values))

    def log_density(self, position: Float[Array, " entry"]) -> Float[Array, ""]:
        values, log_prior = self.space.constrain(position)
        return log_prior + self.log_likelihood(values)
