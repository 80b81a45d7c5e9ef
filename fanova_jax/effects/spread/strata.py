"""The strata of a repeated-measures ANOVA: one for each random term, and the residual.

A stratum is what its term explains beyond the fixed terms and the random ones before it. A fixed
term's error is that of one stratum, whose spread may differ from the others' in size and in shape.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from jaxtyping import Float

from fanova_jax.design.columns import group_rows
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.effects.components import RESIDUAL
from fanova_jax.effects.spread.scatter import Scatter, basis_of, residuals_of, term_columns

MOST_SITES = 32


def split_scatter(scatter: Scatter, layout: Layout) -> dict[str, Scatter]:
    """Those strata that have any scatter; none without random terms."""
    left, parts = np.stack([scatter.residual, scatter.freedom]), {}
    for name, design in list(_designs(layout))[1:]:
        after = residuals_of(left[0], scatter.patch, design, scatter.unit, scatter.covariates)
        parts[name], left = left - after, after
    found, total = {}, scatter.by_patch(scatter.residual**2)
    for name, (residual, freedom) in (parts | {RESIDUAL: left}).items() if parts else ():
        varies = scatter.by_patch(residual**2) > 1e-14 * total
        freedom = np.maximum(freedom, 0) * varies[scatter.patch] * (scatter.freedom > 0)
        if (scatter.by_patch(freedom) > 0.5).sum() > 1:
            found[name] = scatter._replace(residual=residual, freedom=freedom, independence=1.0)
    return found


def expected_mean_squares(
    layout: Layout, loadings: Mapping[str, Float[np.ndarray, "unit field"]]
) -> dict[str, dict[str, float]]:
    """For each stratum, what multiplies each random term's variance, and the residual's."""
    (names, designs), totals = zip(*_designs(layout), strict=True), np.zeros(())
    seen = [tuple(layout.row_unit[rows]) for rows in group_rows(layout.row_site, len(layout.sites))]
    seen = seen[:: len(seen) // MOST_SITES + 1]
    for units in dict.fromkeys(seen):
        bases, rows = (
            [basis_of(x[list(units)]) for x in designs],
            [z[list(units)] for z in loadings.values()],
        )
        explained = [[b.shape[1], *(np.square(b.T @ z).sum() for z in rows)] for b in bases]
        explained.append([len(units), *(np.square(z).sum() for z in rows)])
        totals = totals + seen.count(units) * np.diff(explained, axis=0)
    return {
        name: dict(zip([RESIDUAL, *loadings], row / row[0], strict=True))
        for name, row in zip([*names[1:], RESIDUAL], totals, strict=True)
        if row[0]
    }


def error_strata(layout: Layout) -> dict[str, str]:
    """For each fixed term, the first random term within whose levels it is constant."""
    randoms = {t.name: basis_of(term_columns(layout, t)) for t in _terms(layout, random=True)}

    def stratum(columns: np.ndarray) -> str:
        spanning = (k for k, b in randoms.items() if np.allclose(b @ (b.T @ columns), columns))
        return next(spanning, RESIDUAL)

    return {term.name: stratum(term_columns(layout, term)) for term in _terms(layout, random=False)}


def _terms(layout: Layout, random: bool) -> list[TermSpec]:
    return [term for term in layout.terms if not term.smooth and layout.is_random(term) == random]


def _designs(layout: Layout) -> Iterator[tuple[str, Any]]:
    """A basis of the fixed terms, and then of those with each further random term."""
    columns = [term_columns(layout, term) for term in _terms(layout, random=False)]
    yield "", basis_of(np.hstack(columns))
    for term in _terms(layout, random=True):
        columns.append(term_columns(layout, term))
        yield term.name, basis_of(np.hstack(columns))
