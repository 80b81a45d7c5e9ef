"""A model in words: its terms, priors and solver, and what it approximates."""

from textwrap import fill

import numpy as np

from fanova_jax.design.structure import Layout
from fanova_jax.effects.terms import Specification
from fanova_jax.kernels.parameters import describe, free_parameters


def describe_model(
    title: str, layout: Layout, spec: Specification, names: tuple[str, ...], lines: dict[str, str]
) -> str:
    """`names` are the trend's coefficients, and `lines` further lines by their label."""
    rows = {
        term.name: f"{term.contrasts} × {term.kernel}" + _unknowns(term.root)
        for term in (*spec.terms, *spec.smooths)
    }
    rows |= {
        name: str(kernel)
        for name, kernel in [("unit", spec.level), ("residual", spec.residual)]
        if kernel
    }
    spreads = np.sqrt((spec.trend.transform**2).sum(axis=1))
    priors = [
        f"{n} ~ Normal({m:.4g}, {s:.4g})"
        for n, m, s in zip(names, spec.trend.centre, spreads, strict=True)
    ]
    rows |= {"trend": ", ".join(priors) or "none"} | lines
    if spec.replicates:
        rows["replicates"] += _unknowns(spec.replicates)
    size = f"{len(layout.y):,} rows: {len(layout.units):,} units at {len(layout.sites):,} sites"
    return table_of_lines(f"{title}, over {', '.join(layout.over)}; {size}", rows)


def table_of_lines(title: str, rows: dict[str, str]) -> str:
    width = max(map(len, rows)) + 4
    lines = [
        fill(text, 120, initial_indent=f"  {label}".ljust(width), subsequent_indent=" " * width)
        for label, text in rows.items()
    ]
    return "\n".join([title, *lines])


def _unknowns(root: object) -> str:
    return "".join(f"; {name} ~ {describe(free)}" for name, free in free_parameters(root).items())


def design_notes(layout: Layout, spec: Specification) -> list[str]:
    """How covariates enter, where a reader of the results could not guess it."""
    notes = [
        f"slope({name}) multiplies {name} less its mean, {layout.units[name].mean():.6g}."
        for name in dict.fromkeys(term.slope for term in layout.terms if term.slope)
    ]
    for smooth in spec.smooths[:1]:
        if not np.isin(smooth.hats, (0, 1)).all():
            notes.append(
                f"Smooth terms are linear between {len(smooth.knots)} even knots. If their length "
                f"is under {2 * np.diff(smooth.knots)[0]:.3g}, transform the covariate so that its "
                "values spread evenly."
            )
    return notes
