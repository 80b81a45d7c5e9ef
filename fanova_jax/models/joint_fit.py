"""A fitted joint model of several types of point."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.models.cox_fit import CoxFit
from fanova_jax.posterior.joint import JointPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFit(JointPosterior, CoxFit):
    """What `JointCox.fit()` returns. Print it for the parameters and whether to trust them."""

    def plot_link(self, **options: Any) -> "Figure":
        """The link function of each target, with pointwise and simultaneous bands."""
        return _figures().plot_link(self, **options)

    def plot_cross_correlation(self, **options: Any) -> "Figure":
        """Each pair of types' cross-correlation function, with bands."""
        return _figures().plot_cross_correlation(self, **options)

    def plot_pair_correlation(self, **options: Any) -> "Figure":
        """Each pair of types' cross pair-correlation function, with bands."""
        return _figures().plot_pair_correlation(self, **options)

    def plot_fields(self, **options: Any) -> "Figure":
        """Each Gaussian field, as a curve with bands or as a map."""
        return _figures().plot_fields(self, **options)

    def _functions_at(self, distance: np.ndarray) -> dict[str, xr.DataArray]:
        return self.model.labeller.functions_of(self.draws.hyperparameters, distance)

    def _title(self) -> str:
        return f"{self.draws.extras['link'].attrs['name']} link, {super()._title()}"

    def _printed_tables(self) -> list[pd.DataFrame]:
        table = self.table().map(lambda value: f"{value:#.3g}".rstrip("."))
        columns = {
            "mean": table["mean"],
            "sd": table["sd"],
            "95% interval": table["lower"] + " to " + table["upper"],
            "highest density": table["hdi_lower"] + " to " + table["hdi_upper"],
        }
        return [pd.DataFrame(columns).rename_axis(None)]


def _figures() -> Any:
    """Matplotlib is slow to import, so it waits for the first figure."""
    from fanova_jax.display import joint

    return joint
