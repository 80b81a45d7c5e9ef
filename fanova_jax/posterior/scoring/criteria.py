"""From log densities of left-out groups to scores, and from several fits' scores to a table."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from fanova_jax.inference.pareto import RELIABLE_K, smoothed_weights

Logs = Float[np.ndarray, "draw group"]


def log_mean(logs: Logs) -> Float[np.ndarray, " group"]:
    return logsumexp(logs, axis=0) - np.log(len(logs))


def group_scores(logs: Logs, at_mean: Float[np.ndarray, " group"]) -> pd.DataFrame:
    """A row for each group. `at_mean` is the log density at the draws' mean.

    PSIS-LOO and WAIC follow Vehtari, Gelman and Gabry (2017), DIC Spiegelhalter and others (2002),
    and the CPO is the harmonic mean of the density.
    """
    loo, shapes = np.empty((2, logs.shape[1]))
    for group, own in enumerate(logs.T):
        weights, shapes[group] = smoothed_weights(-own)
        loo[group] = np.logaddexp.reduce(weights + own)
    within = log_mean(logs)
    columns = {
        "elpd": loo,
        "p_loo": within - loo,
        "waic": -2 * (within - logs.var(axis=0, ddof=1)),
        "dic": -2 * (2 * logs.mean(axis=0) - at_mean),
        "log_cpo": -log_mean(-logs),
        "pareto_k": shapes,
        "high_k": shapes > min(RELIABLE_K, 1 - 1 / np.log10(max(len(logs), 100))),
    }
    return pd.DataFrame(columns)


def ranking(scores: Mapping[Any, pd.DataFrame]) -> pd.DataFrame:
    """The best fit first. The tables' rows must be the same groups in the same order."""
    best = max((own["elpd"].to_numpy() for own in scores.values()), key=np.sum)
    rows = []
    for own in scores.values():
        elpd = own["elpd"].to_numpy()
        row = {"elpd": elpd.sum(), "se": _error(elpd)}
        row |= {"elpd_diff": (elpd - best).sum(), "se_diff": _error(elpd - best)}
        row |= {name: own[name].sum() for name in ("p_loo", "waic", "dic", "log_cpo")}
        rows.append(row | {"pareto_k": own["pareto_k"].max(), "high_k": int(own["high_k"].sum())})
    table = pd.DataFrame(rows, index=pd.Index(list(scores), name="fit", tupleize_cols=False))
    return table.sort_values("elpd", ascending=False, kind="stable")


def _error(values: np.ndarray) -> float:
    """The standard error of a sum over groups."""
    return float(np.sqrt(len(values) * values.var(ddof=1)))
