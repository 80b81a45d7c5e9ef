"""The sham study plants what it says, its plain analysis is right, and it can fail."""

import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.sham import __main__ as command
from benchmarks.sham import analyses, counts, scoring, sets, trials
from benchmarks.sham.analyses import Answer
from benchmarks.sham.experiments import DESIGNS

SD = np.geomspace(0.1, 10, 24)
WALKS = np.random.default_rng(0).normal(size=(200, 24)).cumsum(axis=1) / np.sqrt(np.arange(1, 25))
CURVES = sets.Curves(np.arange(24.0) ** 2, np.full(24, 5.0), (WALKS - WALKS.mean(axis=0)) * SD)


def experiment(design, seed=0, curves=CURVES):
    return DESIGNS[design](curves, np.random.default_rng(seed))


def test_the_pool_has_the_spread_within_cells_and_only_whole_replicated_curves():
    values = {("a", 1): [1, 10], ("a", 2): [3, 14], ("a", 3): [9], ("b", 1): [7, 7]}
    rows = [(*key, x, y) for key, curve in values.items() for x, y in enumerate(curve)]
    table = pd.DataFrame(rows, columns=["cell", "unit", "x", "y"])
    curves = sets.pool(table, sets.Source("", "y", "x", ("cell",), ("unit",)))
    np.testing.assert_allclose(curves.deviations, np.sqrt(2) * np.array([[-1, -2], [1, 2]]))


@pytest.mark.parametrize("name", sets.SOURCES)
def test_every_real_set_serves_every_design(shared, name):
    curves = sets.load(name, shared / "data")
    assert 8 <= len(curves.sites) <= sets.MOST_SITES and (np.diff(curves.sites) > 0).all()
    np.testing.assert_allclose(curves.deviations.mean(axis=0) / curves.sd, 0, atol=1e-9)
    for design in DESIGNS:
        made = experiment(design, curves=curves)
        assert len(made.table(curves.sites)) == np.isfinite(made.y).sum() >= made.y.size / 3
        assert made.truth.any() == design.startswith(("bump", "shift", "level", "pulse"))
        assert made.outside.any() != (design in ("shift", "level", "pulse"))
        assert not made.truth[made.outside].any()


def test_a_pulse_has_the_features_that_it_is_said_to():
    fine = np.linspace(3, 13, 4001)
    noise = np.random.default_rng(0).normal(size=(20, len(fine)))
    made = experiment("pulse", curves=sets.Curves(fine, 0 * fine, noise))
    truth, top = made.truth, made.truth.max()
    found = [
        top,
        fine[truth.argmax()],
        np.trapezoid(truth, fine),
        fine[(truth >= top / 2).argmax()],
    ]
    np.testing.assert_allclose(list(made.features.values()), found, rtol=1e-3)


@pytest.mark.parametrize(("design", "first"), [("early", 0), ("middle", 8), ("late", 16)])
def test_a_bump_covers_its_third_of_the_sites_in_the_second_group(design, first):
    made = experiment(f"bump-{design}")
    planted = made.y - experiment("equal").y
    np.testing.assert_allclose(planted, np.outer(np.arange(20) >= 10, made.truth), atol=1e-12)
    assert np.flatnonzero(made.truth).tolist() == list(range(first, first + 8))
    assert (made.truth / CURVES.sd).max() == pytest.approx(1.75, rel=0.05)
    near = [site for site in range(24) if first - 2 <= site < first + 10]
    assert np.flatnonzero(~made.outside).tolist() == near


def test_the_plain_analysis_is_welch_at_each_site_and_a_band_of_the_pooled_t():
    made = experiment("shift")
    answer, (a, b) = analyses.plain_answer(made, np.random.default_rng(0)), np.split(made.y, 2)
    shares = np.array([a.var(axis=0, ddof=1), b.var(axis=0, ddof=1)]) / 10
    half = stats.t.ppf(0.975, 9 * shares.sum(0) ** 2 / (shares**2).sum(0)) * np.sqrt(shares.sum(0))
    difference, t = b.mean(axis=0) - a.mean(axis=0), stats.ttest_ind(b, a).statistic
    np.testing.assert_allclose(answer.pointwise, [difference - half, difference + half])
    critical = np.ptp(answer.simultaneous, axis=0) / 2 / (difference / t)
    np.testing.assert_allclose(critical, critical[0])
    assert stats.t.ppf(0.975, 18) < critical[0] < stats.t.ppf(1 - 0.025 / 24, 18)
    np.testing.assert_array_equal(answer.marked, np.abs(t) > critical)


@pytest.mark.parametrize(
    ("design", "low", "high"),
    [("equal", 0.03, 0.07), ("subjects", 0.02, 0.07), ("unequal", 0.1, 1)],
)
def test_the_permutation_test_holds_its_level_but_for_unequal_spreads(design, low, high):
    random = np.random.default_rng(0)
    answers = [analyses.plain_answer(DESIGNS[design](CURVES, random), random) for _ in range(600)]
    assert low < np.mean([answer.marked.any() for answer in answers]) < high


@pytest.mark.parametrize("design", ["five-groups", "two-by-two", "sparse"])
def test_other_designs_have_no_plain_answer(design):
    assert analyses.plain_answer(experiment(design), np.random.default_rng(0)) is None


def test_each_measure_looks_where_it_should():
    made, marked = experiment("shift"), np.arange(24) == 7
    limits = made.truth + np.outer([-1, 1], SD)
    wrong = made.truth + np.outer([-3, 3], SD) + 4 * SD * (np.arange(24) >= 22)
    ours, plain = Answer(marked, wrong, wrong), Answer(marked, limits, limits)
    found = scoring.measures(ours, plain, made, CURVES)
    assert list(found.values()) == pytest.approx([4 / 6, 0, 3])
    for design, expected in [("early", [0, 1]), ("middle", [0, 0]), ("late", [1, 0])]:
        found = scoring.measures(ours, plain, experiment(f"bump-{design}"), CURVES)
        assert list(found.values()) == expected
    assert scoring.measures(ours, None, experiment("sparse"), CURVES) == {"false finding": 1}


def scores(measure, name, ours, plain=0):
    values = {"ours": 1.0 * (np.arange(100) < ours), "plain": 1.0 * (np.arange(100) < plain)}
    return pd.DataFrame({"design": "d", "measure": measure, "set": name, **values})


def test_a_rate_within_chance_on_each_set_can_fail_on_their_mean():
    table = scoring.judge(pd.concat([scores("false finding", name, 9) for name in "ab"]))
    assert table["met"].tolist() == [True, True, False]
    assert not scoring.judge(scores("false finding", "a", 10))["met"].item()


@pytest.mark.parametrize(("found", "met"), [(90, True), (78, True), (70, False)])
def test_power_is_judged_against_the_permutation_test_on_the_same_experiments(found, met):
    assert scoring.judge(scores("finding inside", "a", found, plain=80))["met"].item() == met


def test_a_site_that_no_unit_visited_shifts_no_other():
    summary = {"sites": CURVES.sites[1:], "marked": np.arange(23) == 0}
    summary |= dict.fromkeys(["pointwise", "simultaneous"], np.ones((2, 23)))
    answer = analyses.our_answer(summary, CURVES)
    assert np.flatnonzero(answer.marked).tolist() == [1] and np.isnan(answer.pointwise[:, 0]).all()


def test_a_stopped_study_fits_only_what_it_had_not_finished(tmp_path, monkeypatch):
    fitted, asked = [], [trials.Trial("a", "equal", repeat, 0, None) for repeat in range(3)]
    monkeypatch.setattr(trials.Trial, "fitted", lambda t, _: fitted.append(t.repeat) or t.repeat)
    with ThreadPoolExecutor(1) as here:
        trials.summaries_of(asked[:2], {"a": CURVES}, here, tmp_path)
        answers = tmp_path / "answers.jsonl"
        whole, cut = answers.read_text().splitlines()
        answers.write_text(f"{whole}\n{cut[:-3]}")
        for _ in range(2):
            found = trials.summaries_of(asked, {"a": CURVES}, here, tmp_path)
            assert found == dict(zip(asked, range(3), strict=True))
    assert fitted == [0, 1, json.loads(cut)[1], 2]


def test_absent_data_are_named(tmp_path, capsys):
    assert command.main(["--data", str(tmp_path)]) == 2
    assert "soybean.csv" in capsys.readouterr().err


@pytest.mark.parametrize("name", counts.SETS)
def test_counts_are_dealt_by_whole_units_or_donors(shared, name):
    source = counts.SETS[name]
    table = counts.dealt(name, source.table(shared / "data"), "unequal", np.random.default_rng(0))
    sizes = table.groupby("group")[source.dealt].nunique()
    assert sizes["b"] == 3 * sizes["a"] and sizes.sum() == table[source.dealt].nunique()
    assert source.model(table).spec.terms[1].name == "group"


@pytest.mark.real_size
def test_the_command_fits_scores_and_reports(shared, tmp_path, capsys):
    flags = "--sets weather --designs equal shift --repeats 2 --draws 200 --workers 1"
    status = command.main([*flags.split(), "--data", str(shared / "data"), "--out", str(tmp_path)])
    table = pd.read_csv(tmp_path / "targets.csv").set_index("measure")
    assert status == (not table["met"].all()) and "4 fits" in capsys.readouterr().out
    assert table.loc["covers, noisiest quarter", "ours"] > 0
    assert 0.5 < table.loc["width over Welch's, quietest quarter", "ours"] < 3
