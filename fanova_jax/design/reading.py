"""Any source of data as one pandas table."""

import os
from typing import Any

import pandas as pd

from fanova_jax.errors import InputError


def read_table(source: Any) -> pd.DataFrame:
    """Read a path, a pandas or Polars frame, or an xarray Dataset as a pandas table."""
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, str | os.PathLike):
        if not os.path.isfile(source):
            raise InputError(f"There is no file {os.fspath(source)!r}.")
        table = pd.read_csv(source, keep_default_na=False, na_values=[""])
        return table.set_axis(pd.RangeIndex(2, len(table) + 2, name="line"))
    library = type(source).__module__.partition(".")[0]
    if library == "polars":
        return pd.DataFrame({name: source[name].to_numpy() for name in source.columns})
    if library == "xarray":
        return source.to_dataframe().reset_index()
    raise InputError(f"Cannot read a table from {type(source).__name__}.")
