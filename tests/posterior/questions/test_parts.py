import numpy as np
import pandas as pd
import pytest
import xarray as xr

import fanova_jax as fj
from tests.display.made import made_fit, nested_fit
from tests.posterior.questions.made import changed, with_effect

FIT = made_fit(draws=1000)


@pytest.mark.parametrize("fit", [FIT, made_fit("grid"), nested_fit()])
def test_the_level_is_the_average_and_the_shape_the_rest(fit):
    effect = fit.effect("a:b")
    level = effect.mean(effect.dims[-1], skipna=False)
    xr.testing.assert_allclose(fit.effect("a:b", part="level"), level)
    xr.testing.assert_allclose(fit.effect("b:a", part="shape"), effect - level)


def test_uneven_sites_count_for_the_length_that_they_stand_for():
    fit = made_fit(pd.DataFrame({"t": [0.0, 1, 2, 6]}))
    expected = fit.effect("a").to_numpy() @ np.array([1, 1, 2.5, 4]) / 8.5
    np.testing.assert_allclose(fit.effect("a", part="level"), expected)


@pytest.mark.parametrize("term", ["a", "b"])
def test_the_table_gives_each_parts_sd_and_findings(term):
    row, df = FIT.table().loc[term], FIT.table().loc[term, "df"]
    level, shape = (FIT.effect(term, part=part) for part in ("level", "shape"))
    assert row["level_sd"] == pytest.approx(np.sqrt((level**2).sum(term) / df).mean())
    assert row["shape_sd"] == pytest.approx(np.sqrt((shape**2).sum(term).mean("t") / df).mean())
    limits = fj.band(shape, 1 - 0.05 / 3)
    errors = FIT.effect("residual").mean(["chain", "draw"])
    scatter = ((errors - errors.mean("t")) ** 2).mean("unit") / (errors**2).mean("unit")
    own = shape.var(["chain", "draw"]).sum(term) / (shape + level).var(["chain", "draw"]).sum(term)
    limits = limits["mean"] + np.sqrt(scatter / own).clip(min=1) * (limits - limits["mean"])
    signs = (limits["lower"] > 0).astype(int) - (limits["upper"] < 0)
    np.testing.assert_array_equal(FIT.findings(term, part="shape"), signs)
    assert row["shape_nonzero_share"] == (signs != 0).any(term).mean()


@pytest.mark.parametrize(
    ("curve", "level", "shape"),
    [(np.ones(12), 1, 0), (np.linspace(-1, 1, 12), 0, 1), (np.linspace(0, 2, 12), 1, 1), (0, 0, 0)],
)
def test_each_is_judged_apart(curve, level, shape):
    values = curve + np.random.default_rng(0).normal(0, 0.1, (2, 1000, 1, 12))
    fit = with_effect(FIT.draws, "b", values * np.array([[1], [-1]]))
    row = fit.table().loc["b"]
    assert (row["level_nonzero"], row["shape_nonzero_share"] > 0) == (level, shape)
    assert ("b matters" in repr(fit)) == bool(level or shape)


@pytest.mark.parametrize(("sds", "found"), [(2.7, False), (3.9, True)])
def test_a_part_of_a_term_without_a_finding_needs_more_evidence(sds, found):
    """A slight shift at every site, which no one site shows. A band of 98.3% is 2.4 sds wide."""
    values = sds / np.sqrt(12) + np.random.default_rng(0).normal(size=(2, 1000, 1, 12))
    fit = with_effect(FIT.draws, "b", values * np.array([[1], [-1]]))
    assert not fit.findings("b").any()
    assert fit.findings("b", part="level").any() == found
    assert ("b differs in level, though no one site" in repr(fit)) == found


def test_a_shape_is_judged_by_the_units_scatter_where_the_model_makes_too_little_of_it():
    """The draws' errors are nearly all level, but the units' are white."""
    rng, curve = np.random.default_rng(0), 1 + 0.05 * np.linspace(-1, 1, 12)
    values = curve + rng.normal(0, 0.1, (2, 1000, 1, 1)) + rng.normal(0, 0.005, (2, 1000, 1, 12))
    fit = with_effect(FIT.draws, "b", values * np.array([[1], [-1]]))
    assert (fj.band(fit.effect("b", part="shape"))["lower"] > 0).any()
    assert not fit.findings("b", part="shape").any()
    assert changed(fit.draws, random=("a",)).findings("b", part="shape").any()


def test_an_effect_that_is_exactly_constant_has_no_shape():
    fit = with_effect(FIT.draws, "a", np.array([[0.1], [0.7], [-0.8]]))
    assert not fit.findings("a", part="shape").any()


def test_only_terms_over_the_domain_have_parts():
    fit = made_fit(covariates=True)
    assert fit.table().loc[["a:smooth(z)", "residual"], "level_sd"].isna().all()
    for term in ("a:smooth(z)", "residual"):
        with pytest.raises(fj.InputError, match="Leave out `part`"):
            fit.effect(term, part="level")
    with pytest.raises(fj.InputError, match='"level" or "shape"'):
        fit.findings("a", part="slope")
