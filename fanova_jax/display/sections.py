"""What the report of an ANOVA says, section by section."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from fanova_jax.display import figures
from fanova_jax.display.batches import most_panels
from fanova_jax.display.blocks import (
    Block,
    Chart,
    Judgement,
    Paragraph,
    Section,
    Share,
    Table,
    Verbatim,
)
from fanova_jax.display.panels import Domain
from fanova_jax.display.truth import Truth, stored_truth
from fanova_jax.display.variation import sources
from fanova_jax.posterior.summary import Posterior
from fanova_jax.posterior.verdict import FEWEST_EFFECTIVE, R_HAT_LIMIT

MOST_TERMS, MOST_PANELS, MOST_RATIOS = 10, 12, 4


def standard_sections(fit: Posterior) -> dict[str, Section]:
    """The sections in order, by their anchors in the page. One without blocks is not shown."""
    truth = stored_truth(fit.draws)
    return {
        "summary": Section(
            "Analysis of variance", [Judgement(fit.verdict), *_anova(fit), *_trend(fit)]
        ),
        "effects": Section("Effects", list(_effects(fit, truth))),
        "cells": Section("Cell means", [_cells(fit, truth)]),
        "variation": Section("Sources of variation", list(_variation(fit, truth))),
        "hyperparameters": Section("Hyperparameters", list(_hyperparameters(fit))),
        **closing_sections(fit),
    }


def closing_sections(fit: Posterior) -> dict[str, Section]:
    """Those that end every kind of report."""
    return {
        "diagnostics": Section("Diagnostics", [_diagnostics(fit)]),
        "model": Section("Model", [Verbatim(fit.draws.description), _run(fit)]),
    }


def numbers(values: Sequence[float], precision: float) -> list[str]:
    """Numbers to the same last place: the second digit of `precision`, such as their sd."""
    largest = max(map(abs, values))
    if not np.isfinite([largest, precision]).all() or precision <= 0:
        spelt = [f"{value:.4g}" for value in values]
    elif 1e-4 <= largest < 1e9:
        places = 1 - int(np.floor(np.log10(precision)))
        spelt = [f"{round(value, places) + 0.0:,.{max(places, 0)}f}" for value in values]
    else:
        digits = int(np.clip(np.log10(largest / precision) + 1, 2, 15))
        spelt = [f"{value:.{digits}e}" for value in values]
    return [text.replace("-", "\N{MINUS SIGN}") for text in spelt]


def _is_curve(fit: Posterior, term: str = "mean") -> bool:
    return Domain.of(fit.effect(term)).is_curve


def _anova(fit: Posterior) -> Iterator[Block]:
    rows: list[list[str | Share]] = []
    for term, row in fit.table().iterrows():
        lower, upper = row["sd_lower"], row["sd_upper"]
        sd, *limits = numbers([row["sd"], lower, upper], min(upper - lower, row["sd"]))
        shares = [Share(row["variance_share"]), Share(row["nonzero_share"])]
        rows.append([str(term), f"{row['df']:,.0f}", sd, " to ".join(limits), *shares])
    if rows:
        link = fit.draws.link
        units = f"the units of {fit.layout.response}" if link == "identity" else f"{link} units"
        yield Table(
            ["Term", "df", "sd", "95% interval", "Share of variance", "Sites not zero"],
            rows,
            f"The sd is the typical size of a term's effects over the domain, in {units}. "
            "“Sites not zero” is the share of the domain where some level is credibly not zero, "
            "with 95% probability for all of those sites at once.",
        )


def _trend(fit: Posterior) -> Iterator[Block]:
    table, rows = fit.coefficients(), []
    for name, row in table.iterrows():
        mean, sd, lower, upper = numbers(row.tolist(), row["sd"])
        rows.append([str(name), mean, sd, f"{lower} to {upper}"])
    if len(table.index.difference(["Intercept"])):
        scale = "" if fit.draws.link == "identity" else f", on the {fit.draws.link} scale"
        yield Table(
            ["Coefficient", "Mean", "sd", "95% interval"],
            rows,
            f"The change in {fit.layout.response} for one unit of each regressor{scale}.",
        )


def _largest_terms(fit: Posterior, terms: Sequence[str], most: int) -> list[str]:
    kept = fit.table()["variance_share"].loc[list(terms)].nlargest(most).index
    return [term for term in terms if term in kept or len(terms) <= most]


def _effects(fit: Posterior, truth: Truth) -> Iterator[Block]:
    terms = _largest_terms(fit, fit.terms[1:], MOST_TERMS)
    if _is_curve(fit):
        yield Paragraph(
            "The dark band holds the true value at any one site with 95% probability. The light "
            "band holds all the curves of a figure, everywhere at once. Bars along a panel's top "
            "and foot mark where the effect is above or below zero, jointly with 95% probability. "
            "That is a claim about signs alone, so it can hold where a band still touches zero."
        )
    else:
        yield Paragraph(
            "Colours show posterior means. Inside the solid outlines an effect is above zero, and "
            "inside the dashed ones below, all at once with 95% probability. Outside them its "
            "sign is open."
        )
    if omitted := [term for term in fit.terms[1:] if term not in terms]:
        yield Paragraph(f"These smallest terms are not drawn: {', '.join(omitted)}.")
    for spec in fit.layout.terms:
        if spec.name != "mean" and spec.name not in terms:
            continue
        levels = " and ".join(name for name in spec.factors if name not in spec.outer)
        if spec.slope:
            caption = f"The change for each unit of {spec.slope}"
            caption += f": how it departs from the common one, by {levels}." if levels else "."
        elif spec.smooth:
            caption = f"What {spec.smooth} adds, as a function of its own value"
            caption += f", by {levels}." if levels else "."
        elif spec.outer:
            caption = f"What {levels} adds within each level of {' and '.join(spec.outer)}."
        elif len(spec.factors) > 1:
            caption = f"What each combination of {levels} adds beyond the simpler terms."
        elif levels:
            caption = f"What each level of {levels} adds to the grand mean."
        else:
            caption = "The part that all units share, to which the effects are added."
        domain = Domain.of(fit.effect(spec.name))
        most = min(MOST_PANELS, most_panels(domain, 1 + (truth is not None)))
        yield Chart(partial(figures.plot_effects, fit, spec.name, truth=truth, most=most), caption)


def _cells(fit: Posterior, truth: Truth) -> Block:
    caption = (
        "The fitted mean of each cell over its units' data. The bands are for the mean, so single "
        "units may well lie outside them. Data that stay to one side suggest a missing term."
        if _is_curve(fit)
        else "The fitted mean of each cell beside the plain average of its units. The fit should "
        "keep the average's pattern and lose its noise."
    )
    most = MOST_PANELS * 2 if _is_curve(fit) else None
    return Chart(partial(figures.plot_cell_means, fit, truth=truth, most=most), caption)


def _variation(fit: Posterior, truth: Truth) -> Iterator[Block]:
    names = sources(fit)
    if names:
        yield Chart(
            partial(figures.plot_finite_sd, fit, names, truth=truth),
            "How much each term's levels differ at each site, beside how much single units differ "
            "from their fitted values (the residual). An sd is never negative, so its staying "
            "above zero does not show that a term matters.",
        )
    if smooths := [term.name for term in fit.layout.terms if term.smooth and term.factors]:
        caption = "The same for the smooth terms, along their covariate."
        yield Chart(partial(figures.plot_finite_sd, fit, smooths, truth=truth), caption)
    if len(names) > 1 and names[-1] == "residual":
        terms = _largest_terms(fit, names[:-1], MOST_RATIOS)
        which = f" These are the {len(terms)} largest terms." if len(terms) < len(names) - 1 else ""
        yield Chart(
            partial(figures.plot_sd_ratio, fit, terms, truth=truth),
            f"Where the ratio is above 1, the term's levels differ by more than units do.{which}",
        )
        yield Chart(
            partial(figures.plot_exceedance, fit, terms),
            "The posterior probability, site by site, that the ratio is above 1. In the marked "
            "regions the order of the two sds holds at all sites at once, with 95% probability.",
        )


def _hyperparameters(fit: Posterior) -> Iterator[Block]:
    rows = []
    for name, variable in fit.hyperparameters.items():
        for position in np.ndindex(variable.shape[2:]):
            draws = variable.to_numpy()[(..., *position)].ravel()
            lower, median, upper = np.quantile(draws, [0.025, 0.5, 0.975])
            values = [draws.mean(), draws.std(), median, lower, upper]
            *centre, low, high = numbers(values, min(draws.std(), median - lower))
            rows.append([f"{name}{list(position) or ''}", *centre, f"{low} to {high}"])
    if rows:
        yield Table(
            ["Parameter", "Mean", "sd", "Median", "95% interval"],
            rows,
            "A scale is a term's prior sd, and a length the distance over which it stays alike. "
            "With few levels the data say little about either, and they trade off against each "
            "other, so judge a term's size by the table at the top.",
        )


def _diagnostics(fit: Posterior) -> Block:
    table = fit.diagnostics()
    poor = (table["r_hat"] >= R_HAT_LIMIT) | (
        table[["ess_bulk", "ess_tail"]].min(axis=1) < FEWEST_EFFECTIVE
    )
    forms = {"r_hat": ".3f", "ess_bulk": ",.0f", "ess_tail": ",.0f"}
    rows = [
        [str(name), *("" if np.isnan(row[k]) else format(row[k], f) for k, f in forms.items())]
        for name, row in table.iterrows()
    ]
    return Table(
        ["Quantity", "R-hat", "Effective draws, bulk", "Effective draws, tails"],
        rows,
        f"R-hat should be under {R_HAT_LIMIT}, and effective draws at least {FEWEST_EFFECTIVE}; a "
        "row that is not is marked. A term's row gives its worst site and level. These show "
        "whether the sampler did its job, and not whether the model suits the data.",
        flagged=set(table.index[poor]),
    )


def _run(fit: Posterior) -> Block:
    facts = [
        f"{name} {value:,.1f}" if isinstance(value, float) else f"{name} {value}"
        for name, value in fit.draws.run.items()
        if isinstance(value, str | int | float)
    ]
    return Paragraph(f"Sampling: {', '.join(facts)}." if facts else "")
