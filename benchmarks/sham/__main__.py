"""Deals real curves into sham groups, plants a known effect, and judges the default fit.

Calibration on a model's own prior cannot see that the model is wrong. This can. Welch's intervals
and a permutation test answer the same experiments. The exit status is 1 if a target is missed.
"""

import argparse
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.processes import ROOT
from benchmarks.sham import analyses, scoring, sets
from benchmarks.sham.experiments import DESIGNS
from benchmarks.workloads.parts import MissingData


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.sham", description=__doc__)
    add, usual = parser.add_argument, [name for name in sets.SOURCES if name not in sets.SET_ASIDE]
    aside = f"default: all but {' and '.join(sets.SET_ASIDE)}, which are set aside"
    add("--sets", nargs="+", choices=sets.SOURCES, default=usual, help=aside)
    add("--designs", nargs="+", choices=DESIGNS, default=list(DESIGNS))
    add("--repeats", type=int, default=100, help="experiments for each set and design")
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="folder of real data")
    add("--out", type=Path, help="a folder for the tables and the fits; a rerun goes on from it")
    add("--workers", type=int, help="local processes (default: one a core)")
    add("--draws", type=int, help="for each chain, in place of the default fit")
    add("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.repeats < 2 or options.seed < 0:
        parser.error("--repeats must be at least 2, and --seed at least 0")
    return options


def run(name: str, curves: sets.Curves, options: argparse.Namespace) -> list[dict[str, Any]]:
    """A row for each experiment and measure. An experiment depends on its own labels alone."""
    experiments, models, plains = {}, {}, {}
    for design in options.designs:
        for repeat in range(options.repeats):
            label = f"{name}-{design}-{repeat}"
            random = np.random.default_rng([options.seed, zlib.crc32(label.encode())])
            experiments[label] = design, repeat, (made := DESIGNS[design](curves, random))
            models[label] = analyses.default_model(made, curves)
            plains[label] = analyses.plain_answer(made, random)
    summaries = fj.fit_many(
        models,
        options.workers,
        out=options.out and options.out / "fits",
        summarise=analyses.summarise,
        seed=[repeat for _, repeat, _ in experiments.values()],
        draws=options.draws,
    )
    rows = []
    for label, (design, repeat, made) in experiments.items():
        # Leaving out a failed fit would flatter the rest.
        if isinstance(summary := summaries[label], BaseException):
            raise RuntimeError(f"The fit of {label} failed.") from summary
        plain, where = plains[label], {"set": name, "design": design, "repeat": repeat}
        ours = scoring.measures(analyses.our_answer(summary, curves), plain, made, curves)
        theirs = scoring.measures(plain, plain, made, curves) if plain else {}
        where["trusted"] = bool(summary["trusted"])
        for measure, value in ours.items():
            values = {"measure": measure, "ours": value, "plain": theirs.get(measure, np.nan)}
            rows.append(where | values)
    return rows


def main(arguments: list[str]) -> int:
    options = parse(arguments)
    try:
        pools = {name: sets.load(name, options.data) for name in options.sets}
    except MissingData as error:
        print(error, file=sys.stderr)
        return 2
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", fj.FanovaWarning)  # untrusted fits are counted below
        scores = pd.DataFrame([row for item in pools.items() for row in run(*item, options)])
    aside, tables = scores["set"].isin(sets.SET_ASIDE), []
    for title, part in [("The sets", scores[~aside]), ("The sets put aside", scores[aside])]:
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
