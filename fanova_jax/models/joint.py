"""Interacting point processes: log-Gaussian Cox processes fitted jointly (Engl 2016)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import numpyro.distributions as dist

from fanova_jax.design import columns as checked
from fanova_jax.design.layout import build_layout
from fanova_jax.design.points.inputs import PointData
from fanova_jax.design.trend import Trend, trend_columns
from fanova_jax.effects.components import UNIT
from fanova_jax.effects.multitype import assembly
from fanova_jax.effects.multitype.assembly import JointParts
from fanova_jax.effects.multitype.base import Link
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import White, sphere_radius
from fanova_jax.kernels.parameters import describe
from fanova_jax.models.base import announce, table_of_lines
from fanova_jax.models.computation import Sampled
from fanova_jax.models.cox import PointModel
from fanova_jax.models.fit import JointFit
from fanova_jax.posterior.multitype.fitted import JointFitted
from fanova_jax.posterior.multitype.labelling import JointLabeller
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.choice import as_solver
from fanova_jax.solvers.spectral import Spectral


class JointCox(PointModel):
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

    fit_class, fitted_class = JointFit, JointFitted
    labeller: JointLabeller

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
        self.link, chosen = assembly.as_link(link), as_solver(solver)
        if not isinstance(by, str):
            raise InputError(f"`by` names the one column of the points' types, not {by!r}.")
        keys, radius = checked.as_names(unit), sphere_radius(kernel)
        self.point_data = data = PointData(given, keys, radius, types=(by, types))
        self.counts, self.covariates = data.binned.counts, data.recipe["covariates"]
        if len(labels := self.counts[by].cat.categories) < 2:
            raise InputError(
                f"A joint model needs two types or more, but {by!r} gives only "
                f"{checked.listing(labels)}. Check `by` and `types`, or use CoxAnova."
            )
        data.recipe["types"] = labels.tolist()
        self.layout = layout = build_layout(
            f"count ~ `{by}`",
            self.counts,
            over=over,
            unit=unit,
            columns=trend_columns(data.trend, self.counts.columns),
            offset=np.log(self.counts["area"].to_numpy()),
            response="count",
            allow_constant=True,
        )
        if self.link.needs_spectral and not isinstance(chosen, Spectral | None):
            raise InputError(
                f"{type(self.link).__name__} is built from Fourier modes, so it needs the spectral "
                'solver. Leave `solver` out, or use link="lmc".'
            )
        self.trend, cell_size = Trend(data.trend, layout.rows), data.binned.cell_size
        context, notices = assembly.arrange(layout, self.link.delay(), cell_size)
        with computing():
            context = assembly.with_kernels(context, kernel)
            spec = assembly.specify_joint(layout, self.trend, self.link, context, unstructured)
            self.spec, self.computation = spec, Sampled(spec, chosen)
            self.space = ParameterSpace.of([JointParts.of(spec), spec])
        shared = layout, self.trend, spec, self.space.names
        self.labeller = JointLabeller(*shared, self.link, context, cell_size[0])
        self.notices = (*data.binned.notices, *notices)
        announce((*self.notices, *layout.notices))

    def __str__(self) -> str:
        (fields, term, noises), layout = JointParts.of(self.spec), self.layout
        types, patterns = self.labeller.context.types, self.spec.units // self.spec.types
        unknowns = (free for free in self.space.parameters if free.name.startswith("link."))
        priors = [f"{free.name} ~ {_one_entry(free.prior)}" for free in unknowns]
        lines = {"link": "; ".join([str(self.link), *priors])}
        if term is not None:
            less = f" less {term.centre:.4g}" if term.centre else ""
            lines["source"] = f"the {term.source} of {types[0]}{less}"
        lines |= {f"field {field.name}": str(field.marginal()) for field in fields}
        lines |= {"unstructured": str(noises[0].kernel)} if noises else {}
        lines |= {part.name: str(part.kernel) for part in self.spec.components if part.name == UNIT}
        lines |= {"trend": self._trend_priors(), "solver": self.computation.words}
        points = len(self.point_data.binned.points)
        title = (
            f"{', '.join(types)} over {', '.join(layout.over)}; {points:,} "
            f"points in {len(layout.sites):,} cells of {self.point_data.describe_cells()}"
        )
        return table_of_lines(title + f", in {patterns:,} patterns" * (patterns > 1), lines)


def _one_entry(prior: Any) -> str:
    """A prior that was spread over a parameter's entries, as it was given."""
    while isinstance(prior, dist.ExpandedDistribution):
        prior = prior.base_dist
    return describe(prior)
