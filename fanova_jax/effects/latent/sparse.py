"""Loadings with few entries in a row, as random terms have, at a cost linear in their levels."""

import dataclasses
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from fanova_jax.effects.components import Component, Fields, Term
from fanova_jax.effects.latent.model import Latent
from fanova_jax.kernels.arrays import AnyArray, take
from fanova_jax.kernels.levels import Loadings
from fanova_jax.kernels.parameters import free_parameters

# The two products break even at about 16 fields for each entry of a row, where both are cheap.
FEWEST_FIELDS, MOST_ENTRIES = 32, 8


class SparseLoadings(Loadings):
    """Each row's entries and their columns, filled up with zeros."""

    column: Int[np.ndarray, "row entry"]
    value: Float[np.ndarray, "row entry"]
    fields: int = eqx.field(static=True)

    @classmethod
    def of(cls, matrix: csr_array) -> Self:
        rows = csr_array(matrix)
        used = np.arange((sizes := np.diff(rows.indptr)).max())[None] < sizes[:, None]
        column, value = np.zeros(used.shape, np.int32), np.zeros(used.shape)
        column[used], value[used] = rows.indices, rows.data
        return cls(column, value, matrix.shape[1])

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.value), self.fields

    def matrix(self) -> Float[AnyArray, "row field"]:
        return self.times(jnp.eye(self.fields))

    def in_scipy(self) -> csr_array:
        row = np.indices(self.value.shape)[0].ravel()
        return csr_array((self.value.ravel(), (row, self.column.ravel())), self.shape)

    def times(self, fields: Float[Array, "field site"]) -> Float[Array, "row site"]:
        return (self.value[..., None] * take(fields, self.column)).sum(axis=1)

    def transposed_times(self, rows: Float[Array, "row site"]) -> Float[Array, "field site"]:
        total = jnp.zeros((self.fields, rows.shape[1]))
        return total.at[self.column].add(
            self.value[..., None] * rows[:, None], mode="promise_in_bounds"
        )


class SparseTerm(Term):
    """`by_row` holds its loadings on the predictor's rows."""

    loadings: SparseLoadings
    by_row: SparseLoadings

    def load(self, fields: Fields, coordinates: Array) -> Float[Array, "row site"]:
        return self.by_row.times(fields)

    def effects(self, fields: Fields) -> dict[str, Array]:
        return {self.name: self.loadings.times(fields).reshape(*self.shape, -1)}


def sparsened(latent: Latent) -> Latent:
    """The same model, with each term that suits it held sparsely."""

    def held(block: Component) -> Component:
        if type(block) is not Term or block.is_constant or free_parameters(block.loadings):
            return block
        matrix = csr_array(block.loadings.matrix())
        if block.count < FEWEST_FIELDS or np.diff(matrix.indptr).max() > MOST_ENTRIES:
            return block
        by_row = SparseLoadings.of(matrix[block.level] * block.weight[:, None])
        changes: Any = {"loadings": SparseLoadings.of(matrix), "by_row": by_row}
        return SparseTerm(**vars(block) | changes)

    return dataclasses.replace(latent, blocks=tuple(map(held, latent.blocks)))
