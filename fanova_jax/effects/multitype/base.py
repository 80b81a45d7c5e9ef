"""What every link between types of point shares: fields that load on the types, and their context.

A unit is one type in one pattern, and the units of one type come together. Every field has an
independent copy in each pattern, and all copies share its parameters.
"""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int

from fanova_jax.effects.components import Component, Fields
from fanova_jax.effects.link_term import LinkTerm
from fanova_jax.errors import InputError
from fanova_jax.kernels import parameters
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.base import Kernel, Points
from fanova_jax.kernels.levels import Loadings
from fanova_jax.kernels.parameters import Parameter, describe, qualify, shape_of
from fanova_jax.kernels.stationary import Matern

Arrays = dict[str, np.ndarray]


class TypeLoadings(Loadings):
    """a ⊗ I: a pattern's copy of a field enters type t of that pattern with the loading aₜ."""

    types: int = eqx.field(static=True)
    patterns: int = eqx.field(static=True)

    @abc.abstractmethod
    def column(self) -> Float[AnyArray, " type"]: ...

    def matrix(self) -> Float[AnyArray, "row pattern"]:
        column = self.column()
        return namespace(column).kron(column[:, None], np.eye(self.patterns))

    @property
    def shape(self) -> tuple[int, int]:
        return self.types * self.patterns, self.patterns


class LinearLoadings(TypeLoadings):
    """a = fixed + pick · parameter."""

    fixed: Float[np.ndarray, " type"]
    pick: Float[np.ndarray, "type entry"]
    parameter: Any

    def column(self) -> Float[AnyArray, " type"]:
        return self.fixed + self.pick @ self.parameter.ravel()


class Field(Component):
    """A Gaussian field with loadings on the types.

    Attributes:
        rotatable: how many fields, from this first one on, can trade their shares of the types.
    """

    loadings: TypeLoadings
    rotatable: int = eqx.field(static=True, default=0, kw_only=True)

    def effects(self, fields: Fields) -> dict[str, Array]:
        return {self.name: fields}

    def gains(self) -> Float[Array, "type #mode"]:
        """The loadings of each Fourier mode, under a spectral solver."""
        return jnp.asarray(self.loadings.column())[:, None]

    def covariances(self, origin: Points, places: Points) -> Float[Array, "type type place"]:
        """What it adds to the covariance of type a at the origin with type b at each place."""
        column = self.loadings.column()
        between = self.kernel.at(self.kernel.separation(origin[None], places))
        return jnp.outer(column, column)[..., None] * between[None, None]


@dataclasses.dataclass(frozen=True, eq=False)
class LinkContext:
    """What a link needs to know of the data, and the user's kernels.

    Attributes:
        types: their names, the source's first.
        sites: the cells' centres, then those beyond the window that a lag reaches.
        behind: the site that each one reads the source at, if there is a lag.
        lag: the distance between the two.
        counts, area: the source's, with an area of zero where it was not observed.
        totals: each type's number of points.
        template, named: the kernel of every field, and those of single ones.
    """

    types: tuple[str, ...]
    sites: Float[np.ndarray, "site axis"]
    behind: Int[np.ndarray, " site"] | None
    lag: float
    counts: Float[np.ndarray, "pattern site"]
    area: Float[np.ndarray, "pattern site"]
    totals: Float[np.ndarray, " type"]
    template: Kernel = Matern()
    named: Mapping[str, Kernel | None] = dataclasses.field(default_factory=dict)

    def kernel(self, name: str, unit_scale: bool = False) -> Kernel:
        """A field's kernel with its priors. Where loadings carry the scale, it is one."""
        kernel = self.named.get(name, self.template)
        if kernel is None:
            raise InputError(f"This link needs the field {name!r}, so its kernel cannot be None.")
        if unit_scale and name not in self.named and hasattr(kernel, "scale"):
            kernel = dataclasses.replace(kernel, scale=None)  # type: ignore[call-arg]
        seen = self.sites[(self.area > 0).any(axis=0)]
        return qualify(kernel.resolved(seen, None if unit_scale else 1.0), name)

    def loadings(self, fixed: Any, pick: Any = None, parameter: Any = None) -> LinearLoadings:
        if pick is None:
            pick, parameter = np.zeros((len(self.types), 0)), np.zeros(0)
        return LinearLoadings(len(self.types), len(self.counts), fixed, pick, parameter)

    def field(self, name: str, kernel: Kernel, loadings: TypeLoadings, **options: Any) -> Field:
        unknown = bool(parameters.free_parameters(loadings))
        return Field(name, kernel, loadings, unknown_loadings=unknown, **options)

    def own_field(self, index: int, follows: bool) -> Field:
        name, loadings = self.types[index], self.loadings(np.eye(len(self.types))[index])
        return self.field(name, self.kernel(name), loadings, private=True, follows=follows)

    def own_fields(self, first: int, follows: bool = True) -> list[Field]:
        """Those of the types from `first` on, unless the user has set a kernel to None."""
        return [
            self.own_field(index, follows)
            for index in range(first, len(self.types))
            if self.named.get(self.types[index], self.template) is not None
        ]


class Link(eqx.Module):
    """How the types' log intensities depend on each other.

    Attributes:
        identified: whether the data pin down its parameters, and not only the covariances.
    """

    name: ClassVar[str]
    identified: ClassVar[bool] = True
    needs_spectral: ClassVar[bool] = False

    @abc.abstractmethod
    def fields(self, context: LinkContext) -> list[Field]:
        """The fields, in an order in which each can make up for the moves of those before it."""

    def link_term(self, context: LinkContext) -> LinkTerm | None:
        """What the source adds to the targets, if the link is a function."""
        return None

    def delay(self) -> float:
        """How far the targets lag behind the source."""
        return 0.0

    def align(self, context: LinkContext, values: Arrays, fields: Arrays) -> None:
        """Turn each (chain, draw) to the same one of the posterior's mirror images, in place."""

    def __str__(self) -> str:
        given = [
            f"{name}={value if isinstance(value, bool) else describe(value)}"
            for name, value in vars(self).items()
            if value is not None
        ]
        return f"{type(self).__name__}({', '.join(given)})"


class IndependentLink(Link):
    """Each type has a field of its own, and nothing else."""

    name = "independent"

    def fields(self, context: LinkContext) -> list[Field]:
        return [context.own_field(0, follows=False), *context.own_fields(1, follows=False)]


def link_parameter(
    name: str, given: Parameter, default: dist.Distribution, start: Any, shape: tuple[int, ...]
) -> Any:
    """The parameter "link.name", with a number or a prior for one entry spread over the shape."""
    given = default if given is None else given
    if shape_of(given) not in ((), shape):
        raise InputError(
            f"The link's {name} has the shape {shape_of(given)}, but these types need "
            f"{shape or 'one number'}. Give that, or one number or prior for all entries."
        )
    if not isinstance(given, dist.Distribution):
        given = np.broadcast_to(finite(name, given), shape).copy()
    elif given.shape() != shape:
        given = given.expand(shape)
    return parameters.resolve(f"link.{name}", given, default, np.broadcast_to(start, shape).copy())


def finite(name: str, given: Any) -> np.ndarray:
    try:
        numbers = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        numbers = np.asarray(np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"The link's {name} must be in finite numbers, not {given!r}.")
    return numbers
