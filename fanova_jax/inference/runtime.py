"""The settings that hold while a fit runs, and only then."""

import contextlib
import os
import threading
from collections.abc import Iterator

import jax
import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be limited
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_limits

from fanova_jax.errors import InputError
from fanova_jax.inference.cache import cache_folder

_lock = threading.Lock()
_shared = contextlib.ExitStack()
_users = 0


@contextlib.contextmanager
def _disk_cache() -> Iterator[None]:
    before = jax.config.values
    folder = None if before["jax_compilation_cache_dir"] else cache_folder()
    if folder is None:
        yield
        return
    wanted = {
        "jax_compilation_cache_dir": str(folder),
        "jax_persistent_cache_min_compile_time_secs": 0.0,
    }
    restore = {name: before[name] for name in wanted}
    try:
        _configure(wanted)
        yield
    finally:
        _configure(restore)


def _configure(settings: dict[str, object]) -> None:
    for name, value in settings.items():
        jax.config.update(name, value)
    compilation_cache.reset_cache()


@contextlib.contextmanager
def computing() -> Iterator[None]:
    """Float64, the cache on disk, and one BLAS thread, since each chain has a thread of its own.

    The last two are the whole process's, so the first caller sets them and the last restores them.
    """
    global _users
    with _lock:
        if _users == 0:
            _shared.enter_context(_disk_cache())
            _shared.enter_context(threadpool_limits(1, user_api="blas"))
        _users += 1
    try:
        with jax.enable_x64(True):
            yield
    finally:
        with _lock:
            _users -= 1
            if _users == 0:
                _shared.close()


def usable_cores() -> list[int]:
    """The cores that this process may run on."""
    if hasattr(os, "sched_getaffinity"):
        return sorted(os.sched_getaffinity(0))
    return list(range(os.cpu_count() or 1))


def find_devices(name: str | None) -> list[jax.Device]:
    """All devices of a kind ("cpu", "gpu", "tpu"), or one ("gpu:1"); by default JAX's choice."""
    if name is None:
        return jax.local_devices()
    kind, _, number = str(name).partition(":")
    try:
        devices = jax.local_devices(backend=kind or "unnamed")
        return [dict(enumerate(devices))[int(number)]] if number else devices
    except (RuntimeError, KeyError, ValueError):
        seen = enumerate(jax.local_devices())
        present = ", ".join(f"{device.platform}:{index}" for index, device in seen)
        raise InputError(
            f"There is no device {name!r}. JAX sees {present}. For an NVIDIA GPU, install a CUDA "
            'build of JAX (pip install "jax[cuda13]"); or leave the device out.'
        ) from None
