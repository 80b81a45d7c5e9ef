"""Functional ANOVA of curves, maps and fields, with a response of any family."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fanova_jax.compiling import stable_jit
from fanova_jax.design.columns import as_names
from fanova_jax.design.layout import build_layout
from fanova_jax.design.tables.reading import read_table
from fanova_jax.design.trend import Trend, trend_columns
from fanova_jax.effects import assembly
from fanova_jax.effects.families import Family, as_family, is_discrete
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import circle_period
from fanova_jax.kernels.levels import AR1, Independent, LevelsKernel, Loadings
from fanova_jax.kernels.parameters import describe, free_parameters, qualify
from fanova_jax.models.base import Model, announce, table_of_lines
from fanova_jax.models.computation import Computation, computation_for
from fanova_jax.models.variance import Asked
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labelling import Labeller
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.choice import as_solver
from fanova_jax.solvers.spectral import Spectral


class Anova(Model):
    """y(x) = trend + Σ terms(x) + residual(x), each term a batch of Gaussian processes.

    Args:
        formula: such as "log(y) ~ a * b + c / d + slope(age) + (a | subject)". Every bare name is
            a factor. The response may be in log, log1p, sqrt or logit.
        data: a long table: a path, a pandas or Polars frame, or an xarray Dataset.
        over: the column or columns of the domain.
        unit: the column or columns that, with the factors, tell one curve or field from another.
        family: "gaussian", "student", "poisson", "negbin", "zip", "binomial", "betabinomial", or
            a `Family`.
        kernel: one kernel as the template for every term, or a dict by term name. The default
            is Matérn, of order 3/2, or of a free order for Gaussian data at 30 sites or more. A
            distance, such as `Circle(12)`, asks for that default on it.
        levels: a dict from factor to levels kernel; the default is `SumToZero()`.
        replicates: `AR1("time")` or `Correlated(…)`, across the units of one cell.
        trend: a formula of ordinary coefficients.
        trend_prior: their NumPyro Normal or MultivariateNormal prior, in the columns' own units.
        smooth: a covariate that gets a second decomposition, with terms such as "a:smooth(z)".
        offset: a column, a number or an array, added to the predictor on the link scale.
        solver: "auto", "exact", "vecchia", "spectral", or a solver object.
        variance: how the spread of units changes: "constant", "domain", a factor's name, or a list
            of these. "auto" is along the domain and between the fixed factors' levels, as far as
            the data show it; with kernels of your own it is "constant". For counts it may name
            factors alone, and "auto" is "constant".
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        over: str | Sequence[str],
        unit: str | Sequence[str] | None = None,
        family: str | Family = "gaussian",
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
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "data")}
        self._arguments["offset"] = "offset" if np.ndim(offset) else offset
        chosen, table = as_solver(solver), read_table(data)
        with computing():
            family = qualify(as_family(family).resolved(), "family")
            discrete, trials = is_discrete(family), getattr(family, "trials", 1)
        computation = computation_for(family)
        pairs = levels.items() if isinstance(levels, Mapping) else ()
        random = [name for name, each in pairs if isinstance(each, Independent)]
        layout = build_layout(
            formula,
            table,
            over=over,
            unit=unit,
            columns=[
                *trend_columns(trend, table.columns),
                *([trials] if isinstance(trials, str) else []),
            ],
            unit_columns=as_names(replicates.column if isinstance(replicates, AR1) else None),
            offset=offset,
            smooth=smooth,
            response="count" if discrete else "real",
            allow_constant=discrete,
            random=random,
        )
        self.trend = Trend(trend, layout.rows)
        with computing():
            self.trials = assembly.checked_trials(layout, family)
            kernels = assembly.term_kernels(
                kernel, layout, computation.of_units, computation.free_order
            )
            notices = (*layout.notices, *assembly.residual_notices(layout, kernels, replicates))
            layout = dataclasses.replace(layout, notices=notices)
            names, trials = self.trend.names, self.trials
            columns, knots = self.trend.matrix(layout.rows), computation.most_knots(chosen)
            core = computation.variance.core(layout, family, columns, replicates)
            scale = assembly.prior_scale(core, family, trials, "Intercept" in names)
            prior = assembly.coefficient_prior(columns, names, trend_prior, scale)
            tied = assembly.replicate_loadings(layout, replicates, as_names(unit))
            assembly.check_levels(levels or {}, layout)
            spread = scale.spread
            levels = dict.fromkeys(layout.random, Independent()) | dict(levels or {})
            parts = assembly.anova_components(layout, kernels, levels, tied, prior, spread, knots)
            rest = {"trend": prior, "trials": trials, "spread": np.asarray(spread)}
            spec = assembly.specify(core, parts, family, **rest)
            self._plain = self.computation = computation(spec, chosen)
            asked = Asked(variance, kernel, chosen, isinstance(self._plain.solver, Spectral))
            self._variance = computation.variance.of(asked, layout, core, spec)
            if self._variance.spec is not spec:
                self.computation = computation(spec := self._variance.spec, chosen)
            self.spec, self.space = spec, ParameterSpace.of(spec)
        self._arguments["variance"] = self._variance.estimate or variance
        notices += self._variance.notices
        period = circle_period(kernel) if len(layout.over) == 1 else None
        self.layout = layout = dataclasses.replace(layout, notices=notices, period=period)
        self.labeller = Labeller(layout, self.trend, self.spec, self.space.names)
        announce(layout.notices)

    @property
    def marginal(self) -> Marginal:
        """A Gaussian model's density of the hyperparameters."""
        return self.computation.whole_marginal()

    def log_marginal(self, params: Mapping[str, Any] | None = None) -> float:
        """log p(y | hyperparameters) of a Gaussian model, constants included.

        `params` gives each free hyperparameter by name, such as "region.scale". The trend's
        coefficients are integrated out with the effects, so values for them are not read. If no
        term's "level" is among them, the levels, the floors and a changing spread are switched off.
        """
        values = self.space.checked(params, also=self.labeller.coefficient_names)
        with computing():
            marginal = self._described_by(params).whole_marginal()
        if missing := [name for name in marginal.space.names if name not in values]:
            raise InputError(f"log_marginal needs values in `params` for {', '.join(missing)}.")
        with computing():
            free = {name: values[name] for name in marginal.space.names}
            result = float(stable_jit(Marginal.log_likelihood)(marginal, free))
        if anchor := marginal.spec.anchor:
            result -= float(anchor.log_density(free))
        if not np.isfinite(result):
            raise InputError(
                "The covariance is not positive definite to float64 precision at these values. "
                "Check their ranges, or add White() to the residual's kernel."
            )
        return result

    def recipe(self) -> dict[str, Any]:
        return {"data": pd.DataFrame(self.layout.rows), **self._arguments}

    def labelled(self, samples: Samples, computation: Computation | None = None) -> Draws:
        draws = super().labelled(samples, computation)
        return dataclasses.replace(draws, notes=(*draws.notes, *self._variance.notes(draws)))

    def _described_by(self, params: Mapping[str, Any] | None) -> Computation:
        return self._plain if self._variance.is_switched_off(params) else self.computation

    def _widened(self, samples: Samples, options: Options) -> dict[str, Any]:
        return self._variance.widened(samples, options)

    def __str__(self) -> str:
        spec, layout, given = self.spec, self.layout, self._arguments
        terms = (*spec.terms, *spec.smooths)
        lines = {t.name: f"{t.count} × {t.kernel}{_unknowns(t.loadings)}" for t in terms}
        lines |= {part.name: str(part.kernel) for part in spec.per_unit}
        if self._variance.changes:
            lines["spread"] = self._variance.words()
        lines |= {"trend": self._trend_priors(), "family": str(self.family)}
        lines["family"] += f"; {spec.tails}" if spec.tails else ""
        lines["solver"] = self.computation.words
        if given["levels"]:
            lines["levels"] = ", ".join(f"{name}: {k}" for name, k in given["levels"].items())
        if spec.replicates:
            lines["replicates"] = f"{given['replicates']}{_unknowns(spec.replicates)}"
        size = f"{len(layout.y):,} rows: {len(layout.units):,} units at {len(layout.sites):,} sites"
        return table_of_lines(f"{given['formula']}, over {', '.join(layout.over)}; {size}", lines)


def _unknowns(loadings: Loadings) -> str:
    return "".join(f"; {name} ~ {describe(x)}" for name, x in free_parameters(loadings).items())
