"""A fitted ANOVA of point patterns."""

import xarray as xr

from fanova_jax.models.fit import Fit
from fanova_jax.posterior.intensity import cell_intensity, pattern_intensity


class CoxFit(Fit):
    """What `CoxAnova.fit()` returns: a `Fit` of the log intensity, and the intensity itself."""

    def intensity(self, patterns: bool = False) -> xr.DataArray:
        """Points per unit of the data's own length, area or volume, covariates included.

        The dimensions are (chain, draw, *factors, site): the mean intensity of a pattern in each
        cell of the design. Times the cells' areas, it sums to about the mean count of that cell's
        patterns; exp(cell_mean()) is the median pattern's, which is lower.

        With `patterns`, they are (chain, draw, unit, site): each pattern's own intensity, with its
        level and its residual field, and NaN outside its window.
        """
        if patterns:
            return pattern_intensity(self.draws)
        return cell_intensity(self.draws, self.cell_mean())
