"""A fitted ANOVA of point patterns."""

from typing import TYPE_CHECKING, Any

import xarray as xr

from fanova_jax.errors import InputError
from fanova_jax.models.fit import Fit
from fanova_jax.posterior.intensity import cell_intensity, pattern_intensity
from fanova_jax.posterior.marks import mark_function, with_marks
from fanova_jax.posterior.summary import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class CoxFit(Fit):
    """What `CoxAnova.fit()` returns: a `Fit` of the log intensity, and the intensity itself."""

    def intensity(self, patterns: bool = False) -> xr.DataArray:
        """Points per unit of the data's own length, area or volume, covariates included.

        The dimensions are (chain, draw, *factors, site): the mean intensity of a pattern in each
        cell of the design. Times the cells' areas, it sums to about the mean count of that cell's
        patterns; exp(cell_mean()) is the median pattern's, which is lower. Judge whether levels
        differ by `contrast`, which pools them as the model does.

        With `patterns`, they are (chain, draw, unit, site): each pattern's own intensity, with its
        level and its residual field, and NaN outside its window.
        """
        if patterns:
            return pattern_intensity(self.draws)
        return cell_intensity(self.draws, self.cell_mean())

    def effect(self, term: str, *, marks: bool = False, at: Any = None) -> xr.DataArray:
        """Draws of one term of the log intensity.

        With `marks`, a term over the sites is summed with its twin over the marks, which is
        averaged over the patterns that have the term's levels. `at` gives other sites.
        """
        if marks and at is not None:
            raise InputError("Marks are known only in the data's cells. Leave out `marks` or `at`.")
        return self._summed().effect(term) if marks else super().effect(term, at=at)

    def contrast(self, factor: str, a: Any, b: Any, *, marks: bool = False) -> xr.DataArray:
        """Level `a` minus level `b`, a log ratio of intensities. `marks` is as for `effect`."""
        return Posterior.contrast(self._summed() if marks else self, factor, a, b)

    def mark_function(self) -> xr.DataArray:
        """The sum of the terms over the marks in each cell: (chain, draw, *factors, mark)."""
        return mark_function(self.draws)

    def plot_effects(
        self, term: str | list[str] | None = None, *, marks: bool = False, **options: Any
    ) -> "Figure":
        """Each level of a term, or of all terms. `marks` is as for `effect`."""
        from fanova_jax.display.effects import plot_effects

        return plot_effects(self._summed() if marks else self, term, **options)

    def plot_points(self, **options: Any) -> "Figure":
        """Each pattern's points over the counts of its cells."""
        from fanova_jax.display.patterns import plot_points

        return plot_points(self, **options)

    def plot_replicates(self, **options: Any) -> "Figure":
        """Each pattern's own level, with its interval."""
        from fanova_jax.display.patterns import plot_replicates

        return plot_replicates(self, **options)

    def plot_intensity(self, **options: Any) -> "Figure":
        """The intensity of each cell of the design, or with `patterns=True` of each pattern."""
        from fanova_jax.display.intensities import plot_intensity

        return plot_intensity(self, **options)

    def plot_profiles(self, term: Any = None, **options: Any) -> "Figure":
        """Straight cuts, with bands, through the intensity, a term, or draws over the sites."""
        from fanova_jax.display.intensities import plot_profiles

        return plot_profiles(self, term, **options)

    def plot_mark_function(self, **options: Any) -> "Figure":
        """What the marks add to the log intensity in each cell of the design."""
        from fanova_jax.display.intensities import plot_mark_function

        return plot_mark_function(self, **options)

    def report_sections(self, sections: dict[str, Any]) -> dict[str, Any]:
        """The report's sections, with those of point patterns among the standard ones."""
        from fanova_jax.display.pattern_sections import pattern_sections

        return pattern_sections(self, sections)

    def _summed(self) -> Posterior:
        return Posterior(with_marks(self.draws))
