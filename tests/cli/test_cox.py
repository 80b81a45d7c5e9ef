import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.cli import main
from fanova_jax.cli.arguments import make_parser
from fanova_jax.cli.options import point_keywords
from fanova_jax.cli.outputs import RESULTS
from fanova_jax.display.report import blocks
from fanova_jax.posterior.labels import SAMPLE
from tests.display.made import by_title
from tests.models.made_cox import made_points

NAMES = ["$x^$", "<script>", "=1+1", "a/b"]


@pytest.mark.parametrize(
    ("flags", "window", "grid"),
    [
        ("--window -1 1 0 2 --grid 8 4", [-1, 1, 0, 2], [8, 4]),
        ("--window=-1e3,1e3 --grid 8", [-1000, 1000], 8),
        ("--window 2024-01-01 2024-03-01 --grid 8", ["2024-01-01", "2024-03-01"], 8),
        ("--window plots.csv --grid cells.geojson", "plots.csv", "cells.geojson"),
    ],
)
def test_a_window_and_a_grid_are_values_or_files(flags, window, grid):
    words = ["cox", "a.csv", "~ 1", "--over", "x", "--out", "o", *flags.split()]
    assert point_keywords(make_parser().parse_args(words)) == {"window": window, "grid": grid}


def test_points_become_results_in_which_odd_names_stay_text(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(blocks, "DOTS_PER_INCH", 30)
    points = made_points(levels=NAMES, count=200)
    points = points[(points["g"] != "a/b") | (points.index % 3 == 0)]
    points.to_csv("points.csv", index=False)
    flags = "--over x y --unit rep --window 0 4 0 2 --grid 4 3 --out out --checkpoint steps"
    sampling = "--method laplace --chains 1 --draws 100"
    assert main(["cox", "points.csv", "~ g", *flags.split(), *sampling.split()]) == 0
    assert {path.name for path in tmp_path.rglob("*")} == {"points.csv", "out", *RESULTS}

    fit = fj.load("out/fit.nc")
    counts = 8 * fit.intensity().mean([*SAMPLE, "site"])
    assert list(counts["g"]) == NAMES == list(by_title(fit.plot_intensity()))
    np.testing.assert_allclose(counts, points.groupby("g").size() / 2, rtol=0.1)
    page = (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert "<script" not in page and "&lt;script&gt;" in page and "$x^$" in page
    levels = set(pd.read_csv("out/effects.csv")["g"].dropna())
    assert levels == {"$x^$", "<script>", "'=1+1", "a/b"}
