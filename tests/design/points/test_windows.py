import json

import numpy as np
import pandas as pd
import pytest
import shapely

from fanova_jax import InputError
from fanova_jax.design.points.windows import Window, read_window

SHELL = [(0, 0), (4, 0), (4, 4), (0, 4)]
HOLE = [(1, 1), (3, 1), (3, 3), (1, 3)]
FRAME = shapely.Polygon(SHELL, [HOLE])
BOW_TIE = [(0, 0), (1, 1), (1, 0), (0, 1)]


def vertices(*rings):
    rows = [(r, v, *place) for r, ring in enumerate(rings) for v, place in enumerate(ring)]
    return pd.DataFrame(rows, columns=["ring", "vertex", "x", "y"])


def one(spec, dimension=2):
    return read_window(spec, dimension).by_key[()]


def test_boxes_in_every_spelling():
    assert one((0, 2), 1) == Window((0,), (2,))
    assert one(np.arange(6), 3) == Window((0, 2, 4), (1, 3, 5))
    for spec in [(0, 4, 0, 4), [(0, 4), (0, 4)], SHELL, shapely.box(0, 0, 4, 4), vertices(SHELL)]:
        assert one(spec) == Window((0, 0), (4, 4))


def test_a_polygon_with_a_hole_from_every_source(tmp_path):
    vertices(SHELL, HOLE).to_csv(tmp_path / "w.csv", index=False)
    feature = {"type": "Feature", "properties": None, "geometry": FRAME.__geo_interface__}
    (tmp_path / "w.geojson").write_text(json.dumps(feature))
    shuffled = vertices(HOLE[::-1], SHELL).sample(frac=1, random_state=0)
    for spec in [FRAME, feature, shuffled, tmp_path / "w.csv", str(tmp_path / "w.geojson")]:
        assert one(spec).shape.equals(FRAME)


def test_an_island_in_a_hole_is_part_of_the_window():
    island = [(1.5, 1.5), (2.5, 1.5), (2.5, 2.5), (1.5, 2.5)]
    assert one(vertices(SHELL, HOLE, island)).shape.area == 13


def test_windows_by_pattern_from_a_table_or_geojson():
    table = pd.concat([vertices(SHELL).assign(Plot="a"), vertices(HOLE).assign(Plot="b")])
    features = [
        {"properties": {"plot": key}, "geometry": shapely.Polygon(ring).__geo_interface__}
        for key, ring in [("a", SHELL), ("b", HOLE)]
    ]
    for spec in (table, {"type": "FeatureCollection", "features": features}):
        windows = read_window(spec, 2, keys=["group", "plot"])
        assert windows.columns == ("plot",)
        assert windows.by_key["b",] == Window((1, 1), (3, 3))
    with pytest.raises(InputError, match="If 'Plot' tells patterns apart"):
        read_window(table, 2)


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        (shapely.Polygon(BOW_TIE), r"crosses itself.*\[0.5 0.5\]"),
        (vertices(BOW_TIE), "crosses itself"),
        ({"p": BOW_TIE}, "window of 'p' crosses itself"),
        (vertices(SHELL, np.add(HOLE, 2)), "rings 1 and 2 overlap"),
        (vertices(SHELL[:2]), "fewer than three"),
        (shapely.LineString(SHELL), "must be a polygon"),
        ((0, 0, 1, 1), "Its order is"),
        ((0, 1), "xmin, xmax, ymin, ymax"),
        ((0, np.inf, 0, 1), "finite"),
        ({"type": "Polygon"}, "GeoJSON"),
        ("absent.geojson", "GeoJSON"),
    ],
)
def test_bad_windows(spec, message):
    with pytest.raises(InputError, match=message):
        read_window(spec, 2)
