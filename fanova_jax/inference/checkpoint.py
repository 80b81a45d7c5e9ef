"""A journal of a fit's steps, from which an interrupted fit resumes.

All that happens between the steps is a deterministic function of the seed and of their results. So
a resumed fit runs from the start, reads the steps that are done, and gives the same draws.
"""

import contextlib
import os
import re
import secrets
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fanova_jax import __version__
from fanova_jax.errors import InputError
from fanova_jax.inference.fingerprints import fingerprint

Step = list[list[np.ndarray]]
Folder = str | os.PathLike[str]

_LABEL = "fingerprint"
_OWN_FILE = re.compile(r"\d{6,}\.npz|\.partial-[0-9a-f]+")


def remove_checkpoint(folder: Folder | None) -> None:
    """Delete a journal's own files, and its folder unless that holds others."""
    if folder is None or not (label := Path(folder).expanduser() / _LABEL).is_file():
        return
    for path in label.parent.iterdir():
        if _OWN_FILE.fullmatch(path.name):
            path.unlink(missing_ok=True)
    label.unlink()
    with contextlib.suppress(OSError):
        if not label.parent.samefile(Path.cwd()):
            label.parent.rmdir()


class Journal:
    """A folder with a file for each step, and the fingerprint of the fit that it belongs to."""

    def __init__(self, folder: Folder, fit: Any) -> None:
        self.folder, self.count = Path(folder).expanduser(), 0
        label = self.folder / _LABEL
        identity = fingerprint([fit, __version__, jax.__version__, np.__version__]).encode()
        if label.is_file():
            if label.read_bytes() != identity:
                raise InputError(
                    f"The checkpoint {folder} belongs to other data, another model, other settings "
                    "or another version. Repeat that fit exactly, or name a new folder."
                )
        elif self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{folder} exists and is no checkpoint. Name a new or empty folder.")
        else:
            try:
                self.folder.mkdir(parents=True, exist_ok=True)
                self._publish(label, lambda file: file.write(identity))
            except OSError as error:
                raise InputError(
                    f"Cannot write the checkpoint {folder}: {error.strerror}. Name another folder."
                ) from error

    def step(self, compute: Callable[[], Step]) -> Step:
        """The next step's arrays for each chain: read if it was done, else computed and written."""
        self.count += 1
        path = self.folder / f"{self.count:06d}.npz"
        # A file that a power cut left short or blank fails its checksums, and is made again.
        with (
            contextlib.suppress(FileNotFoundError, EOFError, ValueError, zipfile.BadZipFile),
            path.open("rb") as file,
            np.load(file, allow_pickle=False) as saved,
        ):
            flat = [saved[f"arr_{index}"] for index in range(len(saved) - 1)]
            each = len(flat) // int(saved["chains"])
            return [flat[start : start + each] for start in range(0, len(flat), each)]
        result = compute()
        flat = [array for chain in result for array in chain]
        self._publish(path, lambda file: np.savez(file, *flat, chains=len(result)))
        return result

    def _publish(self, path: Path, write: Callable[[Any], object]) -> None:
        # A name of its own, since a cluster may start a job again while the first still runs.
        partial = self.folder / f".partial-{secrets.token_hex(6)}"
        with partial.open("wb") as file:
            write(file)
            if path.name == _LABEL:  # the one file that cannot be made again
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
