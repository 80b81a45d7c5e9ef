"""A fitted model: its answers, figures, report and file."""

from html import escape
from textwrap import fill
from typing import TYPE_CHECKING, Any

import pandas as pd

from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.files import PathLike, atomic_path
from fanova_jax.posterior.summary import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(Posterior):
    """What `model.fit()` returns. Print it for the ANOVA table and whether to trust it."""

    def __init__(self, draws: Draws, model: Any) -> None:
        super().__init__(draws)
        self._model = model

    @property
    def model(self) -> Any:
        """The model that was fitted."""
        return self._model

    def report(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table, the verdict and the figures to one self-contained HTML file."""
        from fanova_jax.display.report import render_report

        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(render_report(self), encoding="utf-8")

    def plot_effects(self, term: str, **options: Any) -> "Figure":
        """Each level of a term, with pointwise and simultaneous bands."""
        return _figures().plot_effects(self, term, **options)

    def plot_cell_means(self, **options: Any) -> "Figure":
        """Each cell's mean, over its data."""
        return _figures().plot_cell_means(self, **options)

    def plot_finite_sd(self, **options: Any) -> "Figure":
        """The finite-population sd of each term and of the residual."""
        return _figures().plot_finite_sd(self, **options)

    def plot_sd_ratio(self, a: str, b: str = "residual", **options: Any) -> "Figure":
        """The ratio of term `a`'s finite-population sd to term `b`'s."""
        return _figures().plot_sd_ratio(self, a, b, **options)

    def plot_exceedance(self, a: str, b: str = "residual", **options: Any) -> "Figure":
        """The probability that term `a`'s finite-population sd exceeds term `b`'s."""
        return _figures().plot_exceedance(self, a, b, **options)

    def plot_contrast(self, factor: str, a: Any, b: Any, **options: Any) -> "Figure":
        """Level `a` minus level `b` of a factor, and where they credibly differ."""
        return _figures().plot_contrast(self, factor, a, b, **options)

    def __repr__(self) -> str:
        table, verdict = self._printed_table(), self.verdict
        lines = [self._title(), ""]
        if len(table):
            lines += [table.to_string(), ""]
        lines.append(fill(verdict.headline, 100))
        for label, texts in [("Problem", verdict.problems), ("Note", verdict.notes)]:
            lines += [fill(f"{label}: {text}", 100, subsequent_indent="  ") for text in texts]
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        verdict = self.verdict
        items = [f"<li><b>Problem:</b> {escape(text)}</li>" for text in verdict.problems]
        items += [f"<li>Note: {escape(text)}</li>" for text in verdict.notes]
        # The classes keep a notebook from reading dollar signs in names as mathematics.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{escape(self._title())}</p>'
            f"{self._printed_table().to_html(border=0)}"
            f"<p><b>{escape(verdict.headline)}</b></p><ul>{''.join(items)}</ul></div>"
        )

    def _title(self) -> str:
        layout = self.layout
        chains, draws, _ = self.draws.effects["mean"].shape
        return (
            f"{layout.response} over {', '.join(layout.over)} ({self.draws.family}): "
            f"{_count(len(layout.units), 'unit')}, {_count(len(layout.sites), 'site')}, "
            f"{_count(chains, 'chain')} of {_count(draws, 'draw')}"
        )

    def _printed_table(self) -> pd.DataFrame:
        table = self.table()
        limits = zip(table["sd_lower"], table["sd_upper"], strict=True)
        columns = {
            "df": table["df"],
            "sd": table["sd"].map(_figure),
            "95% interval": [f"{_figure(lower)} to {_figure(upper)}" for lower, upper in limits],
            "variance": table["variance_share"].map(_percent),
            "sites not zero": table["nonzero_share"].map(_percent),
        }
        return pd.DataFrame(columns, index=table.index).rename_axis(None)


def _figures() -> Any:
    """Matplotlib is slow to import, so it waits for the first figure."""
    from fanova_jax.display import figures

    return figures


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 99.95 <= value < 1e7 else f"{value:#.3g}"


def _percent(share: float) -> str:
    return "" if pd.isna(share) else f"{share:.1%}"
