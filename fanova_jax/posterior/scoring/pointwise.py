"""Each group's log density given all other rows, at each draw of what cannot be integrated out."""

import jax
import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from fanova_jax.design.columns import group_rows
from fanova_jax.errors import InputError
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.fitted import Chosen
from fanova_jax.posterior.scoring.groups import Groups, bisect
from fanova_jax.posterior.scoring.integrals import MOST_DIRECTIONS, count_scores, normal_scores
from fanova_jax.posterior.scoring.precisions import DensePatch, GridPatch, Patch
from fanova_jax.posterior.scoring.views import AnovaView, State, View

# Beyond so many sites, the domain is worked through in pieces, with a halo of nearest sites.
MOST_SITES, TILE, HALO = 1000, 400, 200
# The operations for one draw beyond which terms that units share stay at their draws.
MOST_FLOPS = 8e9


class Scorer:
    """Plans the work.

    Args:
        only: which groups to score, if not all.

    Attributes:
        flops: about the operations that one draw takes.
        notes: the approximations in use.
    """

    def __init__(self, view: View, groups: Groups, only: np.ndarray | None = None) -> None:
        self.groups = groups
        self.notes: list[str] = []
        group = groups.of_row if only is None else np.where(only[groups.of_row], groups.of_row, -1)
        scopes = self._scopes(view, group)
        patches = _patches(view, scopes)
        if isinstance(view, AnovaView) and max(own.flops for own in patches) > MOST_FLOPS:
            view = AnovaView(view.fitted, shared=False)
            patches = _patches(view, scopes)
        self.view, self.patches = view, patches
        shapes = [members.shape for patch in patches for members in patch.members]
        self.widest = max(size for _, size in shapes)
        self.flops = sum(patch.flops for patch in patches) + 2e3 * len(group)
        if view.family is not None:
            rank = min(self.widest, MOST_DIRECTIONS)
            self.flops += sum(count for count, _ in shapes) * self.widest * (20 * rank**2 + 3e4)

    def _scopes(self, view: View, group: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Each piece's rows and their groups."""
        layout, block = view.draws.layout, self.groups.block
        points, halo = layout.sites, HALO // view.types
        if len(points) * view.types <= MOST_SITES:
            return [(np.arange(len(group)), group)]
        if self.groups.by == "unit":
            block, halo = bisect(points, -(-len(points) * view.types // TILE)), 0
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

    def scores(
        self, chosen: Chosen, seen: bool = True, at_mean: bool = False
    ) -> Float[np.ndarray, "draw group"]:
        """`seen` is whether the fit saw the groups. `at_mean` adds a row for the draws' mean."""
        random, rows = np.random.default_rng(0), []
        sums: list[State] = []
        width = max(patch.width for patch in self.patches) + 8 * len(self.groups.of_row)
        for part in chunks(len(chosen), int(width) // 4):
            state = self.view.state(chosen[part])
            rows.append(self._of_state(state, seen, random))
            if at_mean:
                own = jax.tree.map(lambda leaf: leaf.sum(0, keepdims=True) / len(chosen), state)
                sums = [jax.tree.map(np.add, sums[0], own) if sums else own]
        return np.vstack(rows + [self._of_state(own, False, random) for own in sums])

    def _of_state(self, state: State, seen: bool, random: np.random.Generator) -> np.ndarray:
        scores = np.zeros((len(state.gap), self.groups.size))
        try:
            for batch in (batch for patch in self.patches for batch in patch.batches(state)):
                scores[:, self.groups.of_row[batch.rows[:, 0]]] += (
                    normal_scores(batch)
                    if self.view.family is None
                    else count_scores(self.view, state, batch, self.widest, seen, random)
                )
        except np.linalg.LinAlgError:
            scores[:] = np.nan
        if not np.isfinite(scores).all():
            raise InputError(
                "The density of left-out data cannot be computed in float64 precision. Add White() "
                "to the residual's kernel, or use a rougher kernel."
            )
        return scores


def _patches(view: View, scopes: list[tuple[np.ndarray, np.ndarray]]) -> list[Patch]:
    """For each scope, the cheaper of a dense patch for each cluster and one grid."""
    reduction = view.reduction() if isinstance(view, AnovaView) else None
    patches: list[Patch] = []
    for rows, group in (scope for scope in scopes if scope[1].max() >= 0):
        cluster = view.cluster[view.draws.layout.row_unit[rows]]
        own: list[Patch] = [
            DensePatch(view, rows[members], group[members])
            for members in group_rows(cluster, cluster.max() + 1)
            if (group[members] >= 0).any()
        ]
        if isinstance(view, AnovaView) and reduction is not None:
            grid = GridPatch(view, rows, group, reduction)
            own = [grid] if grid.flops < sum(patch.flops for patch in own) else own
        patches += own
    return patches
