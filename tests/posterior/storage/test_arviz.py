"""Other programs find the posterior in a saved fit."""

import arviz as az
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fanova_jax as fj
from tests.posterior.made import made_draws
from tests.releases.saved import opened


@pytest.mark.parametrize("case", ["balanced", "smooth", "cox", "joint-lmc"])
def test_arviz_opens_a_saved_fit_after_it_has_moved(case, tmp_path):
    fit = opened("c896d5b", case)
    fit.save(tmp_path / "first.nc")
    opened_again = az.from_netcdf((tmp_path / "first.nc").rename(tmp_path / "fit.nc"))
    for term in fit.terms:
        np.testing.assert_array_equal(opened_again.posterior[f"{term}.effect"], fit.effect(term))
    for name, draws in fit.hyperparameters.items():
        np.testing.assert_array_equal(opened_again.posterior[name], draws)
    np.testing.assert_array_equal(opened_again.sample_stats["lp"], fit.draws.sample_stats["lp"])


@pytest.mark.parametrize(
    "labels",
    [
        [False, True],
        [0.5, 2.0],
        list(pd.to_timedelta([1, 90], unit="min")),
        list(pd.to_datetime(["1900-01-01 10:00:00.25", "2024-02-01 00:00:00.00"])),
    ],
)
def test_xarray_restores_labels_of_every_type(labels, tmp_path):
    fit = fj.Fit(made_draws(levels={"a": ["x", "y", "z"], "b": labels}, draws=4), None)
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as posterior:
        assert posterior["b"].dtype.kind == fit.effect("b")["b"].dtype.kind
        assert posterior["b"].to_index().tolist() == labels
        assert set(posterior["b.effect"].coords) >= set(fit.effect("b").coords)


def test_the_effects_are_stored_once(tmp_path):
    draws = made_draws(draws=1000)
    fj.Fit(draws, None).save(tmp_path / "fit.nc")
    size = sum(effect.nbytes for effect in draws.effects.values())
    assert size < (tmp_path / "fit.nc").stat().st_size < 1.25 * size


def test_any_names_and_labels_can_be_saved(tmp_path):
    levels = {"a": ["x/y", "\0", "é"], "b": list(pd.to_datetime(["2024-01-01", "2024-02-01"]))}
    fit = fj.Fit(made_draws(levels=levels, draws=4), None)
    fit.save(tmp_path / "fit.nc")
    with xr.open_dataset(tmp_path / "fit.nc", group="posterior") as posterior:
        np.testing.assert_array_equal(posterior["a.effect"].sel(a="é"), fit.effect("a")[:, :, 2])
        assert posterior["b"].to_index().tolist() == levels["b"]
