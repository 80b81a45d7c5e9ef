from types import SimpleNamespace

import pytest

from fanova_jax.inference import progress
from fanova_jax.inference.options import Forecast


def test_the_time_left_goes_by_the_pace_after_compiling(monkeypatch, capsys):
    clock = iter([0, 60, 90, 95, 400])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with progress.progress_bar("Sampling", 1000, True) as advance:
        for steps in (100, 100, 100, 700):
            advance(steps)
    assert capsys.readouterr().err.splitlines() == [
        "Sampling: 100 of 1000",
        "Sampling: 200 of 1000, about 4 min left",
        "Sampling: 1000 of 1000",
    ]


@pytest.mark.parametrize(("pace", "lines"), [(0.5, 1), (0.05, 0)])
def test_a_long_fit_says_so_once_and_early_with_the_reason(pace, lines, monkeypatch, capsys):
    now, notice = [0.0], progress.LongFitNotice(Forecast(1000, "It is large."))
    monkeypatch.setattr(progress.time, "monotonic", lambda: now[0])
    for done in range(0, 100, 10):
        with notice.timing(done, 10):
            now[0] += 10 * pace + 30 * (not done)
    line = "This fit needs 8 min more, or longer: a step takes 0.5 s. It is large."
    assert capsys.readouterr().err.splitlines() == [line] * lines
