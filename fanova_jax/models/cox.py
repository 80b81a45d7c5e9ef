"""Functional ANOVA of replicated point patterns (Riutort-Mayol et al., 2025)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.spatial import KDTree

from fanova_jax.design import columns as checked
from fanova_jax.design.formula import parse_formula
from fanova_jax.design.points.cells import Tessellation
from fanova_jax.design.points.inputs import PointData
from fanova_jax.design.points.patterns import match_rows
from fanova_jax.effects.families import Family, ZeroInflatedPoisson, as_family, is_discrete
from fanova_jax.errors import InputError
from fanova_jax.inference.options import Samples
from fanova_jax.kernels.base import sphere_radius
from fanova_jax.kernels.levels import AR1, LevelsKernel
from fanova_jax.kernels.parameters import bind
from fanova_jax.models.anova import Anova
from fanova_jax.models.base import Model, announce
from fanova_jax.models.computation import Computation
from fanova_jax.models.fit import CoxFit
from fanova_jax.posterior.diagnostics.approximation import coarseness_remarks
from fanova_jax.posterior.draws import Draws, PointPatterns
from fanova_jax.solvers.base import Solver


class PointModel(Model):
    """A model whose rows count points in cells."""

    point_data: PointData

    def recipe(self) -> dict[str, Any]:
        return dict(self.point_data.recipe)

    def labelled(self, samples: Samples, computation: Computation | None = None) -> Draws:
        draws, outputs, inflation = super().labelled(samples, computation), samples.outputs, None
        kernels, size = self.spec.named_kernels(), self.point_data.binned.cell_size
        notes, doubts = coarseness_remarks(outputs, kernels, self.layout.sites, size)
        if isinstance(self.family, ZeroInflatedPoisson):
            inflation = np.ones(draws.shape) * bind(self.family, outputs.values).inflation
        extras = draws.extras | self._patterns(inflation).extras()
        notes, doubts = [*draws.notes, *notes], [*draws.doubts, *doubts]
        return dataclasses.replace(draws, notes=tuple(notes), doubts=tuple(doubts), extras=extras)

    def _table_of(self, y: np.ndarray, seed: int) -> pd.DataFrame:
        return self.point_data.scattered(self.layout, y, seed)

    def _patterns(self, inflation: np.ndarray | None) -> PointPatterns:
        data, layout = self.point_data, self.layout
        binned, coverage, rows = data.binned, data.coverage, layout.rows.index.to_numpy()
        keys = [name for name in layout.units if name in binned.points and name != data.marks]
        gap = np.full((1, len(layout.over)), np.nan)
        patterns = coverage.row_pattern[rows[checked.first_rows(layout.row_unit)]]
        windows = [coverage.windows[pattern] for pattern in patterns]
        texts = {w: w.polygon.wkb_hex for w in dict.fromkeys(windows) if len(layout.over) == 2}
        cells = None
        if isinstance(coverage.grid, Tessellation):
            shapes = coverage.grid.shapes[KDTree(coverage.grid.centres).query(layout.sites)[1]]
            cells = shapely.to_wkb(shapes, hex=True)
        return PointPatterns(
            area=binned.counts["area"].to_numpy()[rows],
            cell_size=binned.cell_size,
            outlines=np.concatenate([part for ring in binned.outlines for part in (gap, ring)][1:]),
            points=np.column_stack([checked.as_days(binned.points[name]) for name in layout.over]),
            point_unit=match_rows(binned.points, layout.units, keys),
            bounds=np.array([[window.lower, window.upper] for window in windows]),
            windows=np.array([texts[window] for window in windows], object) if texts else None,
            cells=cells,
            radius=None if binned.radius is None else np.asarray(binned.radius),
            inflation=inflation,
        )


class CoxAnova(PointModel, Anova):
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
        variance: a factor's name or several, between whose levels the clustering may differ.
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
        variance: str | Sequence[str] = "auto",
    ) -> None:
        given = {k: v for k, v in locals().items() if k not in ("self", "__class__")}
        parsed = parse_formula(formula)
        _check_choices(formula, parsed.response, family, marks, smooth)
        time = checked.as_names(replicates.column if isinstance(replicates, AR1) else None)
        unit = checked.as_names(unit)
        keys = checked.as_names([*parsed.factors, *unit, *time, *(() if unit else parsed.slopes)])
        named = [name for name in (smooth, offset) if isinstance(name, str)]
        self.point_data = data = PointData(
            given, keys, sphere_radius(kernel), [*parsed.factors, *parsed.slopes, *time], named
        )
        self.counts, self.covariates = data.binned.counts, data.recipe["covariates"]
        right = formula.strip().removeprefix("~").strip()
        super().__init__(
            formula if parsed.response else f"count ~ {right}",
            self.counts,
            over=over,
            unit=unit,
            family=family,
            kernel=kernel,
            levels=levels,
            replicates=replicates,
            trend=data.trend,
            trend_prior=trend_prior,
            smooth=marks or smooth,
            offset=np.log(self.counts["area"].to_numpy()) + _further_offset(self.counts, offset),
            solver=solver,
            variance=variance,
        )
        data.recipe["offset"] = np.asarray(offset, float) if np.ndim(offset) else offset
        self.notices = data.binned.notices
        announce(self.notices)

    def __str__(self) -> str:
        title, _, rest = super().__str__().partition("\n")
        points, size = len(self.point_data.binned.points), self.point_data.describe_cells()
        return f"{title}; {points:,} points in cells of {size}\n{rest}"


def _check_choices(
    formula: str, response: str | None, family: Any, marks: str | None, smooth: str | None
) -> None:
    if response not in (None, "count"):
        raise InputError(
            f"A point pattern has no response, but {formula!r} names {response!r}. Start the "
            "formula with '~', and give a number that each point carries as `marks`."
        )
    if as_family(family).link != "log" or not is_discrete(as_family(family).resolved()):
        raise InputError(
            f"Points need a family of counts with the log link, not {family}. Use poisson, negbin "
            "or zip."
        )
    if marks is not None and smooth is not None:
        raise InputError(
            f"The marks {marks!r} take the place of `smooth`, so there cannot be both. Give "
            f"{smooth!r} a spline in the trend, as in trend='cr({smooth}, df=4)'."
        )


def _further_offset(counts: pd.DataFrame, offset: Any) -> Any:
    if isinstance(offset, str):
        return checked.numbers(counts, offset)
    if np.shape(offset) not in ((), (len(counts),)):
        raise InputError(
            f"`offset` has shape {np.shape(offset)}, but there are {len(counts):,} rows of counts. "
            "Give it as a column of `covariates` or of `patterns`, and name that."
        )
    return 0.0 if offset is None else np.asarray(offset, float)
