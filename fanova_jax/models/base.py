"""What all models share: running a fit, and putting the user's labels on its draws."""

import abc
import dataclasses
import os
import time
from collections.abc import Mapping
from textwrap import fill
from typing import Any

import jax
import numpy as np

from fanova_jax.design.columns import as_names
from fanova_jax.design.structure import Layout
from fanova_jax.design.transforms import TRANSFORMS
from fanova_jax.design.trend import Trend
from fanova_jax.effects.components import Specification
from fanova_jax.effects.families import Family
from fanova_jax.effects.latent.model import Latent
from fanova_jax.effects.parameters import ParameterSpace
from fanova_jax.effects.simulation import simulate
from fanova_jax.errors import GIGABYTE, InputError, check_memory, warn
from fanova_jax.inference.options import Forecast, Options, Samples
from fanova_jax.inference.runtime import computing, find_devices
from fanova_jax.kernels.parameters import describe
from fanova_jax.machine import release_freed_memory
from fanova_jax.models.computation import Computation
from fanova_jax.models.fit import Fit
from fanova_jax.posterior.checks.dependence import dependence_warnings
from fanova_jax.posterior.checks.envelopes import Envelope
from fanova_jax.posterior.checks.outliers import outlier_warnings
from fanova_jax.posterior.checks.pull import pull_warnings
from fanova_jax.posterior.checks.statistics import posterior_checks, reach_notes
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.diagnostics import verdict
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.labelling import Labeller
from fanova_jax.posterior.predictor import has_residual
from fanova_jax.solvers.base import Solver

FUNCTION = "link.function"
LEAST_WARMUP = 100


class Model(abc.ABC):
    """A model with its data, ready to fit. Print it for its terms, priors and solver."""

    layout: Layout
    trend: Trend
    spec: Specification
    space: ParameterSpace
    computation: Computation
    labeller: Labeller
    notices: tuple[str, ...] = ()
    fit_class: type[Fit] = Fit
    fitted_class: type[Fitted] = Fitted

    @abc.abstractmethod
    def recipe(self) -> dict[str, Any]:
        """The constructor's arguments that make this model again."""

    @property
    def family(self) -> Family:
        return self.spec.family

    @property
    def solver(self) -> Solver:
        return self.computation.solver

    @property
    def latent(self) -> Latent:
        """The model with its fields explicit."""
        return self.computation.latent

    def fit(
        self,
        seed: int = 0,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        method: str = "auto",
        progress: bool = True,
        *,
        device: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: float | None = None,
    ) -> Fit:
        """Draw from the posterior. A fit that is not to be trusted says so in a warning.

        Args:
            seed: the same seed gives the same draws.
            chains: they share the cores.
            draws: kept from each chain. Left out, it is 1,000 for small models and 500 to 250 for
                large ones, and chains that have not converged run on, up to eight times as long.
            warmup: iterations of tuning for each chain; left out, it suits the sampler.
            method: "auto", the fastest exact sampler; "nuts"; or "laplace", quick and approximate.
            progress: whether to show it, on standard error.
            device: "cpu", "gpu", or one of several such as "gpu:1"; left out, JAX's own choice.
            checkpoint: a folder in which to keep finished steps. The same call resumes from it.
            memory: the budget for the draws in GB; left out, the memory that is free.
        """
        options = Options(seed, chains, draws, warmup, method, progress, device, checkpoint, memory)
        return self.run(self.computation, options)

    def run(self, computation: Computation, options: Options) -> Fit:
        """A fit by the model's own computation, or by a variant of it."""
        find_devices(options.device)
        size = 8.0 * options.chains * computation.values_per_draw()
        count = options.draws or _default_draws(size, options.method)
        what = f"{options.chains} chains of {count} draws of the effects"
        remedy = "Ask for fewer draws or chains, or fit fewer sites or terms."
        check_memory(1.5 * size * count, what, remedy, options.memory)

        def shortfall(drawn: Any) -> float:
            return _shortfall(self.labeller.identified(drawn))

        steps = count + (LEAST_WARMUP if options.warmup is None else options.warmup)
        options = dataclasses.replace(options, forecast=Forecast(steps, computation.why_slow()))

        started = time.perf_counter()
        with computing():
            samples = computation.sample(options, count, None if options.draws else shortfall)
            extras = self._widened(samples, options) | computation.extras(samples)
            draws = self.labelled(samples, computation)
        run = {"seed": options.seed, "chains": options.chains, "draws": count, **samples.run}
        run["seconds"] = round(time.perf_counter() - started, 2)
        draws = dataclasses.replace(draws, run=run, extras=draws.extras | extras)
        grave, slight, notes, checks = (
            self._criticised(draws) if computation is self.computation else ([], [], [], [])
        )
        draws = dataclasses.replace(draws, misfits=(*grave, *slight), notes=(*draws.notes, *notes))
        fit = self.fit_class(draws, self, checks)
        release_freed_memory()
        for doubt in filter(None, [verdict.doubt_of(fit.verdict), *grave]):
            warn(doubt, stacklevel=3)
        return fit

    def _criticised(self, draws: Draws) -> tuple[list[str], list[str], list[str], list[Envelope]]:
        """Misfits that can overturn a conclusion, other misfits, notes, and replicates' checks."""
        fitted, outliers = self.fitted(draws), outlier_warnings(draws)
        grave, notes = ([], outliers) if self.spec.tails else (outliers, [])
        if self.spec.terms and has_residual(draws) and not self.spec.replicates:
            grave += dependence_warnings(draws, as_names(fitted.arguments.get("unit")))
        try:
            checks = posterior_checks(fitted, self.computation.variance.loosening)
        except InputError:  # `checks` and the report give the reason, which must cost no one a fit
            checks = []
        flagged = [
            f"The check of the {c.name} is flagged. {c.problem}" for c in checks if c.flagged
        ]
        notes += reach_notes(fitted) if checks else []
        return grave, pull_warnings(fitted) + flagged, notes, checks

    def fitted(self, draws: Draws) -> Fitted:
        """The draws beside the model's parts."""
        parts = self.spec, self.trend, self.solver, self.computation.wraps
        return self.fitted_class(draws, *parts, self.recipe())

    def numpyro_model(self) -> None:
        """A plain NumPyro model, without arguments; a Gaussian one has its effects integrated out.

        Run it with `numpyro.enable_x64()`.
        """
        self.computation.numpyro_model()

    def simulate(
        self, seed: int = 0, params: Mapping[str, Any] | None = None, *, truth: bool = False
    ) -> Any:
        """The model's table with a response drawn from the prior; or a table of points.

        Points lie evenly within each cell, and a point's mark is its cell's mark covariate. A
        pattern that comes out empty has no rows: to fit the points, give `patterns=model.counts`.

        Args:
            seed: the same seed gives the same table.
            params: fixes hyperparameters and trend coefficients by name, and the rest are drawn. In
                a joint model a coefficient is one number or one for each type, and with a linear or
                a spline link, "link.function" may be any NumPy function of the source.
            truth: also give a dict of the parameters and the effects behind the table. Those of a
                joint model are the "log_intensity" and the "fields".
        """
        asked, params, names = params, dict(params or {}), self.labeller.coefficient_names
        function = params.pop(FUNCTION, None) if self.spec.link_term else None
        if function is not None and not callable(function):
            raise InputError(f"params[{FUNCTION!r}] must be a function, not {function!r}.")
        fixed = np.full((self.spec.types, len(names)), np.nan)
        for column, name in zip(fixed.T, names, strict=True):
            if name in params:
                value = np.asarray(params.pop(name), dtype=float)
                if value.shape not in ((), column.shape) or not np.isfinite(value).all():
                    each = ", or one for each type" * (self.spec.types > 1)
                    raise InputError(f"params[{name!r}] must be one finite number{each}.")
                column[:] = value
        given = self.space.checked(params, also=names)
        with computing():
            spec, latent = (chosen := self._described_by(asked)).spec, chosen.latent
            y, outputs = simulate(spec, latent, seed, given, fixed.ravel(), function)
        labeller = dataclasses.replace(self.labeller, names=ParameterSpace.of(spec).names)
        table = self._table_of(y, seed)
        return (table, labeller.truth(outputs)) if truth else table

    def __repr__(self) -> str:
        return str(self)

    def _described_by(self, params: Mapping[str, Any] | None) -> Computation:
        """The computation that these parameters belong to."""
        return self.computation

    def _widened(self, samples: Samples, options: Options) -> dict[str, Any]:
        """Adds to the draws any uncertainty that the sampler left out, and gives what to keep."""
        return {}

    def _trend_priors(self) -> str:
        names, prior = self.trend.names, self.spec.trend
        centres = prior.centre.reshape(self.spec.types, len(names)).T
        shown = [describe(x) if len(set(x)) > 1 else f"{x[0]:.4g}" for x in centres]
        priors = zip(names, shown, np.linalg.norm(prior.transform, axis=1), strict=False)
        return ", ".join(f"{name} ~ Normal({x}, {sd:.4g})" for name, x, sd in priors) or "none"

    def labelled(self, samples: Samples, computation: Computation | None = None) -> Draws:
        """A sampler's draws under the user's names, with remarks on how they were computed."""
        computation = computation or self.computation
        draws = dataclasses.replace(self.labeller.draws(samples, str(self)), run=samples.run)
        notes, doubts = computation.remarks(draws, samples.outputs)
        notes, doubts = [*self.notices, *draws.notes, *notes], [*draws.doubts, *doubts]
        return dataclasses.replace(draws, notes=tuple(notes), doubts=tuple(doubts))

    def _table_of(self, y: np.ndarray, seed: int) -> Any:
        """Data like the model's own, with this response."""
        layout = self.layout
        y = TRANSFORMS[layout.transform].inverse(y) if layout.transform else y
        return layout.rows.assign(**{layout.column: y}).reset_index(drop=True)


def _default_draws(bytes_per_draw: float, method: str) -> int:
    if method == "laplace" or 500 * bytes_per_draw > 2 * GIGABYTE:
        return 250
    return 1000 if bytes_per_draw < 2e4 else 500 if 500 * bytes_per_draw < GIGABYTE else 400


def _shortfall(arrays: Any) -> float:
    """How many times as long the (chain, draw, …) arrays must be to pass, with a margin.

    The effective size grows with the length, and R-hat² − 1 falls with it.
    """
    flats = [leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(arrays)]
    checked = np.dstack([flat[..., spread(flat.shape[-1], 200)] for flat in flats if flat.size])
    r_hat, *effective = verdict.convergence(checked).T
    enough = min(1.25 * verdict.FEWEST_EFFECTIVE, checked[..., 0].size / 2)
    unmixed = (r_hat**2 - 1) / ((verdict.R_HAT_LIMIT - 0.001) ** 2 - 1)
    return float(np.fmax.reduce([unmixed, *(enough / n for n in effective)], None, initial=0.0))


def announce(notices: tuple[str, ...]) -> None:
    for notice in notices:
        warn(notice, stacklevel=3)


def table_of_lines(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 4
    lines = [
        fill(text, 120, initial_indent=f"  {label}".ljust(width), subsequent_indent=" " * width)
        for label, text in rows.items()
    ]
    return "\n".join([title, *lines])
