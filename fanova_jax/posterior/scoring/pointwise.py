"""What is left out together, and its log density given all other rows."""

import abc
import numbers
from typing import ClassVar, NamedTuple

import jax
import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int
from scipy.spatial import KDTree

from fanova_jax.design.columns import combine, first_rows, group_rows, refuse
from fanova_jax.design.structure import Layout
from fanova_jax.design.transforms import TRANSFORMS
from fanova_jax.errors import InputError, warn
from fanova_jax.inference.runtime import computing
from fanova_jax.posterior.chunks import chunks, spread
from fanova_jax.posterior.fitted import Chosen, Fitted, NormalVector
from fanova_jax.posterior.labels import SAMPLE, free_name, sample_coordinates
from fanova_jax.posterior.scoring.precisions import Batch, Covariance, DensePatch, GridPatch, Patch
from fanova_jax.solvers.ordering import bisect

BLOCKS, BLOCK_SITES = 32, 150
# Beyond so many sites, the domain is worked through in pieces, with a halo of nearest sites.
MOST_SITES, TILE, HALO = 1000, 400, 200
# The operations for one draw beyond which terms that units share stay at their draws.
MOST_FLOPS = 8e9
# The operations that one fit's scores may take unasked, and the draws that they then use.
BUDGET, FEWEST_DRAWS, MOST_DRAWS = 3e11, 200, 2000

Scores = Float[np.ndarray, "draw group"]


class Groups(NamedTuple):
    """`of_row` numbers each row's group, and `block` each site's spatial block."""

    by: str
    of_row: Int[np.ndarray, " row"]
    block: Int[np.ndarray, " site"]

    @property
    def size(self) -> int:
        return int(self.of_row.max()) + 1

    def labels(self, layout: Layout) -> pd.DataFrame:
        """A row for each group: the columns that are constant in it, and a block's centre."""
        first, labels = first_rows(self.of_row), {}
        for name, column in layout.units.items():
            codes = pd.factorize(column)[0][layout.row_unit]
            if (codes == codes[first][self.of_row]).all():
                labels[name] = column.to_numpy()[layout.row_unit[first]]
        for name in layout.over if self.by != "unit" else ():
            sites = pd.Series(layout.site_labels[name][layout.row_site])
            labels[name] = sites.groupby(self.of_row).mean().to_numpy()
        return pd.DataFrame(labels, index=range(self.size))

    def fingerprints(self, layout: Layout, columns: list[str]) -> np.ndarray:
        """(2, group): a hash of each group's sites and values, and one of its `columns`."""
        data = pd.DataFrame({"site": layout.row_site, "y": layout.original + 0.0})
        others = layout.rows[columns].astype(str).assign(**{"": 0})
        hashes = np.zeros((2, self.size), np.uint64)
        for sums, table in zip(hashes, (data, others), strict=True):
            np.add.at(sums, self.of_row, pd.util.hash_pandas_object(table, index=False).to_numpy())
        return hashes


def make_groups(layout: Layout, types: int, by: str | None, blocks: int | None) -> Groups:
    """The `types` units of a joint model's pattern are left out together."""
    pattern = np.arange(len(layout.units)) % (len(layout.units) // types)
    sites, row_pattern = len(layout.sites), pattern[layout.row_unit]
    if by is None:
        by = "unit" if pattern.max() > 0 and blocks is None else "block"
    if by not in ("unit", "block", "observation"):
        raise InputError(f"by must be 'unit', 'block' or 'observation', not {by!r}.")
    if by == "unit" and pattern.max() == 0:
        raise InputError("There is only one unit, so it cannot be left out. Use by='block'.")
    if blocks is None:
        blocks = min(sites, max(BLOCKS, -(-sites // BLOCK_SITES)))
    elif by != "block" or not isinstance(blocks, numbers.Integral) or not 2 <= blocks <= sites:
        raise InputError(f"blocks goes with by='block', and is a number from 2 to {sites}.")
    block = bisect(layout.sites, blocks)
    within = {"unit": [], "block": [block[layout.row_site]], "observation": [layout.row_site]}[by]
    return Groups(by, combine([row_pattern, *within], len(layout.y)), block)


class Scorer(abc.ABC):
    """Plans the work. Each engine has its own density of a batch.

    Args:
        only: which groups to score, if not all.

    Attributes:
        flops: about the operations that one draw takes.
        notes: the approximations in use.
    """

    nugget: ClassVar[float] = 0.0

    def __init__(self, fitted: Fitted, groups: Groups, only: np.ndarray | None = None) -> None:
        self.groups = groups
        self.notes: list[str] = []
        self.log_jacobian = np.bincount(groups.of_row, _log_slopes(fitted.draws.layout))
        group = groups.of_row if only is None else np.where(only[groups.of_row], groups.of_row, -1)
        sigma = Covariance(fitted, bool(fitted.spec.terms), self.nugget)
        patches = _patches(sigma, scopes := self._scopes(fitted, group))
        if max(patch.flops for patch in patches) > MOST_FLOPS:
            sigma = Covariance(fitted, False, self.nugget)
            patches = _patches(sigma, scopes)
        self.sigma, self.patches = sigma, patches
        self.flops = sum(patch.flops for patch in patches) + 2e3 * len(group)

    def _scopes(self, fitted: Fitted, group: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each piece's rows and their groups."""
        layout, block, types = fitted.draws.layout, self.groups.block, fitted.spec.types
        points, halo = layout.sites, HALO // types
        if len(points) * types <= MOST_SITES:
            return [(np.arange(len(group)), group)]
        if self.groups.by == "unit":
            block, halo = bisect(points, -(-len(points) * types // TILE)), 0
            self.notes.append(
                f"With {len(points):,} sites, a unit's density is taken as the product over "
                f"{block.max() + 1} tiles of the domain, which ignores the correlation between "
                "tiles. by='block' does without that."
            )
        scopes = []
        for core in group_rows(block, block.max() + 1):
            distance = KDTree(points[core]).query(points)[0]
            near = np.argsort(distance, kind="stable")[: len(core) + halo]
            rows = np.flatnonzero(np.isin(layout.row_site, near))
            scopes.append((rows, np.where(np.isin(layout.row_site[rows], core), group[rows], -1)))
        return scopes

    def affordable(self, draws: int | None) -> Chosen:
        """So many evenly spread draws, or by default as many as their cost allows."""
        most = draws or int(np.clip(BUDGET / self.flops, FEWEST_DRAWS, MOST_DRAWS))
        return spread(self.sigma.fitted.draws.count, most)

    def scores(self, chosen: Chosen, seen: bool = True, at_mean: bool = False) -> Scores:
        """`seen` is whether the fit saw the groups. `at_mean` adds a row for the draws' mean."""
        random, rows = np.random.default_rng(0), []
        sums: list[NormalVector] = []
        width = max(patch.width for patch in self.patches) + 8 * len(self.groups.of_row)
        for part in chunks(len(chosen), int(width) // 4):
            state = self._state(chosen[part])
            rows.append(self._of_state(state, seen, random))
            if at_mean:
                share = jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True) / len(chosen), state)
                sums = [jax.tree.map(np.add, sums[0], share) if sums else share]
        rows += [self._of_state(mean, False, random) for mean in sums]
        return np.vstack(rows) + self.log_jacobian

    def _of_state(self, state: NormalVector, seen: bool, random: np.random.Generator) -> np.ndarray:
        scores = np.zeros((len(state.vector), self.groups.size))
        try:
            for batch in (batch for patch in self.patches for batch in patch.batches(state)):
                scored = self.groups.of_row[batch.rows[:, 0]]
                scores[:, scored] += self._of_batch(state, batch, seen, random)
        except np.linalg.LinAlgError:
            scores[:] = np.nan
        if not np.isfinite(scores).all():
            raise InputError(
                "The density of left-out data cannot be computed in float64 precision. Add White() "
                "to the residual's kernel, or use a rougher kernel."
            )
        return scores

    def _state(self, chosen: Chosen) -> NormalVector:
        return self.sigma.fitted.normal_vector(self.sigma.components, chosen)

    @abc.abstractmethod
    def _of_batch(
        self, state: NormalVector, batch: Batch, seen: bool, random: np.random.Generator
    ) -> Scores: ...


def _log_slopes(layout: Layout) -> Float[np.ndarray, " row"]:
    """What turns a density of the transformed response into one of the response as measured."""
    if layout.transform is None:
        return np.zeros(len(layout.y))
    with np.errstate(divide="ignore"):
        slopes = TRANSFORMS[layout.transform].log_slope(layout.original)
    remedy = "A model with log1p(…) can be compared."
    fault = f"a value at which the density of {layout.response} is infinite"
    refuse(layout.rows[layout.column], ~np.isfinite(slopes), fault, remedy)
    return slopes


def _patches(sigma: Covariance, scopes: list[tuple[np.ndarray, np.ndarray]]) -> list[Patch]:
    """For each scope, the cheaper of a dense patch for each cluster and one grid."""
    reduction = sigma.reduction() if sigma.spec.terms else None
    patches: list[Patch] = []
    for rows, group in (scope for scope in scopes if scope[1].max() >= 0):
        cluster = sigma.cluster[sigma.spec.row_unit[rows]]
        chosen: list[Patch] = [
            DensePatch(sigma, rows[members], group[members])
            for members in group_rows(cluster, cluster.max() + 1)
            if (group[members] >= 0).any()
        ]
        if reduction is not None:
            grid = GridPatch(sigma, rows, group, reduction)
            chosen = [grid] if grid.flops < sum(patch.flops for patch in chosen) else chosen
        patches += chosen
    return patches


@computing()
def log_likelihood_group(kind: type[Scorer], fitted: Fitted, insist: bool) -> dict[str, xr.Dataset]:
    """For ArviZ: the default groups at all draws. Unless one insists, only if that is quick."""
    layout, count = fitted.draws.layout, fitted.draws.count
    scorer = kind(fitted, groups := make_groups(layout, fitted.spec.types, None, None))
    if not insist and count * scorer.flops > 3 * BUDGET:
        raise InputError(
            f"It would take minutes at all {count:,} draws. Give log_likelihood=True to wait, "
            "or use fj.compare, which takes fewer."
        )
    logs = scorer.scores(np.arange(count))
    for note in scorer.notes:
        warn(note, stacklevel=4)
    # ArviZ pairs two fits' groups by position, so their order must depend on the data alone.
    order = np.argsort(groups.fingerprints(layout, [])[0], kind="stable")
    logs = logs[:, order].reshape(*fitted.draws.shape, -1)
    labels, response = groups.labels(layout).iloc[order], layout.response
    dimension = free_name(groups.by, {response, *labels})
    coords = sample_coordinates(logs) | {dimension: np.arange(groups.size)}
    coords |= {free_name(str(k), SAMPLE): (dimension, v.to_numpy()) for k, v in labels.items()}
    return {"log_likelihood": xr.Dataset({response: ((*SAMPLE, dimension), logs)}, coords)}
