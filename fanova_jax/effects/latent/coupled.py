"""Transports a model's first spectral blocks together, wave by wave.

Where several fields load on the same rows, with loadings that are unknown, the data pin down the
rows and not the fields. So the surrogate is on the rows: the precision W about a pilot η̄ where the
gradient is g. With η = B ξ for one wave, B being the loadings times the amplitudes,

    ξ = M⁻¹ Bᵀ (g + W η̄) + M^−½ z,   M = I + Bᵀ W B,

for any loadings, however far from the pilot's. The rows are (type, pattern), and each block has one
field for each pattern.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.latent.blocks import Drawn


class Rows(NamedTuple):
    """g and η̄, by (type, pattern, wave); and the `sample` of a first block that feeds."""

    gradient: Any
    anchor: Any
    sample: Any = None


class Coupling(NamedTuple):
    """The surrogate of the coupled blocks.

    Attributes:
        weights: W by (type, pattern, wave), less what later levels take up.
        before: the trend at the pilot.
        kept: the share of a change of each row's level that later levels do not take up.
    """

    rows: Rows
    weights: Any
    before: Float[Any, "row site"]
    kept: Float[Any, "row 1"]


def survey_rows(
    blocks: Sequence[Any],
    drawn: Mapping[str, Drawn],
    slope: Float[Array, "row site"],
    curvature: Float[Array, "row site"],
    first_gradient: Array,
) -> Rows:
    """`slope` is the gradient in the predictor, and `first_gradient` that in the first's waves."""
    anchor = sum(block.gains()[:, None] * drawn[block.name].own[None] for block in blocks)
    gradient = blocks[0].geometry.project(slope).reshape(jnp.shape(anchor))
    if not blocks[0].feeds:
        return Rows(gradient, anchor)
    sample = blocks[0].sample(drawn[blocks[0].name].fields, curvature)
    return Rows(gradient.at[0].set(first_gradient), anchor, sample)


def build_coupling(
    block: Any,
    rows: Rows,
    weights: Float[np.ndarray, "row site"],
    levels: Float[np.ndarray, " row"],
    before: Float[np.ndarray, "row site"],
) -> Coupling:
    """`levels` is the variance of the later levels that each row has to itself."""
    kept, shares = 1 / (1 + weights.sum(axis=1) * levels)[:, None], block.geometry.constant_shares()
    by_wave = weights.mean(axis=1, keepdims=True) * (1 - (1 - kept) * shares)
    return Coupling(rows, by_wave.reshape(rows.anchor.shape), before, kept)


def condition_together(
    blocks: Sequence[Any],
    amplitudes: Sequence[Array],
    coupling: Coupling,
    trend: Float[Array, "row site"] | None,
    z: Sequence[Array],
) -> list[tuple[Array, Array]]:
    """Each block's ξ and its part of log |M|. `trend` is None where it never moves."""
    geometry, count, (gradient, anchor, sample) = blocks[0].geometry, len(blocks), coupling.rows
    weights = jnp.asarray(coupling.weights) * geometry.density
    if blocks[0].feeds:
        weights = weights.at[0].add(blocks[0].borrowed(weights, *sample))
    goal = gradient + weights * anchor
    if trend is not None:
        moved = trend - coupling.before
        moved -= (1 - coupling.kept) * moved.mean(axis=1, keepdims=True)
        goal -= weights / geometry.density * geometry.project(moved).reshape(goal.shape)
    # Lists by type, since XLA vectorises neither the gradient of a slice nor a short reduction.
    pairs = zip(blocks, amplitudes, strict=True)
    columns = [[gain[None] * amplitude for gain in block.gains()] for block, amplitude in pairs]
    turns = _make_triangular(columns, blocks[0].turned)
    pull = [_over_types(column, goal) for column in columns]
    matrix = [
        [(i == j) + _over_types(columns[i], weights, columns[j]) for j in range(i + 1)]
        for i in range(count)
    ]
    # Integrate the blocks out from the last one back, then draw each given those before it.
    for last in range(count)[::-1]:
        for i in range(last):
            ratio = matrix[last][i] / matrix[last][last]
            pull[i] -= ratio * pull[last]
            matrix[i] = [own - ratio * matrix[last][j] for j, own in enumerate(matrix[i])]
    whites: list[Array] = []
    for i, row in enumerate(matrix):
        spread = jax.lax.rsqrt(row[i])
        rest = pull[i] - sum(row[j] * whites[j] for j in range(i))
        whites.append((rest * spread + z[i]) * spread)
    for i, j, cos, sin in turns[::-1]:
        whites[i], whites[j] = cos * whites[i] - sin * whites[j], cos * whites[j] + sin * whites[i]
    volumes = [jnp.log(row[-1]).sum() for row in matrix]
    return list(zip(whites, volumes, strict=True))


def _make_triangular(columns: list[list[Array]], count: int) -> list[tuple[int, int, Array, Array]]:
    """Rotate the first columns of B in place, and give the rotations.

    Then z belongs to the types, and stays where it is when the fields trade their shares.
    """
    turns = []
    for i, j in itertools.combinations(range(count), 2):
        if i < len(columns[0]):
            # The shift keeps the angle defined where both spectra underflow.
            x, y = columns[i][i] + 1e-60, columns[j][i]
            inverse = jax.lax.rsqrt(x * x + y * y)
            cos, sin = x * inverse, y * inverse
            pairs = list(zip(columns[i], columns[j], strict=True))
            columns[i] = [cos * first + sin * second for first, second in pairs]
            columns[j] = [cos * second - sin * first for first, second in pairs]
            turns.append((i, j, cos, sin))
    return turns


def _over_types(*factors: Any) -> Any:
    """The sum over the types of the factors' product."""
    products: list[Any] = [math.prod(own) for own in zip(*factors, strict=True)]
    return sum(products)
