"""Real data converge with the defaults, and agree with what is known of them."""

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Circle, Constant, Independent, Matern, Sphere

pytestmark = pytest.mark.slow
SAMPLE = ("chain", "draw")


def fitted(model):
    fit = model.fit(progress=False)
    print(f"\n{fit}\n{fit.draws.run}")
    assert fit.verdict.trusted, fit.verdict.problems
    return fit


def test_daily_weather(shared):
    path = shared / "data/canadian_weather_daily.csv"
    fit = fitted(fj.Anova("temp_c ~ region", path, over="day", unit="station", kernel=Circle(365)))
    effect = fit.effect("region")
    assert (effect.sel(region="Arctic").quantile(0.975, SAMPLE) < 0).all()
    mean = effect.mean(SAMPLE)
    assert mean.sel(region="Arctic", day=15) < mean.sel(region="Arctic", day=196) - 4
    assert effect.sel(region="Pacific", day=15).quantile(0.025) > 0
    spread = fit.finite_sd("region").mean(SAMPLE)
    assert 150 < spread.idxmin("day") < 260


def test_scenario_fields(shared):
    path = shared / "data/metoffice_scenario_fields.csv"
    formula = "temp_c ~ scenario * period"
    fit = fitted(fj.Anova(formula, path, over=["lon", "lat"], unit="year", kernel=Sphere()))
    cells = fit.cell_mean().mean("site")
    gap = cells.sel(scenario="A1B") - cells.sel(scenario="E1")
    years = pd.read_csv(path).groupby(["scenario", "period", "year"])["temp_c"].mean()
    plain = years.groupby(["scenario", "period"]).agg(["mean", "sem"])
    error = np.hypot(plain["sem"]["A1B"], plain["sem"]["E1"]).to_numpy()
    shift = gap.mean(SAMPLE) - (plain["mean"]["A1B"] - plain["mean"]["E1"]).to_numpy()
    print(shift.values / error, gap.std(SAMPLE).values / error)
    assert (abs(shift) < error).all() and (abs(np.log(gap.std(SAMPLE) / error)) < np.log(2)).all()


@pytest.mark.parametrize(
    "kernel",
    [
        pytest.param(None, id="default"),
        pytest.param(Matern(nu=None) + Constant(), id="with a level"),
    ],
)
def test_climate_models(shared, kernel):
    path = shared / "data/eurocordex_ceu_djf.csv"
    fit = fitted(fj.Anova("tas ~ gcm + rcm", path, over="year", kernel=kernel))
    effect = fit.effect("gcm").mean(SAMPLE)
    late, early = (
        effect.sel(year=slice(*years)).mean("year") for years in [(2070, 2099), (1971, 2000)]
    )
    assert set((late - early).to_pandas().nlargest(2).index) == {"CNRM-CM5", "HadGEM2-ES"}


def test_walking(shared):
    fit = fitted(
        fj.Anova(
            "grf ~ speed_class * subject",
            shared / "data/walking_speed_grf.csv",
            over="stance_pct",
            unit="trial",
            levels={"subject": Independent()},
        )
    )
    # Faster walking loads the heel more, and mid-stance less.
    faster = fj.excursion(fit.contrast("speed_class", 3, 1))
    assert faster.sel(stance_pct=20) == 1 and faster.sel(stance_pct=50) == -1


@pytest.mark.parametrize("whole", [False, True], ids=["one acid", "all"])
def test_growth(shared, whole):
    data = pd.read_csv(shared / "data/pseudomonas_growth.csv")
    if whole:
        model = fj.Anova("od ~ acid * ph * acid_mm + acid / batch", data, over="hours", unit="rep")
    else:
        data = data[data["acid"] == "benzoate"]
        model = fj.Anova("od ~ ph * acid_mm", data, over="hours", unit=["batch", "rep"])
    # Synergy: the acid harms growth more at a low pH.
    both = fitted(model).effect("ph:acid_mm").isel(hours=-1)
    harm = both.sel(acid_mm=0) - both.sel(acid_mm=20)
    assert (harm.sel(ph=5.0) - harm.sel(ph=7.0)).quantile(0.025) > 0


def test_bikes(shared):
    path, formula = shared / "data/bike_hourly.csv", "count ~ season * workingday"
    fit = fitted(
        fj.Anova(formula, path, over="hour", unit="date", family="poisson", kernel=Circle(24))
    )
    contrast = fit.contrast("workingday", 1, 0)
    assert fj.excursion(contrast).sel(hour=8) == 1
    assert float(contrast.sel(hour=8).mean()) == pytest.approx(np.log(477 / 106), abs=0.2)
