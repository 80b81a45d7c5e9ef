"""A block is a batch of independent fields, and the way in which they enter the predictor.

The predictor has a row for each *cell*, a set of units that all terms treat alike, until the
blocks that belong to single units are added.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.roots import Root
from fanova_jax.solvers.base import Colouring, Geometry


class Predictor(NamedTuple):
    """η = cells[cell] + units, where `units` may be a single number, or one for each unit."""

    cells: Float[Array, "cell site"]
    units: Float[Array, "#unit #site"]
    cell: Int[Any, " unit"]

    def total(self) -> Float[Array, "unit site"]:
        return self.cells[self.cell] + self.units


class Drawn(NamedTuple):
    """A block's fields at its sites, and in its solver's own coordinates, such as its waves."""

    fields: Float[Array, "field site"]
    own: Array


class Pointwise(Geometry):
    """Independent values: white noise at each site, or with one site a level."""

    size: int = eqx.field(static=True)

    def deviation(self, kernel: Any) -> Float[Array, ""]:
        return jnp.asarray(kernel.scale)

    def colouring(self, kernel: Kernel) -> Colouring:
        return _Scaling(self.deviation(kernel), self.size)


class _Scaling(Colouring):
    deviation: Float[Array, ""]
    size: int = eqx.field(static=True)

    def colour(self, white: Float[Array, "batch site"]) -> Float[Array, "batch site"]:
        return self.deviation * white

    @property
    def white_size(self) -> int:
        return self.size


class Block(eqx.Module):
    """Adds `root.matrix() @ fields` to the predictor's cells or units.

    Attributes:
        root: the loadings, with a row for each cell or unit; None for the identity.
        count: the number of fields.
        per_unit: whether the rows are units.
        private: whether each field belongs to a row of its own, so that it can take up whatever
            an earlier block does there.
        follows: whether the earlier blocks or the trend move the rows that this one loads on.
        unknown_loadings: whether the root holds parameters that change how much the data say.
    """

    name: str = eqx.field(static=True)
    kernel: Kernel
    geometry: Geometry
    root: Root | None
    count: int = eqx.field(static=True)
    per_unit: bool = eqx.field(static=True, default=False, kw_only=True)
    private: bool = eqx.field(static=True, default=False, kw_only=True)
    follows: bool = eqx.field(static=True, default=True, kw_only=True)
    unknown_loadings: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def is_level(self) -> bool:
        """Whether each field is one number, the same at all sites."""
        return isinstance(self.geometry, Pointwise) and self.geometry.size == 1

    def load(self, fields: Float[Array, "field site"]) -> Float[Array, "row site"]:
        return fields if self.root is None else self.root.matrix() @ fields

    def add(self, predictor: Predictor, drawn: Mapping[str, Drawn]) -> Predictor:
        """`drawn` holds this block's fields and the earlier ones', by name."""
        rows = self.load(drawn[self.name].fields)
        if self.per_unit:
            return predictor._replace(units=predictor.units + rows)
        return predictor._replace(cells=predictor.cells + rows)


class SmoothBlock(Block):
    """Fields at the knots of a covariate; each unit is then a cell of its own."""

    hats: Float[np.ndarray, "cell site knot"]

    def load(self, fields: Float[Array, "field knot"]) -> Float[Array, "cell site"]:
        return (self.hats * super().load(fields)[:, None]).sum(axis=-1)
