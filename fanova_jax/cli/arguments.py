"""The commands and their options. Each group of options serves any command that needs it."""

import math
from argparse import (
    ArgumentParser,
    ArgumentTypeError,
    BooleanOptionalAction,
    RawDescriptionHelpFormatter,
)
from collections.abc import Callable
from typing import Any

from fanova_jax import __version__
from fanova_jax.cli import commands
from fanova_jax.cli.joint import add_link

_EXAMPLES = """examples:
  fanova demo
  fanova fit weather.csv "temp ~ region" --over month --unit station --period 12 --out out
  fanova fit fields.nc "temp ~ model * period" --over lon lat --unit year --sphere --out out
  fanova cox cells.csv "~ group" --over x y --unit slide --window 0 1 0 1 --grid 10 --out out
  fanova joint trees.csv --over x y --by species --window 0 1 0 1 --grid 32 --link lmc --out out
"""
_COLUMNS: dict[str, Any] = {"nargs": "+", "action": "extend", "metavar": "COLUMN"}


def make_parser(kind: type[ArgumentParser] = ArgumentParser) -> ArgumentParser:
    """The parser of every command. It sets `run`, the function to call with the options."""
    # An abbreviation would stop working on the day that another option shared its start.
    manner: dict[str, Any] = {"formatter_class": RawDescriptionHelpFormatter, "allow_abbrev": False}
    description = "Bayesian functional ANOVA with Gaussian processes."
    parser = kind("fanova", description=description, epilog=_EXAMPLES, **manner)
    parser.add_argument("--version", action="version", version=f"fanova {__version__}")
    parser.set_defaults(run=lambda options: parser.print_help())
    choices = parser.add_subparsers(title="commands", metavar="COMMAND")

    def command(run: Callable[..., Any], summary: str, usage: str) -> ArgumentParser:
        name = run.__name__
        own = choices.add_parser(
            name, help=summary, description=summary, usage=f"fanova {name} {usage}", **manner
        )
        own.prog = f"fanova {name}"
        own.set_defaults(run=run, command=name)
        return own

    fit = command(
        commands.fit,
        "fit curves or fields, and write the results and a report",
        "FILE FORMULA --over COLUMN [COLUMN ...] --out DIR [options]",
    )
    fit.epilog = _EXAMPLES
    add_design(fit)
    fit.add_argument(
        "--family",
        choices=["gaussian", "poisson", "negbin", "zip", "binomial"],
        default="gaussian",
        help="the response's distribution (default: gaussian)",
    )
    fit.add_argument("--trials", metavar="COLUMN", help="a binomial's trials: a column or a number")
    for add in (add_output, add_terms, add_covariance, add_sampling, add_reading):
        add(fit)

    cox = command(
        commands.cox,
        "fit point patterns, and write the results and a report",
        "FILE FORMULA --over COLUMN [COLUMN ...] --window ... --grid ... --out DIR [options]",
    )
    add_design(cox, "point", '"~ a * b", or "~ 1" for one pattern')
    add_points(cox)
    cox.add_argument("--marks", metavar="COLUMN", help="a number that each point carries")
    cox.add_argument(
        "--family",
        choices=["poisson", "negbin", "zip"],
        default="poisson",
        help="the distribution of a cell's count (default: poisson)",
    )
    for add in (add_output, add_terms, add_covariance, add_sampling, add_reading):
        add(cox)

    joint = command(
        commands.joint,
        "fit how types of point interact, and write the results and a report",
        "FILE --over COLUMN [COLUMN ...] --by COLUMN --window ... --grid ... --out DIR [options]",
    )
    add_design(joint, "point", None)
    for add in (add_link, add_points, add_output, add_covariance, add_sampling, add_reading):
        add(joint)

    add_batch(command(commands.batch, "run a list of fits side by side", "FILE [options]"))

    report = command(commands.report, "write the report of a saved fit", "FIT [options]")
    report.add_argument("fit", metavar="FIT", help="a fit.nc, or the folder that holds one")
    report.add_argument(
        "--out",
        metavar="PATH",
        help="an .html file, or a folder that also gets the two tables (default: report.html "
        "beside the fit)",
    )
    report.add_argument("--overwrite", action="store_true", help="replace earlier results")

    demo = command(commands.demo, "fit a simulated experiment whose truth is known", "[options]")
    add_output(demo, default="demo")
    add_sampling(demo)
    return parser


def add_design(
    parser: ArgumentParser,
    row: str = "observation",
    example: str | None = '"y ~ a * b + c / d + slope(age)"',
) -> None:
    add = parser.add_argument
    add("file", metavar="FILE", help=f"a table with a row for each {row}")
    if example is not None:
        add("formula", metavar="FORMULA", help=f"such as {example}")
    add("--over", required=True, help="the domain: one column for curves, two for maps", **_COLUMNS)
    add("--unit", help="what, with the factors, tells one curve or map from another", **_COLUMNS)


def add_points(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("points").add_argument
    add(
        "--window",
        nargs="+",
        required=True,
        metavar="LIMIT",
        help="where points were looked for: XMIN XMAX YMIN YMAX, or a file of vertices or GeoJSON",
    )
    add(
        "--grid",
        nargs="+",
        required=True,
        metavar="N",
        help="cells along every axis, or along each, or a GeoJSON file of polygons",
    )
    add("--patterns", metavar="FILE", help="a table of all units, so that an empty pattern counts")
    add("--covariates", metavar="FILE", help="a raster or table, whose columns join the trend")


def add_batch(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "file", metavar="FILE", help="TOML, with a [[fit]], [[cox]] or [[joint]] table for each fit"
    )
    add("--out", metavar="DIR", help="gets a folder for each fit (default: FILE less its suffix)")
    add("--overwrite", action="store_true", help="replace results of other data or settings")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")
    add("--no-cache", action="store_true", help="keep no compiled programs on disk")
    add = parser.add_mutually_exclusive_group().add_argument
    add("--workers", type=_whole(1), metavar="N", help="local processes (default: one a core)")
    add("--scheduler", metavar="ADDRESS", help="run on this Dask cluster instead")


def add_output(parser: ArgumentParser, default: str | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--out",
        metavar="DIR",
        default=default,
        required=default is None,
        help="the folder for fit.nc, table.csv, effects.csv and report.html"
        + (f" (default: {default})" if default else ""),
    )
    add("--overwrite", action="store_true", help="replace earlier results in that folder")
    add("-q", "--quiet", action="store_true", help="print only warnings and errors")


def add_terms(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("terms").add_argument
    add(
        "--reference",
        nargs="+",
        action="extend",
        type=_assignment,
        metavar="FACTOR=LEVEL",
        help="measure a factor's effects from this level (default: they sum to zero)",
    )
    add("--random", help="factors with independent levels, such as the subject", **_COLUMNS)
    add("--ar1", metavar="COLUMN", help="a cell's replicates are an AR(1) series in this time")
    add("--trend", metavar="FORMULA", help='ordinary coefficients, such as "1 + year"')
    add("--offset", metavar="COLUMN", help="a known part of the mean, on the link scale")
    add("--smooth", metavar="COLUMN", help="a covariate that gets a decomposition of its own")


def add_covariance(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("covariance").add_argument
    add(
        "--kernel",
        choices=["matern", "squared-exponential", "wendland"],
        help="every term's kernel (default: matern)",
    )
    add("--nu", type=_order, help="Matern's order, or 'free' to estimate it (default: by the data)")
    add(
        "--period",
        action="append",
        type=_period,
        metavar="[COLUMN=]LENGTH",
        help="the domain, or this axis of it, wraps round after this length: 12 for months",
    )
    add("--sphere", action="store_true", help="the domain is longitude and latitude, in degrees")
    add("--separable", action="store_true", help="give each axis a kernel and length of its own")


def add_sampling(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("computation").add_argument
    add(
        "--solver",
        choices=["auto", "exact", "vecchia", "spectral"],
        default="auto",
        help="the linear algebra (default: by the data's structure and size)",
    )
    add("--neighbours", type=_whole(1), metavar="N", help="use Vecchia with so many neighbours")
    add(
        "--padding",
        type=_positive,
        metavar="SHARE",
        help="spectral, with this margin of the extent",
    )
    add("--basis", type=_whole(1), metavar="N", help="spectral, with so many sines along each axis")
    add(
        "--method",
        choices=["auto", "nuts", "laplace"],
        help="the sampler (default: the fastest exact one); laplace is quick and approximate",
    )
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
    add("--dayfirst", action=BooleanOptionalAction, help="whether 01/02/2024 is in February")
    add("--dates", help="these hold a spreadsheet's serial numbers of dates", **_COLUMNS)
    add(
        "--wide",
        nargs=2,
        metavar=("SITE", "VALUE"),
        help="the table has a column for each site: name the sites and the values",
    )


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
