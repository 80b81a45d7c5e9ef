"""A fit as the terminal and a notebook show it."""

from collections.abc import Sequence
from html import escape
from textwrap import fill
from typing import TypeAlias

import pandas as pd

from fanova_jax.posterior.diagnostics.verdict import Verdict
from fanova_jax.posterior.questions.ranges import Wording
from fanova_jax.posterior.summary import Posterior
from fanova_jax.posterior.table import marked_sites
from fanova_jax.posterior.words import WIDTH, wrapped

# A table, or some sentences.
Printed: TypeAlias = pd.DataFrame | list[str]

MOST_RANGES = 4
_OF_VALUES = ("in level", "in shape")
_OF_POINTS = ("in level (more points)", "in shape (points elsewhere)")


def as_text(title: str, parts: Sequence[Printed], verdict: Verdict) -> str:
    blocks = ["\n".join(map(wrapped, x)) if isinstance(x, list) else x.to_string() for x in parts]
    remarks = [wrapped(f"{label}: {text}") for label, text in verdict.remarks()]
    return "\n\n".join([title, *blocks, "\n".join([fill(verdict.headline, WIDTH), *remarks])])


def as_html(title: str, parts: Sequence[Printed], verdict: Verdict) -> str:
    blocks = [
        f"<p>{'<br>'.join(map(escape, x))}</p>" if isinstance(x, list) else x.to_html(border=0)
        for x in parts
    ]
    items = [f"<li><b>{label}:</b> {escape(text)}</li>" for label, text in verdict.remarks()]
    # The classes keep a notebook from reading dollar signs in names as mathematics.
    return (
        f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(title)}</p>{"".join(blocks)}'
        f"<p><b>{escape(verdict.headline)}</b></p><ul>{''.join(items)}</ul></div>"
    )


def anova_parts(fit: Posterior) -> list[Printed]:
    """The terms, their findings, and the coefficients unless they are only an intercept."""
    terms, found = _terms(fit), fit.coefficients()
    parts: list[Printed] = [part for part in (terms, _findings(fit)) if len(part)]
    if len(found.index.difference(["Intercept"])) or (len(found) and not parts):
        found = found.map(lambda value: f"{value:#.4g}".rstrip("."))
        found["95% interval"] = found.pop("lower") + " to " + found.pop("upper")
        parts.append(found.rename_axis(index=None, columns="coefficient"))
    return parts


def differs_in(fit: Posterior, term: str) -> str:
    """Which of a term's parts have a finding, as "in level and in shape", or ""."""
    row = fit.table().loc[term]
    found = row["level_nonzero"] > 0, row["shape_nonzero_share"] > 0
    words = _OF_POINTS if fit.draws.has_points else _OF_VALUES
    return " and ".join(word for word, has in zip(words, found, strict=True) if has)


def where_found(fit: Posterior, term: str) -> str:
    """The longest ranges in which some level has a finding, or ""."""
    signs = fit.findings(term)
    return Wording(signs).where(marked_sites(signs), MOST_RANGES)


def _findings(fit: Posterior) -> list[str]:
    lines = []
    for term in (t.name for t in fit.layout.terms[1:] if not fit.layout.is_random(t)):
        where, parts = where_found(fit, term), differs_in(fit, term)
        if where:
            lines.append(f"{term} matters {where}." + f" It differs {parts}." * bool(parts))
        elif parts:
            lines.append(f"{term} differs {parts}, though no one site shows that it matters.")
    return lines


def _terms(fit: Posterior) -> pd.DataFrame:
    table = fit.table()
    limits = zip(table["sd_lower"], table["sd_upper"], strict=True)
    columns = {
        "df": table["df"],
        "sd": table["sd"].map(_figure),
        "95% interval": [f"{_figure(lower)} to {_figure(upper)}" for lower, upper in limits],
        "variance": table["variance_share"].map(_percent),
        "sites not zero": table["nonzero_share"].map(_percent),
    }
    if table["level_sd"].notna().any():
        columns |= {f"{part} sd": table[f"{part}_sd"].map(_figure) for part in ("level", "shape")}
    return pd.DataFrame(columns, index=table.index).rename_axis(None)


def _figure(value: float) -> str:
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 99.95 <= value < 1e7 else f"{value:#.3g}"


def _percent(share: float) -> str:
    return "" if pd.isna(share) else f"{share:.1%}"
