"""A user's own kernel and family, from public names alone: each fits, predicts and compares."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Kernel, Matern, White
from tests import textbook

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
SHORT = {"chains": 2, "draws": 150, "warmup": 100, "progress": False}
TIMES = np.arange(1.0, 9.0)


class Brownian(Kernel):
    scale: Any = None

    def at(self, separation):
        s, t = separation
        return self.scale**2 * jnp.minimum(s[..., 0], t[..., 0])


class Laplace(fj.Family):
    name, link = "laplace", "identity"
    width: Any

    def distribution(self, predictor, trials):
        return dist.SoftLaplace(predictor, self.width)


class Gamma(fj.Family):
    name = "gamma"

    def distribution(self, predictor, trials):
        return dist.Gamma(5.0, 5.0 * jnp.exp(-predictor))


def curves(errors):
    """Twenty curves in two groups, whose means are ± t / 4."""
    table = pd.MultiIndex.from_product(
        [["a", "b"], range(10), TIMES], names=["g", "rep", "t"]
    ).to_frame(index=False)
    return table.assign(y=np.where(table["g"] == "a", 0.25, -0.25) * table["t"] + errors.ravel())


def test_a_kernel_that_is_not_stationary():
    table = curves(0.5 * np.random.default_rng(0).normal(size=(20, 8)).cumsum(axis=1))
    smooth = {"mean": Matern(2.5, 1.0, 8.0), "g": Matern(2.5, 2.0, 8.0)}
    models = {
        name: fj.Anova("y ~ g", table, over="t", unit="rep", kernel=smooth | {"residual": kernel})
        for name, kernel in [("walk", Brownian()), ("white", White())]
    }
    distances = textbook.distances(*[table[["t"]]] * 2)
    covariance = textbook.matern(distances, 2.5, 1.0, 8.0) + 9.0
    covariance += textbook.centred(table, table, "g", 2) * textbook.matern(distances, 2.5, 2.0, 8.0)
    times = table["t"].to_numpy()
    covariance += textbook.same(table, table, ["g", "rep"]) * 0.16 * np.minimum.outer(times, times)
    given = models["walk"].recipe() | {"trend_prior": dist.Normal(0, 3)}
    assert fj.Anova(**given).log_marginal({"residual.scale": 0.4}) == pytest.approx(
        textbook.log_density(table["y"].to_numpy(), np.zeros(160), covariance)
    )

    fits = {name: model.fit(**SHORT) for name, model in models.items()}
    assert fits["walk"].hyperparameters["residual.scale"].mean() == pytest.approx(0.5, abs=0.08)
    rows = {"g": "a", "t": [1.5, 6.0]}
    new_units = fits["walk"].predict(rows, "observation") - fits["walk"].predict(rows)
    assert new_units.std(("chain", "draw")).values == pytest.approx(
        0.5 * np.sqrt(rows["t"]), rel=0.2
    )
    ranking = fj.compare(fits)
    assert ranking.loc["white", "elpd_diff"] < -3 * ranking.loc["white", "se_diff"]


def test_a_continuous_family():
    random = np.random.default_rng(0)
    table = curves(0.2 * random.standard_t(2, 160)).drop(index=[3, 50])
    smooth = {"mean": Matern(2.5, 1.0, 8.0), "g": Matern(2.5, 2.0, 8.0)}
    options = {"over": "t", "unit": "rep"}
    kernel, family = smooth | {"residual": None, "unit": None}, Laplace(dist.HalfNormal(1.0))
    fits = {
        "laplace": fj.Anova("y ~ g", table, family=family, kernel=kernel, **options).fit(**SHORT),
        "normal": fj.Anova("y ~ g", table, kernel=smooth | {"residual": White()}, **options).fit(
            **SHORT
        ),
    }
    fit, rows = fits["laplace"], {"g": "a", "t": [2.5, 6.0]}
    assert fit.predict(rows).mean(("chain", "draw")).values == pytest.approx([0.625, 1.5], abs=0.15)
    errors = fit.predict(rows, "observation") - fit.predict(rows)
    assert errors.std() == pytest.approx(
        np.pi / 2 * fit.hyperparameters["family.width"].values.mean(), rel=0.2
    )
    assert fj.compare(fits, by="observation").index[0] == "laplace"
    assert "residual" in fit.table().index and len(fit.checks()) == 4
    assert (fit.model.simulate()["y"] % 1 != 0).all()


def test_a_value_outside_a_familys_support_is_named():
    table = curves(np.full(160, 3.0))
    assert fj.Anova("y ~ g", table, over="t", unit="rep", family=Gamma()).family.name == "gamma"
    table.loc[7, "y"] = -1.0
    with pytest.raises(fj.InputError, match="'y'.*gamma cannot give.*row 7"):
        fj.Anova("y ~ g", table, over="t", unit="rep", family=Gamma())


def test_a_subclass_with_another_distribution_loses_its_parents_short_cuts():
    class Geometric(fj.Poisson):
        def distribution(self, predictor, trials):
            return dist.GeometricLogits(-predictor)

    expected = dist.GeometricLogits(-0.3).log_prob(2)
    assert Geometric().log_likelihood(2, 0.3, 1) == pytest.approx(expected)
