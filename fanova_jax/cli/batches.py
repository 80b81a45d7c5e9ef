"""`fanova batch`: a TOML list of fits, and a folder of results for each."""

import contextlib
import sys
import tomllib
import warnings
from argparse import ArgumentParser, Namespace
from collections.abc import Hashable, Iterator
from decimal import Decimal
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from fanova_jax.batch.jobs import Done, Job, file_stems, read_result, run_jobs, stamped
from fanova_jax.cli import outputs
from fanova_jax.cli.arguments import make_parser
from fanova_jax.cli.options import MODELS, fit_keywords
from fanova_jax.cli.questions import checked_questions
from fanova_jax.errors import InputError, warn
from fanova_jax.inference.checkpoint import remove_checkpoint
from fanova_jax.inference.options import Options

_REMEDY = "Give another --out, or add --overwrite to replace it."
_POSITIONAL = ("file", "formula")
_PATHS = ("file", "window", "grid", "patterns", "covariates", "checkpoint")
_NEGATABLE = ("dayfirst", "own", "triangular", "smooth_draws")
_WHOLE_BATCH = ("out", "overwrite", "quiet", "no_cache", "command", "help")


def run_batch(fits: dict[str, Namespace], out: Path, options: Namespace) -> int:
    """Fit what `out` does not hold yet, and return the number of fits that failed."""
    stems = file_stems(fits)
    folders = {name: out / stem for name, stem in stems.items()}
    for name, fit_options in fits.items():
        fresh = not (folders[name] / outputs.FIT).exists()
        replace = options.overwrite or not fresh
        outputs.check_outputs(folders[name], outputs.EVERY, replace, fit_options.file)
    tally = _Tally(options.quiet)
    jobs: dict[Hashable, Job] = {}
    questions: dict[Hashable, dict[str, Any]] = {}
    for name, fit_options in fits.items():
        with tally.attending(name):
            keywords: dict[str, Any] = fit_keywords(fit_options) | {"progress": False}
            if fit_options.checkpoint is not None:
                keywords["checkpoint"] = Path(fit_options.checkpoint) / stems[name]
            model = MODELS[fit_options.command](fit_options)
            questions[name] = checked_questions(fit_options, model.layout)
            jobs[name] = Job(model, Options(**keywords))
    for earlier, job in list(jobs.items()):
        if (done := _earlier(folders[earlier], job, options.overwrite)) is not None:
            del jobs[earlier]
            with tally.attending(earlier):
                whole = all((folders[earlier] / file).exists() for file in outputs.RESULTS)
                # The questions may be new, and need no new fit.
                if questions[earlier] or not whole:
                    outputs.write_summaries(done.result, folders[earlier], True, questions[earlier])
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
                outputs.write_results(fit, folders[ended], options.overwrite, questions[ended])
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
            warn(done.doubt, stacklevel=1)
        if not self.quiet:
            print(f"{name}: {where}", flush=True)

    def fail(self, name: Hashable, error: BaseException) -> None:
        self.failures += 1
        kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
        print(f"fanova: error: {name}: {kind}{error}", file=sys.stderr)


class _Raising(ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}.")


def read_batch(path: Path) -> tuple[dict[str, Namespace], Path]:
    """Each fit's options by its name, and the folder for the results unless --out names another."""
    try:
        shared = _spelt_as_options(tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise InputError(f"{path} is not TOML in UTF-8: {error}.") from error
    out = path.parent / Path(str(shared.pop("out", path.stem))).expanduser()
    tables = {command: shared.pop(command) for command in MODELS if command in shared}
    parser, used = make_parser(_Raising), set()
    fits: dict[str, Namespace] = {}
    for command, entries in tables.items():
        if not isinstance(entries, list) or not all(isinstance(table, dict) for table in entries):
            raise InputError(f"In {path}, start each fit with [[{command}]], in double brackets.")
        for number, entry in enumerate(entries, 1):
            table = _spelt_as_options(entry)
            name = str(table.pop("name", Path(str((shared | table).get("file", ""))).stem))
            try:
                options = _parse(parser, command, shared, table, path.parent)
                if name in fits:
                    raise InputError(f"another fit is called {name!r}. Give each its own `name`.")
            except InputError as error:
                raise InputError(f"In {path}, [[{command}]] number {number}: {error}") from None
            fits[name] = options
            used |= vars(options).keys() - _WHOLE_BATCH
    if not fits:
        kinds = " or ".join(f"[[{command}]]" for command in MODELS)
        raise InputError(f"{path} lists no fit. Start each with a line {kinds}.")
    for key in shared.keys() - used:
        raise InputError(f"In {path}: {_unknown(key, used)}")
    return fits, out


def _spelt_as_options(table: dict[str, Any]) -> dict[str, Any]:
    return {key.replace("-", "_"): value for key, value in table.items()}


def _parse(
    parser: ArgumentParser, command: str, shared: dict[str, Any], table: dict[str, Any], base: Path
) -> Namespace:
    """A shared option that this command lacks is meant for another."""
    given = {key: value for key, value in (shared | table).items() if key not in _WHOLE_BATCH}
    if command == "joint" and "formula" not in table:
        given.pop("formula", None)
    for key in _PATHS:
        if isinstance(value := given.get(key), str) and (key != "grid" or not value.isdecimal()):
            given[key] = str((base / Path(value).expanduser()).absolute())
    first = [str(given[key]) for key in _POSITIONAL if key in given]

    def words(keys: Any) -> list[str]:
        flags = (_flag(key, given[key]) for key in given if key in keys and key not in _POSITIONAL)
        return [command, *first, "--out=.", *(word for flag in flags for word in flag)]

    known = vars(parser.parse_known_args(words(given))[0]).keys() - _WHOLE_BATCH
    for key in table.keys() - known:
        raise InputError(_unknown(key, known))
    return parser.parse_args(words(known))


def _flag(key: str, value: Any) -> Iterator[str]:
    flag = f"--{key.replace('_', '-')}"
    if key == "contrast" and isinstance(value, list) and value:
        for words in value if isinstance(value[0], list) else [value]:
            yield from [flag, *map(_word, words if isinstance(words, list) else [words])]
        return
    if isinstance(value, dict):
        value = [f"{name}={_word(item)}" for name, item in value.items()]
    if isinstance(value, bool):
        yield from [flag] if value else [f"--no-{flag[2:]}"] * (key in _NEGATABLE)
    elif isinstance(value, list) and key != "period":
        yield from [flag, *map(_word, value)]
    else:
        yield from (f"{flag}={_word(x)}" for x in (value if isinstance(value, list) else [value]))


def _word(value: Any) -> str:
    """Without an exponent, which would make a negative number look like an option."""
    if isinstance(value, list):
        return ",".join(map(_word, value))
    return format(Decimal(repr(value)), "f") if isinstance(value, float) else str(value)


def _unknown(key: str, known: set[str]) -> str:
    if key in _WHOLE_BATCH:
        return f"{key!r} is for the whole batch. Give it to `fanova batch` itself."
    near = get_close_matches(key, sorted(known), n=1)
    hint = f"Did you mean {near[0]!r}?" if near else "The command's --help lists the options."
    return f"{key!r} is not an option. {hint}"
