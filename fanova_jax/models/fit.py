"""A fitted model of each kind: its answers, figures, report and file."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from importlib import import_module
from typing import TYPE_CHECKING, Any, Protocol, cast

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.display import printed
from fanova_jax.errors import InputError, warn
from fanova_jax.models.recipe import UnsavableError, decode_model, encode_model, own_classes
from fanova_jax.posterior import intensity
from fanova_jax.posterior.checks.envelopes import Envelope, check_table
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.multitype.summary import JointPosterior
from fanova_jax.posterior.questions.averaging import At
from fanova_jax.posterior.questions.means import SCALES, check_scale, on_scale
from fanova_jax.posterior.storage.arviz import arviz_groups, to_container
from fanova_jax.posterior.storage.files import PathLike, atomic_path, check_target
from fanova_jax.posterior.storage.netcdf import Stored, library_versions, read_fit, write_fit
from fanova_jax.posterior.summary import Posterior
from fanova_jax.posterior.words import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from fanova_jax.inference.options import Options
    from fanova_jax.models.computation import Computation
    from fanova_jax.posterior.fitted import Fitted


_WITHOUT_MODEL = (
    "Without its model, a saved fit gives its effects, table, figures and report, but cannot "
    "predict, check or refit. For that, build the model again and use type(fit)(fit.draws, model)."
)


class FittedModel(Protocol):
    """What a fit asks of its model. All that needs one is imported on use, since it needs JAX."""

    @property
    def computation(self) -> "Computation": ...

    def fitted(self, draws: Draws) -> "Fitted": ...

    def run(self, computation: "Computation", options: "Options") -> "Fit": ...


class Fit(Posterior):
    """What `model.fit()` returns. Print it for the ANOVA table and whether to trust it."""

    def __init__(
        self, draws: Draws, model: FittedModel | None, checks: Sequence[Envelope] = ()
    ) -> None:
        super().__init__(draws)
        self._model, self._posterior_checks = model, checks
        self._stored: Stored | None = None
        self._inclusions: dict[int | None, tuple[pd.DataFrame, pd.DataFrame]] = {}

    @property
    def model(self) -> FittedModel:
        """The model that was fitted. A loaded fit builds it again on first use."""
        if self._model is None:
            if self._stored is None or self._stored.recipe is None:
                raise InputError(_WITHOUT_MODEL)
            self._model = decode_model(self._stored.recipe)
        return self._model

    def predict(self, new: Any, kind: str = "mean", *, seed: int = 0) -> xr.DataArray:
        """Draws (chain, draw, row) for the rows of a table, or of a dict of columns.

        A row's draws do not depend on the other rows. A factor that is left out is averaged over,
        and an `Independent` factor may take new levels. Point patterns are predicted for the
        column "area", or without it for an area of one.

        Args:
            new: the domain's columns, any factors, and the columns of the trend and the offset.
            kind: "mean", the expected response; "observation", the response of a new unit, which
                rows with the same factors and unit columns share; or "link", the sum of the terms.
                Of a transformed response, the first two are on its original scale.
            seed: for what the draws leave open, such as a new unit.
        """
        from fanova_jax.posterior.prediction.draws import predict

        return predict(self._fitted(), new, kind, seed)

    def effect(self, term: str, *, at: Any = None, part: str | None = None) -> xr.DataArray:
        """Draws of one term on the link scale: a read-only view, or joint draws at the sites `at`.

        `part` is "level", the term's average over the domain, or "shape", which is the rest.

        "residual" has dimensions (chain, draw, unit, site). For a Gaussian response it is
        y − offset − fitted, computed on each call, and NaN where nothing was observed.
        """
        if at is None or part == "level":
            return super().effect(term, part=part)
        name = self._find(term, [*self.terms, "residual"])
        effect = self._at(at, [name]).draws.effects[name]
        return effect if part is None else self._part(name, part, effect)

    def cell_mean(self, *, at: Any = None, scale: str = "link") -> xr.DataArray:
        """The sum of the terms for each cell, without slopes and smooths.

        Args:
            at: other sites than the data's.
            scale: "link", that of the terms; or "response", through the inverse of the transform
                or the link. That is the median unit's curve, and `predict` gives the mean.
        """
        check_scale(scale, SCALES[:2])
        names = [term.name for term in self.layout.plain_terms]
        means = super().cell_mean() if at is None else self._at(at, names).cell_mean()
        return on_scale(self.draws, means, scale)

    def spread(self) -> xr.DataArray:
        """Draws of the residual's sd: (chain, draw, *the factors that it depends on, site).

        For counts it is on the link scale, with the units' levels and without the counts' noise.
        """
        from fanova_jax.posterior.spread import ALONG, kernels_sd, labelled_spread

        if ALONG in self.draws.extras:
            return labelled_spread(self.draws)
        values = (fitted := self._fitted()).values(np.arange(self.draws.count))
        return labelled_spread(self.draws, kernels_sd(fitted.spec, values, self.draws.shape))

    def inclusion(
        self, *, details: bool = False, submodels: bool = False, draws: int | None = None
    ) -> Any:
        """Each term's posterior probability of being there at all, as a Series.

        All submodels that respect hierarchy are equally likely beforehand. For counts this runs
        the sampler once more.

        Args:
            details: give a table, with the Monte Carlo error, and the probabilities under priors
                of the scales that are half and twice as wide.
            submodels: give that table for the submodels, and not for the terms.
            draws: how many to estimate them from.
        """
        from fanova_jax.posterior.inclusion import inclusion_tables

        if draws not in self._inclusions:
            evidence = self.model.computation.evidence
            self._inclusions[draws] = inclusion_tables(self._fitted(), evidence, draws)
        table = self._inclusions[draws][bool(submodels)].copy()
        return table if details or submodels else table["probability"]

    def outliers(self) -> pd.DataFrame:
        """The rows and units that lie far from the others, worst first, with their labels.

        Columns:
            kind: "row", or "unit" for a whole curve or field.
            line: in the file; for a frame, the row's label. A unit's is that of its first site.
            score: the distance from the others in their sds; for a unit, the root mean square.
            p_value: about the chance that normal data have any as far. Those under 0.05 are listed.
        """
        from fanova_jax.posterior.checks.outliers import outlier_table

        return outlier_table(self.draws).reset_index(drop=True)

    def checks(self) -> pd.DataFrame:
        """Whether the data look like the model's replicates: a `p_value` for each check."""
        return check_table(self._checks)

    def plot_checks(self) -> "Figure":
        """The data beside prior and posterior replicates: values, residuals and pairs of points."""
        return _figures("checks").plot_checks(self._checks)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The draws in the installed ArviZ's own container. A term "a" is "a.effect" there.

        The log likelihood is by unit, as in `fj.compare`. By default it is there unless it would
        take minutes, or the fit has no model.
        """
        from fanova_jax.posterior.scoring.pointwise import log_likelihood_group

        groups = arviz_groups(self.draws)
        try:
            if log_likelihood is None or log_likelihood:
                scorer = self.model.computation.scorer
                groups |= log_likelihood_group(scorer, self._fitted(), insist=bool(log_likelihood))
        except InputError as error:
            if log_likelihood:
                raise
            remedy = "log_likelihood=False spares this notice."
            message = f"The log likelihood is left out. {error} {remedy}"
            warn(message)
        return to_container(groups)

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the draws, the data and the model to one netCDF file, which `load` reads."""
        check_target(path, overwrite)
        write_fit(path, self._stored or self._to_store(), overwrite)

    def report(self, path: PathLike, overwrite: bool = False, **questions: Any) -> None:
        """Write the table, verdict, figures and checks to one self-contained HTML file.

        It also answers any `questions`, which are those of `ask`, such as `pairwise="dose"`.
        """
        from fanova_jax.display.report.page import render_report

        answers = self.ask(**questions)
        with atomic_path(path, overwrite) as temporary, ThreadPoolExecutor(1) as pool:
            # The checks mostly compile, which leaves the interpreter to the figures. A loaded
            # model is built first, since that changes the filters of warnings.
            with suppress(InputError):
                _ = self.model
            checks = pool.submit(self._checks_or_reason)
            temporary.write_text(render_report(self, checks.result, answers), encoding="utf-8")

    def check_approximation(self, draws: int = 50) -> pd.DataFrame:
        """What a finer solver changes: twice the neighbours, the knots, or the padding and basis.

        For each hyperparameter and term, `shift` is the change of the posterior mean in posterior
        sds (a root mean square over a term's entries), and `sd_ratio` that of the sd. A Gaussian
        model is evaluated again at `draws` of the fit's draws. One on knots, or of any other
        family, is fitted again.
        """
        return self.model.computation.check_approximation(self.draws, draws, self.model.run)

    def plot_effects(self, term: str | list[str] | None = None, **options: Any) -> "Figure":
        """Each level of a term, or of all terms, with pointwise and simultaneous bands."""
        return _figures("effects").plot_effects(self, term, **options)

    def plot_probability(self, term: Any, **options: Any) -> "Figure":
        """The probability that a term, or draws such as a contrast's, is below zero."""
        return _figures("effects").plot_probability(self, term, **options)

    def plot_cell_means(self, **options: Any) -> "Figure":
        """Each cell's mean, over its data."""
        return _figures("effects").plot_cell_means(self, **options)

    def plot_finite_sd(self, **options: Any) -> "Figure":
        """The finite-population sd of each term and of the residual."""
        return _figures("effects").plot_finite_sd(self, **options)

    def plot_spread(self, **options: Any) -> "Figure":
        """The residual's sd along the domain, in each group that has its own."""
        return _figures("effects").plot_spread(self, self.spread(), **options)

    def plot_sd_ratio(self, a: str, b: str = "residual", **options: Any) -> "Figure":
        """The ratio of term `a`'s finite-population sd to term `b`'s."""
        return _figures("effects").plot_sd_ratio(self, a, b, **options)

    def plot_exceedance(self, a: str, b: str = "residual", **options: Any) -> "Figure":
        """The probability that term `a`'s finite-population sd exceeds term `b`'s."""
        return _figures("effects").plot_exceedance(self, a, b, **options)

    def plot_marginal_means(self, *factors: str, **options: Any) -> "Figure":
        """The population's mean curves by these factors, with the first in colours."""
        return _figures("comparisons").plot_marginal_means(self, *factors, **options)

    def plot_contrast(self, factor: str, a: Any, b: Any, **options: Any) -> "Figure":
        """Level `a` minus level `b` of a factor, and where they credibly differ."""
        return _figures("comparisons").plot_contrast(self, factor, a, b, **options)

    def plot_pairwise(self, factor: str, **options: Any) -> "Figure":
        """Each pair's difference under their joint band, or a matrix if the pairs are many."""
        return _figures("comparisons").plot_pairwise(self, factor, **options)

    def plot_draws(self, draws: xr.DataArray | xr.Dataset, **options: Any) -> "Figure":
        """Any draws: functions such as `fj.derivative`'s, or numbers such as `fj.peak`'s."""
        return _figures("quantities").plot_draws(self, draws, **options)

    def plot_coefficients(self, **options: Any) -> "Figure":
        """The trend's coefficients, with their intervals."""
        return _figures("quantities").plot_coefficients(self, **options)

    def __repr__(self) -> str:
        return printed.as_text(self._title(), self._printed_parts(), self.verdict)

    def _repr_html_(self) -> str:
        return printed.as_html(self._title(), self._printed_parts(), self.verdict)

    def _fitted(self) -> "Fitted":
        return self.model.fitted(self.draws)

    def _at(self, sites: Any, names: list[str]) -> Posterior:
        from fanova_jax.posterior.prediction.draws import refine

        return Posterior(refine(self._fitted(), names, sites))

    def _checks_or_reason(self) -> list[Envelope] | str:
        try:
            return self._checks
        except InputError as error:
            return str(error)

    @cached_property
    def _checks(self) -> list[Envelope]:
        from fanova_jax.posterior.checks.statistics import posterior_checks, prior_check

        fitted, computation = self._fitted(), self.model.computation
        after = self._posterior_checks or posterior_checks(fitted, computation.variance.loosening)
        return [prior_check(fitted, computation.prior_replicates), *after]

    def _to_store(self) -> Stored:
        kind = next(c for c in type(self).__mro__ if _fit_class(c.__name__) is c)
        messages = []
        if kind is not type(self):
            messages.append(
                f"{type(self).__name__} is not a class of fanova_jax, so the file will load as a "
                f"{kind.__name__}. Wrap it again with {type(self).__name__}(fit.draws, fit.model)."
            )
        draws, recipe = self.draws, None
        try:
            recipe = None if self._model is None else encode_model(self._model)
        except UnsavableError as error:
            messages.append(f"The model was not saved, because {error}. {_WITHOUT_MODEL}")
            draws = replace(draws, notes=(*draws.notes, messages[-1]))
        for message in messages:
            warn(message, stacklevel=3)
        return Stored(draws, kind.__name__, recipe, library_versions())

    def _title(self) -> str:
        layout = self.layout
        chains, draws = self.draws.shape
        return (
            f"{layout.response} over {', '.join(layout.over)} ({self.draws.family}): "
            f"{counted(len(layout.units), 'unit')}, {counted(len(layout.sites), 'site')}, "
            f"{counted(chains, 'chain')} of {counted(draws, 'draw')}"
        )

    def _printed_parts(self) -> list[printed.Printed]:
        return printed.anova_parts(self)


def load(path: PathLike) -> Fit:
    """Read a fit that `Fit.save` wrote. Nothing in the file is run as code."""
    stored = read_fit(path)
    kind = _fit_class(stored.fit_class)
    if kind is None:
        raise InputError(
            f"{path} holds a {stored.fit_class!r}, which this fanova_jax does not know. Install "
            "a newer one."
        )
    fit = kind(stored.draws, None)
    fit._stored = stored
    return fit


def _fit_class(name: str) -> type[Fit] | None:
    """Fit or one of its subclasses in this package, by name."""
    if name == "Fit":  # spares importing the models, and JAX with them
        return Fit
    kinds = (kind for kind in own_classes("models") if issubclass(kind, Fit))
    return next((kind for kind in kinds if kind.__name__ == name), None)


def _figures(module: str) -> Any:
    """Matplotlib is slow to import, so it waits for the first figure."""
    return import_module(f"fanova_jax.display.figures.{module}")


class CoxFit(Fit):
    """What `CoxAnova.fit()` returns: a `Fit` of the log intensity, and the intensity itself."""

    def intensity(self, patterns: bool = False) -> xr.DataArray:
        """Points per unit of the data's own length, area or volume, covariates included.

        The dimensions are (chain, draw, *factors, site): the mean intensity of a pattern in each
        cell of the design. Times the cells' areas, it sums to about the mean count of that cell's
        patterns; exp(cell_mean()) is the median pattern's, which is lower. Judge whether levels
        differ by `contrast`, which pools them as the model does.

        With `patterns`, they are (chain, draw, unit, site): each pattern's own intensity, with its
        level and its residual field, and NaN outside its window.
        """
        if patterns:
            return intensity.pattern_intensity(self.draws)
        return intensity.cell_intensity(self.draws, self.cell_mean())

    def effect(
        self, term: str, *, marks: bool = False, at: Any = None, part: str | None = None
    ) -> xr.DataArray:
        """Draws of one term of the log intensity.

        The `part` "level" says that there are more points, and "shape" that they lie elsewhere.

        With `marks`, a term over the sites is summed with its twin over the marks, which is
        averaged over the patterns that have the term's levels. `at` gives other sites.
        """
        if marks and at is not None:
            raise InputError("Marks are known only in the data's cells. Leave out `marks` or `at`.")
        if marks:
            return self._summed().effect(term, part=part)
        return super().effect(term, at=at, part=part)

    def contrast(
        self,
        factor: str,
        a: Any,
        b: Any,
        at: At = None,
        *,
        scale: str = "link",
        marks: bool = False,
    ) -> xr.DataArray:
        """Level `a` minus level `b`, a log ratio of intensities, or with `scale="ratio"` the ratio.

        `marks` is as for `effect`, and the rest as for any fit.
        """
        return Posterior.contrast(self._summed() if marks else self, factor, a, b, at, scale=scale)

    def mark_function(self) -> xr.DataArray:
        """The sum of the terms over the marks in each cell: (chain, draw, *factors, mark)."""
        return intensity.mark_function(self.draws)

    def plot_effects(
        self, term: str | list[str] | None = None, *, marks: bool = False, **options: Any
    ) -> "Figure":
        """Each level of a term, or of all terms. `marks` is as for `effect`."""
        return _figures("effects").plot_effects(self._summed() if marks else self, term, **options)

    def plot_points(self, **options: Any) -> "Figure":
        """Each pattern's points over the counts of its cells."""
        return _figures("patterns").plot_points(self, **options)

    def plot_replicates(self, **options: Any) -> "Figure":
        """Each pattern's own level, with its interval."""
        return _figures("patterns").plot_replicates(self, **options)

    def plot_intensity(self, **options: Any) -> "Figure":
        """The intensity of each cell of the design, or with `patterns=True` of each pattern."""
        return _figures("patterns").plot_intensity(self, **options)

    def plot_profiles(self, term: Any = None, **options: Any) -> "Figure":
        """Straight cuts, with bands, through the intensity, a term, or draws over the sites."""
        return _figures("patterns").plot_profiles(self, term, **options)

    def plot_mark_function(self, **options: Any) -> "Figure":
        """What the marks add to the log intensity in each cell of the design."""
        return _figures("patterns").plot_mark_function(self, **options)

    def report_sections(self, sections: dict[str, Any]) -> dict[str, Any]:
        """The report's sections, with those of point patterns among the standard ones."""
        from fanova_jax.display.report.page import pattern_sections

        return pattern_sections(self, sections)

    def _summed(self) -> Posterior:
        return Posterior(intensity.with_marks(self.draws))


class JointFit(JointPosterior, CoxFit):
    """What `JointCox.fit()` returns. Print it for the parameters and whether to trust them."""

    def plot_link(self, **options: Any) -> "Figure":
        """The link function of each target, with pointwise and simultaneous bands."""
        return _figures("multitype").plot_link(self, **options)

    def plot_cross_correlation(self, **options: Any) -> "Figure":
        """Each pair of types' cross-correlation function, with bands."""
        return _figures("multitype").plot_cross_correlation(self, **options)

    def plot_pair_correlation(self, **options: Any) -> "Figure":
        """Each pair of types' cross pair-correlation function, with bands."""
        return _figures("multitype").plot_pair_correlation(self, **options)

    def plot_fields(self, **options: Any) -> "Figure":
        """Each Gaussian field, as a curve with bands or as a map."""
        return _figures("multitype").plot_fields(self, **options)

    def _functions_at(self, distance: np.ndarray) -> dict[str, xr.DataArray]:
        return cast(Any, self.model).labeller.functions_of(self.draws.hyperparameters, distance)

    def _title(self) -> str:
        return f"{self.draws.dependence.link} link, {super()._title()}"

    def _printed_parts(self) -> list[printed.Printed]:
        table = self.table().map(lambda value: f"{value:#.3g}".rstrip("."))
        columns = {
            "mean": table["mean"],
            "sd": table["sd"],
            "95% interval": table["lower"] + " to " + table["upper"],
            "highest density": table["hdi_lower"] + " to " + table["hdi_upper"],
        }
        return [pd.DataFrame(columns).rename_axis(None)]
