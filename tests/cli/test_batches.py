import contextlib
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.cli import batches, main
from fanova_jax.cli.batches import read_batch
from fanova_jax.cli.options import point_keywords
from fanova_jax.cli.outputs import RESULTS
from fanova_jax.display.report import page as report
from tests.tiny import SETTINGS, all_draws, tiny_model, tiny_table

LIST = """
formula = "y ~ g"
over = "t"
unit = ["plot"]
chains = 3
draws = 20
warmup = 20
checkpoint = "steps"

[[fit]]
file = "first.csv"

[[fit]]
name = "misspelt"
file = "first.csv"
over = "time"

[[fit]]
name = "../second"
file = "second.csv"
seed = 2
"""


@pytest.mark.filterwarnings("ignore:Do not trust")
@pytest.mark.slow
def test_a_batch_goes_on_past_a_failure_and_does_nothing_twice(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(report, "standard_sections", lambda fit: {})
    threads = contextlib.nullcontext(ThreadPoolExecutor(1))
    monkeypatch.setattr(batches, "_executor", lambda options: threads)
    for seed, name in enumerate(["first.csv", "second.csv"]):
        tiny_table(seed).to_csv(tmp_path / name, index=False)
    (tmp_path / "study.toml").write_text(LIST)
    command, out = ["batch", str(tmp_path / "study.toml")], tmp_path / "study"

    assert main(command) == 1
    printed = capsys.readouterr()
    assert "2 of 3 fits are done" in printed.out and "warning: first: Do not trust" in printed.err
    assert "fanova: error: misspelt: " in printed.err and "'time'" in printed.err
    first, second = sorted(out.iterdir())
    assert {path.name for path in second.iterdir()} == set(RESULTS)
    assert not any((tmp_path / "steps").iterdir())
    expected = all_draws(tiny_model(1).fit(seed=2, **SETTINGS))
    np.testing.assert_array_equal(all_draws(fj.load(second / "fit.nc")), expected)

    saved = (first / "fit.nc").read_bytes()
    (first / "report.html").unlink()
    tiny_table(5).to_csv(tmp_path / "second.csv", index=False)
    assert main(command) == 2
    assert "result of other data" in capsys.readouterr().err
    assert main([*command, "--overwrite"]) == 1
    printed = capsys.readouterr().out
    assert "first: already in" in printed and "../second: wrote" in printed
    assert (first / "fit.nc").read_bytes() == saved and (first / "report.html").exists()


def test_toml_values_become_the_commands_options(tmp_path):
    (tmp_path / "list.toml").write_text(
        """
        out = "results"
        over = ["x", "y"]
        window = [-1e-7, 1, 0, 2.5]
        [[fit]]
        file = "-maps.csv"
        formula = "z ~ dose"
        reference = {dose = 0}
        period = ["x=12", "y=24"]
        separable = true
        dayfirst = false
        [[cox]]
        file = "points.csv"
        formula = "~ 1"
        grid = 8
        covariates = "soil.csv"
        """
    )
    fits, out = read_batch(tmp_path / "list.toml")
    maps = fits["-maps"]
    assert out == tmp_path / "results" and maps.file == str(tmp_path / "-maps.csv")
    assert maps.reference == [("dose", "0")] and maps.period == [("x", 12), ("y", 24)]
    assert maps.separable and maps.dayfirst is False and maps.over == ["x", "y"]
    assert point_keywords(fits["points"]) == {
        "window": [-1e-7, 1, 0, 2.5],
        "grid": 8,
        "covariates": str(tmp_path / "soil.csv"),
    }


ONE = '[[fit]]\nfile = "a.csv"\nformula = "y ~ g"\nover = "t"\n'


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("file = a.csv", "is not TOML"),
        ("chains = 2", "lists no fit"),
        (ONE.replace("[[fit]]", "[fit]"), "double brackets"),
        (ONE + "chain = 2", "number 1: 'chain' is not an option. Did you mean 'chains'?"),
        ("grid = 4\n" + ONE, "'grid' is not an option"),
        (ONE + 'out = "x"', "for the whole batch"),
        (ONE + "draws = 1.5", "--draws: give a whole number"),
        (ONE + ONE, "number 2: another fit is called 'a'"),
        (ONE.replace('over = "t"', ""), "required: --over"),
    ],
)
def test_a_fault_in_the_list_is_one_message(text, message, tmp_path, capsys):
    (tmp_path / "list.toml").write_text(text)
    assert main(["batch", str(tmp_path / "list.toml")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line and "list.toml" in line


def test_a_shared_formula_is_not_meant_for_a_joint_model(tmp_path):
    text = 'grid = 4\nformula = "~ 1"\nover = "x"\nwindow = [0, 1]\n[[cox]]\nfile = "a.csv"\n'
    (tmp_path / "list.toml").write_text(text + '[[joint]]\nfile = "b.csv"\nby = "type"\n')
    fits, _ = read_batch(tmp_path / "list.toml")
    assert fits["a"].formula == "~ 1" and fits["b"].by == "type"
