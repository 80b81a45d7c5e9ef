"""NumPyro's NUTS in float64, with a thread for each chain.

The kernel is stepped directly. That spares it the eager set-up of `MCMC.run`, and lets it hand
over its draws at any time.
"""

import dataclasses
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np
import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be limited
from numpyro.infer import NUTS, init_to_value
from threadpoolctl import threadpool_limits

from benchmarks.measure import Run
from benchmarks.peers import pacing
from benchmarks.peers.models import Basis, model_of, starts
from benchmarks.problem import Anova, Arrays, Pair
from benchmarks.worker import Settings


@dataclasses.dataclass
class Chain:
    state: Any
    step: Callable[[Any], tuple[Any, Arrays]]
    warmup: int
    iterations: int = 0
    seconds: float = 0.0
    draws: list[Arrays] = dataclasses.field(default_factory=list)

    def advance(self, deadline: float) -> None:
        while (before := time.perf_counter()) < deadline:
            self.state, draw = self.step(self.state)
            draw = {name: np.asarray(value) for name, value in draw.items()}
            self.iterations += 1
            if self.iterations > self.warmup:
                self.draws.append(draw)
                self.seconds += time.perf_counter() - before


def compiled_chains(
    problem: Anova | Pair, basis: Basis, settings: Settings, warmup: int, positions: Any = None
) -> list[Chain]:
    model = model_of(problem, basis)
    kernel = NUTS(model, init_strategy=init_to_value(values=starts(problem, model)))
    names = [*problem.priors(), "effects", "unit"]

    def step(state: Any) -> tuple[Any, Arrays]:
        state = kernel.sample(state, (), {})
        values = kernel.postprocess_fn((), {})(state.z)
        stats = {"steps": state.num_steps, "diverging": state.diverging}
        return state, {name: values[name] for name in names if name in values} | stats

    start = jax.jit(lambda key, position: kernel.init(key, warmup, position, (), {}))
    keys = jax.random.split(jax.random.PRNGKey(settings.seed), settings.chains)
    states = [start(*chain) for chain in zip(keys, positions or [None] * len(keys), strict=True)]
    # Strong types, so that the state that comes out fits the same program.
    states = jax.device_put(jax.device_get(states))
    program = jax.jit(step).lower(states[0]).compile()
    return [Chain(state, program, warmup) for state in states]


def sample(
    problem: Anova | Pair, make_basis: Callable[[Any], Basis], settings: Settings, started: float
) -> Iterator[Run]:
    kind, _, number = settings.device.partition(":")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    jax.config.update("jax_default_device", jax.devices(kind)[int(number or 0)])
    basis = make_basis(problem)
    chains = compiled_chains(problem, basis, settings, pacing.USUAL_WARMUP)
    begun = time.perf_counter()
    setup = begun - started
    with threadpool_limits(1, user_api="blas"), ThreadPoolExecutor(len(chains)) as pool:

        def advance(deadline: float) -> None:
            list(pool.map(lambda chain: chain.advance(deadline), chains))

        # The run's own beginning is the pilot. If the usual warm-up fits, it simply goes on.
        for deadline in pacing.deadlines(pacing.PILOT_SHARE * settings.limit):
            advance(deadline)
            if all(chain.draws for chain in chains):
                break
        each = (time.perf_counter() - begun) / max(1, min(chain.iterations for chain in chains))
        if (warmup := pacing.warmup_within(settings.limit, each)) < pacing.USUAL_WARMUP:
            positions = [chain.state.z for chain in chains]
            chains = compiled_chains(problem, basis, settings, warmup, positions)
            begun = time.perf_counter()
        for deadline in pacing.deadlines(settings.limit - (time.perf_counter() - begun)):
            advance(deadline)
            seconds = setup + time.perf_counter() - begun
            each_chain = [pacing.stacked(chain.draws) for chain in chains]
            if kept := pacing.trimmed(each_chain, [chain.seconds for chain in chains]):
                draws, sampling = kept
                details = {
                    "warmup": warmup,
                    "leapfrog_steps": float(draws["steps"].mean()),
                    "divergences": int(draws["diverging"].sum()),
                }
                yield Run(problem.quantities(draws), seconds, setup, sampling, details)
