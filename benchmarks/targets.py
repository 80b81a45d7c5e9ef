"""Measured ratios beside their targets. Wherever there is a choice, it goes the peer's way."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from benchmarks.measure import FEWEST_TO_JUDGE
from benchmarks.peers import PEERS

# {"cases": {case: {"ours": {"cold": summary, "warm": summary}, "peers": {peer: summary}}}}
Results = dict[str, Any]
# True values are correlated, so the share in their 95% intervals varies more than a binomial one.
LEAST_COVERAGE = 0.8
UNMIXED_R_HAT = 1.2


class Target(NamedTuple):
    """`sound` is whether our runs converged, and `firm` whether the peers' rates can be judged."""

    what: str
    value: float | None
    sense: str
    bound: float
    unit: str = "×"
    note: str = ""
    sound: bool = True
    firm: bool = True

    def verdict(self) -> str:
        if self.value is None:
            return "not measured"
        if not self.sound:
            return "not met: our run did not converge"
        if not (self.value >= self.bound if self.sense == "≥" else self.value <= self.bound):
            return "not met"
        return "met" if self.firm else "met, provisionally"

    def judged(self) -> dict[str, Any]:
        return self._asdict() | {"verdict": self.verdict()}


def ours(results: Results, case: str, cache: str = "cold") -> dict[str, Any]:
    """Our summary, or nothing if there are no draws."""
    summary = results["cases"].get(case, {}).get("ours", {}).get(cache, {})
    return summary if "rate" in summary else {}


def converged(*summaries: dict[str, Any]) -> bool:
    return all(summary.get("status") == "converged" for summary in summaries)


def peer_rate(summary: dict[str, Any], cache: str) -> float:
    """A peer stopped early pays for neither set-up nor warm-up, and a warm one no set-up."""
    if not converged(summary):
        return summary["rate_while_sampling"]
    return summary["rate" if cache == "cold" else "rate_without_setup"]


def speed(
    results: Results, case: str, peers: Sequence[str], bound: float, cache: str = "cold"
) -> Target:
    """Our effective draws a second over the best of the peers'."""
    mine, entries = ours(results, case, cache), results["cases"].get(case, {}).get("peers", {})
    entries = {name: entries.get(name, {"status": "not run"}) for name in peers}
    rates = {name: peer_rate(entry, cache) for name, entry in entries.items() if entry.get("rate")}
    notes = [
        f"{PEERS[n].title}: {entry['status']}" for n, entry in entries.items() if n not in rates
    ]
    against = ", ".join(PEERS[name].title for name in peers)
    what = f"{case}, {cache}: our rate over {'the best of ' * (len(peers) > 1)}{against}"
    if not (mine and rates):
        return Target(what, None, "≥", bound, note="; ".join(notes))
    best = max(rates, key=rates.__getitem__)
    unmixed = [
        name
        for name in rates
        if entries[name]["ess"] < FEWEST_TO_JUDGE or entries[name]["r_hat"] > UNMIXED_R_HAT
    ]
    notes += [f"{PEERS[name].title} had not mixed, so its rate is rough" for name in unmixed]
    how = "its whole run" if cache == "cold" else "its run less its set-up"
    how = how if converged(entries[best]) else "stopped early, so its sampling alone"
    note = "; ".join([f"against {PEERS[best].title}, {how}", *notes])
    ratio = mine["rate"] / rates[best]
    return Target(what, ratio, "≥", bound, note=note, sound=converged(mine), firm=not notes)


def memory(results: Results, case: str, gigabytes: float) -> Target:
    mine = ours(results, case)
    peak = mine["peak_bytes"] / 1e9 if mine else None
    return Target(f"{case}: our peak memory", peak, "≤", gigabytes, " GB", sound=converged(mine))


def between(
    results: Results, measure: str, case: str, other: str, sense: str, bound: float
) -> list[Target]:
    """Our `measure` in one case over that in another, with each state of the cache."""
    rows = []
    for cache in ("cold", "warm"):
        a, b = ours(results, case, cache), ours(results, other, cache)
        ratio = a[measure] / b[measure] if a and b.get(measure) else None
        what = f"{case} over {other}, {cache}: our {measure}"
        rows.append(Target(what, ratio, sense, bound, sound=converged(a, b)))
    return rows


def covered(results: Results) -> list[Target]:
    """A row for each case that has a truth."""
    summaries = {case: ours(results, case) for case in results["cases"]}
    return [
        Target(
            f"{case}: true values within our 95% intervals",
            100 * summary["coverage"]["share"],
            "≥",
            100 * LEAST_COVERAGE,
            "%",
            f"of {summary['coverage']['quantities']}",
        )
        for case, summary in summaries.items()
        if "coverage" in summary
    ]
