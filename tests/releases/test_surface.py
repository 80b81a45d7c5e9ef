"""A program that was written against a release still finds all that it used."""

import inspect
from pathlib import Path

import pytest
from matplotlib.figure import Figure

from fanova_jax.cli import main
from tests.releases.saved import RELEASES, examples, opened, recorded_surface
from tests.releases.surface import COMMANDS, breaks, exported, member, signature

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
each_release = pytest.mark.parametrize("release", RELEASES)

# A fit that has each figure, and the figure's required arguments.
FIGURES = {
    "plot_effects": ("balanced", "a"),
    "plot_probability": ("balanced", "a"),
    "plot_contrast": ("balanced", "a", "x", "y"),
    "plot_sd_ratio": ("balanced", "a"),
    "plot_exceedance": ("balanced", "a"),
    **dict.fromkeys(["plot_cell_means", "plot_finite_sd", "plot_checks"], ("balanced",)),
    **dict.fromkeys(["plot_points", "plot_replicates", "plot_intensity"], ("cox",)),
    **dict.fromkeys(["plot_profiles", "plot_mark_function"], ("cox",)),
    **dict.fromkeys(["plot_link", "plot_fields"], ("joint-linear",)),
    **dict.fromkeys(["plot_cross_correlation", "plot_pair_correlation"], ("joint-linear",)),
}


@each_release
def test_every_name_takes_its_arguments(release):
    today = exported()
    for name, recorded in recorded_surface(release)["signatures"].items():
        assert breaks(recorded, signature(today[name])) == [], name


@each_release
def test_every_member_is_there(release):
    owners = examples(release) | exported()
    for label, members in recorded_surface(release)["members"].items():
        for name, recorded in members.items():
            inspect.getattr_static(owners[label], name)
            today = member(owners[label], name)
            assert (recorded is None) == (today is None), (label, name)
            assert breaks(recorded or [], today or []) == [], (label, name)


@each_release
def test_every_figure_takes_its_options(release):
    fits = {case: opened(release, case) for case in {case for case, *_ in FIGURES.values()}}
    for name, options in recorded_surface(release)["figures"].items():
        case, *arguments = FIGURES[name]
        assert isinstance(getattr(fits[case], name)(*arguments, **options), Figure)


@each_release
@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_gets_past_the_parser(release, command, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    Path("taken").touch()
    for words in recorded_surface(release)["flags"][command]:
        # The parser's own refusal is a SystemExit.
        assert main([command, *COMMANDS[command].split(), *words]) == 2, words
        message = capsys.readouterr().err
        assert "absent" in message or "taken" in message, (words, message)


@pytest.mark.parametrize(
    ("today", "fault"),
    [
        (lambda a, b=1, d=0, *, c=2, e=3: None, None),
        (lambda a, b=1: None, "c is gone"),
        (lambda a, d=0, b=1, *, c=2: None, "b has moved"),
        (lambda a, *, b=1, c=2: None, "b has moved"),
        (lambda a, b=5, *, c=2: None, "b has another default"),
        (lambda a, b=1, *, c=2, d: None, "d is new and required"),
    ],
)
def test_a_break_would_be_seen(today, fault):
    recorded = signature(lambda a, b=1, *, c=2: None)
    assert breaks(recorded, signature(today)) == ([fault] if fault else [])
