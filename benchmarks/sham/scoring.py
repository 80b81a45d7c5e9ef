"""The measures of one answer, and their means over the experiments beside the targets."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.sham.analyses import Answer
from benchmarks.sham.experiments import Experiment
from benchmarks.sham.sets import Curves

# A target is missed if it lies more than so many standard errors away, on the wrong side.
ALLOWANCE = 2.0
ALL_SETS = "mean"


class Target(NamedTuple):
    """A `bound` of None is the plain analysis's own figure. `is_rate`: each value is 0 or 1."""

    bound: float | None
    at_most: bool
    is_rate: bool = True


TARGETS = {
    "false finding": Target(0.05, at_most=True),
    "finding well outside": Target(0.10, at_most=True),
    "finding inside": Target(None, at_most=False),
    "covers, noisiest quarter": Target(0.90, at_most=False, is_rate=False),
    "band covers": Target(0.90, at_most=False),
    "width over Welch's, quietest quarter": Target(1.2, at_most=True, is_rate=False),
    "false pair": Target(0.05, at_most=True),
    "false finding, level or shape": Target(0.05, at_most=True),
    "false shape": Target(0.05, at_most=True),
    **{
        f"covers the {name}": Target(0.90, at_most=False)
        for name in ("height", "place", "area", "onset")
    },
}


def measures(
    answer: Answer, plain: Answer | None, experiment: Experiment, curves: Curves
) -> dict[str, float]:
    """Those that the experiment's kind of effect allows: none, a bump, or one everywhere.

    A constant effect and a pulse have only `further_measures`.
    """
    truth, outside = experiment.truth, experiment.outside
    if experiment.features or (np.ptp(truth) == 0 and truth.any()):
        return {}
    if outside.all():
        return {"false finding": float(answer.marked.any())}
    if outside.any():
        return {
            "finding well outside": float(answer.marked[outside].any()),
            "finding inside": float(answer.marked[truth != 0].any()),
        }
    assert plain is not None
    order, quarter = np.argsort(curves.sd), len(truth) // 4
    covers, band_covers = ((low <= truth) & (truth <= high) for low, high in answer[1:])
    widths, welch = (np.ptp(x.pointwise[:, order[:quarter]], axis=0) for x in (answer, plain))
    return {
        "covers, noisiest quarter": float(covers[order[-quarter:]].mean()),
        "band covers": float(band_covers.all()),
        "width over Welch's, quietest quarter": float(np.mean(widths / welch)),
    }


def judge(scores: pd.DataFrame) -> pd.DataFrame:
    """From a row for each experiment and measure to one for each set, and for the sets' mean."""
    rows = []
    for (design, measure), of_all in scores.groupby(["design", "measure"], sort=False):
        each = list(of_all.groupby("set", sort=False))
        for name, part in each + [(ALL_SETS, of_all)] * (len(each) > 1):
            where = {"design": design, "measure": measure, "set": name}
            rows.append(where | _against(TARGETS[measure], part))
    return pd.DataFrame(rows)


def _against(target: Target, scores: pd.DataFrame) -> dict[str, object]:
    bounds = scores["plain"] if target.bound is None else target.bound
    excess = scores["ours"] - bounds
    if target.is_rate and target.bound is not None:
        variance = target.bound * (1 - target.bound)
    else:
        variance = excess.groupby(scores["set"]).var().fillna(0).mean()
    error = np.sqrt(variance / len(scores))
    return {
        "repeats": len(scores),
        "ours": scores["ours"].mean(),
        "plain": scores["plain"].mean(),
        "target": float(np.mean(bounds)),
        "error": error,
        "met": bool(excess.mean() * (1 if target.at_most else -1) <= ALLOWANCE * error + 1e-12),
    }
