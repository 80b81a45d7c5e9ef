"""Writes a block's fields as f = m(θ) + A(θ) z, their conditional under a Gaussian surrogate.

The surrogate of the likelihood has, for field r, the precision cᵣ P about a pilot f̄ where its
gradient is g. With a root L of the prior, f = L ξ. When earlier blocks ask this one to move by δ,

    ξ = M⁻¹ Lᵀ (g + cᵣ P (f̄ + δ)) + M^−½ z,   M = I + cᵣ Lᵀ P L.

Most transports choose L so that Lᵀ P L = Λ is diagonal, or nearly so. Whatever P, g and f̄ are, this
is a change of variables with a known Jacobian, so a poor surrogate costs speed and never accuracy.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from fanova_jax.effects.latent.blocks import Block, Drawn, Pointwise
from fanova_jax.linalg import cholesky, eigh, invert_lower, solve_lower
from fanova_jax.solvers.dense import DenseGeometry
from fanova_jax.solvers.spectral import SpectralGeometry

# An eigendecomposition costs some twenty Cholesky factors, but its leapfrog steps are cheaper.
FEW_FIELDS = 10


class DenseMetric(NamedTuple):
    """P, P^½ and P^−½."""

    precision: Any
    half: Any
    inverse_half: Any


class Pilot(NamedTuple):
    """g and f̄ in the solver's own coordinates, P as its transport wants it, and each cᵣ."""

    gradient: Array
    anchor: Array
    metric: Any
    precision: Array


class Factored(NamedTuple):
    """What depends on the kernel alone: Λ or the factors of M, Lᵀ g, Lᵀ P f̄, and the root L."""

    spectrum: Array
    gradient: Array
    anchor: Array
    root: Any


class Transport(eqx.Module):
    """One for each kind of geometry. `light` says that a gradient in θ is cheap."""

    light = False

    @abc.abstractmethod
    def factor(self, block: Any, pilot: Pilot) -> Factored: ...

    @abc.abstractmethod
    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        """Lᵀ P v for each field v."""

    @abc.abstractmethod
    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        """L ξ."""

    @abc.abstractmethod
    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        """L⁻ᵀ ξ = K⁻¹ f, which at the fields' mode is the likelihood's gradient g.

        The gradient itself would do only at the exact mode: it magnifies later blocks' errors.
        """

    @abc.abstractmethod
    def prior_shape(self, block: Any) -> Array:
        """The covariance matrix, or else |L eₖ|² for each coordinate, for building surrogates."""

    def condition(
        self, block: Any, factored: Factored, precision: Array, pull: Array, z: Array
    ) -> tuple[Array, Array]:
        """ξ = M⁻¹ pull + M^−½ z, and log |M|."""
        total = 1 + precision * factored.spectrum
        spread = jax.lax.rsqrt(total)
        white = (pull * spread + self.rotate(block, factored, z)) * spread
        return white, jnp.log(total).sum()

    def rotate(self, block: Any, factored: Factored, z: Array) -> Array:
        """The orthogonal map from z to the coordinates of ξ."""
        return z

    def plain_white(self, block: Any, factored: Factored, white: Array) -> Array:
        """The noise from which the solver's own colouring makes the fields L ξ."""
        return white

    def covered(self, block: Any) -> Any:
        """The share of the field's domain that its sites fill."""
        return 1.0


class CholeskyTransport(Transport):
    """For a few fields: L is the prior's Cholesky factor, and each field has one of its M."""

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        root = block.geometry.colouring(block.kernel).lower
        lifter = pilot.metric.precision @ root
        total = jnp.eye(len(root))[None] + pilot.precision[:, None, None] * (root.T @ lifter)[None]
        # Inverted once, since a triangular solve for one vector copies its whole matrix.
        inverse = invert_lower(cholesky(total))
        return Factored(inverse, pilot.gradient @ root, pilot.anchor @ lifter, (root, lifter))

    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        return fields @ factored.root[1]

    def condition(
        self, block: Any, factored: Factored, precision: Array, pull: Array, z: Array
    ) -> tuple[Array, Array]:
        inverse = factored.spectrum
        white = jnp.einsum("fi,fij->fj", jnp.einsum("fij,fj->fi", inverse, pull) + z, inverse)
        return white, -2 * jnp.log(jnp.diagonal(inverse, axis1=1, axis2=2)).sum()

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        fields = jnp.einsum("fw,sw->fs", white, factored.root[0])
        return Drawn(fields, fields)

    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        return solve_lower(factored.root[0], white.T, transposed=True).T

    def prior_shape(self, block: Any) -> Array:
        return block.geometry.covariance(block.kernel)


class EigenTransport(CholeskyTransport):
    """For many fields, which share one P^½ K P^½ = V Λ Vᵀ and L = P^−½ V Λ^½.

    V jumps as θ moves, so z lives on the sites and is turned by V, which makes A(θ) continuous.
    """

    condition = Transport.condition

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        _, half, inverse = pilot.metric
        spectrum, vectors = eigh(half @ self.prior_shape(block) @ half)
        spectrum = jnp.maximum(spectrum, 0.0)
        scaled = vectors * jnp.sqrt(spectrum)[None]
        root, lifter = inverse @ scaled, half @ scaled
        return Factored(
            spectrum[None], pilot.gradient @ root, pilot.anchor @ lifter, (root, lifter, vectors)
        )

    def rotate(self, block: Any, factored: Factored, z: Array) -> Array:
        return z @ factored.root[2]

    def plain_white(self, block: Any, factored: Factored, white: Array) -> Array:
        lower = block.geometry.colouring(block.kernel).lower
        noise = solve_lower(lower, self.colour(block, factored, white).fields.T).T
        return jnp.where(lower[0, 0] > 0, noise, white)

    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.spectrum) @ factored.root[1].T


class PointwiseTransport(Transport):
    """L = σ I, and the metric is a weight for each entry."""

    light = True

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        root = block.geometry.deviation(block.kernel)
        return Factored(
            root**2 * pilot.metric, root * pilot.gradient, root * pilot.metric * pilot.anchor, root
        )

    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        return factored.root * pilot.metric * fields

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        return Drawn(factored.root * white, factored.root * white)

    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.root)

    def prior_shape(self, block: Any) -> Array:
        return block.geometry.deviation(block.kernel) ** 2


class SpectralTransport(Transport):
    """L scales the waves. The metric is a weight for each wave, as if the padding had data too."""

    light = True

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        root = block.geometry.colouring(block.kernel).amplitude[None]
        weighted = root * pilot.metric[None] * block.geometry.density
        return Factored(root * weighted, root * pilot.gradient, weighted * pilot.anchor, root)

    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        return factored.root * pilot.metric[None] * block.geometry.project(fields)

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        waves = factored.root * white
        return Drawn(block.geometry.synthesise(waves), waves)

    def prior_shape(self, block: Any) -> Array:
        return jnp.exp(block.geometry.log_variances(block.kernel)) * block.geometry.density

    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        return white * _reciprocal(factored.root)

    def covered(self, block: Any) -> Any:
        return block.geometry.covered()


class VecchiaTransport(Transport):
    """L is Vecchia's root, Λ the diagonal of Lᵀ P L, and Lᵀ P is taken as Λ L⁻¹."""

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        root = block.geometry.colouring(block.kernel)
        spectrum = (root.footprint * pilot.metric)[None]
        gradient = jax.vjp(root.colour, jnp.zeros_like(pilot.gradient))[1](pilot.gradient)[0]
        return Factored(spectrum, gradient, spectrum * root.whiten(pilot.anchor), root)

    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        return factored.spectrum * factored.root.whiten(fields)

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        fields = factored.root.colour(white)
        return Drawn(fields, fields)

    def slope(self, block: Any, factored: Factored, white: Array) -> Array:
        return jax.vjp(factored.root.whiten, white)[1](white)[0]

    def prior_shape(self, block: Any) -> Array:
        return block.geometry.colouring(block.kernel).footprint


def _reciprocal(values: Array) -> Array:
    """1 / x, or zero where x is lost in the rounding of the largest."""
    clear = values > 1e-9 * values.max()
    return jnp.where(clear, 1 / jnp.where(clear, values, 1.0), 0.0)


def transport_of(block: Block) -> Transport:
    few = block.count <= FEW_FIELDS and not block.unknown_loadings
    kinds = {
        DenseGeometry: CholeskyTransport if few else EigenTransport,
        Pointwise: PointwiseTransport,
        SpectralGeometry: SpectralTransport,
        object: VecchiaTransport,
    }
    return next(own for geometry, own in kinds.items() if isinstance(block.geometry, geometry))()  # type: ignore[abstract]
