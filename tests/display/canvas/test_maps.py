import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fanova_jax as fj
from fanova_jax.display.canvas.panels import Domain
from fanova_jax.display.canvas.rasters import make_atlas
from tests.display.made import by_title, drawn, grid, made_fit, map_values, words

pytestmark = pytest.mark.filterwarnings("error")


def atlas_of(sites):
    return make_atlas(Domain.from_columns({name: x.to_numpy() for name, x in sites.items()}))


def means(fit, **level):
    return fit.effect("a").sel(level).mean(("chain", "draw"))


@pytest.mark.parametrize("domain", ["grid", "scattered"])
def test_each_site_has_its_colour_and_lies_inside_the_right_outline(domain):
    fit = made_fit(domain)
    panels, sites = by_title(fit.plot_effects("a")), fit.layout.sites
    regions = fit.findings("a")
    for level, ax in panels.items():
        assert_allclose(map_values(ax, sites), means(fit, a=level))
        for sign in (1, -1):
            (outline,) = drawn(ax, f"region{sign:+}").get_paths()
            rings = [type(outline)(ring).contains_points(sites) for ring in outline.to_polygons()]
            assert_array_equal(np.sum(rings, axis=0) % 2, regions.sel(a=level) == sign)
    (limits,) = {drawn(ax, "map").get_clim() for ax in panels.values()}
    assert_allclose(limits, np.array([-1, 1]) * float(abs(means(fit)).max()))


def test_the_stipple_lies_on_the_joint_region_alone():
    fit = made_fit("grid")
    region = fit.findings("a").sel(a="mid").values
    dots = drawn(by_title(fit.plot_effects("a"))["mid"], "stipple").get_xydata()
    nearest = np.linalg.norm(dots[:, None] - fit.layout.sites, axis=-1).argmin(1)
    assert 0 in region and set(nearest) == set(np.flatnonzero(region))


def test_limits_and_truth_stand_beside_the_estimate():
    fit = made_fit("grid")
    draws, sites = fit.contrast("b", "dry", "wet"), fit.layout.sites
    panels = by_title(fit.plot_contrast("b", "dry", "wet", limits=True, truth=draws[0, 0]))
    assert len(panels) == 7
    means = fit.layout.rows.groupby(["b", "lon", "lat"])["y"].mean()
    assert_allclose(map_values(panels["from plain means"], sites), means["dry"] - means["wet"])
    assert_allclose(map_values(panels["truth"], sites), draws[0, 0])
    assert_allclose(map_values(panels["lower, 95% simultaneous"], sites), fj.band(draws)["lower"])
    upper = np.quantile(draws, 0.975, axis=(0, 1))
    assert_allclose(map_values(panels["upper, 95% pointwise"], sites), upper)


def test_a_partly_filled_grid_leaves_its_holes_and_its_absent_columns_blank():
    sites = grid(x=[0, 1, 2, 6, 7], y=[0.0, 0.1, 0.2, 0.3]).drop(index=5)
    (raster,) = atlas_of(sites).slices.values()
    assert raster.dots is None
    assert_allclose(raster.x, np.arange(9) - 0.5)
    assert (raster.site[:, 3:6] == -1).all() and raster.site[1, 1] == -1
    assert_array_equal(np.sort(raster.site[raster.site >= 0]), np.arange(19))


def test_an_uneven_grid_keeps_its_own_cells():
    fit = made_fit(grid(x=[0, 1, 2.7, 9.1], depth=[1, 2.3, 5.9]))
    mesh = drawn(by_title(fit.plot_effects("a"))["low"], "map")
    assert_allclose(mesh.get_coordinates()[0, :, 0], [-0.5, 0.5, 1.85, 5.9, 12.3])
    assert_allclose(mesh.get_array().T.ravel(), means(fit, a="low"))


def test_the_sea_between_scattered_islands_is_blank():
    points = np.random.default_rng(0).uniform(size=(200, 2))
    points[100:] += 4
    (raster,) = atlas_of(pd.DataFrame(points, columns=["x", "y"])).slices.values()
    assert raster.site[len(raster.site) // 2].max() == -1
    assert len(np.unique(raster.site)) > 195


def test_sites_hidden_by_their_neighbours_are_counted():
    points = np.random.default_rng(0).normal(size=(100_000, 2))
    atlas = atlas_of(pd.DataFrame(points, columns=["x", "y"]))
    hidden = 100_000 - len(set(atlas.slices[""].site.ravel()) - {-1})
    assert f"{hidden:,} sites lie too close" in atlas.notes[0]


def test_longitude_runs_across_and_shrinks_with_latitude():
    atlas = atlas_of(grid(lat=np.arange(55, 66), lon=np.arange(21)))
    assert atlas.plane.names == ("lon", "lat")
    assert atlas.aspect == pytest.approx(1.0)


def test_three_dimensions_are_sliced_across_the_shortest_axis():
    fit = made_fit(grid(x=range(7), depth=range(6), y=range(8)))
    figure = fit.plot_effects("a", select={"a": "low"})
    assert "4 of 6 slices across depth" in words(figure)
    deepest = fit.layout.sites[:, 1] == 5
    shown = map_values(by_title(figure)["low depth = 5"], fit.layout.sites[deepest][:, [0, 2]])
    assert_allclose(shown, means(fit, a="low")[deepest])


def test_scattered_sites_in_three_dimensions_fall_into_slabs():
    points = np.random.default_rng(0).uniform(size=(80, 3))
    slabs = atlas_of(pd.DataFrame(points, columns=["x", "y", "z"])).slices.values()
    assert_allclose(np.sort(np.concatenate([r.dots for r in slabs]), 0), np.sort(points[:, :2], 0))


def test_a_transect_is_a_curve():
    assert Domain.from_columns({"x": np.zeros(5), "y": np.arange(5)}).names == ("y",)
