import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.cli import commands, main
from fanova_jax.cli.arguments import make_parser
from fanova_jax.cli.batches import read_batch
from fanova_jax.cli.questions import checked_questions
from fanova_jax.display.report import page
from tests.cli.test_commands import FIT, Model
from tests.display.made import AWKWARD, made_fit


@pytest.fixture(autouse=True)
def only_the_answers_are_drawn(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(page, "standard_sections", lambda fit: {})


def asked(words, fit):
    return checked_questions(
        make_parser().parse_args(["report", "fit.nc", *words.split()]), fit.layout
    )


def test_flags_become_the_keywords_of_ask():
    fit = made_fit(levels={"a": [0, 5, 10], "b": ["x,y", "z"]})
    words = "--contrast a 5,10 0 --at b=x,y --onset 0 --between 2 9 --means"
    assert asked(words, fit) == {
        "means": [],
        "contrast": [("a", ["5", "10"], "0")],
        "at": {"b": "x,y"},
        "onset": 0.0,
        "between": ["2", "9"],
    }
    assert asked("--pairwise a,b --at b", fit) == {
        "pairwise": ["a", "b"],
        "at": {"b": None},
    }
    assert asked("--peak --no-smooth-draws", fit) == {"peak": True, "smooth_draws": False}
    assert asked("", fit) == {}


def test_a_batch_asks_the_same_questions(tmp_path):
    lines = ['[[fit]]\nfile = "d.csv"\nformula = "y ~ a"\nover = "t"\npeak = true\nmeans = "a"']
    lines += ['contrast = [["a", ["low", "mid"], "high"], ["a", "low", "mid"]]\nat = { b = "wet" }']
    (tmp_path / "study.toml").write_text("\n".join(lines))
    [options] = read_batch(tmp_path / "study.toml")[0].values()
    assert checked_questions(options, made_fit().layout) == {
        "means": ["a"],
        "contrast": [("a", ["low", "mid"], "high"), ("a", "low", "mid")],
        "at": {"b": "wet"},
        "peak": True,
    }


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--contrast a low hgih", "Did you mean 'high'"),
        ("--within 2", "--within goes with --pairwise"),
        ("--means a --at b=dry b=wet", "--at names 'b' twice"),
    ],
)
def test_a_bad_question_stops_the_fit_before_it_starts(words, message, monkeypatch, capsys):
    model = Model()
    monkeypatch.setattr(commands, "anova_model", lambda options: model)
    assert main([*FIT, *words.split()]) == 2
    assert model.fits == 0 and message in capsys.readouterr().err


def test_a_saved_fit_gets_its_answers_and_a_new_fit_drops_them(tmp_path, monkeypatch, capsys):
    fit, out = made_fit(levels=AWKWARD, covariates=True), tmp_path / "out"
    fit.save(out / "fit.nc")
    flags = "--pairwise a --within 1 --means b --area --derivative --coefficients --parts"
    assert main(["report", "out", *flags.split()]) == 0
    assert "Pairs of a: 3 of 3 differ" in capsys.readouterr().out

    pairs = pd.read_csv(out / "answers-pairwise.csv")
    assert pairs["second"].tolist() == ["<script>alert(1)</script>", "'=1+1", "'=1+1"]
    np.testing.assert_allclose(pairs["upper"], fit.pairwise("a")["upper"])
    means, curves = fit.marginal_mean("b"), pd.read_csv(out / "answers-curves.csv")
    expected = [x.mean(["chain", "draw"]).to_numpy() for x in (means, fj.derivative(means))]
    np.testing.assert_allclose(curves["mean"], np.ravel(expected))
    areas = pd.read_csv(out / "answers-features.csv")["median"]
    np.testing.assert_allclose(areas[:2], fj.area(means).median(["chain", "draw"]))
    assert pd.read_csv(out / "answers-coefficients.csv")["coefficient"].tolist() == ["year"]
    html = (out / "report.html").read_text(encoding="utf-8")
    for name in ("means", "pairs", "slopes", "features", "parts", "coefficients"):
        assert f'<section id="{name}">' in html
    assert "<script>" not in html and "&lt;script&gt;" in html

    assert main(["report", "out", "--pairwise", "b", "--overwrite"]) == 0
    assert [path.name for path in out.glob("answers-*")] == ["answers-pairwise.csv"]
    monkeypatch.setattr(commands, "anova_model", lambda options: Model())
    assert main([*FIT, "--overwrite"]) == 0
    assert not list(out.glob("answers-*"))
