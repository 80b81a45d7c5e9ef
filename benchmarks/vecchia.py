"""One field's Vecchia likelihood beside GPBoost's, and the growth of its time with the sites.

python benchmarks/vecchia.py [--sites 10000] [--scaling 1000 10000 100000] [--threads 1]
"""

import argparse
import json
import os
import statistics
import time
from collections.abc import Callable, Mapping, Sequence
from importlib import metadata, util
from typing import Any

import jax
import numpy as np

from fanova_jax import Vecchia
from fanova_jax.kernels import Matern, White

NEIGHBOURS = 20
SCALE, LENGTH, NOISE = 1.0, 0.1, 0.3
GENERAL_ORDER = 1.2


def simulate(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Uniform sites on the unit square, and a noisy Matérn field made of 500 random waves."""
    rng = np.random.default_rng(size)
    sites, values = rng.random((size, 2)), NOISE * rng.normal(size=size)
    for _ in range(500):
        frequency = rng.normal(size=2) / np.sqrt(rng.gamma(GENERAL_ORDER) / GENERAL_ORDER) / LENGTH
        values += SCALE * np.sqrt(2 / 500) * np.cos(sites @ frequency + rng.uniform(0, 2 * np.pi))
    return sites, values


def median_seconds(calls: Mapping[str, Callable[[], Any]], repeats: int) -> dict[str, float]:
    """The calls take turns, so that a change in the machine's load falls on all alike.

    Each is run once before it is timed, since a sampler's step finds its data in the cache.
    """
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(repeats):
        for name, call in calls.items():
            jax.block_until_ready(call())
            start = time.perf_counter()
            jax.block_until_ready(call())
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(times) for name, times in seconds.items()}


def our_calls(
    sites: np.ndarray, values: np.ndarray, nu: float
) -> tuple[dict[str, Callable[[], Any]], dict[str, float]]:
    """The negative log likelihood, alone and with its gradient, and the times to set them up.

    The gradient is in the scale, length and noise, and in the order too unless that is 1.5.
    """

    def objective(parameters: jax.Array, geometry: Any, values: jax.Array) -> jax.Array:
        order, scale, length, noise = parameters
        kernel = Matern(nu=nu if nu == 1.5 else order, scale=scale, length=length) + White(noise)
        factor = geometry.factor([kernel], [np.eye(1)])
        quadratic = factor.gram(values[None, None, None])[0, 0]
        return (factor.log_determinant() + quadratic + len(values) * np.log(2 * np.pi)) / 2

    start = time.perf_counter()
    geometry = Vecchia(NEIGHBOURS).prepare(sites, [Matern() + White()])
    prepared = time.perf_counter()
    arguments = jax.device_put((np.array([nu, SCALE, LENGTH, NOISE]), geometry, values))
    value = jax.jit(objective).lower(*arguments).compile()
    both = jax.jit(jax.value_and_grad(objective)).lower(*arguments).compile()
    setup = {
        "prepare_seconds": prepared - start,
        "compile_seconds": time.perf_counter() - prepared,
        "geometry_megabytes": sum(leaf.nbytes for leaf in jax.tree.leaves(geometry)) / 1e6,
    }
    return {
        "value": lambda: value(*arguments),
        "value_and_gradient": lambda: both(*arguments),
    }, setup


def gpboost_call(
    sites: np.ndarray, values: np.ndarray, nu: float, threads: int
) -> Callable[[], float]:
    import gpboost

    model = gpboost.GPModel(
        gp_coords=sites,
        cov_function="matern",
        cov_fct_shape=nu,
        likelihood="gaussian",
        gp_approx="vecchia",
        num_neighbors=NEIGHBOURS,
        num_parallel_threads=threads,
    )
    return lambda: model.neg_log_likelihood(np.array([NOISE**2, SCALE**2, LENGTH]), values)


def beside_gpboost(
    size: int = 10_000, nu: float = GENERAL_ORDER, threads: int = 1, repeats: int = 5
) -> dict[str, Any]:
    """The two likelihoods differ slightly, because GPBoost orders the sites at random."""
    sites, values = simulate(size)
    with jax.enable_x64(True):
        calls, setup = our_calls(sites, values, nu)
        if util.find_spec("gpboost"):
            calls["gpboost_value"] = gpboost_call(sites, values, nu, threads)
        seconds = median_seconds(calls, repeats)
        result = {"sites": size, "nu": nu, **setup, "seconds": seconds}
        result["negative_log_likelihood"] = float(calls["value"]())
    if "gpboost_value" not in calls:
        return {**result, "gpboost": "absent"}
    return {
        **result,
        "gpboost": metadata.version("gpboost"),
        "gpboost_negative_log_likelihood": float(calls["gpboost_value"]()),
        "gpboost_value_over_our_value": seconds["gpboost_value"] / seconds["value"],
        "gpboost_value_over_our_value_and_gradient": (
            seconds["gpboost_value"] / seconds["value_and_gradient"]
        ),
    }


def scaling(sizes: Sequence[int] = (1_000, 10_000, 100_000), repeats: int = 5) -> dict[str, Any]:
    """A step's time at each size, and its ratio to the time at the size before."""
    with jax.enable_x64(True):
        calls, setups = zip(*(our_calls(*simulate(n), GENERAL_ORDER) for n in sizes), strict=True)
        result: dict[str, Any] = {"sites": list(sizes), "setup": list(setups)}
        for name in calls[0]:
            turns = {str(size): by_name[name] for size, by_name in zip(sizes, calls, strict=True)}
            seconds = list(median_seconds(turns, repeats).values())
            result[name] = {
                "seconds": seconds,
                "growth": np.divide(seconds[1:], seconds[:-1]).tolist(),
            }
    return result


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sites", type=int, default=10_000)
    parser.add_argument("--scaling", type=int, nargs="*", default=[1_000, 10_000, 100_000])
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    threads = os.cpu_count() or 1
    if hasattr(os, "sched_setaffinity"):
        # XLA has no setting for its threads; it counts the cores that it may use when it starts.
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[-options.threads :])
        threads = len(os.sched_getaffinity(0))
    result: dict[str, Any] = {"jax": jax.__version__, "threads": threads, "neighbours": NEIGHBOURS}
    result["beside_gpboost"] = [
        beside_gpboost(options.sites, nu, threads, options.repeats) for nu in (GENERAL_ORDER, 1.5)
    ]
    if options.scaling:
        result["scaling"] = scaling(options.scaling, options.repeats)
    print(json.dumps(result, indent=2))


if __name__ == "__main__":
    main()
