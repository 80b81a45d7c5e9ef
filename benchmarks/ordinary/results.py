"""The times of W7 beside their targets, as tables and a figure."""

import statistics
from typing import Any

from matplotlib.figure import Figure

from benchmarks import report
from benchmarks.ordinary.cases import AT_SCALE, CASES, COUNTS, GAUSSIAN
from benchmarks.targets import Target, converged

# {case: {"kind": …, "rows": …, "ours": summary, "mgcv": summary}}
Runs = dict[str, dict[str, Any]]
MOST_SECONDS = {GAUSSIAN: 45, COUNTS: 60, AT_SCALE: 120}
MEDIAN_SECONDS, MOST_GIGABYTES, MOST_GROWTH = 15, 2, 10
# We must be ahead wherever mgcv needs so many seconds.
SLOW_PEER = 10
TITLE = "W7: ordinary data, from the file to the report"


def targets(runs: Runs) -> list[Target]:
    rows = [row for name in runs for row in _of_case(name, runs)]
    gaussian = [runs.get(n, {}).get("ours", {}) for n, c in CASES.items() if c.kind == GAUSSIAN]
    times = [run["seconds"] for run in gaussian if "seconds" in run]
    median = statistics.median(times) if len(times) == len(gaussian) else None
    what = "the Gaussian cases' median"
    return [*rows, Target(what, median, "≤", MEDIAN_SECONDS, " s", sound=converged(*gaussian))]


def _of_case(name: str, runs: Runs) -> list[Target]:
    kind, ours, peer = runs[name]["kind"], runs[name]["ours"], runs[name].get("mgcv", {})
    if kind not in MOST_SECONDS:
        return []
    seconds, sound = ours.get("seconds"), converged(ours)
    rows = [Target(f"{name}: our time", seconds, "≤", MOST_SECONDS[kind], " s", sound=sound)]
    if peer.get("seconds", 0) >= SLOW_PEER:
        bounded = sound and peer["status"] == "stopped"
        note = "mgcv was stopped, so the ratio is at least this" * bounded
        ratio = seconds and peer["seconds"] / seconds
        rows.append(Target(f"{name}: mgcv's time over ours", ratio, "≥", 1, "×", note, sound))
    if kind == AT_SCALE:
        peak, tenth = ours["peak_bytes"] / 1e9, runs.get(f"{name}-tenth", {}).get("ours", {})
        growth = seconds / tenth["seconds"] if seconds and "seconds" in tenth else None
        what, both = f"{name}: our time over a tenth's", converged(ours, tenth)
        rows.append(Target(what, growth, "≤", MOST_GROWTH, sound=both))
        rows.append(Target(f"{name}: our memory", peak, "≤", MOST_GIGABYTES, " GB", sound=sound))
    return rows


def markdown(results: dict[str, Any]) -> str:
    def cells(run: dict[str, Any]) -> list[str]:
        peak = run["peak_bytes"] / 1e9 if "peak_bytes" in run else None
        return [run.get("status", ""), report.number(run.get("seconds")), report.number(peak)]

    runs: Runs = results["runs"]
    rows = [
        [name, run["kind"], f"{run['rows']:,}", *cells(run["ours"]), *cells(run.get("mgcv", {}))]
        for name, run in runs.items()
    ]
    header = ["Case", "Kind", "Rows", "fanova_jax", "Seconds", "GB", "mgcv", "Seconds", "GB"]
    peers = [run["mgcv"] for run in runs.values() if "blas" in run.get("mgcv", {})]
    method = "Ours is a new process with an empty cache; mgcv's time is that of `bam` alone."
    method += " It is mgcv {version}, on {blas}.".format(**peers[0]) if peers else ""
    judged = [row.judged() for row in targets(runs)]
    blocks = [f"## {TITLE}", report.targets_table(judged), report.table(header, rows), method]
    return "\n\n".join([*blocks, report.hardware(results)]) + "\n"


def figure(results: dict[str, Any]) -> Figure:
    runs: Runs = results["runs"]
    drawing = Figure(figsize=(7, 1.8 + 0.3 * len(runs)), layout="constrained")
    axes = drawing.subplots()
    for key, label, colour in [("ours", "fanova_jax", report.BLUE), ("mgcv", "mgcv", report.GREY)]:
        axes.plot([], [], "o", color=colour, label=label)
        for height, run in enumerate(entry.get(key, {}) for entry in runs.values()):
            if "seconds" in run:
                face = colour if run["status"] in ("converged", "done") else "white"
                axes.plot(run["seconds"], height, "o", color=colour, markerfacecolor=face)
    axes.set_yticks(range(len(runs)), list(runs))
    axes.set(xscale="log", xlim=(0.1, 2000), ylim=(len(runs) - 0.5, -0.5))
    axes.set_xlabel("seconds (hollow: stopped, or not trusted)")
    axes.xaxis.set_major_formatter("{x:g}")
    axes.grid(alpha=0.3)
    drawing.legend(loc="outside lower center", ncols=2, frameon=False)
    drawing.suptitle(TITLE, fontsize="medium")
    return drawing
