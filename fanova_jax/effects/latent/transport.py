"""The change of variables from white noise z to one block's fields, for each solver.

With K = L Lᵀ and f = L ξ, it is ξ = M⁻¹ h + M^−½ z, where M = I + cᵣ Lᵀ P L for field r. Most
transports choose L so that Lᵀ P L = Λ is diagonal. docs/transport.md derives it, in these symbols.
"""

import abc
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from fanova_jax.effects.components import Component
from fanova_jax.effects.latent.model import Drawn
from fanova_jax.effects.latent.pooling import FieldLevel, PooledLevel, ShapePlan
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.linalg import cholesky, eigh, invert_lower, solve_lower
from fanova_jax.solvers.base import Pointwise
from fanova_jax.solvers.exact import DensePlan
from fanova_jax.solvers.spectral import SpectralPlan
from fanova_jax.solvers.vecchia import VecchiaPlan

Conditioned = tuple[Array, Array]
# An eigendecomposition costs some twenty Cholesky factors, but its leapfrog steps are cheaper.
FEW_FIELDS = 10


class Expansion(NamedTuple):
    """The likelihood to second order: g and f̄ in the plan's basis, the metric P, and each cᵣ."""

    gradient: Array
    anchor: Array
    metric: Any
    precision: AnyArray


class Factored(NamedTuple):
    """What depends on the kernel alone: Λ or the factors of M, Lᵀ g, Lᵀ P f̄, and the root L."""

    spectrum: Array
    gradient: Array
    anchor: Array
    root: Any
    level: FieldLevel | None = None


class Transport(eqx.Module):
    """`differentiable` says that a gradient in the kernel's parameters is cheap."""

    kernel: Kernel
    differentiable = False

    @abc.abstractmethod
    def factor(self, about: Expansion) -> Factored: ...

    @abc.abstractmethod
    def lift(self, about: Expansion, factored: Factored, fields: Array) -> Array:
        """Lᵀ P v for each field v."""

    @abc.abstractmethod
    def apply(self, factored: Factored, white: Array) -> Drawn:
        """L ξ."""

    @abc.abstractmethod
    def slope(self, factored: Factored, white: Array) -> Array:
        """L⁻ᵀ ξ = K⁻¹ f, which at the fields' mode is the likelihood's gradient g.

        The gradient itself would do only at the exact mode: it magnifies later blocks' errors.
        """

    @abc.abstractmethod
    def prior_shape(self) -> Array:
        """The covariance matrix, or else |L eₖ|² for each coordinate, for building surrogates."""

    def condition(
        self, factored: Factored, precision: Array, shift: Array, z: Array
    ) -> Conditioned:
        """ξ = M⁻¹ h + M^−½ z, and log |M|."""
        total = 1 + precision * factored.spectrum
        spread = jax.lax.rsqrt(total)
        white = (shift * spread + self.rotate(factored, z)) * spread
        return white, jnp.log(total).sum()

    def rotate(self, factored: Factored, z: Array) -> Array:
        """The orthogonal map from z to the coordinates of ξ."""
        return z

    def plain_white(self, factored: Factored, white: Array) -> Array:
        """The noise from which the solver's own root makes the fields L ξ."""
        return white

    def covered(self) -> Any:
        """The share of the field's domain that its sites fill."""
        return 1.0


class CholeskyTransport(Transport):
    """For a few fields: L is the prior's Cholesky factor, and each field has one of its M."""

    plan: DensePlan

    def factor(self, about: Expansion) -> Factored:
        root = self.plan.square_root(self.kernel).lower
        lifter = about.metric.precision @ root
        total = jnp.eye(len(root))[None] + about.precision[:, None, None] * (root.T @ lifter)[None]
        # Inverted once, since a triangular solve for one vector copies its whole matrix.
        inverse = invert_lower(cholesky(total))
        return Factored(inverse, about.gradient @ root, about.anchor @ lifter, (root, lifter))

    def lift(self, about: Expansion, factored: Factored, fields: Array) -> Array:
        return fields @ factored.root[1]

    def condition(
        self, factored: Factored, precision: Array, shift: Array, z: Array
    ) -> Conditioned:
        inverse = factored.spectrum
        white = jnp.einsum("fi,fij->fj", jnp.einsum("fij,fj->fi", inverse, shift) + z, inverse)
        return white, -2 * jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)).sum()

    def apply(self, factored: Factored, white: Array) -> Drawn:
        fields = jnp.einsum("fw,sw->fs", white, factored.root[0])
        return Drawn(fields, fields)

    def slope(self, factored: Factored, white: Array) -> Array:
        return solve_lower(factored.root[0], white.T, transposed=True).T

    def prior_shape(self) -> Array:
        return self.plan.covariance(self.kernel)


class EigenTransport(CholeskyTransport):
    """For many fields, which share one P^½ K P^½ = V Λ Vᵀ and L = P^−½ V Λ^½.

    V jumps as θ moves, so z lives on the sites and is turned by V, which keeps f continuous in θ.
    """

    condition = Transport.condition

    def factor(self, about: Expansion) -> Factored:
        return self._of_covariance(self.prior_shape(), about)

    def _of_covariance(self, covariance: Array, about: Expansion) -> Factored:
        _, half, inverse = about.metric
        spectrum, vectors = eigh(half.T @ covariance @ half)
        spectrum = jnp.maximum(spectrum, 0.0)
        scaled = vectors * jnp.sqrt(spectrum)[None]
        root, lifter = inverse @ scaled, half @ scaled
        gradient, anchor = about.gradient @ root, about.anchor @ lifter
        return Factored(spectrum[None], gradient, anchor, (root, lifter, vectors))

    def rotate(self, factored: Factored, z: Array) -> Array:
        return z @ factored.root[2]

    def plain_white(self, factored: Factored, white: Array) -> Array:
        lower = self.plan.square_root(self.kernel).lower
        noise = solve_lower(lower, self.apply(factored, white).fields.T).T
        return jnp.where(lower[0, 0] > 0, noise, white)

    def slope(self, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.spectrum) @ factored.root[1].T


class ShapeTransport(EigenTransport):
    """For fields less their level, whose factor it keeps for the pooled level."""

    def factor(self, about: Expansion) -> Factored:
        level = FieldLevel.of(self.plan, self.kernel)
        return self._of_covariance(level.shape.covariance, about)._replace(level=level)


class PointwiseTransport(Transport):
    """L = σ I, and the metric is a weight for each entry."""

    plan: Pointwise

    @property
    def differentiable(self) -> bool:  # type: ignore[override]
        return not isinstance(self.kernel, PooledLevel)

    def factor(self, about: Expansion) -> Factored:
        root = self.plan.square_root(self.kernel).sd
        weighted = root * about.metric
        return Factored(root * weighted, root * about.gradient, weighted * about.anchor, root)

    def lift(self, about: Expansion, factored: Factored, fields: Array) -> Array:
        return factored.root * about.metric * fields

    def apply(self, factored: Factored, white: Array) -> Drawn:
        return Drawn(factored.root * white, factored.root * white)

    def slope(self, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.root)

    def prior_shape(self) -> Array:
        return self.plan.square_root(self.kernel).sd ** 2


class SpectralTransport(Transport):
    """L scales the Fourier modes. P is a weight for each, as if the padding had data too."""

    plan: SpectralPlan
    differentiable = True

    def factor(self, about: Expansion) -> Factored:
        root = self.plan.square_root(self.kernel).amplitude[None]
        weighted = root * about.metric[None] * self.plan.density
        return Factored(root * weighted, root * about.gradient, weighted * about.anchor, root)

    def lift(self, about: Expansion, factored: Factored, fields: Array) -> Array:
        return factored.root * about.metric[None] * self.plan.project(fields)

    def apply(self, factored: Factored, white: Array) -> Drawn:
        modes = factored.root * white
        return Drawn(self.plan.synthesise(modes), modes)

    def prior_shape(self) -> Array:
        return jnp.exp(self.plan.log_variances(self.kernel)) * self.plan.density

    def slope(self, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.root)

    def covered(self) -> Any:
        return self.plan.covered()


class VecchiaTransport(Transport):
    """L is Vecchia's root, Λ the diagonal of Lᵀ P L, and Lᵀ P is taken as Λ L⁻¹."""

    plan: VecchiaPlan

    def factor(self, about: Expansion) -> Factored:
        root = self.plan.square_root(self.kernel)
        spectrum = (root.footprint * about.metric)[None]
        gradient = jax.vjp(root.apply, jnp.zeros_like(about.gradient))[1](about.gradient)[0]
        return Factored(spectrum, gradient, spectrum * root.whiten(about.anchor), root)

    def lift(self, about: Expansion, factored: Factored, fields: Array) -> Array:
        return factored.spectrum * factored.root.whiten(fields)

    def apply(self, factored: Factored, white: Array) -> Drawn:
        fields = factored.root.apply(white)
        return Drawn(fields, fields)

    def slope(self, factored: Factored, white: Array) -> Array:
        return jax.vjp(factored.root.whiten, white)[1](white)[0]

    def prior_shape(self) -> Array:
        return self.plan.square_root(self.kernel).footprint


def _reciprocal(values: Array) -> Array:
    """1 / x, or zero where x is lost in the rounding of the largest."""
    clear = values > 1e-9 * values.max()
    return jnp.where(clear, 1 / jnp.where(clear, values, 1.0), 0.0)


def transport_of(block: Component) -> Transport:
    if isinstance(block.plan, ShapePlan):
        return ShapeTransport(block.kernel, block.plan)
    if isinstance(block.plan, DensePlan):
        few = block.count <= FEW_FIELDS and not block.unknown_loadings
        return (CholeskyTransport if few else EigenTransport)(block.kernel, block.plan)
    if isinstance(block.plan, Pointwise):
        return PointwiseTransport(block.kernel, block.plan)
    if isinstance(block.plan, SpectralPlan):
        return SpectralTransport(block.kernel, block.plan)
    return VecchiaTransport(block.kernel, cast(VecchiaPlan, block.plan))
