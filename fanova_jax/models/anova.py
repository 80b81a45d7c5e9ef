"""Functional ANOVA of curves, maps and fields, with a Gaussian or a count response."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import numpyro
import pandas as pd
import xarray as xr

from fanova_jax.compiling import stable_jit
from fanova_jax.design.columns import as_names, counts, refuse
from fanova_jax.design.layout import build_layout
from fanova_jax.design.reading import read_table
from fanova_jax.design.trend import Trend, trend_columns
from fanova_jax.effects.assembly import (
    Units,
    assemble,
    coefficient_prior,
    term_kernels,
    unreplicated_notices,
)
from fanova_jax.effects.families import Family, as_family
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.planning import plan_engine
from fanova_jax.effects.gaussian.starts import least_squares_scales
from fanova_jax.effects.latent.building import build_latent, choose_solver
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.resolution import spectral_remarks
from fanova_jax.effects.simulation import simulate_prior
from fanova_jax.effects.space import ParameterSpace
from fanova_jax.errors import InputError
from fanova_jax.inference.collapsed import fit_collapsed
from fanova_jax.inference.latent import fit_latent
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.levels import AR1, Independent, LevelsKernel
from fanova_jax.kernels.parameters import qualify
from fanova_jax.models.base import Model, announce, sample_dataset
from fanova_jax.models.describing import describe_model, design_notes
from fanova_jax.models.labelling import coefficient_names, label_effects, row_trend
from fanova_jax.models.leakage import leakage_doubts
from fanova_jax.posterior.draws import Draws
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.choice import as_solver
from fanova_jax.solvers.dense import Exact
from fanova_jax.solvers.spectral import Spectral
from fanova_jax.solvers.vecchia import Vecchia

# How many values all smooth terms may hold before their covariate gets even knots.
SMOOTH_VALUES = {"gaussian": 400, "exact": 3000, "counts": 0}


class Anova(Model):
    """y(x) = trend + Σ terms(x) + residual(x), each term a batch of Gaussian processes.

    Args:
        formula: such as "y ~ a * b + c / d + slope(age)". Every bare name is a factor.
        data: a long table: a path, a pandas or Polars frame, or an xarray Dataset.
        over: the column or columns of the domain.
        unit: the column or columns that, with the factors, tell one curve or field from another.
        family: "gaussian", "poisson", "negbin", "zip", "binomial", or a `Family`.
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
    ) -> None:
        self._arguments = {k: v for k, v in locals().items() if k not in ("self", "data")}
        self._arguments["offset"] = "offset" if np.ndim(offset) else offset
        given, chosen, table = as_family(family), as_solver(solver), read_table(data)
        trials = getattr(given, "trials", 1)
        pairs = levels.items() if isinstance(levels, Mapping) else ()
        self.layout = layout = build_layout(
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
            response="count" if given else "real",
            allow_constant=given is not None,
            random=[name for name, own in pairs if isinstance(own, Independent)],
        )
        self.trend, self.trials = Trend(trend, layout.rows), self._trials(given)
        with computing():
            kernels = term_kernels(kernel, layout, gaussian=given is None)
            notices = (*layout.notices, *unreplicated_notices(layout, kernels))
            self.layout = layout = dataclasses.replace(layout, notices=notices)
            units = self._units(given)
            knots = "counts" if given else "exact" if isinstance(chosen, Exact) else "gaussian"
            self.spec = assemble(
                layout,
                kernels,
                levels or {},
                replicates,
                as_names(unit),
                coefficient_prior(
                    self.trend.matrix(layout.rows), self.trend.names, trend_prior, units
                ),
                units.spread,
                SMOOTH_VALUES[knots],
            )
            self.family = given and qualify(given.resolved(), "family")
            if self.family is None:
                self._plan = plan_engine(self.spec, chosen)
                self.solver, self._solver_words = self._plan.solver, self._plan.words
            else:
                self.solver, self._solver_words = choose_solver(
                    layout.sites, self.spec.kernels(), chosen
                )
            self.space = ParameterSpace.of([self.spec, self.family])
        announce(layout.notices)

    def _trials(self, family: Family | None) -> np.ndarray:
        rows, given = self.layout.rows, getattr(family, "trials", None)
        trials = counts(rows, given) if isinstance(given, str) else np.full(len(rows), given or 1.0)
        if given is not None:
            remedy = 'Give the number of trials, as in family=fj.Binomial(trials="n").'
            refuse(
                rows[self.layout.response],
                self.layout.y > trials,
                "more successes than trials",
                remedy,
            )
        return trials

    def _units(self, family: Family | None) -> Units:
        y, offset = self.layout.y, self.layout.offset
        if family is not None:
            return Units(family.typical_predictor(y, offset, self.trials), 1.0)
        centre = float(np.mean(y - offset))
        spread = np.sqrt(np.mean((y - offset - centre * ("Intercept" in self.trend.names)) ** 2))
        if not spread > 1e-14 * abs(centre):
            raise InputError(
                f"{self.layout.response!r} less the offset is constant. Check the offset."
            )
        return Units(centre, float(spread))

    @functools.cached_property
    def marginal(self) -> Marginal:
        """A Gaussian model's density of the hyperparameters."""
        if self.family is not None:
            raise InputError("Only a Gaussian model has its effects integrated out.")
        return Marginal(self.space, self.spec, self._plan.build())

    @functools.cached_property
    def latent(self) -> Latent:
        """The model with its fields explicit: for counts, and for simulating."""
        solver = self.solver
        if self.family is None and not isinstance(solver, Vecchia):
            solver = Exact() if len(self.layout.sites) <= 2500 else Vecchia(30)
        return build_latent(self.spec, self.family, self.trials, solver)

    def log_marginal(self, params: Mapping[str, Any] | None = None) -> float:
        """log p(y | hyperparameters) of a Gaussian model, constants included.

        `params` gives each free hyperparameter by name, such as "region.scale". The trend's
        coefficients are integrated out with the effects, so values for them are not read.
        """
        values = self.space.checked(params, also=coefficient_names(self.trend))
        if missing := [name for name in self.space.names if name not in values]:
            raise InputError(f"log_marginal needs values in `params` for {', '.join(missing)}.")
        with computing():
            own = {name: values[name] for name in self.space.names}
            result = float(stable_jit(Marginal.log_likelihood)(self.marginal, own))
        if not np.isfinite(result):
            raise InputError(
                "The covariance is not positive definite to float64 precision at these values. "
                "Check their ranges, or add White() to the residual's kernel."
            )
        return result

    def numpyro_model(self) -> None:
        """A plain NumPyro model, without arguments; a Gaussian one has its effects integrated out.

        Run it with `numpyro.enable_x64()`.
        """
        if self.family is None:
            numpyro.factor("observed", self.marginal.log_likelihood(self.space.sample()))
        else:
            self.latent.numpyro_model(ParameterSpace.of(self.latent))

    def simulate(
        self, seed: int = 0, params: Mapping[str, Any] | None = None, *, truth: bool = False
    ) -> Any:
        """The model's table with a response drawn from the prior.

        `params` fixes hyperparameters and trend coefficients by name, and the rest are drawn. With
        `truth`, the result is the table and a dict of the effects and parameters behind it.
        """
        names = coefficient_names(self.trend)
        given = self.space.checked(params, also=names)
        fixed = np.array([given.pop(name, np.nan) for name in names])
        with computing():
            y, values, coefficients, effects = simulate_prior(
                self.latent, self.spec, seed, given, fixed
            )
        table = self.layout.rows.assign(**{self.layout.response: y}).reset_index(drop=True)
        if not truth:
            return table
        raw = {name: np.array(effect[None, None]) for name, effect in effects.items()}
        labelled = label_effects(self.layout, self.trend, self.spec, coefficients[None, None], raw)
        drawn = {name: effect.isel(chain=0, draw=0, drop=True) for name, effect in labelled.items()}
        return table, drawn | {n: values[n] for n in self.space.names} | dict(
            zip(names, coefficients, strict=True)
        )

    def recipe(self) -> dict[str, Any]:
        return {"data": pd.DataFrame(self.layout.rows), **self._arguments}

    def __str__(self) -> str:
        lines = {"family": str(self.family or "gaussian"), "solver": self._solver_words}
        if levels := self._arguments["levels"]:
            lines["levels"] = ", ".join(f"{name}: {own}" for name, own in levels.items())
        if self.spec.replicates:
            lines["replicates"] = str(self._arguments["replicates"])
        return describe_model(
            self._arguments["formula"], self.layout, self.spec, self.trend.names, lines
        )

    def _values_per_draw(self) -> int:
        units, sites = self.spec.grid_shape
        own = units * sites if self.family and self.spec.residual else 0
        return own + sum(term.root.shape[0] * sites for term in self.spec.terms)

    def _sample(
        self, options: Options, draws: int, converged: Callable[[Any], bool] | None
    ) -> Samples:
        if self.family is not None:
            return fit_latent(
                self.latent, ParameterSpace.of(self.latent), options, draws, converged
            )
        guesses = least_squares_scales(self.spec)
        return fit_collapsed(self.marginal, guesses, self._plan.flops, options, draws, converged)

    def _solver_remarks(self, values: dict[str, np.ndarray]) -> tuple[list[str], list[str]]:
        """Notes and doubts on an approximate solver."""
        if isinstance(self.solver, Exact):
            return [], []
        spec = self.spec
        notes: list[str] = []
        doubts: list[str] = []
        if isinstance(self.solver, Spectral):
            kernels = {term.name: term.kernel for term in spec.terms}
            kernels |= {"residual": spec.residual} if self.family and spec.residual else {}
            geometry = (
                self.solver.prepare(spec.sites, [])
                if self.family
                else self.solver.sines(spec.sites)
            )
            notes, doubts = spectral_remarks(self.solver, geometry, kernels, values, spec.sites)
        advice = "fit.check_approximation() shows what a finer one changes."
        return [f"The solver is {self._solver_words}. {advice}", *notes], doubts

    def _label(self, samples: Samples) -> Draws:
        layout, spec, (coefficients, effects) = self.layout, self.spec, samples.outputs
        values = {name: samples.values[name] for name in self.space.names}
        notes, doubts = self._solver_remarks(values)
        logit = self.family is not None and self.family.link == "logit"
        named = dict(
            zip(coefficient_names(self.trend), np.moveaxis(coefficients, -1, 0), strict=True)
        )
        draws = Draws(
            layout=layout,
            effects=label_effects(layout, self.trend, spec, coefficients, effects),
            degrees_of_freedom={term.name: term.contrasts for term in (*spec.terms, *spec.smooths)},
            hyperparameters=sample_dataset(values | named),
            row_trend=row_trend(layout, self.trend, spec),
            sample_stats=sample_dataset(samples.stats),
            family=self.family.name if self.family else "gaussian",
            link=self.family.link if self.family else "identity",
            description=str(self),
            doubts=(*samples.doubts, *doubts),
            notes=(*design_notes(layout, spec), *notes),
            extras={"trials": xr.DataArray(self.trials, dims="row")} if logit else {},
        )
        leaks = [] if self.family else leakage_doubts(draws, spec)
        return dataclasses.replace(draws, doubts=(*draws.doubts, *leaks))
