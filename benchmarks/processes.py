"""Runs a contestant in a process of its own, with a cache, a time limit and a memory gauge."""

import contextlib
import os
import pickle
import signal
import subprocess
import tempfile
import time
from pathlib import Path
from typing import Any

import psutil

from benchmarks.problem import Arrays
from benchmarks.worker import ABSENT, JOB, RESULT, Contestant, Settings

ROOT = Path(__file__).resolve().parents[1]
LOG = "log"


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def environment(cache: Path) -> dict[str, str]:
    """Every tool's compiled code goes to `cache`, so that an empty folder means a cold start."""
    # Without bytecode, a newly installed peer would pay for compiling Python at every import.
    dropped = ("JAX_COMPILATION_CACHE_DIR", "PYTHONDONTWRITEBYTECODE")
    inherited = {name: value for name, value in os.environ.items() if name not in dropped}
    return inherited | {
        "FANOVA_CACHE": str(cache / "fanova"),
        "XDG_CACHE_HOME": str(cache),
        "NUMBA_CACHE_DIR": str(cache / "numba"),
        "PYTENSOR_FLAGS": f"base_compiledir={cache / 'pytensor'}",
    }


def run_contestant(
    python: str, contestant: Contestant, problem: Any, settings: Settings, cache: Path, most: float
) -> tuple[dict[str, Any], Arrays | None]:
    """Its summary and its draws. After `most` seconds it is killed, and its last result counts."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        (folder / JOB).write_bytes(pickle.dumps((contestant, problem, settings)))
        watched = run_watched([python, "-m", "benchmarks.worker", name], folder, cache, most)
        if watched["returncode"] == ABSENT:
            return {"status": "absent"}, None
        if watched["returncode"] and not watched["killed"]:
            return watched | failure(folder), None
        if not (folder / RESULT).exists():
            return watched | {"status": "no draws"}, None
        summary, draws = pickle.loads((folder / RESULT).read_bytes())
    watched["peak_bytes"] = max(watched["peak_bytes"], summary["peak_bytes"])
    return summary | watched, draws


def run_watched(command: list[str], folder: Path, cache: Path, most: float) -> dict[str, Any]:
    """What it used, and how it ended. Its output goes to the `LOG` in `folder`."""
    load = psutil.getloadavg()[0]
    with (folder / LOG).open("w") as log:
        process = subprocess.Popen(
            command,
            cwd=ROOT,
            env=environment(cache),
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        return _watch(process, most) | {"load_before": load, "returncode": process.returncode}


def failure(folder: Path) -> dict[str, str]:
    return {"status": "failed", "error": (folder / LOG).read_text(errors="replace")[-3000:]}


def _watch(process: subprocess.Popen, most: float) -> dict[str, Any]:
    """The peak of resident memory and the CPU time, both summed over the process's children."""
    started, peak, busy, root = time.perf_counter(), 0, {}, psutil.Process(process.pid)
    try:
        while process.poll() is None and time.perf_counter() - started < most:
            with contextlib.suppress(psutil.Error):
                family = [root, *root.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in family))
                busy |= {member.pid: sum(member.cpu_times()[:2]) for member in family}
            time.sleep(0.25)
        killed = process.poll() is None
    finally:
        # Its own session holds only itself and the chains that it started.
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    return {
        "peak_bytes": peak,
        "process_seconds": time.perf_counter() - started,
        "cpu_seconds": sum(busy.values()),
        "killed": killed,
    }
