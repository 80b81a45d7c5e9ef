"""One contestant's process: `python -m benchmarks.worker FOLDER` runs the job that lies there.

The job and the result are pickles that this benchmark wrote itself, in a private folder.
"""

import contextlib
import dataclasses
import importlib
import pickle
import sys
import time
from importlib import metadata, util
from pathlib import Path
from typing import NamedTuple

from benchmarks.measure import summarise

JOB, RESULT, ABSENT = "job.pickle", "result.pickle", 3


class Settings(NamedTuple):
    """`limit` is the seconds of warm-up and sampling, and `wanted` the effective size to reach."""

    wanted: float
    limit: float
    seed: int
    device: str
    chains: int
    draws: int | None = None


class Contestant(NamedTuple):
    """`module` has runs(problem, settings, started), which yields ever longer `Run`s."""

    title: str
    module: str
    packages: tuple[str, ...]
    imports: str


def high_water_mark() -> int:
    """This process's peak of resident bytes, which polling from outside can miss; Linux only."""
    with contextlib.suppress(OSError, IndexError):
        return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    return 0


def main(folder: Path) -> None:
    started = time.perf_counter()
    contestant, problem, settings = pickle.loads((folder / JOB).read_bytes())
    if not all(util.find_spec(name) for name in contestant.imports.split()):
        sys.exit(ABSENT)
    runs = importlib.import_module(contestant.module).runs(problem, settings, started)
    with contextlib.closing(runs):
        for run in runs:
            versions = {name: metadata.version(name) for name in contestant.packages}
            details = run.details | {"versions": versions, "peak_bytes": high_water_mark()}
            summary = summarise(dataclasses.replace(run, details=details), settings.wanted)
            # Renamed into place, so that a process stopped at any moment leaves its last result.
            (folder / "partial").write_bytes(pickle.dumps((summary, run.draws)))
            (folder / "partial").replace(folder / RESULT)
            if summary["status"] == "converged":
                break


if __name__ == "__main__":
    main(Path(sys.argv[1]))
