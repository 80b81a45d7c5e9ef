"""How often a Cox model finds an effect in clustered patterns that have none.

    python benchmarks/false_positives.py [--experiments 40] [--models default paper marks]

Each experiment has two groups of five patterns from one Thomas process, on 6 × 6 cells. "default"
gives each pattern a level and a residual field, and "paper" only a level (Riutort-Mayol et al.,
2025). "marks" is the default model with marks that are independent of the points. An experiment is
clean if the 95% joint regions of its group effect, and of its mark terms, are all empty.
"""

import argparse
import sys
from typing import Any

import numpy as np
import pandas as pd

import fanova_jax as fj

PARENTS, OFFSPRING, SPREAD = 8, 15, 0.06
TARGET = 0.9
MODELS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"kernel": {"residual": None}},
    "marks": {"marks": "size"},
}


def thomas(random: np.random.Generator) -> pd.DataFrame:
    """One pattern in the unit square. Parents also lie outside it, so that it is stationary."""
    reach = 4 * SPREAD
    count = random.poisson(PARENTS * (1 + 2 * reach) ** 2)
    parents = random.uniform(-reach, 1 + reach, (count, 2))
    places = random.normal(parents.repeat(random.poisson(OFFSPRING, count), axis=0), SPREAD)
    table = pd.DataFrame(places[np.all((places > 0) & (places < 1), axis=1)], columns=["x", "y"])
    return table.assign(size=random.lognormal(0, 0.4, len(table)))


def experiment(seed: int, **options: Any) -> Any:
    random = np.random.default_rng(seed)
    patterns = pd.DataFrame({"group": np.repeat(["a", "b"], 5), "plot": range(10)})
    points = pd.concat([thomas(random).assign(plot=plot) for plot in patterns["plot"]])
    where = {"over": ["x", "y"], "window": (0, 1, 0, 1), "grid": 6}
    return fj.CoxAnova("~ group", points, unit="plot", patterns=patterns, **where, **options)


def summarise(fit: Any) -> dict[str, Any]:
    def is_empty(term: str) -> bool:
        return not fj.excursion(fit.effect(term)).any()

    found = {"trusted": fit.verdict.trusted, "group empty": is_empty("group")}
    if "smooth(size)" in fit.terms:
        found["marks empty"] = is_empty("smooth(size)")
        found["group:marks empty"] = is_empty("group:smooth(size)")
        found["mark range"] = float(np.ptp(fit.mark_function().mean(["chain", "draw"]).to_numpy()))
    return found


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--experiments", type=int, default=40)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=["default", "marks"])
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--draws", type=int, default=500)
    parser.add_argument("--workers", type=int, help="local processes (default: one a core)")
    parser.add_argument("--device")
    parser.add_argument("--out", help="a folder for each fit's summary, from which a rerun goes on")
    options = parser.parse_args()
    met = True
    for name in options.models:
        seeds = range(options.experiments)
        results = fj.fit_many(
            {f"{name}-{seed}": experiment(seed, **MODELS[name]) for seed in seeds},
            options.workers,
            out=options.out,
            summarise=summarise,
            seed=seeds,
            chains=options.chains,
            draws=options.draws,
            device=options.device,
        )
        table = pd.DataFrame([row for row in results.values() if isinstance(row, dict)])
        shares = table.select_dtypes(bool).sum() / options.experiments
        print(f"\n{name}: {len(table)} of {options.experiments} experiments were fitted")
        for column, share in shares.items():
            print(f"  {column:<20}{share:>6.0%}")
        if "mark range" in table:
            print(f"  median range of the mean mark function: {table['mark range'].median():.3f}")
        if name != "paper":
            met &= len(table) > 0 and bool((shares.filter(like="empty") >= TARGET).all())
    print(f"\nEach region is to be empty in {TARGET:.0%}, but for the paper's model: ", end="")
    print("met." if met else "NOT met.")
    return int(not met)


if __name__ == "__main__":
    sys.exit(main())
