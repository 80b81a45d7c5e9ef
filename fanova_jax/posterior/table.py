"""The finite-population sds of Kaufman and Sain (2010), and the ANOVA table that sums them up."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float

from fanova_jax.design.structure import TermSpec, flat_levels
from fanova_jax.posterior import predictor
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import BySite, has_residual
from fanova_jax.posterior.questions.parts import site_weights

ByDraw = Float[np.ndarray, " sample"]

COLUMNS = ("df", "sd", "sd_lower", "sd_upper", "variance_share", "nonzero_share")
OF_PARTS = ("level_sd", "level_nonzero", "shape_sd", "shape_nonzero_share")


def finite_sd(draws: Draws, term: TermSpec | None) -> xr.DataArray:
    """sqrt(Σ effect² / df) at each site, for a term or, with None, for the residual."""
    like = draws.effects["mean" if term is None else term.name]
    like = like.isel(dict.fromkeys(like.dims[2:-1], 0), drop=True)
    values = np.empty((draws.count, like.shape[-1]))
    for part, squares in _mean_squares(draws, term):
        values[part] = np.sqrt(squares)
    name = "residual" if term is None else term.name
    return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name=name)


def anova_table(
    draws: Draws,
    findings: Callable[..., xr.DataArray],
    residual_mean_square: Callable[[], ByDraw],
) -> pd.DataFrame:
    """A row for each source of variation among the units, which the grand mean is not."""
    rows, variances = {}, []
    for term in draws.layout.terms[1:]:
        nonzero = marked_sites(findings(term.name)).mean()
        sd = _summary(domain_mean_square(draws, term))
        rows[term.name] = [draws.degrees_of_freedom[term.name], *sd, np.nan, nonzero]
        rows[term.name] += (
            [np.nan] * len(OF_PARTS) if term.smooth else _parts(draws, term, findings)
        )
        variances.append(_variance_over_units(draws, term))
    if has_residual(draws):
        variances.append(residual_mean_square())
        df = draws.degrees_of_freedom.get("residual", len(draws.layout.units))
        rows["residual"] = [df, *_summary(variances[-1]), *[np.nan] * (2 + len(OF_PARTS))]
    table = pd.DataFrame(list(rows.values()), list(rows), [*COLUMNS, *OF_PARTS], dtype=float)
    if rows:
        with np.errstate(invalid="ignore"):
            table["variance_share"] = (np.array(variances) / np.sum(variances, axis=0)).mean(1)
    return table.astype({"df": int}).rename_axis("term")


def marked_sites(signs: xr.DataArray) -> Bool[np.ndarray, " site"]:
    """Where some level has a finding."""
    return np.count_nonzero(signs.to_numpy().reshape(-1, signs.shape[-1]), axis=0) > 0


def _parts(draws: Draws, term: TermSpec, findings: Callable[..., xr.DataArray]) -> list[float]:
    """The columns `OF_PARTS`."""
    weights, squares = site_weights(draws), []
    for _, block in _functions(draws, term):
        shape = block - (level := block @ weights)[..., None]
        squares.append(
            [np.square(level).sum(1), np.einsum("sfp,sfp->s", shape, shape) / len(weights)]
        )
    level_sd, shape_sd = np.sqrt(_per_function(draws, term) * np.hstack(squares)).mean(axis=1)
    in_level = float(findings(term.name, part="level").any())
    return [level_sd, in_level, shape_sd, marked_sites(findings(term.name, part="shape")).mean()]


def _per_function(draws: Draws, term: TermSpec) -> float:
    """What turns a term's sum of squares into its finite-population variance."""
    scale = np.mean(predictor.unit_multipliers(draws.layout, term) ** 2)
    return float(scale / max(draws.degrees_of_freedom[term.name], 1))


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
        yield from predictor.residual_mean_squares(draws)
        return
    scale = _per_function(draws, term)
    for part, block in _functions(draws, term):
        yield part, scale * np.einsum("sfp,sfp->sp", block, block)


def domain_mean_square(draws: Draws, term: TermSpec | None) -> ByDraw:
    pieces = _mean_squares(draws, term)
    return np.concatenate([squares[:, ~np.isnan(squares[0])].mean(1) for _, squares in pieces])


def _variance_over_units(draws: Draws, term: TermSpec) -> ByDraw:
    """The variance over the units of what the term adds to them, averaged over the sites."""
    layout = draws.layout
    if term.smooth is not None:
        cells = flat_levels(layout, term.factors)[layout.row_unit]
        keys = [cells, layout.rows[term.smooth].to_numpy(float)]
        _, rows, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        shares, result = counts / counts.sum(), []
        for part in chunks(draws.count, len(rows)):
            values = predictor.term_at_rows(draws, term, part, rows)
            result.append((values - (values @ shares)[:, None]) ** 2 @ shares)
        return np.concatenate(result)
    cells, multipliers = flat_levels(layout, term.factors), predictor.unit_multipliers(layout, term)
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
