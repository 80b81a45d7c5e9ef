"""Rows and units that lie far from the others, each judged by a spread that leaves it out."""

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import special
from scipy.spatial import KDTree

from fanova_jax.design.columns import describe_row, name_rows
from fanova_jax.effects.spread.scatter import Scatter, scatter_of
from fanova_jax.errors import InputError
from fanova_jax.posterior import predictor
from fanova_jax.posterior.checks.curves import effective_sites, mean_residuals, unit_curves, unit_sd
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import free_name

# The chance that clean data have any row, or any unit, listed; and named in the verdict.
LISTED, NAMED = 0.05, 0.001
# The most degrees of freedom that the neighbouring sites lend to a site's variance.
BORROWED = 6.0
# An sd that is estimated from few units has a long tail, which real data lengthen.
LEAST_NAMED = 6.0


def outlier_table(draws: Draws) -> pd.DataFrame:
    """See `Fit.outliers`."""
    if draws.link != "identity":
        raise InputError(
            "Outliers are judged among measurements, and these are counts. For the units or rows "
            'that a fit predicts worst, use fj.compare({"fit": fit}, pointwise=True).'
        )
    layout, scatter = draws.layout, _scatter(draws)
    z, df = _studentised(scatter._replace(residual=scatter.residual / unit_sd(draws)[scatter.unit]))
    chance = 2 * special.stdtr(df, -np.abs(z)) * len(z)
    rows = np.flatnonzero(chance < LISTED)
    size, unit_chance = _units(draws, np.where(chance < LISTED, 0.0, z), df)
    units = np.flatnonzero(unit_chance < LISTED)
    first = np.searchsorted(layout.row_unit, units)
    about = [*layout.units, *layout.over, layout.column]
    labels = [layout.rows[about].iloc[rows], layout.rows[list(layout.units)].iloc[first]]
    found = pd.concat([part.astype(object) for part in labels])
    columns = {
        "kind": ["row"] * len(rows) + ["unit"] * len(units),
        "line": found.index.to_numpy(),
        "score": np.r_[z[rows], size[units]],
        "p_value": np.r_[chance[rows], unit_chance[units]],
    }
    found = found.rename(columns=lambda name: free_name(name, columns)).reset_index(drop=True)
    table = pd.concat([pd.DataFrame(columns), found.infer_objects()], axis=1)
    table = table.assign(**{"": -table["score"].abs()}).sort_values(["p_value", ""], kind="stable")
    return table.drop(columns="").set_axis(np.r_[rows, first][table.index])


def outlier_warnings(draws: Draws) -> list[str]:
    """At most one for the rows and one for the units, each naming the worst."""
    if draws.link != "identity":
        return []
    layout, table, found = draws.layout, outlier_table(draws), []
    table = table[(table["p_value"] < NAMED) & (table["score"].abs() > LEAST_NAMED)]
    for kind, part in table.groupby("kind"):
        at, score = part.index[0], abs(part["score"].iloc[0])
        line = name_rows(layout.rows, np.arange(len(layout.y)) == at)
        names = [*layout.units, *([*layout.over, layout.column] if kind == "row" else [])]
        what = f"The value in {line}" if kind == "row" else f"The unit that starts in {line}"
        more = f", and so do {len(part) - 1:,} more {kind}s" * (len(part) > 2)
        found.append(
            f"{what} ({describe_row(layout.rows, names, at)}) lies {score:,.0f} sds from the "
            f"others{more}. One such {kind} can hide an effect. If it is a mistake, correct it or "
            f"leave its {layout.column!r} empty; fit.outliers() lists them all."
        )
    return found


def _scatter(draws: Draws) -> Scatter:
    """About the fixed terms; or where they leave nothing, about the fit, with all sites pooled."""
    layout = draws.layout
    if scatter := scatter_of(layout, predictor.trend_columns(draws)):
        return scatter
    residual, one = mean_residuals(draws), np.zeros(1)
    patch, freedom = 0 * layout.row_site, np.ones(len(residual))
    return Scatter(one[None], patch, layout.row_unit, residual, freedom, one, one > 0, 1.0)


def _studentised(scatter: Scatter) -> Float[np.ndarray, "2 row"]:
    """Each row's t, and its degrees of freedom. The larger of two neighbours steadies the sd."""
    patch, free = scatter.patch, scatter.freedom > 0
    squares = free * scatter.residual**2 / np.where(free, scatter.freedom, 1.0)
    sums, df = scatter.by_patch(free * scatter.residual**2), scatter.by_patch(scatter.freedom)
    near = KDTree(scatter.places).query(scatter.places, k=[2, 3])[1]
    beside = np.append(sums / np.maximum(df, 1e-9), 0.0)[near].max(axis=1)[patch]
    lent = np.minimum(np.append(df, 0.0)[near].sum(axis=1), BORROWED)[patch]
    left, df = np.maximum(sums[patch] - squares, 0.0), np.maximum(df[patch] - 1, 0.0)
    total = np.maximum(df + lent, 0.5)
    variance = np.maximum(left / np.maximum(df, 0.5), (left + lent * beside) / total)
    z = np.sqrt(squares / np.where(variance > 1e-20 * squares, variance, np.inf))
    return np.stack([np.sign(scatter.residual) * z, total])


def _units(
    draws: Draws, z: Float[np.ndarray, " row"], df: Float[np.ndarray, " row"]
) -> Float[np.ndarray, "2 unit"]:
    """Each unit's root mean square, and the chance that any unit's is as large."""
    layout = draws.layout
    rows = np.bincount(layout.row_unit)
    squares = np.bincount(layout.row_unit, z**2) / rows
    # Its own values swell the neighbours' sd, which only hides it.
    sites = np.minimum(effective_sites(unit_curves(layout, z)), rows)
    chance = special.fdtrc(sites, np.bincount(layout.row_unit, df) / rows, squares) * len(rows)
    return np.stack([np.sqrt(squares), np.where(rows > 1, chance, 1.0)])
