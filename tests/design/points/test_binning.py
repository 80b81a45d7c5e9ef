import numpy as np
import pandas as pd
import pytest
import shapely
from hypothesis import given
from hypothesis import strategies as st

from fanova_jax import InputError
from fanova_jax.design.layout import build_layout
from fanova_jax.design.points.binning import bin_points
from fanova_jax.design.points.cells import voronoi_cells

XY = ["x", "y"]
SQUARE = (0, 1, 0, 1)


def frame(places, **labels):
    return pd.DataFrame(np.reshape(places, (-1, 2)), columns=XY).assign(**labels)


def scatter(n, seed=0, **labels):
    return frame(np.random.default_rng(seed).random((n, 2)), **labels)


def binned(points, window=SQUARE, grid=2, **options):
    return bin_points(points, over=XY, window=window, grid=grid, **options)


@pytest.mark.parametrize("shape", [(7,), (3, 4), (2, 3, 4)])
def test_counts_in_a_box_equal_the_histogram(shape):
    over = list("xyz"[: len(shape)])
    places = np.random.default_rng(0).uniform(-1, 2, (300, len(shape)))
    result = bin_points(
        pd.DataFrame(places, columns=over), over=over, window=(-1, 2) * len(shape), grid=shape
    )
    expected, edges = np.histogramdd(places, shape, [(-1, 2)] * len(shape))
    np.testing.assert_array_equal(result.counts["count"], expected.ravel())
    np.testing.assert_allclose(result.counts["area"], 3 ** len(shape) / np.prod(shape))
    np.testing.assert_allclose(result.counts["x"].unique(), (edges[0][1:] + edges[0][:-1]) / 2)
    np.testing.assert_allclose(result.cell_size, 3 / np.array(shape))


@given(st.floats(1e-6, 1e6), st.floats(-1000, 1000))
def test_points_on_edges_are_counted_once_and_alike_in_any_units(scale, shift):
    ticks = (np.arange(11) / 10 + shift) * scale
    points = frame([(x, y) for x in ticks for y in ticks])
    counts = binned(points, (ticks[0], ticks[-1]) * 2, 10).counts["count"]
    per_axis = [1] * 9 + [2]
    np.testing.assert_array_equal(counts, np.outer(per_axis, per_axis).ravel())


def test_points_outside_are_an_error_with_their_number_and_rows():
    points = frame([(0.5, 0.5), (1.01, 0.5), (0.5, -3)]).set_axis(list("abc"))
    with pytest.raises(InputError, match="2 of 3 points lie outside the window: rows 'b', 'c'"):
        binned(points)


def test_a_hole_and_a_sliver_keep_the_area_and_every_point():
    shell = [(0, 0), (4, 0), (4, 2 + 1e-13), (2, 2), (2, 4), (0, 4)]
    hole = [(0.5, 0.5), (2, 0.5), (2, 1.5), (0.5, 1.5)]
    window = shapely.Polygon(shell, [hole])
    result = binned(frame([*shell, *hole, (3, 2), (2, 3)]), window, 4)
    counts = result.counts
    assert len(counts) == 12 and counts["count"].sum() == 12
    assert counts["area"].sum() == pytest.approx(10.5, rel=1e-12)
    assert counts.set_index(XY)["area"][0.5, 0.5] == pytest.approx(0.75)
    assert counts.set_index(XY)["count"][3.5, 1.5] == 2
    assert np.isnan(result.outlines[0]).all(axis=1).sum() == 1
    with pytest.raises(InputError, match="1 of 1 points lie outside"):
        binned(frame([(1, 1)]), window)


def test_windows_by_unit_share_one_lattice():
    points = frame([(0.5, 0.5), (1, 1), (2, 1)], plot=[1, 1, 2])
    result = binned(points, {"1": SQUARE, 2.0: (0.5, 2, 0, 1)}, (2, 1), unit="plot")
    assert result.counts[["plot", "x", "count", "area"]].to_numpy().tolist() == [
        [1, 0.5, 2, 1],
        [2, 0.5, 0, 0.5],
        [2, 1.5, 1, 1],
    ]
    with pytest.raises(InputError, match="no window for plot = '2'"):
        binned(points, {1: SQUARE}, unit="plot")


def test_empty_patterns_count_when_listed_or_given_a_window():
    points = scatter(4, plot=[1, 1, 2, 2])
    listed = pd.DataFrame({"plot": [3, 2, 1], "group": list("bab")})
    result = binned(points, by=["group"], unit="plot", patterns=listed)
    totals = result.counts.groupby(["group", "plot"])["count"].sum()
    assert totals.to_dict() == {("a", 2): 2, ("b", 1): 2, ("b", 3): 0}
    assert result.points["group"].tolist() == list("bbaa")
    with pytest.raises(InputError, match="rows 0, 1 belong to no row of `patterns`"):
        binned(points, by=["group"], unit="plot", patterns=listed[:2])

    windows = dict.fromkeys([1, 2, 3], SQUARE)
    result = binned(points, windows, unit="plot")
    assert result.counts.groupby("plot")["count"].sum().to_dict() == {1: 2, 2: 2, 3: 0}
    assert "count as empty patterns: '3'" in result.notices[0]
    result = binned(points.assign(group=list("aabb")), windows, by=["group"], unit="plot")
    assert "list them with their factors" in result.notices[0]


def test_a_single_empty_pattern_has_zero_counts():
    assert binned(scatter(0)).counts["count"].tolist() == [0] * 4


def test_every_pattern_gets_every_type_in_the_order_asked():
    points = scatter(4, plot=[1, 1, 2, 3], kind=list("abac"))
    result = binned(points, grid=1, unit="plot", types=("kind", ["b", "a"]))
    assert result.counts["kind"].tolist() == list("bababa")
    assert result.counts["count"].tolist() == [1, 1, 0, 1, 0, 0]
    assert "Left out 1 points" in result.notices[0]
    layout = build_layout(
        "count ~ kind", binned(points, types=("kind", ["b", "a"])).counts, over=XY
    )
    assert layout.levels["kind"].tolist() == ["b", "a"]
    with pytest.raises(InputError, match="which has 'a', 'b', 'c'"):
        binned(points, types=("kind", ["a", "z"]))


def test_voronoi_cells_count_the_points_nearest_each_seed():
    seeds, points = scatter(12, seed=1), scatter(300)
    cells = voronoi_cells(seeds, SQUARE)
    counts = binned(points, grid=cells).counts
    distances = np.linalg.norm(points.to_numpy()[:, None] - seeds.to_numpy(), axis=-1)
    np.testing.assert_array_equal(counts["count"], np.bincount(distances.argmin(1), minlength=12))
    assert counts["area"].sum() == pytest.approx(1)
    np.testing.assert_allclose(counts[XY], [cell.centroid.coords[0] for cell in cells])


def test_polygons_must_cover_the_points_and_not_overlap():
    left, right = shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 0.75, 1)
    result = binned(frame([(0.5, 0.5)]), grid=[left, right])
    assert result.counts["count"].tolist() == [1, 0]
    assert "leave out 25.000%" in result.notices[0]
    with pytest.raises(InputError, match="outside every polygon"):
        binned(frame([(0.9, 0.5)]), grid=[left, right])
    with pytest.raises(InputError, match="Polygons 0 and 1 of `grid` overlap"):
        binned(scatter(1), grid=[left, shapely.box(0.4, 0, 1, 1)])


def test_event_dates_give_dated_cells_with_lengths_in_days():
    events = pd.DataFrame({"when": ["2024-01-02", "2024-01-08", "2024-01-11"]})
    counts = bin_points(events, over="when", window=("2024-01-01", "2024-01-11"), grid=2).counts
    assert counts["count"].tolist() == [1, 2] and counts["area"].tolist() == [5, 5]
    assert counts["when"][0] == pd.Timestamp("2024-01-03 12:00")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"grid": 0}, "whole number of cells"),
        ({"grid": 2.5}, "whole number of cells"),
        ({"grid": (2, 2, 2)}, "whole number of cells"),
        ({"grid": 10**6}, "limit is 1,000,000"),
        ({"marks": "x"}, "two roles"),
        ({"by": ["area"]}, "column 'area' of its own"),
        ({"window": None}, "xmin, xmax, ymin, ymax"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(InputError, match=message):
        binned(scatter(3, area=1), **options)


def raster(size=20):
    ticks = (np.arange(size) + 0.5) / size
    return frame([(x, y) for x in ticks for y in ticks])


def test_a_raster_is_averaged_over_each_cell():
    values = np.random.default_rng(0).normal(size=(20, 20))
    table = raster().assign(z=values.ravel(), soil=lambda t: np.where(t.x < 0.3, "clay", "sand"))
    expected = values.reshape(4, 5, 4, 5).mean(axis=(1, 3)).ravel()
    for source in (table.sample(frac=1, random_state=0), table.set_index(XY).to_xarray()):
        result = binned(scatter(5), grid=4, covariates=source)
        np.testing.assert_allclose(result.counts["z"], expected, atol=1e-12)
        assert result.counts["soil"].tolist() == ["clay"] * 4 + ["sand"] * 12
        assert not result.notices


def test_a_raster_is_averaged_over_the_part_of_a_cell_in_the_window():
    triangle = shapely.Polygon([(0, 0), (1, 0), (0, 1)])
    counts = binned(scatter(0), triangle, covariates=raster().assign(z=lambda t: t.x)).counts
    np.testing.assert_allclose(counts["z"], [1 / 4, 1 / 6, 2 / 3], atol=0.005)


def test_a_raster_must_reach_every_cell():
    table = raster().assign(z=lambda t: t.x.where(t.x < 0.6))
    with pytest.raises(InputError, match="raster of 'z' has no value in 4 of the cells"):
        binned(scatter(5), grid=4, covariates=table)


def test_scattered_covariates_take_the_nearest_value_for_each_pattern():
    table = frame([(0.1, 0.3), (0.9, 0.3)] * 2, plot=[1, 1, 2, 2], z=[1, 2, 3, 4])
    result = binned(scatter(2, plot=[1, 2]), grid=(2, 1), unit="plot", covariates=table)
    assert result.counts["z"].tolist() == [1, 2, 3, 4]
    assert "nearest" in result.notices[0]


def marked_patterns(patterns=150):
    """Strongly uneven patterns, some nearly empty, whose marks are independent of everything."""
    rng = np.random.default_rng(0)
    plot = np.repeat(np.arange(patterns), rng.choice([2, 60, 300], patterns))
    places = rng.random((len(plot), 2)) ** 2
    return frame(places, plot=plot, size=rng.normal(3, 1, len(plot)))


def test_independent_marks_give_a_covariate_whose_mean_and_spread_ignore_the_count():
    counts = binned(marked_patterns(), grid=6, unit="plot", marks="size").counts

    def largest_z_score(deviation):
        """Of the mean in each class of counts. A pattern's cells share marks, so sum over them."""
        classes = pd.cut(counts["count"], [-1, 0, 1, 4, 10, 1000])
        totals = deviation.groupby([counts["plot"], classes]).sum().unstack()
        return (totals.sum().abs() / np.sqrt((totals**2).sum())).max()

    assert largest_z_score(counts["size"] - 3) < 3
    assert largest_z_score((counts["size"] - 3) ** 2 - 1 / 5) < 3
    # The mean over a cell's own n points, whose variance is 1 / n, fails the same check.
    mean = np.random.default_rng(1).normal(size=len(counts)) / np.sqrt(
        counts["count"].clip(lower=1)
    )
    assert largest_z_score(mean**2 - 1 / 5) > 5


def test_the_mark_covariate_is_the_mean_of_the_five_nearest_marks():
    points = scatter(40, size=np.arange(40.0) ** 2)
    counts = binned(points, grid=3, marks="size").counts
    distances = np.linalg.norm(counts[XY].to_numpy()[:, None] - points[XY].to_numpy(), axis=-1)
    expected = points["size"].to_numpy()[distances.argsort(axis=1)[:, :5]].mean(axis=1)
    np.testing.assert_allclose(counts["size"], expected)


def test_row_order_changes_nothing_even_with_coincident_points():
    points = marked_patterns(6).round({"x": 1, "y": 1})
    first, second = (
        binned(table, grid=3, unit="plot", marks="size").counts
        for table in (points, points.sample(frac=1, random_state=0))
    )
    pd.testing.assert_frame_equal(first, second, check_exact=True)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("pyramidal", {"by": ["group"], "unit": "pattern"}),
        ("flu", {"by": ["virustype", "stain"], "unit": "pattern", "types": ("protein", ["M2"])}),
        ("chorley", {"types": ("disease", None)}),
        ("longleaf", {"marks": "dbh_cm"}),
    ],
)
def test_real_patterns_keep_every_point(shared, name, options):
    data = shared / "data"
    result = binned(data / f"{name}.csv", data / f"{name}_window.csv", 12, **options)
    raw = pd.read_csv(data / f"{name}.csv")
    assert result.counts["count"].sum() == (
        raw.protein.eq("M2").sum() if name == "flu" else len(raw)
    )
    if name == "chorley":
        x, y = pd.read_csv(data / "chorley_window.csv")[XY].to_numpy().T
        shoelace = (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2
        assert result.counts["area"].sum() == pytest.approx(2 * shoelace)


def test_binned_bei_gives_the_published_poisson_fit(shared):
    data = shared / "data"
    counts = binned(
        data / "bei.csv", data / "bei_window.csv", (100, 50), covariates=data / "bei_covariates.csv"
    ).counts
    design = np.column_stack([np.ones(len(counts)), counts["elev"], counts["grad"]])
    beta = np.array([-5.0, 0, 0])
    for _ in range(15):
        mean = counts["area"].to_numpy() * np.exp(design @ beta)
        beta += np.linalg.solve(design.T * mean @ design, design.T @ (counts["count"] - mean))
    np.testing.assert_allclose(beta, [-8.564, 0.02144, 5.846], rtol=0.05)
