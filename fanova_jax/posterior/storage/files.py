"""Writing a file whole or not at all, and never over an earlier one unasked."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from fanova_jax.errors import InputError

PathLike = str | os.PathLike[str]


def check_target(path: PathLike, overwrite: bool = False) -> Path:
    """Raise now, before any long work, if `path` is not to be written."""
    target = Path(path).expanduser()
    if target.is_dir():
        raise InputError(f"{target} is a folder. Give the name of a file in it.")
    if not overwrite and os.path.lexists(target):
        raise _exists(target)
    return target


@contextmanager
def atomic_path(path: PathLike, overwrite: bool = False) -> Iterator[Path]:
    """A temporary file to write, which becomes `path` if the block ends without an error.

    It has the same suffix and folder as `path`. Missing folders are made.
    """
    target = Path(os.path.realpath(check_target(path, overwrite)))
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{target.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        temporary.touch(exist_ok=False)
    except OSError as error:
        raise InputError(
            f"Cannot write in {target.parent}: {error.strerror}. Choose another folder."
        ) from error
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if not overwrite:
            try:
                # Unlike a rename, a link fails if another writer came first.
                os.link(temporary, target)
                return
            except OSError:
                if target.exists():
                    raise _exists(target) from None
                # This file system has no hard links.
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _exists(target: Path) -> InputError:
    return InputError(f"{target} already exists. Choose another name, or pass overwrite=True.")
