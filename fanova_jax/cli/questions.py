"""From the flags that ask questions to the keywords of `fit.ask`."""

import re
from argparse import Namespace
from typing import TYPE_CHECKING, Any

from fanova_jax.cli.options import columns
from fanova_jax.errors import InputError

if TYPE_CHECKING:
    from fanova_jax.design.structure import Layout

_FLAGS = (
    "means",
    "contrast",
    "pairwise",
    "at",
    "within",
    "scale",
    "parts",
    "coefficients",
    "derivative",
    "area",
    "peak",
    "trough",
    "steepest",
    "onset",
    "direction",
    "between",
    "smooth_draws",
)


def has_questions(options: Namespace) -> bool:
    return bool(_given(options))


def checked_questions(options: Namespace, layout: "Layout") -> dict[str, Any]:
    """A misspelt level is refused now, and not after the fit."""
    from fanova_jax.posterior.questions.asked import Questions

    asked = _given(options)
    for name in asked.keys() & {"means", "pairwise"}:
        asked[name] = columns(asked[name], layout.levels)
    if "contrast" in asked:
        asked["contrast"] = [
            (factor, _levels(layout, factor, a), _levels(layout, factor, b))
            for factor, a, b in asked["contrast"]
        ]
    if "at" in asked:
        asked["at"] = _conditions(layout, asked["at"])
    try:
        Questions.of(asked).check(layout)
    except InputError as error:
        names = re.compile(rf"`({'|'.join(_FLAGS)})`")
        flagged = names.sub(lambda name: f"--{name[1].replace('_', '-')}", str(error))
        raise InputError(flagged) from None
    return asked


def _given(options: Namespace) -> dict[str, Any]:
    values = {name: getattr(options, name, None) for name in _FLAGS}
    given = {name: x for name, x in values.items() if x is not None}
    return {name: x for name, x in given.items() if x is not False or name == "smooth_draws"}


def _conditions(layout: "Layout", words: list[str]) -> dict[str, Any]:
    conditions: dict[str, Any] = {}
    for word in words:
        factor, equals, text = (word, "", "") if word in layout.levels else word.partition("=")
        if factor in conditions:
            raise InputError(f"--at names {factor!r} twice. List its levels, as in {factor}=a,b.")
        conditions[factor] = _levels(layout, factor, text) if equals else None
    return conditions


def _levels(layout: "Layout", factor: str, text: str) -> str | list[str]:
    """Commas part a list, unless a level has that very name."""
    from fanova_jax.labels import find_level

    is_one = "," not in text or find_level(text, layout.levels.get(factor, ())) is not None
    return text if is_one else text.split(",")
