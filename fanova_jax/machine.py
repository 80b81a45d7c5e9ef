"""The cores and the memory of this process. Reading a fit needs them too, so there is no JAX."""

import contextlib
import ctypes
import gc
import os
import sys
from collections.abc import Iterator

OBJECTS_BETWEEN_COLLECTIONS = 50_000


def usable_cores() -> list[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def release_freed_memory() -> None:
    """glibc keeps what each thread has freed for that thread alone, until it is asked for it."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


@contextlib.contextmanager
def fewer_collections() -> Iterator[None]:
    """Imports and tracing make many objects, which Python would search for cycles over and over."""
    youngest, *older = gc.get_threshold()
    gc.set_threshold(youngest and max(youngest, OBJECTS_BETWEEN_COLLECTIONS), *older)
    try:
        yield
    finally:
        gc.set_threshold(youngest, *older)
