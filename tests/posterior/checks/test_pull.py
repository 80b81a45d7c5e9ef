"""An estimate far from the plain one is named, also where a random term hides the gap."""

import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.kernels import Matern, White
from fanova_jax.posterior.checks.pull import pull_warnings, pulls
from tests.effects.spread.made import curves
from tests.models.made_gaussian import labelled
from tests.posterior.checks.test_misfits import trials
from tests.tiny import SETTINGS

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def with_zero_effects(formula, data, unit, kernel):
    model = fj.Anova(formula, data, over="x", unit=unit, kernel=kernel)
    zeros = {term.name: np.zeros((2, *term.shape, 8)) for term in model.spec.terms}
    return model.fitted(labelled(model, {}, np.zeros((2, 1)), zeros).draws)


def of_term(fitted, name):
    return next(scores for term, scores in pulls(fitted) if term.name == name)


@pytest.mark.parametrize("sd", [50.0, 0.01])
def test_the_score_is_the_z_or_the_t_statistic_whichever_is_less(sd):
    data = curves(groups=(1, 1), effect=1.0).drop(index=[3, 12, 100])
    kernel = dict.fromkeys(["mean", "g"], Matern(1.5, 1.0, 2.0)) | {"residual": White(sd)}
    fitted = with_zero_effects("y ~ g", data, "rep", kernel)
    cells = data.groupby(["g", "x"])["y"]
    means, sizes = cells.mean().unstack(), cells.size().unstack()
    pooled = (cells.var().unstack() * (sizes - 1)).sum() / (sizes.sum() - 2)
    error = np.sqrt(np.maximum(pooled, sd**2) * (1 / sizes).sum())
    expected = abs(means.loc["a"] - means.loc["b"]) / error
    np.testing.assert_allclose(of_term(fitted, "g"), [expected] * 2, rtol=0.01)


def test_subjects_count_in_the_error_between_them_and_not_within_them():
    data = trials(subject=1.0).assign(arm=lambda data: data["who"] // 4)
    kernel = {name: Matern(1.5, 10.0, 2.0) for name in ("mean", "arm", "speed", "who")}
    kernel["residual"] = White(5.0)
    formula = "y ~ arm + speed + (1 | who)"
    fitted = with_zero_effects(formula, data, ["who", "speed", "trial"], kernel)
    for name, variance in [("arm", 2 * (100 / 4 + 25 / 40)), ("speed", 2 * 25 / 40)]:
        gap = data.groupby([name, "x"])["y"].mean().unstack().diff().iloc[1]
        np.testing.assert_allclose(of_term(fitted, name)[0], abs(gap) / variance**0.5, rtol=0.01)
    assert not any("'arm'" in text or "'speed'" in text for text in pull_warnings(fitted))


def test_a_spike_that_the_kernel_smooths_away_reaches_the_verdict():
    data = curves((12, 12), np.ones(8), (1, 1))
    data["y"] += 6.0 * ((data["g"] == "b") & (data["x"] == 5))

    def misfits(length):
        kernel = {"mean": Matern(1.5, 3.0, 1.0), "g": Matern(2.5, 3.0, length)}
        kernel["residual"] = Matern(1.5, 1.0, 2.3) + White(0.3)
        fit = fj.Anova("y ~ g", data, over="x", unit="rep", kernel=kernel).fit(**SETTINGS)
        return [text for text in fit.verdict.misfits if "standard errors" in text]

    [text] = misfits(100.0)
    assert text.startswith("At x=5, the estimate of 'g'") and "--nu free" in text
    assert misfits(0.5) == []
