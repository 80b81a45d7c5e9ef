"""Runs one compiled step for all chains at once.

On a CPU the chains share one executable on Python threads, so there is no device count to set. On
accelerators they are spread over the devices and vectorised on each. A step takes its random
numbers as arguments, which keeps the generator out of the compiled program and makes the draws
independent of the number of cores.
"""

import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from fanova_jax.compiling import in_fixed_order, with_priors
from fanova_jax.inference.checkpoint import Journal
from fanova_jax.inference.options import Options
from fanova_jax.inference.progress import progress_bar
from fanova_jax.inference.runtime import find_devices, usable_cores

# step(model, shared, own) → a sequence of arrays; `own` is one chain's.
StepFunction = Callable[[Any, Any, Any], Sequence[Array]]


@functools.cache
def compiled(step: StepFunction, vectorised: bool = False) -> Any:
    """The step as one program, for one chain or for a batch of them."""

    def run(model: Any, shared: Any, own: Any) -> Sequence[Array]:
        one = functools.partial(step, with_priors(model), shared)
        return jax.vmap(one)(own) if vectorised else one(own)

    run.__name__ = step.__name__
    return eqx.filter_jit(run)


def repeat(body: Callable[[Any, Any], Any], carry: Any, inputs: Any, count: Int[Array, ""]) -> Any:
    """`lax.scan` over the first `count` inputs, so that one program serves any count."""
    body = jax.jit(body)  # traced once, for the shapes and for the loop
    length = len(jax.tree.leaves(inputs)[0])

    def row(index: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[index], inputs)

    def advance(index: Array, state: tuple[Any, Any]) -> tuple[Any, Any]:
        carry, output = body(state[0], row(index))
        return carry, jax.tree.map(lambda rows, new: rows.at[index].set(new), state[1], output)

    shapes = jax.eval_shape(body, carry, row(0))[1]
    outputs = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)
    return jax.lax.fori_loop(0, count, advance, (carry, outputs))


def padded(array: np.ndarray, length: int) -> np.ndarray:
    """The array with rows of zeros added."""
    if len(array) == length:
        return array
    return np.concatenate([array, np.zeros((length - len(array), *array.shape[1:]), array.dtype)])


def is_accelerator(device: jax.Device) -> bool:
    return device.platform != "cpu"


class Runner:
    """Holds a model on the devices, and runs steps on it."""

    def __init__(self, model: Any, options: Options) -> None:
        self.options = options
        self.devices = find_devices(options.device)
        self.vectorised = is_accelerator(self.devices[0])
        self.journal = None
        if options.checkpoint is not None:
            settings = [options.seed, options.chains, options.draws, options.warmup, options.method]
            self.journal = Journal(options.checkpoint, [model, repr(settings)])
        self._pool = ThreadPoolExecutor(max(len(usable_cores()), len(self.devices)))
        self._background = ThreadPoolExecutor(1)
        self.hold(model)

    def hold(self, model: Any) -> None:
        arrays, rest = eqx.partition(in_fixed_order(model), eqx.is_array)
        self._models = [
            eqx.combine(jax.device_put(arrays, device), rest) for device in self.devices
        ]

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for pool in (self._pool, self._background):
            pool.shutdown(cancel_futures=True)

    def each(self, step: StepFunction, shared: Any, own: Sequence[Any]) -> list[list[np.ndarray]]:
        """Each chain's results."""
        compute = functools.partial(self._compute, step, shared, own)
        return self.journal.step(compute) if self.journal else compute()

    def stacked(self, step: StepFunction, shared: Any, own: Sequence[Any]) -> list[np.ndarray]:
        """Each result, with the chains along its first axis."""
        return [np.stack(arrays) for arrays in zip(*self.each(step, shared, own), strict=True)]

    def warm(self, step: StepFunction, shared: Any, own: Any) -> None:
        """Compile a step meanwhile. A failure will show again when the step is really run."""
        if not self.vectorised:
            self._background.submit(self._call, step, shared, own, 0)

    def chunks(self, label: str, total: int, size: int) -> Iterator[slice]:
        """Consecutive slices of some work, with progress shown."""
        with progress_bar(label, total, self.options.progress) as advance:
            for start in range(0, total, size):
                yield slice(start, min(start + size, total))
                advance(min(size, total - start))

    def _compute(self, step: StepFunction, shared: Any, own: Sequence[Any]) -> list[Any]:
        call, devices = functools.partial(self._call, step, shared), len(self.devices)
        if not self.vectorised:
            return list(self._pool.map(call, own, [chain % devices for chain in range(len(own))]))
        shares = [own[device::devices] for device in range(min(devices, len(own)))]
        batches = [jax.tree.map(lambda *leaves: np.stack(leaves), *share) for share in shares]
        done = list(self._pool.map(call, batches, range(devices)))
        return [[a[chain // devices] for a in done[chain % devices]] for chain in range(len(own))]

    def _call(self, step: StepFunction, shared: Any, own: Any, device: int) -> list[np.ndarray]:
        with jax.enable_x64(True), jax.default_device(self.devices[device]):
            results = compiled(step, self.vectorised)(self._models[device], shared, own)
            return [np.asarray(result) for result in results]
