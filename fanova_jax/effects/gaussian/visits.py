"""The engine for sparse visits, whose cost is linear in the units and in the subjects.

Terms that many units share are *outer* ones, and are held at the sites or at knots. Given those,
the rows fall into small independent clusters: units, or subjects with their *inner* terms. Each
cluster's covariance is inverted, and each entry of that is added by index to the precision of the
few outer values that its two rows read.
"""

from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from fanova_jax.design.columns import combine, first_rows, group_rows
from fanova_jax.effects.components import Specification, Term
from fanova_jax.effects.gaussian.cubics import Cubics
from fanova_jax.effects.gaussian.marginal import DrawB, Gram, linear_columns
from fanova_jax.effects.gaussian.ragged import (
    Eliminated,
    Eliminating,
    Woodbury,
    by_term,
    joint_design,
)
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.arrays import take
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.kernels.scaled import Stencil
from fanova_jax.linalg import cholesky, inverted
from fanova_jax.solvers.exact import DensePlan, DenseRoot, Exact
from fanova_jax.solvers.pairs import Pairs

# Each update is a window of neighbouring values: for a link, and for a slot.
_WINDOWS = jax.lax.ScatterDimensionNumbers((1, 2, 3, 4), (), (0, 1))
_RUNS = jax.lax.ScatterDimensionNumbers((2, 3, 4), (), (0,))


def cluster_of(spec: Specification, inner: tuple[int, ...]) -> Int[np.ndarray, " unit"]:
    """A number that each unit shares with all that replicates or the inner terms tie it to."""
    series = csr_array((np.ones(spec.units), (np.arange(spec.units), spec.series())))
    ties = [series, *(csr_array(np.abs(spec.terms[k].design()) > 1e-12) for k in inner)]
    return connected_components(sum(each @ each.T for each in ties), directed=False)[1]


def cell_of(spec: Specification, terms: list[Term]) -> Int[np.ndarray, " unit"]:
    """A number that units share if these terms load on them alike."""
    weights = [np.unique(term.weight, return_inverse=True)[1] for term in terms]
    return combine([*(term.level for term in terms), *weights], spec.units)


def packed(cluster: Int[np.ndarray, " row"]) -> Int[np.ndarray, "block slot"]:
    """The rows in blocks as large as the largest cluster, padded with −1.

    From the largest down, each cluster goes to the fullest block that has room for it.
    """
    clusters = sorted(filter(len, group_rows(cluster, cluster.max() + 1)), key=len, reverse=True)
    slots, count = len(clusters[0]), 0
    rows = np.full((len(clusters), slots), -1)
    with_room: list[list[int]] = [[] for _ in range(slots + 1)]
    for members in clusters:
        room = next((r for r in range(len(members), slots) if with_room[r]), slots)
        block, count = (with_room[room].pop(), count) if room < slots else (count, count + 1)
        rows[block, slots - room :][: len(members)] = members
        with_room[room - len(members)].append(block)
    return rows[:count]


class Links(NamedTuple):
    """Each two rows of one cluster, once, and each row with itself.

    Attributes:
        entry: their place in the blocks' matrices, end to end.
        corner: the first value that each of the two reads.
        weights: of each on its values. A row's link with itself counts half.
    """

    entry: Int[np.ndarray, " link"]
    corner: Int[np.ndarray, "link 2"]
    weights: Float[np.ndarray, "2 link reach"]
    units: Int[np.ndarray, "2 link"]


class CellValues(NamedTuple):
    """The outer terms' sum, in each cell at the places that its rows read.

    Where cells are few, or have places of their own, these are fewer than the fields' values.

    Attributes:
        unit, place: of each value: a unit of its cell, and its site or knot.
        read: the values that each row reads.
    """

    unit: Int[np.ndarray, " value"]
    place: Int[np.ndarray, " value"]
    read: Int[np.ndarray, "row reach"]

    @classmethod
    def of(cls, spec: Specification, inner: tuple[int, ...], cubics: Cubics | None) -> Self:
        cell, sites = cell_of(spec, _split(spec.terms, inner)[0]), len(spec.sites)
        keys = cell[spec.row_unit, None] * sites + _stencil(spec, cubics).index[spec.row_site]
        distinct, read = np.unique(keys, return_inverse=True)
        return cls(first_rows(cell)[distinct // sites], distinct % sites, read.reshape(keys.shape))


class VisitEngine(Eliminating):
    """See the module.

    Attributes:
        inner: the positions of those terms.
        across: each one's Z Zᵀ between the slots.
        plan, own_plan: for the outer terms' values, and for drawing the inner terms.
        stencil, own_stencil: how each site reads their places: the sites themselves, or knots.
        cells: the system's values, unless those are the fields' own.
    """

    has_small_loops: ClassVar[bool] = True
    inner: tuple[int, ...] = eqx.field(static=True)
    across: tuple[Float[np.ndarray, "block slot slot"], ...]
    plan: DensePlan
    own_plan: DensePlan | None
    stencil: Stencil
    own_stencil: Stencil | None
    cells: CellValues | None
    links: Links

    @classmethod
    def of(
        cls, spec: Specification, inner: tuple[int, ...], cubics: Cubics | None, by_cell: bool
    ) -> Self:
        outer, own = _split(spec.terms, inner)
        cluster = cluster_of(spec, inner)[spec.row_unit]
        used = (rows := packed(cluster)) >= 0
        site, unit = spec.row_site[rows], spec.row_unit[rows]
        linked = (cluster[rows][:, :, None] == cluster[rows][:, None]) & used[:, :, None]
        linked &= used[:, None]
        kernels = [*(term.kernel for term in own), spec.kernels()[-1]]
        ends = site[:, :, None] * linked, site[:, None] * linked
        stencil, cells = _stencil(spec, cubics), CellValues.of(spec, inner, cubics)
        read = cells.read if by_cell else stencil.index[spec.row_site]

        block, *slots = np.nonzero(np.triu(linked))
        corner, weights = read[rows[block, slots], 0], stencil.weights[site[block, slots]]
        weights[0, slots[0] == slots[1]] /= 2
        entry = np.ravel_multi_index((block, *slots), linked.shape).astype(np.int32)
        order = np.lexsort(corner[::-1])  # so that the totals are written in turn
        corner, units = corner.T[order].astype(np.int32), unit[block, slots][:, order]

        designs = (np.asarray(term.design()) for term in own)
        finer = cubics.own if cubics else None
        held, own_held = (spec.sites[each.at] if each else spec.sites for each in (cubics, finer))
        return cls(
            pairs=Pairs.between(spec.sites, *ends, kernels),
            rows=np.maximum(rows, 0),
            used=used,
            columns=linear_columns(spec).T[rows] * used[..., None],
            inner=inner,
            across=tuple((z @ z.T)[unit[:, :, None], unit[:, None]] * linked for z in designs),
            plan=Exact().prepare(held, [term.kernel for term in outer]),
            own_plan=Exact().prepare(own_held, kernels[:-1]) if own else None,
            stencil=stencil,
            own_stencil=_stencil(spec, finer) if own else None,
            cells=cells if by_cell else None,
            links=Links(entry[order], corner, weights[:, order], units),
        )

    def tabulated(self, kernels: list[Kernel], index: int) -> Kernel | None:
        is_outer = index < len(kernels) - 1 and index not in self.inner
        return self.plan.tabulated(kernels[index]) if is_outer else None

    def needs(self, spec: Specification) -> list[set[str]]:
        roots, own = [term.loadings for term in spec.terms], _split(spec.terms, self.inner)[1]
        return [set(free_parameters([roots, own, spec.residual, spec.replicates]))]

    def piece(self, index: int, spec: Specification) -> Eliminated:
        return self._eliminate(spec, self._covariance(spec))[0]

    def join(self, spec: Specification, pieces: list[Eliminated]) -> Gram:
        return self._system(spec, pieces[0]).summary()

    def draw(self, spec: Specification, coefficients: DrawB, noise: Noise) -> list[Array]:
        """The outer terms with the inner ones integrated out, and then those given them."""
        outer, covariance = _split(spec.terms, self.inner)[0], self._covariance(spec)
        eliminated, inverse = self._eliminate(spec, covariance)
        system = self._system(spec, eliminated)
        mix = jnp.append(-coefficients(system.summary().gram), 1.0)
        roots, priors = _from_prior(self.plan, outer, noise)
        errors = self._transposed(spec, _product(inverse, self._errors(covariance, noise)))
        if self.cells is None:
            fields = system.conditioned(jnp.concatenate(priors), mix, errors)
        else:
            unit, place, _ = self.cells
            design, prior = joint_design(outer)[unit], jnp.concatenate(priors)
            weights = system.weights((design * prior.T[place]).sum(axis=1)[:, None], mix, errors)
            shares = by_term(jnp.zeros(prior.T.shape).at[place].add(design * weights).T, outer)
            fields = prior + jnp.concatenate(list(map(DenseRoot.multiply, roots, shares)))
        drawn = by_term(fields := self.stencil.read(fields), outer)
        if self.inner:
            left = self.columns @ mix - self._at_slots(spec, outer, fields)
            own = self._inner(spec, left, inverse, noise)
            for index, each in zip(self.inner, own, strict=True):
                drawn.insert(index, each)
        return drawn

    def _inner(self, spec: Specification, left: Array, inverse: Array, noise: Noise) -> list[Array]:
        """By Matheron's rule, from what the outer terms and the trend have `left` of the data."""
        assert self.own_plan is not None and (stencil := self.own_stencil) is not None
        own = _split(spec.terms, self.inner)[1]
        roots, priors = _from_prior(self.own_plan, own, noise)
        left -= self._at_slots(spec, own, stencil.read(jnp.concatenate(priors)))
        left -= self._errors(self.of_residual(spec), noise)[..., 0]
        solved = _product(inverse, left[..., None])[..., 0] * self.used
        index, weights = (jnp.asarray(x)[self._site(spec)] for x in stencil)
        grid = jnp.zeros((spec.units, priors[0].shape[1]))
        grid = grid.at[self.unit(spec)[..., None], index].add(solved[..., None] * weights)
        return [
            stencil.read(prior + root.multiply(term.design().T @ grid))
            for term, root, prior in zip(own, roots, priors, strict=True)
        ]

    def _errors(self, covariance: Array, noise: Noise) -> Float[Array, "block slot 1"]:
        return _product(cholesky(covariance), noise.take(*self.used.shape, 1))

    def _site(self, spec: Specification) -> Int[Array, "block slot"]:
        return jnp.asarray(spec.row_site)[self.rows]

    def _at_slots(self, spec: Specification, terms: list[Term], fields: Array) -> Array:
        return (joint_design(terms)[self.unit(spec)] * fields.T[self._site(spec)]).sum(axis=-1)

    def _covariance(self, spec: Specification) -> Float[Array, "block slot slot"]:
        own = zip(_split(spec.terms, self.inner)[1], self.across, strict=True)
        return sum((self.within(t.kernel) * across for t, across in own), self.of_residual(spec))

    def _eliminate(self, spec: Specification, covariance: Array) -> tuple[Eliminated, Array]:
        """And each block's inverse."""
        inverse, log_determinant = inverted(covariance)
        solved = _product(inverse, self.columns)
        parts = self._precision(spec, inverse), self._transposed(spec, solved)
        return Eliminated(self.gram(log_determinant, solved), *parts), inverse

    def _loadings(self, spec: Specification) -> Float[Array, "unit #field"]:
        """Of the system's values."""
        return (
            jnp.ones((spec.units, 1))
            if self.cells
            else joint_design(_split(spec.terms, self.inner)[0])
        )

    @property
    def _size(self) -> int:
        return len(self.cells.unit if self.cells else self.plan.pairs.index)

    def _precision(self, spec: Specification, inverse: Array) -> Float[Array, "value value"]:
        entry, corner, weights, units = self.links
        shares = take(inverse.ravel(), entry)[:, None, None] * weights[0, :, :, None]
        shares = (shares * weights[1, :, None])[..., None, None]
        if self.cells is None:
            first, second = self._loadings(spec)[units][:, :, None, None]
            shares *= first[..., None] * second[..., None, :]
        blank = jnp.zeros((self._size, self._size, *shares.shape[3:]))
        half = jax.lax.scatter_add(blank, corner, shares, _WINDOWS, mode="promise_in_bounds")
        half = half.transpose(2, 0, 3, 1).reshape(self._size * shares.shape[-1], -1)
        return half + half.T

    def _transposed(self, spec: Specification, rows: Array) -> Float[Array, "value column"]:
        """Φᵀ times a (block, slot, column) array."""
        index, weights = (jnp.asarray(x)[self._site(spec)] for x in self.stencil)
        index = jnp.asarray(self.cells.read)[self.rows] if self.cells else index
        loadings = self._loadings(spec)[self.unit(spec)] * self.used[..., None]
        shares = weights[..., None, None] * (loadings[..., None] * rows[:, :, None])[:, :, None]
        blank = jnp.zeros((self._size, *shares.shape[3:]))
        totals = jax.lax.scatter_add(blank, index[..., :1], shares, _RUNS, mode="promise_in_bounds")
        return totals.swapaxes(0, 1).reshape(-1, rows.shape[-1])

    def _system(self, spec: Specification, eliminated: Eliminated) -> Woodbury:
        outer = _split(spec.terms, self.inner)[0]
        priors = [self.plan.covariance(term.kernel) for term in outer]
        if self.cells is None:
            return Woodbury.of(eliminated, [term.count for term in outer], priors)
        unit, place, _ = self.cells
        designs = (jnp.asarray(term.design())[unit] for term in outer)
        pairs = place[:, None] * len(priors[0]) + place[None]
        each = (z @ z.T * take(k.ravel(), pairs) for z, k in zip(designs, priors, strict=True))
        return Woodbury.of(eliminated, [1], [sum(each, jnp.zeros(()))])


def _stencil(spec: Specification, cubics: Cubics | None) -> Stencil:
    every = np.arange(len(spec.sites))[:, None]
    return cubics.stencil if cubics else Stencil(every, np.ones(every.shape))


def _split(terms: list[Term], inner: tuple[int, ...]) -> tuple[list[Term], list[Term]]:
    """The outer terms, and the inner ones."""
    return [term for k, term in enumerate(terms) if k not in inner], [terms[k] for k in inner]


def _from_prior(
    plan: DensePlan, terms: list[Term], noise: Noise
) -> tuple[list[DenseRoot], list[Array]]:
    roots = [plan.square_root(term.kernel) for term in terms]
    whites = (noise.take(term.count, roots[0].white_size) for term in terms)
    return roots, [root.apply(white) for root, white in zip(roots, whites, strict=True)]


def _product(left: Array, right: Any) -> Float[Array, "block slot column"]:
    """A matrix product would cost a call for each small block."""
    return (left[..., None] * right[:, None]).sum(axis=2)
