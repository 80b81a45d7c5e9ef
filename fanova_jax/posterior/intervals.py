"""A table of parameters, with equal-tailed and highest-density intervals."""

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float

from fanova_jax.posterior.bands import band

COLUMNS = ("mean", "sd", "lower", "upper", "hdi_lower", "hdi_upper")


def highest_density(draws: Float[np.ndarray, " sample"], prob: float) -> tuple[float, float]:
    """The shortest interval that holds the share `prob` of the draws (Chen and Shao 1999)."""
    ordered = np.sort(draws)
    inside = max(1, int(np.ceil(prob * len(ordered) - 1e-9)))
    start = int(np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]))
    return ordered[start], ordered[start + inside - 1]


def parameter_table(parameters: xr.Dataset, prob: float) -> pd.DataFrame:
    """A row for each entry that varies, such as "link.slope" or "trend.Intercept[oak]"."""
    rows = {}
    for name, variable in parameters.items():
        limits, values = band(variable, prob, simultaneous=False), variable.to_numpy()
        for index in np.ndindex(values.shape[2:]):
            draws = values[(..., *index)].ravel()
            if index and np.ptp(draws) == 0:
                continue
            places = zip(variable.dims[2:], index, strict=True)
            labels = [variable[d].values[i] if d in variable.coords else i + 1 for d, i in places]
            label = f"{name}[{', '.join(map(str, labels))}]" if index else name
            tails = [limits[end].to_numpy()[index] for end in ("lower", "upper")]
            rows[label] = [draws.mean(), draws.std(ddof=1), *tails, *highest_density(draws, prob)]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(COLUMNS))
    return table.rename_axis("parameter")
