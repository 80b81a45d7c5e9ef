"""The model as a pytree: a sum of terms, each `levels kernel ⊗ domain kernel`, and a trend."""

import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.roots import Root, StackedRoot
from fanova_jax.solvers.dense import DenseGeometry


class Term(eqx.Module):
    """H times a few independent Gaussian processes, called its contrasts.

    Attributes:
        shape: the numbers of levels of its factors.
        root: H, with a row for each combination of levels.
        level: each unit's row of H.
        weight: what multiplies the term in each unit: a slope's centred covariate, or one.
    """

    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    kernel: Kernel
    root: Root
    level: Int[np.ndarray, " unit"]
    weight: Float[np.ndarray, " unit"]

    @property
    def contrasts(self) -> int:
        return self.root.shape[1]

    def loading(self) -> Float[AnyArray, "unit contrast"]:
        """Z: how much of each contrast each unit gets."""
        root = self.root.matrix()
        root = root if isinstance(self.level, np.ndarray) else jnp.asarray(root)
        return root[self.level] * self.weight[:, None]

    def expand(self, contrasts: Float[Array, "contrast site"]) -> Float[Array, "*level site"]:
        """The effect of each combination of levels."""
        return (self.root.matrix() @ contrasts).reshape(*self.shape, -1)

    def existing(self) -> np.ndarray:
        """Which combinations of levels exist: all, unless factors are nested."""
        exists = np.full(math.prod(self.shape), not isinstance(self.root, StackedRoot))
        for rows in getattr(self.root, "rows", ()):
            exists[rows] = True
        return exists.reshape(self.shape)


class Smooth(Term):
    """A term over a covariate: a Gaussian process at knots, and linear between them.

    Attributes:
        hats: each row's weights on the knots.
    """

    knots: Float[np.ndarray, " knot"]
    geometry: DenseGeometry
    hats: Float[np.ndarray, "row knot"]


class Coefficients(eqx.Module):
    """The trend X β, with β = centre + transform · b and b standard normal."""

    columns: Float[np.ndarray, "row coefficient"]
    centre: Float[np.ndarray, " coefficient"]
    transform: Float[np.ndarray, "coefficient coefficient"]

    def standard_columns(self) -> Float[AnyArray, "row coefficient"]:
        return self.columns @ self.transform

    def from_standard(self, standard: Float[Array, " coefficient"]) -> Float[Array, " coefficient"]:
        return self.centre + self.transform @ standard


class Specification(eqx.Module):
    """A model and its data. Parameters are `Free` until `bind` gives them values.

    Attributes:
        residual: the kernel of each unit's own function, if it has one.
        level: the kernel, a `Constant`, of each unit's own level, if it has one.
        replicates: the root of the covariance across units, if they are not independent.
    """

    terms: tuple[Term, ...]
    smooths: tuple[Smooth, ...]
    residual: Kernel | None
    level: Kernel | None
    replicates: StackedRoot | None
    trend: Coefficients
    sites: Float[np.ndarray, "site axis"]
    row_unit: Int[np.ndarray, " row"]
    row_site: Int[np.ndarray, " row"]
    y: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]

    @property
    def grid_shape(self) -> tuple[int, int]:
        """The numbers of units and of sites."""
        return len(self.terms[0].level), len(self.sites)

    def kernels(self) -> list[Kernel]:
        """The terms' kernels, then the residual's."""
        return [term.kernel for term in self.terms] + ([self.residual] if self.residual else [])

    def on_grid(self, rows: Float[np.ndarray, "... row"]) -> Float[np.ndarray, "... unit site"]:
        """Values of the observed rows by unit and site, with zero where nothing was observed."""
        grid = np.zeros((*rows.shape[:-1], *self.grid_shape))
        grid[..., self.row_unit, self.row_site] = rows
        return grid
