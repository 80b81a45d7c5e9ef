"""A fitted model: its answers, figures, report and file."""

import warnings
from dataclasses import replace
from html import escape
from textwrap import fill
from typing import TYPE_CHECKING, Any

import pandas as pd

from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.models.assessing import Assessed
from fanova_jax.models.recipe import UnsavableError, decode_model, encode_model, own_classes
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.files import PathLike, atomic_path, check_target
from fanova_jax.posterior.storage import Stored, library_versions, read_fit, write_fit

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_WITHOUT_MODEL = (
    "Without its model, a saved fit gives its effects, table, figures and report, but cannot "
    "predict, check or refit. For that, build the model again and use type(fit)(fit.draws, model)."
)


class Fit(Assessed):
    """What `model.fit()` returns. Print it for the ANOVA table and whether to trust it."""

    def __init__(self, draws: Draws, model: Any) -> None:
        super().__init__(draws)
        self._model = model
        self._stored: Stored | None = None

    @property
    def model(self) -> Any:
        """The model that was fitted. A loaded fit builds it again on first use."""
        if self._model is None:
            if self._stored is None or self._stored.recipe is None:
                raise InputError(_WITHOUT_MODEL)
            self._model = decode_model(self._stored.recipe)
        return self._model

    def save(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the draws, the data and the model to one netCDF file, which `load` reads."""
        check_target(path, overwrite)
        write_fit(path, self._stored or self._to_store(), overwrite)

    def report(self, path: PathLike, overwrite: bool = False) -> None:
        """Write the table, verdict, figures and checks to one self-contained HTML file."""
        from fanova_jax.display.report import render_report

        with atomic_path(path, overwrite) as temporary:
            temporary.write_text(render_report(self, self._checks_or_reason()), encoding="utf-8")

    def check_approximation(self, draws: int = 50) -> pd.DataFrame:
        """What a finer solver changes: twice the neighbours, or twice the padding and basis.

        For each hyperparameter and term, `shift` is the change of the posterior mean in posterior
        sds (a root mean square over a term's entries), and `sd_ratio` that of the sd. A Gaussian
        model is evaluated again at `draws` of the fit's draws; any other is fitted again.
        """
        from fanova_jax.models.approximation import check_approximation

        return check_approximation(self, draws)

    def plot_effects(self, term: str | list[str] | None = None, **options: Any) -> "Figure":
        """Each level of a term, or of all terms, with pointwise and simultaneous bands."""
        return _figures().plot_effects(self, term, **options)

    def plot_probability(self, term: Any, **options: Any) -> "Figure":
        """The probability that a term, or draws such as a contrast's, is below zero."""
        return _figures().plot_probability(self, term, **options)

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
        verdict, lines = self.verdict, [self._title(), ""]
        for table in self._printed_tables():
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
            f"{''.join(table.to_html(border=0) for table in self._printed_tables())}"
            f"<p><b>{escape(verdict.headline)}</b></p><ul>{''.join(items)}</ul></div>"
        )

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
            warnings.warn(message, FanovaWarning, stacklevel=3)
        return Stored(draws, kind.__name__, recipe, library_versions())

    def _title(self) -> str:
        layout = self.layout
        chains, draws, _ = self.draws.effects["mean"].shape
        return (
            f"{layout.response} over {', '.join(layout.over)} ({self.draws.family}): "
            f"{_count(len(layout.units), 'unit')}, {_count(len(layout.sites), 'site')}, "
            f"{_count(chains, 'chain')} of {_count(draws, 'draw')}"
        )

    def _printed_tables(self) -> list[pd.DataFrame]:
        """The terms, and the coefficients unless they are only an intercept beside those."""
        terms, found = self._printed_terms(), self.coefficients()
        tables = [terms] if len(terms) else []
        if len(found.index.difference(["Intercept"])) or (len(found) and not tables):
            found = found.map(lambda value: f"{value:#.4g}".rstrip("."))
            found["95% interval"] = found.pop("lower") + " to " + found.pop("upper")
            tables.append(found.rename_axis(index=None, columns="coefficient"))
        return tables

    def _printed_terms(self) -> pd.DataFrame:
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
    return next(
        (c for c in own_classes("models") if issubclass(c, Fit) and c.__name__ == name), None
    )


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
