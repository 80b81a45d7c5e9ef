import subprocess
import sys
from dataclasses import replace

import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.models import fit as module
from fanova_jax.models.recipe import decode_model, encode
from tests.posterior.made import made_draws


class Toy:
    """A model that only keeps its arguments."""

    def __init__(self, **arguments):
        self.arguments = arguments

    def recipe(self):
        return self.arguments


@pytest.fixture(autouse=True)
def toy_is_exported(monkeypatch):
    monkeypatch.setattr(fj, "Toy", Toy, raising=False)
    monkeypatch.setattr(fj, "__all__", [*fj.__all__, "Toy"])


@pytest.fixture
def draws():
    return made_draws(levels={"<script>": ["a/b", "=1+1"], "b": [1, 2]}, draws=20)


def test_printing_gives_the_table_and_the_verdict(draws):
    fit = fj.Fit(replace(draws, notes=("Mind <b>.",)), None)
    text, html = str(fit), fit._repr_html_()
    assert text.startswith("y over t (gaussian): 12 units, 12 sites, 4 chains of 20 draws")
    assert f"{fit.table().loc['residual', 'sd']:.3f}" in text.splitlines()[6]
    assert "Do not trust" in text and "too few effective" in text and "Note: Mind <b>." in text
    assert "<script>" not in html and "&lt;script&gt;:b" in html and "Mind &lt;b&gt;." in html


def test_a_report_replaces_nothing_unasked(draws, tmp_path, monkeypatch):
    monkeypatch.setattr(
        "fanova_jax.display.report.page.render_report", lambda fit, *_: f"é {fit.terms[0]}"
    )
    fj.Fit(draws, None).report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text(encoding="utf-8") == "é mean"
    with pytest.raises(fj.InputError, match="already exists"):
        fj.Fit(draws, None).report(tmp_path / "report.html")


def test_a_loaded_fit_answers_rebuilds_and_saves_again(draws, tmp_path):
    fit = fj.Fit(draws, Toy(data=draws.layout.rows, kernel=fj.kernels.White(2.0)))
    fit.save(tmp_path / "fit.nc")
    loaded = fj.load(tmp_path / "fit.nc")
    with pytest.raises(fj.InputError, match="already exists"):
        loaded.save(tmp_path / "fit.nc")
    loaded.save(tmp_path / "fit.nc", overwrite=True)
    loaded = fj.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.model is loaded.model and loaded.model.arguments["kernel"].scale == 2
    pd.testing.assert_frame_equal(loaded.model.arguments["data"], draws.layout.rows)


@pytest.mark.parametrize(
    ("model", "cause"),
    [(Toy(link=abs), "uses abs"), (object(), "class object"), (Toy(data="a.csv"), "names a file")],
)
def test_results_survive_a_model_that_cannot_be_saved(draws, tmp_path, model, cause):
    with pytest.warns(fj.FanovaWarning, match=cause):
        fj.Fit(draws, model).save(tmp_path / "fit.nc")
    loaded = fj.load(tmp_path / "fit.nc")
    assert loaded.table().equals(fj.Fit(draws, model).table())
    assert cause in loaded.verdict.notes[0]
    with pytest.raises(fj.InputError, match="cannot predict"):
        _ = loaded.model


def test_a_recipe_cannot_point_at_another_file():
    with pytest.raises(fj.InputError, match="names another file"):
        decode_model(encode({"model": "Toy", "arguments": {"data": "other.csv"}}))


def test_subclasses(draws, tmp_path, monkeypatch):
    ours = type("PatternFit", (fj.Fit,), {"__module__": module.__name__})
    theirs = type("MyFit", (ours,), {})
    monkeypatch.setattr(module, "PatternFit", ours, raising=False)
    ours(draws, None).save(tmp_path / "ours.nc")
    with pytest.warns(fj.FanovaWarning, match="will load as a PatternFit"):
        theirs(draws, None).save(tmp_path / "theirs.nc")
    assert type(fj.load(tmp_path / "ours.nc")) is type(fj.load(tmp_path / "theirs.nc")) is ours
    monkeypatch.delattr(module, "PatternFit")
    with pytest.raises(fj.InputError, match="'PatternFit', which .* does not know"):
        fj.load(tmp_path / "ours.nc")


def test_reading_results_needs_no_slow_import(draws, tmp_path):
    fj.Fit(draws, Toy()).save(tmp_path / "fit.nc")
    code = "import sys, fanova_jax as fj; str(fj.load(sys.argv[1])); print(*sys.modules)"
    command = [sys.executable, "-c", code, tmp_path / "fit.nc"]
    modules = set(subprocess.check_output(command, text=True, timeout=120).split())
    assert "xarray" in modules and not modules & {"jax", "arviz", "matplotlib", "scipy.stats"}


def test_a_model_of_curves_needs_no_slow_import_and_leaves_the_collector_on():
    code = "import gc, sys, fanova_jax as fj; fj.Anova; assert gc.isenabled(); print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert "jax" in modules and not modules & {"shapely", "arviz", "matplotlib", "scipy.stats"}


@pytest.mark.parametrize(
    ("name", "given", "passed"),
    [
        ("plot_effects", ["b"], ["b"]),
        ("plot_cell_means", [], []),
        ("plot_finite_sd", [], []),
        ("plot_sd_ratio", ["b"], ["b", "residual"]),
        ("plot_exceedance", ["b"], ["b", "residual"]),
    ],
)
def test_figures_get_the_fit_and_the_keywords(draws, monkeypatch, name, given, passed):
    monkeypatch.setattr(f"fanova_jax.display.figures.effects.{name}", lambda *a, **k: (a, k))
    fit = fj.Fit(draws, None)
    assert getattr(fit, name)(*given, prob=0.5) == ((fit, *passed), {"prob": 0.5})
