"""A table of medians and intervals, for draws of single numbers such as a peak's."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.columns import as_days
from fanova_jax.posterior.bands import check_draws
from fanova_jax.posterior.chunks import flat
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.questions.axis import from_days
from fanova_jax.posterior.questions.features import AT_END, AT_START, NEVER, RISES, SMOOTHED

LIMITS = ("median", "lower", "upper")
SHARES = (NEVER, AT_START, AT_END)
MISSING = "missing"


def intervals(draws: xr.DataArray | xr.Dataset, prob: float = 0.95) -> pd.DataFrame:
    """The `median` of each entry of the draws, and its equal-tailed `lower` and `upper` limits.

    Each interval holds by itself. Dates stay dates, and the shares that `peak` and `onset` give are
    columns too. Draws of an onset that never comes count as later than any other, so a limit that
    falls among them is NaN. Other missing draws are left out, and `missing` is then their share.

    Args:
        draws: with dimensions "chain" and "draw". A Dataset's variables follow each other.
        prob: the probability of each interval.
    """
    if isinstance(draws, xr.Dataset):
        tables = {name: intervals(each, prob) for name, each in draws.items()}
        if all(each.ndim == len(SAMPLE) for each in draws.values()):
            return pd.concat(tables.values())
        return pd.concat(tables, names=[free_name("quantity", draws.dims)])
    check_draws(draws, prob)
    draws = draws.transpose(*SAMPLE, ...)
    table = entry_intervals(draws, prob)
    return table.set_axis(_index(draws[0, 0])[table.index])


def entry_intervals(draws: xr.DataArray, prob: float) -> pd.DataFrame:
    """By the entries' positions, without those that do not exist."""
    like, values = draws.isel(dict.fromkeys(SAMPLE, 0), drop=True), flat(as_days(draws.to_numpy()))
    shares = {
        name: like[name].broadcast_like(like).transpose(*like.dims).to_numpy().ravel()
        for name in (*SHARES, RISES, SMOOTHED)
        if name in like.coords and name not in like.dims and (name != SMOOTHED or like[name].any())
    }
    missing = np.isnan(values).mean(axis=0)
    # The coordinate may have outlived its meaning, as in the difference of two onsets.
    censored = np.isclose(shares.get(NEVER, -1), missing)
    if NEVER in shares and not (censored | np.isnan(shares[NEVER])).all():
        shares, censored = {}, np.zeros_like(censored)
    levels = np.array([0.5, (1 - prob) / 2, (1 + prob) / 2])
    limits = _quantiles(values, levels, np.where(censored, 1, 1 - missing))
    columns = dict(zip(LIMITS, from_days(limits, draws.dtype.kind), strict=True)) | shares
    exists = (missing < 1) | censored
    if (missing * ~censored)[exists].any():
        columns[MISSING] = missing
    table = pd.DataFrame(columns)
    return table[exists] if exists.any() else table


def _quantiles(
    values: Float[np.ndarray, "sample entry"],
    levels: Float[np.ndarray, " level"],
    counted: Float[np.ndarray, " entry"],
) -> Float[np.ndarray, "level entry"]:
    """Among the lowest share `counted` of each entry's draws, where NaN is highest."""
    ordered = np.sort(values, axis=0)
    ranks = levels[:, None] * np.maximum(np.round(counted * len(values)) - 1, 0)
    low, high = (np.take_along_axis(ordered, f(ranks).astype(int), 0) for f in (np.floor, np.ceil))
    return low + ranks % 1 * (high - low)


def _index(like: xr.DataArray) -> pd.Index:
    if not like.dims:
        return pd.Index([like.name or "value"])
    levels = [like.get_index(dimension) for dimension in like.dims]
    return pd.MultiIndex.from_product(levels, names=like.dims) if len(levels) > 1 else levels[0]
