from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from fanova_jax import Fit, InputError
from fanova_jax.design.structure import TermSpec
from fanova_jax.posterior import chunks
from fanova_jax.posterior.labels import label_effect, label_units
from fanova_jax.posterior.predictor import linear_predictor
from fanova_jax.posterior.summary import Posterior
from tests.posterior.made import KNOTS, made_draws


@pytest.fixture(autouse=True)
def small_chunks(monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK_ENTRIES", 1000)


def small(*args, **options):
    return made_draws(*args, chains=2, draws=15, **options)


def by_hand(draws):
    """Each term's value (sample, unit, site), by label and one unit at a time."""
    layout, parts = draws.layout, {}
    for term in layout.terms:
        curves = []
        for unit in layout.units.to_dict("records"):
            curve = draws.effects[term.name].sel({f: unit[f] for f in term.factors}).values
            curve = curve.reshape(30, -1)
            if term.smooth:
                curve = np.array([[np.interp(unit["z"], KNOTS, c)] * 12 for c in curve])
            curves.append(curve * (unit["age"] - layout.units["age"].mean() if term.slope else 1))
        parts[term.name] = np.stack(curves, 1)
    return parts


def trend_by_hand(draws):
    return sum(np.outer(draws.hyperparameters[k], v) for k, v in draws.row_trend.items())


@pytest.mark.parametrize("slopes", [True, False])
def test_gaussian_residual_and_its_sd(slopes):
    draws = small(covariates=True, missing=0.2)
    if not slopes:  # replicates then share their terms, but not their trend or offset
        draws = replace(draws, layout=replace(draws.layout, terms=draws.layout.terms[:4]))
    layout, posterior = draws.layout, Posterior(draws)
    rows = np.s_[:, layout.row_unit, layout.row_site]
    fitted = sum(by_hand(draws).values())[rows] + trend_by_hand(draws) + layout.offset
    np.testing.assert_allclose(linear_predictor(draws, np.array([29, 3])), fitted[[29, 3]])
    expected = np.full((30, 18, 12), np.nan)
    expected[rows] = layout.y - fitted
    residual = posterior.effect("residual")
    assert residual.dims == ("chain", "draw", "unit", "t")
    np.testing.assert_allclose(residual.values.reshape(expected.shape), expected)
    sd = np.sqrt(np.nanmean(expected**2, axis=1)).reshape(2, 15, 12)
    np.testing.assert_allclose(posterior.finite_sd("residual"), sd, rtol=1e-12)


def test_sampled_residual_includes_the_units_levels():
    draws = small(family="poisson", missing=0.2)
    layout, residual = draws.layout, draws.effects["residual"] + draws.effects["unit"]
    seen = np.zeros((18, 12), bool)
    seen[layout.row_unit, layout.row_site] = True
    expected = np.sqrt((residual**2).where(seen).mean("unit"))
    xr.testing.assert_allclose(Posterior(draws).finite_sd("residual"), expected)
    added = linear_predictor(draws) - linear_predictor(draws, units=False)
    np.testing.assert_allclose(added, residual.values[..., seen].reshape(30, -1), atol=1e-12)


def test_counts_without_unit_effects_have_no_residual():
    draws = replace(small(), family="poisson", link="log")
    assert list(Posterior(draws).table().index) == ["a", "b", "a:b"]
    with pytest.raises(InputError, match="no term 'residual'"):
        Posterior(draws).finite_sd("residual")
    alone = replace(draws, layout=replace(draws.layout, terms=draws.layout.terms[:1]))
    assert Posterior(alone).table().empty


def test_finite_sd_of_terms():
    posterior = Posterior(small("scattered", covariates=True))
    expected = np.sqrt((posterior.effect("a:b") ** 2).sum(["a", "b"]) / 2)
    xr.testing.assert_allclose(posterior.finite_sd("b:a"), expected)
    slope = abs(posterior.effect("slope(age)")) * np.std(posterior.layout.units["age"].values)
    xr.testing.assert_allclose(posterior.finite_sd("slope(age)"), slope)
    assert posterior.finite_sd("a:smooth(z)").dims == ("chain", "draw", "z")


def test_table_by_hand():
    draws = small(covariates=True)
    posterior = Posterior(draws)
    table = posterior.table()
    assert list(table.index) == [*posterior.terms[1:], "residual"]
    assert table["df"].tolist() == [2, 1, 2, 1, 1, 2, 18]
    variances = [part.var(1).mean(1) for part in by_hand(draws).values()][1:]
    variances.append((posterior.effect("residual").values ** 2).mean((2, 3)).ravel())
    np.testing.assert_allclose(table["variance_share"], (variances / sum(variances)).mean(1))
    for name in table.index:
        sd = np.sqrt((posterior.finite_sd(name).values ** 2).mean(-1))
        expected = [sd.mean(), *np.quantile(sd, [0.025, 0.975])]
        np.testing.assert_allclose(table.loc[name, ["sd", "sd_lower", "sd_upper"]], expected)
    assert table.loc["b", "nonzero_share"] == posterior.findings("b").any("b").mean()
    assert table.loc["a", "nonzero_share"] == 11 / 12 and table.loc["a:b", "nonzero_share"] == 0


def test_cell_means_and_contrasts():
    posterior = Posterior(small("grid", covariates=True))
    cells = posterior.cell_mean()
    assert cells.dims == ("chain", "draw", "a", "b", "site")
    total = sum(posterior.effect(name) for name in ["a:b", "a", "b", "mean"])
    xr.testing.assert_allclose(cells, total)
    difference = (cells.sel(a="high") - cells.sel(a="low")).mean("b")
    xr.testing.assert_allclose(posterior.contrast("a", "high", "low"), difference)


def test_nested_levels_that_do_not_exist():
    draws = small(levels={"c": ["x", "y"], "d": [1, 2, 3, 4]})
    nested = TermSpec("c:d", ("c", "d"), outer=("c",))
    layout = draws.layout
    kept = layout.codes["c"] == layout.codes["d"] // 2
    rows = kept[layout.row_unit]
    layout = replace(
        layout,
        terms=(*layout.terms[:2], nested),
        units=layout.units[kept],
        codes={name: codes[kept] for name, codes in layout.codes.items()},
        row_unit=(np.cumsum(kept) - 1)[layout.row_unit[rows]],
        **{name: getattr(layout, name)[rows] for name in ["rows", "row_site", "y", "offset"]},
    )
    effect = draws.effects["c:d"]
    effect[:, :, 0, 2:] = effect[:, :, 1, :2] = np.nan
    posterior = Posterior(replace(draws, layout=layout, degrees_of_freedom={"c": 1, "c:d": 2}))
    xr.testing.assert_allclose(posterior.finite_sd("c:d"), np.sqrt((effect**2).sum(["c", "d"]) / 2))
    assert posterior.table()["variance_share"].sum(skipna=False) == pytest.approx(1)
    assert posterior.cell_mean().sel(c="x", d=3).isnull().all()
    assert posterior.contrast("d", 3, "4")["c"].values.tolist() == ["y"]
    with pytest.raises(InputError, match="never share a level of 'c'"):
        posterior.contrast("d", 1, 4)


def test_dates_as_levels():
    days = pd.to_datetime(["2020-01-01", "2020-02-01"])
    posterior = Posterior(small(levels={"when": days, "wet": [False, True]}))
    expected = posterior.contrast("when", days[1], days[0].to_datetime64())
    xr.testing.assert_equal(posterior.contrast("when", "2020-02-01", "2020-01-01"), expected)
    np.testing.assert_allclose(expected, 2 * posterior.effect("when")[:, :, 1])


def test_unknown_names_list_the_choices():
    posterior = Posterior(small())
    with pytest.raises(InputError, match="Did you mean 'residual'.*'mean', 'a', 'b', 'a:b'"):
        posterior.effect("residuals")
    with pytest.raises(InputError, match="'low', 'mid', 'high'"):
        posterior.contrast("a", "low", "top")
    with pytest.raises(InputError, match="choices are 'a', 'b'"):
        posterior.contrast("t", 1, 2)


def test_results_are_views_that_cannot_change_the_fit():
    posterior = Posterior(small())
    effect = posterior.effect("a")
    assert np.shares_memory(effect.values, posterior.draws.effects["a"].values)
    with pytest.raises(ValueError, match="read-only"):
        effect *= 2
    del posterior.table()["sd"]
    assert "sd" in posterior.table()


def test_strided_draws_are_rearranged_once():
    draws = small()
    table = Posterior(draws).table()
    draws.effects["a"].values = np.asfortranarray(draws.effects["a"].values)
    assert Posterior(draws).draws.effects["a"].values.flags.c_contiguous
    assert Posterior(draws).table().equals(table)


def test_columns_named_like_dimensions():
    draws = small("grid", levels={"site": ["p", "q"], "chain": ["r", "s"]})
    posterior = Posterior(draws)
    assert posterior.cell_mean().dims == ("chain", "draw", "site", "chain_", "site_")
    assert posterior.contrast("chain", "r", "s").dims == ("chain", "draw", "site_")
    layout = replace(draws.layout, units=draws.layout.units.rename(columns={"plot": "unit"}))
    values = np.zeros((2, 15, 12))
    assert set(label_units(layout, values).coords) == {"chain", "draw", "site", "chain_", "unit_"}
    values = draws.effects["mean"].values
    assert label_effect(layout, layout.terms[0], values).values is values


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_arviz_reads_the_container(family):
    import arviz

    posterior = Posterior(small("grid", family=family, levels={"a/b": [1, 2], "c": ["x/y", "z"]}))
    data = Fit(posterior.draws, None).to_arviz(log_likelihood=False)
    r_hat = arviz.rhat(data, var_names=["c.effect", "c.scale"])
    for name, row in [("c.effect", "c"), ("c.scale", "c.scale")]:
        assert float(r_hat[name].max()) == pytest.approx(posterior.diagnostics().loc[row, "r_hat"])
    assert data.posterior["a∕b.effect"].dims == ("chain", "draw", "a∕b", "site")
    np.testing.assert_array_equal(data.observed_data["y"], posterior.layout.y)
    assert not data.sample_stats["diverging"].any()


def test_arithmetic_on_the_hyperparameters_leaves_the_fit_alone():
    posterior = Posterior(small("grid"))
    name = next(iter(posterior.hyperparameters))
    before, got = posterior.hyperparameters[name].to_numpy().copy(), posterior.hyperparameters[name]
    got *= 2
    np.testing.assert_array_equal(posterior.hyperparameters[name], before)
