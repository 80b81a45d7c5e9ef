"""Runs the experiments in worker processes, and keeps each answer as it comes."""

import json
import warnings
import zlib
from collections.abc import Callable
from concurrent.futures import Executor, as_completed
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import fanova_jax as fj
from benchmarks.sham import analyses, counts, scoring
from benchmarks.sham.experiments import DESIGNS, Experiment
from benchmarks.sham.sets import Curves
from fanova_jax.batch.workers import as_executor
from fanova_jax.inference.progress import progress_bar

Summary = dict[str, Any]


class Trial(NamedTuple):
    """One experiment, which depends on these labels alone."""

    set: str
    design: str
    repeat: int
    seed: int
    draws: int | None

    def generator(self) -> np.random.Generator:
        label = f"{self.set}-{self.design}-{self.repeat}"
        return np.random.default_rng([self.seed, zlib.crc32(label.encode())])

    def dealt(self, curves: Curves) -> tuple[Experiment, np.random.Generator]:
        random = self.generator()
        return DESIGNS[self.design](curves, random), random

    def fitted(self, pool: Any) -> Summary:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", fj.FanovaWarning)  # untrusted fits are counted
            model, summary = self.question(pool)
            fit = model.fit(self.repeat, draws=self.draws, progress=False)
            run = {"trusted": bool(fit.verdict.trusted), "seconds": fit.draws.run["seconds"]}
            return run | summary(fit)

    def question(self, curves: Any) -> tuple[Any, Callable[[Any], Summary]]:
        """The model, and what to keep of its fit."""
        made = self.dealt(curves)[0]

        def summary(fit: Any) -> Summary:
            kept = {name: np.asarray(x).tolist() for name, x in analyses.summarise(fit).items()}
            return kept | {"further": analyses.further_measures(fit, made)}

        return analyses.default_model(made, curves), summary

    def scores(self, curves: Curves, summary: Summary) -> list[dict[str, Any]]:
        """A row for each measure."""
        made, random = self.dealt(curves)
        plain = analyses.plain_answer(made, random)
        ours = scoring.measures(analyses.our_answer(summary, curves), plain, made, curves)
        theirs = scoring.measures(plain, plain, made, curves) if plain else {}
        return self.rows(ours | summary["further"], theirs, summary["trusted"])

    def rows(self, ours: Summary, theirs: Summary, trusted: bool) -> list[dict[str, Any]]:
        where = {"set": self.set, "design": self.design, "repeat": self.repeat}
        where["trusted"] = trusted
        return [
            where | {"measure": m, "ours": ours[m], "plain": theirs.get(m, np.nan)} for m in ours
        ]


class CountTrial(Trial):
    """One on a table of counts or points, which no plain analysis answers."""

    def question(self, table: pd.DataFrame) -> tuple[Any, Callable[[Any], Summary]]:
        dealt = counts.dealt(self.set, table, self.design, self.generator())
        return counts.SETS[self.set].model(dealt), lambda fit: {"measures": counts.measures(fit)}

    def scores(self, table: pd.DataFrame, summary: Summary) -> list[dict[str, Any]]:
        return self.rows(summary["measures"], {}, summary["trusted"])


def summaries_of(
    trials: list[Trial], pools: dict[str, Any], workers: int | Executor | None, out: Path | None
) -> dict[Trial, Summary]:
    """Those that `out` holds are not fitted again. A fit that fails ends the study, since leaving
    it out would flatter the rest."""
    path = out and out / "answers.jsonl"
    done = _read(path) if path else {}
    left = [trial for trial in trials if trial not in done]
    with (
        as_executor(workers, len(left), 4, None) as pool,
        progress_bar("Fits", len(left), True) as on,
    ):
        futures = {pool.submit(trial.fitted, pools[trial.set]): trial for trial in left}
        for future in as_completed(futures):
            if error := future.exception():
                raise RuntimeError(f"The fit of {futures[future]} failed.") from error
            done[trial := futures[future]] = future.result()
            if path:
                with path.open("a") as file:
                    file.write(json.dumps([trial, done[trial]]) + "\n")
            on(1)
    return done


def _read(path: Path) -> dict[Trial, Summary]:
    """A last line that a stop cut short is taken off."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("a+b") as file:
        file.seek(0)
        lines = file.read().split(b"\n")[:-1]
        file.truncate(sum(len(line) + 1 for line in lines))
    return {Trial(*labels): summary for labels, summary in map(json.loads, lines)}
