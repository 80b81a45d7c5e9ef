"""Writes a block's fields as f = m(θ) + A(θ) z, their conditional under a Gaussian surrogate.

The surrogate of the likelihood has, for field r, the precision cᵣ P about a pilot f̄ where its
gradient is g. Take a root L of the prior for which Lᵀ P L = Λ is diagonal, or nearly so. Then f = L ξ
has, when earlier blocks ask this one to move by δ,

    ξ = (Lᵀ g + Lᵀ P cᵣ (f̄ + δ)) / (1 + cᵣ Λ) + z / sqrt(1 + cᵣ Λ).

Whatever P, g and f̄ are, this is a change of variables with a known Jacobian, so a poor surrogate
costs speed and never accuracy. The white z lives on the sites, so A(θ) is continuous in θ.
"""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from fanova_jax.effects.latent.blocks import Block, Drawn, Pointwise
from fanova_jax.solvers.dense import DenseGeometry
from fanova_jax.solvers.spectral import SpectralGeometry


class Pilot(NamedTuple):
    """g and f̄ in the solver's own coordinates, and P in the form that its transport wants."""

    gradient: Array
    anchor: Array
    metric: Any


class Factored(NamedTuple):
    """What depends on the kernel alone: Λ, Lᵀ g, Lᵀ P f̄, and the root L."""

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
    def prior_shape(self, block: Any) -> Array:
        """The covariance matrix, or else |L eₖ|² for each coordinate, for building surrogates."""

    def rotate(self, block: Any, factored: Factored, z: Array) -> Array:
        """The orthogonal map from z to the coordinates of ξ."""
        return z

    def own_gradient(self, block: Any, gradient: Array) -> Array:
        return gradient

    def copies(self, block: Any) -> Any:
        """How many real numbers each coordinate of ξ stands for."""
        return np.ones(1)


class DenseTransport(Transport):
    """With P^½ K P^½ = V Λ Vᵀ, L = P^−½ V Λ^½. The metric is P^½ and P^−½."""

    def factor(self, block: Any, pilot: Pilot) -> Factored:
        half, inverse = pilot.metric
        spectrum, vectors = jnp.linalg.eigh(
            half @ self.prior_shape(block) @ half, symmetrize_input=False
        )
        spectrum = jnp.maximum(spectrum, 0.0)
        scaled = vectors * jnp.sqrt(spectrum)[None]
        root, lifter = inverse @ scaled, half @ scaled
        return Factored(
            spectrum[None], pilot.gradient @ root, pilot.anchor @ lifter, (root, lifter, vectors)
        )

    def lift(self, block: Any, pilot: Pilot, factored: Factored, fields: Array) -> Array:
        return fields @ factored.root[1]

    def rotate(self, block: Any, factored: Factored, z: Array) -> Array:
        return z @ factored.root[2]

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        fields = white @ factored.root[0].T
        return Drawn(fields, fields)

    def prior_shape(self, block: Any) -> Array:
        return block.geometry.covariance(block.kernel)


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

    def rotate(self, block: Any, factored: Factored, z: Array) -> Array:
        return block.geometry.analyse(z)

    def colour(self, block: Any, factored: Factored, white: Array) -> Drawn:
        waves = factored.root * white
        return Drawn(block.geometry.synthesise(waves), waves)

    def prior_shape(self, block: Any) -> Array:
        return jnp.exp(block.geometry.log_variances(block.kernel)) * block.geometry.density

    def own_gradient(self, block: Any, gradient: Array) -> Array:
        return block.geometry.project(gradient)

    def copies(self, block: Any) -> Any:
        return block.geometry.copies()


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

    def prior_shape(self, block: Any) -> Array:
        return block.geometry.colouring(block.kernel).footprint


def transport_of(block: Block) -> Transport:
    kinds = {
        DenseGeometry: DenseTransport,
        Pointwise: PointwiseTransport,
        SpectralGeometry: SpectralTransport,
        object: VecchiaTransport,
    }
    return next(own for geometry, own in kinds.items() if isinstance(block.geometry, geometry))()  # type: ignore[abstract]
