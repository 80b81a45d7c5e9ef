"""Dense curves on a line, held as cubic splines through some of their sites.

Least squares takes each row to its values at the knots. There the kernels are evaluated as at any
sites, and white noise has the covariance that least squares gives it. What the splines leave is
taken as white noise, apart from the rest. That is exact if the smooth parts are splines and all
noise has one profile, so the knots are chosen to leave nothing else, and what they leave is
measured.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np
import scipy  # which loads its slow `interpolate` and `optimize` on first use
from jaxtyping import Bool, Float, Int

from fanova_jax.effects.stacked.effects import Source
from fanova_jax.effects.stacked.rows import Contrasts, relative
from fanova_jax.solvers.exact import equal_rows

COUNTS = (64, 96, 128, 192, 256, 384, 512)
# Knots are at most this share of the sites, so that twice as many still leave something.
MOST_SHARE = 0.4
# The sd of the detail that may be lost, in sds of a row's own error, in each stretch of the domain.
TOLERATED, STRETCHES = 0.05, 16
# Noise whose variance changes by more than this would make least squares ill-conditioned.
MOST_UNEVEN = 1e7
Rows = Float[np.ndarray, "row site"]


@dataclasses.dataclass(frozen=True, eq=False)
class Knots:
    """`from_sites` is least squares, weighted by the residual's noise.

    Attributes:
        at: the sites that are knots.
        sd: of that noise.
        lost: the largest share of an error's sd that the splines miss, beyond white noise.
    """

    at: Int[np.ndarray, " knot"]
    sd: Float[np.ndarray, " site"]
    from_sites: Float[np.ndarray, "site knot"]
    to_sites: Float[np.ndarray, "knot site"]
    lost: float = 0.0

    @classmethod
    def of(cls, x: Float[np.ndarray, " site"], count: int, noise: np.ndarray) -> Self:
        at = np.linspace(0, len(x) - 1, count).round().astype(int)
        spline = scipy.interpolate.make_interp_spline(x[at], np.eye(count))
        basis = scipy.interpolate.BSpline.design_matrix(x, spline.t, spline.k)
        weighted = basis.T.multiply(1 / noise)
        coefficients = scipy.linalg.solve((weighted @ basis).toarray(), weighted.toarray())
        return cls(at, np.sqrt(noise), (basis[at] @ coefficients).T, (basis @ spline.c).T)

    @property
    def freedom(self) -> Float[np.ndarray, " site"]:
        """One less each site's leverage."""
        return 1 - np.einsum("sk,ks->s", self.from_sites, self.to_sites)

    def leftover(self, rows: Rows) -> Rows:
        return rows - rows @ self.from_sites @ self.to_sites

    def blur(self, noise: Float[np.ndarray, " site"]) -> Float[np.ndarray, "knot knot"]:
        """The covariance that white noise has at the knots, over its variance there."""
        sd = np.sqrt(np.where(noise[self.at] > 0, noise[self.at], np.inf))
        return (self.from_sites.T * noise) @ self.from_sites / np.outer(sd, sd)


def fewest_knots(
    x: Float[np.ndarray, " site"],
    rows_on: Callable[[Knots], Rows],
    variances: Float[np.ndarray, "row kernel"],
    is_error: Bool[np.ndarray, " kernel"],
    noise: Float[np.ndarray, " site"],
    least: int = 0,
) -> Knots | None:
    """None if no number of knots leaves only white noise, or there are no errors to judge by.

    The rows depend on the knots where those bridge gaps.
    """
    pure = variances[:, ~is_error].sum(axis=1) == 0
    if not pure.any() or not noise.max() < MOST_UNEVEN * noise.min():
        return None
    members = np.unique(kind := equal_rows(relative(variances).round(6)))[:, None] == kind
    sizes, of_errors = members.sum(axis=1), variances[members.argmax(axis=1)][:, is_error]
    pure = pure[members.argmax(axis=1)]
    stretch = np.eye(STRETCHES)[np.arange(len(x)) * STRETCHES // len(x)]

    def mean_squares(rows: Rows) -> Float[np.ndarray, "kind stretch"]:
        return (members / sizes[:, None]) @ (rows**2 / noise) @ stretch

    for count in (n for n in COUNTS if least <= n <= MOST_SHARE * len(x)):
        knots, finer = (Knots.of(x, n, noise) for n in (count, 2 * count))
        left = knots.leftover(rows := rows_on(knots))
        white = mean_squares(finer.leftover(rows_on(finer))) / (finer.freedom @ stretch)
        between = (knots.freedom - finer.freedom) @ stretch
        chance = 4 * white * np.sqrt(2 * between / sizes[:, None]) + 8 * white / sizes[:, None]
        detail = mean_squares(left) - white * (knots.freedom @ stretch) - chance
        errors = _error_variances(mean_squares(rows - left), of_errors, sizes * pure)
        lost = np.sqrt(np.max(detail / errors, initial=0))
        if lost <= TOLERATED:
            return dataclasses.replace(knots, lost=float(lost))
    return None


def _error_variances(
    squares: Float[np.ndarray, "kind stretch"],
    weights: Float[np.ndarray, "kind error"],
    counts: Int[np.ndarray, " kind"],
) -> Float[np.ndarray, "kind stretch"]:
    """The method of moments, on the kinds of rows that have a count."""
    trust = np.sqrt(counts)
    each = [
        scipy.optimize.nnls(trust[:, None] * weights, trust * column)[0] for column in squares.T
    ]
    return weights @ np.transpose(each) + 1e-300


def with_white_parts(
    knots: Knots,
    contrasts: Contrasts,
    leftover: Rows,
    sources: Sequence[Source],
    at_knots: Sequence[Float[np.ndarray, "draw field knot"]],
    noises: Float[np.ndarray, "draw kernel site"],
    random: np.random.Generator,
) -> list[Any]:
    """Each term's fields at all sites, with its share of the leftover by Matheron's rule."""
    weights, variances = contrasts.weights, contrasts.variances
    others = variances - weights * (np.arange(weights.shape[1]) < len(sources))
    rest = np.sqrt(others @ noises)
    rest *= random.standard_normal(rest.shape)
    rest += leftover
    whites = []
    for term, source in enumerate(sources):
        white = random.standard_normal((len(noises), len(source.rows), noises.shape[2]))
        white *= np.sqrt(noises[:, term, None])
        rows = source.rows[source.rows >= 0]
        rest[:, rows] -= np.sqrt(weights[rows, term, None]) * white[:, : len(rows)]
        whites.append(white)
    rest /= variances @ noises
    for term, (source, white) in enumerate(zip(sources, whites, strict=True)):
        rows = source.rows[source.rows >= 0]
        sizes = np.sqrt(weights[rows, term, None])
        white[:, : len(rows)] += sizes * noises[:, term, None] * rest[:, rows]
        flat = white.reshape(-1, white.shape[-1])
        smooth = at_knots[term].reshape(len(flat), len(knots.at)) - flat @ knots.from_sites
        flat += smooth @ knots.to_sites
    return whites
