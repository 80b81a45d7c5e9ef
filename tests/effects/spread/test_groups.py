"""Counts whose units vary more in one group than in another."""

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from tests import textbook
from tests.releases.cases import counts, cox

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
SITES, SDS = np.arange(6.0), np.array([0.25, 0.75])


@pytest.fixture(scope="module")
def fit():
    random, (unit, site) = np.random.default_rng(0), np.indices((60, len(SITES)))
    covariance = textbook.matern(abs(SITES[:, None] - SITES), 1.5, 0.8, 2.0) + 0.6**2
    fields = random.multivariate_normal(0 * SITES, covariance, 60) * SDS[unit % 2]
    columns = {"g": np.array(["calm", "wild"])[unit % 2], "u": unit, "t": SITES[site]}
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    table["y"] = random.poisson(np.exp(4 + fields)).ravel()
    model = fj.Anova("y ~ g", table, over="t", unit="u", family="poisson", variance="g")
    return model.fit(draws=400, progress=False)


def test_each_groups_sd_is_found_and_printed(fit):
    sd = fit.spread().isel(t=0)
    assert (abs(sd.mean(("chain", "draw")) - SDS) < 3 * sd.std(("chain", "draw"))).all()
    assert (sd.std(("chain", "draw")) < 0.15 * SDS).all()
    assert fit.diagnostics()["ess_bulk"].min() > 200 and not fit.verdict.misfits
    assert "most in 'wild' and least in 'calm'" in " ".join(str(fit).split())


def test_new_units_vary_as_their_group_does(fit):
    new = pd.DataFrame({"g": ["calm", "wild"], "t": 2.0, "u": -1})
    logs = np.log(fit.predict(new, kind="observation") + 0.5).std(("chain", "draw"))
    np.testing.assert_allclose(logs, np.hypot(SDS, np.exp(-2)), rtol=0.25)


def test_it_survives_a_save(fit, tmp_path):
    fit.save(path := tmp_path / "fit.nc")
    again = fj.load(path)
    np.testing.assert_array_equal(again.spread(), fit.spread())
    assert "spread.g" in str(again.model)


def test_a_simulated_group_has_the_multiplier_that_it_is_given():
    model = cox(variance="g", kernel={"residual": None})
    params = {"spread.g": [-3.0, 3.0], "unit.scale": 0.05}
    levels = np.array([model.simulate(s, params, truth=True)[1]["unit"] for s in range(30)])
    sds = pd.Series((levels**2).mean(axis=0)).groupby(model.layout.codes["g"]).mean() ** 0.5
    np.testing.assert_allclose(sds, 0.05 * np.exp([-3, 3]), rtol=0.3)


@pytest.mark.parametrize(
    "options",
    [{"kernel": {"residual": None, "unit": None}}, {"replicates": fj.kernels.AR1("plot")}],
)
def test_it_needs_independent_units_with_a_field_or_a_level(options):
    with pytest.raises(fj.InputError, match="independent units"):
        counts(family="poisson", variance="a", **options)
