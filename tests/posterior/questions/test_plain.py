import numpy as np
import pandas as pd

from fanova_jax.posterior.questions.averaging import Averaging, Margin
from fanova_jax.posterior.questions.plain import plain_effect, plain_means
from tests.display.made import made_fit, nested_fit


def raw(draws, *factors):
    return plain_means(Averaging(draws, Margin.of(draws.layout, factors)))


def cell_means(layout, values):
    rows = layout.rows.assign(y=values)
    means = rows.groupby(["a", "b", "t"])["y"].mean().to_xarray()
    return means.sel(a=layout.levels["a"])


def test_cells_count_equally_and_the_fit_bridges_those_without_data():
    fit = made_fit(missing=0.6)
    cells, found = cell_means(fit.layout, fit.layout.y), raw(fit.draws, "a")
    whole, fitted = cells.notnull().all("b"), fit.cell_mean().mean(["chain", "draw"])
    assert 0 < whole.mean() < cells.notnull().any("b").mean() < 1
    np.testing.assert_allclose(found.where(whole), cells.mean("b", skipna=False))
    np.testing.assert_allclose(found, fitted.mean("b") + (cells - fitted).mean("b"))


def test_an_interaction_is_the_doubly_centred_cell_means():
    draws = made_fit().draws
    cells = cell_means(draws.layout, draws.layout.y)
    expected = cells - cells.mean("a") - cells.mean("b") + cells.mean(["a", "b"])
    np.testing.assert_allclose(plain_effect(draws, "a:b"), expected, atol=1e-12)
    assert plain_effect(nested_fit().draws, "a:b").notnull().any("t").sum() == 5


def test_counts_give_the_log_of_their_mean():
    draws = made_fit(family="poisson").draws
    cells = cell_means(draws.layout, draws.layout.y)
    np.testing.assert_allclose(raw(draws, "a", "b"), np.log(cells.where(cells > 0)))


def test_the_offset_and_the_covariates_are_taken_off():
    fit = made_fit(covariates=True)
    layout, rows = fit.layout, fit.layout.rows
    mean = {name: fit.effect(name).mean(["chain", "draw"]).to_numpy() for name in fit.terms}
    a, b = (layout.codes[name][layout.row_unit] for name in "ab")
    slope = mean["slope(age)"][layout.row_site] + mean["b:slope(age)"][b, layout.row_site]
    knots = fit.effect("a:smooth(z)")["z"]
    known = layout.offset + slope * (rows["age"] - layout.units["age"].mean())
    known += [
        np.interp(z, knots, mean["a:smooth(z)"][i]) for z, i in zip(rows["z"], a, strict=True)
    ]
    known += fit.coefficients().loc["year", "mean"] * (rows["year"] - rows["year"].mean())
    np.testing.assert_allclose(raw(fit.draws, "a", "b"), cell_means(layout, layout.y - known))


def test_sparse_visits_are_pooled_in_spans():
    sites = pd.DataFrame({"t": np.linspace(0, 1, 400)})
    fit = made_fit(sites, missing=0.93, replicates=20, draws=2)
    means = raw(fit.draws, "a").dropna("t")
    assert means.sizes["t"] == 20
    assert 0 < abs(means - fit.marginal_mean("a").mean(["chain", "draw"])).max() < 0.4
