import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.display.report.page import standard_sections
from fanova_jax.display.tables import write_table
from tests.models.made_cox import made_cox_fit
from tests.releases.cases import cox, points, raster
from tests.releases.saved import opened


def test_a_model_of_covariates_alone_shows_them_everywhere(tmp_path):
    model = cox("~ 1", unit=None, covariates=raster(), kernel={"mean": fj.kernels.Matern()})
    fit = made_cox_fit(model)
    draws = fit.hyperparameters["trend.height"].to_numpy().ravel()
    expected = [draws.mean(), draws.std(ddof=1), *np.quantile(draws, [0.025, 0.975])]
    np.testing.assert_allclose(fit.coefficients().loc["height"], expected)
    assert f"{draws.mean():#.4g}" in str(fit) and "height" in fit._repr_html_()
    write_table(fit, tmp_path / "table.csv")
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "table.csv", index_col=0).loc["height"], expected
    )
    assert "height" in standard_sections(fit)["summary"].blocks[-1].html()


def test_an_intercept_alone_is_not_printed_beside_the_terms():
    fit = opened("c896d5b", "balanced")
    assert fit.coefficients().index.tolist() == ["Intercept"] and "Intercept" not in str(fit)
    assert "log(age)" in str(opened("c896d5b", "trend"))


def test_a_joint_trend_takes_a_column_of_the_patterns():
    table = points().assign(stage=lambda rows: np.where(rows["slide"], "late", "early"))
    options = {"over": "x", "by": "g", "window": (0, 4), "grid": 4, "unit": "slide"}
    model = fj.JointCox(table, trend="stage", **options)
    assert model.trend.names == ("Intercept", "stage[T.late]")
    assert model.trend.matrix(model.counts)[:, 1].tolist() == model.counts["slide"].tolist()
    with pytest.raises(fj.InputError, match="'size' varies within a pattern"):
        fj.JointCox(table, trend="size", **options)
