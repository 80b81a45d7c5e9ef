"""The questions that a joint model of several types of point answers."""

import abc
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.columns import listing
from fanova_jax.errors import InputError
from fanova_jax.labels import find_level
from fanova_jax.posterior.bands import parameter_table
from fanova_jax.posterior.diagnostics.verdict import R_HAT_LIMIT, Verdict, diagnose, judge
from fanova_jax.posterior.questions.averaging import positions
from fanova_jax.posterior.summary import Posterior

_ALWAYS_IDENTIFIED = ("trend.", "unit.", "link.correlation", "link.sd")


class JointPosterior(Posterior, abc.ABC):
    """`cell_mean()` is each type's log intensity; for replicated patterns, its trend."""

    @property
    def types(self) -> tuple[Any, ...]:
        """The types, with the source first."""
        return tuple(pd.Index(next(iter(self.layout.levels.values()))).tolist())

    @property
    def fields(self) -> tuple[str, ...]:
        """The names that `field` takes."""
        return tuple(self.draws.dependence.fields)

    def field(self, name: Any) -> xr.DataArray:
        """Draws of one Gaussian field: a type's own, "shared", or "common1", ….

        Under the bivariate Matérn, the second type's is the part that the first does not explain.
        """
        if (position := find_level(name, self.fields)) is None:
            raise InputError(f"There is no field {name!r}. They are {listing(self.fields, 30)}.")
        name = self.fields[position]
        return self.draws.dependence.fields[name].rename(name).copy()

    def link_function(self, target: Any = None) -> xr.DataArray:
        """What the source adds to a target's log intensity, as (chain, draw, source).

        A spline's level belongs to the intercept, so its average over the cells is taken off. The
        default target is the second type.
        """
        if "link_function" not in self.draws.dependence.functions:
            raise InputError(
                "Only a linear or a spline link is a function of the source. For this one, see "
                "cross_correlation()."
            )
        if (position := self._type(target, 1)) == 0:
            raise InputError(f"{target!r} is the source. Name one of {listing(self.types[1:])}.")
        curves = self.draws.dependence.functions["link_function"]
        return curves.isel(target=position - 1, drop=True).rename("link_function").copy()

    def cross_correlation(self, a: Any = None, b: Any = None, distance: Any = None) -> xr.DataArray:
        """Corr(log λ_a(s), log λ_b(s + d)) without unstructured effects: (chain, draw, distance).

        By default, of the first two types. The distance d runs along the first axis of `over`.
        """
        return self._function("cross_correlation", a, b, distance)

    def pair_correlation(self, a: Any = None, b: Any = None, distance: Any = None) -> xr.DataArray:
        """E λ_a(s) λ_b(s + d) / (E λ_a E λ_b), with arguments as for `cross_correlation`.

        Above 1, a point of type `a` makes one of type `b` at that distance more likely.
        """
        return self._function("pair_correlation", a, b, distance)

    def table(self, prob: float = 0.95, *, ranges: bool = False) -> pd.DataFrame:
        """Each parameter's mean, sd, equal-tailed interval and highest-density interval.

        A field's "range" is twice its length, where its correlation has fallen to about 0.13.
        "link.sd" and "link.correlation" are those of the types' log intensities about their
        trends, without unstructured effects.
        """
        if ranges:
            raise InputError(
                "A joint model's table is of parameters, which have no ranges. To see where the "
                "types' intensities differ, use pairwise with the column of the types."
            )
        parameters = self.draws.hyperparameters.drop_vars("link.weights", errors="ignore")
        # The link's come first, and each field's stay together.
        owners = ["link", *(str(name).rpartition(".")[0] for name in parameters)]
        order = sorted(parameters, key=lambda name: owners.index(str(name).rpartition(".")[0]))
        table = parameter_table(parameters[order], prob)
        pairs = [(a, b) for i, a in enumerate(self.types) for b in self.types[:i]]
        return table.drop([f"link.correlation[{a}, {b}]" for a, b in pairs], errors="ignore")

    @cached_property
    def verdict(self) -> Verdict:
        """Whether to trust the draws. It judges only what the link identifies."""
        names = [str(name) for name in self.draws.hyperparameters]
        weak = [] if self.draws.dependence.identified else [n for n in names if not _identified(n)]
        table = self._diagnostics
        rows = np.array([any(r == n or r.startswith(f"{n}[") for n in weak) for r in table.index])
        draws = replace(self.draws, hyperparameters=self.draws.hyperparameters.drop_vars(weak))
        if weak:
            note = (
                "The data pin down the types' covariances, but hardly how the fields share them. "
                "So the verdict leaves out the loadings and the fields' parameters"
            )
            if (worst := table["r_hat"][rows].max()) >= R_HAT_LIMIT:
                note += f", whose R-hat reaches {worst:.3f}: fit more draws before reading those"
            draws = replace(draws, notes=(*draws.notes, f"{note}."))
        return judge(draws, table[~rows])

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        kept = self.draws.dependence.functions
        functions = {"cross_correlation": kept["cross_correlation"][..., ::4]}
        functions |= {name: kept[name] for name in ["link_function"] if name in kept}
        return diagnose(replace(self.draws, effects=functions | self.draws.effects))

    @abc.abstractmethod
    def _functions_at(self, distance: np.ndarray) -> Mapping[str, xr.DataArray]:
        """Both functions at distances other than the stored ones, which takes the model."""

    def _function(self, name: str, a: Any, b: Any, distance: Any) -> xr.DataArray:
        first = self._type(a, int(self._type(b, 1) == 0))
        second = self._type(b, int(first == 0))
        functions: Mapping[str, xr.DataArray] = self.draws.dependence.functions
        if distance is not None:
            distances = pd.to_numeric(np.ravel(distance), errors="coerce").astype(float)
            if not len(distances) or not np.isfinite(distances).all():
                raise InputError(f"distance must be one or more finite numbers, not {distance!r}.")
            functions = self._functions_at(distances)
        return functions[name].isel(first=first, second=second).rename(name).copy()

    def _type(self, label: Any, default: int) -> int:
        by = next(iter(self.layout.levels))
        return default if label is None else positions(self.layout, by, [label])[0]


def _identified(name: str) -> bool:
    return name.startswith(_ALWAYS_IDENTIFIED) or name.endswith(".noise")
