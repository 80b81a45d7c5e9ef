"""Working through large arrays a piece at a time."""

import contextvars
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np
from jaxtyping import Float, Int

from fanova_jax.machine import release_freed_memory, usable_cores

# 8 MB of doubles: temporaries stay small beside effects that may take gigabytes.
CHUNK_ENTRIES = 2**20
MOST_THREADS, MANY_PARTS = 4, 32
Result = TypeVar("Result")


def chunks(count: int, width: int) -> Iterator[slice]:
    """Slices that cover `count` items of `width` numbers each, in pieces of bounded size."""
    step = max(1, CHUNK_ENTRIES // max(1, width))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


def on_threads(function: Callable[[slice], Result], parts: Iterable[slice]) -> list[Result]:
    """For work in NumPy, which releases the interpreter. Its settings for errors carry over."""
    parts, context = list(parts), contextvars.copy_context()
    if (threads := min(len(usable_cores()), len(parts), MOST_THREADS)) < 2:
        return list(map(function, parts))
    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(lambda part: context.copy().run(function, part), parts))
    if len(parts) > MANY_PARTS:
        release_freed_memory()
    return results


def spread(count: int, most: int) -> Int[np.ndarray, " chosen"]:
    """At most `most` evenly spread positions among `count`."""
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def flat(values: Float[np.ndarray, "chain draw *rest"]) -> Float[np.ndarray, "sample entry"]:
    """The chains end to end and the other axes as one: a view, if `values` is contiguous."""
    return values.reshape(values.shape[0] * values.shape[1], -1)
