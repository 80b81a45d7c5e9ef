"""The options of `fanova joint`, and the model that they describe."""

from argparse import ArgumentParser, BooleanOptionalAction, Namespace
from typing import Any

import fanova_jax as fj
from fanova_jax.errors import InputError

# Each link's class, and the options that it takes.
_LINKS = {
    "independent": ("IndependentLink", ()),
    "linear": ("LinearLink", ("source", "lag", "own")),
    "spline": ("SplineLink", ("source", "lag", "own", "order", "intervals")),
    "lmc": ("LMC", ("own", "rank", "triangular")),
    "shared": ("SharedComponent", ()),
    "matern": ("BivariateMatern", ()),
}


def add_link(parser: ArgumentParser) -> None:
    add = parser.add_argument_group("interaction").add_argument
    add("--by", required=True, metavar="COLUMN", help="the points' types")
    add(
        "--types",
        nargs="+",
        action="extend",
        metavar="TYPE",
        help="those to fit, with the source first (default: all)",
    )
    add(
        "--link", choices=list(_LINKS), default="linear", help="how they interact (default: linear)"
    )
    add(
        "--source",
        choices=["field", "latent", "counts"],
        help="what a linear or spline link reads of the first type (default: field)",
    )
    add("--lag", type=float, metavar="LENGTH", help="how far the targets lag, in one dimension")
    add(
        "--own",
        action=BooleanOptionalAction,
        help="whether types have fields of their own too (default: yes, but no for lmc)",
    )
    add("--order", type=int, choices=[1, 2], help="of a spline's random walk (default: 2)")
    add("--intervals", type=int, metavar="N", help="between a spline's knots (default: 12)")
    add("--rank", type=int, metavar="N", help="an lmc's common fields (default: as many as types)")
    add("--triangular", action=BooleanOptionalAction, help="an lmc's loadings (default: they are)")
    add("--unstructured", action="store_true", help="add noise that is independent by cell")
    add("--trend", metavar="FORMULA", help='coefficients for each type, such as "1 + elev"')


def link(options: Namespace) -> Any:
    name, takes = _LINKS[options.link]
    every = dict.fromkeys(option for _, own in _LINKS.values() for option in own)
    asked = {option: value for option in every if (value := getattr(options, option)) is not None}
    if stray := [option for option in asked if option not in takes]:
        others = " or ".join(other for other, (_, own) in _LINKS.items() if stray[0] in own)
        raise InputError(
            f"--link {options.link} has no --{stray[0]}. Leave it out, or use --link {others}."
        )
    return getattr(fj, name)(**asked)
