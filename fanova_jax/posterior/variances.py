"""Finite-population standard deviations (Kaufman and Sain 2010), and the ANOVA table."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.structure import TermSpec, flat_levels
from fanova_jax.posterior.bands import excursion
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import (
    sample_count,
    term_at_rows,
    unit_multipliers,
)
from fanova_jax.posterior.residuals import BySite, has_residual, residual_mean_squares

ByDraw = Float[np.ndarray, " sample"]

COLUMNS = ("df", "sd", "sd_lower", "sd_upper", "variance_share", "nonzero_share")


def finite_sd(draws: Draws, term: TermSpec | None) -> xr.DataArray:
    """sqrt(Σ effect² / df) at each site, for a term or, with None, for the residual."""
    like = draws.effects["mean" if term is None else term.name]
    like = like.isel(dict.fromkeys(like.dims[2:-1], 0), drop=True)
    values = np.empty((sample_count(draws), like.shape[-1]))
    for part, squares in _mean_squares(draws, term):
        values[part] = np.sqrt(squares)
    name = "residual" if term is None else term.name
    return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name=name)


def anova_table(draws: Draws) -> pd.DataFrame:
    """A row for each source of variation among the units, which the grand mean is not."""
    rows, variances = {}, []
    for term in draws.layout.terms[1:]:
        signs = excursion(draws.effects[term.name]).to_numpy()
        nonzero = signs.reshape(-1, signs.shape[-1]).any(0).mean()
        sd = _summary(_domain_mean_square(draws, term))
        rows[term.name] = [draws.degrees_of_freedom[term.name], *sd, np.nan, nonzero]
        variances.append(_variance_over_units(draws, term))
    if has_residual(draws):
        variances.append(_domain_mean_square(draws, None))
        df = draws.degrees_of_freedom.get("residual", len(draws.layout.units))
        rows["residual"] = [df, *_summary(variances[-1]), np.nan, np.nan]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(COLUMNS), dtype=float)
    if rows:
        with np.errstate(invalid="ignore"):
            table["variance_share"] = (np.array(variances) / np.sum(variances, axis=0)).mean(1)
    return table.astype({"df": int}).rename_axis("term")


def _summary(squares: ByDraw) -> list[float]:
    sd = np.sqrt(squares)
    return [sd.mean(), *np.quantile(sd, [0.025, 0.975])]


def _functions(draws: Draws, term: TermSpec) -> Iterator[tuple[slice, np.ndarray]]:
    """A few draws at a time as (sample, function, site), with zero for cells that do not exist."""
    effect = draws.effects[term.name]
    values = flat(effect.to_numpy())
    absent = np.isnan(values[0])
    for part in chunks(*values.shape):
        block = np.where(absent, 0, values[part]) if absent.any() else values[part]
        yield part, block.reshape(len(block), -1, effect.shape[-1])


def _mean_squares(draws: Draws, term: TermSpec | None) -> Iterator[tuple[slice, BySite]]:
    if term is None:
        yield from residual_mean_squares(draws)
        return
    scale = np.mean(unit_multipliers(draws.layout, term) ** 2)
    scale /= max(draws.degrees_of_freedom[term.name], 1)
    for part, block in _functions(draws, term):
        yield part, scale * np.einsum("sfp,sfp->sp", block, block)


def _domain_mean_square(draws: Draws, term: TermSpec | None) -> ByDraw:
    pieces = _mean_squares(draws, term)
    return np.concatenate([squares[:, ~np.isnan(squares[0])].mean(1) for _, squares in pieces])


def _variance_over_units(draws: Draws, term: TermSpec) -> ByDraw:
    """The variance over the units of what the term adds to them, averaged over the sites."""
    layout = draws.layout
    if term.smooth is not None:
        keys = [
            flat_levels(layout, term.factors)[layout.row_unit],
            layout.rows[term.smooth].to_numpy(float),
        ]
        _, rows, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        shares, result = counts / counts.sum(), []
        for part in chunks(sample_count(draws), len(rows)):
            values = term_at_rows(draws, term, part, rows)
            result.append((values - (values @ shares)[:, None]) ** 2 @ shares)
        return np.concatenate(result)
    cells, multipliers = flat_levels(layout, term.factors), unit_multipliers(layout, term)
    *_, sites = shape = draws.effects[term.name].shape[2:]
    first, second = (
        np.bincount(cells, multipliers**power, int(np.prod(shape[:-1]))) / len(cells)
        for power in (1, 2)
    )
    result = [
        np.einsum("sfp,sfp->sf", block, block) @ second - np.square(first @ block).sum(1)
        for _, block in _functions(draws, term)
    ]
    return np.maximum(np.concatenate(result), 0) / sites
