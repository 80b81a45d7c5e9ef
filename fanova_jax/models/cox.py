"""Functional ANOVA of replicated point patterns (Riutort-Mayol et al., 2025)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design import columns as checked
from fanova_jax.design.binning import bin_points
from fanova_jax.design.formula import parse_formula
from fanova_jax.design.reading import read_table
from fanova_jax.design.scattering import Survey
from fanova_jax.design.windows import is_geojson
from fanova_jax.effects.families import Family, ZeroInflatedPoisson, as_family
from fanova_jax.errors import InputError
from fanova_jax.inference.options import Samples
from fanova_jax.kernels.base import sphere_radius
from fanova_jax.kernels.levels import AR1, LevelsKernel
from fanova_jax.kernels.parameters import bind
from fanova_jax.models.anova import Anova
from fanova_jax.models.base import announce
from fanova_jax.models.coarseness import coarseness_remarks
from fanova_jax.models.cox_fit import CoxFit
from fanova_jax.models.points import (
    as_data,
    check_constant,
    describe_cells,
    draw_points,
    pattern_columns,
    point_extras,
    read_named,
    with_covariates,
)
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.geometry import window_extras
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.solvers.base import Solver


class CoxAnova(Anova):
    """Log-Gaussian Cox processes: log λ(x) = trend + Σ terms(x) + a pattern's level and field.

    Points are counted in cells, and a cell's count is Poisson with the mean area · λ.

    Args:
        formula: such as "~ a * b", or "~ 1" for a single pattern.
        points: a table with a row for each point.
        over: the one to three coordinates.
        window: where points were looked for: (xmin, xmax, ymin, …), a Shapely polygon, GeoJSON, a
            table of vertices, or a dict of these by unit.
        grid: the number of cells along every axis, one number for each axis, or polygons.
        unit: the column or columns that, with the factors, tell one pattern from another.
        patterns: a table of all units with their factors, so that an empty pattern counts.
        marks: a column of numbers. It gets a second decomposition, with terms such as
            "a:smooth(size)", over the mean mark of the five points nearest to a cell's centre.
        covariates: a raster or table with the `over` columns. Each other column is averaged over
            the cells and added to the trend, unless `trend`, `smooth` or `offset` names it.
        family: "poisson", "negbin", "zip", or a `Family` with the log link.
        offset: what is added to log(area): a covariate, a number, or an array as long as `counts`.
        kernel, levels, replicates, trend, trend_prior, smooth, solver: as for `Anova`.

    Attributes:
        counts: the binned table, with the columns `count` and `area`.
        covariates: the table of covariates as it was read, or None.
    """

    fit_class = CoxFit

    def __init__(
        self,
        formula: str,
        points: Any,
        *,
        over: str | Sequence[str],
        window: Any,
        grid: Any,
        unit: str | Sequence[str] | None = None,
        patterns: Any = None,
        marks: str | None = None,
        covariates: Any = None,
        family: str | Family = "poisson",
        kernel: Any = None,
        levels: Mapping[str, LevelsKernel] | None = None,
        replicates: LevelsKernel | None = None,
        trend: str = "1",
        trend_prior: Any = None,
        smooth: str | None = None,
        offset: Any = None,
        solver: str | Solver = "auto",
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        parsed = parse_formula(formula)
        _check_choices(formula, parsed.response, family, marks, smooth)
        over, unit = checked.as_names(over), checked.as_names(unit)
        points = read_table(points)
        patterns, self.covariates = (
            read_named("patterns", patterns),
            read_named("covariates", covariates),
        )
        if np.iterable(grid) and not is_geojson(grid) and not isinstance(grid, str):
            grid = list(grid)

        time = checked.as_names(replicates.column if isinstance(replicates, AR1) else None)
        keys = checked.as_names([*parsed.factors, *unit, *time, *(() if unit else parsed.slopes)])
        local = [*over, *checked.as_names(marks), *getattr(self.covariates, "columns", ())]
        named, carried = pattern_columns(
            [points, patterns, self.covariates],
            trend,
            [name for name in (smooth, offset) if isinstance(name, str)],
            [*keys, *local],
        )
        self._by = checked.as_names([*parsed.factors, *parsed.slopes, *time, *carried])
        self._binned = binned = bin_points(
            points,
            over=over,
            window=window,
            grid=grid,
            by=self._by,
            unit=unit,
            patterns=patterns,
            marks=marks,
            covariates=self.covariates,
            radius=sphere_radius(kernel),
        )
        self.counts = counts = binned.counts
        remedy = "Give it as `marks`, or give its values everywhere in `covariates`"
        check_constant(counts, keys, self._by, remedy)
        used = [*over, *keys, *self._by, *named, *checked.as_names(marks)]
        right = formula.strip().removeprefix("~").strip()
        super().__init__(
            formula if parsed.response else f"count ~ {right}",
            counts,
            over=over,
            unit=unit,
            family=family,
            kernel=kernel,
            levels=levels,
            replicates=replicates,
            trend=with_covariates(trend, counts, used),
            trend_prior=trend_prior,
            smooth=marks or smooth,
            offset=np.log(counts["area"].to_numpy()) + _own_offset(counts, offset),
            solver=solver,
        )
        self._given: dict[str, Any] = given | {
            "points": binned.points,
            "window": as_data(window),
            "grid": as_data(grid),
            "patterns": patterns,
            "covariates": self.covariates,
            "offset": np.asarray(offset, float) if np.ndim(offset) else offset,
        }
        announce(binned.notices)

    def simulate(
        self, seed: int = 0, params: Mapping[str, Any] | None = None, *, truth: bool = False
    ) -> Any:
        """A table of points drawn from the prior, with the intensity constant within each cell.

        A point's mark is its cell's mark covariate. A pattern that comes out empty has no rows: to
        fit the points, give `patterns=model.counts`. `params` and `truth` are as for `Anova`.
        """
        table, drawn = super().simulate(seed, params, truth=True)
        counts = np.zeros(len(self.counts), int)
        counts[self.layout.rows.index] = table["count"]
        generator = np.random.default_rng(seed)
        points = draw_points(
            self._binned, self.layout.over, self._survey().cells(), counts, generator
        )
        return (points, drawn) if truth else points

    def recipe(self) -> dict[str, Any]:
        return dict(self._given)

    def __str__(self) -> str:
        title, _, rest = super().__str__().partition("\n")
        size = describe_cells(self._binned)
        return f"{title}; {len(self._binned.points):,} points in cells of {size}\n{rest}"

    def _survey(self) -> Survey:
        unit, given = checked.as_names(self._given["unit"]), self._given
        return Survey.of(
            self.counts, self.layout.over, self._by, unit, given["window"], given["grid"]
        )

    def _label(self, samples: Samples) -> Draws:
        draws, spec = super()._label(samples), self.spec
        kernels = {term.name: term.kernel for term in spec.terms}
        kernels |= {"residual": spec.residual} if spec.residual else {}
        notes, doubts = coarseness_remarks(draws, kernels, self._binned.cell_size)
        extras = point_extras(self.layout, self._binned, self._given["marks"])
        extras |= window_extras(self.layout, self._survey())
        if isinstance(self.family, ZeroInflatedPoisson):
            inflation = bind(self.family, samples.values).inflation
            shape = draws.effects["mean"].shape[:2]
            extras["inflation"] = xr.DataArray(np.ones(shape) * inflation, dims=SAMPLE)
        return dataclasses.replace(
            draws,
            notes=(*self._binned.notices, *draws.notes, *notes),
            doubts=(*draws.doubts, *doubts),
            extras=draws.extras | extras,
        )


def _check_choices(
    formula: str, response: str | None, family: Any, marks: str | None, smooth: str | None
) -> None:
    if response not in (None, "count"):
        raise InputError(
            f"A point pattern has no response, but {formula!r} names {response!r}. Start the "
            "formula with '~', and give a number that each point carries as `marks`."
        )
    if getattr(as_family(family), "link", None) != "log":
        raise InputError(
            f"Points need a family of counts with the log link, not {family}. Use poisson, negbin "
            "or zip."
        )
    if marks is not None and smooth is not None:
        raise InputError(
            f"The marks {marks!r} take the place of `smooth`, so there cannot be both. Give "
            f"{smooth!r} a spline in the trend, as in trend='cr({smooth}, df=4)'."
        )


def _own_offset(counts: pd.DataFrame, offset: Any) -> Any:
    if isinstance(offset, str):
        return checked.numbers(counts, offset)
    if np.shape(offset) not in ((), (len(counts),)):
        raise InputError(
            f"`offset` has shape {np.shape(offset)}, but there are {len(counts):,} rows of counts. "
            "Give it as a column of `covariates` or of `patterns`, and name that."
        )
    return 0.0 if offset is None else np.asarray(offset, float)
