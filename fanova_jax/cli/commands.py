"""What each command does."""

import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import fanova_jax as fj
from fanova_jax.cli import outputs
from fanova_jax.cli.options import anova_model, cox_model, fit_keywords, joint_model, solver
from fanova_jax.cli.questions import checked_questions, has_questions


def fit(options: Namespace) -> None:
    fit_model(anova_model, options)


def cox(options: Namespace) -> None:
    fit_model(cox_model, options)


def joint(options: Namespace) -> None:
    fit_model(joint_model, options)


def batch(options: Namespace) -> int:
    from fanova_jax.cli.batches import read_batch, run_batch

    fits, out = read_batch(Path(options.file).expanduser())
    with cache_setting(options):
        failures = run_batch(fits, Path(options.out or out).expanduser(), options)
    return int(failures > 0)


def fit_model(build: Callable[[Namespace], Any], options: Namespace) -> None:
    """Check the folder of results, fit the model that `build` makes, and write them."""
    folder = Path(options.out).expanduser()
    outputs.check_outputs(folder, outputs.EVERY, options.overwrite, options.file)
    with cache_setting(options):
        model = build(options)
        checked_questions(options, model.layout)
        with outputs.importing_writers():
            result = model.fit(**fit_keywords(options))
        deliver(result, folder, options)


def report(options: Namespace) -> None:
    source = Path(options.fit).expanduser()
    source = source / outputs.FIT if source.is_dir() else source
    asks = has_questions(options)
    out = source.parent if asks else source.parent / outputs.REPORT
    out = Path(options.out).expanduser() if options.out else out
    if out.suffix.lower() in (".html", ".htm") and (options.out or not asks):
        folder, names = out.parent, [out.name]
    else:
        folder, names = out, [outputs.REPORT, outputs.TABLE, outputs.EFFECTS]
        names += outputs.ANSWERS.values()
    if not source.exists():
        raise fj.InputError(f"There is no file {str(source)!r}. Give the fit.nc of an earlier fit.")
    outputs.check_outputs(folder, names, options.overwrite, source)
    result = fj.load(source)
    questions = checked_questions(options, result.layout)
    if folder == out:
        names = outputs.write_summaries(result, folder, options.overwrite, questions)
    else:
        result.report(out, overwrite=options.overwrite, **questions)
    written = ", ".join(str(folder / name) for name in names)
    print(f"{with_answers(result, questions)}\n\nWrote {written}")


def with_answers(result: Any, questions: dict[str, Any]) -> str:
    return f"{result}\n\n{result.ask(**questions)}".rstrip()


def demo(options: Namespace) -> None:
    folder = Path(options.out).expanduser()
    outputs.check_outputs(folder, [*outputs.EVERY, "data.csv"], options.overwrite)

    from fanova_jax.cli import simulation
    from fanova_jax.display.tables import write_csv

    table, truth = simulation.simulate(options.seed)
    with cache_setting(options):
        design: Any = {"over": "week", "unit": "plot", "solver": solver(options)}
        model = fj.Anova(simulation.FORMULA, table, **design)
        result = simulation.labelled(model.fit(**fit_keywords(options)), truth)
        write_csv([table], folder / "data.csv", options.overwrite, words=())
        deliver(result, folder, options)


def deliver(result: Any, folder: Path, options: Namespace) -> None:
    """Write a new fit's files, then print it."""
    from fanova_jax.inference.checkpoint import remove_checkpoint

    questions = checked_questions(options, result.layout)
    names = outputs.write_results(result, folder, options.overwrite, questions)
    remove_checkpoint(options.checkpoint)
    if not options.quiet:
        print(f"{with_answers(result, questions)}\n\nWrote {', '.join(names)} in {folder}")
        print(f"Open {folder / outputs.REPORT} to see the figures.")


@contextmanager
def cache_setting(options: Namespace) -> Iterator[None]:
    """`--no-cache` is FANOVA_CACHE=off, until the results are written."""
    before = os.environ.get("FANOVA_CACHE")
    if options.no_cache:
        os.environ["FANOVA_CACHE"] = "off"
    try:
        yield
    finally:
        if before is None:
            os.environ.pop("FANOVA_CACHE", None)
        else:
            os.environ["FANOVA_CACHE"] = before
