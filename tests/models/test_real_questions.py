"""Questions with known answers, put to default fits of real and simulated data."""

import io
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fanova_jax as fj

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")]
SAMPLE = ("chain", "draw")
EMMEANS = """
if (!requireNamespace("emmeans", quietly = TRUE)) quit()
data <- read.csv(file("stdin"), colClasses = c(a = "factor", b = "factor"))
each <- lapply(split(data, data$t), function(rows)
  as.data.frame(suppressMessages(emmeans::emmeans(lm(y ~ a * b, rows), "a"))))
write.csv(do.call(rbind, each), stdout())
"""


def emmeans(table):
    """By site and level, where R has the package."""
    if not (program := shutil.which("Rscript")):
        return None
    command, text = [program, "-e", EMMEANS], table.to_csv(index=False)
    done = subprocess.run(command, input=text, capture_output=True, text=True, check=True)
    return pd.read_csv(io.StringIO(done.stdout)) if done.stdout else None


@pytest.mark.parametrize(
    ("file", "rows", "names"),
    [
        ("dti", "visit == 1", ("fa", "pos", "sex", "case", "id")),
        ("bike_hourly", "count > 0", ("count", "hour", "season", "workingday", "date")),
    ],
)
def test_marginal_means_of_an_unbalanced_design_are_emmeans(shared, file, rows, names):
    table = pd.read_csv(shared / f"data/{file}.csv").query(rows)[list(names)].dropna()
    table.columns = ["y", "t", "a", "b", "curve"]
    fit = fj.Anova("y ~ a * b", table, over="t", unit="curve").fit(progress=False)
    ours = fit.marginal_mean("a").mean(SAMPLE).transpose("t", "a").to_series()
    cells = table.groupby(["t", "a", "b"])["y"]
    plain = cells.mean().groupby(["t", "a"]).mean()
    error = np.sqrt((cells.var() / cells.size()).groupby(["t", "a"]).mean() / table["b"].nunique())
    if (theirs := emmeans(table)) is not None:
        np.testing.assert_allclose(theirs["emmean"], plain, rtol=1e-8)
    gaps = ((ours - plain) / error).abs()
    weighted = ((table.groupby(["t", "a"])["y"].mean() - plain) / error).abs()
    print(f"\nemmeans ran: {theirs is not None}", gaps.describe(), weighted.describe())
    assert gaps.median() < 0.2 and gaps.max() < 1 < weighted.max()


def test_the_girls_spurt_comes_about_two_years_before_the_boys(shared):
    data = shared / "data/berkeley_growth.csv"
    fit = fj.Anova("height ~ sex", data, over="age", unit="child").fit(progress=False)
    age = fj.peak(fj.derivative(fit.marginal_mean("sex")), between=(8, 18))["place"]
    print(lead := fj.intervals(age.sel(sex="boy") - age.sel(sex="girl")))
    assert 1.5 < lead["lower"].item() < 2 < lead["upper"].item() < 2.8


def test_visibility_matters_in_the_published_window(shared):
    """Frossard and Renaud (2021) give the cluster from 124 to 251 ms."""
    data = fj.read_table(shared / "data/erp.csv.gz")
    formula, unit = "uv ~ visibility + (visibility | id)", ["emotion", "direction"]
    fit = fj.Anova(formula, data, over="ms", unit=unit).fit(progress=False)
    found = fit.findings("visibility").any("visibility").to_series()
    means = data.groupby(["visibility", "id", "ms"])["uv"].mean().unstack()
    paired = stats.ttest_rel(means.loc["166ms"], means.loc["16ms"]).pvalue
    print(fit.table(ranges=True)["where"], found.index[paired < 0.05 / len(paired)])
    assert found.index[found].min() >= 124 and found.index[found].max() <= 251
    assert found.loc[124:251].mean() > 0.5


@pytest.mark.parametrize("shuffle", [None, 0, 1, 2])
def test_mucosa_differs_in_shape_only_with_its_real_labels(shared, shuffle):
    points = pd.read_csv(shared / "data/mucosa.csv")
    if shuffle is not None:
        points["type"] = np.random.default_rng(shuffle).permutation(points["type"].to_numpy())
    model = fj.CoxAnova("~ type", points, over=["x", "y"], window=(0, 1, 0, 0.81), grid=8)
    row = model.fit(progress=False).table().loc["type"]
    assert row["level_nonzero"] and (row["shape_nonzero_share"] > 0) == (shuffle is None)


@pytest.mark.parametrize(("sites", "noise"), [(25, 0.3), (25, 1.0), (80, 1.0)])
def test_features_cover_a_simulated_truth(sites, noise):
    """Two groups of 12, whose units have a smooth deviation of sd 1 and this much white noise."""
    x, repeats = np.linspace(0, 1, sites), 100
    curve = stats.norm(0.43, 0.12)
    total = 3 / curve.pdf(0.43)
    truth = pd.Series({"height": 3, "place": 0.43, "area": total * np.ptp(curve.cdf([0, 1]))})
    truth["onset"] = 0.43 - 0.12 * np.sqrt(2 * np.log(2))
    lag = np.sqrt(5) * np.abs(x - x[:, None]) / 0.25
    root = np.linalg.cholesky((1 + lag + lag**2 / 3) * np.exp(-lag) + noise**2 * np.eye(sites))
    table = pd.MultiIndex.from_product([["a", "b"], range(12), x], names=["g", "u", "x"])
    table, covered = table.to_frame(index=False), []
    for seed in range(repeats):
        y = np.random.default_rng(seed).normal(size=(24, sites)) @ root.T
        y[12:] += total * curve.pdf(x)
        model = fj.Anova("y ~ g", table.assign(y=y.ravel()), over="x", unit="u")
        gain = model.fit(seed, draws=250, progress=False).contrast("g", "b", "a")
        found = [fj.peak(gain), fj.area(gain), fj.onset(gain, 1.5)]
        limits = pd.concat(map(fj.intervals, found))
        covered.append((limits["lower"] <= truth) & ~(limits["upper"] < truth))
    print(rates := pd.DataFrame(covered).mean())
    # Within two standard errors of 90%, as in the sham study.
    assert (rates >= 0.9 - 2 * np.sqrt(0.09 / repeats)).all()
