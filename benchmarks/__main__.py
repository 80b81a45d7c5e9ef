"""Runs workloads beside their peers, and writes JSON, Markdown tables and a figure for each.

The measure is the least bulk effective size, over all hyperparameters and a fixed spread of the
effects, for each second from data to draws, with imports and compilation included. That of W7 is
the seconds from the file to the report.
"""

import argparse
import compileall
import os
import shutil
import signal
import sys
from pathlib import Path

from benchmarks import contest, report
from benchmarks.ordinary import results as ordinary
from benchmarks.ordinary.runs import run_cases
from benchmarks.peers import PEERS
from benchmarks.processes import ROOT
from benchmarks.workloads import MODULES
from benchmarks.workloads.parts import MissingData
from fanova_jax import InputError


def parse(arguments: list[str]) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("workloads", nargs="+", help="W1 to W7, some of their cases as W4:sparse,dense, or scaling")
    add(
        "--peers",
        nargs="*",
        choices=[*PEERS, "gpboost", "mgcv"],
        help="only these; with no name, none",
    )
    add("--peers-python", default=sys.executable, help="a Python that has the `peers` extra")
    add("--peers-cache", type=Path, help="keep the peers' compiled code here, to their advantage")
    limit = "a peer's seconds for warm-up and sampling; in W7, for any whole run, ours too"
    add("--limit", type=float, default=1200, help=limit)
    add("--data", type=Path, default=ROOT.parent / "shared" / "data", help="folder of real data")
    add("--device", default="cpu", help="for us and NumPyro, such as gpu; the rest use the CPU")
    add("--out", type=Path, default=ROOT / "benchmarks" / "results", help="folder for the results")
    add("--draws", type=int, help="our draws for each chain, in place of the default fit")
    add("--cold-only", action="store_true", help="leave out our second fit, with a warm cache")
    add("--toy", action="store_true", help="tiny data, to see that everything runs")
    add("--seed", type=int, default=0, help="the samplers'; the data are always the same")
    options = parser.parse_args(arguments)
    for name in options.workloads:
        if name.partition(":")[0] not in [*MODULES, "W7", "scaling"]:
            parser.error(
                f"there is no workload {name!r}; they are {', '.join(MODULES)}, W7 and scaling"
            )
    if not 0 < options.limit < float("inf"):
        parser.error("--limit must be a positive number of seconds")
    if not (python := shutil.which(options.peers_python)):
        parser.error(f"--peers-python: {options.peers_python} is not a program")
    options.peers_python = os.path.abspath(python)
    return options


def run(request: str, options: argparse.Namespace, arguments: list[str]) -> str:
    """Writes the files after each contestant, and returns the last tables."""
    name, _, cases = request.partition(":")
    stem = options.out / request.replace(":", "-").replace(",", "-")
    machine = {"machine": report.machine(options.device, arguments), "toy": options.toy}
    if name == "scaling":
        from benchmarks import scaling

        results = {"curves": scaling.measure(options.device, options.toy)} | machine
        report.write(stem, results, text := scaling.markdown(results), scaling.figure(results))
        return text
    chosen = cases.split(",") if cases else []
    if name == "W7":
        for runs in run_cases(chosen, options):
            results = {"runs": runs} | machine
            report.write(
                stem, results, text := ordinary.markdown(results), ordinary.figure(results)
            )
        return text
    for partial in contest.run_workload(name, chosen, options):
        results = partial | machine
        report.write(stem, results, text := report.markdown(results), report.figure(results))
    return text


def main(arguments: list[str]) -> int:
    options, status = parse(arguments), 0
    # This process only looks at the device, and must leave its memory to the contestants.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # As pip has done for all that is not installed in place, the peers among them.
    compileall.compile_dir(ROOT / "fanova_jax", quiet=2)
    # Leaving by an exception also stops the contestant, which has a session of its own.
    signal.signal(signal.SIGTERM, lambda number, frame: sys.exit(128 + number))
    for request in options.workloads:
        try:
            print(run(request, options, arguments), flush=True)
        except (MissingData, InputError) as error:
            print(f"{request}: {error}", file=sys.stderr)
            status = 2
    return status


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
