"""The density of (θ, z), with the blocks transported in turn. docs/transport.md derives it."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from fanova_jax.effects.components import RESIDUAL, UNIT, Component
from fanova_jax.effects.latent.coupled import Coupling, condition_together
from fanova_jax.effects.latent.metrics import Yielding
from fanova_jax.effects.latent.model import Drawn, Latent, Predictor
from fanova_jax.effects.latent.pooling import PooledLevel, is_own, own_covariance, pooled_level
from fanova_jax.effects.latent.sparse import SparseLoadings
from fanova_jax.effects.latent.transport import Conditioned, Expansion, Factored, transport_of
from fanova_jax.effects.latent.waves import LongWaves
from fanova_jax.effects.parameters import Density, Noise, Outputs, ParameterSpace, Values
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.levels import GroupedLoadings
from fanova_jax.kernels.parameters import bind, free_parameters
from fanova_jax.linalg import solve_lower


class Surrogate(NamedTuple):
    """One block's Gaussian surrogate of the likelihood, with the later blocks integrated out.

    Attributes:
        rotation: turns the block's fields, which are exchangeable, so that the data on them are
            uncorrelated; None where each row has its own.
        weights: each row's precision, in units of the expansion's metric.
        reader: for known loadings Z, Ω Z: see `absorption`.
        before: the predictor that the block sees at the pilot.
        added: what the block adds to that, if its loadings are unknown.
        fields: f̄ at the sites.
        averaging: for a constant, the weights with which it reads each row of the predictor.
        kept: the share of a constant shift that later blocks do not take up; None where the
            metric says so itself.
        yielding: takes the metric's place, for many shared fields.
        coupling: in the first block's, that of all the coupled blocks, which replaces theirs.
    """

    expansion: Expansion
    rotation: Float[AnyArray, "field field"] | None
    weights: Float[AnyArray, " row"]
    reader: Float[AnyArray, "row field"] | SparseLoadings | None
    before: Float[AnyArray, "row site"]
    added: Float[AnyArray, "row site"] | None
    fields: Float[AnyArray, "field site"]
    averaging: Float[AnyArray, "row site"] | None
    kept: Float[AnyArray, ""] | None
    yielding: Yielding | None
    coupling: Coupling | None = None

    def rotated(self, fields: Array) -> Array:
        """From the transport's fields to the block's."""
        return fields if self.rotation is None else jnp.tensordot(self.rotation, fields, 1)


class Built(NamedTuple):
    """The predictor, fields, each block's ξ, log p(z | θ), and the padding's part of ½ log |M|."""

    predictor: Predictor
    drawn: dict[str, Drawn]
    whites: list[Array]
    log_prior: Float[Array, ""]
    padding: Float[Array, ""]


def averaged_rows(block: Component, predictor: Predictor) -> Any:
    """The rows that a constant averages: the cells, or the units once they have fields."""
    return predictor.total() if block.per_unit and predictor.units.shape[1] > 1 else predictor.cells


def as_seen(block: Component, averaging: Any, predictor: Predictor, log_link: bool) -> Any:
    """The predictor as a block sees it: at its rows, and as an average if it is a constant.

    Under a log link the average is that of exp η, so that a constant keeps the expected count as it
    is when the fields before it grow rougher.
    """
    if not block.is_constant:
        return predictor.total() if block.per_unit else predictor.cells
    rows = averaged_rows(block, predictor)
    xp = namespace(rows)
    level = (averaging * (xp.exp(rows) if log_link else rows)).sum(axis=1, keepdims=True)
    level = xp.log(level) if log_link else level
    if block.per_unit and predictor.units.shape[1] == 1:
        return level[predictor.cell] + predictor.units
    return level


class Transported(Density):
    """The density of (θ, z). A piece is a block's factorised prior, and z comes split by block."""

    latent: Latent
    surrogates: tuple[Surrogate, ...]
    shapes: tuple[tuple[int, int], ...] = eqx.field(static=True)
    waves: LongWaves | None = None

    @property
    def white_size(self) -> int:
        return sum(map(math.prod, self.shapes))

    def split(self, z: Float[AnyArray, " white"]) -> list[Float[AnyArray, "field white"]]:
        stops = itertools.pairwise(np.cumsum([0, *map(math.prod, self.shapes)]))
        return [z[a:b].reshape(shape) for (a, b), shape in zip(stops, self.shapes, strict=True)]

    def needs(self) -> list[set[str]]:
        own = [block.kernel for block in self.latent.blocks if is_own(block)]
        each = zip(self.latent.blocks, self.surrogates, strict=True)
        return [set(free_parameters([b.kernel, s.yielding and own])) for b, s in each]

    def blocks(self) -> Bool[np.ndarray, "block entry"]:
        """Those of its space, but all that a pooled level reads are one."""
        masks = self.space.blocks()
        joined = (masks & self.space.mask(free_parameters(pooled_level(self.latent)))).any(axis=1)
        return np.vstack([masks[~joined], masks[joined].any(axis=0)]) if joined.any() else masks

    def gradient_free(self) -> Bool[np.ndarray, " entry"]:
        """Which entries of θ are too dear to differentiate."""
        each = zip(self.latent.blocks, self.needs(), strict=True)
        dear = (names for block, names in each if not transport_of(block).differentiable)
        return self.space.mask(itertools.chain(*dear))

    def piece(self, index: int, values: Values, earlier: list[Factored]) -> Factored:
        block = bind(self.latent.blocks[index], values)
        if isinstance(block.kernel, PooledLevel):
            block = dataclasses.replace(block, kernel=_knowing(block.kernel, earlier[-1]))
        about, yielding = self.surrogates[index].expansion, self.surrogates[index].yielding
        if yielding:
            own = own_covariance(bind(self.latent, values))
            metric, gradient = yielding.at(own, about.gradient)
            about = about._replace(metric=metric, gradient=gradient)
        return transport_of(block).factor(about)

    def refreshed(self, values: Values, pieces: list[Factored]) -> list[Factored]:
        """The pieces, with the differentiable ones computed anew."""
        return [
            self.piece(index, values, []) if transport_of(block).differentiable else pieces[index]
            for index, block in enumerate(self.latent.blocks)
        ]

    def join(self, values: Values, pieces: list[Factored], latent: Any = None) -> Float[Array, ""]:
        """`latent` is z."""
        built = self.build(model := bind(self.latent, values), pieces, latent)
        return built.log_prior + model.log_likelihood(built.predictor)

    def outputs(
        self, values: Values, pieces: list[Factored], z: Array
    ) -> tuple[Outputs, Predictor]:
        built = self.build(model := bind(self.latent, values), pieces, self.split(z))
        outputs = model.outputs(values, built.predictor, self.apart(model, pieces, built))
        return outputs, built.predictor

    def apart(self, model: Latent, pieces: list[Factored], built: Built) -> dict[str, Drawn]:
        """The blocks' fields, with a pooled level split.

        A shape does not read one direction of its ξ, which is thus standard normal, and serves.
        """
        if not (level := pooled_level(model)):
            return built.drawn
        level = _knowing(level, pieces[-2])
        surrogate, (shapes, sums) = self.surrogates[-2], (built.drawn[n] for n in (RESIDUAL, UNIT))
        unread = level.of_field.weights @ surrogate.expansion.metric.inverse_half
        unread = unread @ pieces[-2].root[2] * jax.lax.rsqrt(unread @ unread)
        spare = surrogate.rotated(built.whites[-2] @ unread[:, None])
        share = level.fields_share(sums.fields, spare)
        parts = {RESIDUAL: shapes.fields + share, UNIT: sums.fields - share}
        return built.drawn | {name: Drawn(fields, fields) for name, fields in parts.items()}

    def sites(self, values: Values, pieces: list[Factored], z: Array) -> dict[str, Array]:
        """A draw as the sites of `Latent.numpyro_model`: θ, the white noise and the effects."""
        built = self.build(model := bind(self.latent, values), pieces, self.split(z))
        whites = {
            f"{block.name}.white": s.rotated(transport_of(block).plain_white(piece, white))
            for block, s, piece, white in zip(
                model.blocks, self.surrogates, pieces, built.whites, strict=True
            )
        }
        drawn = self.apart(model, pieces, built)
        if level := pooled_level(model):
            lower = _knowing(level, pieces[-2]).of_field.lower
            whites[f"{RESIDUAL}.white"] = solve_lower(lower, drawn[RESIDUAL].fields.T).T
            whites[f"{UNIT}.white"] = drawn[UNIT].fields / level.own.scale
        return values | whites | model.outputs(values, built.predictor, drawn).effects

    def slopes(self, model: Latent, pieces: list[Factored], built: Built) -> list[Array]:
        """Each block's K⁻¹ f, in the basis of its plan."""
        each = zip(model.blocks, self.surrogates, pieces, built.whites, strict=True)
        slopes = [s.rotated(transport_of(block).slope(p, white)) for block, s, p, white in each]
        if level := pooled_level(model) and pieces[-2].level:
            # A shape's prior is silent on the gradient's sum, which the level's gives.
            missing = slopes[-1] - slopes[-2].sum(axis=1, keepdims=True)
            slopes[-2] += missing * level.weights[None]
        return slopes

    def build(self, model: Latent, pieces: list[Factored], z: list[Any]) -> Built:
        """`model` is the latent model with values bound."""
        whites, log_priors, paddings, coupled = [], [], [], []
        roots, jacobian = [piece.root for piece in pieces], jnp.zeros(())
        if self.waves:
            z, jacobian = self.waves.mixed(z, roots)

        def draw(index: int, predictor: Predictor) -> Drawn:
            block, surrogate, factored = model.blocks[index], self.surrogates[index], pieces[index]
            if surrogate.coupling is not None:
                first = roots[: model.coupled]
                coupled.extend(condition_together(model, first, surrogate.coupling, predictor, z))
            white, log_volume = (
                coupled[index]
                if index < model.coupled
                else _condition(model, block, surrogate, factored, predictor, z[index])
            )
            whites.append(white)
            paddings.append((1 - transport_of(block).covered()) * log_volume / 2)
            log_priors.append(-(jnp.square(white).sum() + log_volume) / 2)
            return Drawn(*map(surrogate.rotated, transport_of(block).apply(factored, white)))

        predictor, drawn = model.build(draw)
        log_prior, padding = jnp.array([log_priors, paddings]).sum(axis=1)
        return Built(predictor, drawn, whites, log_prior + jacobian, padding)


def _knowing(level: PooledLevel, shapes: Factored) -> PooledLevel:
    return dataclasses.replace(level, known=shapes.level)


def _condition(
    model: Latent,
    block: Component,
    surrogate: Surrogate,
    factored: Factored,
    before: Predictor,
    z: Array,
) -> Conditioned:
    """One block's ξ and log |M|, given the predictor of the blocks before it."""
    transport, weights = transport_of(block), jnp.asarray(surrogate.weights)[:, None]
    precision, reader = jnp.asarray(surrogate.expansion.precision)[:, None], surrogate.reader
    if surrogate.added is not None:
        reader = weights * (design := block.design() @ surrogate.rotation)
        precision = (reader * design).sum(axis=0)[:, None]
    by_field = precision.reshape(-1, *[1] * (factored.anchor.ndim - 1))
    shift = factored.gradient + by_field * factored.anchor
    if isinstance(block.loadings, GroupedLoadings):
        # The surrogate is on sd · f, so its linear part grows with the sd.
        sd = block.loadings.sd[:, None]
        shift *= sd * jnp.sqrt(weights / precision)
        by_field, weights = weights * sd**2, weights * sd
    if block.follows:
        # cᵣ δ, where δ is how far the fields must move to bring the predictor back to the pilot's.
        seen = as_seen(block, surrogate.averaging, before, model.family.link == "log")
        wanted = surrogate.before - seen
        if reader is None:
            move = weights * wanted
        elif isinstance(reader, SparseLoadings):
            move = reader.transposed_times(wanted)
        elif surrogate.added is None:
            move = reader.T @ wanted
        else:
            move = reader.T @ (wanted + surrogate.added) - precision * surrogate.fields
        if surrogate.kept is not None:
            move -= (1 - surrogate.kept) * move.mean(axis=1, keepdims=True)
        shift += transport.lift(surrogate.expansion, factored, move)
    return transport.condition(factored, by_field, shift, z)


class NonCentred(eqx.Module):
    """The plain form, for NUTS: θ, then every block's white noise."""

    latent: Latent
    space: ParameterSpace

    def log_density(self, position: Float[Array, " entry"]) -> Float[Array, ""]:
        values, log_prior = self.space.constrain(position[: self.space.size])
        model, white = bind(self.latent, values), position[self.space.size :]
        return log_prior - white @ white / 2 + model.log_likelihood(_plain(model, white)[0])

    def outputs(self, position: Float[Array, " entry"], noise: Noise) -> Outputs:
        model = bind(self.latent, values := self.space.values(position[: self.space.size]))
        return model.outputs(values, *_plain(model, position[self.space.size :]))


def _plain(model: Latent, white: Array) -> tuple[Predictor, dict[str, Drawn]]:
    noise = Noise(white)
    return model.from_white(lambda _, shape: noise.take(*shape))
