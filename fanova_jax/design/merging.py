"""Sites on a line that are too many to keep apart, as when everyone has times of their own.

A fit keeps every draw of every effect at every site. So beyond some thousands, near neighbours are
taken as one site, which lies at one of them.
"""

from dataclasses import replace

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.design.columns import first_rows
from fanova_jax.design.structure import Layout

MOST_SITES, MERGED_SITES = 4000, 2000
# The change that merging may make in a mean curve, as a share of the scatter; and its pieces.
TOLERATED, STRETCHES = 0.05, 100
Rows = Float[np.ndarray, " row"]


def is_sparse(layout: Layout) -> bool:
    """Whether there are hundreds of sites, of which a unit has under a tenth."""
    return (sites := len(layout.sites)) > 250 and 10 * len(layout.y) < len(layout.units) * sites


def progress_along(
    x: Float[np.ndarray, " site"], rows: Int[np.ndarray, " site"]
) -> Float[np.ndarray, " site"]:
    """From zero to one: the mean of the share of the domain, and of the rows, up to each site.

    Equal steps in it are short where the data are dense, and nowhere long.
    """
    before = np.cumsum(rows) - rows / 2
    return np.mean([(share - share[0]) / np.ptp(share) for share in (x, before)], axis=0)


def with_merged_sites(layout: Layout) -> Layout:
    """As it is, unless its sites are too many, and merging them helps and does no harm.

    Rows of one unit that would then share a site keep their own.
    """
    x, site = layout.sites[:, 0], layout.row_site
    if len(layout.over) > 1 or len(x) <= MOST_SITES or not is_sparse(layout):
        return layout
    progress = progress_along(x, np.bincount(site))
    _, first, group, sizes = np.unique(_steps(progress, MERGED_SITES), True, True, True)
    target = (first + sizes // 2)[group[site]]
    _, place, shared = np.unique(layout.row_unit * len(x) + target, False, True, True)
    target = np.where(shared[place] > 1, site, target)
    kept, row_site = np.unique(target, return_inverse=True)
    stretch = np.unique(_steps(progress, STRETCHES), return_inverse=True)[1][site]
    change = _change(x[site], x[target], layout.y - layout.offset, stretch)
    if len(kept) > MOST_SITES or not change <= TOLERATED:
        return layout
    (name,), rows = layout.over, layout.rows.copy()
    rows[name] = rows[name].array[first_rows(site)[target]]
    days = " days" * (layout.site_labels[name].dtype.kind in "MmO")
    notice = (
        f"The {len(x):,} values of {name!r} were taken to {len(kept):,} of them. None moved by "
        f"more than {np.abs(x[target] - x[site]).max():.2g}{days}, and the mean curve there "
        f"differs by {change:.2%} of the scatter about it. To keep them all, give a `kernel`."
    )
    return replace(
        layout,
        sites=layout.sites[kept],
        site_labels={name: layout.site_labels[name][kept]},
        rows=rows,
        row_site=row_site,
        notices=(*layout.notices, notice),
    )


def _steps(progress: Float[np.ndarray, " site"], count: int) -> Int[np.ndarray, " site"]:
    return np.minimum((progress * count).astype(int), count - 1)


def _change(before: Rows, after: Rows, y: Rows, stretch: Int[np.ndarray, " row"]) -> float:
    """Of the line through the stretches' means: a root mean square, over that of the scatter."""
    centres, means = (np.bincount(stretch, values) / np.bincount(stretch) for values in (before, y))
    at_first, moved = (np.interp(x, centres, means) for x in (before, after))
    return float(np.linalg.norm(moved - at_first) / np.linalg.norm(y - at_first))
