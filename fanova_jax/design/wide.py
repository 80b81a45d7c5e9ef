"""Wide tables, which have one row for each curve and one column for each site."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.design.columns import listing
from fanova_jax.design.spelling import looks_like_date, looks_like_duration
from fanova_jax.errors import InputError

# After a word, "-" joins ("day-3"); at the start or after "_", "=" or a space it is a sign.
_NUMBERED = re.compile(r"(\D*?)((?:(?<![^\s_=(])-)?\d+(?:[.,]\d+)?(?:[eE][-+]?\d+)?)(\D*)")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBER = {name[:end]: i for i, name in enumerate(_MONTHS.split(), 1) for end in (3, None)}


def site_columns(names: Iterable[Hashable]) -> list[dict[Hashable, Any]]:
    """Each family of columns that are named alike, as t1, t2, t3 are, with the site of each.

    Names may be numbers with a common prefix and suffix, dates, times or English months. A family
    has at least three columns, and the largest comes first.
    """
    families: dict[Any, dict[Hashable, Any]] = defaultdict(dict)
    for name in names:
        text = str(name).strip()
        if looks_like_date(text) or looks_like_duration(text):
            families["time"][name] = text
        elif match := _NUMBERED.fullmatch(text):
            number = match[2].replace(",", ".")
            is_whole = number.lstrip("-").isdigit()
            families[match[1], match[3]][name] = int(number) if is_whole else float(number)
        elif text.lower() in _MONTH_NUMBER:
            families["month"][name] = _MONTH_NUMBER[text.lower()]
    return sorted((f for f in families.values() if len(f) > 2), key=len, reverse=True)


def lengthen(table: pd.DataFrame, over: str, response: str) -> pd.DataFrame:
    """One row for each site of each row, under that row's label."""
    families = site_columns(table.columns)
    if not families:
        raise InputError(
            "A wide table needs three or more columns named after their sites, such as 0.5, 1, 2 "
            f"or t1, t2, t3. The columns: {listing(table.columns, 20)}."
        )
    sites = families[0]
    if len(families) > 1 and 2 * len(families[1]) > len(sites):
        raise InputError(
            f"Either {listing(sites, 3)} or {listing(families[1], 3)} could be the sites of the "
            "wide table. Keep the columns of one response."
        )
    is_site = table.columns.isin(list(sites))
    if is_site.sum() > len(sites):
        repeated = table.columns[is_site & table.columns.duplicated()]
        raise InputError(f"The wide table has several columns for {listing(repeated)}. Keep one.")
    if over == response or {over, response} & set(table.columns[~is_site]):
        raise InputError(f"`wide` must be two new names for columns, not {over!r}, {response!r}.")
    long = table.iloc[np.repeat(np.arange(len(table)), len(sites)), ~is_site]
    long[over] = np.tile(list(sites.values()), len(table))
    long[response] = table.loc[:, is_site].to_numpy().ravel()
    return long
