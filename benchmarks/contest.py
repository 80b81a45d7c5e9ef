"""Runs one workload: each case for the library, cold and warm, and then for each peer."""

import argparse
import importlib
import math
import sys
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from benchmarks.measure import agreement, coverage
from benchmarks.peers import PEERS
from benchmarks.problem import Arrays
from benchmarks.processes import cores, run_contestant
from benchmarks.targets import Results, converged, covered
from benchmarks.worker import Contestant, Settings
from benchmarks.workloads import MODULES
from benchmarks.workloads.parts import Case

OURS = Contestant("fanova_jax", "benchmarks.ours", ("fanova-jax", "jax", "numpyro"), "fanova_jax")
OUR_LIMIT, MOST_ATTEMPTS, TOY_WANTED = 1200.0, 3, 100
# A peer sizes its own run. It is killed only after twice the limit and this long for compiling.
GRACE = 360.0


def load(name: str) -> Any:
    return importlib.import_module(f"benchmarks.workloads.{MODULES[name]}")


def say(what: str, summary: dict[str, Any]) -> None:
    line = f"{what}: {summary['status']}"
    if "rate" in summary:
        line += ", ESS {ess:.0f} ({slowest}), R-hat {r_hat:.3f}, {seconds:.1f} s".format(**summary)
    print(line, summary.get("error", ""), file=sys.stderr, flush=True)


def more_draws(summary: dict[str, Any], wanted: float, asked: int | None) -> int | None:
    """How many draws should reach the effective size, if they can be had within the limit."""
    factor = max(1.5, 1.3 * wanted / max(1.0, summary["ess"]))
    if factor * summary["seconds"] > OUR_LIMIT:
        return None
    # A default fit that ran on has thinned its draws further than one of a given length does.
    usual = 2 if summary["run"]["method"] == "metropolis" else 1
    lengthened = 1 if asked else max(1, summary["run"]["thinning"] // usual)
    return 250 * math.ceil(summary["draws"] * lengthened * factor / 250)


def run_ours(
    label: str, case: Case, settings: Settings, warm: bool
) -> tuple[dict[str, Any], Arrays | None]:
    """The default fit or, if that falls short, a longer one, each time from an empty cache."""
    summaries: dict[str, Any] = {"shorter": []}
    draws = None
    for attempt in range(1, MOST_ATTEMPTS + 1):
        with tempfile.TemporaryDirectory() as cache:
            job = (sys.executable, OURS, case.build, settings, Path(cache), OUR_LIMIT)
            summary, new = run_contestant(*job)
            say(f"{label}, ours, cold, draws={settings.draws}", summary)
            if new is None:
                return {"cold": summary} | summaries, draws
            summaries["shorter"] += [summaries["cold"]] if "cold" in summaries else []
            summaries["cold"], draws = summary | {"asked": settings.draws}, new
            longer = more_draws(summary, settings.wanted, settings.draws)
            if converged(summary) or longer is None or attempt == MOST_ATTEMPTS:
                if warm:
                    summaries["warm"] = run_contestant(*job)[0] | {"asked": settings.draws}
                    say(f"{label}, ours, warm", summaries["warm"])
                break
        settings = settings._replace(draws=longer)
    return summaries, draws


def run_peer(
    name: str, case: Case, settings: Settings, options: argparse.Namespace, mine: Arrays | None
) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as empty:
        cache, most = (options.peers_cache or Path(empty)).resolve(), 2 * settings.limit + GRACE
        job = (options.peers_python, PEERS[name], case.problem, settings, cache, most)
        summary, draws = run_contestant(*job)
    if draws and mine:
        summary["agreement"] = agreement(mine, draws)
    if draws and case.truth:
        summary["coverage"] = coverage(draws, case.truth)
    return summary


def run_workload(name: str, only: Sequence[str], options: argparse.Namespace) -> Iterator[Results]:
    """The results so far, after each contestant. `only` names cases; none means all."""
    workload = load(name)
    cases = workload.cases(options.data, options.toy)
    if unknown := set(only) - set(cases):
        raise SystemExit(f"{name} has no case {', '.join(unknown)}. It has {', '.join(cases)}.")
    settings = Settings(
        wanted=TOY_WANTED if options.toy else workload.WANTED,
        limit=options.limit,
        seed=options.seed,
        device=options.device,
        # One chain for each core, up to our four, spares a peer all the warm-up that it can.
        chains=min(4, max(2, cores())),
        draws=options.draws,
    )
    results: Results = {"workload": name, "title": workload.TITLE, "toy": options.toy}
    results |= {"settings": settings._asdict(), "cases": {}}

    def judged() -> Results:
        rows = [*workload.targets(results), *covered(results)]
        return results | {"targets": [row.judged() for row in rows]}

    def chosen(peer: str) -> bool:
        return options.peers is None or peer in options.peers

    for label in only or cases:
        case = cases[label]
        summaries, mine = run_ours(f"{name} {label}", case, settings, not options.cold_only)
        if mine and case.truth:
            summaries["cold"]["coverage"] = coverage(mine, case.truth)
        results["cases"][label] = entry = {"ours": summaries, "peers": {}}
        yield judged()
        for peer in filter(chosen, case.peers):
            entry["peers"][peer] = run_peer(peer, case, settings, options, mine)
            say(f"{name} {label}, {peer}", entry["peers"][peer])
            yield judged()
    if hasattr(workload, "likelihoods") and chosen("gpboost"):
        results["likelihoods"] = workload.likelihoods(options.peers_python, options.toy)
        yield judged()
