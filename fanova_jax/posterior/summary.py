"""The questions that every fit answers, the ANOVA table of Kaufman and Sain (2010) among them."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.errors import InputError
from fanova_jax.labels import choices
from fanova_jax.posterior import predictor
from fanova_jax.posterior.bands import check_prob, parameter_table
from fanova_jax.posterior.chunks import flat
from fanova_jax.posterior.diagnostics.verdict import Verdict, diagnose, judge
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import label_effect
from fanova_jax.posterior.predictor import has_residual, unit_effects
from fanova_jax.posterior.questions import means, parts
from fanova_jax.posterior.questions.answers import Answers
from fanova_jax.posterior.questions.asked import Questions
from fanova_jax.posterior.questions.averaging import At
from fanova_jax.posterior.questions.pairwise import Comparisons, check_within
from fanova_jax.posterior.questions.ranges import Wording
from fanova_jax.posterior.table import (
    ByDraw,
    anova_table,
    domain_mean_square,
    finite_sd,
    marked_sites,
)

_OF_A_KERNEL = re.compile(r"trend\.(scale|length|nu|noise|rho|correlation\w*)(_\d+)?")

MANY_SITES = 4000


class Posterior:
    """Summaries of one model's draws. Arrays have dimensions (chain, draw, *factors, site)."""

    def __init__(self, draws: Draws) -> None:
        # Summaries slice the draws piece by piece, which would copy a strided array every time.
        strided = {
            name: effect.copy(data=np.ascontiguousarray(effect))
            for name, effect in draws.effects.items()
            if not effect.to_numpy().flags.c_contiguous
        }
        self.draws = replace(draws, effects=draws.effects | strided) if strided else draws
        self._answers: Answers | None = None

    @property
    def layout(self) -> Layout:
        """The data, as they were fitted."""
        return self.draws.layout

    @property
    def terms(self) -> tuple[str, ...]:
        """The terms' names, "mean" first, without the residual."""
        return tuple(term.name for term in self.layout.terms)

    @property
    def hyperparameters(self) -> xr.Dataset:
        """Draws of every free parameter, such as "region.scale" and "residual.noise"."""
        return self.draws.hyperparameters.copy(deep=True)

    @cached_property
    def verdict(self) -> Verdict:
        """Whether to trust the draws, and what to do if not."""
        return judge(self.draws, self._diagnostics)

    def effect(self, term: str, *, part: str | None = None) -> xr.DataArray:
        """Draws of one term on the link scale, as a read-only view.

        "residual" has dimensions (chain, draw, unit, site). For a Gaussian response it is
        y − offset − fitted, computed on each call, and NaN where nothing was observed.
        """
        derived = predictor.residual_is_derived(self.draws)
        name = self._find(term, [*self.draws.effects, *["residual"] * derived])
        if part is not None:
            return self._part(name, part, self.draws.effects.get(name))
        if name not in self.draws.effects:
            return predictor.derived_residuals(self.draws)
        # In-place arithmetic on the result would otherwise change the fit.
        view = self.draws.effects[name].to_numpy().view()
        view.flags.writeable = False
        return self.draws.effects[name].copy(deep=False, data=view)

    def cell_mean(self) -> xr.DataArray:
        """The sum of the terms for each cell, on the link scale, without slopes and smooths."""
        terms = self.layout.plain_terms
        factors = tuple(dict.fromkeys(factor for term in terms for factor in term.factors))
        chains, draws, sites = self.draws.effects["mean"].shape
        sizes = [len(self.layout.levels[factor]) for factor in factors]
        values = np.zeros((chains, draws, *sizes, sites))
        total = label_effect(self.layout, TermSpec("cell_mean", factors), values)
        for term in terms:
            values += self.draws.effects[term.name].variable.set_dims(total.dims).to_numpy()
        return total

    def marginal_mean(self, *factors: str, at: At = None, scale: str = "link") -> xr.DataArray:
        """The population's mean curves by these factors: (chain, draw, *factors, site).

        The other fixed factors' levels are averaged equally, however many units each has. Random
        terms are at zero, and covariates at their averages. A nested factor brings its outer ones.

        Args:
            factors: fixed factors. With none, it is the mean of all cells.
            at: a dict from factor to a level, or to a list of levels to keep or to average over.
            scale: "link", that of the terms; or "response", through the inverse of the transform
                or the link, after averaging. That is the median unit's curve.
        """
        return means.marginal_mean(self.draws, factors, at, scale)

    def contrast(
        self, factor: str, a: Any, b: Any, at: At = None, *, scale: str = "link"
    ) -> xr.DataArray:
        """Level `a` minus level `b` of a factor. Either may be a list, which is averaged.

        With neither `at` nor `scale` it is of the main effect, and else of the marginal means.
        Those differ only where another factor has a `Reference` level. A nested factor is compared
        within each level of its outer factors that has both.

        Args:
            at: a dict from other factors to a level, or to a list to average over. A factor's name
                alone, or None as its level, gives the contrast at each of its levels.
            scale: "link", that of the terms; "response", the difference on the original scale; or
                "ratio", `a` over `b` there.
        """
        return means.contrast(self.draws, factor, a, b, at, scale)

    def pairwise(
        self,
        factor: str,
        at: At = None,
        within: float | None = None,
        *,
        prob: float = 0.95,
        scale: str = "link",
    ) -> pd.DataFrame:
        """A row for each pair of levels: the marginal mean of the `first` minus the `second`'s.

        One band of probability `prob` holds all pairs at all sites, so their number is allowed for.

        Args:
            at, scale: as for `contrast`. `at` may also list the factor's own levels to compare.
            within: a difference too small to matter, or with `scale="ratio"` a ratio such as 1.25.

        Columns:
            differs, nonzero_share, where: whether the band leaves out zero, at what share of the
                sites, and in which ranges the first is higher or lower.
            mean, lower, upper: the difference averaged over the domain, with limits that hold for
                all pairs at once. Ratios are averaged as logs.
            raw: that average, from plain means.
            margin: with probability `prob`, this pair is within so much everywhere.
            prob_within: the probability that this pair is `within` that much everywhere.
        """
        check_within(within, scale)
        return Comparisons(self.draws, factor, at, prob, scale).table(within)

    def ask(self, **questions: Any) -> Answers:
        """Several answers at once, as the command line gives them. Print the result.

        Args:
            means: factors to give `marginal_mean` by.
            contrast: (factor, a, b), or a list of those. They are of the marginal means.
            pairwise: a factor, or a list of factors.
            at, within, scale: as for `pairwise`, and for all of these.
            derivative, area, peak, trough, steepest: True, for that of each mean and contrast.
                `steepest` is the peak of the slope. By default the means are by the factors of
                `pairwise`, or else by all fixed factors.
            onset, direction: a level, for where each first reaches it, going "up" or "down".
            between: two places, to which the area, the peaks and the onset are confined.
            smooth_draws: as `smooth` of `peak`, for the slope, the peaks and the onset.
            parts, coefficients: True, for the report's figures of those.
        """
        asked = Questions.of(questions)
        if self._answers is None or self._answers.questions.key() != asked.key():
            self._answers = Answers(self.draws, asked)
        return self._answers

    def finite_sd(self, term: str) -> xr.DataArray:
        """The finite-population sd at each site: sqrt(Σ effect² / degrees of freedom).

        A slope's is multiplied by its covariate's sd. The residual's is the root mean square over
        the units observed at the site, and includes their random levels.
        """
        specs = {spec.name: spec for spec in self.layout.terms}
        if term == "unit" and term in unit_effects(self.draws):
            raise InputError("The units' levels are part of finite_sd('residual').")
        name = self._find(term, [*specs, *["residual"] * has_residual(self.draws)])
        return finite_sd(self.draws, specs[name]) if name in specs else self._residual_sd.copy()

    def findings(self, term: str, prob: float = 0.95, *, part: str | None = None) -> xr.DataArray:
        """+1 or −1 where the table and the figures find a term above or below zero, and else 0.

        That is where its simultaneous band leaves out zero. The fixed terms share a 5% chance of a
        false finding equally, so with two of them the band has the probability 97.5%.
        Another `prob` makes that chance 1 − prob.

        A `part`, "level" or "shape", is judged by its own band of that probability if the term has
        a finding. If not, the part has only a tenth of the term's chance, so the 5% hardly grow.
        A shape's band is widened where the units' own shapes vary more than the model's would.
        """
        name, rule = self._find(term, list(self.terms)), Rule.of(self.draws)
        check_prob(prob)
        effect, key = self.draws.effects[name], (name, prob, part)
        if key not in self._findings and part is not None:
            parts.check_part(self.draws, name, part)
            share = 1 if self.findings(name, prob).any() else parts.UNOPENED
            strict = 1 - share * (1 - rule.band_prob(prob))
            level = self.effect(name, part="level")
            self._findings[key] = (
                parts.level_signs(effect, level, strict)
                if part == "level"
                else parts.shape_signs(effect, level, strict, self._shape_scatter)
            )
        elif key not in self._findings:
            self._findings[key] = rule.signs(effect, prob=prob)
        return self._findings[key].copy()

    def table(self, *, ranges: bool = False) -> pd.DataFrame:
        """The ANOVA table: a row for each term but the grand mean, and the residual last.

        Columns:
            df: the number of independent functions.
            sd, sd_lower, sd_upper: the root mean square of `finite_sd` over the sites, as its
                posterior mean and 95% interval.
            variance_share: the term's variance over the observed units, as a share of all rows'.
            nonzero_share: the share of sites where some level is among the term's `findings`.
            level_sd, shape_sd: the posterior mean of `sd`, for each part of the term by itself.
            level_nonzero: 1 if the term's average over the domain has a finding, and else 0.
            shape_nonzero_share: the share of sites where the rest has one.
            where: only with `ranges`, since it is text: the findings, as "from 124 to 251 ms".
        """
        table = self._table.copy()
        if ranges:
            signs = {term: self.findings(term) for term in self.terms[1:]}
            where = {term: Wording(x).where(marked_sites(x)) for term, x in signs.items()}
            table["where"] = [where.get(term, "") for term in table.index]
        return table

    def coefficients(self, prob: float = 0.95) -> pd.DataFrame:
        """A row for each coefficient of the trend: `mean`, `sd`, and `lower` and `upper` limits.

        They are on the link scale, for one unit of the regressor as the trend writes it.
        """
        names = [name for name in self.draws.hyperparameters if str(name).startswith("trend.")]
        if "trend" in self.terms:  # a factor of that name, whose kernel has parameters
            names = [name for name in names if not _OF_A_KERNEL.fullmatch(str(name))]
        table = parameter_table(self.draws.hyperparameters[names], prob).iloc[:, :4].astype(float)
        return table.rename(lambda name: name.removeprefix("trend.")).rename_axis("coefficient")

    def diagnostics(self) -> pd.DataFrame:
        """`r_hat`, `ess_bulk` and `ess_tail` of each hyperparameter, and the worst of each term."""
        return self._diagnostics.copy()

    @cached_property
    def _table(self) -> pd.DataFrame:
        return anova_table(self.draws, self.findings, self._residual_mean_square)

    def _residual_mean_square(self) -> ByDraw:
        """From the sds that the figures will want too, unless those are too many to keep."""
        if len(self.layout.sites) > MANY_SITES:
            return domain_mean_square(self.draws, None)
        sds = flat(self._residual_sd.to_numpy())
        return np.square(sds[:, ~np.isnan(sds[0])]).mean(axis=1)

    @cached_property
    def _residual_sd(self) -> xr.DataArray:
        return finite_sd(self.draws, None)

    @cached_property
    def _shape_scatter(self) -> np.ndarray | None:
        return parts.shape_scatter(self.draws)

    @cached_property
    def _findings(self) -> dict[tuple[str, float, str | None], xr.DataArray]:
        return {}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self.draws)

    def _find(self, term: str, names: list[str]) -> str:
        """The name that `term` stands for, whatever the order of its factors."""
        if term in names:
            return term
        for name in names:
            if _factors(name) == _factors(str(term)):
                return name
        raise InputError(f"This fit has no term {term!r}. {choices(term, names)}")

    def _part(self, name: str, part: str, effect: Any) -> xr.DataArray:
        """`effect` is the term at any sites. Its level is always that over the data's domain."""
        parts.check_part(self.draws, name, part)
        level = parts.level_of(self.draws.effects[name], parts.site_weights(self.draws))
        return (level if part == "level" else effect - level).rename(f"{name}, {part}")


def _factors(name: str) -> list[str]:
    return sorted(part.strip(" `") for part in name.split(":"))
