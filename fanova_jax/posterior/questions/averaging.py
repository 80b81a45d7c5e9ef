"""Which cells of the design a marginal mean averages, and with what weights."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy import sparse

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.errors import InputError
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
            first = next(term for term in fixed_terms(layout) if name in term.factors)
            kept += [o for o in first.outer if o not in kept and len(chosen.get(o, ())) != 1]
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
            f"those at zero. For its own levels, see effect, contrast and cell_mean."
        )
    return f"{name!r} is not a fixed factor of the formula. {choices(name, fixed_factors(layout))}"


class Averaging:
    """The `weights` (mean, cell) of a margin, over the `cells` that exist of the fixed factors.

    Each factor's levels count equally, and a nested factor's equally within each outer level.
    """

    def __init__(self, draws: Draws, margin: Margin) -> None:
        self.draws, self.margin, layout = draws, margin, draws.layout
        order = list(dict.fromkeys([*margin.kept, *fixed_factors(layout)]))
        levels = [np.array(margin.levels(layout, name)) for name in order]
        sizes = [len(each) for each in levels]
        self.shape = tuple(sizes[: len(margin.kept)])
        grid = np.indices(sizes).reshape(len(sizes), int(np.prod(sizes)))
        self.cells = {name: levels[i][grid[i]] for i, name in enumerate(order)}
        self.count = grid.shape[1]
        exists = np.ones(self.count, bool)
        for term in fixed_terms(layout):
            exists &= ~self._absent(term)[self._entries(term)]
        if not exists.any():
            raise InputError(
                f"No cell has those levels of {' and '.join(map(repr, margin.chosen))} together, "
                "since one is nested in another. Choose levels that go together."
            )
        weights, present = exists.reshape(sizes).astype(float), exists.reshape(sizes)
        for axis in reversed(range(len(margin.kept), len(sizes))):
            branches = np.maximum(present.sum(axis=axis), 1)
            weights /= branches.reshape(branches.shape + (1,) * (len(sizes) - axis))
            present = np.asarray(present.any(axis=axis))
        self.exists = present.ravel()
        cell = np.flatnonzero(exists)
        places = cell // (self.count // self.exists.size), cell
        self.weights = sparse.csr_array(
            (weights.ravel()[cell], places), shape=(self.exists.size, self.count)
        )

    def means(
        self, effects: Mapping[str, xr.DataArray] | None = None
    ) -> Float[np.ndarray, "chain draw *kept site"]:
        """Of the draws, or of other `effects` like them. NaN where no cell exists."""
        effects = effects or self.draws.effects
        *samples, sites = effects["mean"].shape
        count = int(np.prod(samples))
        total = np.zeros((count, self.exists.size, sites))
        for term in fixed_terms(self.draws.layout):
            values = effects[term.name].to_numpy().reshape(count, -1, sites)
            places = np.arange(self.count), self._entries(term)
            entries = sparse.csr_array(
                (np.ones(self.count), places), shape=(self.count, values.shape[1])
            )
            weights = self.weights @ entries
            for part in chunks(count, max(values[0].size, total[0].size)):
                block = values[part].swapaxes(0, 1).reshape(values.shape[1], -1)
                total[part] += (weights @ block).reshape(self.exists.size, -1, sites).swapaxes(0, 1)
        total[:, ~self.exists] = np.nan
        return total.reshape(*samples, *self.shape, sites)

    def labelled(self, values: Float[np.ndarray, "chain draw *kept site"]) -> xr.DataArray:
        layout, margin = self.draws.layout, self.margin
        levels = {name: layout.levels[name][margin.levels(layout, name)] for name in margin.kept}
        return label_effect(replace(layout, levels=layout.levels | levels), self._spec, values)

    def unit_cells(self) -> Int[np.ndarray, " unit"]:
        """Each unit's cell, or −1 if the margin leaves it out."""
        layout = self.draws.layout
        cell, inside = np.zeros(len(layout.units), int), np.ones(len(layout.units), bool)
        for name in self.cells:
            levels = pd.Index(self.margin.levels(layout, name))
            found = levels.get_indexer(layout.codes[name])
            cell, inside = cell * len(levels) + found, inside & (found >= 0)
        return np.where(inside, cell, -1)

    @property
    def _spec(self) -> TermSpec:
        return TermSpec("mean", self.margin.kept)

    def _entries(self, term: TermSpec) -> Int[np.ndarray, " cell"]:
        """Each cell's position among a term's functions."""
        entry = np.zeros(self.count, int)
        for name in term.factors:
            entry = entry * len(self.draws.layout.levels[name]) + self.cells[name]
        return entry

    def _absent(self, term: TermSpec) -> Bool[np.ndarray, " function"]:
        first = self.draws.effects[term.name].to_numpy()[0, 0]
        return np.isnan(first).all(axis=-1).ravel() & bool(term.outer)
