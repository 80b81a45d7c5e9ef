"""The folder of compiled programs: who may write to it, how large it grows, and damaged entries."""

import contextlib
import os
import stat
import time
import warnings
import zlib
from pathlib import Path

import platformdirs

from fanova_jax.errors import FanovaWarning

LARGEST_BYTES = 500_000_000
SECONDS_BETWEEN_TIDYINGS = 30
# JAX's own name for an entry. Other files in the folder are left alone.
_ENTRIES = "jit*-cache"
_STAMP = ".checked"
_ZSTANDARD = b"\x28\xb5\x2f\xfd"

_tidied: dict[Path, float] = {}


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
        warnings.warn(
            f"Compiled programs are not kept in {folder}, since others can write to it and so "
            "could make you run their code. Point FANOVA_CACHE to a folder that you own, and "
            "close that to others with `chmod go-w`.",
            FanovaWarning,
            stacklevel=2,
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
