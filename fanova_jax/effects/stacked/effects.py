"""Draws the effects given the hyperparameters and the completion, by Matheron's rule.

Each kernel has a *share* in every chunk that it has a weight in: fields g with that kernel, so that
the chunk is Σ √d g. Compiled code draws the shares, and NumPy adds them up into the effects.
"""

from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, UInt32

from fanova_jax.effects.components import Specification
from fanova_jax.effects.padding import grown, room_for
from fanova_jax.effects.stacked.density import Chunks, Ledger, StackedDensity, Store, steadied
from fanova_jax.effects.stacked.loops import for_first
from fanova_jax.effects.stacked.rows import Contrasts, Strata
from fanova_jax.kernels.arrays import put
from fanova_jax.linalg import cholesky
from fanova_jax.solvers.base import relative_jitter


class Source(NamedTuple):
    """A term's effects are `matrix` times some of the drawn fields.

    Attributes:
        rows: for those that are shares in a row, which; and else −1.
    """

    fields: Int[np.ndarray, " field"]
    rows: Int[np.ndarray, " field"]
    matrix: Float[np.ndarray, "level field"]


class Shares(eqx.Module):
    """They come kernel by kernel: first the terms', which are kept, and then the residual's.

    The trend is one more function in the rows of the mean, and it is drawn last.

    Attributes:
        starts: of each kernel's shares, and the end of the last.
        kernel: of each that is kept.
        size: √d, which is zero for fields that no row sees.
        alone: the stratum that has a kernel alone, and so its root; or a number beyond them all.
        trend: its standardised columns at the sites.
        counts: of the chunks with a term in them, and of the kept shares.
    """

    starts: UInt32[np.ndarray, " kernel+1"]
    chunk: UInt32[np.ndarray, " share"]
    size: Float[np.ndarray, " share"]
    kernel: UInt32[np.ndarray, " kept"]
    alone: UInt32[np.ndarray, " kernel"]
    trend: Float[np.ndarray, "coefficient site"]
    trend_sizes: Float[np.ndarray, "chunk slot"]
    counts: Int[np.ndarray, " 2"]

    @classmethod
    def of(
        cls,
        spec: Specification,
        contrasts: Contrasts,
        strata: Strata,
        trend: Float[np.ndarray, "coefficient site"],
        excess: int,
    ) -> tuple[Self, list[Source]]:
        """And each term's source. Each kernel with an excess has room for so many fields of it."""
        weights, slots = strata.weights[strata.stratum[: strata.with_terms]], strata.rows.shape[1]
        chunks = [np.flatnonzero(column) for column in weights.T]
        sizes = [np.sqrt(column[column > 0]) for column in weights.T]
        maps = [contrasts.to_fields(term) for term in range(len(spec.terms))]
        rows = [strata.rows[each].ravel() for each in chunks]
        for term, (_, _, unseen) in enumerate(maps):
            more = np.zeros(-(-unseen.shape[1] // slots), int)
            chunks[term], sizes[term] = np.r_[chunks[term], more], np.r_[sizes[term], more]
        starts = np.cumsum([0, *map(len, chunks)])
        kept, sources = room_for(starts[-2]), []
        for term, (seen, in_excess, unseen) in enumerate(maps):
            used, first = np.flatnonzero(rows[term] >= 0), starts[term] * slots
            after = kept * slots + excess * np.searchsorted(list(contrasts.excess), term)
            others = np.r_[
                after + np.arange(in_excess.shape[1]),
                first + len(rows[term]) + np.arange(unseen.shape[1]),
            ]
            matrix = np.hstack([seen[:, rows[term][used]], in_excess, unseen])
            matrix = np.asarray(spec.terms[term].loadings.matrix()) @ matrix
            of_rows = np.r_[rows[term][used], np.full(len(others), -1)]
            sources.append(Source(np.r_[first + used, others], of_rows, matrix))
        room = max(room_for(starts[-1]), kept)
        in_mean = strata.chunked(contrasts.loadings[0][:, 0])[: strata.with_terms]
        return cls(
            starts.astype(np.uint32),
            grown(np.concatenate(chunks), room).astype(np.uint32),
            grown(np.concatenate(sizes), room),
            grown(np.repeat(np.arange(len(maps)), np.diff(starts[:-1])), kept).astype(np.uint32),
            strata.alone().astype(np.uint32),
            trend,
            grown(in_mean, room_for(strata.with_terms)),
            np.array([strata.with_terms, starts[-2]]),
        ), sources

    def drawn(
        self,
        density: StackedDensity,
        store: Store,
        ledger: Ledger,
        white: Float[Array, "share slot site"],
        standard: Float[Array, " coefficient"],
    ) -> tuple[Float[Array, "field site"], Float[Array, " coefficient"]]:
        """The kept shares and the excess, and the trend's standardised coefficients."""
        sites = white.shape[-1]

        def from_prior(kernel: Array, carry: tuple[Array, Chunks]) -> tuple[Array, Chunks]:
            def stored() -> Array:
                return store.factors[ledger.factor[self.alone[kernel]]].ravel()

            def factorised() -> Array:
                matrix, jitter = store.matrices[ledger.matrix[kernel]], relative_jitter(sites)
                return cholesky(steadied(matrix, jitter, density.is_padding)).T.ravel()

            # Flat, or XLA transposes the root in memory within the branch, and back after it.
            upper = jax.lax.cond(self.alone[kernel] < len(ledger.factor), stored, factorised)

            def one(step: Array, carry: tuple[Array, Chunks]) -> tuple[Array, Chunks]:
                (shares, rest), share = carry, self.starts[kernel] + step
                fields = shares[share] @ upper.reshape(sites, sites)
                chunk = self.chunk[share]
                rest = put(rest, chunk, rest[chunk] - self.size[share] * fields)
                return put(shares, share, fields), rest

            return for_first(self.starts[kernel + 1] - self.starts[kernel], one, carry)

        rest = density.all_less_excess(
            store.completion.rows[: len(self.trend_sizes)], ledger.excess
        )
        rest -= self.trend_sizes[..., None] * (standard @ self.trend)[None, None]
        shares, rest = for_first(jnp.asarray(len(self.starts) - 1), from_prior, (white, rest))
        solved = density.solved(store, ledger, jnp.arange(len(rest)) < self.counts[0], rest)

        def update(share: Array, shares: Array) -> Array:
            matrix = store.matrices[ledger.matrix[self.kernel[share]]]
            change = self.size[share] * (solved[self.chunk[share]] @ matrix)
            return put(shares, share, shares[share] + change)

        shares = for_first(self.counts[1], update, shares)[: len(self.kernel)]
        fields = jnp.concatenate([shares.reshape(-1, sites), ledger.excess.reshape(-1, sites)])
        return fields, standard + self.trend @ jnp.tensordot(self.trend_sizes, solved, 2)
