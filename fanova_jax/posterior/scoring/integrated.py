"""The density of a left-out group whose predictor is latent: by importance sampling about the mode.

Leave-one-out needs the integral's *reciprocal*, whose estimate is unbiased if the posterior's own
draw is among the importance draws. Directions that the data cannot see stay at their draws, which
changes no expectation either.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.effects.batched import for_each_draw
from fanova_jax.effects.components import Specification
from fanova_jax.effects.families import equivalent_counts
from fanova_jax.effects.padding import room_for
from fanova_jax.linalg import cho_solve, cholesky, solve_lower
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.fitted import Fitted, NormalVector
from fanova_jax.posterior.scoring.pointwise import Groups, Scorer, Scores
from fanova_jax.posterior.scoring.precisions import Batch

PAIRS, MOST_DIRECTIONS, MOST_STEPS = 16, 128, 40
# A direction is seen if its variance times the most information of a row is above this.
SEEN = 1e-3


class IntegratedScorer(Scorer):
    nugget = 1e-8  # a sampled predictor need not have full rank

    def __init__(self, fitted: Fitted, groups: Groups, only: np.ndarray | None = None) -> None:
        super().__init__(fitted, groups, only)
        counts, sizes = zip(*(each.shape for p in self.patches for each in p.members), strict=True)
        self.widest = max(sizes)
        self.flops += (
            sum(counts) * self.widest * (20 * min(self.widest, MOST_DIRECTIONS) ** 2 + 3e4)
        )

    def _of_batch(
        self, state: NormalVector, batch: Batch, seen: bool, random: np.random.Generator
    ) -> Scores:
        return integrated_scores(self.sigma.spec, state, batch, self.widest, seen, random)


def integrated_scores(
    spec: Specification,
    state: NormalVector,
    batch: Batch,
    widest: int,
    seen: bool,
    random: np.random.Generator,
) -> Scores:
    """`widest` is the largest group, and `seen` whether the fit saw these observations."""
    rows, kind, precision, gradients = batch
    y, (count, groups, size) = spec.y, gradients.shape
    # The source moves the targets through a link term's curve. Under a lag other sites depend on
    # it too, so it stays at its draws.
    term = spec.active_link_term if getattr(spec.link_term, "source", None) != "counts" else None
    curve = term.curve if term and term.behind is None else None
    moved = slice(size // spec.types if term and not curve else 0, size)
    information = (equivalent_counts(spec.family, y).max() + 1) / spec.spread**2
    values, vectors = np.linalg.eigh(precision[..., moved, moved])
    needed = int((information / values > SEEN).sum(axis=-1).max())
    widest = -(-widest // (4 * spec.types)) * 4 * spec.types if widest > spec.types else widest
    rank = min(room_for(needed, steps=1, least=4), widest, MOST_DIRECTIONS)
    used = min(rank, values.shape[-1])
    roots = np.zeros((*values.shape[:2], size + 1, rank))
    roots[..., moved, :used] = vectors[..., :used] / np.sqrt(values[..., None, :used])

    # Each type's rows are padded with a slot that nothing moves and nothing observes.
    slots = np.full((spec.types, widest // spec.types), size)
    slots[:, : size // spec.types] = np.arange(size).reshape(spec.types, -1)
    roots, scores = roots[:, :, slots], np.empty(count * groups)
    gradients = np.dstack([gradients, gradients[..., :1]])[..., slots]
    rows = np.c_[rows, rows[:, :1]][:, slots]
    batch_size = int(np.clip(2**16 // (widest * max(rank, PAIRS)), 4, 256))
    for part in chunks(len(scores), widest * rank + PAIRS * rank):
        draw, group = np.divmod(np.arange(part.start, part.stop), groups)
        root, at = roots[draw, kind[group]], (draw[:, None, None], rows[group])
        drawn = np.einsum("itmr,itm->ir", root, gradients[draw, group])
        white = random.standard_normal((len(draw), PAIRS, rank))
        arrays = (
            y[rows[group]],
            spec.trials[rows[group]],
            np.broadcast_to(slots < size, root.shape[:3]),
            state.predictor[at],
            state.source[at][:, -1] if curve else root[:, 0, :, 0],
            root,
            drawn,
            np.arange(rank) < np.full((len(draw), 1), used * seen),
            white,
        )
        stacked = {name: array[draw] for name, array in state.values.items()}
        tree = spec.family, curve
        scores[part] = for_each_draw(_integral, tree, stacked, arrays, batch=batch_size)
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
