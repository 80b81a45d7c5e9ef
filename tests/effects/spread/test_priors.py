"""The default model, with its spread given, against the dense textbook computation."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels import Matern, White
from fanova_jax.posterior.scoring import pointwise, precisions
from tests import textbook
from tests.effects.gaussian.test_marginal import engine, probed_draw
from tests.effects.spread.made import SITES, curves
from tests.models.made_gaussian import labelled
from tests.textbook import centred, same

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
FLOOR = 4.0
DATA = curves((4, 5), groups=(6, 1), effect=8).drop([2, 11, 50]).reset_index(drop=True)
RELEASED = {"mean.scale": 2.0, "mean.length": 3.0, "g.scale": 1.1, "g.length": 2.0}
RELEASED |= {"residual.scale": 7.0, "residual.length": 1.5, "residual.noise": 2.0}
PARAMS = RELEASED | {"g.level": 0.7, "residual.level": 3.0, "mean.floor": 40.0}


def model_of(data=DATA, **options):
    return fj.Anova("y ~ g", data, over="x", unit="rep", **options)


class Dense:
    """The covariances of docs/spread.md between the rows of two tables."""

    def __init__(self, model):
        self.estimate = model.recipe()["variance"]
        self.multiplier = dict(zip("ab", np.exp(self.estimate.multipliers.logs), strict=True))

    def parts(self, name, p, q):
        distance = textbook.distances(p[["x"]], q[["x"]])
        matern = textbook.matern(distance, 1.5, PARAMS[f"{name}.scale"], PARAMS[f"{name}.length"])
        return distance, PARAMS.get(f"{name}.level", 0) ** 2 + matern

    def floor(self, p, q):
        """Its correlation, and e(x) e(x')."""
        found, profile = self.estimate.correlogram, self.estimate.profile
        distance = textbook.distances(p[["x"]], q[["x"]])
        lengths = zip(found.weights[1:], [*found.lengths, self.estimate.spacing], strict=True)
        floor = sum(
            weight * textbook.matern(distance, 2.5, 1, length) for weight, length in lengths
        )
        sd = (
            np.interp(r["x"], SITES, np.maximum(profile.values, profile.total / 2)) for r in (p, q)
        )
        return found.weights[0] + floor + 1e-4 * (distance == 0), np.outer(*sd)

    def effect(self, p, q):
        floor, envelope = self.floor(p, q)
        within = self.parts("g", p, q)[1] + FLOOR * self.estimate.sd**2 * floor
        return centred(p, q, "g", 2) * envelope * within

    def data(self, d):
        distance, learnt = self.parts("residual", d, d)
        sd = np.interp(d["x"], SITES, self.estimate.profile.values) * d["g"].map(self.multiplier)
        residual = np.outer(sd, sd) * (learnt + PARAMS["residual.noise"] ** 2 * (distance == 0))
        mean = self.parts("mean", d, d)[1] + (2.5 * d["y"].std(ddof=0)) ** 2
        mean += PARAMS["mean.floor"] ** 2 * np.multiply(*self.floor(d, d))
        return mean + self.effect(d, d) + same(d, d, ["rep"]) * residual


@pytest.mark.parametrize("solver", ["dense", "low rank", "elimination", "rows", "vecchia"])
def test_likelihood_and_effects_equal_the_dense_ones(solver, x64):
    model = model_of()
    dense, spec = Dense(model), eqx.tree_at(lambda s: s.anchor, model.spec, None)
    assert dense.multiplier["a"] > 2 * dense.multiplier["b"]
    marginal = Marginal(model.space, spec, engine(solver, spec))
    found, means, roots = jax.device_get(probed_draw(marginal, model.space.checked(PARAMS)))
    covariance, away = dense.data(DATA), DATA["y"] - DATA["y"].mean()
    assert found == pytest.approx(textbook.log_density(away, 0 * away, covariance), abs=1e-7)
    rows = pd.DataFrame({"g": "b", "x": SITES})
    expected = textbook.conditional(
        dense.effect(rows, rows), dense.effect(rows, DATA), covariance, away
    )
    np.testing.assert_allclose(means[1]["g"][1], expected[0], atol=1e-7)
    np.testing.assert_allclose(roots[1]["g"][1] @ roots[1]["g"][1].T, expected[1], atol=1e-6)


def test_log_marginal_is_the_likelihood_without_the_anchor():
    model, away = model_of(), DATA["y"] - DATA["y"].mean()
    expected = textbook.log_density(away, 0 * away, Dense(model).data(DATA))
    assert model.log_marginal(PARAMS) == pytest.approx(expected, abs=1e-7)


def test_the_released_names_alone_switch_the_new_parts_off():
    default, plain = model_of(), model_of(kernel=Matern())
    assert default.log_marginal(RELEASED) == plain.log_marginal(RELEASED)
    pd.testing.assert_frame_equal(default.simulate(3, RELEASED), plain.simulate(3, RELEASED))
    with pytest.raises(fj.InputError, match=r"needs values.*residual\.level"):
        default.log_marginal(RELEASED | {"g.level": 1.0})


def test_simulated_units_have_the_models_spread():
    model = model_of(curves((300, 300)))
    tables = [model.simulate(seed, PARAMS) for seed in range(12)]
    found = np.mean([table.groupby(["g", "x"])["y"].var().unstack() for table in tables], axis=0)
    estimate = model.recipe()["variance"]
    expected = np.outer(np.exp(estimate.multipliers.logs), estimate.profile.values) * np.sqrt(62)
    np.testing.assert_allclose(np.sqrt(found), expected, rtol=0.04)


@pytest.mark.parametrize("solver", ["grid", "dense"])
def test_a_unit_left_out_has_its_dense_conditional_density(solver):
    model, zeros = model_of(), {"mean": np.zeros((1, 8)), "g": np.zeros((1, 2, 8))}
    fitted = model.fitted(labelled(model, PARAMS, np.full((1, 1), 10.0), zeros).draws)
    with computing():
        scorer = model.computation.scorer(
            fitted, groups := pointwise.make_groups(model.layout, 1, None, None)
        )
        where = scorer.sigma, np.arange(len(DATA)), groups.of_row
        grid = precisions.GridPatch(*where, scorer.sigma.reduction())
        scorer.patches = [grid if solver == "grid" else precisions.DensePatch(*where)]
        found = scorer.scores(np.arange(1))[0]
    covariance, away = Dense(model).data(DATA) - (2.5 * DATA["y"].std(ddof=0)) ** 2, DATA["y"] - 10
    whole = textbook.log_density(away, 0 * away, covariance)
    for unit, kept in enumerate((DATA["rep"] != rep).to_numpy() for rep in range(9)):
        rest = textbook.log_density(away[kept], 0 * away[kept], covariance[np.ix_(kept, kept)])
        assert found[unit] == pytest.approx(whole - rest, abs=1e-6)


@pytest.mark.parametrize("missing", [[], [4, 40]], ids=["complete", "missing"])
def test_subjects_that_are_alike_share_one_small_group_of_contrasts(missing, x64):
    axes = {"s": range(4), "a": range(3), "rep": range(2), "x": range(3)}
    data = pd.MultiIndex.from_product(axes.values(), names=list(axes)).to_frame(index=False)
    data = data.assign(y=np.random.default_rng(0).normal(size=72) * 3.0 ** data["a"]).drop(missing)
    kernel = dict.fromkeys(["mean", "a", "s", "a:s"], Matern(1.5, 1, 2)) | {"residual": White(1.0)}
    model = fj.Anova(
        "y ~ a + (a | s)", data, over="x", unit="rep", kernel=kernel, variance="a", trend="0"
    )
    contrasts = engine("dense", model.spec)
    assert [group[1:3] for group in contrasts.reduction.groups] == [(1, 3), (3, 3)]
    found, means, _ = probed_draw(Marginal(model.space, model.spec, contrasts), {})
    along = textbook.matern(textbook.distances(data[["x"]], data[["x"]]), 1.5, 1, 2)
    ours = centred(data, data, "a", 3)
    across = 1 + ours + same(data, data, ["s"]) + same(data, data, ["s", "a"])
    sd = np.exp(model.recipe()["variance"].multipliers.logs)[data["a"]]
    covariance = across * along + np.diag(sd**2)
    assert found == pytest.approx(textbook.log_density(data["y"], 0 * sd, covariance), abs=1e-7)
    expected = ours * along @ np.linalg.solve(covariance, data["y"])
    np.testing.assert_allclose(np.asarray(means[1]["a"])[data["a"], data["x"]], expected, atol=1e-7)
