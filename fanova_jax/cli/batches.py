"""`fanova batch`: a folder of results for each fit of a list."""

import contextlib
import sys
import warnings
from argparse import Namespace
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import Any

from fanova_jax.batch.jobs import Done, Job, run_jobs
from fanova_jax.batch.results import file_stems, read_result, stamped
from fanova_jax.cli import outputs
from fanova_jax.cli.options import MODELS, fit_keywords
from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.checkpoint import remove_checkpoint
from fanova_jax.inference.options import Options

_REMEDY = "Give another --out, or add --overwrite to replace it."


def run_batch(fits: dict[str, Namespace], out: Path, options: Namespace) -> int:
    """Fit what `out` does not hold yet, and return the number of fits that failed."""
    stems = file_stems(fits)
    folders = {name: out / stem for name, stem in stems.items()}
    for name, own in fits.items():
        fresh = not (folders[name] / outputs.FIT).exists()
        replace = options.overwrite or not fresh
        outputs.check_outputs(folders[name], outputs.RESULTS, replace, own.file)
    tally = _Tally(options.quiet)
    jobs: dict[Hashable, Job] = {}
    for name, own in fits.items():
        with tally.attending(name):
            keywords: dict[str, Any] = fit_keywords(own) | {"progress": False}
            if own.checkpoint is not None:
                keywords["checkpoint"] = Path(own.checkpoint) / stems[name]
            jobs[name] = Job(MODELS[own.command](own), Options(**keywords))
    for earlier, job in list(jobs.items()):
        if (done := _earlier(folders[earlier], job, options.overwrite)) is not None:
            del jobs[earlier]
            with tally.attending(earlier):
                if not all((folders[earlier] / file).exists() for file in outputs.RESULTS):
                    outputs.write_summaries(done.result, folders[earlier], overwrite=True)
                tally.done(earlier, done, f"already in {folders[earlier]}")
    with (
        _executor(options) as executor,
        contextlib.closing(run_jobs(jobs, executor, progress=False)) as ending,
    ):
        for ended, outcome in ending:
            if not isinstance(outcome, Done):
                tally.fail(ended, outcome)
                continue
            with tally.attending(ended):
                fit = stamped(outcome.result, jobs[ended])
                outputs.write_results(fit, folders[ended], options.overwrite)
                remove_checkpoint(jobs[ended].options.checkpoint)
                tally.done(ended, outcome, f"wrote {folders[ended]}")
    if not options.quiet:
        print(f"{len(fits) - tally.failures} of {len(fits)} fits are done.")
    return tally.failures


def _earlier(folder: Path, job: Job, overwrite: bool) -> Done | None:
    if not (folder / outputs.FIT).exists():
        return None
    try:
        return read_result(folder / outputs.FIT, job, _REMEDY)
    except InputError:
        if overwrite:
            return None
        raise


@contextlib.contextmanager
def _executor(options: Namespace) -> Iterator[Any]:
    if options.scheduler is None:
        yield options.workers
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError('--scheduler needs Dask: pip install "fanova-jax[dask]".') from None
    try:
        client = Client(options.scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {options.scheduler}: {error}") from error
    with client:
        yield client


class _Tally:
    """Tells how each fit went, under its name."""

    def __init__(self, quiet: bool) -> None:
        self.quiet, self.failures = quiet, 0

    @contextlib.contextmanager
    def attending(self, name: Hashable) -> Iterator[None]:
        """What goes wrong within is one fit's failure, and not the batch's."""
        with warnings.catch_warnings(record=True) as caught:
            try:
                yield
            except Exception as error:
                self.fail(name, error)
        for warning in caught:
            warnings.warn(f"{name}: {warning.message}", warning.category, stacklevel=1)

    def done(self, name: Hashable, done: Done, where: str) -> None:
        if done.doubt:
            warnings.warn(done.doubt, FanovaWarning, stacklevel=1)
        if not self.quiet:
            print(f"{name}: {where}", flush=True)

    def fail(self, name: Hashable, error: BaseException) -> None:
        self.failures += 1
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        print(f"fanova: error: {name}: {kind}{error}", file=sys.stderr)
