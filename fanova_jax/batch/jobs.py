"""One fit as a job: what tells it from others, how a worker does it, and the file of its result."""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Mapping
from concurrent.futures import CancelledError, Future, as_completed
from pathlib import Path
from typing import Any

import cloudpickle
import jax
import numpy as np

from fanova_jax.batch.workers import as_executor
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.fingerprints import fingerprint, fingerprint_of_reads
from fanova_jax.inference.options import Options
from fanova_jax.inference.progress import progress_bar
from fanova_jax.models.fit import load
from fanova_jax.models.recipe import UnsavableError, decode, encode
from fanova_jax.posterior.diagnostics.verdict import doubt_of
from fanova_jax.posterior.storage.files import atomic_path
from fanova_jax.posterior.storage.packing import Packed, Parts, pack

# The other options change how a fit is computed, but not its draws.
_SETTINGS = ("seed", "chains", "draws", "warmup", "method")
_PLAIN = re.compile(r"(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$))\w([\w.-]{0,48}\w)?", re.IGNORECASE)


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A model, the options of its fit, and the function of the fit to keep in its place."""

    model: Any
    options: Options
    summarise: Callable[[Any], Any] | None = None

    @functools.cached_property
    def identity(self) -> str:
        """A digest of all that decides the result."""
        settings = [getattr(self.options, name) for name in _SETTINGS]
        described = [type(self.model).__qualname__, self.model.recipe(), settings, self.summarise]
        packed = pack(described, _digest_parts)
        digest = hashlib.sha256(json.dumps(packed.tree).encode())
        for array in packed.arrays:
            digest.update(f"{array.dtype} {array.shape}".encode())
            digest.update(np.ascontiguousarray(array).data)
        return digest.hexdigest()


@dataclasses.dataclass(frozen=True)
class Done:
    """A fit or its summary, and the fit's problems if it is not to be trusted."""

    result: Any
    doubt: str


def run_jobs(
    jobs: Mapping[Hashable, Job], executor: Any, progress: bool
) -> Generator[tuple[Hashable, Done | BaseException], None, None]:
    """Each job's name and outcome, as it ends. Close the iterator to give up the rest."""
    if not jobs:
        return
    first = next(iter(jobs.values())).options
    futures: dict[Future[bytes], Hashable] = {}
    with (
        as_executor(executor, len(jobs), first.chains, first.device) as pool,
        progress_bar("Fits", len(jobs), progress) as advance,
    ):
        try:
            for name, job in jobs.items():
                try:
                    future = pool.submit(work, cloudpickle.dumps(job), os.getpid())
                except Exception as error:  # a broken pool, or a model that cannot travel
                    future = Future()
                    future.set_exception(error)
                futures[future] = name
            for future in as_completed(futures):
                name = futures.pop(future)
                yield name, _outcome(future, jobs[name])
                advance(1)
        finally:
            for future in futures:
                future.cancel()


def work(message: bytes, sender: int) -> bytes:
    """Do a job. It travels as bytes so that any executor carries a lambda, and JAX's float64."""
    if os.getpid() != sender:
        # The verdict goes back with the result, and is given once for the whole batch.
        warnings.filterwarnings("ignore", category=FanovaWarning, module=__name__)
    with jax.enable_x64(True):
        job = cloudpickle.loads(message)
    fit = job.model.fit(**job.options.keywords())
    result = job.summarise(fit) if job.summarise else (type(fit), fit.draws)
    return cloudpickle.dumps(Done(result, doubt_of(fit.verdict)))


def _outcome(future: Future[bytes], job: Job) -> Done | BaseException:
    try:
        if (error := future.exception()) is not None:
            return error
        with jax.enable_x64(True):
            done = cloudpickle.loads(future.result())
    except (Exception, CancelledError) as error:
        return error
    if job.summarise:
        return done
    kind, draws = done.result
    return Done(kind(draws, job.model), done.doubt)


def _digest_parts(value: Any) -> Parts:
    """Geometries, functions, priors, kernels and the like, in a form that every process shares."""
    if hasattr(value, "wkb_hex"):
        return "geometry", [value.wkb_hex]
    if isinstance(value, functools.partial):
        return "partial", [value.func, value.args, value.keywords]
    if inspect.isfunction(value):
        # Here a function that it closes over stands by its code, since that may call it back.
        held = inspect.getclosurevars(value).nonlocals.values()
        values = [item.__code__ if inspect.isfunction(item) else item for item in held]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, values]
        return "function", parts + list(filter(None, [fingerprint_of_reads(value)]))
    if inspect.iscode(value):
        return "code", [value.co_code.hex(), value.co_names, value.co_consts]
    if isinstance(value, set | frozenset):
        return "set", sorted(map(repr, value))
    return type(value).__qualname__, [fingerprint(value)]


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
