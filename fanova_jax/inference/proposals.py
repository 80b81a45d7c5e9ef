"""Proposals for Metropolis moves on one block of parameters at a time.

A block is its linear regression on the other blocks plus an error. A *jump* draws the error afresh
from a mixture of Student-t distributions, whose tails outweigh the posterior's; a *step* adds a
little to the block. A kernel's scale, length and order lie near a curved sheet, so the mixture
describes the error once a quadratic shear, which keeps volumes, has flattened it.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Int

from fanova_jax.kernels.arrays import AnyArray, namespace

FREEDOM = 8.0
# The last component is the whole error, widened and not sheared, in case the others miss a region.
COMPONENTS, WIDE_SHARE, WIDENING = 4, 0.06, 2.0
# Beyond this many sds the shear stops growing.
REACH = 3.5


class Move(NamedTuple):
    """x' = x + shift, or for a jump the block's regression + shift.

    It is taken if the log ratio of the densities exceeds the threshold, which holds the uniform
    random number and the proposal's density at x'.
    """

    jump: Bool[AnyArray, "..."]
    shift: Float[AnyArray, "... entry"]
    threshold: Float[AnyArray, "..."]


class Shear(NamedTuple):
    """e ↦ e − Q(s, s), in which an entry reads only the features s of those of a lower rank.

    A feature is the standardised entry. For the log of a scale that may be zero it is the variance,
    which is what the other parameters answer to, and then it enters linearly too.
    """

    centre: Float[AnyArray, " entry"]
    spread: Float[AnyArray, " entry"]
    as_variance: Bool[AnyArray, " entry"]
    linear: Float[AnyArray, "entry entry"]
    quadratic: Float[AnyArray, "entry entry entry"]

    def features(self, error: Float[AnyArray, "... entry"]) -> Float[AnyArray, "... entry"]:
        xp, lead = namespace(error), (None,) * (error.ndim - 1)
        standard = xp.clip((error - self.centre[lead]) / self.spread[lead], -REACH, REACH)
        variance = xp.exp(2 * xp.minimum(standard, 2.0) * self.spread[lead])
        return xp.where(self.as_variance[lead], variance, standard)

    def bend(self, error: Float[AnyArray, "... entry"]) -> Float[AnyArray, "... entry"]:
        features = self.features(error)
        half = namespace(error).tensordot(features, self.quadratic, axes=(-1, 2))
        return (half * features[..., None, :]).sum(axis=-1) + features @ self.linear.T


class Proposal(NamedTuple):
    """Matrices are block diagonal, but for `regression`, whose diagonal blocks are zero."""

    masks: Bool[AnyArray, "block entry"]
    regression: Float[AnyArray, "entry entry"]
    shear: Shear
    log_weights: Float[AnyArray, "block component"]
    means: Float[AnyArray, "component entry"]
    roots: Float[AnyArray, "component entry entry"]
    whiteners: Float[AnyArray, "component entry entry"]

    def log_density(self, block: Int[AnyArray, "..."], error: Float[AnyArray, "... entry"]) -> Any:
        """Of a block's error, up to a constant."""
        xp, lead = namespace(error), (None,) * (error.ndim - 1)
        mask = xp.asarray(self.masks)[block].astype(float)
        flat = xp.stack([*[error - self.shear.bend(error)] * (COMPONENTS - 1), error], axis=-2)
        white = xp.einsum("kij,...kj->...ki", self.whiteners, flat - self.means[lead])
        squares = xp.einsum("...ki,...i->...k", xp.square(white), mask)
        volume = mask @ xp.log(xp.diagonal(self.whiteners, axis1=1, axis2=2)).T
        tails = (FREEDOM + mask.sum(axis=-1, keepdims=True)) / 2 * xp.log1p(squares / FREEDOM)
        terms = xp.asarray(self.log_weights)[block] + volume - tails
        return (scipy.special if xp is np else jax.nn).logsumexp(terms, axis=-1)

    def moves(
        self,
        random: Any,
        blocks: Int[np.ndarray, " move"],
        jump: Bool[AnyArray, " move"],
        step_sizes: Float[np.ndarray, " block"],
    ) -> Move:
        """Random moves; a step's size is in units of the error's spread.

        `random` is a NumPy generator, or anything with the same methods.
        """
        count = len(blocks)
        normal = random.standard_normal((count, self.masks.shape[1]))
        xp = namespace(normal)
        heavy = normal * xp.sqrt(FREEDOM / random.chisquare(FREEDOM, (count, 1)))
        component = (self.log_weights[blocks] + random.gumbel(size=(count, COMPONENTS))).argmax(1)
        each = self.means[None] + (heavy[None] @ self.roots.mT).swapaxes(0, 1)
        error = flat = each[np.arange(count), component]
        # Each pass undoes the shear for one more rank.
        for _ in range(self.masks.sum(axis=1).max(initial=1) - 1):
            error = flat + self.shear.bend(error) * (component < COMPONENTS - 1)[:, None]
        step = normal @ self.roots[-1].T * step_sizes[blocks, None] / WIDENING
        threshold = xp.where(jump, self.log_density(blocks, error), 0.0)
        threshold -= random.standard_exponential((count,))
        return Move(jump, xp.where(jump[:, None], error, step) * self.masks[blocks], threshold)
