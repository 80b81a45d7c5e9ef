"""A workload's results as JSON, as Markdown tables and as a figure."""

import contextlib
import datetime
import json
import platform
from collections.abc import Iterator, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from matplotlib.figure import Figure

from benchmarks.peers import PEERS
from benchmarks.processes import cores
from benchmarks.targets import Results

BLUE, GREY = "#0072B2", "#777777"


def machine(device: str, command: Sequence[str]) -> dict[str, Any]:
    from fanova_jax.inference.runtime import find_devices

    processor = platform.processor() or platform.machine()
    with contextlib.suppress(OSError, IndexError):
        line = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0]
        processor = line.strip("\t: ")
    packages = ("fanova-jax", "jax", "numpyro", "numpy", "scipy")
    return {
        "command": " ".join(["python -m benchmarks", *command]),
        "date": datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds"),
        "processor": processor,
        "cores": cores(),
        "memory_bytes": psutil.virtual_memory().total,
        "device": find_devices(device)[0].device_kind,
        "system": f"{platform.system()} {platform.machine()}",
        "load_before": psutil.getloadavg()[0],
        "versions": {"python": platform.python_version()}
        | {name: metadata.version(name) for name in packages},
    }


def number(value: float | None) -> str:
    if value is None:
        return ""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def contestants(results: Results) -> Iterator[tuple[str, str, dict[str, Any]]]:
    for case, entry in results["cases"].items():
        for cache in ("cold", "warm"):
            if cache in entry["ours"]:
                yield case, f"fanova_jax, {cache}", entry["ours"][cache]
        for peer, summary in entry["peers"].items():
            yield case, PEERS[peer].title, summary


def targets_table(targets: Sequence[dict[str, Any]]) -> str:
    rows = [
        [
            row["what"],
            "" if row["value"] is None else number(row["value"]) + row["unit"],
            f"{row['sense']} {row['bound']:g}{row['unit']}",
            row["verdict"],
            row["note"],
        ]
        for row in targets
    ]
    return table(["Measure", "Measured", "Target", "Result", "Note"], rows)


def _runs(results: Results) -> str:
    keys = ("seconds", "setup_seconds", "ess", "rate", "rate_while_sampling")
    rows = [
        [
            case,
            title,
            run["status"] + (f", draws={run['asked']}" if run.get("asked") else ""),
            "{chains} × ({warmup} + {draws})".format(**run) if "rate" in run else "",
            *(number(run.get(key)) for key in keys),
            f"{run['r_hat']:.3f}" if "rate" in run else "",
            number(run["peak_bytes"] / 1e9) if "peak_bytes" in run else "",
        ]
        for case, title, run in contestants(results)
    ]
    header = ["Case", "Contestant", "Status", "Chains × (warm-up + draws)", "Seconds", "Set-up"]
    return table([*header, "Least ESS", "ESS/s", "ESS/s, sampling alone", "R-hat", "GB"], rows)


def _agreement(results: Results) -> str:
    keys = ("largest_in_errors", "rms_in_errors", "largest_in_sds", "median_in_sds")
    rows = [
        [
            case,
            title,
            *(f"{agreed[key]:.2f}" for key in keys),
            "{:.2f} to {:.2f}".format(*agreed["sd_ratios"]),
            agreed["verdict"],
        ]
        for case, title, summary in contestants(results)
        if (agreed := summary.get("agreement"))
    ]
    header = ["Case", "Peer", "Means' largest gap, in Monte Carlo errors", "Root mean square"]
    header += ["Largest, in posterior sds", "Median", "Its sds over ours", "Result"]
    return table(header, rows) if rows else ""


def hardware(results: Results) -> str:
    host = results["machine"]
    versions = dict(host["versions"])
    for _, _, summary in contestants({"cases": results.get("cases", {})}):
        versions = summary.get("versions", {}) | versions
    listed = ", ".join(f"{name} {version}" for name, version in sorted(versions.items()))
    toy = " **At toy size: these figures only show that the command runs.**" * results["toy"]
    return (
        f"`{host['command']}` on {host['cores']} cores of {host['processor']} (device: "
        f"{host['device']}), with a load of {host['load_before']:.1f} before it; {listed}.{toy}"
    )


def markdown(results: Results) -> str:
    wanted, limit = (results["settings"][key] for key in ("wanted", "limit"))
    rule = (
        f"A run has converged at a least bulk ESS of {wanted:,} with R-hat under 1.01. A peer has "
        f"{limit:g} s for warm-up and sampling. The rate of one that was stopped is taken over its "
        "sampling alone, which a longer run exceeds only if a longer warm-up tunes it better."
    )
    title = f"## {results['workload']}: {results['title']}"
    blocks = [title, targets_table(results["targets"]), _runs(results), _agreement(results), rule]
    return "\n\n".join(filter(None, [*blocks, hardware(results)])) + "\n"


def figure(results: Results) -> Figure:
    rows = list(contestants(results))
    drawing = Figure(figsize=(8, 1.8 + 0.3 * len(rows)), layout="constrained")
    axes, labels = drawing.subplots(), []
    for height, (case, title, run) in enumerate(rows):
        status = "" if run["status"] == "converged" else f" ({run['status']})"
        labels.append(f"{case}: " * (len(results["cases"]) > 1) + title + status)
        if run.get("rate"):
            colour = BLUE if title.startswith("fanova") else GREY
            rates = [run["rate"], run.get("rate_while_sampling", run["rate"])]
            axes.plot(rates, [height] * 2, "o-", color=colour, markerfacecolor="white")
            axes.plot(rates[0], height, "o", color=colour)
    axes.set_yticks(range(len(rows)), labels)
    axes.set(xscale="log", ylim=(len(rows) - 0.5, -0.5))
    axes.set_xlabel("least effective draws a second\n(filled: whole run; hollow: sampling alone)")
    low, high = np.log10(axes.get_xlim())
    axes.set_xlim(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    drawing.suptitle(f"{results['workload']}: {results['title']}", fontsize="medium")
    return drawing


def write(stem: Path, results: Results, text: str, drawing: Figure) -> None:
    stem.parent.mkdir(parents=True, exist_ok=True)
    # Strict JSON has no infinity, which is the R-hat of a chain that never moved.
    strict = json.loads(json.dumps(results, default=float), parse_constant=lambda _: None)
    stem.with_suffix(".json").write_text(json.dumps(strict, indent=1) + "\n")
    stem.with_suffix(".md").write_text(text, encoding="utf-8")
    drawing.savefig(stem.with_suffix(".png"), dpi=150)
