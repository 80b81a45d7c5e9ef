"""Deals real curves into sham groups, plants a known effect, and judges the default fit.

Calibration on a model's own prior cannot see that the model is wrong. This can. Welch's intervals
and a permutation test answer the same experiments. The exit status is 1 if a target is missed.
"""

import argparse
import itertools
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.processes import ROOT
from benchmarks.sham import counts, scoring, sets
from benchmarks.sham.experiments import DESIGNS
from benchmarks.sham.trials import CountTrial, Trial, summaries_of
from benchmarks.workloads.parts import MissingData


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sham", description=__doc__)
    add, usual = parser.add_argument, [name for name in sets.SOURCES if name not in sets.SET_ASIDE]
    aside = f"default: all curves but {' and '.join(sets.SET_ASIDE)}, which are set aside"
    add("--sets", nargs="+", choices=[*sets.SOURCES, *counts.SETS], default=usual, help=aside)
    add("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    add("--repeats", type=int, default=100, help="experiments for each set and design")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="folder of real data")
    add("--out", type=Path, help="a folder for the tables and the answers; a rerun goes on from it")
    add("--workers", type=int, help="local processes (default: one a core)")
    add("--draws", type=int, help="for each chain, in place of the default fit")
    add("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.repeats < 2 or options.seed < 0:
        parser.error("--repeats must be at least 2, and --seed at least 0")
    if counts.SETS.keys() & options.sets and not counts.SHARES.keys() & options.designs:
        parser.error(f"Sets of counts have only the designs {' and '.join(counts.SHARES)}")
    return options


def pool_of(name: str, folder: Path) -> Any:
    return counts.SETS[name].table(folder) if name in counts.SETS else sets.load(name, folder)


def trials_of(options: argparse.Namespace) -> Iterator[Trial]:
    for labels in itertools.product(options.sets, options.designs, range(options.repeats)):
        if labels[0] not in counts.SETS:
            yield Trial(*labels, options.seed, options.draws)
        elif labels[1] in counts.SHARES:
            yield CountTrial(*labels, options.seed, options.draws)


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    try:
        pools = {name: pool_of(name, options.data) for name in options.sets}
    except MissingData as error:
        print(error, file=sys.stderr)
        return 2
    trials = list(trials_of(options))
    summaries = summaries_of(trials, pools, options.workers, options.out)
    scores = pd.DataFrame([row for t in trials for row in t.scores(pools[t.set], summaries[t])])
    aside, counted = (scores["set"].isin(names) for names in (sets.SET_ASIDE, counts.SETS))
    kinds = {"The sets": ~aside & ~counted, "The sets put aside": aside, "The counts": counted}
    tables = []
    for title, part in ((title, scores[rows]) for title, rows in kinds.items()):
        if len(part):
            tables.append(table := scoring.judge(part))
            fits = part.drop_duplicates(["set", "design", "repeat"])["trusted"]
            print(f"\n{title}: {len(fits):,} fits, of which {(~fits).sum():,} were not trusted\n")
            print(table.to_string(index=False, float_format="{:.2f}".format, na_rep="–"))
            table["set aside"] = part["set"].iloc[0] in sets.SET_ASIDE
    if options.out:
        scores.to_csv(options.out / "experiments.csv", index=False)
        pd.concat(tables).to_csv(options.out / "targets.csv", index=False)
    return int(not all(table["met"].all() for table in tables))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
