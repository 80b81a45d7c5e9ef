import numpy as np
import pytest
from numpy.testing import assert_allclose

from fanova_jax import InputError
from tests.display.made import band_limits, by_title, drawn, made_fit, words

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def fit():
    return made_fit()


def sds(fit, term):
    return fit.finite_sd(term).values.reshape(-1, 12)


def test_every_source_has_a_panel_on_one_scale_from_zero(fit):
    truth = fit.effect("a")[0, 0].values
    panels = by_title(fit.plot_finite_sd(truth={"a": truth}))
    assert list(panels) == ["a", "b", "a:b", "residual"]
    for term, ax in panels.items():
        assert_allclose(drawn(ax, "estimate").get_ydata(), sds(fit, term).mean(0))
        assert ax.get_ylim() == (0, panels["a"].get_ylim()[1])
        assert (drawn(ax, "truth") is not None) == (term == "a")
    assert_allclose(drawn(panels["a"], "truth").get_ydata(), truth.std(0, ddof=1))


def test_the_ratio_is_taken_draw_by_draw(fit):
    (ax,) = fit.plot_sd_ratio("a").axes
    logs = np.log(sds(fit, "a") / sds(fit, "residual"))
    low, median, high = np.exp(np.quantile(logs, [0.025, 0.5, 0.975], axis=0))
    assert_allclose(drawn(ax, "estimate").get_ydata(), median)
    assert_allclose(band_limits(ax, "pointwise"), [low, high])
    assert ax.get_yscale() == "log" and ax.get_ylim()[0] < 1 < ax.get_ylim()[1]


def test_exceedance_is_the_share_of_draws_in_that_order(fit):
    ax = by_title(fit.plot_exceedance("b", "a:b"))["b > a:b"]
    assert_allclose(drawn(ax, "estimate").get_ydata(), (sds(fit, "b") > sds(fit, "a:b")).mean(0))


def test_a_smooth_is_not_compared_with_functions_of_the_sites():
    fit = made_fit(covariates=True)
    assert "Not shown, being functions of a covariate: a:smooth(z)" in words(fit.plot_finite_sd())
    with pytest.raises(InputError, match="function of z"):
        fit.plot_sd_ratio("a:smooth(z)")
