"""The simulated experiment of `fanova demo`: crop height by fertiliser and irrigation."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.display.figures.truth import store_truth

FORMULA = "height_cm ~ fertiliser * irrigation"
LEVELS = {"fertiliser": ["compost", "mineral", "none"], "irrigation": ["drip", "rain"]}
WEEKS = np.arange(1, 21)
PLOTS = 5


def simulate(seed: int) -> tuple[pd.DataFrame, dict[str, xr.DataArray]]:
    """The data, and the true terms from which they came.

    Mineral fertiliser acts early and compost late. Irrigation helps in a dry spell, and helps the
    plots with mineral fertiliser most. Each plot adds a smooth deviation, each reading noise.
    """
    week = xr.DataArray(WEEKS, coords={"week": WEEKS})

    def by(factor: str, *weights: float) -> xr.DataArray:
        return xr.DataArray(np.array(weights), coords={factor: LEVELS[factor]})

    def rise(middle: float, width: float) -> xr.DataArray:
        return 1 / (1 + np.exp((middle - week) / width))

    dry_spell = np.exp(-(((week - 12) / 3.5) ** 2))
    water = by("irrigation", 1, -1)
    truth: dict[str, Any] = {
        "mean": 15 + 70 * rise(9, 2.5),
        "fertiliser": by("fertiliser", -2, 7, -5) * rise(5, 1.3)
        + by("fertiliser", 8, -5, -3) * rise(14, 1.6),
        "irrigation": water * 5 * dry_spell,
        "fertiliser:irrigation": by("fertiliser", -0.5, 3, -2.5) * water * dry_spell,
    }
    plots = xr.DataArray(np.zeros(PLOTS), coords={"plot": np.arange(1, PLOTS + 1)})
    height = (sum(truth.values()) + plots).transpose(*LEVELS, "plot", "week")
    rng = np.random.default_rng(seed)
    apart = np.sqrt(3) * np.abs(WEEKS[:, None] - WEEKS) / 5
    covariance = 2.0**2 * (1 + apart) * np.exp(-apart) + 0.8**2 * np.eye(len(WEEKS))
    height += rng.normal(size=height.shape) @ np.linalg.cholesky(covariance).T
    return height.round(2).to_dataframe("height_cm").reset_index(), truth


def labelled(fit: Any, truth: dict[str, xr.DataArray]) -> Any:
    """The fit, saying wherever it goes that it is of simulated data, and carrying their truth."""
    note = "These data are simulated. The dashed orange lines in the report are the truth."
    draws = replace(store_truth(fit.draws, truth), notes=(note, *fit.draws.notes))
    return type(fit)(draws, fit.model)
