"""Real data that a fit has not seen fall within its predictions about as often as they should."""

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Circle, Sphere

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")]


def covered(fit, rows):
    band = fj.band(fit.predict(rows, kind="observation"), 0.9, simultaneous=False)
    y = rows[fit.layout.response].to_numpy()
    return (band["lower"].to_numpy() <= y) & (y <= band["upper"].to_numpy())


def test_canadian_stations(shared):
    data, held = pd.read_csv(shared / "data" / "canadian_weather_monthly.csv"), []
    fold = data.groupby(["region", "station"]).ngroup() % 5
    for index in range(5):
        options = {"over": "month", "unit": "station", "kernel": Circle(12)}
        model = fj.Anova("temp_c ~ region", data[fold != index], **options)
        held.append(covered(model.fit(chains=2, draws=500, progress=False), data[fold == index]))
    print("covered", np.concatenate(held).mean())
    # A station's months go together, so there are about 35 independent trials.
    assert np.concatenate(held).mean() == pytest.approx(0.9, abs=0.07)


def test_sites_of_the_scenario_fields(shared):
    data = pd.read_csv(shared / "data" / "metoffice_scenario_fields.csv")
    site = data.groupby(["lon", "lat"]).ngroup()
    # Each site is left out once: one split's coverage hangs on where its few mountains fall.
    fold, held = np.random.default_rng(0).permutation(site.max() + 1)[site] % 2, []
    for index in range(2):
        options = {"over": ["lon", "lat"], "unit": "year", "kernel": Sphere()}
        model = fj.Anova("temp_c ~ scenario * period", data[fold != index], **options)
        held.append(covered(model.fit(chains=2, draws=200, progress=False), data[fold == index]))
    print("covered", np.concatenate(held).mean())
    assert np.concatenate(held).mean() == pytest.approx(0.9, abs=0.05)
