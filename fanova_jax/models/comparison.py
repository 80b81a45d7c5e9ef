"""Compares fits of the same data by how well they predict what is left out."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from fanova_jax.errors import FanovaWarning, InputError
from fanova_jax.inference.runtime import computing
from fanova_jax.models.fit import Fit
from fanova_jax.models.viewing import refit, view, without_rows
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.labels import SAMPLE, free_name, sample_coordinates
from fanova_jax.posterior.predictor import sample_count
from fanova_jax.posterior.scoring.criteria import group_scores, log_mean, ranking
from fanova_jax.posterior.scoring.groups import Groups, make_groups
from fanova_jax.posterior.scoring.pointwise import Scorer

# The operations that one fit's scores may take unasked, and the draws that they then use.
BUDGET, FEWEST_DRAWS, MOST_DRAWS = 3e11, 200, 2000
WORST_R_HAT = 1.05


def compare(
    fits: Mapping[Any, Fit],
    *,
    by: str | None = None,
    blocks: int | None = None,
    folds: int | None = None,
    draws: int | None = None,
    pointwise: bool = False,
) -> pd.DataFrame:
    """Rank fits of the same data by their expected log predictive density, the best first.

    Args:
        fits: by name.
        by: what is left out: "unit", "block" or "observation". The default is a whole unit, or a
            spatial block where there is only one.
        blocks: the number of spatial blocks; by default 32, or more on a large grid.
        folds: fit each model again so many times, and take `elpd` from K-fold cross-validation.
        draws: how many of a fit's draws to use; by default 200 to 2,000, by their cost.
        pointwise: give a row for each fit and each group that is left out, not the totals.

    Columns:
        elpd, se: by Pareto-smoothed importance sampling, or by K-fold. Higher is better.
        elpd_diff, se_diff: less that of the best fit, and that difference's standard error.
        p_loo: the effective number of the parameters that were not integrated out.
        waic, dic: as deviances, so that lower is better.
        log_cpo: the sum of the log conditional predictive ordinates.
        pareto_k, high_k: the largest k, and the number of groups whose k is too high to trust.
    """
    _check_arguments(fits, folds, draws)
    with computing():
        views = {name: view(fit) for name, fit in fits.items()}
        groups = {k: make_groups(v.draws.layout, v.pattern, by, blocks) for k, v in views.items()}
        orders, scores, notes = _aligned(fits, groups), {}, []
        if folds is not None and folds > (size := next(iter(groups.values())).size):
            raise InputError(f"There are only {size} groups to leave out. Give fewer folds.")
        for name, fit in fits.items():
            scorer = Scorer(views[name], groups[name])
            logs = scorer.scores(_chosen(fit, scorer, draws), at_mean=True)
            own, remarks = group_scores(logs[:-1], logs[-1]), list(scorer.notes)
            if folds is not None:
                own["elpd"] = _k_fold(fit, groups[name], orders[name], folds, draws, remarks)
            elif high := int(own["high_k"].sum()):
                remarks.append(
                    f"Pareto k is too high for {high} of {len(own)} {groups[name].by}s (up to "
                    f"{own['pareto_k'].max():.2f}), so its scores may flatter it. Give folds=10 "
                    "for K-fold cross-validation, or pointwise=True to see which they are."
                )
            scores[name] = own.iloc[orders[name]]
            notes += [f"{name!r}: {remark}" for remark in remarks]
    if notes:
        warnings.warn(" ".join(notes), FanovaWarning, stacklevel=2)
    if not pointwise:
        return ranking(scores)
    first = next(iter(fits))
    labels = groups[first].labels(fits[first].layout)
    labels = labels.rename(columns=lambda column: free_name(column, scores[first].columns))
    tables = {k: labels.join(own.set_axis(orders[first])) for k, own in scores.items()}
    return pd.concat(tables).rename_axis(["fit", groups[first].by])


def log_likelihood_groups(fit: Any, insist: bool) -> dict[str, xr.Dataset]:
    """For ArviZ: the default groups at all draws. Unless one insists, only if that is easy."""
    try:
        return _log_likelihood(fit, insist)
    except InputError as error:
        if insist:
            raise
        message = (
            f"The log likelihood is left out. {error} log_likelihood=False spares this notice."
        )
        warnings.warn(message, FanovaWarning, stacklevel=3)
        return {}


def _log_likelihood(fit: Fit, insist: bool) -> dict[str, xr.Dataset]:
    with computing():
        seen = view(fit)
        groups, count = make_groups(fit.layout, seen.pattern, None, None), sample_count(fit.draws)
        scorer = Scorer(seen, groups)
        if not insist and count * scorer.flops > 3 * BUDGET:
            raise InputError(
                f"It would take minutes at all {count:,} draws. Give log_likelihood=True to wait, "
                "or use fj.compare, which takes fewer."
            )
        logs = scorer.scores(np.arange(count))
    for note in scorer.notes:
        warnings.warn(note, FanovaWarning, stacklevel=4)
    # ArviZ pairs two fits' groups by position, so their order must depend on the data alone.
    order = np.argsort(groups.fingerprints(fit.layout, [])[0], kind="stable")
    logs = logs[:, order].reshape(*fit.draws.effects["mean"].shape[:2], -1)
    labels, response = groups.labels(fit.layout).iloc[order], fit.layout.response
    dimension = free_name(groups.by, {response, *labels})
    coords = sample_coordinates(logs) | {dimension: np.arange(groups.size)}
    coords |= {free_name(str(k), SAMPLE): (dimension, v.to_numpy()) for k, v in labels.items()}
    return {"log_likelihood": xr.Dataset({response: ((*SAMPLE, dimension), logs)}, coords)}


def _check_arguments(fits: Any, folds: Any, draws: Any) -> None:
    if not (isinstance(fits, Mapping) and fits and all(isinstance(f, Fit) for f in fits.values())):
        raise InputError('Give a dict of fits by name, as in fj.compare({"full": a, "main": b}).')
    for name, value, least in [("folds", folds, 2), ("draws", draws, 25)]:
        if value is not None and not (isinstance(value, numbers.Integral) and int(value) >= least):
            raise InputError(f"{name} must be a whole number from {least} up, not {value!r}.")


def _aligned(fits: Mapping[Any, Fit], groups: Mapping[Any, Groups]) -> dict[Any, np.ndarray]:
    """For each fit, the order that puts its groups as the first fit's are."""
    (first, reference), *_ = fits.items()
    columns = [c for c in reference.layout.units if all(c in f.layout.rows for f in fits.values())]
    prints = {name: groups[name].fingerprints(fit.layout, columns) for name, fit in fits.items()}
    orders = {name: np.lexsort(own[::-1]) for name, own in prints.items()}
    for name, fit in fits.items():
        ours, theirs, both = reference.layout, fit.layout, f"{first!r} and {name!r}"
        if len(ours.y) != len(theirs.y) or not np.array_equal(np.sort(ours.y), np.sort(theirs.y)):
            raise InputError(
                f"{both} are fits of different data ({len(ours.y):,} values of {ours.response!r}, "
                f"and {len(theirs.y):,} other values of {theirs.response!r}). Fit the same rows "
                "of the same response, and point patterns on the same grid."
            )
        if (fit.draws.family == "gaussian") != (reference.draws.family == "gaussian"):
            raise InputError(
                f"Of {both}, one gives the data a density and the other a probability, which do "
                "not compare. Use families of counts for both."
            )
        if not np.array_equal(prints[first][0, orders[first]], prints[name][0, orders[name]]):
            raise InputError(
                f"{both} have the same values, but in different units or at different sites. Give "
                "both the same `over`, and name in `unit` any factor that a formula leaves out."
            )
    back = np.argsort(orders[first])
    return {name: order[back] for name, order in orders.items()}


def _chosen(fit: Fit, scorer: Scorer, draws: int | None) -> np.ndarray:
    most = draws or int(np.clip(BUDGET / scorer.flops, FEWEST_DRAWS, MOST_DRAWS))
    return spread(sample_count(fit.draws), most)


def _k_fold(
    fit: Fit, groups: Groups, order: np.ndarray, folds: int, draws: int | None, remarks: list[str]
) -> np.ndarray:
    """Each group's log density given all others, under the parameters fitted without its fold.

    Groups are dealt to the folds in turn, which spreads each cell of the design over them.
    """
    fold, elpd = np.argsort(order) % folds, np.empty(groups.size)
    worst = 0.0
    for index in range(folds):
        hidden = fold == index
        other = refit(fit, without_rows(fit.model, hidden[groups.of_row]), index + 1)
        scorer = Scorer(view(other), groups, only=hidden)
        elpd[hidden] = log_mean(scorer.scores(_chosen(other, scorer, draws), seen=False))[hidden]
        worst = max(worst, other.diagnostics()["r_hat"].max())
    if worst > WORST_R_HAT:
        remarks.append(f"R-hat reaches {worst:.2f} in its folds. Fit it with more draws first.")
    return elpd
