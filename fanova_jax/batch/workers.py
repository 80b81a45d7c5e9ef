"""Worker processes on this machine, and the choice of an executor."""

import contextlib
import os
import queue
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import BrokenExecutor, Executor, Future, ThreadPoolExecutor
from typing import Any

import psutil

from fanova_jax.errors import GIGABYTE, InputError
from fanova_jax.inference.runner import is_accelerator
from fanova_jax.inference.runtime import find_devices
from fanova_jax.machine import usable_cores

# What a worker needs to compile a model, before any draws.
WORKER_BYTES = 1.5 * GIGABYTE


class LocalWorkers(Executor):
    """New processes that live as long as the batch, each held to its own share of the cores.

    Each has a pool to itself, since one process that dies breaks every job of its pool. Unlike the
    standard library's, these processes do not run the user's script again.
    """

    def __init__(self, count: int) -> None:
        cores = usable_cores()
        self._shares = [cores[index % len(cores) :: count] for index in range(count)]
        self._growth = max(2 / 3 * WORKER_BYTES, psutil.virtual_memory().available / count / 3)
        self._pools = [self._new_pool(share) for share in self._shares]
        self._threads = ThreadPoolExecutor(count)
        # Last in, first out: a worker that has compiled is preferred to one that has not started.
        self._idle: queue.LifoQueue[int] = queue.LifoQueue()
        self._closed = False
        for index in range(count):
            self._idle.put(index)

    def submit(self, fn: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Future[Any]:
        return self._threads.submit(self._run, fn, args, kwargs)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """With `cancel_futures`, running jobs are ended too."""
        self._threads.shutdown(wait=not cancel_futures, cancel_futures=cancel_futures)
        self._closed = True
        for pool in self._pools:
            pool.shutdown(wait=wait, kill_workers=cancel_futures)

    def _run(self, function: Callable[..., Any], args: Any, kwargs: Any) -> Any:
        index = self._idle.get()
        try:
            return self._pools[index].submit(function, *args, **kwargs).result()
        except BrokenExecutor as error:
            if not self._closed:
                self._pools[index] = self._new_pool(self._shares[index])
            raise BrokenExecutor(
                "Its worker process ended in mid-run. If memory ran out, use fewer workers or "
                "draws."
            ) from error
        finally:
            self._idle.put(index)

    def _new_pool(self, cores: list[int]) -> Any:
        from loky import ProcessPoolExecutor

        # A worker is replaced once compiled programs have grown it by so much, which is no fault.
        warnings.filterwarnings("ignore", "A worker was restarted", module="loky")
        settings = {"LOKY_MAX_MEMORY_LEAK_SIZE": str(self._growth)}
        # Otherwise the first process to use a GPU takes most of its memory.
        settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
        return ProcessPoolExecutor(
            1,
            initializer=getattr(os, "sched_setaffinity", None),
            initargs=(0, cores),
            env={name: os.environ.get(name, value) for name, value in settings.items()},
        )


@contextlib.contextmanager
def as_executor(given: Any, jobs: int, chains: int, device: str | None) -> Iterator[Executor]:
    """The user's executor, which stays open; a Dask client's; or local workers for this batch."""
    if hasattr(given, "get_executor"):
        # Dask would take two equal jobs for one.
        yield given.get_executor(pure=False)
    elif isinstance(given, Executor):
        yield given
    elif given is None or (isinstance(given, int) and not isinstance(given, bool) and given > 0):
        workers = LocalWorkers(max(1, min(jobs, given or _worker_count(chains, device))))
        try:
            yield workers
        except BaseException:
            workers.shutdown(cancel_futures=True)
            raise
        workers.shutdown()
    else:
        raise InputError(
            "executor must be a number of worker processes, a concurrent.futures executor or a "
            f"Dask client, not {given!r}."
        )


def _worker_count(chains: int, device: str | None) -> int:
    """One for each core that there is memory for, since much of a fit uses a single core."""
    if is_accelerator(find_devices(device)[0]):
        return 1
    # Where a process cannot be held to its cores, its chains each take one.
    each = 1 if hasattr(os, "sched_setaffinity") else chains
    room = int(psutil.virtual_memory().available // WORKER_BYTES)
    return max(1, min(len(usable_cores()) // each, room))
