"""The log density of a group of observations, with its part of the normal vector integrated out.

For counts the integral is by importance sampling about the mode. Leave-one-out needs its
*reciprocal*, whose estimate is unbiased if the posterior's own draw is among the importance draws.
Directions that the data cannot see stay at their draws, which changes no expectation either.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.drawwise import bucket, for_each_draw
from fanova_jax.linalg import cho_solve, cholesky, solve_lower
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.scoring.precisions import Batch
from fanova_jax.posterior.scoring.views import State, View

PAIRS, MOST_DIRECTIONS, MOST_STEPS = 16, 128, 40
# A direction is seen if its variance times the largest count is above this.
SEEN = 1e-3

Scores = Float[np.ndarray, "draw group"]


def normal_scores(batch: Batch) -> Scores:
    _, kind, precision, pull = batch
    lower = np.linalg.cholesky(precision)
    half = np.log(np.diagonal(lower, axis1=2, axis2=3)).sum(axis=2)[:, kind]
    if pull.shape[2] <= 8:
        solved = np.linalg.solve(precision[:, kind], pull[..., None])[..., 0]
    else:
        solved = np.empty(pull.shape)
        for index in range(precision.shape[1]):
            own = pull[:, kind == index].swapaxes(1, 2)
            solved[:, kind == index] = np.linalg.solve(precision[:, index], own).swapaxes(1, 2)
    return half - ((solved * pull).sum(axis=2) + pull.shape[2] * np.log(2 * np.pi)) / 2


def count_scores(
    view: View, state: State, batch: Batch, widest: int, seen: bool, random: np.random.Generator
) -> Scores:
    """`widest` is the largest group, and `seen` whether the fit saw these observations."""
    rows, kind, precision, pull = batch
    y, (count, groups, size) = view.draws.layout.y, pull.shape
    moved = slice(size // view.types if view.holds_source else 0, size)
    values, vectors = np.linalg.eigh(precision[..., moved, moved])
    needed = int(((y.max() + 1) / values > SEEN).sum(axis=-1).max())
    widest = -(-widest // (4 * view.types)) * 4 * view.types if widest > view.types else widest
    rank = min(bucket(needed, 4), widest, MOST_DIRECTIONS)
    used = min(rank, values.shape[-1])
    roots = np.zeros((*values.shape[:2], size + 1, rank))
    roots[..., moved, :used] = vectors[..., :used] / np.sqrt(values[..., None, :used])

    # Each type's rows are padded with a slot that nothing moves and nothing observes.
    slots = np.full((view.types, widest // view.types), size)
    slots[:, : size // view.types] = np.arange(size).reshape(view.types, -1)
    roots, scores = roots[:, :, slots], np.empty(count * groups)
    pull, rows = np.dstack([pull, pull[..., :1]])[..., slots], np.c_[rows, rows[:, :1]][:, slots]
    batch_size = int(np.clip(2**16 // (widest * max(rank, PAIRS)), 4, 256))
    for part in chunks(len(scores), widest * rank + PAIRS * rank):
        draw, group = np.divmod(np.arange(part.start, part.stop), groups)
        root, at = roots[draw, kind[group]], (draw[:, None, None], rows[group])
        drawn = np.einsum("itmr,itm->ir", root, pull[draw, group])
        white = random.standard_normal((len(draw), PAIRS, rank))
        own = (
            y[rows[group]],
            view.trials[rows[group]],
            np.broadcast_to(slots < size, root.shape[:3]),
            state.predictor[at],
            state.source[at][:, -1] if view.curve else root[:, 0, :, 0],
            root,
            drawn,
            np.arange(rank) < np.full((len(draw), 1), used * seen),
            white,
        )
        stacked = {name: array[draw] for name, array in state.values.items()}
        tree = view.family, view.curve
        scores[part] = for_each_draw(_integral, tree, stacked, own, batch=batch_size)
    return scores.reshape(count, groups)


def _integral(
    tree: Any,
    y: Float[Array, "type member"],
    trials: Array,
    observed: Array,
    sampled: Array,
    source: Float[Array, " member"],
    root: Float[Array, "type member direction"],
    drawn: Float[Array, " direction"],
    from_posterior: Array,
    white: Float[Array, "pair direction"],
) -> Float[Array, ""]:
    """log ∫ p(y | η(z)) N(z; 0, I) dz, where η(drawn) is the sampled predictor."""
    family, curve = tree

    def predictor(z: Array) -> Array:
        change = root @ (z - drawn)
        if curve is not None:
            change = change.at[1:].add(curve(source + change[0]) - curve(source))
        return sampled + change

    def likelihood(eta: Array) -> Array:
        return jnp.where(observed, family.log_likelihood(y, eta, trials), 0.0).sum()

    def density(z: Array) -> Array:
        return jnp.nan_to_num(likelihood(predictor(z)) - z @ z / 2, nan=-jnp.inf)

    def newton(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        z, _, _, steps = carry
        slopes = (root if curve is None else jax.jacfwd(predictor)(z)).reshape(-1, len(z))
        score, bend = jax.jvp(jax.grad(likelihood), (predictor(z),), (jnp.ones(y.shape),))
        weighted = slopes * jnp.clip(-bend, 0.0, 1e12).reshape(-1, 1)
        lower = cholesky(jnp.eye(len(z)) + slopes.T @ weighted)
        gradient = score.ravel() @ slopes - z
        step = cho_solve(lower, gradient)
        tried = z[None] + np.array([0.0, 0.01, 0.05, 0.2, 0.5, 1.0, 2.0])[:, None] * step[None]
        return tried[jax.vmap(density)(tried).argmax()], lower, gradient @ step, steps + 1

    start = jnp.zeros(len(drawn)), jnp.eye(len(drawn)), jnp.asarray(np.inf), 0
    mode, lower, _, _ = jax.lax.while_loop(
        lambda carry: (carry[2] > 0.05) & (carry[3] < MOST_STEPS), newton, start
    )
    white = white.at[0].set(jnp.where(from_posterior, (drawn - mode) @ lower, white[0]))
    white = jnp.concatenate([white, -white])
    points = mode[None] + solve_lower(lower, white.T, transposed=True).T
    ratios = jax.vmap(density)(points) + jnp.square(white).sum(axis=1) / 2
    whole = jnp.where(observed, family.distribution(sampled, trials).log_prob(y), 0.0).sum()
    mean = jax.nn.logsumexp(ratios) - np.log(len(white)) - jnp.log(jnp.diagonal(lower)).sum()
    return mean + whole - likelihood(sampled)
