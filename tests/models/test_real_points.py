"""Real point patterns converge with the defaults, and a grid twice as fine says the same."""

import warnings

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from tests.models.test_real_data import SAMPLE, fitted

pytestmark = pytest.mark.slow


def both_grids(formula, points, grid, **options):
    """The default fit, and a shorter one with twice the cells along each axis."""
    coarse, fine = (
        fj.CoxAnova(formula, points, over=["x", "y"], grid=np.multiply(grid, n).tolist(), **options)
        for n in (1, 2)
    )
    first = fitted(coarse)
    with warnings.catch_warnings(action="ignore", category=fj.FanovaWarning):
        second = fine.fit(draws=150, warmup=120, progress=False)
    print(second, second.draws.run)
    for fit in (first, second):
        assert expected_count(fit).sum() == pytest.approx(fit.model.counts["count"].sum(), rel=0.02)
    return first, second


def expected_count(fit):
    """Each row's, in the order of the layout."""
    layout = fit.model.layout
    intensity = fit.intensity(patterns=True).mean(SAMPLE).to_numpy()
    return intensity[layout.row_unit, layout.row_site] * np.exp(layout.offset)


def test_pyramidal(shared):
    points, window = (shared / f"data/pyramidal{part}.csv" for part in ("", "_window"))
    for fit in both_grids("~ group", points, 6, window=window, unit="pattern"):
        counts = fit.intensity().mean([*SAMPLE, "site"]).to_series()
        np.testing.assert_allclose(counts, [54.6, 45.1, 33.9], rtol=0.1)
        assert fit.effect("group").mean([*SAMPLE, "site"]).idxmax() == "control"


def test_flu(shared):
    points = pd.read_csv(shared / "data/flu.csv").query("protein == 'M2'")
    fits = both_grids("~ virustype * stain", points, 8, window=(0, 3331, 0, 3331), unit="pattern")
    for term in ("virustype", "stain", "virustype:stain"):
        first, second = (fit.effect(term).mean("site") for fit in fits)

        assert (abs(first.mean(SAMPLE) - second.mean(SAMPLE)) < first.std(SAMPLE)).all()
        assert len({bool(fj.excursion(fit.effect(term)).any()) for fit in fits}) == 1
    # Each cell's level is the plain mean of its patterns' log counts, within that mean's error.
    logs = np.log(points.groupby(["virustype", "stain", "pattern"]).size() / 3331**2)
    plain = logs.groupby(["virustype", "stain"]).agg(["mean", "sem"])
    assert np.ptp(plain["mean"]) > 5 * plain["sem"].mean(), "there should be something to find"
    for fit in fits:
        level = fit.cell_mean().mean("site").mean(SAMPLE).to_series()
        gap = (level - level.mean()) - (plain["mean"] - plain["mean"].mean())
        assert (abs(gap) < 2 * plain["sem"].mean()).all(), gap


def poisson_errors(counts, names):
    """Standard errors of a Poisson regression with no field."""
    columns = np.column_stack([np.ones(len(counts)), counts[names] - counts[names].mean()])
    y, area = counts[["count", "area"]].to_numpy().T
    estimate = np.r_[np.log(y.sum() / area.sum()), np.zeros(len(names))]
    for _ in range(20):
        mean = area * np.exp(columns @ estimate)
        covariance = np.linalg.inv(columns.T * mean @ columns)
        estimate += covariance @ columns.T @ (y - mean)
    return np.sqrt(np.diag(covariance))[1:]


def test_bei(shared):
    points, covariates = (shared / f"data/bei{part}.csv" for part in ("", "_covariates"))
    for fit in both_grids("~ 1", points, (50, 25), window=(0, 1000, 0, 500), covariates=covariates):
        names = ["elev", "grad"]
        for name, error in zip(names, poisson_errors(fit.model.counts, names), strict=True):
            draws = fit.hyperparameters[f"trend.{name}"]
            print(f"{name}: {draws.mean():.3f} ± {draws.std():.3f}, and Poisson's ± {error:.3f}")
            assert draws.quantile(0.025) > 0 and draws.std() > 2 * error
        assert "keep apart" not in " ".join(fit.verdict.misfits)


def test_chorley(shared):
    points, window = (shared / f"data/chorley{part}.csv" for part in ("", "_window"))
    with pytest.warns(fj.FanovaWarning, match="has a single unit"):
        fits = both_grids("~ disease", points, 20, window=window)
    for fit in fits:
        ratio = fit.contrast("disease", "larynx", "lung")
        # Cancer of the larynx is rarer everywhere, by about the same factor.
        assert float(ratio.mean()) == pytest.approx(np.log(58 / 978), abs=0.5)
        assert not fj.excursion(ratio - ratio.mean("site")).any()


def test_longleaf(shared):
    points = shared / "data/longleaf.csv"
    for fit in both_grids("~ 1", points, 40, window=(0, 200, 0, 200), marks="dbh_cm"):
        # Saplings stand closer together than old trees.
        curve = fit.mark_function()
        young, old = (curve.sel(dbh_cm=size, method="nearest") for size in (5, 50))
        assert (young - old).quantile(0.025) > 0
