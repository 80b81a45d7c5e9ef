"""From a link's fields to a latent model, with the types' trends and unstructured effects."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.assembly import COEFFICIENT_SPREAD
from fanova_jax.effects.families import Poisson
from fanova_jax.effects.latent.blocks import Block, Drawn, Pointwise
from fanova_jax.effects.latent.building import INTERCEPT, geometry_for, standard_coefficients
from fanova_jax.effects.latent.model import Latent, Observations
from fanova_jax.effects.links.base import Field, Setting
from fanova_jax.effects.links.functional import Feed, Feeding, FeedingSource, SourceField
from fanova_jax.kernels.base import Constant, Kernel, White
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.roots import FixedRoot
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.spectral import SpectralGeometry

# What a draw keeps besides the fields. A type cannot bear these names.
LOG_INTENSITY, UNIT = "log_intensity", "unit"


class Trends(NamedTuple):
    """Each type's coefficients are centre + transform · b, for standard normal b.

    Attributes:
        columns: the standardised columns, without the intercept's, which is the first.
    """

    centre: Float[np.ndarray, "type coefficient"]
    transform: Float[np.ndarray, "coefficient coefficient"]
    columns: Float[np.ndarray, "coefficient-1 row site"]


class Wiring(eqx.Module):
    """All that varies over the sites: the link's fields and feed, and each type's white noise."""

    fields: tuple[Field, ...]
    feed: Feed | None
    noises: tuple[Kernel, ...]


class JointReport(eqx.Module):
    """Each type's standardised coefficients; and the log intensities, levels and fields."""

    latent: Latent
    fields: tuple[str, ...] = eqx.field(static=True)

    def __call__(self, drawn: dict[str, Drawn], standard: Array) -> tuple[Array, dict[str, Array]]:
        blocks = self.latent.blocks
        predictor, _ = self.latent.build(lambda index, _: drawn[blocks[index].name])
        effects = {LOG_INTENSITY: predictor.cells} | {n: drawn[n].fields for n in self.fields}

        def levels(kind: str) -> list[Array]:
            return [drawn[name].fields for name in (f"{kind}.source", kind) if name in drawn]

        if own := levels(UNIT):
            effects[UNIT] = jnp.concatenate(own)[:, 0]
        intercepts = jnp.concatenate(levels(INTERCEPT)) / COEFFICIENT_SPREAD
        return jnp.hstack([intercepts, standard.reshape(len(intercepts), -1)]), effects


def unstructured_kernels(setting: Setting, given: White | None) -> tuple[Kernel, ...]:
    return tuple(qualify(given.resolved(setting.sites, 0.5), n) for n in setting.types if given)


def build_joint(
    setting: Setting,
    wiring: Wiring,
    level: Kernel | None,
    trends: Trends,
    data: Observations,
    solver: Solver,
) -> Latent:
    """Fields, then levels, then white noise. A source that is read whole is finished first."""
    types, (patterns, sites), feed = len(setting.types), setting.counts.shape, wiring.feed
    shared = solver.prepare(setting.sites, [field.marginal() for field in wiring.fields])
    blocks: list[Block] = [
        dataclasses.replace(
            field,
            geometry=geometry_for(field.kernel, shared, sites),
            follows=field.follows or bool(len(trends.columns)),
        )
        for field in wiring.fields
    ]
    waves = all(isinstance(block.geometry, SpectralGeometry) for block in blocks)
    coupled = len(blocks) if waves else 0
    if waves and feed is not None and not feed.loaded:
        # The targets' own fields must follow what the feed really adds.
        coupled = int(feed.source != "counts")
        kernels = {field.name: field.kernel for field in wiring.fields}
        others = tuple(kernels.get(name) for name in setting.types[1:])
        blocks[0] = SourceField(
            **vars(blocks[0]), curve=feed.curve, others=others, whole=feed.source == "latent"
        )
    everyone, last = np.arange(types), 0
    if feed is not None and feed.source == "latent":
        own = _levels_and_noise(setting, everyone[:1], level, wiring.noises, ".source")
        blocks[1:1], everyone, last = own, everyone[1:], len(own)
    blocks += _levels_and_noise(setting, everyone, level, wiring.noises, "")
    if feed is not None and not feed.loaded:
        kind = FeedingSource if isinstance(blocks[last], SourceField) else Feeding
        kept = {name: own for name, own in vars(blocks[last]).items() if name != "turned"}
        blocks[last] = kind(**kept, feed=feed)

    is_type = np.repeat(np.eye(types), patterns, axis=1)
    columns = (is_type[:, None, :, None] * trends.columns[None]).reshape(-1, *data.y.shape)
    parts: dict[str, Any] = {
        "blocks": tuple(blocks),
        "fixed": np.outer(trends.centre[:, 0] @ is_type, np.ones(sites)),
        "columns": columns,
        "coefficients": standard_coefficients(len(columns)),
        "cell": np.arange(types * patterns),
        "totals": None,
    }
    names = tuple(field.name for field in wiring.fields)
    report = JointReport(Latent(**parts, family=None, data=None, report=None), names)  # type: ignore[arg-type]
    return Latent(**parts, family=Poisson(), data=data, report=report, coupled=coupled)


def _levels_and_noise(
    setting: Setting,
    chosen: np.ndarray,
    level: Kernel | None,
    noises: Sequence[Kernel],
    suffix: str,
) -> list[Block]:
    """The intercepts of some types, their patterns' own levels, and their unstructured effects."""
    (patterns, sites), each = setting.counts.shape, np.eye(len(setting.types))
    by_type = FixedRoot(np.kron(each[:, chosen], np.ones((patterns, 1))))
    spread = Constant(np.asarray(COEFFICIENT_SPREAD))
    blocks = [Block(INTERCEPT + suffix, spread, Pointwise(1), by_type, len(chosen))]
    if level is not None:
        by_row = FixedRoot(np.kron(each[:, chosen], np.eye(patterns)))
        blocks.append(
            Block(UNIT + suffix, level, Pointwise(1), by_row, by_row.shape[1], private=True)
        )
    for index in chosen if noises else ():
        name, root = f"unstructured.{index}", setting.loadings(each[index])
        blocks.append(Block(name, noises[index], Pointwise(sites), root, patterns, private=True))
    return blocks
