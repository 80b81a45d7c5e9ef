"""Opens what `record` has kept of each release."""

import functools
import gzip
import json
import tempfile
from pathlib import Path

import fanova_jax as fj

FOLDER = Path(__file__).parent
RELEASES = sorted(path.parent.name for path in FOLDER.glob("*/surface.json"))


@functools.cache
def recorded_answers(release):
    return json.loads(gzip.decompress((FOLDER / release / "answers.json.gz").read_bytes()))


@functools.cache
def recorded_surface(release):
    return json.loads((FOLDER / release / "surface.json").read_text())


def opened(release, case):
    with tempfile.TemporaryDirectory() as scratch:
        path = Path(scratch, "fit.nc")
        path.write_bytes(gzip.decompress((FOLDER / release / f"{case}.nc.gz").read_bytes()))
        return fj.load(path)


def examples(release):
    """One object of each public kind that the package hands out."""
    cases = {"Anova": "balanced", "CoxAnova": "cox", "JointCox": "joint-linear"}
    fits = {name: opened(release, case) for name, case in cases.items()}
    return {
        **{name: fit.model for name, fit in fits.items()},
        **{f"{name}'s fit": fit for name, fit in fits.items()},
        "verdict": fits["Anova"].verdict,
    }
