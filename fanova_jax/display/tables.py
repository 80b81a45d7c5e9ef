"""The CSV files of a fit: its ANOVA table, and its effects in long form."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.display.canvas.selection import summarise
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.storage.files import PathLike, atomic_path
from fanova_jax.posterior.summary import Posterior

_LIMITS = [f"{band}_{end}" for band in ("pointwise", "simultaneous") for end in ("lower", "upper")]
STATISTICS = ("mean", "sd", *_LIMITS, "excursion", "finding")
_RENAMED = {"estimate": "mean", "region": "excursion"}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_HARMLESS = re.compile(r"[+-]((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)?")


def write_table(fit: Posterior, path: PathLike, overwrite: bool = False) -> None:
    """Write `fit.table()`, or the coefficients of a model that has no row there."""
    table = (fit.table() if len(fit.table()) else fit.coefficients()).reset_index()
    write_csv([table], path, overwrite, words=table.iloc[:, 0])


def write_effects(fit: Posterior, path: PathLike, overwrite: bool = False) -> None:
    """Write a row for each term, level and site, with 95% limits that are joint over the term."""
    names = [name for term in fit.terms for name in fit.effect(term).coords]
    levels = [level for labels in fit.layout.levels.values() for level in labels]
    write_csv(effect_tables(fit), path, overwrite, words=[*fit.terms, *names, *levels])


def effect_tables(fit: Posterior) -> Iterator[pd.DataFrame]:
    """One long table for each term, all with the same columns. Absent cells have no rows."""
    effects = [fit.effect(term) for term in fit.terms]
    factors = [name for effect in effects for name in effect.dims[2:-1]]
    axes = [name for effect in effects for name in effect.coords if name not in SAMPLE]
    headers: dict[Any, str] = {}
    for name in dict.fromkeys([*factors, *axes]):
        others = {*factors, *axes, *headers.values()} - {name}
        headers[name] = free_name(str(name), {"term", *STATISTICS, *others})
    for term, effect in zip(fit.terms, effects, strict=True):
        summary = summarise(effect, 0.95, level=0.0) | {"finding": fit.findings(term)}
        values = flat(effect.to_numpy())
        columns = {_RENAMED.get(name, name): x.to_numpy().ravel() for name, x in summary.items()}
        pieces = [values[:, part].std(0, ddof=1) for part in chunks(*values.shape[::-1])]
        columns["sd"] = np.concatenate(pieces)
        positions = np.unravel_index(np.arange(values.shape[1]), effect.shape[2:])
        for name in headers.keys() & effect.coords.keys():
            along = effect.dims[2:].index(effect[name].dims[0])
            columns[headers[name]] = effect[name].to_numpy()[positions[along]]
        table = pd.DataFrame({"term": term, **columns}).dropna(subset="mean")
        yield table.reindex(columns=["term", *headers.values(), *STATISTICS])


def write_csv(
    tables: Iterable[pd.DataFrame], path: PathLike, overwrite: bool, *, words: Iterable[Any]
) -> None:
    """Write tables of the same columns end to end, so that a spreadsheet reads text as text.

    Excel takes UTF-8 for a legacy code page unless it starts with a byte-order mark, which some
    programs take for a letter. So the mark is written only if one of the user's `words` needs it.
    """
    encoding = "utf-8" if all(str(word).isascii() for word in words) else "utf-8-sig"
    with (
        atomic_path(path, overwrite) as temporary,
        temporary.open("w", encoding=encoding, newline="") as file,
    ):
        for index, table in enumerate(tables):
            table = table.copy()
            for name in table.select_dtypes(["object", "string"]):
                table[name] = table[name].map({x: as_text(x) for x in table[name].unique()})
            header = [as_text(name) for name in table.columns] if index == 0 else False
            table.to_csv(file, index=False, header=header, lineterminator="\r\n")


def as_text(value: Any) -> Any:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    risky = isinstance(value, str) and _FORMULA.match(value) and not _HARMLESS.fullmatch(value)
    return f"'{value}" if risky else value
