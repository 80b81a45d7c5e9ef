from dataclasses import replace

import numpy as np
import pytest

from fanova_jax.posterior.diagnostics import verdict as module
from fanova_jax.posterior.diagnostics.verdict import convergence
from fanova_jax.posterior.summary import Posterior
from tests.posterior.made import made_draws


@pytest.fixture
def draws():
    return made_draws(draws=500)


def test_independent_draws_are_trusted(draws):
    posterior = Posterior(draws)
    assert posterior.verdict.trusted and posterior.verdict.problems == posterior.verdict.notes == ()
    assert posterior.verdict.headline.startswith("Converged")
    table = posterior.diagnostics()
    assert list(table.index) == [*draws.hyperparameters, *posterior.terms]
    each = convergence(draws.effects["a"].values.reshape(4, 500, -1))
    assert table.loc["a"].tolist() == [each[:, 0].max(), *each[:, 1:].min(0)]


@pytest.mark.parametrize(
    ("group", "name", "where", "value", "words"),
    [
        ("effects", "a:b", np.s_[0, :, 1, 1, 5], 9.0, "disagree on 'a:b'"),
        ("effects", "b", np.s_[3, 7, 1, 5], np.nan, "'b' are not finite"),
        ("effects", "b", np.s_[0, 0], np.nan, "'b' are not finite"),
        ("effects", "b", np.s_[:], np.arange(12), "never moved 'b'"),
        ("hyperparameters", "a.scale", np.s_[:], 2.0, "never moved 'a.scale'"),
        ("hyperparameters", "a.scale", np.s_[1, 1], np.inf, "'a.scale' are not finite"),
        ("sample_stats", "diverging", np.s_[1, :3], True, "3 of 2,000 transitions diverged"),
    ],
)
def test_each_fault_is_named(draws, group, name, where, value, words):
    getattr(draws, group)[name].values[where] = value
    verdict = Posterior(draws).verdict
    assert not verdict.trusted and verdict.headline.startswith("Do not trust")
    assert words in verdict.problems[0]


def test_short_runs_are_told_how_long_to_be():
    assert "Fit again with draws=" in Posterior(made_draws(draws=50)).verdict.problems[-1]
    assert "too few to judge" in Posterior(made_draws(draws=3)).verdict.problems[0]


def test_doubts_notes_and_approximation(draws):
    layout = replace(draws.layout, notices=("Dropped a level.",))
    verdict = Posterior(replace(draws, layout=layout, notes=("Vecchia.",), doubts=("k",))).verdict
    assert (verdict.trusted, verdict.problems) == (False, ("k",))
    assert verdict.notes == ("Vecchia.", "Dropped a level.")
    assert "Approximate" in Posterior(replace(draws, run={"method": "laplace"})).verdict.headline


def test_absent_and_reference_levels_are_no_fault(draws):
    draws.effects["a:b"][:, :, 0, 0] = np.nan
    draws.effects["a"][:, :, 0] = 0.0
    matrix = np.eye(2) + draws.hyperparameters["a.scale"].values[..., None, None] * (1 - np.eye(2))
    draws.hyperparameters["b.correlation"] = (("chain", "draw", "i", "j"), matrix)
    posterior = Posterior(draws)
    assert posterior.verdict.trusted
    assert posterior.diagnostics().filter(like="correlation", axis=0).index.tolist() == [
        "b.correlation[0, 1]",
        "b.correlation[1, 0]",
    ]


def test_a_subset_is_announced(draws, monkeypatch):
    monkeypatch.setattr(module, "MOST_ENTRIES", 40)
    assert "'a:b' was checked at 40" in Posterior(draws).verdict.notes[0]
