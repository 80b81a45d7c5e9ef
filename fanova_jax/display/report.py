"""One self-contained HTML page about a fit."""

from collections.abc import Sequence
from html import escape
from importlib.resources import files

from fanova_jax import __version__
from fanova_jax.display.checks import checks_section
from fanova_jax.display.joint_sections import joint_sections
from fanova_jax.display.sections import standard_sections
from fanova_jax.display.truth import stored_truth
from fanova_jax.posterior.checks.envelopes import Envelope
from fanova_jax.posterior.joint import JointPosterior
from fanova_jax.posterior.summary import Posterior

# The page needs nothing from outside and runs nothing, and tells the browser to hold it to that.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def render_report(fit: Posterior, checks: Sequence[Envelope] | str | None = None) -> str:
    """The verdict and the table, then the figures, the checks, the diagnostics and the model.

    A kind of fit changes its report with a method `report_sections(sections)`, which is given the
    standard dict of `blocks.Section` and returns the dict to show.
    """
    layout, kind = fit.layout, "Bayesian functional ANOVA"
    if isinstance(fit, JointPosterior):
        sections, kind = joint_sections(fit), "Interacting point processes"
    else:
        sections = standard_sections(fit)
        if hasattr(fit, "report_sections"):
            sections = fit.report_sections(sections)
    if checks is not None:
        last = {key: sections.pop(key) for key in ("diagnostics", "model") if key in sections}
        sections |= {"checks": checks_section(checks)} | last
    shown = {escape(key): section for key, section in sections.items() if section.blocks}
    links = "".join(f'<a href="#{key}">{escape(s.title)}</a>' for key, s in shown.items())
    body = "\n".join(
        f'<section id="{key}"><h2>{escape(section.title)}</h2>\n'
        + "\n".join(block.html() for block in section.blocks)
        + "</section>"
        for key, section in shown.items()
    )
    title = escape(f"{layout.response} over {', '.join(layout.over)}")
    if stored_truth(fit.draws):
        title = f"Simulated data: {title}"
    sizes = {"observation": len(layout.y), "unit": len(layout.units), "site": len(layout.sites)}
    sizes |= {f"{name} level": len(levels) for name, levels in layout.levels.items()}
    facts = " · ".join(f"{size:,} {noun}{'s' * (size != 1)}" for noun, size in sizes.items())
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
