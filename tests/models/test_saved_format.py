"""Files of every earlier format must still load.

`FANOVA_WRITE_FIXTURE=1 pytest tests/models/test_saved_format.py` writes the current format's file,
if it is not there yet.
"""

import os
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Circle, Matern
from fanova_jax.posterior.storage.netcdf import FORMAT_VERSION
from tests.posterior.made import made_draws

FOLDER = Path(__file__).parent / "saved"


def small_fit():
    levels = {"a": ["<b>", "a/b", "é"], "b": [1, 2]}
    draws = made_draws(levels=levels, chains=2, draws=4, replicates=2)
    kernel = Matern(nu=2, scale=dist.HalfNormal(3.0), distance=Circle(12))
    return fj.Fit(
        draws, fj.Anova("y ~ a * b", draws.layout.rows, over="t", unit="plot", kernel=kernel)
    )


def check(fit):
    assert fit.terms == ("mean", "a", "b", "a:b")
    assert fit.effect("a")["a"].values.tolist() == ["<b>", "a/b", "é"]
    assert fit.contrast("b", 1, 2).shape == (2, 4, 12)
    np.testing.assert_allclose(
        fit.table()["sd"], [1.688583, 0.08721763, 0.0738744, 0.3960426], rtol=1e-5
    )
    recipe = fit.model.recipe()
    assert recipe["kernel"].distance == Circle(12) and recipe["kernel"].scale.scale == 3
    np.testing.assert_array_equal(np.sort(recipe["data"]["y"]), np.sort(fit.layout.y))


def test_todays_format(tmp_path):
    fit = small_fit()
    fit.save(tmp_path / "fit.nc")
    loaded = fj.load(tmp_path / "fit.nc")
    check(loaded)
    assert str(loaded.model) == str(fit.model)


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_file_written_earlier(version):
    path = FOLDER / f"format-{version}.nc"
    if not path.exists() and version == FORMAT_VERSION and os.environ.get("FANOVA_WRITE_FIXTURE"):
        small_fit().save(path)
    check(fj.load(path))
