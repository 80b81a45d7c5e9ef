"""Times each command in a new process with an empty cache, and then mgcv."""

import argparse
import shlex
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

import fanova_jax as fj
from benchmarks.ordinary.cases import CASES, Command
from benchmarks.peers import mgcv
from benchmarks.processes import failure, run_watched


def run_cases(names: Sequence[str], options: argparse.Namespace) -> Iterator[dict[str, Any]]:
    """The results so far, after each case."""
    if unknown := [name for name in names if name not in CASES]:
        raise fj.InputError(f"There is no case {unknown[0]!r}. They are {', '.join(CASES)}.")
    results: dict[str, Any] = {}
    for name in names or CASES:
        case = CASES[name]
        table = case.table(options.data, options.toy)
        with tempfile.TemporaryDirectory() as folder:
            entry = {"kind": case.kind, "rows": len(table)}
            entry["ours"] = _ours(case, table, Path(folder), options)
            if case.peer and (options.peers is None or "mgcv" in options.peers):
                entry["mgcv"] = mgcv.run(case.peer, table, Path(folder), options.limit)
        results[name] = entry
        yield results


def _ours(
    case: Command, table: pd.DataFrame, folder: Path, options: argparse.Namespace
) -> dict[str, Any]:
    table.to_csv(path := folder / "table.csv", index=False)
    verb, *words = shlex.split(case.words)
    words += ["--out", str(folder / "out"), "--seed", str(options.seed), "--device", options.device]
    words += ["--draws", str(options.draws)] if options.draws else []
    command = [sys.executable, "-m", "fanova_jax", verb, str(path), *words]
    watched = run_watched(command, folder, folder / "cache", options.limit)
    if watched["killed"]:
        return watched | {"status": "stopped", "seconds": options.limit}
    if watched["returncode"]:
        return watched | failure(folder)
    verdict = fj.load(folder / "out" / "fit.nc").verdict
    status = "converged" if verdict.trusted else "not trusted"
    return watched | {
        "status": status,
        "seconds": watched["process_seconds"],
        "problems": verdict.problems,
    }
