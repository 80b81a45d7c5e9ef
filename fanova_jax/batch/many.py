"""`fit_many`: a dict or a list of models to a dict or a list of fits."""

import contextlib
import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Any

from fanova_jax.batch.jobs import Done, Job, file_stems, read_result, run_jobs, write_result
from fanova_jax.design.columns import listing
from fanova_jax.errors import InputError, warn
from fanova_jax.inference.checkpoint import remove_checkpoint
from fanova_jax.inference.options import Options
from fanova_jax.posterior.storage.files import PathLike, atomic_path

_REMEDY = "Delete it, or give another `out`."


def fit_many(
    models: Mapping[Any, Any] | Iterable[Any],
    executor: Any = None,
    *,
    out: PathLike | None = None,
    summarise: Callable[[Any], Any] | None = None,
    seed: int | Mapping[Any, int] | Iterable[int] = 0,
    progress: bool = True,
    **options: Any,
) -> Any:
    """Fit each model, with the same draws as its own `fit` would give.

    A fit that fails leaves its exception in its place, and the rest go on. One warning names the
    failed fits, and another those not to be trusted.

    Args:
        models: a dict or a list. The result is the same, with fits in place of models.
        executor: any `concurrent.futures` executor, a Dask client, or a number of processes to
            start on this machine. By default there is one process for each core.
        out: a folder that gets each result as it comes. A second call reads those, and fits only
            the rest. A result of other data or settings is an error.
        summarise: a function of a fit. It runs in the worker, and its value takes the fit's place,
            so that no draws are sent or kept.
        seed: one for all models, or a list or dict with one for each.
        progress: whether to show how many fits are done.
        options: the other arguments of `fit`. A `checkpoint` gets a folder for each fit, which is
            removed once the fit's result is in `out`.
    """
    named = _named(models)
    stems, seeds = file_stems(named), _seeds(seed, named)
    if unknown := options.keys() - Options().keywords().keys():
        raise InputError(f"Neither fit_many nor fit has an argument {listing(sorted(unknown))}.")
    if summarise is not None and not callable(summarise):
        raise InputError(f"summarise must be a function of a fit, not {summarise!r}.")
    jobs = {}
    for name, model in named.items():
        settings: dict[str, Any] = options | {"seed": seeds[name], "progress": False}
        if options.get("checkpoint") is not None:
            settings["checkpoint"] = Path(options["checkpoint"]).expanduser() / stems[name]
        jobs[name] = Job(model, Options(**settings), summarise)

    paths = {} if out is None else _paths(Path(out).expanduser(), stems, summarise is not None)
    outcomes: dict[Hashable, Done | BaseException] = {
        name: read_result(path, jobs[name], _REMEDY)
        for name, path in paths.items()
        if os.path.lexists(path)
    }
    left = {name: job for name, job in jobs.items() if name not in outcomes}
    if paths and left:
        for job in left.values():
            _ = job.identity  # now, since running a `summarise` may change what it reads
        _check_writable(paths[next(iter(left))])
    with contextlib.closing(run_jobs(left, executor, progress)) as ending:
        for name, outcome in ending:
            outcomes[name] = outcome
            if paths and isinstance(outcome, Done):
                _keep(paths[name], jobs[name], outcome)
    ended = {name: outcomes[name] for name in named}
    _announce(ended)
    results = {name: end.result if isinstance(end, Done) else end for name, end in ended.items()}
    return results if isinstance(models, Mapping) else list(results.values())


def _named(models: Any) -> dict[Hashable, Any]:
    if not isinstance(models, Iterable) or isinstance(models, str):
        raise InputError("fit_many takes a dict or a list of models. For one, use model.fit().")
    named = dict(models) if isinstance(models, Mapping) else dict(enumerate(models))
    for name, model in named.items():
        if not hasattr(model, "fit") or not hasattr(model, "recipe"):
            raise InputError(f"models[{name!r}] is a {type(model).__name__}, not a model.")
    return named


def _seeds(seed: Any, named: Mapping[Hashable, Any]) -> Mapping[Hashable, Any]:
    if not isinstance(seed, Iterable):
        return dict.fromkeys(named, seed)
    if isinstance(seed, Mapping):
        if lacking := [name for name in named if name not in seed]:
            raise InputError(f"`seed` has no entry for {listing(lacking)}.")
        return seed
    if len(seeds := list(seed)) != len(named):
        raise InputError(
            f"There are {len(seeds)} seeds for {len(named)} models. Give one seed, or one for each."
        )
    return dict(zip(named, seeds, strict=True))


def _paths(folder: Path, stems: Mapping[Hashable, str], summaries: bool) -> dict[Hashable, Path]:
    return {name: folder / f"{stem}.{'npz' if summaries else 'nc'}" for name, stem in stems.items()}


def _check_writable(path: Path) -> None:
    """Start a file and give it up, so that a folder that takes none is known before any fit."""
    with contextlib.suppress(InterruptedError), atomic_path(path):
        raise InterruptedError


def _keep(path: Path, job: Job, done: Done) -> None:
    """A result that cannot be written is still returned."""
    try:
        write_result(path, job, done)
    except (InputError, OSError) as error:
        warn(f"{path} was not written. {error}", stacklevel=3)
    else:
        remove_checkpoint(job.options.checkpoint)


def _announce(outcomes: Mapping[Hashable, Done | BaseException]) -> None:
    errors = {name: end for name, end in outcomes.items() if not isinstance(end, Done)}
    failed = {name: f"{type(error).__name__}: {error}" for name, error in errors.items()}
    doubted = {n: end.doubt for n, end in outcomes.items() if isinstance(end, Done) and end.doubt}
    for reasons, what in [(failed, "failed"), (doubted, "should not be trusted yet")]:
        if reasons:
            name, reason = next(iter(reasons.items()))
            warn(
                f"{len(reasons):,} of {len(outcomes):,} fits {what}: {listing(reasons, 10)}. "
                f"Of {name!r}: {reason}",
                stacklevel=3,
            )
