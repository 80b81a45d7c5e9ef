"""What a sampler leaves behind: labelled draws, and the facts needed to read them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import xarray as xr
from jaxtyping import Float

from fanova_jax.design.structure import Layout


@dataclass(frozen=True, eq=False)
class Draws:
    """Posterior draws of one model.

    Attributes:
        layout: the data.
        effects: for each term of the layout, draws with dimensions (chain, draw, *factors, site).
            Combinations of nested levels that do not exist are NaN. A slope term is per unit of
            its covariate, which enters centred on its mean over the units. A smooth term's last
            dimension holds knots of its covariate, between which it is linear. Models that sample
            them also have "residual" (chain, draw, unit, site) and "unit" (chain, draw, unit),
            each unit's own field and level.
        degrees_of_freedom: the number of independent functions in each term.
        hyperparameters: one variable (chain, draw, ...) for each free parameter, with trend
            coefficients as "trend.<column>".
        row_trend: for each trend coefficient that "mean" does not hold, its column at the observed
            rows. "mean" holds such a column's average, so these are centred.
        sample_stats: (chain, draw) variables under ArviZ's names: "lp", "acceptance_rate", and
            where the sampler has them "diverging", "energy", "n_steps" and "step_size".
        family: "gaussian", or the name of another family.
        link: "identity", "log" or "logit".
        description: the model in words, as `print(model)` gives it.
        doubts: reasons, each with its remedy, not to trust the fit, beyond what the draws show.
        notes: approximations in use, and other things to know.
        run: method, seed, chains, draws, warmup, thinning and seconds, as plain JSON values.
        extras: further labelled arrays that a kind of model needs, such as a Cox model's areas.
    """

    layout: Layout
    effects: dict[str, xr.DataArray]
    degrees_of_freedom: dict[str, int]
    hyperparameters: xr.Dataset
    row_trend: dict[str, Float[np.ndarray, " row"]]
    sample_stats: xr.Dataset
    family: str
    link: str
    description: str
    doubts: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    run: dict[str, Any] = field(default_factory=dict)
    extras: dict[str, xr.DataArray] = field(default_factory=dict)
