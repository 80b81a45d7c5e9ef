"""Brings a block's independence proposal close to its posterior, by screening the candidates.

Draws say little about a density's shape, but every move that was tried, taken or not, gave an exact
difference of log densities. A regression on these estimates h = log(posterior / mixture), and a
candidate passes with the chance exp(h − ceiling), held between exp(−depth) and one. The proposal is
then the mixture times that chance (Tierney 1994), so a poor estimate costs time and never truth.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float

from fanova_jax.kernels.arrays import AnyArray, namespace

# Of the Student-t from which the regression starts, and of the weights that resist stray tries.
FREEDOM, STRAY_FREEDOM = 8, 4
# For each entry of a block: the bumps, and their squared width in sds.
NODES_PER_ENTRY, BUMP_VARIANCE = 32, 0.36
CEILING_QUANTILE = 0.95
# A chain sticks where a screen is wrongly strict, so the depth is this over the regression's error.
TRUST, DEPTHS = 0.4, (1.2, 4.0)
# A try that loses this much log density counts a quarter, since the posterior is hardly there.
FAR = 4.0
FEWEST_TRIES = 40
_PENALTIES = 10 ** np.arange(-6, 1.1, 0.5)


class Candidates(NamedTuple):
    """A block's errors once its shear has flattened them, and the mixture's log density there.

    That includes `log_volume`, the log Jacobian of the flattening.
    """

    flat: Float[AnyArray, "*block draw width"]
    log_density: Float[AnyArray, "*block draw"]
    log_volume: Float[AnyArray, "*block draw"]


class Sharpening(NamedTuple):
    """h = pull · (log Student-t − log mixture) + Σ weight · a normal bump about a node.

    Both parts read the flat error, whitened, which has `size` entries.
    """

    centre: Float[AnyArray, "*block width"]
    whitener: Float[AnyArray, "*block width width"]
    size: Float[AnyArray, "*block"]
    nodes: Float[AnyArray, "*block node width"]
    weights: Float[AnyArray, "*block node"]
    pull: Float[AnyArray, "*block"]
    ceiling: Float[AnyArray, "*block"]
    depth: Float[AnyArray, "*block"]

    @classmethod
    def blank(cls, size: int, width: int) -> Self:
        """One that every candidate passes."""
        nodes, zero = np.zeros((NODES_PER_ENTRY * width, width)), np.zeros(())
        parts = np.zeros(width), np.zeros((width, width)), zero + size, nodes, nodes[:, 0].copy()
        return cls(*parts, zero, zero, zero)

    def log_chance(self, at: Candidates) -> Float[AnyArray, "*block draw"]:
        excess = self._log_ratio(at) - self.ceiling[..., None]
        return namespace(excess).clip(excess, -self.depth[..., None], 0.0)

    def _log_ratio(self, at: Candidates) -> Float[AnyArray, "*block draw"]:
        bumps, student = self._features(at)
        return (bumps * self.weights[..., None, :]).sum(axis=-1) + self.pull[..., None] * student

    def _features(self, at: Candidates) -> tuple[AnyArray, AnyArray]:
        z, size = self._whitened(at.flat), self.size[..., None]
        xp, squares = namespace(z), (z**2).sum(axis=-1)
        student = -(FREEDOM + size) / 2 * xp.log1p(squares / FREEDOM)
        return _bumps(z, self.nodes, size[..., None]), student + at.log_volume - at.log_density

    def _whitened(self, flat: AnyArray) -> AnyArray:
        return (flat - self.centre[..., None, :]) @ self.whitener.mT

    def fitted(
        self, before: Candidates, tried: Candidates, gains: Float[np.ndarray, " try"]
    ) -> Self:
        """To moves from draws of the posterior, with their gains, unless they are too few."""
        size, near = int(self.size), np.flatnonzero(gains > -1.5 * FAR)
        if min(len(near), 4 * len(np.unique(before.flat[:, 0]))) < FEWEST_TRIES + 4 * size:
            return self
        whitener, spread = np.zeros_like(self.whitener), np.cov(tried.flat[near, :size].T)
        whitener[:size, :size] = np.linalg.inv(np.linalg.cholesky(np.atleast_2d(spread)))
        own = self._replace(centre=tried.flat[near].mean(axis=0), whitener=whitener)
        count = min(NODES_PER_ENTRY * size, len(near))
        nodes = own._whitened(tried.flat[near[np.linspace(0, len(near) - 1, count).astype(int)]])
        own = own._replace(nodes=nodes)
        # The penalty is the norm of a Gaussian process with these bumps for its kernel.
        root = np.linalg.inv(np.linalg.cholesky(_bumps(nodes, nodes, size) + 1e-7 * np.eye(count)))
        bumps, student = map(np.subtract, own._features(tried), own._features(before))
        target = np.maximum(gains - tried.log_density + before.log_density, -3 * FAR)
        weights = (1 + np.square(np.minimum(gains, 0) / FAR)) ** -2
        columns = np.column_stack([bumps @ root.T, student])
        (*white, pull), error = _robust_ridge(columns, target, weights)
        own = own._replace(nodes=self.nodes.copy(), weights=self.weights.copy())
        own.nodes[:count], own.weights[:count] = nodes, root.T @ white
        own = own._replace(pull=np.asarray(pull), depth=np.asarray(np.clip(TRUST / error, *DEPTHS)))
        ceiling = np.quantile(own._log_ratio(before), CEILING_QUANTILE)
        return own._replace(ceiling=np.asarray(ceiling))


def _bumps(z: AnyArray, nodes: AnyArray, size: AnyArray) -> Float[AnyArray, "*block draw node"]:
    halves = (z**2).sum(axis=-1)[..., None] / 2 + (nodes**2).sum(axis=-1)[..., None, :] / 2
    return namespace(z).exp((z @ nodes.mT - halves) / (BUMP_VARIANCE * size))


def _robust_ridge(
    columns: Float[np.ndarray, "try column"], target: np.ndarray, weights: np.ndarray
) -> tuple[Float[np.ndarray, " column"], float]:
    """The coefficients and the residual sd. A second pass resists strays.

    The penalty is chosen by generalised cross-validation.
    """
    for _ in range(2):
        rows, y = columns * np.sqrt(weights)[:, None], target * np.sqrt(weights)
        values, vectors = np.linalg.eigh(rows.T @ rows)
        each = (seen := vectors.T @ (rows.T @ y)) / (values + _PENALTIES[:, None])
        squares = y @ y - 2 * each @ seen + each**2 @ values + 1e-12
        df = (values / (values + _PENALTIES[:, None])).sum(axis=1)
        # Counting each degree of freedom 1.4 times curbs its undersmoothing (Kim and Gu 2004).
        best = np.argmin(squares / np.maximum(len(y) - 1.4 * df, 1e-6) ** 2)
        coefficients = vectors @ each[best]
        variance = squares[best] / (len(y) - df[best])
        strays = np.square(y - rows @ coefficients) / variance
        weights = weights * (STRAY_FREEDOM + 1) / (STRAY_FREEDOM + strays)
    return coefficients, float(np.sqrt(variance))
