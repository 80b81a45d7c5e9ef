import os
import subprocess
import sys
import warnings

import pytest

import fanova_jax as fj
from fanova_jax.cli import commands, main
from fanova_jax.cli.outputs import RESULTS
from fanova_jax.display.report import page as report
from fanova_jax.models.fit import Fit
from tests.display.made import made_fit

FIT = ["fit", "data.csv", "y ~ a * b", "--over", "t", "--unit", "plot", "--out", "out"]


class Model:
    """Stands in for a model, so that the command's own behaviour is tested without sampling."""

    def __init__(self):
        self.fits, self.meanwhile, self.layout = 0, lambda: None, made_fit().layout

    def fit(self, **keywords):
        self.fits += 1
        self.meanwhile()
        return Saving(made_fit().draws, None)


class Saving(Fit):
    def save(self, path, overwrite=False):
        path.parent.mkdir(exist_ok=True)
        path.write_text("new")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path / "out"


@pytest.fixture
def model(monkeypatch):
    model = Model()
    monkeypatch.setattr(commands, "anova_model", lambda options: model)
    monkeypatch.setattr(report, "standard_sections", lambda fit: {})
    return model


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "fanova_jax", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "--period" in done.stdout
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "argparse" in imported and not imported & {"numpy", "jax", "pandas", "matplotlib"}


@pytest.mark.parametrize("name", RESULTS)
def test_an_earlier_result_stops_the_fit_before_it_starts(name, model, folder, capsys):
    folder.mkdir()
    (folder / name).write_text("earlier")
    assert main(FIT) == 2
    assert model.fits == 0 and (folder / name).read_text() == "earlier"
    assert "--overwrite" in capsys.readouterr().err


def test_overwrite_replaces_the_results_and_nothing_else(model, folder, capsys):
    folder.mkdir()
    for name in (*RESULTS, "notes.txt"):
        (folder / name).write_text("earlier")
    assert main([*FIT, "--overwrite"]) == 0
    assert [path.name for path in folder.iterdir() if path.read_text() == "earlier"] == [
        "notes.txt"
    ]
    assert len(list(folder.iterdir())) == 5 and "residual" in capsys.readouterr().out


def test_the_input_is_never_replaced_and_a_file_is_no_folder(model, folder, capsys):
    folder.mkdir()
    (folder / "table.csv").write_text("data")
    assert main(["fit", "out/table.csv", *FIT[2:], "--overwrite"]) == 2
    assert main([*FIT, "--out", "out/table.csv/more"]) == 2
    errors = capsys.readouterr().err
    assert model.fits == 0 and "replace the input" in errors and "not a folder" in errors


@pytest.mark.parametrize("arguments", [FIT, ["report", "data.csv"]])
def test_a_missing_file_is_one_message(arguments, folder, capsys):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert line.startswith("fanova: error: ") and "data.csv" in line and not folder.exists()


def test_quiet_still_gives_each_warning_once_as_one_line(model, capsys):
    model.meanwhile = lambda: [
        warnings.warn("Dropped\n  3 rows.", fj.FanovaWarning, stacklevel=1) for _ in range(2)
    ]
    assert main([*FIT, "--quiet"]) == 0
    assert capsys.readouterr() == ("", "fanova: warning: Dropped 3 rows.\n")


def test_ctrl_c_is_quiet_and_no_cache_lasts_only_for_the_fit(model, folder, capsys, monkeypatch):
    def interrupt():
        assert os.environ["FANOVA_CACHE"] == "off"
        raise KeyboardInterrupt

    monkeypatch.delenv("FANOVA_CACHE", raising=False)
    model.meanwhile = interrupt
    assert main([*FIT, "--no-cache"]) == 130
    assert capsys.readouterr() == ("", "") and not folder.exists()
    assert "FANOVA_CACHE" not in os.environ
