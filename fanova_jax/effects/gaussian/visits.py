"""The engine for sparse visits, whose cost is linear in the units and in the subjects.

Terms that many units share are *outer* ones, and are held at the sites or at knots. Given those,
the rows fall into small independent clusters: units, or subjects with their *inner* terms. Each
cluster's covariance is inverted, and each entry of that is added by index to the precision of the
few outer values that its two rows read.
"""

from typing import Any, NamedTuple, Self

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
)
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.arrays import take
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.kernels.scaled import Stencil
from fanova_jax.linalg import cholesky, inverted
from fanova_jax.solvers.exact import DensePlan, DenseRoot, Exact
from fanova_jax.solvers.pairs import Pairs

# Each update is a (value, value, product) window of the totals of one kind.
_WINDOWS = jax.lax.ScatterDimensionNumbers((1, 2, 3), (0,), (0, 1, 2))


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
        corner: their kind, and the first outer value that each of the two reads.
        weights: of each on its values. A row's link with itself counts half.
        units: of each link; or of each kind, if links are `by_kind`: by their two cells.
    """

    entry: Int[np.ndarray, " link"]
    corner: Int[np.ndarray, "link 3"]
    weights: Float[np.ndarray, "2 link reach"]
    units: Int[np.ndarray, "2 link"]


class VisitEngine(Eliminating):
    """See the module.

    Attributes:
        inner: the positions of those terms.
        across: each one's Z Zᵀ between the slots.
        plan, own_plan: for the outer terms' values, and for the inner terms at the sites.
        stencil: how each site reads the values.
    """

    inner: tuple[int, ...] = eqx.field(static=True)
    by_kind: bool = eqx.field(static=True)
    across: tuple[Float[np.ndarray, "block slot slot"], ...]
    plan: DensePlan
    own_plan: DensePlan | None
    stencil: Stencil
    links: Links

    @classmethod
    def of(
        cls, spec: Specification, inner: tuple[int, ...] = (), cubics: Cubics | None = None
    ) -> Self:
        outer, own = _split(spec.terms, inner)
        cluster = cluster_of(spec, inner)[spec.row_unit]
        used = (rows := packed(cluster)) >= 0
        site, unit = spec.row_site[rows], spec.row_unit[rows]
        linked = (cluster[rows][:, :, None] == cluster[rows][:, None]) & used[:, :, None]
        linked &= used[:, None]
        kernels = [*(term.kernel for term in own), spec.kernels()[-1]]
        ends = site[:, :, None] * linked, site[:, None] * linked
        every = np.arange(len(spec.sites))
        stencil = cubics.stencil if cubics else Stencil(every[:, None], np.ones((len(every), 1)))

        block, *slots = np.nonzero(np.triu(linked))
        units, sites = unit[block, slots], site[block, slots]
        kind = combine(list(cell_of(spec, outer)[units]), len(block))
        by_kind = bool(kind.max() < sum(term.count for term in outer) ** 2)
        corner = np.column_stack([kind * by_kind, *stencil.index[sites, 0]]).astype(np.int32)
        weights = stencil.weights[sites]
        weights[0, slots[0] == slots[1]] /= 2
        entry = np.ravel_multi_index((block, *slots), linked.shape).astype(np.int32)
        order = np.lexsort(corner.T[::-1])  # so that the totals are written in turn
        units = units[:, first_rows(kind) if by_kind else order]

        designs = (np.asarray(term.design()) for term in own)
        held = spec.sites[cubics.at if cubics else every]
        return cls(
            pairs=Pairs.between(spec.sites, *ends, kernels),
            rows=np.maximum(rows, 0),
            used=used,
            columns=linear_columns(spec).T[rows] * used[..., None],
            inner=inner,
            by_kind=by_kind,
            across=tuple((z @ z.T)[unit[:, :, None], unit[:, None]] * linked for z in designs),
            plan=Exact().prepare(held, [term.kernel for term in outer]),
            own_plan=Exact().prepare(spec.sites, kernels[:-1]) if own else None,
            stencil=stencil,
            links=Links(entry[order], corner[order], weights[:, order], units),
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
        priors = jnp.concatenate(_from_prior(self.plan, outer, noise)[1])
        errors = self._transposed(spec, _product(inverse, self._errors(covariance, noise)))
        drawn = by_term(fields := self.stencil.read(system.conditioned(priors, mix, errors)), outer)
        if self.inner:
            left = self.columns @ mix - self._at_slots(spec, outer, fields)
            own = self._inner(spec, left, inverse, noise)
            for index, each in zip(self.inner, own, strict=True):
                drawn.insert(index, each)
        return drawn

    def _inner(self, spec: Specification, left: Array, inverse: Array, noise: Noise) -> list[Array]:
        """By Matheron's rule, from what the outer terms and the trend have `left` of the data."""
        assert self.own_plan is not None
        own = _split(spec.terms, self.inner)[1]
        roots, priors = _from_prior(self.own_plan, own, noise)
        left -= self._at_slots(spec, own, jnp.concatenate(priors))
        left -= self._errors(self.of_residual(spec), noise)[..., 0]
        solved = _product(inverse, left[..., None])[..., 0] * self.used
        grid = jnp.zeros(spec.grid_shape).at[self.unit(spec), self._site(spec)].add(solved)
        return [
            prior + root.multiply(term.design().T @ grid)
            for term, root, prior in zip(own, roots, priors, strict=True)
        ]

    def _errors(self, covariance: Array, noise: Noise) -> Float[Array, "block slot 1"]:
        return _product(cholesky(covariance), noise.take(*self.used.shape, 1))

    def _site(self, spec: Specification) -> Int[Array, "block slot"]:
        return jnp.asarray(spec.row_site)[self.rows]

    def _at_slots(self, spec: Specification, terms: list[Term], fields: Array) -> Array:
        return (_design(terms)[self.unit(spec)] * fields.T[self._site(spec)]).sum(axis=-1)

    def _covariance(self, spec: Specification) -> Float[Array, "block slot slot"]:
        own = zip(_split(spec.terms, self.inner)[1], self.across, strict=True)
        return sum((self.within(t.kernel) * across for t, across in own), self.of_residual(spec))

    def _eliminate(self, spec: Specification, covariance: Array) -> tuple[Eliminated, Array]:
        """And each block's inverse."""
        inverse, log_determinant = inverted(covariance)
        solved = _product(inverse, self.columns)
        parts = self._precision(spec, inverse), self._transposed(spec, solved)
        return Eliminated(self.gram(log_determinant, solved), *parts), inverse

    def _precision(self, spec: Specification, inverse: Array) -> Float[Array, "value value"]:
        (entry, corner, weights, units), values = self.links, len(self.plan.pairs.index)
        first, second = _design(_split(spec.terms, self.inner)[0])[units]
        products = (first[:, :, None] * second[:, None]).reshape(len(first), -1)
        shares = take(inverse.ravel(), entry)[:, None, None] * weights[0, :, :, None]
        shares *= weights[1, :, None]
        shares = shares[..., None] * (1.0 if self.by_kind else products[:, None, None])
        blank = jnp.zeros((len(products) if self.by_kind else 1, values, values, shares.shape[-1]))
        totals = jax.lax.scatter_add(blank, corner, shares, _WINDOWS, mode="promise_in_bounds")
        half = jnp.tensordot(totals[..., 0], products, (0, 0)) if self.by_kind else totals[0]
        fields = first.shape[1]
        half = half.reshape(values, values, fields, fields).transpose(2, 0, 3, 1)
        return (half := half.reshape(fields * values, -1)) + half.T

    def _transposed(self, spec: Specification, rows: Array) -> Float[Array, "value column"]:
        """Φᵀ times a (block, slot, column) array."""
        loadings = _design(_split(spec.terms, self.inner)[0])[self.unit(spec)]
        shares = (loadings * self.used[..., None])[..., None] * rows[:, :, None]
        at_sites = jnp.zeros((len(spec.sites), *shares.shape[2:])).at[self._site(spec)].add(shares)
        shares = at_sites[:, None] * self.stencil.weights[..., None, None]
        blank = jnp.zeros((len(self.plan.pairs.index), *shares.shape[2:]))
        return blank.at[self.stencil.index].add(shares).swapaxes(0, 1).reshape(-1, rows.shape[-1])

    def _system(self, spec: Specification, eliminated: Eliminated) -> Woodbury:
        outer = _split(spec.terms, self.inner)[0]
        return Woodbury.of(eliminated, outer, [self.plan.covariance(t.kernel) for t in outer])


def _split(terms: list[Term], inner: tuple[int, ...]) -> tuple[list[Term], list[Term]]:
    """The outer terms, and the inner ones."""
    return [term for k, term in enumerate(terms) if k not in inner], [terms[k] for k in inner]


def _design(terms: list[Term]) -> Float[Array, "unit field"]:
    return jnp.concatenate([term.design() for term in terms], axis=1)


def _from_prior(
    plan: DensePlan, terms: list[Term], noise: Noise
) -> tuple[list[DenseRoot], list[Array]]:
    roots = [plan.square_root(term.kernel) for term in terms]
    whites = (noise.take(term.count, roots[0].white_size) for term in terms)
    return roots, [root.apply(white) for root, white in zip(roots, whites, strict=True)]


def _product(left: Array, right: Any) -> Float[Array, "block slot column"]:
    """A matrix product would cost a call for each small block."""
    return (left[..., None] * right[:, None]).sum(axis=2)
