"""A command for each design of the real data, and the tables that a user would make first."""

import numpy as np
import pandas as pd

import fanova_jax as fj

DESIGNS = {
    "erp": 'fit erp.csv.gz "uv ~ visibility * id" --over ms --unit emotion direction --random id',
    "diabetes": 'cox beta_cells.csv "~ stage" --over x y --unit imageID --grid 6 '
    "--window diabetes_windows.csv --patterns diabetes_images.csv",
    "dti": 'fit dti.csv "fa ~ case * sex" --over pos --unit id visit',
    "dti-subjects": 'fit dti.csv "fa ~ case + id" --over pos --unit visit --random id',
    "bikes": 'fit bike_hourly.csv "count ~ season * workingday" --over hour --unit date '
    "--family poisson --period 24",
    "weather-daily": 'fit canadian_weather_daily.csv "temp_c ~ region" --over day --unit station '
    "--period 365",
    "weather-monthly": 'fit canadian_weather_monthly.csv "temp_c ~ region" --over month '
    "--unit station --period 12",
    "scenarios": 'fit metoffice_scenario_fields.csv "temp_c ~ scenario * period" --over lon lat '
    "--unit year --sphere",
    "eurocordex": 'fit eurocordex_ceu_djf.csv "tas ~ gcm + rcm" --over year',
    "pseudomonas": 'fit pseudomonas_growth.csv "od ~ acid * ph * acid_mm + acid / batch" '
    "--over hours --unit rep",
    "walking": 'fit walking_speed_grf.csv "grf ~ speed_class * subject" --over stance_pct '
    "--unit trial --random subject",
    "soybean": 'fit soybean.csv "weight ~ Variety * Year" --over Time --unit Plot',
    "growth": 'fit berkeley_growth.csv "height ~ sex" --over age --unit child',
    "cd4": 'fit cd4.csv "cd4 ~ 1" --over month --unit man',
    "plates": 'fit treated_wells.csv "od ~ substrate * concentration + isolate" --over hour '
    "--unit plate",
    "gaze": 'fit infant_gaze.csv "looks ~ target + child" --over ms --random child '
    "--family binomial --trials n",
    "filtered": 'fit simulated_filtered.csv "angle ~ group * sex" --over pct --unit subject',
    "ensemble": 'fit climate/bccaq_ensemble.nc "tg_mean ~ model * period" --over lon lat '
    "--unit year --sphere",
    "noleap": 'fit climate/bnu_noleap.nc "tg_mean ~ 1" --over lon lat --unit time --sphere',
    "360-day": 'fit climate/hadgem_360day.nc "tasmax ~ lat" --over time --unit lon',
    "sea-ice": 'fit climate/siconc_arctic.nc "siconc ~ season" --over longitude latitude '
    "--unit time --sphere",
    "pyramidal": 'cox pyramidal.csv "~ group" --over x y --unit pattern --grid 6 '
    "--window pyramidal_window.csv",
    "flu": 'cox flu.csv "~ virustype * stain" --over x y --unit pattern --grid 8 '
    "--window flu_window.csv",
    "fixations": 'cox fixations.csv "~ block + subject" --over x y --random subject --grid 8 6 '
    "--window 112 912 84 684",
    "waterstriders": 'cox waterstriders.csv "~ 1" --over x y --unit pool --grid 8 '
    "--window 0 48.8 0 48.8",
    "mucosa": 'cox mucosa.csv "~ type" --over x y --window 0 1 0 0.81 --grid 12 10',
    "lansing": 'cox lansing.csv "~ species" --over x y --window lansing_window.csv --grid 32',
    "lansing-joint": "joint lansing.csv --over x y --by species --types hickory maple --grid 32 "
    "--window lansing_window.csv",
    "bei": 'cox bei.csv "~ 1" --over x y --window bei_window.csv --grid 100 50 '
    "--covariates bei_covariates.csv",
    "chorley": 'cox chorley.csv "~ disease" --over x y --window chorley_window.csv --grid 20',
    "longleaf": 'cox longleaf.csv "~ 1" --over x y --window longleaf_window.csv --grid 20 '
    "--marks dbh_cm",
    "gorillas": 'cox gorillas/nests.csv "~ season + group" --over x y --grid 20 16 '
    "--window gorillas/window_utm.geojson --covariates gorillas/covariates.csv.gz",
}

# The file that each made table stands for.
MADE_FROM = {"beta_cells.csv": "diabetes_cells.csv.gz", "treated_wells.csv": "plate_reader.csv"}


def prepare(data, folder):
    """Fill `folder` with links to the real files, and with the made tables."""
    for path in data.iterdir():
        (folder / path.name).symlink_to(path)
    cells = pd.read_csv(data / "diabetes_cells.csv.gz")
    cells[cells["cellType"] == "beta"].to_csv(folder / "beta_cells.csv", index=False)
    images = pd.read_csv(data / "diabetes_images.csv")
    corners = [
        images.assign(vertex=vertex, x=across * images["w"], y=up * images["h"])
        for vertex, (across, up) in enumerate(np.array([[0, 0], [1, 0], [1, 1], [0, 1]]))
    ]
    windows = pd.concat(corners)[["imageID", "vertex", "x", "y"]]
    windows.to_csv(folder / "diabetes_windows.csv", index=False)
    # The blank and control wells have no concentration.
    wells = fj.read_table(data / "plate_reader.csv").dropna(subset=["concentration", "isolate"])
    wells.to_csv(folder / "treated_wells.csv", index=False)
