"""Compares fits of the same data by how well they predict what is left out."""

import numbers
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy.special import logsumexp

from fanova_jax.effects.families import is_discrete
from fanova_jax.errors import FanovaWarning, InputError, warn
from fanova_jax.inference.options import Options
from fanova_jax.inference.pareto import RELIABLE_K, smoothed_weights
from fanova_jax.inference.runtime import computing
from fanova_jax.models.fit import Fit
from fanova_jax.posterior.labels import free_name
from fanova_jax.posterior.scoring.pointwise import Groups, make_groups

WORST_R_HAT = 1.05
Logs = Float[np.ndarray, "draw group"]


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
        fitted = {name: fit.model.fitted(fit.draws) for name, fit in fits.items()}
        groups = {k: make_groups(fits[k].layout, fitted[k].spec.types, by, blocks) for k in fits}
        orders, scores, notes = _aligned(fits, groups), {}, []
        if folds is not None and folds > (size := next(iter(groups.values())).size):
            raise InputError(f"There are only {size} groups to leave out. Give fewer folds.")
        for name, fit in fits.items():
            scorer = fit.model.computation.scorer(fitted[name], groups[name])
            logs = scorer.scores(scorer.affordable(draws), at_mean=True)
            table, remarks = group_scores(logs[:-1], logs[-1]), list(scorer.notes)
            if folds is not None:
                table["elpd"] = _k_fold(fit, groups[name], orders[name], folds, draws, remarks)
            elif high := int(table["high_k"].sum()):
                remarks.append(
                    f"Pareto k is too high for {high} of {len(table)} {groups[name].by}s (up to "
                    f"{table['pareto_k'].max():.2f}), so its scores may flatter it. Give folds=10 "
                    "for K-fold cross-validation, or pointwise=True to see which they are."
                )
            scores[name] = table.iloc[orders[name]]
            notes += [f"{name!r}: {remark}" for remark in remarks]
    if notes:
        warn(" ".join(notes))
    if not pointwise:
        return ranking(scores)
    first = next(iter(fits))
    labels = groups[first].labels(fits[first].layout)
    labels = labels.rename(columns=lambda column: free_name(column, scores[first].columns))
    tables = {k: labels.join(table.set_axis(orders[first])) for k, table in scores.items()}
    return pd.concat(tables).rename_axis(["fit", groups[first].by])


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
    orders = {name: np.lexsort(keys[::-1]) for name, keys in prints.items()}
    for name, fit in fits.items():
        ours, theirs, both = reference.layout, fit.layout, f"{first!r} and {name!r}"
        if not np.array_equal(np.sort(ours.original), np.sort(theirs.original)):
            raise InputError(
                f"{both} are fits of different data ({len(ours.y):,} values of {ours.response!r}, "
                f"and {len(theirs.y):,} other values of {theirs.response!r}). Fit the same rows "
                "of the same response, and point patterns on the same grid."
            )
        if len({is_discrete(f.model.computation.spec.family) for f in (fit, reference)}) > 1:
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
        blind = fit.model.computation.without_rows(hidden[groups.of_row])
        with warnings.catch_warnings(action="ignore", category=FanovaWarning):
            other = fit.model.run(blind, Options.again(fit.draws.run, index + 1))
        scorer = blind.scorer(fit.model.fitted(other.draws), groups, only=hidden)
        elpd[hidden] = log_mean(scorer.scores(scorer.affordable(draws), seen=False))[hidden]
        worst = max(worst, other.diagnostics()["r_hat"].max())
    if worst > WORST_R_HAT:
        remarks.append(f"R-hat reaches {worst:.2f} in its folds. Fit it with more draws first.")
    return elpd


def log_mean(logs: Logs) -> Float[np.ndarray, " group"]:
    return logsumexp(logs, axis=0) - np.log(len(logs))


def group_scores(logs: Logs, at_mean: Float[np.ndarray, " group"]) -> pd.DataFrame:
    """A row for each group. `at_mean` is the log density at the draws' mean.

    PSIS-LOO and WAIC follow Vehtari, Gelman and Gabry (2017), DIC Spiegelhalter and others (2002),
    and the CPO is the harmonic mean of the density.
    """
    loo, shapes = np.empty((2, logs.shape[1]))
    for group, log in enumerate(logs.T):
        weights, shapes[group] = smoothed_weights(-log)
        loo[group] = np.logaddexp.reduce(weights + log)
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
    best = max((scored["elpd"].to_numpy() for scored in scores.values()), key=np.sum)
    rows = []
    for scored in scores.values():
        elpd = scored["elpd"].to_numpy()
        row = {"elpd": elpd.sum(), "se": _error(elpd)}
        row |= {"elpd_diff": (elpd - best).sum(), "se_diff": _error(elpd - best)}
        row |= {name: scored[name].sum() for name in ("p_loo", "waic", "dic", "log_cpo")}
        rows.append(row | {"pareto_k": scored["pareto_k"].max(), "high_k": scored["high_k"].sum()})
    table = pd.DataFrame(rows, index=pd.Index(list(scores), name="fit", tupleize_cols=False))
    return table.sort_values("elpd", ascending=False, kind="stable")


def _error(values: np.ndarray) -> float:
    """The standard error of a sum over groups."""
    return float(np.sqrt(len(values) * values.var(ddof=1)))
