"""A fitted joint model of several types of point."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.errors import InputError
from fanova_jax.models.cox_fit import CoxFit
from fanova_jax.posterior.joint import JointPosterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class JointFit(JointPosterior, CoxFit):
    """What `JointCox.fit()` returns. Print it for the parameters and whether to trust them."""

    def cross_correlation(self, a: Any = None, b: Any = None, distance: Any = None) -> xr.DataArray:
        """Corr(log λ_a(s), log λ_b(s + d)) without unstructured effects: (chain, draw, distance).

        By default, of the first two types. The distance d runs along the first axis of `over`.
        """
        return self._function("cross_correlation", a, b, distance)

    def pair_correlation(self, a: Any = None, b: Any = None, distance: Any = None) -> xr.DataArray:
        """E λ_a(s) λ_b(s + d) / (E λ_a E λ_b), with arguments as for `cross_correlation`.

        Above 1, a point of type `a` makes one of type `b` at that distance more likely.
        """
        return self._function("pair_correlation", a, b, distance)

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

    def _function(self, name: str, a: Any, b: Any, distance: Any) -> xr.DataArray:
        if distance is None:
            return self._of_pair(self.draws.extras[name], a, b).rename(name)
        distances = pd.to_numeric(np.ravel(distance), errors="coerce").astype(float)
        if not len(distances) or not np.isfinite(distances).all():
            raise InputError(f"distance must be one or more finite numbers, not {distance!r}.")
        functions = self.model.labeller.functions_of(self.draws.hyperparameters, distances)
        return self._of_pair(functions[name], a, b).rename(name)

    def _title(self) -> str:
        return f"{self.draws.extras['link'].attrs['name']} link, {super()._title()}"

    def _printed_table(self) -> pd.DataFrame:
        table = self.table().map(lambda value: f"{value:#.3g}".rstrip("."))
        columns = {
            "mean": table["mean"],
            "sd": table["sd"],
            "95% interval": table["lower"] + " to " + table["upper"],
            "highest density": table["hdi_lower"] + " to " + table["hdi_upper"],
        }
        return pd.DataFrame(columns).rename_axis(None)


def _figures() -> Any:
    """Matplotlib is slow to import, so it waits for the first figure."""
    from fanova_jax.display import joint

    return joint
