"""Evaluates kernels, loadings and families at many draws of their parameters.

Parameters lose their names and arrays are padded to a few sizes, so that the terms of a model, and
calls of about the same size, share one small compiled program. Call it all inside `computing()`.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import numpy as np
import scipy.linalg
from jaxtyping import Float, Int

from fanova_jax.effects.padding import extended, room_for
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.levels import Diagonal, Loadings
from fanova_jax.kernels.parameters import bind, free_parameters, is_free
from fanova_jax.solvers.pairs import Pairs

# Each parameter's values, with the draws along the first axis.
ByDraw = Mapping[str, np.ndarray]
Matrices = Float[np.ndarray, "draw n n"]
# In the time that NumPy takes over one pair of sites.
BESSEL_COST, COMPILING_COST = 20, 2e7


def _padded(array: np.ndarray) -> np.ndarray:
    return extended(array, room_for(len(array), steps=1, least=256))


@eqx.filter_jit
def _mapped(function: Callable[..., Any], free: Any, fixed: Any, by_draw: Any, shared: Any) -> Any:
    def one(free: Any, by_draw: Any) -> Any:
        return function(eqx.combine(free, fixed), *by_draw, *shared)

    return jax.vmap(one)(free, by_draw)


def for_each_draw(
    function: Callable[..., Any],
    tree: Any,
    values: ByDraw,
    by_draw: tuple[np.ndarray, ...],
    shared: tuple[Any, ...] = (),
    batch: int = 64,
) -> np.ndarray:
    """function(bound tree, *by_draw, *shared) at each draw. `by_draw` is indexed by it."""
    free, fixed = eqx.partition(tree, is_free, is_leaf=is_free)
    stacked, count, results = (bind(free, values), by_draw), len(by_draw[0]), []
    for start in range(0, count, batch):
        index = np.minimum(np.arange(start, start + batch), count - 1)
        parameters, arrays = jax.tree.map(lambda leaf, index=index: leaf[index], stacked)
        results.append(np.asarray(_mapped(function, parameters, fixed, arrays, shared)))
    return np.concatenate(results)[:count]


def _at(kernel: Kernel, _: Any, pairs: Pairs) -> Any:
    return pairs.distinct(kernel)


class Covariances:
    """One kernel between the pairs (sites[first], sites[second]), for any draws.

    Given the number of all the `draws` to come, it compiles nothing if that would not be repaid.
    """

    def __init__(
        self,
        kernel: Kernel,
        sites: Float[np.ndarray, "site axis"],
        first: Int[np.ndarray, "..."],
        second: Int[np.ndarray, "..."],
        draws: float = np.inf,
    ) -> None:
        pairs = Pairs.between(sites, first, second, [kernel])
        self.kernel, self.index = kernel, np.asarray(pairs.index)
        self.size = room_for(self.index.max() + 1, steps=1, least=256)
        self.pairs = dataclasses.replace(pairs, index=np.zeros(1, int))
        work = self.index.max() + BESSEL_COST * len(jax.tree.leaves(pairs.separations)[0])
        self.are_few = draws * work <= COMPILING_COST

    @classmethod
    def among(cls, kernel: Kernel, sites: Float[np.ndarray, "site axis"]) -> "Covariances":
        order = np.arange(len(sites))
        return cls(kernel, sites, order[:, None], order[None])

    @functools.cached_property
    def _padded(self) -> Pairs:
        return jax.tree.map(_padded, self.pairs)

    def __call__(self, values: ByDraw, count: int) -> Float[np.ndarray, "draw ..."]:
        distinct = self.pairs.in_numpy(self.kernel, values) if self.are_few else None
        if distinct is None:
            batch = int(np.clip(2**13 // self.size, 1, 16))
            by_draw = (np.zeros(count if free_parameters(self.kernel) else 1),)
            distinct = for_each_draw(_at, self.kernel, values, by_draw, (self._padded,), batch)
        return np.broadcast_to(distinct.take(self.index, axis=-1), (count, *self.index.shape))


def variances(kernel: Kernel, sites: np.ndarray, values: ByDraw, count: int) -> np.ndarray:
    """k(x, x) as (draw, site). The usual kernels have it in closed form, and compile nothing."""
    if (closed := bind(kernel, values).diagonal(sites)) is not None:
        return closed * np.ones((count, len(sites)))
    return Covariances(kernel, sites, np.arange(len(sites)), np.arange(len(sites)))(values, count)


def loading_matrices(
    loadings: Loadings, values: ByDraw, count: int
) -> Float[np.ndarray, "#draw row column"]:
    """H at each draw, or just once if it has no unknown."""
    names = free_parameters(loadings)
    each = ({name: values[name][i] for name in names} for i in range(count if names else 1))
    return np.stack([np.asarray(bind(loadings, draw).matrix()) for draw in each])


def unit_sds(loadings: Loadings, values: ByDraw) -> Float[np.ndarray, "#draw unit"]:
    """The diagonal of loadings that have nothing else, and ones for any others."""
    if isinstance(loadings, Diagonal):
        return np.atleast_2d(bind(loadings, values).sd)
    return np.ones((1, loadings.shape[0]))


def solve_lower(lower: Matrices, columns: np.ndarray) -> np.ndarray:
    """L⁻¹ B for each draw."""
    pairs = zip(lower, columns, strict=True)
    return np.stack([scipy.linalg.blas.dtrsm(1.0, a.T, b, trans_a=1) for a, b in pairs])


def inverse(matrices: Matrices) -> Matrices:
    """Of positive definite matrices, through their Cholesky factors."""
    lower = np.linalg.cholesky(matrices)
    halves = np.stack([scipy.linalg.lapack.dtrtri(factor.T)[0] for factor in lower])
    return halves @ halves.swapaxes(1, 2)
