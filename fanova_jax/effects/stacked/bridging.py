"""Dense curves with gaps, on knots.

A curve's values at the knots come from least squares on the sites that it has. Those that a gap
leaves far less precise count as missing, and the sampler draws them. The others count as if there
were no gap, and the noise that this leaves out is measured.
"""

from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int

from fanova_jax.effects.stacked.knots import STRETCHES, Knots

# The share by which a gap may raise the noise's variance: at one knot, and in a level and stretch.
MOST_AT_A_KNOT, MOST_ON_AVERAGE = 1.0, 0.1
# For the splines that lie wholly within a gap, of which nothing is seen.
LEAST_FREEDOM = 1e-8


class Bridged(NamedTuple):
    """`curves` have the right values at the knots that are not `missing`, and the right leftover.

    Attributes:
        ignored: the share by which a gap raises the noise's variance at those knots.
        freedom: of the leftover at each site, on average over the units.
    """

    curves: Float[np.ndarray, "unit site"]
    missing: Bool[np.ndarray, "unit knot"]
    ignored: Float[np.ndarray, "unit knot"]
    freedom: Float[np.ndarray, " site"]

    @classmethod
    def of(
        cls,
        knots: Knots,
        guessed: Float[np.ndarray, "unit site"],
        seen: Bool[np.ndarray, "unit site"],
    ) -> Self:
        """The curves are `guessed` where they were not `seen`, and so are the missing knots."""
        sd, freedom = knots.sd, knots.freedom
        curves, raised = guessed.copy(), np.zeros((len(seen), len(knots.at)))
        loadings = sd[:, None] * knots.from_sites
        variances = np.square(loadings).sum(axis=0)
        for unit in np.flatnonzero(~seen.all(axis=1)):
            gaps = np.flatnonzero(~seen[unit])
            # The gaps' rows of the projection on the leftover, where the noise is standard.
            projection = -loadings[gaps] @ knots.to_sites / sd
            projection[np.arange(len(gaps)), gaps] += 1
            values, vectors = np.linalg.eigh(projection[:, gaps])
            root = (vectors / np.sqrt(np.maximum(values, LEAST_FREEDOM))).T
            on_leftover, on_knots = root @ projection, root @ loadings[gaps]
            leftover = knots.leftover(guessed[unit]) / sd
            change = -root @ leftover[gaps]
            raised[unit] = np.square(on_knots).sum(axis=0) / variances
            at_knots = guessed[unit] @ knots.from_sites
            at_knots += (raised[unit] <= MOST_AT_A_KNOT) * (change @ on_knots)
            curves[unit] = at_knots @ knots.to_sites + sd * (leftover + change @ on_leftover)
            freedom -= np.square(on_leftover).sum(axis=0) / len(seen)
        missing = raised > MOST_AT_A_KNOT
        return cls(curves, missing, raised * ~missing, np.maximum(freedom, 0))

    def most_ignored(self, levels: list[Int[np.ndarray, " unit"]]) -> float:
        """The largest average within a level of some term and a stretch of the domain."""
        stretches = np.array_split(self.ignored, STRETCHES, axis=1)
        sums = (
            np.bincount(level, part.mean(axis=1)) / np.maximum(np.bincount(level), 1)
            for level in levels
            for part in stretches
        )
        return max(float(each.max()) for each in sums)
