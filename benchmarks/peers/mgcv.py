"""mgcv's `bam`, with a smooth for each cell and a random smooth for each unit and subject."""

import shutil
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from benchmarks.processes import LOG, cores, failure, run_watched
from benchmarks.worker import ABSENT


class Design(NamedTuple):
    """Columns of a table. A curve is one combination of the `cell`, `subject` and `unit`."""

    response: str
    over: str
    cell: tuple[str, ...]
    unit: tuple[str, ...]
    subject: str | None = None

    def coded(self, table: pd.DataFrame) -> pd.DataFrame:
        def code(*columns: str) -> Any:
            return table.groupby(list(columns)).ngroup() if columns else 0

        subject = [self.subject] if self.subject else []
        columns = {"y": table[self.response], "t": table[self.over], "cell": code(*self.cell)}
        columns |= {"subject": code(*subject), "unit": code(*self.cell, *subject, *self.unit)}
        return pd.DataFrame(columns).dropna()


def run(design: Design, table: pd.DataFrame, folder: Path, most: float) -> dict[str, Any]:
    """Its `seconds` are those of the fit alone, or the limit if it was stopped."""
    if not (program := shutil.which("Rscript")):
        return {"status": "absent"}
    design.coded(table).to_csv(path := folder / "coded.csv", index=False)
    script = Path(__file__).with_suffix(".R")
    watched = run_watched([program, str(script), str(path), str(cores())], folder, folder, most)
    if watched["returncode"] == ABSENT:
        return {"status": "absent"}
    if watched["killed"]:
        return watched | {"status": "stopped", "seconds": most}
    if watched["returncode"]:
        return watched | failure(folder)
    seconds, version, blas = (folder / LOG).read_text().splitlines()[-1].split("|")
    return watched | {"status": "done", "seconds": float(seconds), "version": version, "blas": blas}
