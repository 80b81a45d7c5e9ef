"""Transports a joint model's spectral fields together, one Fourier mode at a time.

Where several fields load on the same units, with unknown loadings, the data pin down the units' sum
and not the fields. So the surrogate is on the predictor. docs/transport.md has the formula.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.latent.model import Drawn, Latent, Predictor
from fanova_jax.effects.multitype.base import Field
from fanova_jax.solvers.spectral import SpectralPlan


class Modes(NamedTuple):
    """The likelihood's gradient g and the predictor η̄ at the pilot, by (type, pattern, mode).

    Under a link term, `inputs` holds its `typical_inputs`.
    """

    gradient: Array
    anchor: Array
    inputs: Any = None


class Coupling(NamedTuple):
    """The surrogate of the coupled blocks.

    Attributes:
        weights: W by (type, pattern, mode), less what later constants take up.
        before: the trend at the pilot.
        kept: the share of a change of each unit's average that later constants do not take up.
    """

    modes: Modes
    weights: Any
    before: Float[Any, "row site"]
    kept: Float[Any, "row 1"]


def survey_modes(
    model: Latent,
    drawn: Mapping[str, Drawn],
    slope: Float[Array, "unit site"],
    curvature: Float[Array, "unit site"],
    first_gradient: Array,
) -> Modes:
    """`slope` is the gradient in the predictor, and `first_gradient` that in the first field."""
    blocks, plan = _coupled(model)
    each = [block.gains()[:, None] * drawn[block.name].coordinates[None] for block in blocks]
    anchor = sum(each[1:], each[0])
    gradient = plan.project(slope).reshape(anchor.shape)
    if model.link_term is None:
        return Modes(gradient, anchor)
    inputs = model.link_term.typical_inputs(drawn[blocks[0].name].fields, curvature)
    return Modes(gradient.at[0].set(first_gradient), anchor, inputs)


def _coupled(model: Latent) -> tuple[Sequence[Field], SpectralPlan]:
    blocks: Any = model.blocks[: model.coupled]
    return blocks, blocks[0].plan


def build_coupling(
    model: Latent,
    modes: Modes,
    weights: Float[np.ndarray, "row site"],
    constants: Float[np.ndarray, " row"],
    before: Float[np.ndarray, "row site"],
) -> Coupling:
    """`constants` is the variance of the later constants that each unit has to itself."""
    kept = 1 / (1 + weights.sum(axis=1) * constants)[:, None]
    shares = _coupled(model)[1].constant_shares()
    by_mode = weights.mean(axis=1, keepdims=True) * (1 - (1 - kept) * shares)
    return Coupling(modes, by_mode.reshape(modes.anchor.shape), before, kept)


def condition_together(
    model: Latent,
    amplitudes: Sequence[Array],
    coupling: Coupling,
    before: Predictor,
    z: Sequence[Array],
) -> list[tuple[Array, Array]]:
    """Each block's ξ and its part of log |M|. `before` holds the trend."""
    (blocks, plan), (gradient, anchor, inputs) = _coupled(model), coupling.modes
    weights = jnp.asarray(coupling.weights) * plan.density
    if model.link_term is not None:
        weights = weights.at[0].add(model.link_term.borrowed_precision(plan, weights, *inputs))
    goal = gradient + weights * anchor
    if len(model.columns):
        moved = before.cells - coupling.before
        moved -= (1 - coupling.kept) * moved.mean(axis=1, keepdims=True)
        goal -= weights / plan.density * plan.project(moved).reshape(goal.shape)
    # Lists by type, since XLA vectorises neither the gradient of a slice nor a short reduction.
    pairs = zip(blocks, amplitudes, strict=True)
    columns = [[gain[None] * amplitude for gain in block.gains()] for block, amplitude in pairs]
    turns = _make_triangular(columns, blocks[0].rotatable)
    shifts = [_over_types(column, goal) for column in columns]
    matrix = [
        [(i == j) + _over_types(columns[i], weights, columns[j]) for j in range(i + 1)]
        for i in range(model.coupled)
    ]
    # Integrate the blocks out from the last one back, then draw each given those before it.
    for last in range(model.coupled)[::-1]:
        for i in range(last):
            ratio = matrix[last][i] / matrix[last][last]
            shifts[i] -= ratio * shifts[last]
            matrix[i] = [entry - ratio * matrix[last][j] for j, entry in enumerate(matrix[i])]
    whites: list[Array] = []
    for i, row in enumerate(matrix):
        spread = jax.lax.rsqrt(row[i])
        rest = shifts[i] - sum(row[j] * whites[j] for j in range(i))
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
    products: list[Any] = [math.prod(each) for each in zip(*factors, strict=True)]
    return sum(products)
