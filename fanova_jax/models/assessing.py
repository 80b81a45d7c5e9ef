"""The questions that need a fit's model as well as its draws. Each loads JAX on first use."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from fanova_jax.errors import InputError
from fanova_jax.posterior.checks.envelopes import Envelope, check_table
from fanova_jax.posterior.export import arviz_groups, to_container
from fanova_jax.posterior.summary import Posterior

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Assessed(Posterior):
    """The part of `Fit` that predicts, chooses among terms, and checks."""

    @property
    def model(self) -> Any:
        raise NotImplementedError

    def predict(self, new: Any, kind: str = "mean", *, seed: int = 0) -> xr.DataArray:
        """Draws (chain, draw, row) for the rows of a table, or of a dict of columns.

        A row's draws do not depend on the other rows. A factor that is left out is averaged over,
        and an `Independent` factor may take new levels. Point patterns are predicted for the
        column "area", or without it for an area of one.

        Args:
            new: the domain's columns, any factors, and the columns of the trend and the offset.
            kind: "mean", the expected response; "observation", the response of a new unit, which
                rows with the same factors and unit columns share; or "link", the sum of the terms.
            seed: for what the draws leave open, such as a new unit.
        """
        from fanova_jax.models.predicting import predict

        return predict(self, new, kind, seed)

    def effect(self, term: str, *, at: Any = None) -> xr.DataArray:
        """Draws of one term on the link scale: a read-only view, or joint draws at the sites `at`.

        "residual" has dimensions (chain, draw, unit, site). For a Gaussian response it is
        y − offset − fitted, computed on each call, and NaN where nothing was observed.
        """
        if at is None:
            return super().effect(term)
        name = self._find(term, [*self.terms, "residual"])
        return self._at(at, [name]).draws.effects[name]

    def cell_mean(self, *, at: Any = None) -> xr.DataArray:
        """The sum of the terms for each cell, on the link scale, without slopes and smooths."""
        if at is None:
            return super().cell_mean()
        return self._at(
            at, [t.name for t in self.layout.terms if not (t.slope or t.smooth)]
        ).cell_mean()

    def inclusion(
        self, *, details: bool = False, submodels: bool = False, draws: int | None = None
    ) -> Any:
        """Each term's posterior probability of being there at all, as a Series.

        All submodels that respect hierarchy are equally likely beforehand. For counts this runs
        the sampler once more.

        Args:
            details: give a table, with the Monte Carlo error, and the probabilities under priors
                of the scales that are half and twice as wide.
            submodels: give that table for the submodels, and not for the terms.
            draws: how many to estimate them from.
        """
        from fanova_jax.models.including import inclusion_tables

        if draws not in self._inclusions:
            self._inclusions[draws] = inclusion_tables(self, draws)
        table = self._inclusions[draws][bool(submodels)].copy()
        return table if details or submodels else table["probability"]

    def checks(self) -> pd.DataFrame:
        """Whether the data look like the model's replicates: a `p_value` for each check."""
        return check_table(self._checks)

    def plot_checks(self) -> "Figure":
        """The data beside prior and posterior replicates: values, residuals and pairs of points."""
        from fanova_jax.display.checks import plot_checks

        return plot_checks(self._checks)

    def to_arviz(self, log_likelihood: bool | None = None) -> Any:
        """The draws in the installed ArviZ's own container. A term "a" is "a.effect" there.

        The log likelihood is by unit, as in `fj.compare`. By default it is there unless it would
        take minutes, or the fit has no model.
        """
        from fanova_jax.models.comparison import log_likelihood_groups

        groups = arviz_groups(self.draws)
        if log_likelihood is None or log_likelihood:
            groups |= log_likelihood_groups(self, insist=bool(log_likelihood))
        return to_container(groups)

    def _at(self, sites: Any, names: list[str]) -> Posterior:
        from fanova_jax.models.predicting import refine

        return Posterior(refine(self, names, sites))

    def _checks_or_reason(self) -> list[Envelope] | str:
        try:
            return self._checks
        except InputError as error:
            return str(error)

    @cached_property
    def _checks(self) -> list[Envelope]:
        from fanova_jax.models.checking import run_checks

        return run_checks(self)

    @cached_property
    def _inclusions(self) -> dict[int | None, tuple[pd.DataFrame, pd.DataFrame]]:
        return {}
