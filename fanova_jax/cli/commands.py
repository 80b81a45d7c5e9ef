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
    outputs.check_outputs(folder, outputs.RESULTS, options.overwrite, options.file)
    with cache_setting(options):
        model = build(options)
        with outputs.importing_writers():
            result = model.fit(**fit_keywords(options))
        deliver(result, folder, options)


def report(options: Namespace) -> None:
    source = Path(options.fit).expanduser()
    source = source / outputs.FIT if source.is_dir() else source
    out = Path(options.out).expanduser() if options.out else source.parent / outputs.REPORT
    if out.suffix.lower() in (".html", ".htm"):
        folder, names = out.parent, [out.name]
    else:
        folder, names = out, [outputs.TABLE, outputs.EFFECTS, outputs.REPORT]
    if not source.exists():
        raise fj.InputError(f"There is no file {str(source)!r}. Give the fit.nc of an earlier fit.")
    outputs.check_outputs(folder, names, options.overwrite, source)
    result = fj.load(source)
    if folder == out:
        outputs.write_summaries(result, folder, options.overwrite)
    else:
        result.report(out, overwrite=options.overwrite)
    print(f"{result}\n\nWrote {', '.join(str(folder / name) for name in names)}")


def demo(options: Namespace) -> None:
    folder = Path(options.out).expanduser()
    outputs.check_outputs(folder, [*outputs.RESULTS, "data.csv"], options.overwrite)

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

    outputs.write_results(result, folder, options.overwrite)
    remove_checkpoint(options.checkpoint)
    if not options.quiet:
        print(f"{result}\n\nWrote {', '.join(outputs.RESULTS)} in {folder}")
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
