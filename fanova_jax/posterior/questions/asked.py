"""Several questions put at once, which can be checked against the data before any fit."""

from collections.abc import Mapping
from dataclasses import astuple, dataclass, fields
from numbers import Real
from typing import Any

import numpy as np

from fanova_jax.design.structure import Layout
from fanova_jax.errors import InputError
from fanova_jax.labels import choices
from fanova_jax.posterior.questions.averaging import (
    At,
    Margin,
    as_conditions,
    fixed_factors,
    positions,
)
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.features import check_direction
from fanova_jax.posterior.questions.means import check_scale, contrast_margins, main_effect
from fanova_jax.posterior.questions.pairwise import check_within, pairs_margin

_OF_CURVES = ("derivative", "area", "peak", "trough", "steepest")


@dataclass(frozen=True, eq=False)
class Questions:
    """`Posterior.ask` describes them. An empty `means` is the mean of all cells."""

    means: tuple[str, ...] | None = None
    contrast: tuple[tuple[str, Any, Any], ...] = ()
    pairwise: tuple[str, ...] = ()
    at: At = None
    within: float | None = None
    scale: str = "link"
    derivative: bool = False
    area: bool = False
    peak: bool = False
    trough: bool = False
    steepest: bool = False
    onset: float | None = None
    direction: str | None = None
    between: tuple[Any, Any] | None = None
    smooth_draws: bool | None = None
    parts: bool = False
    coefficients: bool = False

    @classmethod
    def of(cls, keywords: Mapping[str, Any]) -> "Questions":
        """Where a list is wanted, one item may stand alone. None is as if it were left out."""
        given = {name: value for name, value in keywords.items() if value is not None}
        known = [field.name for field in fields(cls)]
        for name in keywords.keys() - known:
            raise InputError(f"There is no question {name!r}. {choices(name, known)}")
        for name in given.keys() & {"means", "pairwise"}:
            names = given[name]
            given[name] = tuple(names) if isinstance(names, list | tuple) else (names,)
        if "contrast" in given:
            given["contrast"] = _contrasts(given["contrast"])
        if "at" in given:
            given["at"] = as_conditions(given["at"])
        return cls(**given)

    def key(self) -> str:
        """Equal for equal questions, although some may hold arrays."""
        return repr(astuple(self))

    @property
    def features(self) -> list[str]:
        """What is asked of each curve."""
        asked = [name for name in _OF_CURVES if getattr(self, name)]
        return asked + ["onset"] * (self.onset is not None)

    def mean_factors(self, layout: Layout) -> tuple[str, ...] | None:
        """Features need some curves, which by default are the means of the pairs or cells."""
        if self.means is None and self.features and not self.contrast:
            return self.pairwise or fixed_factors(layout)
        return self.means

    def check(self, layout: Layout) -> None:
        check_scale(self.scale)
        check_within(self.within, self.scale)
        if (factors := self.mean_factors(layout)) is not None:
            Margin.of(layout, factors, self.at)
        for factor, a, b in self.contrast:
            if self.at is None and self.scale == "link":
                main_effect(layout, factor)
                positions(layout, factor, a), positions(layout, factor, b)
            else:
                contrast_margins(layout, factor, a, b, self.at)
        for factor in self.pairwise:
            pairs_margin(layout, factor, self.at)
        if self.features:
            self._check_curves(layout)
        self._check_used(factors is not None or bool(self.contrast or self.pairwise))

    def _check_curves(self, layout: Layout) -> None:
        if (axis := Abscissa.of_layout(layout)) is None:
            raise InputError(
                f"`{self.features[0]}` needs curves, but these are maps over "
                f"{' and '.join(layout.over)}. Leave it out."
            )
        axis.stretch(self.between)
        check_direction(self.direction)
        is_number = isinstance(self.onset, Real) and not isinstance(self.onset, bool)
        if self.onset is not None and not (is_number and np.isfinite(self.onset)):
            raise InputError(f"`onset` is the level to be reached, a number, not {self.onset!r}.")

    def _check_used(self, compares: bool) -> None:
        """A setting with nothing to set would be ignored in silence."""
        curves = "`means`, `contrast` or `pairwise`"
        idle = {
            "at": (self.at is not None and not compares, curves),
            "scale": (self.scale != "link" and not compares, curves),
            "within": (self.within is not None and not self.pairwise, "`pairwise`"),
            "direction": (self.direction is not None and self.onset is None, "`onset`"),
            "smooth_draws": (
                self.smooth_draws is not None and not set(self.features) - {"area"},
                "`derivative`, `peak`, `trough`, `steepest` or `onset`",
            ),
            "between": (
                self.between is not None and not set(self.features) - {"derivative"},
                "`area`, `peak`, `trough`, `steepest` or `onset`",
            ),
        }
        for name, (is_idle, needs) in idle.items():
            if is_idle:
                raise InputError(f"`{name}` goes with {needs}. Ask for that too, or leave it out.")


def _contrasts(given: Any) -> tuple[tuple[Any, ...], ...]:
    lists = list | tuple
    each = (
        given if isinstance(given, lists) and not (given and isinstance(given[0], str)) else [given]
    )
    if not all(isinstance(one, lists) and len(one) == 3 for one in each):
        raise InputError(f"A contrast is (factor, a, b), as in ('dose', 5, 0), not {given!r}.")
    return tuple(map(tuple, each))
