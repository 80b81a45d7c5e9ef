"""The settings that hold while a fit runs: precision, threads, devices, and the cache on disk."""

import contextlib
import os
import stat
import threading
import time
import zlib
from collections.abc import Iterator
from pathlib import Path

import jax
import platformdirs
import scipy.linalg  # noqa: F401  JAX calls SciPy's BLAS, which must be loaded to be limited
from jax.experimental.compilation_cache import compilation_cache
from threadpoolctl import threadpool_limits

from fanova_jax.errors import InputError, warn
from fanova_jax.machine import fewer_collections

_lock = threading.Lock()
_shared = contextlib.ExitStack()
_users = 0
LARGEST_BYTES = 500_000_000
SECONDS_BETWEEN_TIDYINGS = 30
# JAX's own name for an entry. Other files in the folder are left alone.
_ENTRIES = "jit*-cache"
_STAMP = ".checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"

_tidied: dict[Path, float] = {}


@contextlib.contextmanager
def _disk_cache() -> Iterator[None]:
    before = jax.config.values
    folder = None if before["jax_compilation_cache_dir"] else cache_folder()
    if folder is None:
        yield
        return
    wanted: dict[str, object] = {"jax_compilation_cache_dir": str(folder)}
    wanted["jax_persistent_cache_min_compile_time_secs"] = 0.0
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

    Most are the whole process's, so the first caller sets them and the last restores them.
    """
    global _users
    with _lock:
        if _users == 0:
            _shared.enter_context(_disk_cache())
            _shared.enter_context(fewer_collections())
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


def cache_folder() -> Path | None:
    """Where compiled programs are kept: FANOVA_CACHE names a folder, or is "off"."""
    setting = os.environ.get("FANOVA_CACHE", "")
    if setting.lower() in ("off", "0", "false", "no"):
        return None
    folder = Path(setting).expanduser() if setting else platformdirs.user_cache_path("fanova_jax")
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        return None
    if not _is_private(folder):
        warn(
            f"Compiled programs are not kept in {folder}, since others can write to it and so "
            "could make you run their code. Point FANOVA_CACHE to a folder that you own, and "
            "close that to others with `chmod go-w`."
        )
        return None
    if time.monotonic() - _tidied.get(folder, -float("inf")) > SECONDS_BETWEEN_TIDYINGS:
        _tidied[folder] = time.monotonic()
        with contextlib.suppress(OSError):
            tidy(folder)
    return folder


def _is_private(folder: Path) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has access lists in place of these bits
        return True
    status = folder.stat()
    return status.st_uid == os.geteuid() and not status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)


def tidy(folder: Path, largest: int = LARGEST_BYTES) -> None:
    """Delete entries that are cut short, then the longest unused until `largest` bytes are left.

    JAX never replaces an entry, so a damaged one would cost a warning and a compilation for good.
    Only entries that changed since the last tidying are read.
    """
    stamp = folder / _STAMP
    checked = stamp.stat().st_mtime_ns if stamp.exists() else 0
    stamp.touch()
    whole = []
    for path in folder.glob(_ENTRIES):
        with contextlib.suppress(FileNotFoundError):  # another process may be tidying too
            status = path.stat()
            if status.st_ctime_ns >= checked and not _is_whole(path.read_bytes()):
                path.unlink()
            else:
                whole.append((max(status.st_atime, status.st_mtime), status.st_size, path))
    for _, size, path in sorted(whole, reverse=True):
        largest -= size
        if largest < 0:
            path.unlink(missing_ok=True)


def _is_whole(entry: bytes) -> bool:
    """Whether it decompresses. JAX uses Zstandard where that is installed, and else zlib."""
    decompress = zlib.decompress
    if entry.startswith(_ZSTANDARD):
        try:
            from zstandard import decompress  # type: ignore[no-redef]
        except ImportError:
            return True
    try:
        decompress(entry)
    except Exception:  # each library has an error of its own
        return False
    return True
