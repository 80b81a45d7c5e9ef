"""Reads and checks the sites and rows at which a prediction is asked for."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.design.tables.reading import read_table
from fanova_jax.errors import InputError, check_memory, warn
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.levels import Independent
from fanova_jax.labels import ABSENT, find_levels, label_key
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.solvers.spectral import Spectral

KINDS = ("mean", "observation", "link")
LEFT_OUT, NEW = -1, -2
Rows = Float[np.ndarray, "row column"]


def as_table(given: Any) -> pd.DataFrame:
    """A table of any kind, or a dict of columns in which a single value stands for all rows."""
    if isinstance(given, dict):
        try:
            given = pd.DataFrame(given, index=None if any(map(np.ndim, given.values())) else [0])
        except ValueError as error:
            raise InputError(f"The new columns make no table: {error}.") from None
    return read_table(given)


def new_rows(given: Any, kind: str, draws: Draws) -> pd.DataFrame:
    if kind not in KINDS:
        raise InputError(f"kind must be one of {', '.join(map(repr, KINDS))}, not {kind!r}.")
    table = as_table(given)
    remedy = "Predict fewer rows at a time: that changes no row's draws."
    check_memory(40.0 * draws.count * len(table), f"Predicting {len(table):,} rows", remedy)
    return table


def log_area(table: pd.DataFrame) -> Float[np.ndarray, " row"]:
    """Without a column "area", a point pattern is predicted for an area of one."""
    if not has_column(table, "area"):
        return np.zeros(len(table))
    area = checked.numbers(table, "area")
    checked.refuse(checked.column(table, "area"), area <= 0, "no area", "Leave the row out.")
    return np.log(area)


def has_column(table: pd.DataFrame, name: str) -> bool:
    return bool(checked.matching_columns(table.columns, name))


def read_sites(fitted: Fitted, kernel: Kernel, table: pd.DataFrame) -> Rows:
    """With an error where the solver does not reach, and a notice where the kernel does not."""
    layout = fitted.draws.layout
    columns = [checked.coordinates(table, name) for name in layout.over]
    for name, values in zip(layout.over, columns, strict=True):
        kinds = [
            {"M": "dates", "m": "durations"}.get(column.dtype.kind, "numbers")
            for column in (values, layout.site_labels[name])
        ]
        if kinds[0] != kinds[1]:
            raise InputError(f"Column {name!r} has {kinds[0]}, but was fitted as {kinds[1]}.")
    sites = np.column_stack([checked.as_days(values) for values in columns])
    if isinstance(fitted.solver, Spectral):
        _check_reach(layout, fitted.solver, fitted.wraps, table, sites)
    _notice_far_sites(layout, kernel, table, sites)
    return sites


def _check_reach(
    layout: Layout, solver: Spectral, wraps: bool, table: pd.DataFrame, sites: Rows
) -> None:
    """A spectral solver's fields exist only inside its box."""
    share = solver.padding / (2 if wraps else 1)
    for axis, name in enumerate(layout.over):
        known = layout.sites[:, axis]
        low, high = known.min() - share * np.ptp(known), known.max() + share * np.ptp(known)
        limits = f"{low:.6g} to {high:.6g}"
        if layout.site_labels[name].dtype.kind == "M":
            limits = " to ".join(str(np.datetime64(int(days), "D")) for days in (low, high))
        outside = max(known.min() - sites[:, axis].min(), sites[:, axis].max() - known.max())
        needed = np.ceil(outside / (np.ptp(known) or 1.0) * (2 if wraps else 1))
        wider = Spectral(max(float(needed), 2 * solver.padding, 1.0), solver.basis).as_advice()
        checked.refuse(
            checked.column(table, name),
            (sites[:, axis] < low) | (sites[:, axis] > high),
            f"a site beyond the range of the spectral basis, {limits}",
            f'Check the units, or fit with solver="vecchia" or {wider}.',
        )


class RowLevels(NamedTuple):
    """For each factor, each row's level: its position, LEFT_OUT or NEW; and its label as text."""

    codes: dict[str, Int[np.ndarray, " row"]]
    labels: dict[str, np.ndarray]
    random: frozenset[str]


def label_keys(values: Any) -> np.ndarray:
    """Each row's `label_key`."""
    codes, distinct = pd.factorize(pd.Series(values), use_na_sentinel=False)
    return np.array([label_key(label) for label in distinct])[codes]


def read_levels(
    layout: Layout, kernels: Mapping[str, Any] | None, table: pd.DataFrame
) -> RowLevels:
    rules = dict.fromkeys(layout.random, Independent()) | dict(kernels or {})
    random = frozenset(name for name, rule in rules.items() if isinstance(rule, Independent))
    codes, labels = {}, {}
    for name, levels in layout.levels.items():
        if not has_column(table, name):
            codes[name], labels[name] = np.full(len(table), LEFT_OUT), np.full(len(table), "")
            continue
        values = checked.factor(table, name).values
        asked, known = label_keys(values), label_keys(levels)
        distinct, which = np.unique(asked, return_inverse=True)
        found = find_levels(distinct, known)
        codes[name] = np.where(found == ABSENT, NEW, found)[which]
        labels[name] = np.where(codes[name] == NEW, asked, known[np.maximum(codes[name], 0)])
        remedy = (
            f"The levels are {checked.listing(levels, 30)}. Only an Independent factor can take a "
            "new one; leave the column out to average over its levels."
        )
        checked.refuse(values, (codes[name] == NEW) & (name not in random), "a new level", remedy)
    return RowLevels(codes, labels, random)


class Curves(NamedTuple):
    """The distinct functions of one term that the rows ask for.

    Attributes:
        of_row: each row's curve.
        weights: each curve as an average of the term's own.
        new: for each curve, the labels of its new levels; empty if it has none. The weights of
            such a curve are those of a known level, whose prior it shares.
    """

    of_row: Int[np.ndarray, " row"]
    weights: Float[np.ndarray, "curve level"]
    new: list[tuple[str, ...]]


def term_curves(
    term: TermSpec, exists: np.ndarray, levels: RowLevels, table: pd.DataFrame
) -> Curves:
    """A factor that is left out is averaged: over its levels, or if random over its population."""
    ranks = [np.unique(levels.labels[name], return_inverse=True)[1] for name in term.factors]
    index = checked.combine(ranks, len(table))
    grid = np.indices(exists.shape).reshape(len(term.factors), exists.size)
    weights, new = [], []
    for row in checked.first_rows(index):
        codes = {name: levels.codes[name][row] for name in term.factors}
        chosen, unknown = exists.ravel(), []
        # Fixed factors first: a random level that never occurs with them is a new one.
        for name in sorted(codes, key=levels.random.__contains__):
            index_of = grid[term.factors.index(name)]
            matches = chosen & (index_of == codes[name])
            if codes[name] == LEFT_OUT:
                continue
            if not matches.any() and name in levels.random:
                matches = chosen & (index_of == index_of[chosen][0])
                unknown += [name]
            if not matches.any():
                given = ", ".join(f"{k}={levels.labels[k][row]}" for k in codes if codes[k] >= 0)
                raise InputError(
                    f"The nested term {term.name!r} has no {given}, which "
                    f"{checked.name_rows(table, index == index[row])} asks for. Give a combination "
                    "that the data have, or leave the inner factor out."
                )
            chosen = matches
        averaged = any(codes[name] == LEFT_OUT for name in levels.random & codes.keys())
        weights.append(chosen / chosen.sum() * (not averaged))
        naming = [k for k in codes if k in levels.random or k in term.outer] if unknown else []
        new.append(tuple(f"{k}={levels.labels[k][row]}" for k in naming))
    return Curves(index, np.array(weights), new)


def _notice_far_sites(layout: Layout, kernel: Kernel, table: pd.DataFrame, sites: Rows) -> None:
    """A site that the kernel wraps back among the data, as a circle does, is not far."""
    new, known = (np.asarray(kernel.embed(points)) for points in (sites, layout.sites))
    far = _beyond(sites, layout.sites) & _beyond(new, known).any(axis=1, keepdims=True)
    for axis, name in enumerate(layout.over):
        ends = layout.site_labels[name][np.argsort(layout.sites[:, axis])[[0, -1]]]
        _notice(table, far[:, axis], name, ends, "The effects there are the prior's.")


def notice_far_values(table: pd.DataFrame, names: Sequence[str], new: Rows, known: Rows) -> None:
    """For the regressors of a trend, and a slope's covariate."""
    for name, far, seen in zip(names, _beyond(new, known).T, known.T, strict=True):
        _notice(table, far, name, [seen.min(), seen.max()], "Its effect is extrapolated.")


def _beyond(new: Rows, known: Rows) -> Bool[np.ndarray, "row column"]:
    """Further outside the known values' range than that range is wide."""
    low, high = known.min(axis=0), known.max(axis=0)
    reach = high - low + 1e-6 * np.abs(known).max(axis=0)
    return (new < low - reach) | (new > high + reach)


def _notice(
    table: pd.DataFrame, far: np.ndarray, name: str, ends: Sequence | np.ndarray, result: str
) -> None:
    if far.any():
        low, high = (f"{end:.6g}" if isinstance(end, float) else end for end in ends)
        warn(
            f"{name!r} lies far outside the data, which run from {low} to {high}, in "
            f"{checked.name_rows(table, far)}. {result} Check that the units are the data's."
        )
