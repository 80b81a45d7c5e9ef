"""W7's commands are ones that the command line takes, and its targets can be missed."""

import json
import shutil

import numpy as np
import pytest

from benchmarks.__main__ import main
from benchmarks.ordinary import results, tables
from benchmarks.ordinary.cases import CASES, GAUSSIAN
from benchmarks.peers import mgcv


def entry(name, seconds, status="converged", peer=None, gigabytes=1):
    ours = {"status": status, "seconds": seconds, "peak_bytes": gigabytes * 1e9}
    made = {"kind": CASES[name].kind, "rows": 1, "ours": ours}
    return {name: made | ({"mgcv": {"status": "done", "seconds": peer}} if peer else {})}


def verdicts(runs):
    return {row.what: row.verdict() for row in results.targets(runs)}


def test_a_case_meets_its_time_only_if_it_converged():
    judged = verdicts(entry("cd4", 44) | entry("erp", 46) | entry("gaze", 59, "not trusted"))
    assert [judged[f"{name}: our time"][:7] for name in ("cd4", "erp", "gaze")] == [
        "met",
        "not met",
        "not met",
    ]


def test_mgcv_counts_where_it_needs_ten_seconds():
    judged = verdicts(entry("cd4", 12, peer=11) | entry("erp", 12, peer=9))
    assert judged["cd4: mgcv's time over ours"] == "not met"
    assert "erp: mgcv's time over ours" not in judged


def test_the_median_needs_every_gaussian_case():
    names = [name for name, case in CASES.items() if case.kind == GAUSSIAN]
    runs = {name: entry(name, 10)[name] for name in names}
    assert verdicts(runs)["the Gaussian cases' median"] == "met"
    del runs[names[0]]
    assert verdicts(runs)["the Gaussian cases' median"] == "not measured"


def test_a_case_at_scale_is_held_to_its_memory_and_its_tenth():
    judged = verdicts(entry("trials", 110, gigabytes=2.1) | entry("trials-tenth", 10))
    assert judged["trials: our time"] == "met"
    assert judged["trials: our memory"] == judged["trials: our time over a tenth's"] == "not met"


def test_the_chance_of_a_near_pair_allows_for_the_edge():
    points = np.random.default_rng(0).random((2, 400_000, 2)) * [300, 150]
    distances = np.linalg.norm(points[0] - points[1], axis=1)
    seen = (distances[:, None] < tables.RINGS).mean(axis=0)
    np.testing.assert_allclose(tables.nearer_than(tables.RINGS, 300, 150), seen, atol=0.003)


def test_mgcv_gets_one_random_smooth_for_each_curve():
    table = tables.trials(50, None, toy=True)
    coded = mgcv.Design("y", "t", ("group",), ("trial",), "subject").coded(table)
    assert not coded.duplicated(["unit", "t"]).any()
    assert coded["unit"].nunique() == tables.TRIALS * coded["subject"].nunique()


def test_mgcv_is_absent_without_r(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert mgcv.run(CASES["cd4"].peer, None, tmp_path, 60) == {"status": "absent"}


def test_a_run_beyond_the_limit_is_stopped_and_misses(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("signal.signal", lambda *_: None)
    assert main(["W7:visits", "--toy", "--limit", "0.1", "--out", str(tmp_path)]) == 0
    assert "| visits: our time | 0.1 s | ≤ 120 s | not met" in capsys.readouterr().out


@pytest.mark.slow
def test_a_real_file_goes_to_its_report_beside_mgcv(shared, tmp_path):
    main(["W7:heights", "--data", str(shared / "data"), "--out", str(tmp_path)])
    run = json.loads((tmp_path / "W7-heights.json").read_text())["runs"]["heights"]
    assert run["ours"]["status"] == "converged"
    assert run["mgcv"]["status"] in (("done", "absent") if shutil.which("Rscript") else ("absent",))
