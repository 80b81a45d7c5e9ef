"""The folder of results: checked before a fit starts, and written when it ends."""

import os
import threading
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from fanova_jax.errors import InputError

FIT, TABLE, EFFECTS, REPORT = RESULTS = ("fit.nc", "table.csv", "effects.csv", "report.html")
_KINDS = "curves", "pairwise", "features", "coefficients"
ANSWERS = {kind: f"answers-{kind}.csv" for kind in _KINDS}
EVERY = (*RESULTS, *ANSWERS.values())
_WRITERS = "h5netcdf", "h5py", "fanova_jax.display.tables", "fanova_jax.display.report.page"
# By then a fit has been traced, and leaves the interpreter idle while it compiles.
_SECONDS_BEFORE_IMPORTS = 1.2


def check_outputs(
    folder: Path, names: Iterable[str], overwrite: bool, source: str | Path | None = None
) -> None:
    """Refuse now what could not be written later. The `source` is never replaced, even if asked."""
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is not a folder. Give --out another name.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {nearest}. Give --out another folder.")
    earlier = [folder / name for name in names if os.path.lexists(folder / name)]
    for path in earlier:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Give --out another name.")
        if source is not None and os.path.realpath(path) == os.path.realpath(source):
            raise InputError(f"The results would replace the input {path}. Give another --out.")
    if earlier and not overwrite:
        raise InputError(
            f"{earlier[0]} already exists. Give another --out, or add --overwrite to replace it."
        )


@contextmanager
def importing_writers() -> Iterator[None]:
    """Meanwhile. An import that fails will show again when it is needed."""

    def import_all() -> None:
        with suppress(Exception):
            for name in _WRITERS:
                import_module(name)

    (timer := threading.Timer(_SECONDS_BEFORE_IMPORTS, import_all)).start()
    try:
        yield
    finally:
        timer.cancel()
        timer.join()


def write_results(
    fit: Any, folder: Path, overwrite: bool, questions: Mapping[str, Any]
) -> list[str]:
    """The fit comes first: if the rest is cut short, `fanova report` can make it again."""
    fit.save(folder / FIT, overwrite=overwrite)
    if overwrite:
        # An earlier fit's report must not outlive it, however this run ends.
        _remove(folder, EVERY[1:])
    return [FIT, *write_summaries(fit, folder, overwrite, questions)]


def write_summaries(
    fit: Any, folder: Path, overwrite: bool, questions: Mapping[str, Any]
) -> list[str]:
    """Gives the names of the files."""
    from fanova_jax.display.tables import answer_tables, write_effects, write_frame, write_table

    answers = answer_tables(fit, fit.ask(**questions))
    if overwrite:
        _remove(folder, (name for kind, name in ANSWERS.items() if kind not in answers))
    write_table(fit, folder / TABLE, overwrite)
    write_effects(fit, folder / EFFECTS, overwrite)
    for kind, table in answers.items():
        write_frame(table, folder / ANSWERS[kind], overwrite)
    fit.report(folder / REPORT, overwrite=overwrite, **questions)
    return [TABLE, EFFECTS, *(ANSWERS[kind] for kind in answers), REPORT]


def _remove(folder: Path, names: Iterable[str]) -> None:
    for name in names:
        if (folder / name).exists():
            (folder / name).resolve().unlink()
