"""Interacting point processes: log-Gaussian Cox processes fitted jointly (Engl 2016)."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd

from fanova_jax.design import columns as checked
from fanova_jax.design.binning import bin_points
from fanova_jax.design.layout import build_layout
from fanova_jax.design.reading import read_table
from fanova_jax.design.scattering import Survey
from fanova_jax.design.trend import Trend, trend_columns
from fanova_jax.design.windows import is_geojson
from fanova_jax.effects.latent.model import STANDARD
from fanova_jax.effects.links.arranging import arrange, type_trends
from fanova_jax.effects.links.base import Link
from fanova_jax.effects.links.building import build_joint
from fanova_jax.effects.links.choice import as_link, choose_joint_solver, wire, with_kernels
from fanova_jax.effects.links.simulation import simulate_joint
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.latent import fit_latent
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import White, sphere_radius
from fanova_jax.kernels.parameters import describe, free_parameters
from fanova_jax.models.base import Model, announce
from fanova_jax.models.describing import table_of_lines
from fanova_jax.models.joint_fit import JointFit
from fanova_jax.models.joint_labelling import DISTANCES, JointLabeller
from fanova_jax.models.labelling import coefficient_names
from fanova_jax.models.points import (
    as_data,
    check_constant,
    describe_cells,
    draw_points,
    pattern_columns,
    read_named,
    with_covariates,
)
from fanova_jax.posterior.draws import Draws
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.choice import as_solver

FUNCTION = "link.function"


class JointCox(Model):
    """Points of several types, with log λₜ(x) = trendₜ + the link's fields + white noise.

    Args:
        points: a table with a row for each point.
        over, window, grid, patterns: as for `CoxAnova`.
        by: the column of the points' types.
        types: those to fit, with the source first; by default all, in order.
        link: "independent", "linear", "spline", "lmc", "shared", "matern", or a link object.
        kernel: one kernel as the template for every field, or a dict by field: a type's name for
            its own field, "shared", or "common1", …. None takes a type's own field away.
        unit: the column or columns that tell replicated patterns apart. They share all parameters,
            and each has its own fields and, for each type, a level with the kernel "unit".
        covariates: a raster or table with the `over` columns. Each other column is averaged over
            the cells and added to the trend, unless `trend` names it.
        trend: a formula of ordinary coefficients, of which each type has its own. It may use the
            coordinates, the covariates, and columns that are constant within each pattern.
        unstructured: True or `White(scale)` gives each type noise that is independent by cell.
        solver: "auto", "exact", "vecchia", "spectral", or a solver object.

    Attributes:
        counts: the binned table, with the columns `count` and `area`.
    """

    fit_class = JointFit

    def __init__(
        self,
        points: Any,
        *,
        over: str | Sequence[str],
        by: str,
        window: Any,
        grid: Any,
        types: Sequence[Any] | None = None,
        link: str | Link = "linear",
        kernel: Any = None,
        unit: str | Sequence[str] | None = None,
        patterns: Any = None,
        covariates: Any = None,
        trend: str = "1",
        unstructured: bool | White = False,
        solver: str | Solver = "auto",
    ) -> None:
        given = {k: v for k, v in locals().items() if k != "self"}
        self.link, chosen = as_link(link), as_solver(solver)
        if not isinstance(by, str):
            raise InputError(f"`by` names the one column of the points' types, not {by!r}.")
        over, unit = checked.as_names(over), checked.as_names(unit)
        patterns = read_named("patterns", patterns)
        self.covariates = read_named("covariates", covariates)
        if np.iterable(grid) and not is_geojson(grid) and not isinstance(grid, str):
            grid = list(grid)
        points, local = read_table(points), getattr(self.covariates, "columns", ())
        tables = [points, patterns, self.covariates]
        named, carried = pattern_columns(tables, trend, [], [*over, *unit, by, *local])
        self._binned = binned = bin_points(
            points,
            over=over,
            window=window,
            grid=grid,
            by=carried,
            unit=unit,
            patterns=patterns,
            types=(by, types),
            covariates=self.covariates,
            radius=sphere_radius(kernel),
        )
        self.counts = counts = binned.counts
        if len(labels := counts[by].cat.categories) < 2:
            raise InputError(
                f"A joint model needs two types or more, but {by!r} gives only "
                f"{checked.listing(labels)}. Check `by` and `types`, or use CoxAnova."
            )
        check_constant(counts, unit, carried, "Give its values everywhere in `covariates`")
        trend = with_covariates(trend, counts, [*over, *unit, by, *named])
        self.layout = layout = build_layout(
            f"count ~ `{by}`",
            counts,
            over=over,
            unit=unit,
            columns=trend_columns(trend, counts.columns),
            offset=np.log(counts["area"].to_numpy()),
            response="count",
            allow_constant=True,
        )
        self.trend = Trend(trend, layout.rows)
        setting, data, notices = arrange(layout, self.link.delay(), binned.cell_size)
        with computing():
            setting = with_kernels(setting, kernel)
            wiring, self._level = wire(self.link, setting, unstructured)
            self.solver, words = choose_joint_solver(self.link, setting, wiring, chosen)
            trends = type_trends(layout, self.trend, data, len(labels))
            self.latent = build_joint(setting, wiring, self._level, trends, data, self.solver)
            self.family, self.space = self.latent.family, ParameterSpace.of([wiring, self._level])
        survey = Survey.of(counts, over, carried, unit, window, grid)
        self.labeller = JointLabeller(
            layout,
            binned,
            survey,
            self.link,
            setting,
            wiring,
            self.trend,
            trends,
            self.solver,
            words,
        )
        self._notices = (*binned.notices, *notices)
        self._given = given | {
            "points": binned.points,
            "window": as_data(window),
            "grid": as_data(grid),
            "types": labels.tolist(),
            "patterns": patterns,
            "covariates": self.covariates,
        }
        announce((*self._notices, *layout.notices))

    def numpyro_model(self) -> None:
        """A plain NumPyro model, without arguments. Run it with `numpyro.enable_x64()`."""
        self.latent.numpyro_model(ParameterSpace.of(self.latent))

    def simulate(
        self, seed: int = 0, params: Mapping[str, Any] | None = None, *, truth: bool = False
    ) -> Any:
        """A table of points drawn from the prior, with the intensity constant within each cell.

        `params` fixes hyperparameters by name, and the rest are drawn. A trend coefficient is one
        number, or one for each type. With a linear or a spline link, "link.function" may be any
        NumPy function of the source. With `truth`, the result is the table and a dict of the
        parameters, the "log_intensity" and the "fields" behind it.
        """
        params, labeller = dict(params or {}), self.labeller
        feed, names = labeller.wiring.feed, coefficient_names(self.trend)
        function = params.pop(FUNCTION, None) if feed else None
        if function is not None and not callable(function):
            raise InputError(f"params[{FUNCTION!r}] must be a function, not {function!r}.")
        fixed = np.full(labeller.trends.centre.shape, np.nan)
        for column, name in zip(fixed.T, names, strict=True):
            if name in params:
                value = np.asarray(params.pop(name), dtype=float)
                if value.shape not in ((), column.shape) or not np.isfinite(value).all():
                    raise InputError(f"params[{name!r}] must be one number, or one for each type.")
                column[:] = value
        given, generator = self.space.checked(params, also=names), np.random.default_rng(seed)
        with computing():
            y, values, standard, effects = simulate_joint(
                self.latent, feed, labeller.trends, generator, given, fixed, function
            )
        points = self._points(y, generator)
        values = {name: values[name] for name in self.space.names}
        return (points, labeller.truth(values, standard, effects)) if truth else points

    def recipe(self) -> dict[str, Any]:
        return dict(self._given)

    def __str__(self) -> str:
        labeller, layout = self.labeller, self.layout
        wiring, types = labeller.wiring, labeller.setting.types
        priors = [
            f"{name} ~ {_one_entry(free.prior)}"
            for name, free in free_parameters(wiring).items()
            if name.startswith("link.")
        ]
        rows = {"link": "; ".join([str(self.link), *priors])}
        if wiring.feed is not None:
            less = f" less {wiring.feed.centre:.4g}" if wiring.feed.centre else ""
            rows["source"] = f"the {wiring.feed.source} of {types[0]}{less}"
        rows |= {f"field {field.name}": str(field.marginal()) for field in wiring.fields}
        rows |= {"unstructured": str(wiring.noises[0])} if wiring.noises else {}
        rows |= {"unit": str(self._level)} if self._level else {}
        spreads = np.sqrt((labeller.trends.transform**2).sum(axis=1))
        rows["trend"] = ", ".join(
            f"{name} ~ Normal({describe(centre if centre.any() else 0)}, {spread:.4g})"
            for name, centre, spread in zip(
                self.trend.names, labeller.trends.centre.T, spreads, strict=True
            )
        )
        size = describe_cells(self._binned)
        patterns = len(layout.units) // len(types)
        title = (
            f"{', '.join(types)} over {', '.join(layout.over)}; {len(self._binned.points):,} "
            f"points in {len(layout.sites):,} cells of {size}"
        )
        title += f", in {patterns:,} patterns" if patterns > 1 else ""
        return table_of_lines(title, rows | {"solver": labeller.solver_words})

    def _points(self, y: np.ndarray, generator: np.random.Generator) -> pd.DataFrame:
        layout, given = self.layout, self._given
        counts, kinds = np.zeros(len(self.counts), int), self.counts[given["by"]].cat.codes
        counts[layout.rows.index] = y[layout.row_unit, layout.row_site]
        cells = self.labeller.survey.cells().select(kinds.groupby(kinds).cumcount().to_numpy())
        return draw_points(self._binned, layout.over, cells, counts, generator)

    def _values_per_draw(self) -> int:
        (rows, sites), wiring = self.latent.data.y.shape, self.labeller.wiring
        fields, types = (
            sum(field.count for field in wiring.fields),
            len(self.labeller.setting.types),
        )
        return (rows + fields + types) * sites + 2 * types**2 * DISTANCES

    def _sample(
        self, options: Options, draws: int, converged: Callable[[Any], bool] | None
    ) -> Samples:
        def judged(kept: Any) -> bool:
            assert converged is not None
            return converged(self.labeller.identified(*kept))

        space = ParameterSpace.of(self.latent)
        samples = fit_latent(self.latent, space, options, draws, converged and judged)
        samples.values.pop(STANDARD, None)
        return samples

    def _label(self, samples: Samples) -> Draws:
        return self.labeller.draws(samples, self.space.names, str(self), self._notices)


def _one_entry(prior: Any) -> str:
    """A prior that was spread over a parameter's entries, as it was given."""
    while isinstance(prior, dist.ExpandedDistribution):
        prior = prior.base_dist
    return describe(prior)
