"""All pairs of a factor's levels, under one band that holds for every pair and site at once."""

from functools import cached_property
from itertools import combinations
from math import prod
from numbers import Real

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.design.structure import Layout
from fanova_jax.errors import InputError, check_limit
from fanova_jax.labels import label_key
from fanova_jax.posterior.bands import Entries, check_prob, entry_limits
from fanova_jax.posterior.chunks import chunks, on_threads
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import off_zero
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.questions.averaging import At, Averaging, Margin
from fanova_jax.posterior.questions.curves import comparison_label, conditions_text
from fanova_jax.posterior.questions.means import check_scale, drawn_means, on_scale, positive
from fanova_jax.posterior.questions.parts import site_weights
from fanova_jax.posterior.questions.plain import plain_average, plain_means
from fanova_jax.posterior.questions.ranges import Wording

COLUMNS = ("differs", "nonzero_share", "where", "mean", "lower", "upper", "raw", "margin")
FIRST, SECOND, WITHIN = "first", "second", "prob_within"


def pairs_margin(layout: Layout, factor: str, at: At) -> Margin:
    margin = Margin.of(layout, [factor], at)
    if (count := len(margin.levels(layout, factor))) < 2:
        raise InputError(f"`at` leaves one level of {factor!r}, so there is no pair. List more.")
    others = prod(len(margin.levels(layout, name)) for name in margin.kept[1:])
    remedy = f"List the levels to compare, as in at={{{factor!r}: [...]}}."
    check_limit("pairs", count * (count - 1) // 2 * others, f"The factor {factor!r}", remedy)
    return margin


def check_within(within: float | None, scale: str) -> None:
    least = 1 if scale == "ratio" else 0
    if within is not None and not (isinstance(within, Real) and least < float(within) < np.inf):
        meaning = "a ratio above 1, such as 1.25" if least else "a number above 0"
        raise InputError(f"within must be {meaning}, not {within!r}.")


class Comparisons:
    """The first level minus the second, for each pair. Ratios are held as their logs.

    Attributes:
        like: one draw of the marginal means, with the factor first.
        first, second: each pair's positions among those means.
        limits: the mean, the two simultaneous limits and the two pointwise ones.
        averages: the same for the average over the domain, simultaneous over the pairs.
        raw: from plain means.
    """

    def __init__(self, draws: Draws, factor: str, at: At, prob: float, scale: str) -> None:
        check_scale(scale)
        check_prob(prob)
        self.factor, self.prob, self.scale = factor, prob, scale
        self.title = f"Pairs of {factor}{conditions_text(at, (factor,))}"
        self.label = comparison_label(draws, scale)
        averaging = Averaging(draws, pairs_margin(draws.layout, factor, at))
        means, raw = (on_scale(draws, f(averaging), scale) for f in (drawn_means, plain_means))
        if scale == "ratio":
            means, raw = (xr.apply_ufunc(np.log, x) for x in (positive(means), raw.where(raw > 0)))
        self.like = means.isel(dict.fromkeys(SAMPLE, 0), drop=True).copy()
        self.first, self.second = _pairs(averaging)
        sites = means.shape[-1]
        # With the draws last, a pair's difference is that of two blocks of memory.
        values = np.ascontiguousarray(means.to_numpy().reshape(draws.count, -1).T)
        values = values.reshape(-1, sites, draws.count)
        self.raw = self._differences(raw.to_numpy().reshape(-1, sites))
        self._raw_average = plain_average(draws, self.raw)
        self.limits = self._limits(values).reshape(5, -1, sites)
        self.averages = self._limits((site_weights(draws) @ values)[:, None])
        self._largest = np.concatenate(
            on_threads(
                lambda part: np.abs(self._differences(values, part)).max(axis=1),
                chunks(len(self.first), values[0].size),
            )
        )

    @cached_property
    def signs(self) -> Int[np.ndarray, "pair site"]:
        size = np.fmax.reduce(np.abs(self.like.to_numpy()), axis=None)
        return off_zero(self.limits, size)

    def shown(self, values: np.ndarray) -> np.ndarray:
        """Differences as they are, and logs as ratios."""
        return np.exp(values) if self.scale == "ratio" else values

    def labels(self) -> pd.DataFrame:
        """Each pair's two levels, and those of the factors that it is within."""
        dims, shape = self.like.dims[:-1], self.like.shape[:-1]
        one, other = (np.unravel_index(side, shape) for side in (self.first, self.second))
        levels = [self.like[dimension].to_numpy() for dimension in dims]
        columns = {FIRST: levels[0][one[0]], SECOND: levels[0][other[0]]}
        for dimension, labels, at in zip(dims[1:], levels[1:], one[1:], strict=True):
            columns[free_name(str(dimension), {*columns, *COLUMNS, WITHIN})] = labels[at]
        return pd.DataFrame(columns)

    def names(self) -> list[str]:
        """As "a − b, dose = 5"."""
        labels, others = self.labels(), self.like.dims[1:-1]
        joint = " / " if self.scale == "ratio" else " − "
        rows = zip(*(map(label_key, labels[name].to_numpy()) for name in labels), strict=True)
        return [
            ", ".join([a + joint + b, *(f"{n} = {x}" for n, x in zip(others, rest, strict=True))])
            for a, b, *rest in rows
        ]

    def prob_within(self, within: float) -> Float[np.ndarray, " pair"]:
        check_within(within, self.scale)
        return (self.shown(self._largest) < within).mean(axis=1)

    def table(self, within: float | None = None, most: int | None = None) -> pd.DataFrame:
        """`where` names at most `most` ranges of each sign."""
        wording, marked = Wording(self.like), self.signs != 0
        sizes = [*self.averages[:3], self._raw_average, np.quantile(self._largest, self.prob, 1)]
        where = [wording.signed(signs, most) for signs in self.signs]
        values = [marked.any(axis=1), marked.mean(axis=1), where, *map(self.shown, sizes)]
        table = self.labels().assign(**dict(zip(COLUMNS, values, strict=True)))
        return table if within is None else table.assign(**{WITHIN: self.prob_within(within)})

    def _differences(self, values: np.ndarray, pairs: slice = slice(None)) -> np.ndarray:
        return values[self.first[pairs]] - values[self.second[pairs]]

    def _limits(self, values: Float[np.ndarray, "mean site sample"]) -> np.ndarray:
        _, sites, count = values.shape

        def take(entries: slice) -> Float[np.ndarray, "sample entry"]:
            pair, site = np.divmod(np.arange(entries.start, entries.stop), sites)
            return (values[self.first[pair], site] - values[self.second[pair], site]).T

        return entry_limits(Entries(take, count, len(self.first) * sites), self.prob)


def _pairs(averaging: Averaging) -> Int[np.ndarray, "2 pair"]:
    """Within each combination of the other factors that are kept."""
    exists = averaging.exists.reshape(averaging.shape[0], -1)
    means = np.arange(exists.size).reshape(exists.shape)
    columns = zip(means.T, exists.T, strict=True)
    pairs = [pair for column, there in columns for pair in combinations(column[there], 2)]
    if not pairs:
        factor = averaging.margin.kept[0]
        raise InputError(
            f"No two of those levels of {factor!r} share a level of the factor that it is nested "
            "in. Compare them through cell_mean()."
        )
    return np.array(pairs).T
