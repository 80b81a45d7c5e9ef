"""Records the installed release: `python -m tests.releases.record NAME`, from a clean checkout.

The folder NAME gets a small saved fit of each case, the answers that this release gives for them,
and its public surface. Nothing in it is edited afterwards.
"""

import gzip
import inspect
import json
import pkgutil
import re
import sys
import tempfile
import warnings
from importlib import import_module
from pathlib import Path

import fanova_jax as fj
from tests.releases.answers import answers
from tests.releases.cases import METHODS, MODELS
from tests.releases.saved import FOLDER, examples, opened
from tests.releases.surface import COMMANDS, exported, flags, member, signature


def save_fits(folder):
    for name, make in MODELS.items():
        if (path := folder / f"{name}.nc.gz").exists():
            continue
        fit = make().fit(0, 2, 4, 20, METHODS.get(name, "auto"), progress=False)
        with tempfile.TemporaryDirectory() as scratch:
            fit.save(Path(scratch, "fit.nc"))
            path.write_bytes(gzip.compress(Path(scratch, "fit.nc").read_bytes(), mtime=0))


def manual_words():
    """The names that stand in the manual's code. A member that it never names is not public."""
    pages = [FOLDER.parents[1] / "README.md", *(FOLDER.parents[1] / "docs").glob("*.md")]
    code = re.findall(r"```.*?```|`[^`]*`", "".join(p.read_text("utf-8") for p in pages), re.S)
    return {"__call__", *re.findall(r"\b[a-z]\w*", " ".join(code))}


def members(instances):
    """Of the models and fits, and of the classes that a user calls or subclasses."""
    words = manual_words()
    subclassed = {n: c for n, c in exported().items() if n == "fj.Family" or "kernels." in n}
    return {
        label: {
            name: member(owner, name)
            for name in dir(owner)
            if name in words or name.startswith("plot_")
        }
        for label, owner in (instances | subclassed).items()
    }


def figure_options():
    """What each `plot_*` method takes as `**options`, with the defaults."""
    display = import_module("fanova_jax.display")
    modules = [f"{display.__name__}.{m.name}" for m in pkgutil.iter_modules(display.__path__)]
    return {
        name: {
            p.name: p.default
            for p in inspect.signature(function).parameters.values()
            if p.kind == p.KEYWORD_ONLY
        }
        for module in modules
        for name, function in vars(import_module(module)).items()
        if name.startswith("plot_")
    }


def write_lines(path, record):
    """JSON with a line for each entry of the second level."""
    groups = (
        f"{json.dumps(group)}: {{\n"
        + ",\n".join(f" {json.dumps(name)}: {json.dumps(value)}" for name, value in entries.items())
        + "\n}"
        for group, entries in record.items()
    )
    path.write_text("{\n" + ",\n".join(groups) + "\n}\n")


def record(release):
    (folder := FOLDER / release).mkdir(exist_ok=True)
    save_fits(folder)
    found = {name: answers(opened(release, name)) for name in MODELS}
    text = json.dumps({case: {k: v.tolist() for k, v in a.items()} for case, a in found.items()})
    (folder / "answers.json.gz").write_bytes(gzip.compress(text.encode(), mtime=0))
    surface = {
        "signatures": {name: signature(value) for name, value in exported().items()},
        "members": members(examples(release)),
        "figures": figure_options(),
        "flags": {command: flags(command) for command in COMMANDS},
    }
    write_lines(folder / "surface.json", surface)


if __name__ == "__main__":
    warnings.simplefilter("ignore", fj.FanovaWarning)
    record(sys.argv[1])
