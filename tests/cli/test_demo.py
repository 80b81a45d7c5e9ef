import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.cli import main
from fanova_jax.cli.outputs import RESULTS
from fanova_jax.cli.simulation import LEVELS, simulate
from fanova_jax.display.figures.truth import stored_truth
from fanova_jax.display.report import blocks


def test_the_truth_sums_to_zero_and_the_data_scatter_about_it():
    table, truth = simulate(0)
    for name, values in truth.items():
        for factor in set(LEVELS) & set(name.split(":")):
            np.testing.assert_allclose(values.sum(factor), 0, atol=1e-12)
    heights = table.set_index([*LEVELS, "plot", "week"])["height_cm"].to_xarray()
    assert float((heights - sum(truth.values())).std()) == pytest.approx(np.hypot(2, 0.8), rel=0.2)


def test_the_demo_finds_its_truth_and_its_files_serve_the_other_commands(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(blocks.Chart, "html", lambda chart: "")  # Figures have tests of their own.
    assert main(["demo", "--chains", "2", "--draws", "200"]) == 0
    assert "simulated" in capsys.readouterr().out
    assert {path.name for path in (tmp_path / "demo").iterdir()} == {*RESULTS, "data.csv"}
    fit = fj.load("demo/fit.nc")
    for term, truth in stored_truth(fit.draws).items():
        draws = fit.effect(term)
        error = (draws.mean(("chain", "draw")) - truth) / draws.std(("chain", "draw"))
        assert float(abs(error).max()) < 4

    assert main(["report", "demo"]) == 2
    assert main(["report", "demo/fit.nc", "--out", "again"]) == 0
    for name in RESULTS[1:]:
        assert (tmp_path / "again" / name).read_bytes() == (tmp_path / "demo" / name).read_bytes()
    assert "Simulated data" in (tmp_path / "again/report.html").read_text(encoding="utf-8")

    # The same model of the same data, so the compiled program serves again.
    formula = "height_cm ~ fertiliser * irrigation"
    command = ["fit", "demo/data.csv", formula, "--over", "week", "--out", "own", "-q"]
    assert main(command) == 2
    assert "unit" in capsys.readouterr().err.splitlines()[-1]
    assert main([*command, "--unit", "plot", "--chains", "2", "--draws", "200"]) == 0
    pd.testing.assert_frame_equal(pd.read_csv("own/table.csv"), pd.read_csv("demo/table.csv"))
