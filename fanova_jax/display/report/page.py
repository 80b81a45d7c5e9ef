"""One self-contained HTML page about a fit, and what each of its sections says."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from html import escape
from importlib.resources import files

import numpy as np

from fanova_jax import __version__
from fanova_jax.design.sparsity import is_sparse
from fanova_jax.display.canvas.panels import Domain
from fanova_jax.display.canvas.selection import most_panels
from fanova_jax.display.figures import checks, effects, multitype, patterns
from fanova_jax.display.figures.truth import Truth, stored_truth
from fanova_jax.display.printed import differs_in, where_found
from fanova_jax.display.report import blocks
from fanova_jax.display.report.answers import answer_sections
from fanova_jax.display.report.blocks import Block, Chart, Paragraph, Section, Table
from fanova_jax.posterior.checks.envelopes import FLAG, Envelope
from fanova_jax.posterior.diagnostics.verdict import FEWEST_EFFECTIVE, R_HAT_LIMIT
from fanova_jax.posterior.findings import Rule
from fanova_jax.posterior.intensity import with_marks
from fanova_jax.posterior.multitype.summary import JointPosterior
from fanova_jax.posterior.predictor import residual_is_derived, unit_effects
from fanova_jax.posterior.questions.answers import Answers
from fanova_jax.posterior.spread import ALONG, labelled_spread, spread_factors
from fanova_jax.posterior.subsets import at_few_sites
from fanova_jax.posterior.summary import MANY_SITES, Posterior
from fanova_jax.posterior.words import counted, numbers

# The page needs nothing from outside and runs nothing, and tells the browser to hold it to that.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
MOST_TERMS, MOST_PANELS, MOST_RATIOS, MOST_CELLS = 10, 12, 4, 24
# Of curves with more sites than a figure has dots, only the effects are summarised at them all.
SKETCHED_SITES = 2000
FEWEST_SHARING = 3
_POINTS = "The model sees only the counts. Structure within the cells needs a finer grid."


def render_report(
    fit: Posterior,
    checks: Callable[[], Sequence[Envelope] | str] | None = None,
    answers: Answers | None = None,
) -> str:
    """The verdict and the table, any answers, the figures, the checks, diagnostics and the model.

    A kind of fit changes its report with a method `report_sections(sections)`, which is given the
    standard dict of `blocks.Section` and returns the dict to show. The `checks` are asked for last.
    """
    layout, kind = fit.layout, "Bayesian functional ANOVA"
    if isinstance(fit, JointPosterior):
        sections, kind = joint_sections(fit), "Interacting point processes"
    else:
        sections = standard_sections(fit)
        if hasattr(fit, "report_sections"):
            sections = fit.report_sections(sections)
    if answers is not None:
        sections = dict([*sections.items()][:1]) | answer_sections(fit, answers) | sections
    drawn = {key: _html(section) for key, section in sections.items()}
    if checks is not None:
        last = {key: sections.pop(key) for key in ("diagnostics", "model") if key in sections}
        sections |= {"checks": checks_section(checks())} | last
        drawn["checks"] = _html(sections["checks"])
    shown = [(escape(key), escape(s.title), drawn[key]) for key, s in sections.items() if s.blocks]
    links = "".join(f'<a href="#{key}">{title}</a>' for key, title, _ in shown)
    body = "\n".join(
        f'<section id="{key}"><h2>{title}</h2>\n{html}</section>' for key, title, html in shown
    )
    title = escape(f"{layout.response} over {', '.join(layout.over)}")
    if stored_truth(fit.draws):
        title = f"Simulated data: {title}"
    sizes = {"observation": len(layout.y), "unit": len(layout.units), "site": len(layout.sites)}
    sizes |= {f"{name} level": len(levels) for name, levels in layout.levels.items()}
    facts = " · ".join(counted(size, noun) for noun, size in sizes.items())
    return f"""<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{title}</title>
<style>
{files(__package__).joinpath("report.css").read_text(encoding="utf-8")}</style>
</head>
<body>
<header>
<p class="kind">{kind}</p>
<h1>{title}</h1>
<p class="facts">{escape(facts)}</p>
<nav>{links}</nav>
</header>
<main>
{body}
</main>
<footer>Made with fanova_jax {__version__}.</footer>
</body>
</html>
"""


def _html(section: Section) -> str:
    return "\n".join(block.html() for block in section.blocks)


def standard_sections(fit: Posterior) -> dict[str, Section]:
    """The sections in order, by their anchors in the page. One without blocks is not shown."""
    truth, sketch, which = stored_truth(fit.draws), fit, []
    if len(fit.layout.sites) > MANY_SITES and _may_be_thinned(fit, truth):
        sketch = Posterior(at_few_sites(fit.draws, SKETCHED_SITES))
        shown, sites = len(sketch.layout.sites), len(fit.layout.sites)
        which = [
            Paragraph(f"These figures and their bands are of {shown:,} of the {sites:,} sites.")
        ]
    return {
        "summary": Section(
            "Analysis of variance",
            [blocks.Judgement(fit.verdict), *_anova(fit), *_findings(fit), *_trend(fit)],
        ),
        "effects": Section("Effects", list(_effects(fit, truth))),
        "cells": Section("Cell means", [*which, _cells(sketch, truth)]),
        "variation": Section("Sources of variation", [*which, *_variation(sketch, truth)]),
        "hyperparameters": Section("Hyperparameters", list(_hyperparameters(fit))),
        **closing_sections(fit),
    }


def _may_be_thinned(fit: Posterior, truth: Truth) -> bool:
    return truth is None and _is_curve(fit) and residual_is_derived(fit.draws)


def closing_sections(fit: Posterior) -> dict[str, Section]:
    """Those that end every kind of report."""
    return {
        "diagnostics": Section("Diagnostics", [_diagnostics(fit)]),
        "model": Section("Model", [blocks.Verbatim(fit.draws.description), _run(fit)]),
    }


def _is_curve(fit: Posterior, term: str = "mean") -> bool:
    return Domain.of(fit.effect(term)).is_curve


def _anova(fit: Posterior) -> Iterator[Block]:
    rows: list[list[str | blocks.Share]] = []
    for term, row in fit.table().iterrows():
        lower, upper = row["sd_lower"], row["sd_upper"]
        sd, *limits = numbers([row["sd"], lower, upper], min(upper - lower, row["sd"]))
        shares = [blocks.Share(row["variance_share"]), blocks.Share(row["nonzero_share"])]
        rows.append([str(term), f"{row['df']:,.0f}", sd, " to ".join(limits), *shares])
    if rows:
        link = fit.draws.link
        units = f"the units of {fit.layout.response}" if link == "identity" else f"{link} units"
        yield Table(
            ["Term", "df", "sd", "95% interval", "Share of variance", "Sites not zero"],
            rows,
            f"The sd is the typical size of a term's effects over the domain, in {units}. "
            "Even a term that does nothing has some share of the variance. "
            "“Sites not zero” is the share of the domain where some level has a finding. "
            + Rule.of(fit.draws).sentence(),
        )


def _findings(fit: Posterior) -> Iterator[Block]:
    rows = []
    for term, row in fit.table().loc[list(fit.terms[1:])].iterrows():
        sds = [row["level_sd"], row["shape_sd"]]
        sizes = ["", ""] if np.isnan(sds).any() else numbers(sds, max(sds))
        words = differs_in(fit, str(term)), where_found(fit, str(term)) or "no finding"
        rows.append([str(term), *sizes, *words])
    if rows:
        meaning = (
            "Level means more points, and shape means points elsewhere. "
            if fit.draws.has_points
            else ""
        )
        yield Table(
            ["Term", "Level's sd", "Shape's sd", "Differs", "Where it matters"],
            rows,
            "A term's level is its average over the domain, and its shape is the rest. Each is "
            f"judged by its own band. {meaning}The ranges hold the findings of any of the term's "
            "curves or maps. An effect may well reach beyond them, where it is less sure.",
            prose=(3, 4),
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
            "and foot mark the findings: where the effect is above or below zero, by the rule "
            "under the table. Dots give the effect from plain means, without any shrinkage."
        )
    else:
        yield Paragraph(
            "Colours show posterior means. Outlines mark the findings, by the rule under the "
            "table: solid where an effect is above zero, and dashed where it is below. Outside "
            "them its sign is open."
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
        most = _most(fit, spec.name, 1 + (truth is not None))
        yield Chart(partial(effects.plot_effects, fit, spec.name, truth=truth, most=most), caption)


def _cells(fit: Posterior, truth: Truth) -> Block:
    caption = (
        "The fitted mean of each cell over its units' data. The bands are for the mean, so single "
        "units may well lie outside them. Data that stay to one side suggest a missing term."
        if _is_curve(fit)
        else "The fitted mean of each cell beside the plain average of its units. The fit should "
        "keep the average's pattern and lose its noise."
    )
    most = MOST_PANELS * 2 if _is_curve(fit) else None
    return Chart(partial(effects.plot_cell_means, fit, truth=truth, most=most), caption)


def _variation(fit: Posterior, truth: Truth) -> Iterator[Block]:
    names = effects.sources(fit)
    beside = ", beside how much single units differ from their fitted values (the residual)"
    if is_sparse(fit.layout) and np.median(np.bincount(fit.layout.row_site)) < FEWEST_SHARING:
        names = [name for name in names if name != "residual"]
        beside = ". Too few units share a site to give the residual an sd there"
    if names:
        yield Chart(
            partial(effects.plot_finite_sd, fit, names, truth=truth),
            f"How much each term's levels differ at each site{beside}. An sd is never negative, so "
            "its staying above zero does not show that a term matters.",
        )
    if ALONG in fit.draws.extras:
        sizes = [len(fit.layout.levels[factor]) for factor in spread_factors(fit.draws)]
        # Many factors have too many cells to hold, so the figure is then the typical unit's.
        by_cell = np.prod(sizes, dtype=float) <= MOST_CELLS
        shown = (
            fit.draws if by_cell else replace(fit.draws, extras={ALONG: fit.draws.extras[ALONG]})
        )
        yield Chart(
            lambda: effects.plot_spread(fit, labelled_spread(shown), most=_most(fit)),
            "The sd of single units about their fitted values. The effects' bands follow it.",
        )
    if smooths := [term.name for term in fit.layout.terms if term.smooth and term.factors]:
        caption = "The same for the smooth terms, along their covariate."
        yield Chart(partial(effects.plot_finite_sd, fit, smooths, truth=truth), caption)
    if len(names) > 1 and names[-1] == "residual":
        terms = _largest_terms(fit, names[:-1], MOST_RATIOS)
        which = f" These are the {len(terms)} largest terms." if len(terms) < len(names) - 1 else ""
        yield Chart(
            partial(effects.plot_sd_ratio, fit, terms, truth=truth),
            f"Where the ratio is above 1, the term's levels differ by more than units do.{which}",
        )
        yield Chart(
            partial(effects.plot_exceedance, fit, terms),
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
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    poor = (table["r_hat"] >= R_HAT_LIMIT) | (effective < FEWEST_EFFECTIVE)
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
    run = {k: v for k, v in fit.draws.run.items() if isinstance(v, str | int | float)}
    facts = [f"{k} {v:,.1f}" if isinstance(v, float) else f"{k} {v}" for k, v in run.items()]
    return Paragraph(f"Sampling: {', '.join(facts)}." if facts else "")


def checks_section(envelopes: Sequence[Envelope] | str) -> Section:
    """Given text in place of the checks, it says why there are none."""
    if isinstance(envelopes, str):
        return Section("Checks", [Paragraph(f"The checks could not be run. {envelopes}")])
    flagged = [check for check in envelopes if check.flagged]
    shown: list[Block] = [Paragraph(f"Flagged, {c.name}. {c.problem}") for c in flagged]
    shown += [
        Chart(
            partial(checks.plot_checks, envelopes),
            "The first panel's replicates come from the prior, and should be far more varied than "
            "the data. The others come from the fit, and the data should look like one of them.",
        ),
        Table(
            ["Check", "p"],
            [[check.name, f"{check.p_value:.3f}"] for check in envelopes],
            "How often a replicate strays as far from the others as the data do. A check is "
            f"flagged at {FLAG} or less. With much data, a flagged misfit can still be slight: "
            "judge its size by the figure.",
            flagged={check.name for check in flagged},
        ),
    ]
    return Section("Checks", shown)


def _most(fit: Posterior, term: str = "mean", views: int = 1) -> int:
    return min(MOST_PANELS, most_panels(Domain.of(fit.effect(term)), views))


def _factor_terms(fit: Posterior) -> list[str]:
    """The three terms with factors, and without a covariate, that explain most."""
    return _largest_terms(fit, [term.name for term in fit.layout.plain_terms[1:]], 3)


def pattern_sections(fit: Posterior, standard: dict[str, Section]) -> dict[str, Section]:
    """The points and the intensity come before the effects, and replace the cell means."""
    points = Chart(partial(patterns.plot_points, fit), _POINTS)
    replicates = Chart(
        partial(patterns.plot_replicates, fit, most=MOST_PANELS),
        "How much denser or sparser each pattern is than others of its kind, in log units. A drift "
        "from one replicate to the next suggests that they are not independent.",
    )
    after = {
        "summary": [("points", "Points", [points]), ("intensity", "Intensity", _intensity(fit))],
        "effects": [
            ("probability", "Probability of an effect", _probabilities(fit)),
            ("marks", "Marks", _marks(fit)),
            ("replicates", "Replicates", [replicates] * bool(unit_effects(fit.draws))),
        ],
    }
    sections = {}
    for key, section in standard.items():
        sections[key] = section
        sections |= {name: Section(title, list(parts)) for name, title, parts in after.get(key, [])}
    return {key: section for key, section in sections.items() if key != "cells"}


def _intensity(fit: Posterior) -> Iterator[Block]:
    yield Chart(
        partial(patterns.plot_intensity, fit, most=_most(fit)),
        "The expected density of points in a pattern of each kind, with its covariates and marks.",
    )
    if not _is_curve(fit):
        yield Chart(
            partial(patterns.plot_profiles, fit, most=6),
            "Straight cuts through those maps. The dark band holds the intensity in any one cell "
            "with 95% probability, and the light band in all the cells of the cuts at once.",
        )


def _probabilities(fit: Posterior) -> Iterator[Block]:
    for term in _factor_terms(fit):
        yield Chart(
            partial(effects.plot_probability, fit, term, most=_most(fit)),
            f"Near 1, {term} credibly lowers the intensity, and near 0 it raises it. Among many "
            "cells some will look so by chance; the marked joint region allows for that.",
        )


def _marks(fit: Posterior) -> Iterator[Block]:
    name = next((term.smooth for term in fit.layout.terms if term.smooth), None)
    if name is None:
        return
    yield Chart(
        partial(patterns.plot_mark_function, fit, most=MOST_PANELS),
        f"What the local value of {name} adds to the log intensity, with all its terms summed. A "
        "flat line means that it says nothing of how many points there are.",
    )
    yield Chart(
        lambda: effects.plot_effects(
            Posterior(with_marks(fit.draws)), _factor_terms(fit) or "mean", most=_most(fit)
        ),
        f"The spatial part summed with that of {name}, at the values that were observed.",
    )


def joint_sections(fit: JointPosterior) -> dict[str, Section]:
    """The parameters and the interaction come first; there is no analysis of variance."""
    replicated = unit_effects(fit.draws)
    link = Chart(
        partial(multitype.plot_link, fit),
        "What the source adds to a target's log intensity. The source was fitted along with it, so "
        "the bands carry its uncertainty. A flat line means no dependence.",
    )
    correlations = [
        Chart(
            partial(multitype.plot_cross_correlation, fit, most=15),
            "The correlation of one type's log intensity with the other's at a distance, apart "
            "from trends and unstructured effects. The dark band holds it at any one distance with "
            "95% probability, and the light band at all distances at once.",
        ),
        Chart(
            partial(multitype.plot_pair_correlation, fit, most=15),
            "How many times as likely a point of one type is at this distance from a point of the "
            "other as it would be without their dependence. Below 1, they avoid each other.",
        ),
    ]
    points = Chart(partial(patterns.plot_points, fit), _POINTS)
    intensity = Chart(
        partial(patterns.plot_intensity, fit, patterns=bool(replicated), most=_most(fit)),
        "The fitted density of each type's points, with its covariates.",
    )
    fields = Chart(
        partial(multitype.plot_fields, fit, most=_most(fit)),
        "The independent Gaussian fields from which the link builds the log intensities. A field "
        "that bears a type's name is that type's own.",
    )
    replicates = Chart(
        partial(patterns.plot_replicates, fit, most=MOST_PANELS),
        "How much denser or sparser each type is in each pattern than in others, in log units.",
    )
    is_linked = fit.draws.dependence.link != "independent"
    return {
        "summary": Section("Parameters", [blocks.Judgement(fit.verdict), _parameters(fit)]),
        "link": Section(
            "Link function", [link] * ("link_function" in fit.draws.dependence.functions)
        ),
        "correlation": Section("Cross-correlation", correlations * is_linked),
        "points": Section("Points", [points]),
        "intensity": Section("Intensity", [intensity]),
        "fields": Section("Fields", [fields]),
        "replicates": Section("Replicates", [replicates] * bool(replicated)),
        **closing_sections(fit),
    }


def _parameters(fit: JointPosterior) -> Block:
    rows = []
    for name, row in fit.table().iterrows():
        mean, sd, *limits = numbers(list(row), min(row["sd"], abs(row["mean"] - row["lower"])))
        rows.append([str(name), mean, sd, " to ".join(limits[:2]), " to ".join(limits[2:])])
    return Table(
        ["Parameter", "Mean", "sd", "95% interval, equal tails", "95% interval, highest density"],
        rows,
        "link.correlation and link.sd are those of the types' log intensities about their trends. "
        "A field's range is twice its length: the distance at which its correlation has fallen to "
        "about 0.13. A noise is the sd of an unstructured effect.",
    )
