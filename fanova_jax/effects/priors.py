"""The hyperparameters' priors, with those of one family side by side."""

from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from numpyro.distributions import Distribution, biject_to

from fanova_jax.compiling import in_fixed_order, with_priors
from fanova_jax.effects.components import Anchor
from fanova_jax.effects.parameters import ParameterSpace, Position, VarianceSums
from fanova_jax.kernels.arrays import take
from fanova_jax.kernels.parameters import Free


class StackedPriors(eqx.Module):
    """Of parameters that are single numbers.

    Attributes:
        families: each one's priors, as one whose numbers are stacked.
        entries: the parameters of each family.
        order: each parameter's position once the families are joined.
        anchor: with a row of weights for every parameter.
    """

    families: tuple[Distribution, ...]
    entries: tuple[Int[np.ndarray, " member"], ...]
    order: Int[np.ndarray, " entry"]
    anchor: Anchor | None
    totals: VarianceSums | None

    @staticmethod
    def can_hold(space: ParameterSpace) -> bool:
        plain = all(type(free) is Free for free in space.parameters)
        return plain and set(space.shapes) == {()}

    @classmethod
    def of(cls, space: ParameterSpace, anchor: Anchor | None) -> Self:
        priors = [in_fixed_order(free.prior) for free in space.parameters]
        members: dict[Any, list[int]] = {}
        for entry, prior in enumerate(priors):
            shapes = tuple(map(np.shape, jax.tree.leaves(prior)))
            members.setdefault((jax.tree.structure(prior), shapes), []).append(entry)
        entries = tuple(map(np.array, members.values()))
        families = tuple(
            with_priors(jax.tree.map(lambda *each: np.stack(each), *(priors[i] for i in chosen)))
            for chosen in entries
        )
        if anchor:
            weights = np.equal.outer(space.names, anchor.names) @ anchor.weights
            anchor = Anchor((), (), weights, anchor.sd, anchor.df)
        return cls(families, entries, np.argsort(np.concatenate(entries)), anchor, space.totals)

    def constrain(self, position: Position) -> tuple[Float[Array, " entry"], Float[Array, ""]]:
        """The parameters' values, and the log prior density of the vector."""
        position, log_volume = self.totals.to_logs(position) if self.totals else (position, 0.0)
        pairs = zip(self.families, self.entries, strict=True)
        each = [jax.vmap(_one)(in_fixed_order(family), take(position, at)) for family, at in pairs]
        values, logs = (jnp.concatenate(parts) for parts in zip(*each, strict=True))
        values = take(jax.lax.optimization_barrier(values), self.order)
        anchor = self.anchor.log_density_at(values) if self.anchor else 0.0
        return values, log_volume + logs.sum() + anchor

    def quantiles(self, shares: Float[Array, " entry"]) -> Float[Array, " entry"]:
        """Of each prior by itself, without the anchor."""
        pairs = zip(self.families, self.entries, strict=True)
        quantile = jax.vmap(lambda prior, share: with_priors(prior).icdf(share))
        each = [quantile(in_fixed_order(family), take(shares, at)) for family, at in pairs]
        return take(jnp.concatenate(each), self.order)


def _one(prior: Any, raw: Float[Array, ""]) -> tuple[Array, Array]:
    prior = with_priors(prior)
    transform = biject_to(prior.support)
    value = transform(raw)
    return value, prior.log_prob(value) + transform.log_abs_det_jacobian(raw, value)
