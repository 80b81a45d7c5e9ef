"""Sham experiments on counts and points.

A mean cannot be taken off a count, so whole units are dealt as they are. The groups then differ by
chance alone, and any finding on them is false.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.ordinary.tables import pair_counts
from benchmarks.sham.analyses import any_mark
from benchmarks.workloads.parts import read

MOST_UNITS = 20
# The first group's share of the units.
SHARES = {"equal": 1 / 2, "unequal": 1 / 4}


class Counts(NamedTuple):
    """`dealt` is the column whose values go to one group or the other."""

    table: Callable[[Path], pd.DataFrame]
    dealt: str
    model: Callable[[pd.DataFrame], Any]


def _bikes(table: pd.DataFrame) -> Any:
    options: Any = {"family": "poisson", "kernel": fj.kernels.Circle(24)}
    return fj.Anova("count ~ group", table, over="hour", unit="date", **options)


def _gaze(family: Callable[[str], Any], table: pd.DataFrame) -> Any:
    return fj.Anova("looks ~ group", table, over="ms", unit="child", family=family("n"))


def _pyramidal(table: pd.DataFrame) -> Any:
    options: Any = {"window": (0, 1, 0, 1), "grid": 6}
    return fj.CoxAnova("~ group", table, over=["x", "y"], unit="pattern", **options)


def _diabetes(table: pd.DataFrame) -> Any:
    options: Any = {"family": "poisson", "offset": "chance"}
    return fj.Anova("pairs ~ group + (1 | donor)", table, over="r", unit="image", **options)


def _animate(folder: Path) -> pd.DataFrame:
    return read(folder, "infant_gaze").query("target == 'animate'")


SETS = {
    "hires": Counts(
        lambda folder: read(folder, "bike_hourly").query("workingday == 1"), "date", _bikes
    ),
    "gaze": Counts(_animate, "child", lambda table: _gaze(fj.Binomial, table)),
    "gaze-beta": Counts(_animate, "child", lambda table: _gaze(fj.BetaBinomial, table)),
    "pyramidal": Counts(lambda folder: read(folder, "pyramidal"), "pattern", _pyramidal),
    "diabetes": Counts(partial(pair_counts, toy=False), "donor", _diabetes),
}


def dealt(name: str, table: pd.DataFrame, design: str, random: np.random.Generator) -> pd.DataFrame:
    """The rows of some units, with their sham "group"."""
    units = table[SETS[name].dealt]
    chosen = random.permutation(np.asarray(units.unique()))[:MOST_UNITS]
    first = chosen[: round(SHARES[design] * len(chosen))]
    return table.assign(group=np.where(units.isin(first), "a", "b"))[units.isin(chosen)]


def measures(fit: Any) -> dict[str, float]:
    marks = any_mark(fit.table().loc[["group"]])
    return {"false finding": float(fit.findings("group").any())} | marks
