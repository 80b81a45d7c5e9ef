"""From parsed options to a model, and to the arguments of its `fit`."""

import contextlib
import os
from argparse import Namespace
from collections.abc import Collection, Sequence
from functools import partial
from typing import Any

import fanova_jax as fj
from fanova_jax.cli.arguments import LINK_OPTIONS
from fanova_jax.errors import InputError

READING = ("sep", "decimal", "encoding", "header", "sheet", "dayfirst", "wide", "dates")
SAMPLING = ("seed", "chains", "draws", "warmup", "method", "device", "checkpoint", "memory")


def anova_model(options: Namespace) -> Any:
    """The model that the options of `fanova fit` describe."""
    table = fj.read_table(options.file, **given(options, *READING))
    keywords = model_keywords(options, table.columns)
    keywords["variance"] = columns(options.variance, table.columns) or "auto"
    return fj.Anova(options.formula, table, family=family(options, table.columns), **keywords)


def cox_model(options: Namespace) -> Any:
    """The model that the options of `fanova cox` describe."""
    table = fj.read_table(options.file, **given(options, *READING))
    keywords = model_keywords(options, table.columns) | point_keywords(options)
    keywords["variance"] = columns(options.variance, table.columns) or "auto"
    return fj.CoxAnova(
        options.formula, table, family=options.family, marks=options.marks, **keywords
    )


def link(options: Namespace) -> Any:
    name, takes = LINK_OPTIONS[options.link]
    every = dict.fromkeys(option for _, flags in LINK_OPTIONS.values() for option in flags)
    asked = {option: value for option in every if (value := getattr(options, option)) is not None}
    if stray := [option for option in asked if option not in takes]:
        others = " or ".join(link for link, (_, flags) in LINK_OPTIONS.items() if stray[0] in flags)
        raise InputError(
            f"--link {options.link} has no --{stray[0]}. Leave it out, or use --link {others}."
        )
    return getattr(fj, name)(**asked)


def joint_model(options: Namespace) -> Any:
    """The model that the options of `fanova joint` describe."""
    table = fj.read_table(options.file, **given(options, *READING))
    over = columns(options.over, table.columns)
    return fj.JointCox(
        table,
        over=over,
        unit=columns(options.unit, table.columns) or None,
        link=link(options),
        kernel=domain_kernel(options, over),
        solver=solver(options),
        **given(options, "by", "types", "trend", "unstructured"),
        **point_keywords(options),
    )


# The commands that fit a model, and so may stand in a batch.
MODELS = {"fit": anova_model, "cox": cox_model, "joint": joint_model}


def point_keywords(options: Namespace) -> dict[str, Any]:
    """The keywords that models of points share."""
    return {
        "window": _file_or_values(options.window, float),
        "grid": _file_or_values(options.grid, int),
        **given(options, "patterns", "covariates"),
    }


def _file_or_values(words: Sequence[str], kind: type) -> Any:
    """One word by itself, or else a list. What is no number, such as a date, stays text."""
    if len(words) == 1 and os.path.exists(os.path.expanduser(words[0])) and not words[0].isdigit():
        return words[0]
    values: list[Any] = [part for word in words for part in word.split(",") if part]
    for index, value in enumerate(values):
        with contextlib.suppress(ValueError):
            values[index] = kind(value)
    return values[0] if len(values) == 1 else values


def family(options: Namespace, known: Collection[str]) -> Any:
    trials = options.trials
    if trials is None:
        return options.family
    kinds = {kind.name: kind for kind in (fj.Binomial, fj.BetaBinomial)}
    if options.family not in kinds:
        raise InputError("Only a binomial response has --trials. Add --family binomial.")
    is_number = trials.isdecimal() and trials not in known
    return kinds[options.family](trials=int(trials) if is_number else trials)


def model_keywords(options: Namespace, known: Collection[str]) -> dict[str, Any]:
    """The keywords that models with a formula share, for a table with the `known` columns."""
    over = columns(options.over, known)
    return {
        "over": over,
        "unit": columns(options.unit, known) or None,
        "kernel": domain_kernel(options, over),
        "levels": levels_kernels(options, known) or None,
        "replicates": fj.kernels.AR1(options.ar1) if options.ar1 else None,
        "solver": solver(options),
        **given(options, "trend", "offset", "smooth"),
    }


def fit_keywords(options: Namespace) -> dict[str, Any]:
    """The keywords of `model.fit`. What was not given keeps the library's default."""
    chosen = given(options, *SAMPLING)
    return {**chosen, "progress": not options.quiet}


def given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def columns(words: Sequence[str] | None, known: Collection[str]) -> list[str]:
    """Column names, with "lon,lat" as two of them unless the table has a column of that name."""
    groups = ([word] if word in known else word.split(",") for word in words or ())
    return [name if name in known else name.strip() for group in groups for name in group if name]


def domain_kernel(options: Namespace, over: Sequence[str]) -> Any:
    """The template of every term's kernel, or None if no option asks for one."""
    periods = _periods(options.period or (), over)
    chosen = options.kernel not in (None, "matern") or options.nu
    if not (chosen or periods or options.sphere or options.separable):
        return None
    kernels = fj.kernels
    kind = {
        "squared-exponential": kernels.SquaredExponential,
        "wendland": kernels.Wendland,
    }.get(options.kernel, kernels.Matern)
    if not (chosen or options.separable or (periods and len(over) > 1)):
        kind = _default_on
    if options.nu is not None:
        if kind is not kernels.Matern:
            raise InputError(f"--kernel {options.kernel} has no order. Leave out --nu.")
        kind = partial(kind, nu=None if options.nu == "free" else options.nu)
    if options.sphere:
        if periods or options.separable:
            raise InputError(
                "--sphere sets the distance itself. Leave out --period and --separable."
            )
        if len(over) != 2:
            raise InputError("--sphere needs two columns in --over: longitude, then latitude.")
        return kind(distance=kernels.Sphere())
    if not periods and not options.separable:
        return kind()
    circles = {axis: {"distance": kernels.Circle(period)} for axis, period in periods.items()}
    parts = [kind(**circles.get(axis, {})) for axis in over]
    return parts[0] if len(parts) == 1 else kernels.Separable(*parts)


def _default_on(distance: Any) -> Any:
    """A bare distance asks the model for its default kernel there."""
    return distance


def levels_kernels(options: Namespace, known: Collection[str]) -> dict[str, Any]:
    asked = [(name, fj.kernels.Reference(level)) for name, level in options.reference or ()]
    asked += [(name, fj.kernels.Independent()) for name in columns(options.random, known)]
    names = [name for name, _ in asked]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"--reference and --random name {twice[0]!r} twice. Name it once.")
    return dict(asked)


def solver(options: Namespace) -> Any:
    """A solver's own flags also choose it."""
    name, chosen = options.solver, options.solver
    for kind, flags in [("vecchia", ["neighbours"]), ("spectral", ["padding", "basis"])]:
        if settings := given(options, *flags):
            flag = next(iter(settings))
            if name not in ("auto", kind):
                raise InputError(f"--solver {name} has no {flag}. Leave out --{flag}.")
            name, chosen = kind, getattr(fj, kind.title())(**settings)
    return chosen


def _periods(asked: Sequence[tuple[str, float]], over: Sequence[str]) -> dict[str, float]:
    periods = {}
    for axis, length in asked:
        if not axis and len(over) > 1:
            raise InputError(
                f"--period must say which axis wraps round, as in --period {over[0]}={length:g}."
            )
        if axis and axis not in over:
            raise InputError(f"--period names {axis!r}, but --over has {', '.join(over)}.")
        periods[axis or over[0]] = length
    return periods
