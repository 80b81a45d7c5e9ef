"""What is left out together: a unit, a unit's spatial block, or one observation."""

import numbers
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fanova_jax.design.columns import combine, first_rows, group_rows
from fanova_jax.design.structure import Layout
from fanova_jax.errors import InputError
from fanova_jax.solvers.ordering import on_lattice

BLOCKS, BLOCK_SITES = 32, 150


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
        data = pd.DataFrame({"site": layout.row_site, "y": layout.y + 0.0})
        others = layout.rows[columns].astype(str).assign(**{"": 0})
        hashes = np.zeros((2, self.size), np.uint64)
        for own, table in zip(hashes, (data, others), strict=True):
            np.add.at(own, self.of_row, pd.util.hash_pandas_object(table, index=False).to_numpy())
        return hashes


def make_groups(
    layout: Layout, pattern: Int[np.ndarray, " unit"], by: str | None, blocks: int | None
) -> Groups:
    """`pattern` numbers the units, but gives the types of one point pattern the same number."""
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


def bisect(sites: Float[np.ndarray, "site axis"], count: int) -> Int[np.ndarray, " site"]:
    """Compact blocks of equally many sites, by cutting across the longest side again and again."""
    points, label = on_lattice(sites), np.zeros(len(sites), int)
    pending = [(np.arange(len(sites)), 0, count)]
    while pending:
        members, first, number = pending.pop()
        label[members] = first
        if number > 1:
            axis = np.ptp(points[members], axis=0).argmax()
            members = members[np.lexsort((members, points[members, axis]))]
            half = number // 2
            cut = len(members) * half // number
            pending += [(members[:cut], first, half), (members[cut:], first + half, number - half)]
    return label


def by_size(label: Int[np.ndarray, " row"]) -> list[Int[np.ndarray, "group member"]]:
    """The positions that share each label, with groups of one size stacked."""
    distinct, codes = np.unique(label, return_inverse=True)
    stacks: dict[int, list[np.ndarray]] = {}
    for members in group_rows(codes, len(distinct)):
        stacks.setdefault(len(members), []).append(members)
    return [np.array(stack) for stack in stacks.values()]
