"""Which patterns there are, empty ones included, and each one's factors and window."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fanova_jax.design import columns as checked
from fanova_jax.design.points.windows import Window, Windows
from fanova_jax.design.tables.reading import read_table
from fanova_jax.errors import InputError
from fanova_jax.labels import label_key

Names = Sequence[str]
# The share of the other patterns that should reach a typical pattern's centre.
_LEAST_OVERLAP = 0.2


@dataclass(frozen=True, eq=False)
class Patterns:
    """A sorted `table` of the patterns' labels, their `windows`, and the pattern `of_point`."""

    table: pd.DataFrame
    windows: list[Window]
    of_point: Int[np.ndarray, " point"]
    notices: list[str]

    def name(self, pattern: int) -> str:
        """Words such as " of plot=3", or none if there is a single unlabelled pattern."""
        labels = checked.describe_row(self.table, self.table.columns, pattern)
        return f" of {labels}" if labels else ""


def find_patterns(
    points: pd.DataFrame, by: Names, unit: Names, listed: Any, windows: Windows
) -> Patterns:
    """The patterns are those `listed`, or else those that have points or a window of their own."""
    keys = checked.as_names([*by, *unit])
    notices: list[str] = []
    window_columns = _window_columns(windows, by, unit)
    if listed is None:
        labels = _labels(points, keys)
        table = labels.drop_duplicates() if keys else pd.DataFrame(index=[0])
        if window_columns and set(window_columns) == set(keys):
            table = _with_empty(table, windows, window_columns, notices)
    else:
        table = _listed(listed, keys)
        # A factor that the points lack comes from `patterns`, through the unit.
        present = [k for k in keys if k in unit or checked.matching_columns(points.columns, k)]
        labels = _labels(points, present)
        if len(set(row_keys(table, present))) < len(table):
            absent = [key for key in keys if key not in present]
            raise InputError(
                f"The points have no column {checked.listing(absent)}, and their other columns do "
                "not say which row of `patterns` they belong to. Add it, or name a `unit`."
            )
    if len(table) == 0:
        raise InputError("There are no points and no patterns: there is nothing to fit.")
    order = checked.combine([checked.factor(table, key).codes for key in keys], len(table))
    table = table.iloc[np.argsort(order)].reset_index(drop=True)
    for key in keys:
        if isinstance(table[key].dtype, pd.CategoricalDtype):
            table[key] = table[key].cat.remove_unused_categories()

    of_point = match_rows(labels, table, list(labels.columns))
    if np.any(of_point < 0):
        example = checked.describe_row(labels, labels.columns, int(np.argmin(of_point)))
        raise InputError(
            f"The points in {checked.name_rows(points, of_point < 0)} belong to no row of "
            f"`patterns` (the first has {example}). List every pattern there, with the same labels."
        )
    matched = _own_windows(table, windows, window_columns, notices)
    return Patterns(table, matched, of_point, notices)


def frame_notices(
    found: Patterns,
    places: Float[np.ndarray, "point axis"],
    pattern: Int[np.ndarray, " point"],
    replicated: bool,
) -> list[str]:
    """Says so where the patterns lie apart, as images do in the coordinates of their slides."""
    boxes = {"windows": [(window.lower, window.upper) for window in found.windows]}
    if replicated:
        groups = (places[rows] for rows in checked.group_rows(pattern, len(found.windows)))
        boxes["points"] = [(g.min(axis=0), g.max(axis=0)) for g in groups if len(g) >= 10]
    for kind, corners in boxes.items():
        if len(corners) < 2:
            continue
        lower, upper = np.swapaxes(corners[:: 1 + len(corners) // 300], 0, 1)
        centres = (lower + upper)[:, None] / 2
        others = ((lower <= centres) & (centres <= upper)).all(axis=-1).sum(axis=1) - 1
        if np.median(others) < _LEAST_OVERLAP * (len(lower) - 1):
            return [
                f"The patterns share no frame: their {kind} hardly overlap, so at most places one "
                "pattern alone informs the effects. If each has coordinates of its own, as an "
                "image on a slide has, subtract each pattern's corner from its points and window."
            ]
    return []


def row_keys(table: pd.DataFrame, names: Names) -> list[tuple[str, ...]]:
    """Each row's labels, in the form that they are matched by."""
    keys = [[label_key(label) for label in table[name]] for name in names]
    return list(zip(*keys, strict=True)) if names else [()] * len(table)


def match_rows(
    table: pd.DataFrame, reference: pd.DataFrame, names: Names
) -> Int[np.ndarray, " row"]:
    """For each row, the row of `reference` with the same labels, or -1."""
    group = checked.combine([pd.factorize(table[name])[0] for name in names], len(table))
    position = {key: i for i, key in enumerate(row_keys(reference, names))}
    distinct = row_keys(table.iloc[checked.first_rows(group)], names)
    return np.array([position.get(key, -1) for key in distinct], dtype=int)[group]


def _labels(table: pd.DataFrame, names: Names) -> pd.DataFrame:
    values = {name: checked.factor(table, name).values.array for name in names}
    return pd.DataFrame(values, index=table.index)


def _listed(source: Any, keys: Names) -> pd.DataFrame:
    if not keys:
        raise InputError("`patterns` lists the units: name the column that labels them in `unit`.")
    try:
        return _labels(read_table(source), keys).drop_duplicates()
    except InputError as error:
        raise InputError(f"In `patterns`: {error}") from None


def _window_columns(windows: Windows, by: Names, unit: Names) -> tuple[str, ...]:
    """The columns that a dict's keys stand for: the unit's, or the factors and then the unit's."""
    if windows.columns is not None:
        return windows.columns
    lengths = {len(key) for key in windows.by_key}
    for names in (tuple(unit), checked.as_names([*by, *unit])):
        if lengths == {len(names)}:
            return names
    raise InputError(
        "The keys of `window` must be the patterns' values of `unit` "
        f"({checked.listing(unit) or 'which is not given'}), or tuples of their factors and those."
    )


def _with_empty(
    table: pd.DataFrame, windows: Windows, columns: Names, notices: list[str]
) -> pd.DataFrame:
    offered = pd.DataFrame(list(windows.by_key), columns=list(columns))
    empty = offered[match_rows(offered, table, columns) < 0]
    if empty.empty:
        return table
    notices.append(
        f"{len(empty):,} of the windows have no points, and count as empty patterns: "
        f"{_listing(row_keys(empty, columns))}. To leave them out, list the others in `patterns`."
    )
    joined = _labels(pd.concat([table, empty]) if len(table) else empty, list(table.columns))
    for name, kind in table.dtypes.items():
        if isinstance(kind, pd.CategoricalDtype):
            levels = kind.categories.union(joined[name].unique(), sort=False)
            joined[name] = pd.Categorical(joined[name], levels, ordered=True)
    return joined


def _own_windows(
    table: pd.DataFrame, windows: Windows, columns: Names, notices: list[str]
) -> list[Window]:
    offered = {tuple(map(label_key, key)): window for key, window in windows.by_key.items()}
    wanted = row_keys(table, columns)
    if lacking := [key for key in dict.fromkeys(wanted) if key not in offered]:
        raise InputError(
            f"There is no window for {', '.join(columns)} = {_listing(lacking)}. The windows are "
            f"for {_listing(list(offered))}."
        )
    if spare := sorted(offered.keys() - set(wanted)):
        notices.append(
            f"Left out {len(spare):,} of the windows, which belong to no known pattern: "
            f"{_listing(spare)}. If they are empty patterns, list them with their factors in "
            "`patterns`, so that they count."
        )
    return [offered[key] for key in wanted]


def _listing(keys: Sequence[tuple[str, ...]]) -> str:
    return checked.listing(key[0] if len(key) == 1 else key for key in keys)
