"""The real curves, less their cells' means, so that what is left differs by chance alone."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float

from benchmarks.workloads.parts import read

MOST_SITES = 32


class Curves(NamedTuple):
    """A pool of deviations about one mean curve. `period` is that of a circular domain."""

    sites: Float[np.ndarray, " site"]
    mean: Float[np.ndarray, " site"]
    deviations: Float[np.ndarray, "unit site"]
    period: float | None = None

    @property
    def sd(self) -> Float[np.ndarray, " site"]:
        return self.deviations.std(axis=0, ddof=1)


class Source(NamedTuple):
    """Rows that share a cell, a unit and a site are averaged. `prepare` comes before that."""

    file: str
    response: str
    over: str
    cell: tuple[str, ...]
    unit: tuple[str, ...]
    prepare: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table
    period: float | None = None


def _by_harvest(table: pd.DataFrame) -> pd.DataFrame:
    """The days differ by year, so the first eight harvests are lined up by their number."""
    return table.assign(Time=table.groupby("Year")["Time"].rank("dense")).query("Time <= 8")


SOURCES = {
    "soybean": Source("soybean", "weight", "Time", ("Variety", "Year"), ("Plot",), _by_harvest),
    "plates": Source(
        "plate_reader",
        "od",
        "hour",
        ("substrate", "concentration", "isolate"),
        ("plate", "well"),
        lambda table: table.dropna(subset="isolate"),
    ),
    "erp": Source("erp", "uv", "ms", ("visibility",), ("id",)),
    "bikes": Source("bike_hourly", "count", "hour", ("season", "workingday"), ("date",)),
    "pseudomonas": Source(
        "pseudomonas_growth", "od", "hours", ("acid", "ph", "acid_mm"), ("batch", "rep")
    ),
    "weather": Source(
        "canadian_weather_monthly", "temp_c", "month", ("region",), ("station",), period=12.0
    ),
    "heights": Source("berkeley_growth", "height", "age", ("sex",), ("child",)),
    "walking": Source("walking_speed_grf", "grf", "stance_pct", ("speed_class",), ("subject",)),
    "tracts": Source(
        "dti", "fa", "pos", ("case", "sex"), ("id",), lambda table: table.query("visit == 1")
    ),
    "winters": Source("eurocordex_ceu_djf", "tas", "year", ("gcm",), ("rcm",)),
}
# These judge a design of the model once it is fixed, and must take no part in choosing it.
SET_ASIDE = ("tracts", "winters")


def load(name: str, folder: Path) -> Curves:
    source = SOURCES[name]
    return pool(source.prepare(read(folder, source.file)), source)


def pool(table: pd.DataFrame, source: Source) -> Curves:
    """Whole curves at evenly thinned sites. A cell of n is rescaled by sqrt(n / (n − 1))."""
    keys = [*source.cell, *source.unit, source.over]
    wide = table.groupby(keys, dropna=False)[source.response].mean().unstack(source.over)
    kept = np.unique(np.linspace(0, wide.shape[1] - 1, MOST_SITES).round().astype(int))
    wide = wide.iloc[:, kept].dropna()
    cells = wide.reset_index().groupby(list(source.cell), dropna=False).ngroup().to_numpy()
    size = np.bincount(cells)[cells, None]
    centred = (wide - wide.groupby(cells).transform("mean")).to_numpy()
    replicated = size[:, 0] > 1
    deviations = centred[replicated] * np.sqrt(size[replicated] / (size[replicated] - 1))
    return Curves(wide.columns.to_numpy(float), wide.mean().to_numpy(), deviations, source.period)
