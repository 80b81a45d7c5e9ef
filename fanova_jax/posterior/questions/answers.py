"""The answers to several questions: their draws and their tables."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.columns import as_days
from fanova_jax.labels import label_key
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.questions import features, means, prose
from fanova_jax.posterior.questions.asked import Questions
from fanova_jax.posterior.questions.averaging import fixed_factors
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.curves import (
    Estimated,
    estimated_contrast,
    estimated_means,
)
from fanova_jax.posterior.questions.intervals import LIMITS, MISSING, entry_intervals
from fanova_jax.posterior.questions.pairwise import COLUMNS, WITHIN, Comparisons
from fanova_jax.posterior.questions.parts import level_of, site_weights
from fanova_jax.posterior.questions.plain import plain_average
from fanova_jax.posterior.questions.prose import Worded

PROB, MOST_COMPARED = 0.95, 6
# Each extreme's name in a table, whether it is of the slope, and whether it is the lowest.
_EXTREMES = {
    "peak": ("peak", False, False),
    "trough": ("trough", False, True),
    "steepest": ("steepest rise", True, False),
}


class Feature(NamedTuple):
    """Draws of one number for each curve, and that number from plain means."""

    name: str
    draws: xr.DataArray
    raw: Any


@dataclass(frozen=True, eq=False, repr=False)
class Answers:
    """What `fit.ask` returns. Print it, or take `pairs()` and `features()` as DataFrames."""

    draws: Draws
    questions: Questions

    def __post_init__(self) -> None:
        self.questions.check(self.draws.layout)

    @cached_property
    def functions(self) -> list[Estimated]:
        """The marginal means, then the contrasts."""
        draws, at, scale, found = self.draws, self.questions.at, self.questions.scale, []
        if (factors := self.questions.mean_factors(draws.layout)) is not None:
            found.append(estimated_means(draws, factors, at, scale.replace("ratio", "response")))
        for asked in self.questions.contrast:
            # Of the marginal means, as the pairs are, whatever the other factors' reference levels.
            held = {} if at is None and asked[0] in fixed_factors(draws.layout) else at
            difference = means.contrast(draws, *asked, held, scale)
            found.append(estimated_contrast(draws, difference, *asked, held, scale))
        return found

    @cached_property
    def slopes(self) -> list[Estimated]:
        """Of each of the `functions`, if any question needs them."""
        wanted = self.questions.derivative or self.questions.steepest
        return [
            function.slope(self.questions.smooth_draws) for function in self.functions if wanted
        ]

    @cached_property
    def comparisons(self) -> list[Comparisons]:
        asked = self.questions
        return [Comparisons(self.draws, f, asked.at, PROB, asked.scale) for f in asked.pairwise]

    @cached_property
    def measured(self) -> list[list[Feature]]:
        """The features of each of the `functions`."""
        wanted = bool(self.questions.features)
        return [list(self._measure(i)) if wanted else [] for i in range(len(self.functions))]

    def pairs(self) -> pd.DataFrame:
        """The rows of `pairwise`, after a column that names their factor."""
        tables = [each.table(self.questions.within) for each in self.comparisons]
        if not tables:
            return pd.DataFrame()
        levels = dict.fromkeys(n for t in tables for n in t if n not in (*COLUMNS, WITHIN))
        table = pd.concat(tables, ignore_index=True)
        table = table[[*levels, *(name for name in table if name not in levels)]]
        factors = np.repeat(self.questions.pairwise, [len(each) for each in tables])
        table.insert(0, "factor", factors, allow_duplicates=True)
        return table

    def features(self) -> pd.DataFrame:
        """A row for each curve and feature, with the columns of `intervals` and a `raw` one."""
        tables = [
            self._feature_rows(function, feature)
            for function, found in zip(self.functions, self.measured, strict=True)
            for feature in found
        ]
        return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()

    def in_words(self, function: Estimated) -> Worded:
        """Where each curve is off its neutral value, by the table's rule; or else its average."""
        if function.neutral is None:
            raw = plain_average(self.draws, function.raw.to_numpy())
            level = level_of(function.draws, site_weights(self.draws))
            return prose.of_averages(function, _rows(level, raw))
        draws = function.linked[0] if function.linked else function.draws
        is_slope = any(function is slope for slope in self.slopes)
        return prose.of_ranges(function, Rule.of(self.draws).signs(draws), is_slope)

    def features_in_words(self, index: int) -> Worded | None:
        """Of one of the `functions`."""
        function = self.functions[index]
        tables = [self._feature_rows(function, feature) for feature in self.measured[index]]
        return prose.of_features(function, tables, self.questions.between) if tables else None

    def pairs_in_words(self, compared: Comparisons) -> Worded:
        return prose.of_pairs(compared, self.questions.within)

    def __repr__(self) -> str:
        shown: list[Worded | None] = []
        for index, function in enumerate(self.functions):
            slopes = self.slopes[index : index + 1] * self.questions.derivative
            shown += [*map(self.in_words, [function, *slopes]), self.features_in_words(index)]
        shown += map(self.pairs_in_words, self.comparisons)
        texts = [prose.as_text(each) for each in shown if each is not None]
        if self.questions.parts or self.questions.coefficients:
            texts.append("The fit's tables have its parts and coefficients; the report draws them.")
        return "\n\n".join(texts)

    def _feature_rows(self, function: Estimated, feature: Feature) -> pd.DataFrame:
        """Two curves are compared too, and so are a few whose pairs were asked for."""
        draws, tables = feature.draws, [_rows(feature.draws, feature.raw[0, 0])]
        count = draws.shape[2] if draws.ndim > 2 else 0
        if count == 2 or (2 < count <= MOST_COMPARED and draws.dims[2] in self.questions.pairwise):
            gaps = _rows(_differences(draws), _differences(feature.raw)[0, 0])
            # The draws in which both onsets come are no fair sample.
            if MISSING in gaps:
                gaps.loc[gaps[MISSING] > 1 - PROB, list(LIMITS)] = np.nan
            tables.append(gaps)
        table = pd.concat([each.astype(object) for each in tables], ignore_index=True)
        head = pd.DataFrame({"of": function.title, "feature": feature.name}, table.index)
        return pd.concat([head, table], axis=1).infer_objects()

    def _measure(self, index: int) -> Iterator[Feature]:
        asked, function = self.questions, self.functions[index]
        both, between = (function.draws, function.raw_draws()), asked.between
        smooth, axis = (asked.smooth_draws, False), Abscissa.of(function.draws)
        dated = axis.labels.dtype.kind in "mM"
        if asked.area:
            yield Feature(
                "area" + ", over days" * dated, *(features.area(x, between=between) for x in both)
            )
        for name, (words, of_slope, lowest) in _EXTREMES.items():
            if getattr(asked, name):
                slope = self.slopes[index] if of_slope else None
                curves = (slope.draws, slope.raw_draws()) if slope else both
                tops = [
                    features.find_peak(x, lowest, between, how)
                    for x, how in zip(curves, smooth, strict=True)
                ]
                height, place = tops[0]
                size = "slope" + " a day" * dated if of_slope else "height"
                yield Feature(f"{words}, {size}", *(top[height] for top in tops))
                places, raw = (top[place] for top in tops)
                if axis.period:
                    centre = np.median(as_days(places.to_numpy()), axis=(0, 1))
                    near = features.nearest_turn(as_days(raw.to_numpy()), centre, axis.period)
                    raw = raw.copy(data=axis.labelled(near))
                yield Feature(f"{words}, {axis.name}", places, raw)
        if (level := asked.onset) is not None:
            found = features.find_onset(both[0], level, asked.direction, between, smooth[0])
            rises = found[free_name(features.RISES, found.dims)]
            raw = features.find_onset(both[1], level, rises, between, False)
            verb = "rises to" if rises.all() else "reaches" if rises.any() else "falls to"
            yield Feature(f"first {verb} {level:g}", found, raw)


def _rows(draws: xr.DataArray, raw: xr.DataArray | np.ndarray) -> pd.DataFrame:
    like, table = draws.isel(dict.fromkeys(SAMPLE, 0), drop=True), entry_intervals(draws, PROB)
    table.insert(0, "curve", np.array(prose.curve_names(like))[table.index])
    table.insert(1 + len(LIMITS), "raw", np.ravel(np.asarray(raw))[table.index])
    return table


def _differences(draws: xr.DataArray) -> xr.DataArray:
    """Each pair of the first factor's levels, which for dates is in days."""
    factor, draws = draws.dims[2], draws.reset_coords(drop=True)
    first, second = np.triu_indices(draws.shape[2], 1)
    values, labels = as_days(draws.to_numpy()), [label_key(x) for x in draws[factor].to_numpy()]
    unit = " (days)" * (draws.dtype.kind in "mM")
    names = [f"{labels[i]} − {labels[j]}{unit}" for i, j in zip(first, second, strict=True)]
    gaps = draws.isel({factor: first}).copy(data=values[:, :, first] - values[:, :, second])
    return gaps.assign_coords({factor: names})
