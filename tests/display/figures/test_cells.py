from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy.special import expit

from fanova_jax.models.fit import Fit
from tests.display.made import band_limits, by_title, drawn, made_fit, map_values, words

pytestmark = pytest.mark.filterwarnings("error")
CELL, TITLE = {"a": "mid", "b": "wet"}, "a = mid, b = wet"


def own_rows(fit):
    rows = fit.layout.rows
    return ((rows["a"] == "mid") & (rows["b"] == "wet")).to_numpy()


def data_of(ax):
    return np.concatenate(drawn(ax, "data").get_segments())


def test_a_cell_is_drawn_over_its_own_ragged_data_less_the_offset():
    fit = made_fit(missing=0.3, covariates=True)
    truth = {term: fit.effect(term)[0, 0] for term in fit.terms}
    figure = fit.plot_cell_means(truth=truth)
    ax, mean, rows = by_title(figure)[TITLE], fit.cell_mean().sel(CELL), own_rows(fit)
    assert_allclose(drawn(ax, "estimate").get_ydata(), mean.mean(("chain", "draw")))
    assert_allclose(drawn(ax, "truth").get_ydata(), mean[0, 0])
    assert len(drawn(ax, "data").get_segments()) == 3
    layout = fit.layout
    assert_allclose(data_of(ax).T, [layout.rows["t"][rows], (layout.y - layout.offset)[rows]])
    assert "covariates" in words(figure)


def test_counts_are_on_the_response_scale_for_each_unit_of_exposure():
    fit = made_fit(family="poisson", covariates=True)
    ax = by_title(fit.plot_cell_means(truth=fit.cell_mean()[0, 0]))[TITLE]
    logs = fit.cell_mean().sel(CELL).values.reshape(-1, 12)
    assert_allclose(drawn(ax, "estimate").get_ydata(), np.exp(logs).mean(0))
    assert_allclose(drawn(ax, "truth").get_ydata(), np.exp(logs[0]))
    assert_allclose(band_limits(ax, "pointwise"), np.exp(np.quantile(logs, [0.025, 0.975], axis=0)))
    assert_allclose(data_of(ax)[:, 1], (fit.layout.y / np.exp(fit.layout.offset))[own_rows(fit)])


def test_successes_become_proportions_or_are_left_out_with_a_note():
    draws = replace(made_fit(family="binomial").draws, link="logit")
    assert "not drawn" in words(Fit(draws, None).plot_cell_means(most=1))
    fit = Fit(replace(draws, extras={"trials": xr.DataArray(draws.layout.y + 2)}), None)
    ax = fit.plot_cell_means(select=CELL).axes[0]
    y = draws.layout.y[own_rows(fit)]
    assert_allclose(data_of(ax)[:, 1], y / (y + 2))
    expected = expit(fit.cell_mean().sel(CELL)).mean(("chain", "draw"))
    assert_allclose(drawn(ax, "estimate").get_ydata(), expected)


def test_a_map_stands_beside_the_average_of_its_data():
    fit = made_fit("grid")
    panels = by_title(fit.plot_cell_means(select=CELL))
    average = fit.layout.rows[own_rows(fit)].groupby(["lon", "lat"])["y"].mean()
    assert_allclose(map_values(panels[f"{TITLE} average of the data"], fit.layout.sites), average)


def test_what_is_left_out_is_said():
    many_cells = made_fit(levels={"a": range(20), "b": range(6)}, replicates=1)
    figure = many_cells.plot_cell_means(most=4)
    assert len(figure.axes) == 4 and "4 of 120 are shown" in words(figure)
    figure = made_fit(replicates=100).plot_cell_means(select=CELL)
    assert len(drawn(figure.axes[0], "data").get_segments()) == 60
    assert "60 of these panels' 100 observed curves" in words(figure)


def test_a_model_without_factors_has_one_cell():
    draws = made_fit().draws
    layout = replace(draws.layout, terms=draws.layout.terms[:1], levels={}, codes={})
    fit = Fit(replace(draws, layout=layout, effects={"mean": draws.effects["mean"]}), None)
    (ax,) = fit.plot_cell_means().axes
    assert len(data_of(ax)) == len(layout.y)
