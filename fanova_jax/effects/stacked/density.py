"""The density of the hyperparameters, given the latent variables.

Every kernel's matrix and every stratum's factor has two places in a `Store`. A proposal writes what
it changes to the spare ones, and to take it is only to note which places are now in use.

The excess is held as white noise z, and its fields are L z for a root L of their kernel. The data
say little about them, so they then hardly hold the hyperparameters back.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, UInt32

from fanova_jax.effects.parameters import Position
from fanova_jax.effects.priors import StackedPriors
from fanova_jax.effects.stacked.kernels import Profiles, StackedKernels
from fanova_jax.effects.stacked.loops import for_each
from fanova_jax.kernels.arrays import AnyArray, put
from fanova_jax.linalg import cholesky, solve_lower

Chunks = Float[AnyArray, "chunk slot site"]
Fields = Float[AnyArray, "kernel excess site"]


class Completion(NamedTuple):
    """The latent variables. The excess and the covariates' coefficients are standardised, and the
    rows have their gaps filled and the covariates taken off."""

    excess: Fields
    rows: Chunks
    coefficients: Float[AnyArray, " covariate"]

    @property
    def log_prior(self) -> Float[Array, ""]:
        return -(jnp.square(self.excess).sum() + jnp.square(self.coefficients).sum()) / 2


class Store(NamedTuple):
    """Factors are kept transposed, which is LAPACK's layout."""

    matrices: Float[Array, "2*kernel site site"]
    factors: Float[Array, "2*stratum site site"]
    completion: Completion


class Ledger(NamedTuple):
    """What holds at a position. If the completion is `renewed`, the last two are out of date.

    Attributes:
        matrix, factor: the places in the store.
        squares: each chunk's quadratic form.
    """

    position: Position
    values: Float[Array, " entry"]
    matrix: UInt32[Array, " kernel"]
    factor: UInt32[Array, " stratum"]
    log_determinants: Float[Array, " stratum"]
    renewed: Bool[Array, ""]
    excess: Fields
    squares: Float[Array, " chunk"]


class Leftover(eqx.Module):
    """What knots leave of the rows, which is taken as white noise.

    Attributes:
        df, squares: of each stratum at each site.
    """

    profiles: Profiles
    df: Float[np.ndarray, "stratum site"]
    squares: Float[np.ndarray, "stratum site"]

    def deviance(self, stratum: Array, variance: Float[Array, " site"]) -> Float[Array, ""]:
        variance = jnp.where(self.df[stratum] > 0, variance, 1.0)
        return (self.df[stratum] * jnp.log(variance) + self.squares[stratum] / variance).sum()


class StackedDensity(eqx.Module):
    """Arrays are padded, and strata, chunks and sites beyond the real ones count for nothing.

    Attributes:
        terms, weights: the kernels that each stratum adds up.
        jitter: for the strata that serve only as roots.
        stratum_reads, chunk_reads: the hyperparameters of a factor, and of a quadratic form.
        loadings: of the excess on the chunks that have any, and last zeros for all the others.
        roots: the stratum whose factor is the root, for each kernel with an excess.
        completed: the chunks that change with the completion.
    """

    priors: StackedPriors
    kernels: StackedKernels
    terms: UInt32[np.ndarray, "stratum term"]
    weights: Float[np.ndarray, "stratum term"]
    jitter: Float[np.ndarray, " stratum"]
    df: Float[np.ndarray, " stratum"]
    stratum_reads: Bool[np.ndarray, "stratum entry+1"]
    is_padding: Float[np.ndarray, " site"]
    stratum: UInt32[np.ndarray, " chunk"]
    chunk_reads: Bool[np.ndarray, "chunk entry+1"]
    completed: Bool[np.ndarray, " chunk"]
    loadings: Float[np.ndarray, "chunk slot kernel*excess"]
    roots: UInt32[np.ndarray, " kernel"]
    constant: Float[np.ndarray, ""]
    leftover: Leftover | None

    def blank(self, completion: Completion) -> tuple[Store, Ledger]:
        """Nothing is computed yet, and every position differs from this one."""
        kernels, entries, strata = len(self.kernels.reads), len(self.priors.order), len(self.df)
        square = (len(self.is_padding),) * 2
        store = Store(
            jnp.zeros((2 * kernels, *square)), jnp.zeros((2 * strata, *square)), completion
        )
        return store, Ledger(
            position=(nowhere := jnp.full(entries, jnp.nan, float)),
            values=nowhere,
            matrix=2 * jnp.arange(kernels, dtype=jnp.uint32),
            factor=2 * jnp.arange(strata, dtype=jnp.uint32),
            log_determinants=jnp.zeros(strata),
            renewed=jnp.asarray(True),
            excess=jnp.zeros_like(completion.excess),
            squares=jnp.zeros(len(self.stratum)),
        )

    def evaluated(
        self, position: Position, store: Store, before: Ledger
    ) -> tuple[Float[Array, ""], Store, Ledger]:
        """The log density, from only what the change of position calls for."""
        values, log_prior = self.priors.constrain(position)
        moved = jnp.append(position != before.position, jnp.isnan(before.position[0]))[None]
        kernels, strata, chunks = (
            (reads & moved).any(axis=1)
            for reads in (self.kernels.reads, self.stratum_reads, self.chunk_reads)
        )
        places = before.matrix ^ kernels, before.factor ^ strata
        ledger = before._replace(
            position=position, values=values, matrix=places[0], factor=places[1]
        )
        store, ledger = self._factorised(store, ledger, kernels, strata)
        excess = ledger.excess
        if len(self.roots):

            def coloured(index: Array, excess: Array) -> Array:
                upper = store.factors[ledger.factor[self.roots[index]]]
                return put(excess, index, store.completion.excess[index] @ upper)

            excess = for_each(strata[self.roots] | before.renewed, coloured, excess)

        stale = chunks | (self.completed & before.renewed)
        stale = stale[None] & (self.stratum[None] == np.arange(len(self.df))[:, None])

        def solve(stratum: Array, squares: Array) -> Array:
            lower = store.factors[ledger.factor[stratum]].T  # a copy, which its chunks share

            def one(chunk: Array, squares: Array) -> Array:
                rows = self.less_excess(chunk, store.completion.rows[chunk], excess)
                return put(squares, chunk, jnp.square(solve_lower(lower, rows.T)).sum())

            return for_each(stale[stratum], one, squares)

        squares = for_each(stale.any(axis=1), solve, before.squares)
        deviance = self.constant + ledger.log_determinants.sum() + squares.sum()
        ledger = ledger._replace(renewed=jnp.asarray(False), excess=excess, squares=squares)
        return log_prior - deviance / 2, store, ledger

    def _factorised(
        self, store: Store, ledger: Ledger, kernels: Array, strata: Array
    ) -> tuple[Store, Ledger]:
        numbers = self.kernels.numbers(ledger.values)
        profiles = self.kernels.profiles.at(squares := self.kernels.squares(numbers))
        whites: Any = self.leftover and self.leftover.profiles.at(squares)[1]

        def fill(kernel: Array, matrices: Array) -> Array:
            matrix = self.kernels.matrix(kernel, numbers, profiles)
            return put(matrices, ledger.matrix[kernel], matrix)

        matrices = for_each(kernels, fill, store.matrices)

        def factorise(stratum: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            terms, weights = self.terms[stratum], self.weights[stratum]
            total: Any = sum(
                weights[i] * matrices[ledger.matrix[terms[i]]] for i in range(len(terms))
            )
            lower = cholesky(steadied(total, self.jitter[stratum], self.is_padding))
            log_determinant = 2 * self.df[stratum] * jnp.log(jnp.diagonal(lower)).sum()
            if self.leftover:
                log_determinant += self.leftover.deviance(stratum, weights @ whites[terms])
            factors = put(carry[0], ledger.factor[stratum], lower.T)
            return factors, put(carry[1], stratum, log_determinant)

        factors, logs = for_each(strata, factorise, (store.factors, ledger.log_determinants))
        return Store(matrices, factors, store.completion), ledger._replace(log_determinants=logs)

    def lower(self, store: Store, ledger: Ledger, chunk: Array) -> Float[Array, "site site"]:
        """The factor of a chunk's stratum."""
        return store.factors[ledger.factor[self.stratum[chunk]]].T

    def less_excess(self, chunk: Array, rows: Array, excess: Fields) -> Float[Array, "slot site"]:
        if not len(self.roots):
            return rows
        loadings = self.loadings[jnp.minimum(chunk, len(self.loadings) - 1)]
        return rows - loadings @ excess.reshape(-1, rows.shape[1])

    def all_less_excess(self, rows: Chunks, excess: Fields) -> Chunks:
        if not len(self.roots):
            return rows
        loadings = self.loadings[: len(rows)]
        shifts = jnp.tensordot(loadings, excess.reshape(-1, rows.shape[2]), 1)
        return rows - jnp.pad(shifts, ((0, len(rows) - len(shifts)), (0, 0), (0, 0)))

    def solved(
        self, store: Store, ledger: Ledger, chosen: AnyArray, rows: Chunks, noise: Any = None
    ) -> Chunks:
        """C⁻¹ v for the chosen chunks' rows v, plus white `noise` turned to the covariance C⁻¹."""

        def solve(chunk: Array, rows: Array) -> Array:
            white = solve_lower(lower := self.lower(store, ledger, chunk), rows[chunk].T)
            white += 0.0 if noise is None else noise[chunk].T
            return put(rows, chunk, solve_lower(lower, white, transposed=True).T)

        return for_each(chosen, solve, rows)


def steadied(matrix: Array, jitter: Any, is_padding: Any) -> Float[Array, "site site"]:
    """With a share `jitter` added to the diagonal, and ones there at the sites that are padding."""
    diagonal = matrix * (1 + jitter) + is_padding[None] + 1e-290 * jitter
    return jnp.where(jnp.eye(len(matrix), dtype=bool), diagonal, matrix)
