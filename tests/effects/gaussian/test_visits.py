"""Sparse visits at times of each person's own. The exact engine is in the grid of test_marginal."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fanova_jax as fj
from fanova_jax import kernels as k
from fanova_jax.effects.gaussian.cubics import TOLERATED, Cubics
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.visits import VisitEngine, packed
from fanova_jax.effects.parameters import Noise, Outputs
from tests import textbook

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
KERNELS = {
    "mean": k.Matern(2.5, 2.0, 0.3),
    "g": k.Matern(1.5, 0.7, 0.2),
    "residual": k.Matern(1.5, 1.0, 0.4) + k.White(0.3),
}


def visits(people, bump=0.1):
    random = np.random.default_rng(0)
    person = np.arange(people).repeat(random.integers(2, 7, people))
    data = pd.DataFrame({"g": person % 2, "person": person, "t": random.random(len(person))})
    own = random.normal(size=(2, people))[:, person]
    y = 3 * np.sin(5 * data["t"]) + 2 * data["g"] * np.exp(-(((data["t"] - 0.4) / bump) ** 2))
    y += own[0] * np.cos(2 * data["t"]) + own[1] * np.sin(2 * data["t"])
    data = data.assign(y=y + 0.3 * random.normal(size=len(y)))
    return data.sort_values("t", ignore_index=True)


def anova(data, formula="y ~ g", **options):
    return fj.Anova(formula, data, over="t", unit="person", **options)


@given(st.lists(st.integers(1, 9), min_size=1, max_size=30))
def test_packing_keeps_each_cluster_whole_in_blocks_that_are_over_half_full(sizes):
    rows = packed(cluster := np.arange(len(sizes)).repeat(sizes))
    assert sorted(rows[rows >= 0]) == list(range(len(cluster)))
    blocks = np.nonzero(rows >= 0)[0]
    assert len(set(zip(blocks, cluster[rows[rows >= 0]], strict=True))) == len(sizes)
    assert (2 * (rows >= 0).sum(axis=1) <= max(sizes)).sum() <= 1


def test_cubics_read_any_cubic_exactly_on_uneven_sites():
    spec = anova(visits(60).assign(t=lambda data: data["t"] ** 3), kernel=KERNELS).spec
    cubics, values = Cubics.of(spec, 20), np.polyval([3, -2, 1, 5], spec.sites[:, 0])
    np.testing.assert_allclose(cubics.stencil.read(values[cubics.at]), values, rtol=1e-10)


@eqx.filter_jit
def moments(marginal, term="g"):
    """The log likelihood, and the mean and sd of the first level's effect, which is affine."""
    counter = Noise(None)
    jax.eval_shape(lambda: marginal.draw({}, counter))

    def draw(white):
        return marginal.draw({}, Noise(white))[1][term][0]

    mean, slopes = draw(zero := jnp.zeros(counter.used)), jax.jacfwd(draw)(zero)
    return marginal.log_likelihood({}), mean, jnp.linalg.norm(slopes, axis=1)


@pytest.mark.parametrize(("count", "enough"), [(64, True), (8, False)])
def test_effects_on_cubics_are_within_a_tenth_of_a_posterior_sd_or_the_loss_shows(
    count, enough, x64
):
    model = anova(data := visits(120), kernel=KERNELS, trend="0")
    apart, sign = textbook.distances(*[data[["t"]]] * 2), 1 - 2 * data["g"].to_numpy()
    prior = textbook.matern(apart, 1.5, 0.7, 0.2) / 2
    covariance = textbook.matern(apart, 2.5, 2.0, 0.3) + np.outer(sign, sign) * prior
    covariance += textbook.same(data, data, ["person"]) * textbook.matern(apart, 1.5, 1.0, 0.4)
    covariance += 0.3**2 * np.eye(len(data))
    mean, posterior = textbook.conditional(prior, prior * sign, covariance, data["y"].to_numpy())
    sd, cubics = np.sqrt(np.diag(posterior)), Cubics.of(model.spec, count)
    marginal = Marginal(
        model.space, model.spec, VisitEngine.of(model.spec, (), cubics, by_cell=enough)
    )
    likelihood, our_mean, our_sd = map(np.asarray, moments(marginal))
    assert (np.abs((our_mean - mean) / sd).max() < 0.1) == enough
    if enough:
        np.testing.assert_allclose(our_sd, sd, rtol=0.03)
        expected = textbook.log_density(data["y"], None, covariance)
        assert likelihood == pytest.approx(expected, abs=0.1)
    drawn = np.random.default_rng(0).normal(size=(1, 400, 1, len(sd))) * sd
    effects = {"mean": 10 * drawn[:, :, 0], "g": drawn * np.array([[1], [-1]])}
    lost = cubics.lost_share(model.spec, Outputs({}, np.zeros((1, 400, 0)), effects))
    assert (lost < TOLERATED) == enough


def test_random_curves_drawn_on_cubics_are_within_a_tenth_of_a_posterior_sd(x64):
    data = visits(100).assign(subject=lambda data: data["person"] % 20)
    kernels = {"mean": KERNELS["mean"], "subject": KERNELS["g"], "residual": KERNELS["residual"]}
    model = anova(data, "y ~ (1 | subject)", kernel=kernels, trend="0")
    apart = textbook.distances(*[data[["t"]]] * 2)
    prior = textbook.matern(apart, 1.5, 0.7, 0.2)
    covariance = textbook.matern(apart, 2.5, 2.0, 0.3) + 0.3**2 * np.eye(len(data))
    covariance += textbook.same(data, data, ["subject"]) * prior
    covariance += textbook.same(data, data, ["person"]) * textbook.matern(apart, 1.5, 1.0, 0.4)
    cross = prior * (data["subject"] == 0).to_numpy()
    mean, posterior = textbook.conditional(prior, cross, covariance, data["y"].to_numpy())
    cubics = replace(Cubics.of(model.spec, 48, (1,)), own=Cubics.of(model.spec, 64))
    marginal = Marginal(model.space, model.spec, VisitEngine.of(model.spec, (1,), cubics, False))
    _, our_mean, our_sd = map(np.asarray, moments(marginal, "subject"))
    assert np.abs((our_mean - mean) / np.sqrt(np.diag(posterior))).max() < 0.1
    np.testing.assert_allclose(our_sd, np.sqrt(np.diag(posterior)), rtol=0.03)


def test_random_subjects_at_own_times_cost_about_as_much_for_each_row():
    def flops(people):
        data = visits(people).assign(subject=lambda data: data["person"] // 10)
        return anova(data, "y ~ g + (1 | subject)").computation.sampling.cost

    assert flops(1200) < 4 * flops(300)


def test_the_cost_is_linear_in_the_people_and_in_random_subjects():
    def planned(people, formula):
        data = visits(people).assign(t=lambda data: data["t"].round(2))
        data = data.assign(subject=data["person"] // 2).drop_duplicates(["person", "t"])
        return anova(data, formula).computation.sampling.engine

    for formula, words in [("y ~ g", "each unit"), ("y ~ g + (1 | subject)", "each cluster")]:
        few, many = planned(150, formula), planned(600, formula)
        assert words in many.words and many.flops < 4 * few.flops


def test_own_times_keep_the_default_model_and_say_how_they_are_held():
    model = anova(visits(600))
    assert "cubics" in str(model) and "g.level" in model.space.names and not model.layout.notices
    assert "cubics" not in str(anova(visits(200), solver="exact"))


@pytest.mark.slow
@pytest.mark.parametrize("bump", [0.1, 0.01])
def test_a_default_fit_names_its_knots_and_agrees_with_the_exact_one(bump):
    fit, exact = (
        anova(visits(110, bump), solver=solver).fit(progress=False, draws=1500)
        for solver in ("auto", "exact")
    )
    assert fit.verdict.trusted and any("cubics" in note for note in fit.verdict.notes)
    pairs = [(fit.effect(term), exact.effect(term)) for term in fit.terms]
    pairs += [[np.log(x.hyperparameters[n]) for x in (fit, exact)] for n in fit.model.space.names]
    for ours, theirs in ((np.concatenate(a.values), np.concatenate(b.values)) for a, b in pairs):
        assert np.sqrt(np.mean(((ours.mean(0) - theirs.mean(0)) / theirs.std(0)) ** 2)) < 0.1
        assert np.mean(ours.std(0) / theirs.std(0)) == pytest.approx(1, abs=0.1)
    assert fit.check_approximation().loc["g", "shift"] < 0.1


def test_thousands_of_own_times_all_stay_sites():
    data = visits(1300)
    np.testing.assert_array_equal(anova(data).layout.sites[:, 0], data["t"])


@pytest.mark.slow
@pytest.mark.parametrize(("level", "kind"), [(0, np.float32), (1e6, np.float64)])
def test_very_many_sites_are_kept_in_single_precision_where_that_loses_nothing(level, kind):
    data = visits(2700).assign(y=lambda data: data["y"] + level)
    fit = anova(data).fit(draws=50, progress=False)
    mean, effect = fit.effect("mean"), fit.effect("g").sel(g=1)
    assert (mean.dtype, effect.dtype, mean.shape[-1]) == (kind, np.float32, len(data))
    truth = np.exp(-(((data["t"] - 0.4) / 0.1) ** 2))
    for draws, true in [(effect, truth), (mean, truth + level + 3 * np.sin(5 * data["t"]))]:
        errors = (draws.mean(["chain", "draw"]) - true.to_numpy()) / draws.std(["chain", "draw"])
        assert np.sqrt(np.square(errors).mean()) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("stray", [0, 50])
def test_a_student_fit_names_its_knots_with_or_without_departures(stray):
    data = visits(450)
    data.loc[100, "y"] += stray
    fit = anova(data, family="student").fit(draws=100, progress=False)
    assert fit.draws.run["lost"] < TOLERATED and any("cubics" in n for n in fit.verdict.notes)
