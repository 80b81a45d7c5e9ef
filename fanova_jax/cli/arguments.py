"""The commands and their options. Each group of options serves any command that needs it."""

import argparse
import math
from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from typing import Any

from fanova_jax import __version__

_EXAMPLES = """examples:
  fanova demo
  fanova fit weather.csv "temp ~ region" --over month --unit station --period 12 --out out
  fanova fit fields.nc "temp ~ model * period" --over lon lat --unit year --sphere --out out
  fanova report out --pairwise region --means region --peak --overwrite
  fanova cox cells.csv "~ group" --over x y --unit slide --window 0 1 0 1 --grid 10 --out out
  fanova joint trees.csv --over x y --by species --window 0 1 0 1 --grid 32 --link lmc --out out
"""
_SEVERAL: dict[str, Any] = {"nargs": "+", "action": "extend"}
_COLUMNS: dict[str, Any] = _SEVERAL | {"metavar": "COLUMN"}


# Each link's class, and the options that it takes.
LINK_OPTIONS = {
    "linear": ("LinearLink", ("source", "lag", "own")),
    "spline": ("SplineLink", ("source", "lag", "own", "order", "intervals")),
    "independent": ("IndependentLink", ()),
    "lmc": ("LMC", ("own", "rank", "triangular")),
    "shared": ("SharedComponent", ()),
    "matern": ("BivariateMatern", ()),
}


def make_parser(kind: type[ArgumentParser] = ArgumentParser) -> ArgumentParser:
    """The parser of every command. It sets `command`, which names a function of `commands`."""
    # An abbreviation would stop working on the day that another option shared its start.
    formatter = argparse.RawDescriptionHelpFormatter
    manner: dict[str, Any] = {"formatter_class": formatter, "allow_abbrev": False}
    description = "Bayesian functional ANOVA with Gaussian processes."
    parser = kind("fanova", description=description, epilog=_EXAMPLES, **manner)
    parser.add_argument("--version", action="version", version=f"fanova {__version__}")
    choices = parser.add_subparsers(title="commands", metavar="COMMAND", dest="command")

    def command(name: str, summary: str, usage: str) -> ArgumentParser:
        words: Any = {"help": summary, "description": summary, "usage": f"fanova {name} {usage}"}
        return choices.add_parser(name, prog=f"fanova {name}", **words, **manner)

    fit = command(
        "fit",
        "fit curves or fields, and write the results and a report",
        "FILE FORMULA --over COLUMN [COLUMN ...] --out DIR [options]",
    )
    fit.epilog = _EXAMPLES
    add_design(fit)
    families = "gaussian student poisson negbin zip binomial betabinomial"
    _choice(fit.add_argument, "--family", families, "of the response")
    fit.add_argument("--trials", metavar="COLUMN", help="a binomial's trials: a column or a number")
    spread = "how the spread changes: auto (the default), constant, or domain and any factors"
    fit.add_argument("--variance", metavar="NAME", help=spread, **_SEVERAL)
    for add in (add_output, add_questions, add_terms, add_covariance, add_sampling, add_reading):
        add(fit)

    cox = command(
        "cox",
        "fit point patterns, and write the results and a report",
        "FILE FORMULA --over COLUMN [COLUMN ...] --window ... --grid ... --out DIR [options]",
    )
    add_design(cox, "point", '"~ a * b", or "~ 1" for one pattern')
    add_points(cox)
    cox.add_argument("--marks", metavar="COLUMN", help="a number that each point carries")
    about = "the distribution of a cell's count"
    _choice(cox.add_argument, "--family", "poisson negbin zip", about)
    clustering = "factors between whose levels the clustering may differ"
    cox.add_argument("--variance", metavar="NAME", help=clustering, **_SEVERAL)
    for add in (add_output, add_questions, add_terms, add_covariance, add_sampling, add_reading):
        add(cox)

    joint = command(
        "joint",
        "fit how types of point interact, and write the results and a report",
        "FILE --over COLUMN [COLUMN ...] --by COLUMN --window ... --grid ... --out DIR [options]",
    )
    add_design(joint, "point", None)
    for add in (add_link, add_points, add_output, add_covariance, add_sampling, add_reading):
        add(joint)

    add_batch(command("batch", "run a list of fits side by side", "FILE [options]"))

    report = command("report", "write the report of a saved fit", "FIT [options]")
    report.add_argument("fit", metavar="FIT", help="a fit.nc, or the folder that holds one")
    out = "an .html file, or a folder that also gets the tables (default: beside the fit)"
    report.add_argument("--out", metavar="PATH", help=out)
    report.add_argument("--overwrite", action="store_true", help="replace earlier results")
    add_questions(report)

    demo = command("demo", "fit a simulated experiment whose truth is known", "[options]")
    add_output(demo, default="demo")
    add_sampling(demo)
    return parser


def add_design(
    parser: ArgumentParser,
    row: str = "observation",
    example: str | None = '"y ~ a * b + slope(age)" or "log(y) ~ a + (a | subject)"',
) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"a table with a row for each {row}")
    if example is not None:
        add("formula", metavar="FORMULA", help=f"such as {example}")
    add("--over", required=True, help="the domain: one column for curves, two for maps", **_COLUMNS)
    add("--unit", help="what, with the factors, tells one curve or map from another", **_COLUMNS)


def _choice(
    add: Callable[..., Any], flag: str, choices: str, what: str, unset: bool = False
) -> None:
    """An option whose first choice is its default. If `unset`, the library supplies that."""
    first, *_ = names = choices.split()
    add(flag, choices=names, default=None if unset else first, help=f"{what} (default: {first})")


def add_points(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("points").add_argument
    where = "where points were looked for: XMIN XMAX YMIN YMAX, or a file of vertices or GeoJSON"
    add("--window", nargs="+", required=True, metavar="LIMIT", help=where)
    cells = "cells along every axis, or along each, or a GeoJSON file of polygons"
    add("--grid", nargs="+", required=True, metavar="N", help=cells)
    add("--patterns", metavar="FILE", help="a table of all units, so that an empty pattern counts")
    add("--covariates", metavar="FILE", help="a raster or table, whose columns join the trend")


def add_link(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("interaction").add_argument
    add("--by", required=True, metavar="COLUMN", help="the points' types")
    add("--types", metavar="TYPE", help="those to fit, the source first (default: all)", **_SEVERAL)
    _choice(add, "--link", " ".join(LINK_OPTIONS), "how they interact")
    _choice(add, "--source", "field latent counts", "what a linear or spline link reads", True)
    add("--lag", type=float, metavar="LENGTH", help="how far the targets lag, in one dimension")
    fields = "whether types have fields of their own too (default: yes, but no for lmc)"
    add("--own", action=argparse.BooleanOptionalAction, help=fields)
    add("--order", type=int, choices=[1, 2], help="of a spline's random walk (default: 2)")
    add("--intervals", type=int, metavar="N", help="between a spline's knots (default: 12)")
    add("--rank", type=int, metavar="N", help="an lmc's common fields (default: as many as types)")
    about = "an lmc's loadings (default: they are)"
    add("--triangular", action=argparse.BooleanOptionalAction, help=about)
    add("--unstructured", action="store_true", help="add noise that is independent by cell")
    add("--trend", metavar="FORMULA", help='coefficients for each type, such as "1 + elev"')


def add_batch(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help="TOML, with a [[fit]], [[cox]] or [[joint]] table for each")
    add("--out", metavar="DIR", help="gets a folder for each fit (default: FILE less its suffix)")
    add("--overwrite", action="store_true", help="replace results of other data or settings")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--no-cache", action="store_true", help="keep no compiled programs on disk")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=_whole(1), metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_output(parser: ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    folder = "the folder for fit.nc, table.csv, effects.csv and report.html"
    folder += f" (default: {default})" if default else ""
    add("--out", metavar="DIR", default=default, required=default is None, help=folder)
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_questions(parser: ArgumentParser) -> None:
    add = parser.add_argument_group(
        "questions (printed, and in the report and CSV files)"
    ).add_argument
    means = "the mean curves by these factors, with the others averaged equally"
    add("--means", nargs="*", action="extend", metavar="FACTOR", help=means)
    contrast = "level A minus level B; either may be a list to average, as in 5,10"
    add("--contrast", nargs=3, action="append", metavar=("FACTOR", "A", "B"), help=contrast)
    pairs = "which pairs of levels differ, and where, allowing for their number"
    add("--pairwise", metavar="FACTOR", help=pairs, **_SEVERAL)
    at = "ask at this level of another factor, or at each of its levels"
    add("--at", metavar="FACTOR[=LEVEL]", help=at, **_SEVERAL)
    within = "the probability that each pair is within so much everywhere"
    add("--within", type=_positive, metavar="MARGIN", help=within)
    scale = "the terms' own, the response's original one, or ratios there"
    _choice(add, "--scale", "link response ratio", scale, True)
    add("--parts", action="store_true", help="draw each term's level and its shape")
    add("--coefficients", action="store_true", help="draw the trend's coefficients")
    add("--derivative", action="store_true", help="the slope of each mean or contrast")
    add("--area", action="store_true", help="the area under each")
    add("--peak", action="store_true", help="its maximum, and where that lies")
    add("--trough", action="store_true", help="its minimum, and where that lies")
    add("--steepest", action="store_true", help="its greatest slope, and where that lies")
    add("--onset", type=float, metavar="LEVEL", help="where it first reaches this level")
    way = "whether it is to rise or to fall there (default: from where it starts)"
    add("--direction", choices=["up", "down"], help=way)
    between = "seek the area, the extremes and the onset in this range only"
    add("--between", nargs=2, metavar=("FROM", "TO"), help=between)
    jitter = "first take the jitter out of the draws (default: where it biases a peak or an onset)"
    add("--smooth-draws", action=argparse.BooleanOptionalAction, help=jitter)


def add_terms(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("terms").add_argument
    reference = "measure a factor's effects from this level (default: they sum to zero)"
    add("--reference", type=_assignment, metavar="FACTOR=LEVEL", help=reference, **_SEVERAL)
    add("--random", help="factors with independent levels, such as the subject", **_COLUMNS)
    add("--ar1", metavar="COLUMN", help="a cell's replicates are an AR(1) series in this time")
    add("--trend", metavar="FORMULA", help='ordinary coefficients, such as "1 + year"')
    add("--offset", metavar="COLUMN", help="a known part of the mean, on the link scale")
    add("--smooth", metavar="COLUMN", help="a covariate that gets a decomposition of its own")


def add_covariance(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("covariance").add_argument
    _choice(add, "--kernel", "matern squared-exponential wendland", "every term's kernel", True)
    add("--nu", type=_order, help="Matern's order, or 'free' to estimate it (default: by the data)")
    period = "the domain, or this axis of it, wraps round after this length: 12 for months"
    add("--period", action="append", type=_period, metavar="[COLUMN=]LENGTH", help=period)
    add("--sphere", action="store_true", help="the domain is longitude and latitude, in degrees")
    add("--separable", action="store_true", help="give each axis a kernel and length of its own")


def add_sampling(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("computation").add_argument
    _choice(add, "--solver", "auto exact vecchia spectral", "the linear algebra")
    add("--neighbours", type=_whole(1), metavar="N", help="use Vecchia with so many neighbours")
    add("--padding", type=_positive, metavar="SHARE", help="spectral, with this relative margin")
    add("--basis", type=_whole(1), metavar="N", help="spectral, with so many sines along each axis")
    _choice(add, "--method", "auto nuts laplace", "the sampler; laplace is approximate", True)
    add("--seed", type=_whole(0), default=0, metavar="N", help="reproduces a fit (default: 0)")
    add("--chains", type=_whole(1), metavar="N", help="the number of chains (default: 4)")
    add("--draws", type=_whole(1), metavar="N", help="from each chain (default: as needed)")
    add("--warmup", type=_whole(0), metavar="N", help="steps of adaptation before them")
    add("--device", metavar="NAME", help="cpu, gpu, or one of several such as gpu:1")
    add("--checkpoint", metavar="DIR", help="keep finished steps here; the same command resumes")
    add("--memory", type=_positive, metavar="GB", help="the draws' budget (default: what is free)")
    add("--no-cache", action="store_true", help="keep no compiled programs on disk")


def add_reading(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("reading (what is left out is detected)").add_argument
    add("--sep", type=_separator, metavar="CHARACTER", help="between fields, or 'tab' or 'space'")
    add("--decimal", choices=[".", ","], metavar="MARK", help="the decimal mark, '.' or ','")
    add("--encoding", metavar="NAME", help="the text's encoding, such as cp1252")
    add("--header", type=_whole(1), metavar="LINE", help="the line that has the columns' names")
    add("--sheet", metavar="NAME", help="the sheet of a workbook")
    about = "whether 01/02/2024 is in February"
    add("--dayfirst", action=argparse.BooleanOptionalAction, help=about)
    add("--dates", help="these hold a spreadsheet's serial numbers of dates", **_COLUMNS)
    wide = "the table has a column for each site: name the sites and the values"
    add("--wide", nargs=2, metavar=("SITE", "VALUE"), help=wide)


def _separator(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _whole(least: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not text.strip().isdecimal() or int(text) < least:
            raise ArgumentTypeError(f"give a whole number from {least} up, not {text!r}")
        return int(text)

    return parse


def _positive(text: str, wanted: str = "a positive number") -> float:
    try:
        if 0 < float(text) < math.inf:
            return float(text)
    except ValueError:
        pass
    raise ArgumentTypeError(f"give {wanted}, not {text!r}")


def _order(text: str) -> float | str:
    return text if text == "free" else _positive(text, "a positive number or 'free'")


def _period(text: str) -> tuple[str, float]:
    column, _, length = text.rpartition("=")
    return column, _positive(length)


def _assignment(text: str) -> tuple[str, str]:
    factor, _, level = text.partition("=")
    if not factor or not level:
        raise ArgumentTypeError(f"give FACTOR=LEVEL, such as dose=0, not {text!r}")
    return factor, level
