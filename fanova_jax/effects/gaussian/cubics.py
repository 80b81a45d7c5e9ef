"""Functions on a line, held at a few of the sites and read elsewhere by local cubics."""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.effects.batched import Covariances
from fanova_jax.effects.components import Specification, Term
from fanova_jax.effects.parameters import Outputs
from fanova_jax.kernels.scaled import Stencil

REACH = 4
FEWEST_KNOTS, MOST_KNOTS = 64, 512
# The variance that may be lost between the knots, as a share of the posterior's.
TOLERATED = 0.2
# It is worked out at so many sites, and averaged over each of these stretches of them.
PROBES, STRETCHES = 192, 8


@dataclasses.dataclass(frozen=True, eq=False)
class Cubics:
    """A site's value is that of the cubic through its four nearest knots.

    Attributes:
        count: of the knots that were asked for. There are fewer where the sites leave wide gaps.
        inner: the terms that the likelihood takes exactly instead.
        at: the sites that are knots.
        own: finer cubics on which the inner terms are drawn, unless that is done at the sites.
    """

    count: int
    inner: tuple[int, ...]
    at: Int[np.ndarray, " knot"]
    stencil: Stencil
    own: "Cubics | None" = None

    @classmethod
    def of(cls, spec: Specification, count: int, inner: tuple[int, ...] = ()) -> Self:
        x = spec.sites[:, 0]
        steps = _progress_along(x, np.bincount(spec.row_site, minlength=len(x)))
        ranks = np.interp(np.linspace(0, 1, count), steps, np.arange(len(x)))
        at = np.unique(ranks.round().astype(int))
        first = np.clip(np.searchsorted(x[at], x) - REACH // 2, 0, len(at) - REACH)
        index = first[:, None] + np.arange(REACH)
        knots, own = x[at][index], np.eye(REACH, dtype=bool)
        gaps = np.where(own, 1.0, knots[:, :, None] - knots[:, None])
        weights = np.where(own, 1.0, (x[:, None] - knots)[:, None] / gaps).prod(axis=2)
        return cls(count, inner, at, Stencil(index, weights))

    def lost_share(self, spec: Specification, outputs: Outputs) -> float:
        """The prior variance that the cubics miss over the draws', in the worst term and stretch.

        The data hardly see so fine a detail, so the posterior lacks about as much.
        """
        outer = [term for k, term in enumerate(spec.terms) if k not in self.inner]
        own = (
            self.own._lost(spec, [spec.terms[k] for k in self.inner], outputs) if self.own else 0.0
        )
        return max(self._lost(spec, outer, outputs), own)

    def _lost(self, spec: Specification, terms: list[Term], outputs: Outputs) -> float:
        probes = np.linspace(0, len(spec.sites) - 1, PROBES).round().astype(int)
        blocks = np.column_stack([self.at[self.stencil.index[probes]], probes])
        weights = np.column_stack([self.stencil.weights[probes], -np.ones(PROBES)])
        thinned = np.s_[:, :: max(outputs.coefficients.shape[1] // 25, 1)]
        values = {name: np.concatenate(x[thinned]) for name, x in outputs.values.items()}
        worst, count = 0.0, len(np.concatenate(outputs.coefficients[thinned]))
        for term in terms:
            among = Covariances(term.kernel, spec.sites, blocks[:, :, None], blocks[:, None], count)
            lost = np.einsum("pi,dpij,pj->dp", weights, among(values, count), weights)
            drawn = outputs.effects[term.name][..., probes]
            if term.name == "mean":  # whose level the data cannot tell from the intercept
                drawn = drawn - drawn.mean(axis=-1, keepdims=True)
            posterior = drawn.var(axis=(0, 1)).reshape(-1, PROBES).sum(axis=0) / term.count
            lost, posterior = (
                x.reshape(STRETCHES, -1).mean(axis=1) for x in (np.median(lost, axis=0), posterior)
            )
            worst = max(worst, np.max(lost / np.maximum(posterior, 1e-300)))
        return float(worst)


def usual_knots(rows: int) -> int:
    """Data resolve a Matérn 5/2 as the sixth root of their number."""
    return max(FEWEST_KNOTS, 32 * round(0.8 * rows ** (1 / 6)))


def _progress_along(
    x: Float[np.ndarray, " site"], rows: Int[np.ndarray, " site"]
) -> Float[np.ndarray, " site"]:
    """From zero to one: the mean of the share of the domain, and of the rows, up to each site.

    Equal steps in it are short where the data are dense, and nowhere long.
    """
    before = np.cumsum(rows) - rows / 2
    return np.mean([(share - share[0]) / np.ptp(share) for share in (x, before)], axis=0)
