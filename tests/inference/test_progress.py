from types import SimpleNamespace

from fanova_jax.inference import runner


def test_the_time_left_goes_by_the_pace_after_compiling(monkeypatch, capsys):
    clock = iter([0, 60, 90, 95, 400])
    monkeypatch.setattr(runner, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with runner.progress_bar("Sampling", 1000, True) as advance:
        for steps in (100, 100, 100, 700):
            advance(steps)
    assert capsys.readouterr().err.splitlines() == [
        "Sampling: 100 of 1000",
        "Sampling: 200 of 1000, about 4 min left",
        "Sampling: 1000 of 1000",
    ]
