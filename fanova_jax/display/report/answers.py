"""The report's sections for the questions that were asked."""

from collections.abc import Iterator
from functools import partial

from fanova_jax.display.canvas.panels import Domain
from fanova_jax.display.figures import comparisons, effects, quantities
from fanova_jax.display.report.blocks import (
    Block,
    Chart,
    Folded,
    Heading,
    Paragraph,
    Section,
    Table,
)
from fanova_jax.posterior.questions.answers import Answers
from fanova_jax.posterior.questions.curves import Estimated
from fanova_jax.posterior.questions.prose import MOST_PRINTED, PROSE, Worded
from fanova_jax.posterior.summary import Posterior

# A long table shows so many rows, and folds the rest away. Past the second, see the CSV file.
SHOWN_ROWS, FOLDED_ROWS = 12, 1000
MOST_TERMS, MOST_PANELS = 6, 12
# Longer cells, such as an interval of dates, may wrap.
LONGEST_NUMBERS = 22


def answer_sections(fit: Posterior, answers: Answers) -> dict[str, Section]:
    """One without blocks is not shown."""
    asked = answers.questions
    means = [_function(fit, answers, x) for x in answers.functions if x.neutral is None]
    contrasts = [_function(fit, answers, x) for x in answers.functions if x.neutral is not None]
    slopes = [_function(fit, answers, x) for x in answers.slopes if asked.derivative]
    coefficients = Chart(
        partial(quantities.plot_coefficients, fit), "Each interval holds by itself."
    )
    has_coefficients = asked.coefficients and len(fit.coefficients()) > 0
    return {
        "means": Section("Marginal means", [block for each in means for block in each]),
        "contrasts": Section("Contrasts", [block for each in contrasts for block in each]),
        "pairs": Section("Pairs", list(_pairs(fit, answers))),
        "slopes": Section("Slopes", [block for each in slopes for block in each]),
        "features": Section("Features", list(_features(answers))),
        "parts": Section("Level and shape", list(_parts(fit)) if asked.parts else []),
        "coefficients": Section(
            "Coefficients",
            [coefficients if has_coefficients else Paragraph("This model has no coefficient.")]
            * asked.coefficients,
        ),
    }


def _function(fit: Posterior, answers: Answers, function: Estimated) -> Iterator[Block]:
    is_slope = any(function is slope for slope in answers.slopes)
    if is_slope:
        caption = "How fast the curve changes at each site."
    elif function.neutral is None:
        caption = (
            "The population's means, in which the other factors' levels count equally. Bands that "
            "overlap do not show that two means are alike: ask for their contrast, or for pairs."
        )
    else:
        caption = "The findings are marked by the rule under the table at the top."
    if not is_slope and function.neutral is None and fit.draws.link != "identity":
        caption += " These are a typical unit's, from which plain means stray if units vary much."
    together = function.neutral is None or is_slope
    yield Chart(partial(comparisons.plot_function, fit, function, together=together), caption)
    ranges = answers.in_words(function)
    if len(ranges.table.columns) == 1:
        yield Paragraph(f"{ranges.title}: {ranges.table.iat[0, 0]}.")
    else:
        yield from _table(ranges)


def _pairs(fit: Posterior, answers: Answers) -> Iterator[Block]:
    asked = answers.questions
    for compared in answers.comparisons:
        words = answers.pairs_in_words(compared)
        many = len(compared.first) > comparisons.MOST_PAIRS
        yield Heading(words.title)
        if many:
            yield Chart(
                partial(comparisons.pairs_matrix, compared, asked.within),
                "A pale cell with a dot is a pair whose differences cancel over the domain.",
            )
        most = MOST_PANELS if many and Domain.of(compared.like).is_curve else None
        yield Chart(
            partial(comparisons.pairs_panels, fit, compared, asked.within, most),
            "A pair differs where its joint band leaves out the line of no difference. One with "
            "no mark may still differ: the margin in the table says by how much.",
        )
        yield from _table(words)


def _features(answers: Answers) -> Iterator[Block]:
    for index in range(len(answers.functions)):
        if (words := answers.features_in_words(index)) is not None:
            yield Chart(
                partial(quantities.plot_features, words.title, answers.measured[index]),
                "Each is sought in every draw of the curves, which gives its interval.",
            )
            yield from _table(words)


def _parts(fit: Posterior) -> Iterator[Block]:
    layout = fit.layout
    terms = [t.name for t in layout.terms[1:] if not t.smooth and not layout.is_random(t)]
    if not terms:
        yield Paragraph("This model has no fixed term but the grand mean.")
    if omitted := terms[MOST_TERMS:]:
        yield Paragraph(f"These terms are not drawn: {', '.join(omitted)}.")
    points = fit.draws.has_points
    for term in terms[:MOST_TERMS]:
        most = MOST_PANELS if Domain.of(fit.effect(term)).is_curve else None
        yield Heading(term)
        yield Chart(
            partial(effects.plot_effects, fit, term, part="level"),
            "Whether there are more points." if points else "Whether it is higher on the whole.",
        )
        yield Chart(
            partial(effects.plot_effects, fit, term, part="shape", most=most),
            "Whether they lie elsewhere." if points else "What is left without that average.",
        )


def _table(words: Worded) -> Iterator[Block]:
    header = [name[:1].upper() + name[1:] for name in words.table.columns]
    rows = words.table.to_numpy().tolist()
    columns = enumerate(words.table.items())
    prose = [i for i, (name, x) in columns if name in PROSE or x.str.len().max() > LONGEST_NUMBERS]
    if len(rows) <= MOST_PRINTED:
        yield Table(header, rows, words.caption, prose=prose)
        return
    yield Table(header, rows[:SHOWN_ROWS], words.caption, prose=prose)
    rest = rows[SHOWN_ROWS:FOLDED_ROWS]
    note = f"The CSV file has all {len(rows):,}." * (len(rows) > FOLDED_ROWS)
    yield Folded(f"{len(rest):,} more rows", Table(header, rest, note, prose=prose))
