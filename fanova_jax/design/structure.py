"""The checked description of an experiment, which every later layer reads."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from fanova_jax.design.transforms import split_response


@dataclass(frozen=True)
class TermSpec:
    """One term of the formula.

    Attributes:
        name: "mean", "a", "a:b", "slope(x)", "a:slope(x)", "smooth(z)" or "a:smooth(z)".
        factors: the factors that index the term's functions.
        outer: those of `factors` that only group the others and carry no constraint: ("c",) for
            the term "c:d" of `c / d`.
        slope: the covariate, constant within a unit, that multiplies the term.
        smooth: the covariate that is the term's domain, in place of the sites.
    """

    name: str
    factors: tuple[str, ...] = ()
    outer: tuple[str, ...] = ()
    slope: str | None = None
    smooth: str | None = None


@dataclass(frozen=True, eq=False)
class Layout:
    """Observed rows, sorted by unit and then site, so that the input's order changes nothing.

    Attributes:
        response: the response's name, as in "log(y)" if it has a `transform`.
        over: the domain's columns.
        terms: the formula's terms, "mean" first, without the residual.
        levels: each factor's labels, in order.
        units: one row for each curve, field or pattern, with its factors, unit columns and every
            other used column that is constant within units. Sorted by factors, then unit columns.
        codes: for each factor, each unit's position in `levels`.
        sites: the distinct sites, sorted by their first coordinate, then the next. Dates are days
            since 1970-01-01.
        site_labels: for each of `over`, the sites as the user wrote them (dates stay dates).
        rows: the used columns of the observed rows.
        row_unit, row_site: each row's position in `units` and `sites`.
        y, offset: each row's response and offset (zero where there is none).
        notices: what was dropped or is informed by the prior alone.
        random: the factors whose levels are a sample.
        period: the length after which a domain of one axis wraps round, if it does.
    """

    response: str
    over: tuple[str, ...]
    terms: tuple[TermSpec, ...]
    levels: dict[str, np.ndarray]
    units: pd.DataFrame
    codes: dict[str, Int[np.ndarray, " unit"]]
    sites: Float[np.ndarray, "site axis"]
    site_labels: dict[str, np.ndarray]
    rows: pd.DataFrame
    row_unit: Int[np.ndarray, " row"]
    row_site: Int[np.ndarray, " row"]
    y: Float[np.ndarray, " row"]
    offset: Float[np.ndarray, " row"]
    notices: tuple[str, ...] = ()
    random: tuple[str, ...] = ()
    transform: str | None = None
    period: float | None = None

    @property
    def column(self) -> str:
        """The response's column in `rows`, which holds it untransformed."""
        return split_response(self.response)[1] if self.transform else self.response

    @property
    def original(self) -> Float[np.ndarray, " row"]:
        """The response as it was measured."""
        return self.rows[self.column].to_numpy(float) if self.transform else self.y

    def is_random(self, term: TermSpec) -> bool:
        return any(factor in self.random for factor in term.factors)

    @property
    def plain_terms(self) -> list[TermSpec]:
        """Those without a covariate, whose sum is a cell's mean."""
        return [term for term in self.terms if not (term.slope or term.smooth)]


def flat_levels(layout: Layout, factors: tuple[str, ...]) -> Int[np.ndarray, " unit"]:
    """Each unit's position among all combinations of these factors' levels."""
    position = np.zeros(len(layout.units), dtype=int)
    for factor in factors:
        position = position * len(layout.levels[factor]) + layout.codes[factor]
    return position
