"""A latent model's posterior in the coordinates (θ, z) of `transports`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.density import Density
from fanova_jax.effects.latent.blocks import Block, Drawn, Predictor
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.transports import Factored, Pilot, transport_of
from fanova_jax.effects.space import ParameterSpace, Values
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.parameters import bind, free_parameters


class Surrogate(NamedTuple):
    """One block's Gaussian surrogate of the likelihood, with the later blocks integrated out.

    Attributes:
        rotation: turns the block's fields, which are exchangeable, so that the data on them are
            uncorrelated; None where each row has its own.
        weights: each row's precision, in units of the pilot's metric.
        target: what the predictor should be once this block is added.
        fields: f̄ at the sites.
        averaging: for a level, the weights with which it reads each cell.
        kept: the share of a change of level that later blocks do not take up; None where the
            metric says so itself.
    """

    pilot: Pilot
    rotation: Float[AnyArray, "field field"] | None
    weights: Float[AnyArray, " row"]
    target: Float[AnyArray, "row site"]
    fields: Float[AnyArray, "field site"]
    averaging: Float[AnyArray, "cell site"] | None
    kept: Float[AnyArray, ""] | None


class Built(NamedTuple):
    """The predictor and fields, each block's ξ, and log p(z | θ)."""

    predictor: Predictor
    drawn: dict[str, Drawn]
    whites: list[Array]
    log_prior: Float[Array, ""]


def reading(block: Block, averaging: Any, predictor: Predictor) -> Any:
    """The predictor as a block sees it: at its rows, and as an average if it is a level."""
    cells = predictor.cells
    if block.is_level:
        cells = (cells * averaging).sum(axis=1, keepdims=True)
    return cells[predictor.cell] + predictor.units if block.per_unit else cells


def white_sizes(latent: Latent) -> tuple[int, ...]:
    """The length of each block's white noise for one field."""

    def sizes(latent: Latent) -> list[Array]:
        values = {name: free.start for name, free in free_parameters(latent).items()}
        blocks = bind(latent, values).blocks
        return [jnp.zeros(block.geometry.colouring(block.kernel).white_size) for block in blocks]

    return tuple(leaf.size for leaf in eqx.filter_eval_shape(sizes, latent))


class Transported(Density):
    """A piece is a block's factorised prior. Without latent variables given, z is zero."""

    latent: Latent
    surrogates: tuple[Surrogate, ...]
    space: ParameterSpace
    sizes: tuple[int, ...] = eqx.field(static=True)

    @property
    def white_size(self) -> int:
        return sum(
            block.count * size for block, size in zip(self.latent.blocks, self.sizes, strict=True)
        )

    def needs(self) -> list[set[str]]:
        return [set(free_parameters(block.kernel)) for block in self.latent.blocks]

    def heavy(self) -> np.ndarray:
        """Which entries of θ are too dear to differentiate."""
        pairs = zip(self.latent.blocks, self.needs(), strict=True)
        return self.space.mask(
            n for block, names in pairs if not transport_of(block).light for n in names
        )

    def piece(self, index: int, values: Values) -> Factored:
        block = bind(self.latent.blocks[index], values)
        return transport_of(block).factor(block, self.surrogates[index].pilot)

    def refreshed(self, values: Values, pieces: list[Any]) -> list[Any]:
        """The pieces, with the light ones computed anew."""
        lights = [transport_of(block).light for block in self.latent.blocks]
        return [
            self.piece(index, values) if lights[index] else piece
            for index, piece in enumerate(pieces)
        ]

    def join(self, values: Values, pieces: list[Any], latent: Any = None) -> Float[Array, ""]:
        model = bind(self.latent, values)
        built = self.build(model, pieces, jnp.zeros(self.white_size) if latent is None else latent)
        return built.log_prior + model.log_likelihood(built.predictor)

    def outputs(self, values: Values, pieces: list[Any], z: Array) -> Any:
        """What a fit keeps of a draw."""
        model = bind(self.latent, values)
        return values, model.report(self.build(model, pieces, z).drawn, model.coefficients)

    def split(self, z: Float[AnyArray, " white"]) -> list[Float[AnyArray, "field white"]]:
        counts = [block.count for block in self.latent.blocks]
        stops = np.cumsum([0, *np.multiply(counts, self.sizes)])
        return [
            z[a:b].reshape(count, -1)
            for a, b, count in zip(stops[:-1], stops[1:], counts, strict=True)
        ]

    def build(self, model: Latent, pieces: list[Factored], z: Float[Array, " white"]) -> Built:
        """`model` is the latent model with values bound."""
        parts, whites, log_priors = self.split(z), [], []

        def draw(index: int, predictor: Predictor) -> Drawn:
            block, surrogate, factored = model.blocks[index], self.surrogates[index], pieces[index]
            transport = transport_of(block)
            precision, gap = _demand(block, surrogate, predictor)
            precision = precision.reshape(-1, *[1] * (factored.anchor.ndim - 1))
            pull = factored.gradient + precision * factored.anchor
            if gap is not None:
                pull += transport.lift(block, surrogate.pilot, factored, gap)
            white, log_volume = transport.condition(block, factored, precision, pull, parts[index])
            whites.append(white * np.sqrt(transport.copies(block))[None])
            log_priors.append(-((whites[-1] * whites[-1].conj()).real.sum() + log_volume) / 2)
            drawn = transport.colour(block, factored, white)
            if surrogate.rotation is None:
                return drawn
            return Drawn(*(jnp.tensordot(surrogate.rotation, part, 1) for part in drawn))

        predictor, drawn = model.build(draw)
        return Built(predictor, drawn, whites, jnp.stack(log_priors).sum())


def _demand(block: Block, surrogate: Surrogate, predictor: Predictor) -> tuple[Array, Array | None]:
    """Each field's cᵣ, and cᵣ δ: how far the blocks before it have left the predictor to move."""
    weights = jnp.asarray(surrogate.weights)[:, None]
    if block.root is None:
        loadings, precision = None, weights
    else:
        loadings = block.root.matrix() @ surrogate.rotation
        precision = (weights * loadings**2).sum(axis=0)[:, None]
    if not block.follows:
        return precision, None
    wanted = weights * (surrogate.target - reading(block, surrogate.averaging, predictor))
    gap = (wanted if loadings is None else loadings.T @ wanted) - precision * surrogate.fields
    if surrogate.kept is not None:
        gap -= (1 - surrogate.kept) * gap.mean(axis=1, keepdims=True)
    return precision, gap
