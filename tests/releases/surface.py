"""The public surface as plain data: signatures, members, figures' options and flags."""

import contextlib
import inspect
import io
import re

import fanova_jax as fj
from fanova_jax.cli import main

# The least that each command accepts. Each stops at the file, which is absent or in the way.
COMMANDS = {
    "fit": "absent.csv y~a --over t --out out",
    "cox": "absent.csv ~a --over x --window 0 1 --grid 2 --out out",
    "joint": "absent.csv --over x --by a --window 0 1 --grid 2 --out out",
    "batch": "absent.toml",
    "report": "absent.nc",
    "demo": "--out taken",
}
_SAMPLES = {"FACTOR=LEVEL": ["a=b"], "MARK": [".", ","], "NU": ["2.5", "free"]}
_SAMPLES |= {"[COLUMN=]LENGTH": ["12", "t=12"], "DIR": ["taken"]}


def exported():
    names = {f"fj.{name}": getattr(fj, name) for name in fj.__all__ if name != "kernels"}
    return names | {f"kernels.{name}": getattr(fj.kernels, name) for name in fj.kernels.__all__}


def signature(function):
    """Each parameter's name, kind and default."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except ValueError:  # an exception's class has none
        return []
    return [
        [p.name, p.kind.name, "required" if p.default is p.empty else repr(p.default)]
        for p in parameters
        if p.name != "self"
    ]


def member(owner, name):
    """A method's signature, or None for an attribute."""
    static = inspect.getattr_static(owner, name)
    return signature(static) if inspect.isfunction(static) else None


def breaks(recorded, today):
    """The ways in which a call that suited the `recorded` signature could fail today."""
    found, now = [], {name: (place, *rest) for place, (name, *rest) in enumerate(today)}
    kinds = [kind for _, kind, _ in today]
    for place, (name, kind, default) in enumerate(recorded):
        if kind.startswith("VAR_"):
            found += [] if kind in kinds else [f"*{name} is gone"]
        elif name not in now:
            found.append(f"{name} is gone")
        elif kind != "KEYWORD_ONLY" and now[name][:2] != (place, kind):
            found.append(f"{name} has moved")
        elif default not in ("required", now[name][2]):
            found.append(f"{name} has another default")
    known = {name for name, *_ in recorded}
    return found + [
        f"{name} is new and required"
        for name, kind, default in today
        if name not in known and default == "required" and not kind.startswith("VAR_")
    ]


def flags(command):
    """Words that use each of a command's flags in each of its forms, read from its help."""
    with contextlib.redirect_stdout(io.StringIO()) as page, contextlib.suppress(SystemExit):
        main([command, "--help"])
    uses = []
    for line in re.findall(r"^  (-.*?)(?:  .*)?$", page.getvalue(), re.M):
        for flag, *values in (form.split() for form in line.split(", ")):
            if flag in ("-h", "--help"):
                continue
            if not values:
                uses.append([flag])
                continue
            choices = values[0].strip("{}").split(",") if values[0].startswith("{") else ["2"]
            counts = [1, 2] if values[-1] == "...]" else [len(values)]
            uses += [[flag, *[v] * n] for v in _SAMPLES.get(values[0], choices) for n in counts]
    return uses
