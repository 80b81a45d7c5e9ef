"""What the data can tell apart: confounded factors, and cells that only the prior informs."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from fanova_jax.design.columns import combine, first_rows, quoted
from fanova_jax.design.structure import TermSpec
from fanova_jax.errors import InputError, check_limit

# A factor of numbers may be a measurement from so many levels up: without replicates, and with.
_FEW_LEVELS, _MANY_LEVELS = 5, 9


def check_design(
    terms: Sequence[TermSpec],
    levels: Mapping[str, np.ndarray],
    codes: Mapping[str, np.ndarray],
    units: pd.DataFrame,
    random: Collection[str],
) -> list[str]:
    """Refuse a design whose terms cannot be told apart, and give notices of weaker faults."""
    for name, labels in levels.items():
        if len(labels) < 2:
            raise InputError(
                f"The factor {name!r} has only one level ({quoted(labels[0])}) where the response "
                "is observed, so it has no effect to estimate. Take it out of the formula."
            )
    labelled = [name for name in levels if isinstance(units[name].dtype, pd.CategoricalDtype)]
    design = _Design(levels, codes, len(units))
    main = [t.name for t in terms if len(t.factors) == 1 and t.slope is None]
    notices = []
    for pair in itertools.combinations(main, 2):
        notices += design.check_pair(*pair, random)
    for name in main:
        if name not in random and name not in labelled:
            notices += design.check_measured(name, [other for other in main if other != name])
    for term in terms:
        if term.slope is not None and not term.factors:
            notices += design.check_slope(term.slope, units, [f for f in main if f not in random])
        elif term.factors:
            notices += design.check_cells(term)
            design.check_varies_within(term, main, random)
    return notices


class _Design:
    def __init__(
        self, levels: Mapping[str, np.ndarray], codes: Mapping[str, np.ndarray], size: int
    ) -> None:
        self.levels, self.codes, self.size = levels, codes, size

    def cells(self, factors: Iterable[str]) -> np.ndarray:
        return combine([self.codes[name] for name in factors], self.size)

    def count(self, factors: Iterable[str]) -> int:
        return int(self.cells(factors).max()) + 1

    def check_pair(self, a: str, b: str, random: Collection[str]) -> list[str]:
        outer, inner = sorted((a, b), key=lambda name: len(self.levels[name]))
        combinations = self.count([a, b])
        if combinations == len(self.levels[outer]):
            raise InputError(
                f"The factors {a!r} and {b!r} are confounded: each level of one occurs with a "
                "single level of the other. Keep one of them."
                + "".join(
                    f" If {n!r} is measured, write 'slope({n})'."
                    for n in (a, b)
                    if self.is_numeric(n)
                )
            )
        if inner in random:
            return []
        if combinations == len(self.levels[inner]):
            raise InputError(
                f"The factors {a!r} and {b!r} are confounded: each level of {inner!r} occurs with "
                f"a single level of {outer!r}. If it is nested, write '{outer} / {inner}'."
                + f" If it is measured, write 'slope({inner})'."
                * self.is_numeric(inner)
            )
        if self.is_connected(a, b):
            return []
        return [
            f"The factors {a!r} and {b!r} are partly confounded: their levels fall into groups "
            "that never meet, and only the prior divides the groups' differences between them."
        ]

    def is_numeric(self, name: str) -> bool:
        return self.levels[name].dtype.kind in "iuf"

    def check_measured(self, name: str, others: Sequence[str]) -> list[str]:
        """An experimenter chooses few levels, or evenly spaced ones with equally many units."""
        values, sizes = self.levels[name], np.bincount(self.codes[name])
        if not self.is_numeric(name) or len(values) < _FEW_LEVELS:
            return []
        scales = [values, np.log(values[values > 0])] if values[1] > 0 else [values]
        is_even = any(np.ptp(np.diff(s)) <= 0.05 * np.diff(s).mean() for s in scales)
        is_designed = is_even and sizes.max() < 2 * sizes.min()
        is_replicated = self.count([name, *others]) < self.size
        if is_designed or (len(values) < _MANY_LEVELS and is_replicated):
            return []
        return [
            f"{name!r} is a factor of {len(values):,} levels, as every bare name is, but its "
            f"values look measured. For a curve that scales with it, write 'slope({name})'."
        ]

    def is_connected(self, a: str, b: str) -> bool:
        reached = self.codes[a] == 0
        while True:
            grown = np.isin(self.codes[b], self.codes[b][reached])
            grown = np.isin(self.codes[a], self.codes[a][grown])
            if grown.sum() == reached.sum():
                return bool(grown.all())
            reached = grown

    def check_slope(self, name: str, units: pd.DataFrame, factors: Sequence[str]) -> list[str]:
        values = pd.factorize(units[name])[0]
        if values.max() == 0:
            raise InputError(
                f"Column {name!r} is the same for every unit, so slope({name}) is confounded with "
                "the mean. Take it out of the formula."
            )
        return [
            f"Column {name!r} is constant within each level of {factor!r}, so only the prior "
            f"tells slope({name}) from the effect of {factor!r}."
            for factor in factors
            if combine([self.codes[factor], values], self.size).max() < len(self.levels[factor])
        ]

    def check_cells(self, term: TermSpec) -> list[str]:
        """Within each cell of the outer factors, the other factors should be fully crossed."""
        inner = [name for name in term.factors if name not in term.outer]
        group = self.cells(term.outer)
        sizes = [np.bincount(group[first_rows(self.cells([*term.outer, f]))]) for f in inner]
        expected = np.prod(sizes, axis=0, dtype=float).sum()
        remedy = "Every bare name is a factor: for a continuous covariate, write slope(x)."
        check_limit("cells", expected, f"The term {term.name!r}", remedy)
        if term.outer and not np.any(np.min(sizes, axis=0) > 1):
            raise InputError(
                f"The term {term.name!r} is confounded with {':'.join(term.outer)!r}: no level of "
                f"that holds more than one level of {':'.join(inner)!r}. Take the term out."
            )
        empty = int(expected) - self.count(term.factors)
        if not empty or term.slope is not None:
            return []
        examples = "" if term.outer else f" ({self.name_empty(term.factors, empty)})"
        return [
            f"The term {term.name!r} has no data in {empty:,} of its {expected:,.0f} cells"
            f"{examples}. Only the prior informs it there, and effects that average over those "
            "cells lean on the prior too."
        ]

    def check_varies_within(
        self, term: TermSpec, main: Sequence[str], random: Collection[str]
    ) -> None:
        """`(a | subject)` needs subjects that were seen at more than one level of `a`."""
        inner = [name for name in term.factors if name not in term.outer]
        repeats = term.outer and len(inner) == 1 and inner[0] in random and inner[0] in main
        if repeats and not term.slope and self.count(term.factors) == self.count(inner):
            outer = ":".join(term.outer)
            raise InputError(
                f"The term {term.name!r} is confounded with {inner[0]!r}: each level of that has "
                f"a single level of {outer!r}. Write '(1 | {inner[0]})' alone."
            )

    def name_empty(self, factors: Sequence[str], empty: int) -> str:
        shape = [len(self.levels[name]) for name in factors]
        seen = np.zeros(math.prod(shape), dtype=bool)
        seen[np.ravel_multi_index([self.codes[name] for name in factors], shape)] = True
        cells = [
            ", ".join(f"{f}={quoted(self.levels[f][i])}" for f, i in zip(factors, at, strict=True))
            for at in np.argwhere(~seen.reshape(shape))[:3]
        ]
        return "; ".join(cells + ["..."] * (empty > 3))
