"""What a user would type for each file of W7, and the same design for mgcv."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from benchmarks.ordinary import tables
from benchmarks.peers.mgcv import Design
from benchmarks.workloads.parts import read

GAUSSIAN, COUNTS, AT_SCALE, TENTH = "Gaussian", "counts", "at scale", "a tenth"


class Command(NamedTuple):
    """`words` follow `fanova`, with the table left out. Only real Gaussian cases have a `peer`."""

    kind: str
    table: Callable[[Path, bool], pd.DataFrame]
    words: str
    peer: Design | None = None


def _file(name: str, query: str = "") -> Callable[[Path, bool], pd.DataFrame]:
    return lambda folder, toy: read(folder, name).query(query) if query else read(folder, name)


def _curves(table: Callable[[Path, bool], pd.DataFrame], formula: str, design: Design) -> Command:
    words = f'fit "{formula}" --over {design.over} --unit {" ".join(design.unit)}'
    return Command(GAUSSIAN, table, words, design)


TRIALS = 'fit "y ~ group + (1 | subject)" --over t --unit trial'
VISITS = 'fit "y ~ group" --over t --unit person'
TOTALS = 'fit "count ~ group" --over t --unit unit --family poisson --offset log_effort'
CASES = {
    "soybean": _curves(
        _file("soybean"),
        "weight ~ Variety * Year",
        Design("weight", "Time", ("Variety", "Year"), ("Plot",)),
    ),
    "tracts": _curves(
        _file("dti", "visit == 1"), "fa ~ case * sex", Design("fa", "pos", ("case", "sex"), ("id",))
    ),
    "tract-visits": _curves(
        _file("dti"), "fa ~ case + (1 | id)", Design("fa", "pos", ("case",), ("visit",), "id")
    ),
    "cd4": _curves(_file("cd4"), "cd4 ~ 1", Design("cd4", "month", (), ("man",))),
    "erp": _curves(
        _file("erp"),
        "uv ~ visibility + (visibility | id)",
        Design("uv", "ms", ("visibility",), ("emotion", "direction"), "id"),
    ),
    "filtered": _curves(
        _file("simulated_filtered"),
        "angle ~ group * sex",
        Design("angle", "pct", ("group", "sex"), ("subject",)),
    ),
    "heights": _curves(
        _file("berkeley_growth"), "height ~ sex", Design("height", "age", ("sex",), ("child",))
    ),
    "plates": _curves(
        # The blank and control wells have no concentration.
        _file("plate_reader", "concentration.notna() and isolate.notna()"),
        "od ~ substrate * concentration + isolate",
        Design("od", "hour", ("substrate", "concentration", "isolate"), ("plate",)),
    ),
    "walking": _curves(
        _file("walking_speed_grf"),
        "grf ~ speed_class + (speed_class | subject)",
        Design("grf", "stance_pct", ("speed_class",), ("trial",), "subject"),
    ),
    "gaze": Command(
        COUNTS,
        _file("infant_gaze"),
        'fit "looks ~ target + (1 | child)" --over ms --family binomial --trials n',
    ),
    "fixations": Command(
        COUNTS,
        _file("fixations"),
        'cox "~ block + (1 | subject)" --over x y --grid 8 6 --window 112 912 84 684',
    ),
    "pairs": Command(
        COUNTS,
        tables.pair_counts,
        'fit "pairs ~ stage" --over r --unit image --family poisson --offset chance',
    ),
    "bikes": Command(
        COUNTS,
        _file("bike_hourly"),
        'fit "count ~ season * workingday" --over hour --unit date --family poisson --period 24',
    ),
    "pyramidal": Command(
        COUNTS,
        _file("pyramidal"),
        'cox "~ group" --over x y --unit pattern --grid 6 --window 0 1 0 1',
    ),
    "totals": Command(COUNTS, partial(tables.uneven_totals, 0.0), TOTALS),
    "totals-levels": Command(COUNTS, partial(tables.uneven_totals, 0.7), TOTALS),
    "binary": Command(
        COUNTS, tables.binary_visits, 'fit "ill ~ arm" --over visit --unit person --family binomial'
    ),
    "regions": Command(
        COUNTS, tables.regions, 'fit "cases ~ kind + (1 | region)" --over year --family negbin'
    ),
    "trials-tenth": Command(TENTH, partial(tables.trials, 50), TRIALS),
    "trials": Command(AT_SCALE, partial(tables.trials, 500), TRIALS),
    "visits-tenth": Command(TENTH, partial(tables.visits, 500), VISITS),
    "visits": Command(AT_SCALE, partial(tables.visits, 5000), VISITS),
}
