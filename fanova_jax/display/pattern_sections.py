"""What the report of an ANOVA of point patterns adds to the standard one."""

from collections.abc import Iterator
from functools import partial

from fanova_jax.display.batches import most_panels
from fanova_jax.display.blocks import Block, Chart, Section
from fanova_jax.display.effects import plot_effects, plot_probability
from fanova_jax.display.intensities import plot_intensity, plot_mark_function, plot_profiles
from fanova_jax.display.patterns import plot_points, plot_replicates
from fanova_jax.display.sections import MOST_PANELS
from fanova_jax.display.windows import Frame
from fanova_jax.posterior.marks import with_marks
from fanova_jax.posterior.predictor import unit_effects
from fanova_jax.posterior.summary import Posterior

MOST_TERMS = 3


def pattern_sections(fit: Posterior, standard: dict[str, Section]) -> dict[str, Section]:
    """The points and the intensity come before the effects, and replace the cell means."""
    points = Chart(
        partial(plot_points, fit),
        "The model sees only the counts. Structure within the cells needs a finer grid.",
    )
    replicates = Chart(
        partial(plot_replicates, fit, most=MOST_PANELS),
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
        sections |= {own: Section(title, list(parts)) for own, title, parts in after.get(key, [])}
    return {key: section for key, section in sections.items() if key != "cells"}


def _intensity(fit: Posterior) -> Iterator[Block]:
    domain = Frame(fit.draws).sites
    yield Chart(
        partial(plot_intensity, fit, most=min(MOST_PANELS, most_panels(domain))),
        "The expected density of points in a pattern of each kind, with its covariates and marks.",
    )
    if not domain.is_curve:
        yield Chart(
            partial(plot_profiles, fit, most=6),
            "Straight cuts through those maps. The dark band holds the intensity in any one cell "
            "with 95% probability, and the light band in all the cells of the cuts at once.",
        )


def _largest_terms(fit: Posterior) -> list[str]:
    """The terms with factors, and without a covariate, that explain most."""
    terms = [t.name for t in fit.layout.terms if t.factors and not t.smooth and not t.slope]
    kept = fit.table()["variance_share"].loc[terms].nlargest(MOST_TERMS).index if terms else ()
    return [term for term in terms if term in kept]


def _probabilities(fit: Posterior) -> Iterator[Block]:
    most = min(MOST_PANELS, most_panels(Frame(fit.draws).sites))
    for term in _largest_terms(fit):
        yield Chart(
            partial(plot_probability, fit, term, most=most),
            f"Near 1, {term} credibly lowers the intensity, and near 0 it raises it. Among many "
            "cells some will look so by chance; the marked joint region allows for that.",
        )


def _marks(fit: Posterior) -> Iterator[Block]:
    name = next((term.smooth for term in fit.layout.terms if term.smooth), None)
    if name is None:
        return
    yield Chart(
        partial(plot_mark_function, fit, most=MOST_PANELS),
        f"What the local value of {name} adds to the log intensity, with all its terms summed. A "
        "flat line means that it says nothing of how many points there are.",
    )
    most = min(MOST_PANELS, most_panels(Frame(fit.draws).sites))
    yield Chart(
        lambda: plot_effects(
            Posterior(with_marks(fit.draws)),
            _largest_terms(fit) or "mean",
            most=most,
        ),
        f"The spatial part summed with that of {name}, at the values that were observed.",
    )
