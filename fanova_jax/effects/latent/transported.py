"""A latent model's posterior in the coordinates (θ, z) of `transports`."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.density import Density
from fanova_jax.effects.latent.blocks import Block, Drawn, Predictor
from fanova_jax.effects.latent.coupled import Coupling, condition_together
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.latent.transports import Factored, Pilot, transport_of
from fanova_jax.effects.space import Values
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.parameters import bind, free_parameters


class Surrogate(NamedTuple):
    """One block's Gaussian surrogate of the likelihood, with the later blocks integrated out.

    Attributes:
        rotation: turns the block's fields, which are exchangeable, so that the data on them are
            uncorrelated; None where each row has its own.
        weights: each row's precision, in units of the pilot's metric.
        target: what the predictor should be once this block is added.
        fields: f̄ at the sites.
        averaging: for a level, the weights with which it reads each row of the predictor.
        kept: the share of a change of level that later blocks do not take up; None where the
            metric says so itself.
        coupling: in the first block's, that of all the coupled blocks, which replaces theirs.
    """

    pilot: Pilot
    rotation: Float[AnyArray, "field field"] | None
    weights: Float[AnyArray, " row"]
    target: Float[AnyArray, "row site"]
    fields: Float[AnyArray, "field site"]
    averaging: Float[AnyArray, "row site"] | None
    kept: Float[AnyArray, ""] | None

    def turned(self, rotated: Array) -> Array:
        """From the transport's fields to the block's."""
        return rotated if self.rotation is None else jnp.tensordot(self.rotation, rotated, 1)

    coupling: Coupling | None = None


class Built(NamedTuple):
    """The predictor, fields, each block's ξ, log p(z | θ), and the padding's part of ½ log |M|."""

    predictor: Predictor
    drawn: dict[str, Drawn]
    whites: list[Array]
    log_prior: Float[Array, ""]
    padding: Float[Array, ""]


def level_rows(block: Block, predictor: Predictor) -> Any:
    """The rows that a level averages: the cells, or the units once they have fields."""
    return predictor.total() if block.per_unit and predictor.units.shape[1] > 1 else predictor.cells


def reading(block: Block, averaging: Any, predictor: Predictor, log_link: bool) -> Any:
    """The predictor as a block sees it: at its rows, and as an average if it is a level.

    Under a log link the average is that of exp η, so that a level keeps the expected count as it
    is when the fields before it grow rougher.
    """
    if not block.is_level:
        return predictor.total() if block.per_unit else predictor.cells
    rows = level_rows(block, predictor)
    xp = namespace(rows)
    level = (averaging * (xp.exp(rows) if log_link else rows)).sum(axis=1, keepdims=True)
    level = xp.log(level) if log_link else level
    if block.per_unit and predictor.units.shape[1] == 1:
        return level[predictor.cell] + predictor.units
    return level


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
        """`latent` is z, split by block."""
        model = bind(self.latent, values)
        parts = self.split(jnp.zeros(self.white_size)) if latent is None else latent
        built = self.build(model, pieces, parts)
        log_density = built.log_prior + model.log_likelihood(built.predictor)
        # Laplace's marginal must not pay for data in the padding, or it favours smooth fields.
        return log_density + built.padding if latent is None else log_density

    def outputs(self, values: Values, pieces: list[Any], parts: list[Array]) -> Any:
        """What a fit keeps of a draw."""
        model = bind(self.latent, values)
        return values, model.report(self.build(model, pieces, parts).drawn, model.coefficients)

    def sites(self, values: Values, pieces: list[Any], parts: list[Array]) -> dict[str, Array]:
        """A draw as the sites of `Latent.numpyro_model`: θ, the white noise and the effects."""
        model = bind(self.latent, values)
        built = self.build(model, pieces, parts)
        each = zip(model.blocks, self.surrogates, pieces, built.whites, strict=True)
        whites = {
            f"{block.name}.white": own.turned(transport_of(block).plain_white(block, piece, white))
            for block, own, piece, white in each
        }
        return values | whites | model.report(built.drawn, model.coefficients)[1]

    def slopes(self, model: Latent, pieces: list[Factored], built: Built) -> list[Array]:
        """Each block's K⁻¹ f, in its solver's own coordinates."""
        parts = zip(model.blocks, self.surrogates, pieces, built.whites, strict=True)
        return [
            own.turned(transport_of(b).slope(b, piece, white)) for b, own, piece, white in parts
        ]

    def split(self, z: Float[AnyArray, " white"]) -> list[Float[AnyArray, "field white"]]:
        counts = [block.count for block in self.latent.blocks]
        stops = np.cumsum([0, *np.multiply(counts, self.sizes)])
        return [
            z[a:b].reshape(count, -1)
            for a, b, count in zip(stops[:-1], stops[1:], counts, strict=True)
        ]

    def build(self, model: Latent, pieces: list[Factored], parts: list[Array]) -> Built:
        """`model` is the latent model with values bound, and `parts` is z, split by block."""
        whites, log_priors, paddings = [], [], []
        together: list[tuple[Array, Array]] = []

        def draw(index: int, predictor: Predictor) -> Drawn:
            block, surrogate, factored = model.blocks[index], self.surrogates[index], pieces[index]
            transport = transport_of(block)
            if surrogate.coupling is not None:
                blocks, roots = model.blocks[: model.coupled], [p.root for p in pieces]
                trend = predictor.cells if len(model.columns) else None
                together.extend(
                    condition_together(
                        blocks, roots[: len(blocks)], surrogate.coupling, trend, parts
                    )
                )
            if index < model.coupled:
                white, log_volume = together[index]
            else:
                white, log_volume = _condition(
                    block, surrogate, factored, predictor, parts[index], model.log_link
                )
            whites.append(white)
            paddings.append((1 - transport.covered(block)) * log_volume / 2)
            log_priors.append(-(jnp.square(white).sum() + log_volume) / 2)
            return Drawn(*map(surrogate.turned, transport.colour(block, factored, white)))

        predictor, drawn = model.build(draw)
        return Built(
            predictor, drawn, whites, jnp.stack(log_priors).sum(), jnp.stack(paddings).sum()
        )


def _condition(
    block: Block,
    surrogate: Surrogate,
    factored: Factored,
    predictor: Predictor,
    z: Array,
    log_link: bool,
) -> tuple[Array, Array]:
    """One block's ξ and log |M|."""
    transport = transport_of(block)
    precision, gap = _demand(block, surrogate, predictor, log_link)
    precision = precision.reshape(-1, *[1] * (factored.anchor.ndim - 1))
    pull = factored.gradient + precision * factored.anchor
    if gap is not None:
        pull += transport.lift(block, surrogate.pilot, factored, gap)
    return transport.condition(block, factored, precision, pull, z)


def _demand(
    block: Block, surrogate: Surrogate, predictor: Predictor, log_link: bool
) -> tuple[Array, Array | None]:
    """Each field's cᵣ, and cᵣ δ: how far the blocks before it have left the predictor to move."""
    weights = jnp.asarray(surrogate.weights)[:, None]
    if block.root is None:
        loadings, precision = None, weights
    else:
        loadings = block.root.matrix() @ surrogate.rotation
        precision = (weights * loadings**2).sum(axis=0)[:, None]
    if not block.follows:
        return precision, None
    wanted = weights * (surrogate.target - reading(block, surrogate.averaging, predictor, log_link))
    gap = (wanted if loadings is None else loadings.T @ wanted) - precision * surrogate.fields
    if surrogate.kept is not None:
        gap -= (1 - surrogate.kept) * gap.mean(axis=1, keepdims=True)
    return precision, gap
