"""A statistic of the data, as a function, against its replicates."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

REPLICATES, FLAG, BINS = 199, 0.01, 14


class Envelope(NamedTuple):
    """One check.

    Attributes:
        observed: with a row for each replicate if it depends on the draw, and else with one.
        problem: what it means, and the remedy, if the data lie outside.
        axis: "linear", "counts" for a nearly logarithmic one, or "dates".
    """

    name: str
    xlabel: str
    ylabel: str
    x: Float[np.ndarray, " x"]
    observed: Float[np.ndarray, "#replicate x"]
    replicates: Float[np.ndarray, "replicate x"]
    p_value: float
    problem: str
    axis: str = "linear"

    @property
    def flagged(self) -> bool:
        return self.p_value <= FLAG


def p_value(observed: np.ndarray, replicates: np.ndarray) -> float:
    """How often a replicate strays as far as the data, by the largest studentised deviation.

    The data count among the replicates, which makes the test exact (Myllymäki and others 2017).
    """
    pooled = np.vstack([observed.mean(axis=0), replicates])
    centre, sd = pooled.mean(axis=0), pooled.std(axis=0)
    sd = np.where(sd > 1e-12 * np.abs(pooled).max(), sd, np.inf)
    ours, theirs = (np.abs((x - centre) / sd).max(axis=1) for x in (observed, replicates))
    return float((1 + (theirs >= ours).sum()) / (1 + len(theirs)))


def bins_between(values: np.ndarray, edges: np.ndarray) -> Int[np.ndarray, " value"]:
    """Numbered without gaps."""
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def quantile_bins(values: np.ndarray) -> Int[np.ndarray, " value"]:
    return bins_between(values, np.quantile(values, np.linspace(0, 1, BINS + 1)[1:-1]))


def bin_means(
    label: np.ndarray, values: Float[np.ndarray, "draw value"]
) -> Float[np.ndarray, "draw bin"]:
    sizes = np.maximum(np.bincount(label), 1)
    return np.stack([np.bincount(label, values) for values in values]) / sizes


def check_table(envelopes: list[Envelope]) -> pd.DataFrame:
    rows = [(check.p_value, check.flagged, check.problem * check.flagged) for check in envelopes]
    index = pd.Index([check.name for check in envelopes], name="check")
    return pd.DataFrame(rows, index, ["p_value", "flagged", "problem"])
