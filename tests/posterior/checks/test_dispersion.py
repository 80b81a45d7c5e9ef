"""The check tells regular counts from clustered and from scattered ones."""

import re

import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from tests.models.made_gaussian import labelled

UNIT, SITE = np.indices((24, 12))
LEVELS = np.random.default_rng(0).normal(0, 0.6, (24, 1))
MEAN = np.exp(2 + LEVELS + 0 * SITE)
TRIALS = np.ceil(2 * MEAN).astype(int)


def checks_of(y, family="poisson", intercept=2.0):
    """At the truth: units that differ much, as clustered counts do."""
    columns = {"u": UNIT, "t": SITE, "y": y}
    table = pd.DataFrame({name: x.ravel() for name, x in columns.items()})
    model = fj.Anova("y ~ 1", table, over="t", unit="u", family=family, kernel={"residual": None})
    effects = {"mean": np.zeros((2, 12)), "unit": np.tile(LEVELS.T, (2, 1))}
    params = dict.fromkeys(model.space.names, 0.6)
    fit = labelled(model, params, np.full((2, 1), intercept), effects)
    return fit.checks()


def test_clustering_that_the_units_explain_is_not_flagged():
    assert not checks_of(np.random.default_rng(1).poisson(MEAN)).loc["dispersion", "flagged"]


def test_regular_counts_are_told_that_their_bands_are_too_wide():
    table = checks_of(np.random.default_rng(1).binomial(TRIALS, MEAN / TRIALS))
    problem = table.loc["dispersion", "problem"]
    assert "under-dispersed" in problem and "too wide" in problem
    # The ratio's own sd is 0.03.
    assert float(re.search(r"([\d.]+) times", problem)[1]) == pytest.approx(0.5**0.5, abs=0.09)
    assert "negbin" not in " ".join(table["problem"])


def test_scattered_counts_are_sent_to_a_wider_family():
    random = np.random.default_rng(1)
    table = checks_of(random.poisson(MEAN * random.gamma(5, 0.2, MEAN.shape)))
    assert "over-dispersed" in (problem := table.loc["dispersion", "problem"])
    assert "negbin" in problem


@pytest.mark.parametrize(("trials", "advised"), [(30, True), (1, False)])
def test_trials_that_hang_together_are_sent_to_the_beta_binomial(trials, advised):
    random, share = np.random.default_rng(1), 1 / (1 + np.exp(-LEVELS + 0 * SITE))
    y = random.binomial(trials, random.beta(4 * share, 4 * (1 - share)))
    table = checks_of(y, fj.Binomial(trials), 0.0)
    assert ("dispersion" in table.index) == advised
    assert ("betabinomial" in " ".join(table["problem"])) == advised
