"""The CSV files of a fit: its ANOVA table, its effects in long form, and any answers."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.display.canvas.selection import Summary, summarise
from fanova_jax.display.figures.comparisons import function_summary
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.multitype.summary import JointPosterior
from fanova_jax.posterior.questions.answers import Answers
from fanova_jax.posterior.questions.ranges import Wording
from fanova_jax.posterior.storage.files import PathLike, atomic_path
from fanova_jax.posterior.summary import Posterior

_LIMITS = [f"{band}_{end}" for band in ("pointwise", "simultaneous") for end in ("lower", "upper")]
STATISTICS = ("mean", "sd", *_LIMITS, "excursion", "finding", "finding_range")
_RENAMED = {"estimate": "mean", "region": "excursion"}
_FORMULA = re.compile(r"\s*[=+\-@]|[\t\r]")
_HARMLESS = re.compile(r"[+-]((\d+\.?\d*|\.\d+)([eE][+-]?\d+)?)?")


def write_table(fit: Posterior, path: PathLike, overwrite: bool = False) -> None:
    """Write `fit.table()` with its ranges, or the coefficients of a model that has no row there."""
    table = fit.table() if isinstance(fit, JointPosterior) else fit.table(ranges=True)
    write_frame((table if len(table) else fit.coefficients()).reset_index(), path, overwrite)


def write_frame(table: pd.DataFrame, path: PathLike, overwrite: bool = False) -> None:
    texts = table.select_dtypes(["object", "string"]).to_numpy().ravel()
    write_csv([table], path, overwrite, words=[*table.columns, *set(texts)])


def write_effects(fit: Posterior, path: PathLike, overwrite: bool = False) -> None:
    """Write a row for each term, level and site, with 95% limits that are joint over the term."""
    names = [name for term in fit.terms for name in fit.effect(term).coords]
    levels = [level for labels in fit.layout.levels.values() for level in labels]
    write_csv(effect_tables(fit), path, overwrite, words=[*fit.terms, *names, *levels])


def effect_tables(fit: Posterior) -> Iterator[pd.DataFrame]:
    """One long table for each term, all with the same columns. Absent cells have no rows."""
    effects = [fit.effect(term) for term in fit.terms]
    headers = _headers(effects, "term")
    for term, effect in zip(fit.terms, effects, strict=True):
        summary = summarise(effect, 0.95, level=0.0) | {"finding": fit.findings(term)}
        table = _long_table(effect, summary, headers).assign(term=term)
        yield table.reindex(columns=["term", *headers.values(), *STATISTICS])


def answer_tables(fit: Posterior, answers: Answers) -> dict[str, pd.DataFrame]:
    """Those that the questions call for: "curves", "pairwise", "features" and "coefficients"."""
    functions = [*answers.functions, *answers.slopes * answers.questions.derivative]
    headers, curves = _headers([function.draws for function in functions], "of", "raw"), []
    columns = [
        "of",
        *headers.values(),
        *(name for name in STATISTICS if name != "excursion"),
        "raw",
    ]
    for function in functions:
        summary = function_summary(fit, function, 0.95, bands=True)
        summary |= {"finding": summary.pop("region")} if "region" in summary else {}
        table = _long_table(function.draws, summary, headers).assign(of=function.title)
        curves.append(table.reindex(columns=columns))
    tables = {
        "curves": pd.concat(curves) if curves else pd.DataFrame(),
        "pairwise": answers.pairs(),
        "features": answers.features(),
    }
    if answers.questions.coefficients:
        tables["coefficients"] = fit.coefficients().reset_index()
    return {name: table for name, table in tables.items() if len(table)}


def _headers(functions: list[xr.DataArray], *taken: str) -> dict[Any, str]:
    """A column's name for each factor and axis."""
    factors = [name for function in functions for name in function.dims[2:-1]]
    axes = [name for function in functions for name in function.coords if name not in SAMPLE]
    headers: dict[Any, str] = {}
    for name in dict.fromkeys([*factors, *axes]):
        others = {*factors, *axes, *headers.values()} - {name}
        headers[name] = free_name(str(name), {*taken, *STATISTICS, *others})
    return headers


def _long_table(draws: xr.DataArray, summary: Summary, headers: dict[Any, str]) -> pd.DataFrame:
    values = flat(draws.to_numpy())
    columns = {_RENAMED.get(name, name): x.to_numpy().ravel() for name, x in summary.items()}
    pieces = [values[:, part].std(0, ddof=1) for part in chunks(*values.shape[::-1])]
    columns["sd"] = np.concatenate(pieces)
    if "finding" in summary:
        wording, signs = (
            Wording(summary["finding"]),
            columns["finding"].reshape(-1, draws.shape[-1]),
        )
        columns["finding_range"] = np.concatenate([wording.each_site(row) for row in signs])
    positions = np.unravel_index(np.arange(values.shape[1]), draws.shape[2:])
    for name in headers.keys() & draws.coords.keys():
        along = draws.dims[2:].index(draws[name].dims[0])
        columns[headers[name]] = draws[name].to_numpy()[positions[along]]
    return pd.DataFrame(columns).dropna(subset="mean")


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
