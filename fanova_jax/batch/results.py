"""A batch's folder: a file for each finished job, which says what job it came from."""

import dataclasses
import hashlib
import json
import re
import zipfile
from collections import Counter
from collections.abc import Hashable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

from fanova_jax.batch.jobs import Done, Job
from fanova_jax.errors import InputError
from fanova_jax.models.fit import load
from fanova_jax.models.recipe import UnsavableError, decode, encode
from fanova_jax.posterior.files import atomic_path
from fanova_jax.posterior.packing import Packed
from fanova_jax.posterior.verdict import doubt_of

_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w([\w.-]{0,48}\w)?", re.IGNORECASE)


def file_stems(names: Iterable[Hashable]) -> dict[Hashable, str]:
    """A file name for each name: itself if every file system takes it and tells it from the rest.

    Any other, such as "a/b" or "..", becomes its letters and a digest.
    """
    texts = {name: str(name) for name in names}
    alike = Counter(text.casefold() for text in texts.values())
    stems = {}
    for name, text in texts.items():
        if not _PLAIN.fullmatch(text) or alike[text.casefold()] > 1:
            letters = "-".join(re.findall(r"\w+", text))[:40] or "fit"
            text = f"{letters}-{hashlib.sha256(ascii(name).encode()).hexdigest()[:10]}"
        stems[name] = text
    return stems


def stamped(fit: Any, job: Job) -> Any:
    """The fit, bearing its job's identity. In a list, it stays out of the report."""
    run = fit.draws.run | {"job": [job.identity]}
    return type(fit)(dataclasses.replace(fit.draws, run=run), job.model)


def write_result(path: Path, job: Job, done: Done) -> None:
    """A fit as `Fit.save` writes it, or a summary as plain arrays."""
    if job.summarise is None:
        stamped(done.result, job).save(path)
        return
    try:
        packed = encode({"job": job.identity, "summary": done.result, "doubt": done.doubt})
    except UnsavableError as error:
        raise InputError(
            f"The summary cannot be kept in `out`: {error}. Let `summarise` return numbers, text, "
            "arrays, pandas or xarray objects, or dicts and lists of these."
        ) from None
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, *packed.arrays, tree=json.dumps(packed.tree))


def read_result(path: Path, job: Job, remedy: str) -> Done:
    """What an earlier run of the same job left. That of any other job is refused."""
    if job.summarise is None:
        fit = load(path)
        (identity,) = fit.draws.run.get("job", [None])
        done = Done(type(fit)(fit.draws, job.model), doubt_of(fit.verdict))
    else:
        try:
            with np.load(path, allow_pickle=False) as saved:
                arrays = [saved[f"arr_{index}"] for index in range(len(saved) - 1)]
                kept = decode(Packed(json.loads(saved["tree"].item()), arrays))
            identity, done = kept["job"], Done(kept["summary"], kept["doubt"])
        except (ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(f"{path} is damaged, or no summary of a fit. {remedy}") from error
    if identity != job.identity:
        other = "or other settings"
        if job.summarise:
            other = "other settings, or another `summarise` or other values of what it reads"
        raise InputError(f"{path} is the result of other data, another model, {other}. {remedy}")
    return done
