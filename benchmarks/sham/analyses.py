"""The two analyses of an experiment: our default fit, and the plain one at each site."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import stats

import fanova_jax as fj
from benchmarks.sham.experiments import Experiment
from benchmarks.sham.sets import Curves

PERMUTATIONS, LEVEL = 999, 0.95


class Answer(NamedTuple):
    """The sites that are marked as findings, and the 95% limits of group "b" minus group "a"."""

    marked: Bool[np.ndarray, " site"]
    pointwise: Float[np.ndarray, "2 site"]
    simultaneous: Float[np.ndarray, "2 site"]


def default_model(experiment: Experiment, curves: Curves) -> Any:
    """Told only what a user would tell it: the formula, and the circle."""
    return fj.Anova(
        experiment.formula,
        experiment.table(curves.sites),
        over="x",
        unit="unit",
        kernel=fj.kernels.Circle(curves.period) if curves.period else None,
    )


def summarise(fit: Any) -> dict[str, Any]:
    """What the table and the figures mark of the fixed terms, and the contrast's bands."""
    contrast = fit.contrast("group", "b", "a")
    signs = [fit.findings(term).to_numpy() for term in fit.terms[1:] if "subject" not in term]
    limits = [fj.band(contrast, LEVEL, simultaneous=whole) for whole in (False, True)]
    pointwise, simultaneous = (np.stack([band["lower"], band["upper"]]) for band in limits)
    return {
        "sites": fit.layout.sites[:, 0],
        "marked": np.vstack([sign.reshape(-1, sign.shape[-1]) for sign in signs]).any(axis=0),
        "pointwise": pointwise,
        "simultaneous": simultaneous,
        "misfits": fit.verdict.misfits,
    }


def any_mark(table: pd.DataFrame) -> dict[str, float]:
    """Whether these rows of an ANOVA table have a finding of any kind."""
    marks = table[["nonzero_share", "level_nonzero", "shape_nonzero_share"]]
    return {"false finding, level or shape": float(marks.to_numpy().any())}


def further_measures(fit: Any, experiment: Experiment) -> dict[str, float]:
    """Of the questions beyond the table's findings, which the plain analysis does not answer."""
    table = fit.table().drop("residual").query("not index.str.contains('subject')")
    if experiment.outside.all():
        return {"false pair": float(fit.pairwise("group")["differs"].any())} | any_mark(table)
    if np.ptp(experiment.truth) == 0:
        return {"false shape": float(table["shape_nonzero_share"].any())}
    if experiment.features is None:
        return {}
    contrast, truth = fit.contrast("group", "b", "a"), experiment.features
    found = {**fj.peak(contrast), "area": fj.area(contrast)}
    found["onset"] = fj.onset(contrast, truth["height"] / 2)
    limits = {name: fj.intervals(draws, LEVEL).iloc[0] for name, draws in found.items()}
    # An upper limit of NaN is an onset that may never come.
    return {
        f"covers the {name}": float(row["lower"] <= truth[name] and not truth[name] > row["upper"])
        for name, row in limits.items()
    }


def our_answer(summary: dict[str, Any], curves: Curves) -> Answer:
    """A site at which no unit was seen is not marked, and has no limits."""
    seen = np.searchsorted(curves.sites, summary["sites"])
    marked, limits = np.zeros(len(curves.sites), bool), np.full((2, 2, len(curves.sites)), np.nan)
    marked[seen], limits[..., seen] = summary["marked"], [summary[k] for k in Answer._fields[1:]]
    return Answer(marked, *limits)


def plain_answer(experiment: Experiment, random: np.random.Generator) -> Answer | None:
    """Welch's intervals, and the permutation test of the largest |t|, as in spm1d.

    The test's t pools the two variances, and its critical value gives the simultaneous band. Trials
    are averaged by subject first. There is no answer but for two groups that share all sites.
    """
    factors, y = experiment.factors, experiment.y
    fixed = factors.drop(columns=list(experiment.random))
    if len(fixed.drop_duplicates()) != 2 or np.isnan(y).any():
        return None
    second = (factors["group"] == "b").to_numpy()
    if experiment.random:
        members = factors.groupby(list(experiment.random)).indices.values()
        y, second = (np.array([x[rows].mean(axis=0) for rows in members]) for x in (y, second))
        second = second > 0
    labels = np.vstack([second, random.permuted(np.tile(second, (PERMUTATIONS, 1)), axis=1)])
    difference, error = _pooled(y, labels)
    t = np.abs(difference) / error
    critical = np.quantile(t.max(axis=1), LEVEL, method="inverted_cdf")
    welch = stats.ttest_ind(y[second], y[~second], equal_var=False).confidence_interval(LEVEL)
    band = difference[0] + np.outer([-critical, critical], error[0])
    # Dealings that tie with the observed one may differ from it by rounding.
    return Answer(t[0] > critical * (1 + 1e-9), np.stack(welch), band)


def _pooled(
    y: Float[np.ndarray, "unit site"], second: Bool[np.ndarray, "dealing unit"]
) -> tuple[Float[np.ndarray, "dealing site"], Float[np.ndarray, "dealing site"]]:
    """The difference of the groups' means, and its standard error."""
    centred, count = y - y.mean(axis=0), second[0].sum()
    weight = 1 / count + 1 / (len(y) - count)
    difference = weight * (second @ centred)
    within = np.square(centred).sum(axis=0) - difference**2 / weight
    return difference, np.sqrt(np.maximum(within * weight / (len(y) - 2), 1e-300))
