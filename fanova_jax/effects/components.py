"""The one description of a model: a trend, a sum of components, and a family.

    η(unit, site) = offset + trend + Σ components,     y ~ family(η)

A component is Z f: a few independent Gaussian processes f with one kernel, called its fields, and a
matrix Z of their loadings on the units. Its covariance is Z Zᵀ ⊗ K. The terms of a formula, the
residual, and the fields of a joint model are all components.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.families import Family
from fanova_jax.effects.link_term import LinkTerm
from fanova_jax.effects.tails import Tails
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.base import Constant, Kernel
from fanova_jax.kernels.levels import (
    Diagonal,
    DiagonalLoadings,
    FixedLoadings,
    GroupedLoadings,
    IdentityLoadings,
    Loadings,
    StackedLoadings,
)
from fanova_jax.solvers.base import Plan, Pointwise
from fanova_jax.solvers.exact import DensePlan

INTERCEPT, LOG_INTENSITY, RESIDUAL, UNIT = "trend.intercept", "log_intensity", "residual", "unit"
Fields = Float[Array, "field site"]


class Component(eqx.Module):
    """Fields whose loadings have a row for each unit.

    Attributes:
        per_unit: whether it belongs to the single unit, so that a new unit draws it afresh.
        plan: how its fields are made from white noise; None leaves that to the model's solver.
        private, follows, unknown_loadings: hints to the transport sampler, which bear on its speed
            alone. Each field loads on one unit only; the components before it move the units that
            it loads on; and its loadings change how much the data say about its fields.
    """

    name: str = eqx.field(static=True)
    kernel: Kernel
    loadings: Loadings
    per_unit: bool = eqx.field(static=True, default=False, kw_only=True)
    plan: Plan | None = eqx.field(default=None, kw_only=True)
    private: bool = eqx.field(static=True, default=False, kw_only=True)
    follows: bool = eqx.field(static=True, default=True, kw_only=True)
    unknown_loadings: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def count(self) -> int:
        """The number of fields."""
        return self.loadings.shape[1]

    @property
    def is_identity(self) -> bool:
        """Whether Z = I, which is then never formed."""
        return isinstance(self.loadings, IdentityLoadings)

    @property
    def is_constant(self) -> bool:
        """Whether each field is one number, the same at all sites."""
        return isinstance(self.plan, Pointwise) and self.plan.size == 1

    def marginal(self) -> Kernel:
        """The kernel that its parameters describe."""
        return self.kernel

    def design(self) -> Float[AnyArray, "unit field"]:
        """Z, once any unknown is bound."""
        return self.loadings.matrix()

    def load(self, fields: Fields, coordinates: Array) -> Float[Array, "unit site"]:
        """Z f. The `coordinates` are the same fields in the basis of the plan."""
        if isinstance(self.loadings, Diagonal):
            return self.loadings.sd[:, None] * fields
        return fields if self.is_identity else self.design() @ fields

    def effects(self, fields: Fields) -> dict[str, Array]:
        """What a fit keeps of a draw of the fields."""
        by_unit, name = self.load(fields, fields), self.name.removesuffix(".source")
        return {name: by_unit[:, 0] if name == UNIT else by_unit}

    def among(self, units: Int[np.ndarray, " kept"]) -> Self:
        """The component of some units. Loadings that tie units together need them all."""
        loadings = IdentityLoadings(len(units)) if self.is_identity else self.loadings
        if isinstance(loadings, DiagonalLoadings):
            loadings = DiagonalLoadings(loadings.sd[units])
        elif isinstance(loadings, GroupedLoadings):
            loadings = GroupedLoadings(tuple(x[units] for x in loadings.groups), loadings.logs)
        return dataclasses.replace(self, loadings=loadings)


class Term(Component):
    """A term of a formula. Its loadings H have a row for each combination of its factors' levels.

    Attributes:
        shape: the numbers of levels of its factors.
        level: each unit's row of H.
        weight: what multiplies the term in each unit: a slope's centred covariate, or one.
    """

    shape: tuple[int, ...] = eqx.field(static=True)
    level: Int[np.ndarray, " unit"]
    weight: Float[np.ndarray, " unit"]

    def design(self) -> Float[AnyArray, "unit field"]:
        matrix = self.loadings.matrix()
        matrix = matrix if isinstance(self.level, np.ndarray) else jnp.asarray(matrix)
        return matrix[self.level] * self.weight[:, None]

    def effects(self, fields: Fields) -> dict[str, Array]:
        return {self.name: (self.loadings.matrix() @ fields).reshape(*self.shape, -1)}

    def among(self, units: Int[np.ndarray, " kept"]) -> Self:
        return dataclasses.replace(self, level=self.level[units], weight=self.weight[units])

    def existing(self) -> Bool[np.ndarray, "*level"]:
        """Which combinations of levels exist: all, unless factors are nested."""
        exists = np.full(math.prod(self.shape), not isinstance(self.loadings, StackedLoadings))
        for rows in getattr(self.loadings, "rows", ()):
            exists[rows] = True
        return exists.reshape(self.shape)


class Smooth(Term):
    """A term over a covariate: a Gaussian process at knots, and linear between them.

    Attributes:
        hats: the weights on the knots of each row; in a `Latent`, of each unit and site.
    """

    plan: DensePlan = eqx.field(kw_only=True)
    knots: Float[np.ndarray, " knot"]
    hats: Float[np.ndarray, "*row knot"]

    def load(self, fields: Fields, coordinates: Array) -> Float[Array, "unit site"]:
        return (self.hats * (self.design() @ fields)[:, None]).sum(axis=-1)


class Intercept(Term):
    """Some of the trend's coefficients as constant fields, for engines that sample the fields.

    They can then move with the fields' own averages, from which the data hardly tell them.

    Attributes:
        coefficients: their positions in the trend.
        height: the value of their standardised columns.
    """

    coefficients: tuple[int, ...] = eqx.field(static=True)
    height: Float[np.ndarray, ""]

    @classmethod
    def of(
        cls, name: str, loadings: np.ndarray, level: np.ndarray, positions: Any, height: float
    ) -> Self:
        kernel, matrix = Constant(np.asarray(abs(height))), FixedLoadings(loadings)
        carried = tuple(map(int, positions)), np.asarray(height)
        return cls(name, kernel, matrix, (), level, level**0.0, *carried, plan=Pointwise(1))

    def effects(self, fields: Fields) -> dict[str, Array]:
        return {}


class Coefficients(eqx.Module):
    """The trend X β, with β = centre + transform · b and b standard normal."""

    columns: Float[np.ndarray, "row coefficient"]
    centre: Float[np.ndarray, " coefficient"]
    transform: Float[np.ndarray, "coefficient coefficient"]

    def standard_columns(self) -> Float[AnyArray, "row coefficient"]:
        return self.columns @ self.transform

    def from_standard(self, standard: Float[Array, " coefficient"]) -> Float[Array, " coefficient"]:
        return self.centre + self.transform @ standard


class Anchor(eqx.Module):
    """Holds mean squares near those of the data, by a further factor in the prior.

    Left free, the likelihood of smooth curves trades their variance for their smoothness. The
    model expects a stratum's mean square to be Σ weight · parameter². The log of its root is normal
    about log `sd`, with the variance 1 / (2 `df`).
    """

    strata: tuple[str, ...] = eqx.field(static=True)
    names: tuple[str, ...] = eqx.field(static=True)
    weights: Float[np.ndarray, "name stratum"]
    sd: Float[np.ndarray, " stratum"]
    df: Float[np.ndarray, " stratum"]

    def ratios(self, values: Mapping[str, Any]) -> Float[AnyArray, "... stratum"]:
        """The model's sds over the data's."""
        return self._ratios(self._stacked(values))

    def log_density(self, values: Mapping[str, Any]) -> Any:
        return self.log_density_at(self._stacked(values))

    def log_density_at(self, sds: Float[AnyArray, "... name"]) -> Any:
        ratios = self._ratios(sds)
        return -(namespace(ratios).log(ratios) ** 2) @ self.df

    def _stacked(self, values: Mapping[str, Any]) -> Float[AnyArray, "... name"]:
        each = [values[name] for name in self.names]
        return namespace(*each, self.sd).stack(each, axis=-1)

    def _ratios(self, sds: Float[AnyArray, "... name"]) -> Float[AnyArray, "... stratum"]:
        return (sds**2 @ (self.weights / self.sd[None] ** 2)) ** 0.5


class Specification(eqx.Module):
    """A model and its data. Parameters are `Free` until `bind` gives them values.

    Attributes:
        components: in an order in which each can make up for the moves of those before it.
        link_term: what a joint model's first type adds to the others, if that is a function.
        spread: the typical size of η's variation, which scales the default priors.
        types: how many units make one pattern of a joint model. They are numbered type by type.
    """

    components: tuple[Component, ...]
    link_term: LinkTerm | None
    family: Family
    trend: Coefficients
    sites: Float[np.ndarray, "site axis"]
    row_unit: Int[np.ndarray, " row"]
    row_site: Int[np.ndarray, " row"]
    y: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    trials: Float[np.ndarray, " row"]
    spread: Float[np.ndarray, ""]
    units: int = eqx.field(static=True)
    types: int = eqx.field(static=True, default=1)
    anchor: Anchor | None = None
    tails: Tails | None = None

    @property
    def terms(self) -> list[Term]:
        """Those over the sites."""
        return [part for part in self.components if type(part) is Term]

    @property
    def smooths(self) -> list[Smooth]:
        return [part for part in self.components if isinstance(part, Smooth)]

    @property
    def per_unit(self) -> list[Component]:
        """A unit's random level and then its residual field, where the model has them."""
        return [part for part in self.components[::-1] if part.per_unit]

    @property
    def residual(self) -> Component | None:
        return next((part for part in self.per_unit if part.name == RESIDUAL), None)

    @property
    def replicates(self) -> StackedLoadings | None:
        """The loadings of the components of single units, if those are not independent."""
        each = (part.loadings for part in self.per_unit)
        return next((loadings for loadings in each if isinstance(loadings, StackedLoadings)), None)

    @property
    def unit_sd(self) -> Float[AnyArray, " unit"]:
        """What multiplies each unit's residual, where groups differ in their spread."""
        loadings = self.per_unit[0].loadings if self.per_unit else None
        return loadings.sd if isinstance(loadings, Diagonal) else np.ones(self.units)

    @property
    def active_link_term(self) -> LinkTerm | None:
        """The link term, unless a field's loadings add it already."""
        return None if self.link_term is None or self.link_term.in_loadings else self.link_term

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The numbers of units and of sites."""
        return self.units, len(self.sites)

    def named_kernels(self) -> dict[str, Kernel]:
        """Those that the model's solver serves: the terms' and then the residual's."""
        return {part.name: part.marginal() for part in self.components if part.plan is None}

    def kernels(self) -> list[Kernel]:
        return list(self.named_kernels().values())

    def series(self) -> Int[np.ndarray, " unit"]:
        """For each unit, a number that it shares with those whose residuals it is tied to."""
        label = np.arange(self.units) % (self.units // self.types)
        for members in self.replicates.rows if self.replicates else ():
            label[members] = members[:, :1]
        return label

    def on_grid(self, rows: Float[np.ndarray, "... row"]) -> Float[np.ndarray, "... unit site"]:
        """Values of the observed rows by unit and site, with zero where nothing was observed."""
        grid = np.zeros((*rows.shape[:-1], *self.grid_shape))
        grid[..., self.row_unit, self.row_site] = rows
        return grid

    def filled(self, rows: Float[np.ndarray, " row"]) -> Float[np.ndarray, "unit site"]:
        """As `on_grid`, but with the unit's mean where nothing was observed."""
        sums, counts = (np.bincount(self.row_unit, x, self.units) for x in (rows, rows**0))
        means = sums / np.maximum(counts, 1)
        return means[:, None] + self.on_grid(rows - means[self.row_unit])

    def with_rows(self, kept: Bool[np.ndarray, " row"]) -> Self:
        """Units without rows go too, unless they are steps in a series of replicates."""
        units = np.arange(self.units) if self.replicates else np.unique(self.row_unit[kept])
        components = tuple(
            dataclasses.replace(part, hats=part.hats[kept]) if isinstance(part, Smooth) else part
            for part in (component.among(units) for component in self.components)
        )
        return dataclasses.replace(
            self,
            components=components,
            trend=dataclasses.replace(self.trend, columns=self.trend.columns[kept]),
            units=len(units),
            tails=self.tails and self.tails.among(kept, units),
            row_unit=np.searchsorted(units, self.row_unit[kept]),
            **{name: getattr(self, name)[kept] for name in ("row_site", "y", "offset", "trials")},
        )
