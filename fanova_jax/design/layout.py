"""From a formula and a table to a checked `Layout`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from fanova_jax.design import columns as checked
from fanova_jax.design.columns import as_names, combine, describe_row, first_rows, name_rows
from fanova_jax.design.estimability import check_design
from fanova_jax.design.formula import Formula, parse_formula, smooth_twins
from fanova_jax.design.structure import Layout
from fanova_jax.design.tables.reading import lengthen, read_table, site_columns
from fanova_jax.design.transforms import TRANSFORMS, split_response
from fanova_jax.errors import InputError, check_limit

Names = Sequence[str]
_RESULT_NAMES = frozenset(["chain", "draw", "unit", "mean", "lower", "upper"])


def build_layout(
    formula: str,
    data: Any,
    *,
    over: str | Names,
    unit: str | Names | None = None,
    columns: Names = (),
    unit_columns: Names = (),
    offset: Any = None,
    smooth: str | None = None,
    response: Literal["real", "count"] = "real",
    allow_constant: bool = False,
    random: Names = (),
) -> Layout:
    """Check a table against a formula, and number its units and sites.

    The result's `rows`, given as `data` with the same arguments, give the same layout again. An
    array `offset` becomes their column "offset", and is then to be passed by that name.

    Args:
        formula: see `parse_formula`.
        data: anything that `read_table` reads.
        over: the domain's columns.
        unit: the columns that, with the factors, tell units apart. With None a unit is a cell,
            and one value of each slope's covariate.
        columns: further columns to carry in `rows`.
        unit_columns: numbers or dates that also tell units apart, such as the replicates' time.
        offset: a column's name, a number, or an array as long as the table.
        smooth: the covariate of a second decomposition.
        response: "count" insists on whole numbers from zero up.
        allow_constant: accept a response that never varies.
        random: factors with unconstrained levels, which may lie within another factor's levels
            without being written as nested.
    """
    parsed = parse_formula(formula)
    if parsed.response is None:
        raise InputError(f"The formula {formula!r} has no response. Write it as 'y ~ a * b'.")
    over, unit, unit_columns = as_names(over), as_names(unit), as_names(unit_columns)
    table = read_table(data)
    transform, measured = split_response(parsed.response, table.columns)
    if transform and response == "count":
        raise InputError(
            f"A family of counts has a link of its own, so it takes no {parsed.response!r}. Write "
            f'{measured!r} alone, or use family="gaussian".'
        )
    table, notices = _long_table(table, measured, over)
    _check_roles(table, replace(parsed, response=measured), over, as_names(unit + unit_columns))
    y = _response(table, measured, response, allow_constant)

    observed = ~np.isnan(y)
    if not observed.all():
        notices.append(
            f"Dropped {np.sum(~observed):,} of {len(y):,} rows, where {measured!r} is "
            f"missing: {name_rows(table, ~observed)}."
        )
    given_offset = _offset_values(offset, table)
    whole, table = table, table if observed.all() else table[observed]

    labels = [name for name in unit if name not in unit_columns + parsed.slopes]
    factors = {name: checked.factor(table, name) for name in as_names([*parsed.factors, *labels])}
    used = {name: factor.values for name, factor in factors.items()}
    for name in parsed.factors:
        notices += _lost_levels(whole, observed, name)
    notices += [notice for factor in factors.values() for notice in factor.notices]
    used |= {name: checked.merge_rounding(checked.coordinates(table, name)) for name in over}
    used[measured] = pd.Series(y[observed], index=table.index, name=measured)
    y = TRANSFORMS[transform].checked(used[measured]) if transform else y[observed]
    for name in (*parsed.slopes, *as_names(smooth), *([offset] if isinstance(offset, str) else [])):
        values = pd.Series(checked.numbers(table, name), index=table.index)
        used.setdefault(name, checked.merge_rounding(values) if name in parsed.slopes else values)
    for name in (*unit_columns, *as_names(columns)):
        if name not in used:
            used[name] = checked.covariate(table, name)
    rows = pd.DataFrame({name: values.array for name, values in used.items()}, index=table.index)
    offsets = _offsets(rows, offset, given_offset[observed])

    keys = as_names([*parsed.factors, *unit, *unit_columns, *(() if unit else parsed.slopes)])
    key_codes = [factors[key].codes if key in factors else _ranks(rows[key]) for key in keys]
    row_unit = combine(key_codes, len(rows))
    row_site = combine([_ranks(rows[name]) for name in over], len(rows))
    check_limit("sites", row_site.max() + 1, "The domain", "Thin the sites, or average over cells.")
    place = row_unit * (row_site.max() + 1) + row_site
    order = np.argsort(place, kind="stable")
    if np.any(np.diff(place[order]) == 0):
        raise InputError(_repeated_sites(table, rows, place, keys, over))

    unit_rows, site_rows = first_rows(row_unit), first_rows(row_site)
    units = _units(rows, row_unit, keys, parsed.slopes, skip=(measured, *over))
    levels = {name: factors[name].levels for name in parsed.factors}
    codes = {name: factors[name].codes[unit_rows] for name in parsed.factors}
    random = as_names([*parsed.random, *(name for name in random if name in levels)])
    notices += check_design(parsed.terms, levels, codes, units, random)
    terms = parsed.terms
    if smooth is not None:
        if rows[smooth].nunique() < 2:
            raise InputError(f"Column {smooth!r} is constant, so it has no smooth. Leave it out.")
        terms += smooth_twins(terms, smooth)
    if len({term.name for term in terms}) < len(terms):
        raise InputError(f"Two terms of {formula!r} have the same name. Rename the odd column.")
    site_labels = {name: rows[name].to_numpy()[site_rows] for name in over}
    return Layout(
        response=parsed.response,
        over=over,
        terms=terms,
        levels=levels,
        units=units,
        codes=codes,
        sites=np.column_stack([checked.as_days(values) for values in site_labels.values()]),
        site_labels=site_labels,
        rows=rows.iloc[order],
        row_unit=row_unit[order],
        row_site=row_site[order],
        y=y[order],
        offset=offsets[order],
        notices=tuple(notices),
        random=random,
        transform=transform,
    )


def _long_table(table: pd.DataFrame, response: str, over: Names) -> tuple[pd.DataFrame, list[str]]:
    """A table with neither the response nor the domain, but a column for each site, is wide."""
    is_long = any(checked.matching_columns(table.columns, name) for name in (response, *over))
    if is_long or len(over) != 1 or not (families := site_columns(table.columns)):
        return table, []
    notice = (
        f"Read the table as wide: the columns {checked.listing(families[0], 3)} are the sites of "
        f"{over[0]!r}, and hold {response!r}. To say so yourself, use "
        f"read_table(..., wide=({over[0]!r}, {response!r}))."
    )
    return lengthen(table, over[0], response), [notice]


def _ranks(values: pd.Series) -> np.ndarray:
    return pd.factorize(values, sort=True)[0]


def _check_roles(table: pd.DataFrame, formula: Formula, over: Names, unit: Names) -> None:
    if not over:
        raise InputError("`over` must name the column or columns of the domain, such as the time.")
    roles = {
        "the response": as_names(formula.response),
        "in `over`": over,
        "a factor": formula.factors,
        "in a slope": formula.slopes,
        "in `unit`": unit,
    }
    taken: dict[Any, str] = {}
    for role, names in roles.items():
        for name in names:
            found = checked.find_column(table.columns, name)
            earlier = taken.get(found)
            if earlier and not (role == "in `unit`" and earlier in ("a factor", "in a slope")):
                raise InputError(
                    f"Column {name!r} is both {earlier} and {role}. Use it in one place, and spell "
                    "it in one way."
                )
            taken[found] = role
    # With one column in `over`, the sites' dimension bears its name and "site" is free.
    reserved = _RESULT_NAMES | ({"site"} if len(over) > 1 else set())
    for name in (*formula.factors, *over):
        if name in reserved or (name == "residual" and name in formula.factors):
            raise InputError(
                f"The results use the name {name!r} themselves, so a factor or coordinate cannot. "
                f"Write it as {name.capitalize()!r}, which finds the same column, or rename it."
            )


def _response(table: pd.DataFrame, name: str, kind: str, allow_constant: bool) -> np.ndarray:
    read = checked.counts if kind == "count" else checked.numbers
    y = read(table, name, allow_missing=True)
    if np.isnan(y).all():
        raise InputError(f"Column {name!r} has no values: there is nothing to fit.")
    if not allow_constant and np.nanmin(y) == np.nanmax(y):
        raise InputError(
            f"The response {name!r} is constant ({np.nanmin(y):g} in every row), so there is no "
            "variation to analyse. Check that it is the right column."
        )
    return y


def _lost_levels(table: pd.DataFrame, observed: np.ndarray, name: str) -> list[str]:
    """A notice of the levels that went with the missing responses."""
    values = checked.column(table, name)
    if observed.all() or isinstance(values.dtype, pd.CategoricalDtype):
        return []
    dropped = values[~observed].dropna()
    lost = dropped[~dropped.isin(values[observed].unique())].unique()
    if not len(lost):
        return []
    return [f"Dropped the levels of {name!r} that have no response: {checked.listing(lost)}."]


def _offset_values(offset: Any, table: pd.DataFrame) -> np.ndarray:
    """A number or an array as one value for each row of the table."""
    if offset is None or isinstance(offset, str):
        return np.zeros(len(table))
    try:
        values = np.asarray(offset, dtype=float)
    except (TypeError, ValueError):
        raise InputError("`offset` must be a column's name, a number or an array.") from None
    if values.shape not in ((), (len(table),)):
        raise InputError(
            f"`offset` has shape {values.shape}, but the table has {len(table):,} rows. Give one "
            "value for each row, or a column's name."
        )
    return np.broadcast_to(values, len(table))


def _offsets(rows: pd.DataFrame, offset: Any, given: np.ndarray) -> np.ndarray:
    """Each observed row's offset. An array is also added to `rows`."""
    if isinstance(offset, str):
        return checked.numbers(rows, offset)
    values = checked.numbers(pd.DataFrame({"offset": given}, index=rows.index), "offset")
    if np.ndim(offset):
        if "offset" in rows and not np.array_equal(rows["offset"], values):
            raise InputError("The model uses a column 'offset' and an array `offset`. Rename it.")
        rows["offset"] = values
    return values


def _units(
    rows: pd.DataFrame, row_unit: np.ndarray, keys: Names, slopes: Names, skip: Names
) -> pd.DataFrame:
    first = first_rows(row_unit)
    kept = list(keys)
    for name in [name for name in rows.columns if name not in (*keys, *skip)]:
        codes = pd.factorize(rows[name])[0]
        varies = codes != codes[first][row_unit]
        if not varies.any():
            kept.append(name)
        elif name in slopes:
            at = int(np.argmax(varies))
            pair = np.isin(np.arange(len(rows)), [first[row_unit[at]], at])
            raise InputError(
                f"Column {name!r} of slope({name}) must be constant within a unit, but it varies "
                f"within {describe_row(rows, keys, at)}: see {name_rows(rows, pair)}. A covariate "
                "that varies over the domain goes in `trend` or `smooth`."
            )
    return rows[kept].iloc[first].reset_index(drop=True)


def _repeated_sites(
    table: pd.DataFrame, rows: pd.DataFrame, place: np.ndarray, keys: Names, over: Names
) -> str:
    """The message for two rows at one site of one unit, with any column that would part them."""
    repeats = pd.Series(place).duplicated().to_numpy()
    at = int(np.argmax(repeats))
    place = pd.factorize(place)[0]
    candidates = {}
    for position, name in enumerate(table.columns):
        codes = pd.factorize(table.iloc[:, position].astype("str"), use_na_sentinel=False)[0]
        parts = combine([place, codes], len(rows)).max() + 1 == len(rows)
        if parts and name not in rows and 2 * codes.max() < len(rows):
            candidates[name] = codes.max()
    best = min(candidates, key=candidates.__getitem__, default=None)
    hint = "" if best is None else f" ({best!r} would do)"
    return (
        f"The site {describe_row(rows, over, at)} is repeated within one unit"
        f"{f' ({describe_row(rows, keys, at)})' if keys else ''}, in "
        f"{name_rows(rows, place == place[at])}; {repeats.sum():,} of {len(rows):,} rows repeat an "
        f"earlier one. Name the columns that tell replicates apart in `unit`{hint}, add a missing "
        "coordinate to `over`, or remove the duplicates."
    )
