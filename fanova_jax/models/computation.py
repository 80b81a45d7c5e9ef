"""The ways to compute a model's posterior, and the one place that chooses between them."""

import abc
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
import xarray as xr
from jaxtyping import Bool

from fanova_jax.effects.assembly import UnitKernels, residual_and_level, residual_with_noise
from fanova_jax.effects.components import RESIDUAL, UNIT, Specification
from fanova_jax.effects.families import Family, Gaussian, Student
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.planning import least_squares_scales
from fanova_jax.effects.gaussian.tailed import Tailed
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.parameters import Outputs, ParameterSpace
from fanova_jax.effects.spread.priors import has_floors, without_floors
from fanova_jax.effects.stacked.planning import plan_sampling
from fanova_jax.effects.tails import Departures, Tails
from fanova_jax.errors import InputError, check_memory, warn
from fanova_jax.inference.fitting import (
    fit_augmented,
    fit_collapsed,
    fit_latent,
    fit_on_cubics,
    fit_stacked,
    fit_tailed,
    suits_metropolis,
)
from fanova_jax.inference.options import Options, Samples, Shortfall
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import Kernel
from fanova_jax.models.variance import LatentVariance, NormalVariance, TailedVariance, Variance
from fanova_jax.posterior import inclusion
from fanova_jax.posterior.checks import replicates
from fanova_jax.posterior.checks.leakage import leakage_doubts
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.diagnostics import approximation
from fanova_jax.posterior.diagnostics.approximation import Shifts
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.inclusion import Evidence, Submodel
from fanova_jax.posterior.predictor import AtRows
from fanova_jax.posterior.scoring.integrated import IntegratedScorer
from fanova_jax.posterior.scoring.normal import NormalScorer, TailedScorer
from fanova_jax.posterior.scoring.pointwise import Scorer
from fanova_jax.posterior.summary import Posterior
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.choice import choose_solver, describe_solver
from fanova_jax.solvers.exact import Exact
from fanova_jax.solvers.spectral import Spectral
from fanova_jax.solvers.vecchia import Vecchia

Remarks = tuple[list[str], list[str]]
# A model's `run`.
Refit = Callable[["Computation", Options], Posterior]


class Computation(abc.ABC):
    """A specification with its solver, and all else that depends on the choice of engine.

    Attributes:
        of_units, variance, scorer: the units' default kernels, their spread, and their density.
        words: the solver, and why it was chosen.
        free_order: whether a default Matérn's order is cheap enough to learn.
        wraps: whether the fields are made by the FFT.
    """

    of_units: ClassVar[UnitKernels]
    variance: ClassVar[type[Variance]]
    scorer: ClassVar[type[Scorer]]
    free_order: ClassVar[bool] = False
    spec: Specification
    solver: Solver
    words: str
    wraps = False

    @abc.abstractmethod
    def __init__(self, spec: Specification, solver: Solver | None) -> None: ...

    @staticmethod
    def most_knots(solver: Solver | None) -> int:
        """How many values all smooth terms may hold before their covariate gets even knots."""
        return 0

    @cached_property
    def latent(self) -> Latent:
        """The model with its fields explicit."""
        return Latent.of(self.spec, self.solver)

    @abc.abstractmethod
    def sample(self, options: Options, draws: int, shortfall: Shortfall) -> Samples: ...

    @abc.abstractmethod
    def numpyro_model(self) -> None: ...

    @abc.abstractmethod
    def without_rows(self, hidden: Bool[np.ndarray, " row"]) -> "Computation":
        """One that is blind to some rows, with the same priors, levels and sites."""

    @abc.abstractmethod
    def evidence(self, fitted: Fitted, models: list[Submodel], draws: int | None) -> Evidence:
        """That of each submodel, from so many draws or a default number."""

    @abc.abstractmethod
    def shifts(self, finer: Self, draws: Draws, count: int, refit: Refit) -> Shifts:
        """What a finer solver changes in the draws."""

    @abc.abstractmethod
    def kept_kernels(self) -> dict[str, Kernel]:
        """Those of the components whose fields are drawn."""

    def whole_marginal(self) -> Marginal:
        """The density of the hyperparameters, with all else integrated out."""
        raise InputError("Only a Gaussian model has its effects integrated out.")

    def prior_replicates(self, spec: Specification, count: int) -> AtRows:
        """At the rows of its own `spec`, or of one with fewer units."""
        latent = self.latent if spec.units == self.spec.units else Latent.of(spec, self.solver)
        return replicates.by_program(spec, latent, count)

    def extras(self, samples: Samples) -> dict[str, xr.DataArray]:
        """What a fit keeps of the samples, beside the draws."""
        return {}

    def values_per_draw(self) -> int:
        """About how many numbers one draw's effects hold."""
        kept = [part for part in self.spec.components if part.name in self.kept_kernels()]
        return len(self.spec.sites) * sum(part.loadings.shape[0] for part in kept)

    def why_slow(self) -> str:
        """For a fit that turns out long."""
        spec, kept = self.spec, self.kept_kernels()
        largest = max(spec.components, key=lambda part: part.count * (part.name in kept))
        return (
            f"It has {len(spec.y):,} rows at {len(spec.sites):,} sites, with {largest.count:,} "
            f"functions in {largest.name!r}, and its solver is {self.words}. Fewer sites or terms "
            'are faster, and method="laplace" gives a first look.'
        )

    def remarks(self, draws: Draws, outputs: Outputs) -> Remarks:
        """Notes and doubts on how the draws were computed."""
        if isinstance(self.solver, Exact):
            return [], []
        advice = "fit.check_approximation() shows what a finer one changes."
        note = f"The solver is {self.words}. {advice}"
        if not isinstance(solver := self.solver, Spectral):
            return [note], []
        sites, kernels = self.spec.sites, self.kept_kernels()
        plan = solver.prepare(sites, []) if self.wraps else solver.sines(sites)
        notes, doubts = approximation.spectral_remarks(solver, plan, kernels, outputs.values, sites)
        return [note, *notes], doubts

    def check_approximation(self, draws: Draws, count: int, refit: Refit) -> pd.DataFrame:
        if isinstance(self.solver, Vecchia):
            solver: Solver = Vecchia(2 * self.solver.neighbours)
        elif isinstance(self.solver, Spectral):
            solver = self.solver.finer(self.spec.sites.shape[1], fft=self.wraps)
        else:
            raise InputError("This fit's solver is exact, so there is no approximation to check.")
        with computing():
            return _table_of(self.shifts(type(self)(self.spec, solver), draws, count, refit))


class Collapsed(Computation):
    """The fields are integrated out, and drawn exactly once the hyperparameters are sampled."""

    of_units, variance, scorer = UnitKernels(residual_with_noise), NormalVariance, NormalScorer
    free_order = True

    def __init__(self, spec: Specification, solver: Solver | None, knots: int = 0) -> None:
        self.spec, self.sampling = spec, plan_sampling(spec, solver, knots)
        self.solver, self.words = self.sampling.engine.solver, self.sampling.words
        # Cubics are no solver that can be asked for, so models like this one are left to choose.
        self._alike = None if self.sampling.on_cubics else self.solver

    @staticmethod
    def most_knots(solver: Solver | None) -> int:
        return 3000 if isinstance(solver, Exact) else 400

    @cached_property
    def marginal(self) -> Marginal:
        return self.sampling.engine.marginal(self.spec)

    @cached_property
    def latent(self) -> Latent:
        return self._latent_of(self.spec)

    def _latent_of(self, spec: Specification) -> Latent:
        """For drawing from the prior alone, which affords a finer solver."""
        exact = not isinstance(self.solver, Vecchia) and len(self.spec.sites) <= 2500
        vecchia = self.solver if isinstance(self.solver, Vecchia) else Vecchia(30)
        return Latent.of(spec, Exact() if exact else vecchia)

    def sample(self, options: Options, draws: int, shortfall: Shortfall) -> Samples:
        guesses, engine = least_squares_scales(self.spec), self.sampling.engine
        usual = options.method == "auto" and suits_metropolis(ParameterSpace.of(self.spec))
        if usual and (stacking := self.sampling.stacking):
            return fit_stacked(stacking.model, guesses, stacking.flops, options, draws, shortfall)
        if usual and (balancing := engine.balancing):
            model = balancing.build()
            return fit_augmented(model, guesses, balancing.flops, options, draws, shortfall)[0]
        if (usual or engine.cubics) and (on_cubics := self.sampling.on_cubics):
            sample = partial(fit_collapsed, options=options, draws=draws, shortfall=shortfall)
            return fit_on_cubics(self.spec, on_cubics, options, sample)
        return fit_collapsed(self.marginal, guesses, engine.flops, options, draws, shortfall)

    def numpyro_model(self) -> None:
        numpyro.factor("observed", self.marginal.log_likelihood(self.marginal.space.sample()))

    def without_rows(self, hidden: Bool[np.ndarray, " row"]) -> Computation:
        return Collapsed(self.spec.with_rows(~hidden), self._alike)

    def evidence(self, fitted: Fitted, models: list[Submodel], draws: int | None) -> Evidence:
        draws = draws or (2000 if len(self.spec.sites) <= 150 else 600)
        marginal, chosen = self.marginal, np.resize(spread(fitted.draws.count, 2000), 2000)
        values = fitted.values(chosen)
        # A floor claims an effect in every direction, which would count against any modest one.
        if has_floors(self.spec):
            other = Collapsed(without_floors(self.spec), self._alike)
            options = Options.again(fitted.draws.run, 1, method="auto", chains=4, warmup=None)
            drawn = other.sample(options, 500, None).outputs.values
            marginal, values = other.marginal, {k: np.concatenate(x) for k, x in drawn.items()}
        return inclusion.gaussian_evidence(marginal, values, models, draws, _random(fitted))

    def shifts(self, finer: Self, draws: Draws, count: int, refit: Refit) -> Shifts:
        return approximation.paired_shifts(draws, (self.marginal, finer.marginal), count)

    def check_approximation(self, draws: Draws, count: int, refit: Refit) -> pd.DataFrame:
        cubics = self.sampling.engine.cubics
        if not (knots := draws.run.get("knots", cubics and len(cubics.at))):
            return super().check_approximation(draws, count, refit)
        with computing():
            finer = Collapsed(self.spec, None, 2 * knots)
        return _table_of(_refitted_shifts(finer, draws, refit))

    def whole_marginal(self) -> Marginal:
        return self.marginal

    def prior_replicates(self, spec: Specification, count: int) -> AtRows:
        return replicates.from_prior(spec, lambda: self._latent_of(spec), count)

    def kept_kernels(self) -> dict[str, Kernel]:
        return {term.name: term.kernel for term in self.spec.terms}

    def remarks(self, draws: Draws, outputs: Outputs) -> Remarks:
        notes, doubts = super().remarks(draws, outputs)
        if (
            "knots" in draws.run
            and (held := self.sampling.stacking)
            and (knots := held.model.knots)
        ):
            notes = [approximation.knots_note(len(knots.at), knots.lost, held.model.ignored_noise)]
        if "lost" in draws.run:
            notes, doubts = approximation.cubic_remarks(draws.run["knots"], draws.run["lost"])
        whole = len(self.spec.y) == len(draws.layout.y)
        return notes, doubts + (leakage_doubts(draws, self.spec) if whole else [])


class HeavyTailed(Collapsed):
    """A Student model, which is Gaussian given its departures. It may have `kept` of a `whole`."""

    variance, scorer = TailedVariance, TailedScorer

    def __init__(
        self,
        spec: Specification,
        solver: Solver | None,
        whole: tuple[Specification, Bool[np.ndarray, " row"]] | None = None,
    ) -> None:
        super().__init__(spec, solver)
        self.whole, self.kept = whole or (spec, np.ones(len(spec.y), bool))

    @property
    def has_departures(self) -> bool:
        return any(free.any() for free in _tails(self.spec).free)

    def whole_marginal(self) -> Marginal:
        """Its `marginal` holds only given the departures."""
        return Computation.whole_marginal(self)

    @cached_property
    def tailed(self) -> Tailed:
        return Tailed.of(self.marginal, _tails(self.spec))

    def sample(self, options: Options, draws: int, shortfall: Shortfall) -> Samples:
        if options.method == "laplace" or not self.marginal.space.size:
            raise InputError(
                'The Student family needs method="auto" or "nuts", and a kernel with an unknown.'
            )
        if not self.has_departures:
            return super().sample(options, draws, shortfall)

        def sample(marginal: Marginal, guesses: Mapping[str, Any], flops: float) -> Samples:
            tailed = Tailed.of(marginal, _tails(self.spec))
            return fit_tailed(tailed, guesses, flops, options, draws, shortfall)

        if (engine := self.sampling.engine).cubics:
            return fit_on_cubics(self.spec, engine, options, sample)
        return sample(self.marginal, least_squares_scales(self.spec), engine.flops)

    def numpyro_model(self) -> None:
        given = self.marginal
        if self.has_departures:
            prior = dist.StudentT(self.tailed.tails.df).expand(self.tailed.start.shape).to_event()
            given = self.tailed.given(jnp.asarray(numpyro.sample("family.departures", prior)))
        numpyro.factor("observed", given.log_likelihood(given.space.sample()))

    def without_rows(self, hidden: Bool[np.ndarray, " row"]) -> Computation:
        return HeavyTailed(self.spec.with_rows(~hidden), self.solver, (self.spec, ~hidden))

    def evidence(self, fitted: Fitted, models: list[Submodel], draws: int | None) -> Evidence:
        warn("For the Student family, inclusion takes what the tails hold as known.", stacklevel=4)
        core = replace(self.spec, y=fitted.draws.core, tails=None)
        return Collapsed(core, self.solver).evidence(fitted, models, draws)

    def extras(self, samples: Samples) -> dict[str, xr.DataArray]:
        """Rows and units that the fit did not see keep their first guess."""
        spec, tails = self.whole, _tails(self.whole)
        mean = Departures(*map(np.array, tails.start))
        if (drawn := samples.departures) is not None:
            mean.values[self.kept], mean.units[np.unique(spec.row_unit[self.kept])] = drawn
        return {
            "outlying": xr.DataArray(tails.at_rows(mean, spec.row_unit, spec.row_site), dims="row"),
            "row departures": xr.DataArray(mean.values, dims="row"),
            "unit departures": xr.DataArray(mean.units, dims=("unit", "shape")),
        }


def _tails(spec: Specification) -> Tails:
    assert spec.tails is not None
    return spec.tails


class Sampled(Computation):
    """The fields are sampled with the hyperparameters. The `hidden` rows count as not observed."""

    of_units = UnitKernels(residual_and_level, optional=(RESIDUAL, UNIT))
    variance, scorer = LatentVariance, IntegratedScorer

    def __init__(
        self, spec: Specification, solver: Solver | None, hidden: np.ndarray | None = None
    ) -> None:
        self.spec, self.hidden, sites, kernels = spec, hidden, spec.sites, spec.kernels()
        # Only Fourier modes let the fields of a joint model move together.
        self.solver = solver or choose_solver(sites, kernels, prefer_spectral=spec.types > 1)
        self.wraps = isinstance(self.solver, Spectral) and self.solver.uses_fft(sites)
        by_size = not solver and not (spec.types > 1 and isinstance(self.solver, Spectral))
        why = f", because there are {len(sites):,} sites" * by_size
        self.words = describe_solver(self.solver, sites) + why
        if isinstance(self.solver, Exact):
            remedy = 'Use solver="spectral" on a grid, or solver="vecchia".'
            check_memory(8.0 * 30 * len(kernels) * len(sites) ** 2, "The exact solver", remedy)

    @cached_property
    def latent(self) -> Latent:
        latent = Latent.of(self.spec, self.solver)
        if self.hidden is None:
            return latent
        data = latent.data._replace(observed=self.spec.on_grid(~self.hidden) > 0)
        return replace(latent, data=data, totals=None)

    def sample(self, options: Options, draws: int, shortfall: Shortfall) -> Samples:
        return fit_latent(self.latent, options, draws, shortfall)

    def numpyro_model(self) -> None:
        self.latent.numpyro_model()

    def without_rows(self, hidden: Bool[np.ndarray, " row"]) -> Computation:
        return Sampled(self.spec, self.solver, hidden)

    def evidence(self, fitted: Fitted, models: list[Submodel], draws: int | None) -> Evidence:
        scales, draws = inclusion.umbrellas(self.spec), draws or 2 * fitted.draws.count
        options = Options.again(fitted.draws.run, 1, method="auto")
        other = Sampled(inclusion.under_umbrellas(self.spec, scales), self.solver)
        check_memory(12.0 * draws * self.values_per_draw(), "Inclusion", "Give fewer `draws`.")
        values = other.sample(options, max(25, draws // options.chains), None).outputs.values
        return inclusion.count_evidence(scales, values, models, _random(fitted))

    def shifts(self, finer: Self, draws: Draws, count: int, refit: Refit) -> Shifts:
        return _refitted_shifts(finer, draws, refit)

    def kept_kernels(self) -> dict[str, Kernel]:
        return self.spec.named_kernels()


def _refitted_shifts(finer: Computation, draws: Draws, refit: Refit) -> Shifts:
    options = Options.again(draws.run, 0, chains=4, draws=None, warmup=None, progress=True)
    return approximation.refitted_shifts(draws, refit(finer, options).draws)


def _table_of(shifts: Shifts) -> pd.DataFrame:
    return pd.DataFrame(shifts, index=["shift", "sd_ratio"]).T.rename_axis("quantity")


def computation_for(family: Family) -> type[Computation]:
    kinds: dict[type, type[Computation]] = {Gaussian: Collapsed, Student: HeavyTailed}
    return kinds.get(type(family), Sampled)


def _random(fitted: Fitted) -> np.random.Generator:
    return np.random.default_rng([fitted.draws.run.get("seed", 0), 6])
