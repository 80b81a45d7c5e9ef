"""The questions that every fit answers, the ANOVA table of Kaufman and Sain (2010) among them."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from difflib import get_close_matches
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.errors import InputError
from fanova_jax.labels import find_level
from fanova_jax.posterior import predictor
from fanova_jax.posterior.bands import parameter_table
from fanova_jax.posterior.chunks import chunks, flat
from fanova_jax.posterior.diagnostics.verdict import Verdict, diagnose, judge
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.labels import column_dimension, label_effect
from fanova_jax.posterior.predictor import BySite, has_residual, unit_effects

_OF_A_KERNEL = re.compile(r"trend\.(scale|length|nu|noise|rho|correlation\w*)(_\d+)?")
ByDraw = Float[np.ndarray, " sample"]

MANY_SITES = 4000
COLUMNS = ("df", "sd", "sd_lower", "sd_upper", "variance_share", "nonzero_share")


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

    def effect(self, term: str) -> xr.DataArray:
        """Draws of one term on the link scale, as a read-only view.

        "residual" has dimensions (chain, draw, unit, site). For a Gaussian response it is
        y − offset − fitted, computed on each call, and NaN where nothing was observed.
        """
        derived = predictor.residual_is_derived(self.draws)
        name = self._find(term, [*self.draws.effects, *["residual"] * derived])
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

    def contrast(self, factor: str, a: Any, b: Any) -> xr.DataArray:
        """Level `a` minus level `b` of a factor's main effect.

        A nested factor is compared within each level of its outer factors that has both.
        """
        main = {
            inner[0]: term
            for term in reversed(self.layout.plain_terms)
            if len(inner := [name for name in term.factors if name not in term.outer]) == 1
        }
        if factor not in main:
            raise InputError(
                f"{factor!r} is not a factor with an effect of its own. "
                + _choices(factor, reversed(main))
            )
        effect, dimension = self.draws.effects[main[factor].name], column_dimension(factor)
        first, second = (
            effect.isel({dimension: self._position(factor, level)}, drop=True) for level in (a, b)
        )
        difference = first - second
        for outer in main[factor].outer:
            difference = difference.dropna(column_dimension(outer), how="all")
        if difference.size == 0:
            raise InputError(
                f"Levels {a!r} and {b!r} of {factor!r} never share a level of "
                f"{', '.join(map(repr, main[factor].outer))}. Compare them through cell_mean()."
            )
        return difference.rename(f"{a} − {b}")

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

    def findings(self, term: str, prob: float = 0.95) -> xr.DataArray:
        """+1 or −1 where the table and the figures find a term above or below zero, and else 0.

        That is where its simultaneous band leaves out zero. The fixed terms share a 5% chance of a
        false finding equally, so with two of them the band has the probability 97.5%.
        Another `prob` makes that chance 1 − prob.
        """
        name = self._find(term, list(self.terms))
        if (key := (name, prob)) not in self._findings:
            self._findings[key] = Rule.of(self.draws).signs(self.draws.effects[name], prob=prob)
        return self._findings[key].copy()

    def table(self) -> pd.DataFrame:
        """The ANOVA table: a row for each term but the grand mean, and the residual last.

        Columns:
            df: the number of independent functions.
            sd, sd_lower, sd_upper: the root mean square of `finite_sd` over the sites, as its
                posterior mean and 95% interval.
            variance_share: the term's variance over the observed units, as a share of all rows'.
            nonzero_share: the share of sites where some level is among the term's `findings`.
        """
        return self._table.copy()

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
            return _domain_mean_square(self.draws, None)
        sds = flat(self._residual_sd.to_numpy())
        return np.square(sds[:, ~np.isnan(sds[0])]).mean(axis=1)

    @cached_property
    def _residual_sd(self) -> xr.DataArray:
        return finite_sd(self.draws, None)

    @cached_property
    def _findings(self) -> dict[tuple[str, float], xr.DataArray]:
        return {}

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        return diagnose(self.draws)

    def _find(self, term: str, names: list[str]) -> str:
        """The name that `term` stands for, whatever the order of its factors."""
        if term in names:
            return term
        for name in names:
            if _parts(name) == _parts(str(term)):
                return name
        raise InputError(f"This fit has no term {term!r}. {_choices(term, names)}")

    def _position(self, factor: str, level: Any) -> int:
        """Where `level` is among the factor's. A number or a date may also be given as text."""
        labels = pd.Index(self.layout.levels[factor])
        if (position := find_level(level, labels)) is not None:
            return position
        raise InputError(f"{factor!r} has no level {level!r}. {_choices(level, labels.tolist())}")


def _parts(name: str) -> list[str]:
    return sorted(part.strip(" `") for part in name.split(":"))


def _choices(given: Any, known: Iterable[Any], most: int = 30) -> str:
    shown = {str(choice): repr(choice) for choice in known}
    listed = ", ".join([*shown.values()][:most]) + (", …" if len(shown) > most else "")
    near = get_close_matches(str(given), shown, n=1)
    hint = f"Did you mean {shown[near[0]]}? " if near else ""
    return f"{hint}The choices are {listed}." if shown else "There are none."


def finite_sd(draws: Draws, term: TermSpec | None) -> xr.DataArray:
    """sqrt(Σ effect² / df) at each site, for a term or, with None, for the residual."""
    like = draws.effects["mean" if term is None else term.name]
    like = like.isel(dict.fromkeys(like.dims[2:-1], 0), drop=True)
    values = np.empty((draws.count, like.shape[-1]))
    for part, squares in _mean_squares(draws, term):
        values[part] = np.sqrt(squares)
    name = "residual" if term is None else term.name
    return xr.DataArray(values.reshape(like.shape), like.coords, like.dims, name=name)


def anova_table(
    draws: Draws,
    findings: Callable[[str], xr.DataArray],
    residual_mean_square: Callable[[], ByDraw],
) -> pd.DataFrame:
    """A row for each source of variation among the units, which the grand mean is not."""
    rows, variances = {}, []
    for term in draws.layout.terms[1:]:
        signs = findings(term.name).to_numpy()
        nonzero = signs.reshape(-1, signs.shape[-1]).any(0).mean()
        sd = _summary(_domain_mean_square(draws, term))
        rows[term.name] = [draws.degrees_of_freedom[term.name], *sd, np.nan, nonzero]
        variances.append(_variance_over_units(draws, term))
    if has_residual(draws):
        variances.append(residual_mean_square())
        df = draws.degrees_of_freedom.get("residual", len(draws.layout.units))
        rows["residual"] = [df, *_summary(variances[-1]), np.nan, np.nan]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(COLUMNS), dtype=float)
    if rows:
        with np.errstate(invalid="ignore"):
            table["variance_share"] = (np.array(variances) / np.sum(variances, axis=0)).mean(1)
    return table.astype({"df": int}).rename_axis("term")


def _summary(squares: ByDraw) -> list[float]:
    sd = np.sqrt(squares)
    return [sd.mean(), *np.quantile(sd, [0.025, 0.975])]


def _functions(draws: Draws, term: TermSpec) -> Iterator[tuple[slice, np.ndarray]]:
    """A few draws at a time as (sample, function, site), with zero for cells that do not exist."""
    effect = draws.effects[term.name]
    values = flat(effect.to_numpy())
    absent = np.isnan(values[0])
    for part in chunks(*values.shape):
        block = np.where(absent, 0, values[part]) if absent.any() else values[part]
        yield part, block.reshape(len(block), -1, effect.shape[-1])


def _mean_squares(draws: Draws, term: TermSpec | None) -> Iterator[tuple[slice, BySite]]:
    if term is None:
        yield from predictor.residual_mean_squares(draws)
        return
    scale = np.mean(predictor.unit_multipliers(draws.layout, term) ** 2)
    scale /= max(draws.degrees_of_freedom[term.name], 1)
    for part, block in _functions(draws, term):
        yield part, scale * np.einsum("sfp,sfp->sp", block, block)


def _domain_mean_square(draws: Draws, term: TermSpec | None) -> ByDraw:
    pieces = _mean_squares(draws, term)
    return np.concatenate([squares[:, ~np.isnan(squares[0])].mean(1) for _, squares in pieces])


def _variance_over_units(draws: Draws, term: TermSpec) -> ByDraw:
    """The variance over the units of what the term adds to them, averaged over the sites."""
    layout = draws.layout
    if term.smooth is not None:
        cells = flat_levels(layout, term.factors)[layout.row_unit]
        keys = [cells, layout.rows[term.smooth].to_numpy(float)]
        _, rows, counts = np.unique(keys, axis=1, return_index=True, return_counts=True)
        shares, result = counts / counts.sum(), []
        for part in chunks(draws.count, len(rows)):
            values = predictor.term_at_rows(draws, term, part, rows)
            result.append((values - (values @ shares)[:, None]) ** 2 @ shares)
        return np.concatenate(result)
    cells, multipliers = flat_levels(layout, term.factors), predictor.unit_multipliers(layout, term)
    *_, sites = shape = draws.effects[term.name].shape[2:]
    first, second = (
        np.bincount(cells, multipliers**power, int(np.prod(shape[:-1]))) / len(cells)
        for power in (1, 2)
    )
    result = [
        np.einsum("sfp,sfp->sf", block, block) @ second - np.square(first @ block).sum(1)
        for _, block in _functions(draws, term)
    ]
    return np.maximum(np.concatenate(result), 0) / sites
