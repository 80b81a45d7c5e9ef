"""Rows and units that lie far from the others, each judged by a spread that leaves it out."""

import numpy as np
import pandas as pd

from fanova_jax.design.columns import describe_row, name_rows
from fanova_jax.effects.spread.outliers import (
    LISTED,
    lone_outliers,
    row_scores,
    unit_scores,
    unmasked_scores,
)
from fanova_jax.effects.spread.scatter import Scatter, scatter_of
from fanova_jax.errors import InputError
from fanova_jax.posterior import predictor
from fanova_jax.posterior.checks.residuals import mean_residuals, unit_sd
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import free_name
from fanova_jax.posterior.spread import spread_factors

# The chance that clean data have any row, or any unit, named in the verdict.
NAMED = 0.001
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
    scores = row_scores(scatter._replace(residual=scatter.residual / unit_sd(draws)[scatter.unit]))
    usual, gross = (
        unit_scores(layout, scores),
        unmasked_scores(layout, scatter, spread_factors(draws)),
    )
    size, unit_chance = np.where(wild := gross[1] < NAMED, gross, usual)
    (z, _, chance), rows = (
        scores,
        np.flatnonzero(lone_outliers(layout, scores) & ~wild[layout.row_unit]),
    )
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
            f"others{more}. {_remedy(draws, str(kind))} fit.outliers() lists them all."
        )
    return found


def _remedy(draws: Draws, kind: str) -> str:
    if draws.departures is not None:
        return f"The Student tails keep such a {kind} from moving the effects."
    return (
        f"One such {kind} can hide an effect. If it is a mistake, correct it or leave its "
        f'{draws.layout.column!r} empty; if not, use family="student" or --family student.'
    )


def _scatter(draws: Draws) -> Scatter:
    """About the fixed terms; or where they leave nothing, about the fit, with all sites pooled."""
    layout = draws.layout
    if scatter := scatter_of(layout, predictor.trend_columns(draws)):
        return scatter
    residual, one = mean_residuals(draws) + (layout.y - draws.core), np.zeros(1)
    patch, freedom = 0 * layout.row_site, np.ones(len(residual))
    rest = one, one > 0, 1.0, np.empty((len(residual), 0))
    return Scatter(one[None], patch, layout.row_unit, residual, freedom, *rest)
