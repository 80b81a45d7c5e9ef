"""Moves the level of a unit's field over to the unit's own level, for the transport sampler.

The data see only the sum of the two, so one may vanish while the other grows, and no fixed
surrogate suits both ends. A field with the covariance K is a *shape* plus an independent constant,
its generalised least-squares mean, whose variance is κ = 1 / 1ᵀ K⁻¹ 1. So the sampler draws the
shape, and one *pooled* level with the variance σ² + κ, and splits that afterwards. The model stays
exactly what it was.
"""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from fanova_jax.effects.components import RESIDUAL, UNIT, Component
from fanova_jax.effects.latent.model import Latent
from fanova_jax.kernels.base import Kernel
from fanova_jax.linalg import solve_lower
from fanova_jax.solvers.exact import DensePlan, DenseRoot


class FieldLevel(NamedTuple):
    """Of a field with the root L: L, κ, and κ L⁻¹ 1, which gives its level from its white noise."""

    lower: Float[Array, "site site"]
    variance: Float[Array, ""]
    from_white: Float[Array, " site"]

    @classmethod
    def of(cls, plan: DensePlan, kernel: Kernel) -> "FieldLevel":
        lower = DensePlan(plan.pairs).square_root(kernel).lower
        ones = solve_lower(lower, jnp.ones(len(lower)))
        return cls(lower, variance := 1 / (ones @ ones), variance * ones)

    @property
    def weights(self) -> Float[Array, " site"]:
        """κ K⁻¹ 1, which gives its level from its values. They sum to one."""
        return solve_lower(self.lower, self.from_white, transposed=True)

    @property
    def shape(self) -> DenseRoot:
        """The root of the field less its level."""
        root = self.lower - self.from_white[None]
        return DenseRoot(root @ root.T, root)


class ShapePlan(DensePlan):
    """Its fields have no level: their covariance is K − κ 1 1ᵀ."""

    def covariance(self, kernel: Kernel) -> Float[Array, "site site"]:
        return self.square_root(kernel).covariance

    def square_root(self, kernel: Kernel) -> DenseRoot:
        return FieldLevel.of(self, kernel).shape


class PooledLevel(Kernel):
    """The sum of a unit's `own` level and that of its `field`, which may be `known` already."""

    own: Any
    field: Kernel
    plan: DensePlan
    known: FieldLevel | None = None

    @property
    def of_field(self) -> FieldLevel:
        return self.known or FieldLevel.of(self.plan, self.field)

    @property
    def scale(self) -> Float[Array, ""]:
        return jnp.sqrt(self.own.scale**2 + self.of_field.variance)

    def at(self, separation: Any) -> Float[Array, "..."]:
        return self.own.at(separation) + self.of_field.variance

    def fields_share(
        self, pooled: Float[Array, "field 1"], white: Float[Array, "field 1"]
    ) -> Float[Array, "field 1"]:
        """A draw of the fields' levels, given the pooled ones."""
        share = self.of_field.variance / self.scale**2
        return share * pooled + jnp.sqrt(share) * self.own.scale * white


def pooled(latent: Latent) -> Latent:
    """The same model, if its units have both a level and a field with a dense plan."""
    if [block.name for block in latent.blocks[-2:]] != [RESIDUAL, UNIT]:
        return latent
    *others, field, level = latent.blocks
    if not isinstance(plan := field.plan, DensePlan):
        return latent
    shape = dataclasses.replace(field, plan=ShapePlan(plan.pairs))
    level = dataclasses.replace(level, kernel=PooledLevel(level.kernel, field.kernel, plan))
    return dataclasses.replace(latent, blocks=(*others, shape, level))


def own_covariance(latent: Latent) -> Any:
    """That of a unit's own level and dense field."""
    if level := pooled_level(latent):
        return level.plan.covariance(level.field) + level.own.scale**2
    each: Any = [block for block in latent.blocks if is_own(block)]
    return sum(b.kernel.scale**2 if b.is_constant else b.plan.covariance(b.kernel) for b in each)


def is_own(block: Component) -> bool:
    return block.per_unit and (block.is_constant or isinstance(block.plan, DensePlan))


def pooled_level(latent: Latent) -> PooledLevel | None:
    kernel = latent.blocks[-1].kernel
    return kernel if isinstance(kernel, PooledLevel) else None
