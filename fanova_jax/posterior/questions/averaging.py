"""Which cells of the design a marginal mean averages, and with what weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy import sparse

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.errors import InputError, check_memory
from fanova_jax.labels import choices, find_level
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import label_effect

# A dict from factor to a level, to a list of levels, or to None for each; or the factors alone.
At = Mapping[str, Any] | str | Sequence[str] | None


def fixed_terms(layout: Layout) -> list[TermSpec]:
    """Those whose sum is the population's mean in a cell."""
    return [term for term in layout.plain_terms if not layout.is_random(term)]


def fixed_factors(layout: Layout) -> tuple[str, ...]:
    """An outer factor comes before those nested in it."""
    return tuple(dict.fromkeys(name for term in fixed_terms(layout) for name in term.factors))


def outer_factors(layout: Layout, factor: str) -> tuple[str, ...]:
    """Those that a fixed factor is nested in."""
    return next(term.outer for term in fixed_terms(layout) if factor in term.factors)


def is_list(levels: Any) -> bool:
    return isinstance(levels, list | tuple | set | range) or np.ndim(levels) > 0


def positions(layout: Layout, factor: str, levels: Any) -> list[int]:
    """Where a level, or each of a list, is among the factor's. Numbers and dates may be text."""
    labels = pd.Index(layout.levels[factor])
    if not is_list(levels) or (
        isinstance(levels, tuple) and find_level(levels, labels) is not None
    ):
        levels = [levels]
    found = []
    for level in levels:
        if (position := find_level(level, labels)) is None:
            known = choices(level, labels.tolist())
            raise InputError(f"{factor!r} has no level {level!r}. {known}")
        found.append(position)
    if not found:
        raise InputError(f"The list of levels of {factor!r} is empty. Name at least one.")
    return list(dict.fromkeys(found))


def as_conditions(at: At) -> dict[str, Any]:
    if at is None or isinstance(at, Mapping):
        return dict(at or {})
    names = [at] if isinstance(at, str) else at
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            f"`at` maps factors to levels, as in {{'dose': 5}}, or names factors to take at each "
            f"of their levels. It is {at!r}."
        )
    return dict.fromkeys(names)


@dataclass(frozen=True)
class Margin:
    """A mean for each combination of the `kept` factors, over the `chosen` levels of any."""

    kept: tuple[str, ...]
    chosen: dict[str, list[int]]

    @classmethod
    def of(cls, layout: Layout, factors: Sequence[str], at: At = None) -> "Margin":
        """A nested level means nothing without its outer ones, so those are kept too."""
        conditions, fixed = as_conditions(at), fixed_factors(layout)
        for name in (*factors, *conditions):
            if not isinstance(name, str) or name not in fixed:
                raise InputError(_not_fixed(layout, name))
        chosen = {k: positions(layout, k, v) for k, v in conditions.items() if v is not None}
        kept = [*factors, *(name for name in conditions if name not in chosen)]
        for name in kept:
            outer = outer_factors(layout, name)
            kept += [o for o in outer if o not in kept and len(chosen.get(o, ())) != 1]
        return cls(tuple(dict.fromkeys(kept)), chosen)

    def levels(self, layout: Layout, factor: str) -> list[int]:
        return self.chosen.get(factor) or list(range(len(layout.levels[factor])))

    def side(self, factor: str, levels: list[int]) -> "Margin":
        """Averaged over these levels of a factor that was kept."""
        kept = tuple(name for name in self.kept if name != factor)
        return Margin(kept, self.chosen | {factor: levels})


def _not_fixed(layout: Layout, name: Any) -> str:
    if isinstance(name, str) and name in layout.levels:
        return (
            f"{name!r} is a random factor, or lies within one, and the population's means have "
            f"those at zero. For its own levels, see effect, cell_mean, or contrast with neither "
            "`at` nor `scale`."
        )
    if is_list(name) or ":" in str(name):
        return (
            f"{name!r} is not one factor. Give each by itself, as in marginal_mean('a', 'b'). To "
            "compare the levels of one within those of another, write pairwise('a', at='b')."
        )
    return f"{name!r} is not a fixed factor of the formula. {choices(name, fixed_factors(layout))}"


@dataclass(frozen=True, eq=False)
class Averaging:
    """Each factor's levels count equally, and a nested factor's equally within each outer level.

    It goes term by term, since a design of many factors has too many cells to list.
    """

    draws: Draws
    margin: Margin

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.margin.levels(self.draws.layout, name)) for name in self.margin.kept)

    @property
    def exists(self) -> Bool[np.ndarray, " mean"]:
        return np.asarray(self._weights(self.draws.layout.terms[0]).sum(axis=1) > 0)

    def means(
        self, effects: Mapping[str, xr.DataArray] | None = None
    ) -> Float[np.ndarray, "chain draw *kept site"]:
        """Of the draws, or of other `effects` like them. NaN where no cell exists."""
        effects = effects or self.draws.effects
        *samples, sites = effects["mean"].shape
        count, size = prod(samples), prod(self.shape)
        remedy = "Ask for fewer factors, or list some of their levels in `at`."
        check_memory(2 * 8.0 * count * size * sites, f"The draws of {size:,} means", remedy)
        total = np.zeros((count, size, sites))
        for term in fixed_terms(self.draws.layout):
            values = effects[term.name].to_numpy().reshape(count, -1, sites)
            weights = self._weights(term)
            for part in chunks(count, max(values[0].size, total[0].size)):
                block = values[part].swapaxes(0, 1).reshape(values.shape[1], -1)
                total[part] += (weights @ block).reshape(size, -1, sites).swapaxes(0, 1)
        total[:, ~self.exists] = np.nan
        return total.reshape(*samples, *self.shape, sites)

    def labelled(self, values: Float[np.ndarray, "chain draw *kept site"]) -> xr.DataArray:
        layout, margin = self.draws.layout, self.margin
        levels = {name: layout.levels[name][margin.levels(layout, name)] for name in margin.kept}
        chosen = replace(layout, levels=layout.levels | levels)
        return label_effect(chosen, TermSpec("mean", margin.kept), values)

    def placed(self, cells: pd.DataFrame) -> tuple[Int[np.ndarray, " cell"], np.ndarray]:
        """The mean that each of these distinct cells belongs to, and its weight among them.

        A column holds the positions of a factor's levels. Outer factors come first.
        """
        layout, kept = self.draws.layout, self.margin.kept
        mean, weights = np.zeros(len(cells), int), np.ones(len(cells))
        for name, size in zip(kept, self.shape, strict=True):
            mean = mean * size + pd.Index(self.margin.levels(layout, name)).get_indexer(cells[name])
        branch = mean
        for name in (name for name in cells if name not in kept):
            keys = branch * len(layout.levels[name]) + cells[name].to_numpy()
            _, first, finer = np.unique(keys, return_index=True, return_inverse=True)
            weights, branch = weights / np.bincount(branch[first])[branch], finer
        return mean, weights

    def _weights(self, term: TermSpec) -> sparse.csr_array:
        """From a term's functions to the means."""
        layout, margin = self.draws.layout, self.margin
        named = {*margin.kept, *margin.chosen, *term.factors}
        named |= {outer for name in named for outer in outer_factors(layout, name)}
        levels = {n: margin.levels(layout, n) for n in fixed_factors(layout) if n in named}
        cells = pd.DataFrame(index=[0])
        if levels:
            cells = pd.MultiIndex.from_product(levels.values(), names=levels).to_frame(index=False)
        for nested in (t for t in fixed_terms(layout) if t.outer and named.issuperset(t.factors)):
            absent = np.isnan(self.draws.effects[nested.name].to_numpy()[0, 0]).all(axis=-1)
            cells = cells[~absent.ravel()[_entries(layout, nested, cells)]]
        if not len(cells):
            raise InputError(
                f"No cell has those levels of {' and '.join(map(repr, margin.chosen))} together, "
                "since one is nested in another. Choose levels that go together."
            )
        mean, weights = self.placed(cells)
        shape = prod(self.shape), prod(len(layout.levels[name]) for name in term.factors)
        return sparse.csr_array((weights, (mean, _entries(layout, term, cells))), shape=shape)


def _entries(layout: Layout, term: TermSpec, cells: pd.DataFrame) -> Int[np.ndarray, " cell"]:
    """Each cell's position among a term's functions."""
    entry = np.zeros(len(cells), int)
    for name in term.factors:
        entry = entry * len(layout.levels[name]) + cells[name].to_numpy()
    return entry
