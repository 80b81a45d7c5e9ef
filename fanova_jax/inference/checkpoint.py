"""A journal of a fit's steps, from which an interrupted fit resumes.

All that happens between the steps is a deterministic function of the seed and of their results. So
a resumed fit runs from the start, reads the steps that are done, and gives the same draws.
"""

import hashlib
import os
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

from fanova_jax import __version__
from fanova_jax.errors import InputError

Step = list[list[np.ndarray]]


def fingerprint(tree: Any) -> str:
    """A digest of a pytree's structure and numbers, and of the versions that compute with it."""
    digest = hashlib.sha256(f"{__version__} {jax.__version__} {np.__version__}".encode())
    for path, leaf in jax.tree.leaves_with_path(tree):
        digest.update(f"{jax.tree_util.keystr(path)} {np.shape(leaf)}".encode())
        digest.update(np.ascontiguousarray(leaf).tobytes())
    return digest.hexdigest()


class Journal:
    """A folder with a file for each step, and the fingerprint of the fit that it belongs to."""

    def __init__(self, folder: str | os.PathLike[str], identity: str) -> None:
        self.folder, self.count = Path(folder), 0
        label = self.folder / "fingerprint"
        if label.is_file():
            if label.read_text() != identity:
                raise InputError(
                    f"The checkpoint {folder} belongs to other data, another model, other settings "
                    "or another version. Repeat that fit exactly, or name a new folder."
                )
        elif self.folder.exists() and (self.folder.is_file() or any(self.folder.glob("[!.]*"))):
            raise InputError(f"{folder} exists and is no checkpoint. Name a new or empty folder.")
        else:
            self.folder.mkdir(parents=True, exist_ok=True)
            self._publish(label, lambda file: file.write(identity.encode()))

    def step(self, compute: Callable[[], Step]) -> Step:
        """The next step's arrays for each chain: read if it was done, else computed and written."""
        self.count += 1
        path = self.folder / f"{self.count:06d}.npz"
        try:
            with np.load(path, allow_pickle=False) as saved:
                flat, chains = [saved[f"arr_{i}"] for i in range(len(saved) - 1)], saved["chains"]
            each = len(flat) // int(chains)
            return [flat[start : start + each] for start in range(0, len(flat), each)]
        except (FileNotFoundError, EOFError, zipfile.BadZipFile):
            result = compute()
        flat = [array for chain in result for array in chain]
        self._publish(path, lambda file: np.savez(file, *flat, chains=len(result)))
        return result

    def _publish(self, path: Path, write: Callable[[Any], object]) -> None:
        partial = self.folder / ".partial"
        with partial.open("wb") as file:
            write(file)
        partial.replace(path)
