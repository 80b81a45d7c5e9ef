import numpy as np
import pandas as pd
import pytest
import shapely

import fanova_jax as fj
from fanova_jax.kernels import Sphere
from tests.releases.cases import GLOBE, anova, curves
from tests.releases.saved import opened

RADIUS = Sphere().radius


def uniform_on_the_globe(count=40_000):
    random = np.random.default_rng(0)
    latitude = np.degrees(np.arcsin(random.uniform(0, np.sin(np.radians(80)), count)))
    return pd.DataFrame({"lon": random.uniform(0, 40, count), "lat": latitude, "g": "a"})


def cox(points, window=(0, 40, 0, 80), **options):
    return fj.CoxAnova("~ 1", points, over=["lon", "lat"], window=window, grid=(1, 8), **options)


def test_uniform_points_are_as_dense_near_the_pole():
    counts = cox(uniform_on_the_globe(), kernel=Sphere()).counts.set_index("lat")
    density = counts["count"] / counts["area"]
    assert density[5.0] / density[75.0] == pytest.approx(1, abs=0.07)
    assert counts["area"].sum() == pytest.approx(
        RADIUS**2 * np.radians(40) * np.sin(np.radians(80))
    )


def test_a_joint_model_has_true_areas_too():
    points = uniform_on_the_globe(200).assign(g=["a", "b"] * 100)
    options = {"over": ["lon", "lat"], "window": (0, 40, 0, 80), "grid": (1, 8), "kernel": Sphere()}
    areas = fj.JointCox(points, by="g", **options).counts["area"].to_numpy()
    np.testing.assert_allclose(areas[:8], cox(points, kernel=Sphere()).counts["area"])


def test_a_polygon_with_a_hole_has_its_true_area():
    window = shapely.Polygon([(0, 0), (40, 0), (0, 80)]) - shapely.box(2, 2, 8, 33)
    points = uniform_on_the_globe(300)
    points = points[shapely.contains_xy(window, points["lon"], points["lat"])]
    latitude = np.radians((np.arange(80_000) + 0.5) / 1000)
    width = 40 - np.degrees(latitude) / 2 - 6 * (abs(np.degrees(latitude) - 17.5) < 15.5)
    expected = RADIUS**2 * np.radians(width) @ np.cos(latitude) * np.radians(1e-3)
    assert cox(points, window, kernel=Sphere()).counts["area"].sum() == pytest.approx(expected)


def test_planar_degrees_get_a_notice():
    with pytest.warns(fj.FanovaWarning, match=r"square degrees.*3\.8-fold.*Sphere\(\)"):
        cox(uniform_on_the_globe(200))


@pytest.mark.parametrize("over", [("lat", "lon"), ("Latitude", "Longitude"), ("nav_lat", "x")])
def test_latitude_first_is_refused(over):
    with pytest.raises(fj.InputError, match=rf"Write over=\['{over[1]}', '{over[0]}'\]"):
        anova(table=curves(GLOBE[2:, ::-1], over), over=list(over), kernel=Sphere())


@pytest.mark.parametrize(
    ("case", "doubt"), [("latitude-first", "as the longitude"), ("cox-sphere", "square degrees")]
)
def test_a_fit_saved_with_either_fault_says_so(case, doubt):
    assert doubt in " ".join(opened("c896d5b", case).verdict.problems)
    assert doubt not in " ".join(opened("c896d5b", "sphere").verdict.problems)
