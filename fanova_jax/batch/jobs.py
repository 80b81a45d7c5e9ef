"""One fit as a job: what tells it from others, how it travels, and how a worker does it."""

import dataclasses
import functools
import hashlib
import inspect
import json
import os
import warnings
from collections.abc import Callable, Generator, Hashable, Mapping
from concurrent.futures import CancelledError, Future, as_completed
from typing import Any

import cloudpickle
import jax
import numpy as np

from fanova_jax.batch.workers import as_executor
from fanova_jax.errors import FanovaWarning
from fanova_jax.inference.fingerprints import fingerprint, fingerprint_of_reads
from fanova_jax.inference.options import Options
from fanova_jax.inference.progress import progress_bar
from fanova_jax.posterior.packing import Parts, pack
from fanova_jax.posterior.verdict import doubt_of

# The other options change how a fit is computed, but not its draws.
_SETTINGS = ("seed", "chains", "draws", "warmup", "method")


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
    fit = job.model.fit(**vars(job.options))
    doubt = doubt_of(fit.verdict)
    return cloudpickle.dumps(
        Done(job.summarise(fit) if job.summarise else (type(fit), fit.draws), doubt)
    )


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
        values = [own.__code__ if inspect.isfunction(own) else own for own in held]
        parts = [value.__code__, value.__defaults__, value.__kwdefaults__, values]
        return "function", parts + list(filter(None, [fingerprint_of_reads(value)]))
    if inspect.iscode(value):
        return "code", [value.co_code.hex(), value.co_names, value.co_consts]
    if isinstance(value, set | frozenset):
        return "set", sorted(map(repr, value))
    return type(value).__qualname__, [fingerprint(value)]
