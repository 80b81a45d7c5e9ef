"""Runs one compiled program for all chains at once, and shows the progress.

On a CPU the chains share one executable on Python threads, so there is no device count to set. On
accelerators they are spread over the devices and vectorised on each. A chain's random numbers come
from its own key, so its draws do not depend on the number of cores.
"""

import functools
import operator
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int, PyTree

from fanova_jax.compiling import in_fixed_order, quickly_compiled, with_priors
from fanova_jax.inference.checkpoint import Journal
from fanova_jax.inference.options import Options
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.runtime import find_devices
from fanova_jax.kernels.arrays import put
from fanova_jax.machine import release_freed_memory, usable_cores

# program(model, shared, chain) → a pytree of arrays, for one chain's arguments.
Program = Callable[[Any, Any, Any], PyTree]
Prepare = Callable[[Any, Any], Any] | None


@functools.cache
def compiled(program: Program, vectorised: bool = False, quickly: bool = False) -> Program:
    """For one chain, or for a batch of them; `quickly` if it is made of many small loops."""

    def run(model: Any, shared: Any, chain: Any) -> PyTree:
        one = functools.partial(program, with_priors(model), shared)
        return jax.vmap(one)(chain) if vectorised else one(chain)

    run.__name__ = program.__name__
    options: dict[str, Any] = {"compiler_options": quickly_compiled()} if quickly else {}
    return eqx.filter_jit(run, **options)


def stacked(trees: Sequence[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def repeat(body: Callable[[Any, Any], Any], carry: Any, inputs: Any, count: Int[Array, ""]) -> Any:
    """`lax.scan` over the first `count` inputs, so that one program serves any count."""
    body = jax.jit(body)  # traced once, for the shapes and for the loop
    length = len(jax.tree.leaves(inputs)[0])

    def row(index: Any) -> Any:
        return jax.tree.map(
            lambda leaf: jax.lax.dynamic_index_in_dim(
                leaf, index, keepdims=False, allow_negative_indices=False
            ),
            inputs,
        )

    def advance(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, output = body(state[0], row(index))
        return carry, jax.tree.map(lambda rows, new: put(rows, index, new), state[1], output)

    shapes = jax.eval_shape(body, carry, row(0))[1]
    outputs = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, advance, (carry, outputs))


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


class Runner:
    """Holds a model on the devices, and runs programs on it."""

    def __init__(self, model: Any, options: Options, quickly: bool = False) -> None:
        self.options, self.quickly = options, quickly
        self.devices = find_devices(options.device)
        self.vectorised = is_accelerator(self.devices[0])
        self.journal = None
        if options.checkpoint is not None:
            settings = [options.seed, options.chains, options.draws, options.warmup, options.method]
            self.journal = Journal(options.checkpoint, [model, repr(settings)])
        self._pool = ThreadPoolExecutor(max(len(usable_cores()), len(self.devices)))
        self._background = ThreadPoolExecutor(2)
        self._warming: dict[Program, Future[Any]] = {}
        self.hold(model)
        release_freed_memory()

    def hold(self, model: Any) -> None:
        arrays, rest = eqx.partition(in_fixed_order(model), eqx.is_array)
        self._models = [eqx.combine(jax.device_put(arrays, on), rest) for on in self.devices]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in (self._pool, self._background):
            pool.shutdown(cancel_futures=True)
        release_freed_memory()

    def each(
        self, program: Program, shared: Any, chains: Sequence[Any], prepare: Prepare = None
    ) -> list[PyTree]:
        """Each chain's results. `prepare` first maps a chain's arguments, without the model."""
        compute = functools.partial(self._compute, program, prepare, shared, chains)
        if self.journal is None:
            return compute()
        done = self.journal.step(lambda: [jax.tree.leaves(result) for result in compute()])
        first = prepare(shared, chains[0]) if prepare else chains[0]
        first = eqx.filter_eval_shape(compiled(program, False), self._models[0], shared, first)
        return [jax.tree.unflatten(jax.tree.structure(first), leaves) for leaves in done]

    def warm(self, program: Program, shared: Any, chain: Any, prepare: Prepare = None) -> None:
        """Compile a program meanwhile. A failure will show again when it is really run."""
        if not self.vectorised:
            self._warming[program] = self.meanwhile(self._call, program, prepare, shared, chain, 0)

    def lower(self, program: Program, shared: Any, chain: Any) -> None:
        """Trace a program now, so that it need not share the interpreter with later ones."""
        if not self.vectorised:
            run: Any = compiled(program, False, self.quickly)
            self._on(0, run.lower, self._models[0], shared, chain)

    def meanwhile(self, function: Callable[..., Any], *arguments: Any) -> Future[Any]:
        """Call it in the background, with a chain's settings, so that they share their traces."""
        return self._background.submit(self._on, 0, function, *arguments)

    def on_all_cores(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        return list(self._pool.map(function, items))

    def chunks(self, label: str, total: int, size: int) -> Iterator[slice]:
        """Consecutive slices of some work, with progress shown."""
        with progress_bar(label, total, self.options.progress) as advance:
            for start in range(0, total, size):
                yield slice(start, min(start + size, total))
                advance(min(size, total - start))

    def _compute(
        self, program: Program, prepare: Prepare, shared: Any, chains: Sequence[Any]
    ) -> list[PyTree]:
        if program in self._warming:  # or it might be compiled twice
            wait([self._warming.pop(program)])
        if self.vectorised and prepare:
            return self._compute(program, None, shared, [prepare(shared, c) for c in chains])
        call, count = functools.partial(self._call, program, prepare, shared), len(self.devices)
        places = [divmod(chain, count) for chain in range(len(chains))]
        if not self.vectorised:
            return list(self._pool.map(call, chains, [device for _, device in places]))
        batches = [stacked(chains[device::count]) for device in range(min(count, len(chains)))]
        done = list(self._pool.map(call, batches, range(count)))
        return [jax.tree.map(operator.itemgetter(lane), done[device]) for lane, device in places]

    def _call(self, program: Program, prepare: Prepare, shared: Any, chain: Any, on: int) -> PyTree:
        chain = self._on(on, prepare, shared, chain) if prepare else chain
        run = compiled(program, self.vectorised, self.quickly)
        result = self._on(on, run, self._models[on], shared, chain)
        return jax.tree.map(np.asarray, result)

    def _on(self, device: int, function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(True), jax.default_device(self.devices[device]):
            return function(*arguments)
