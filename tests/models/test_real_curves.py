"""The default model on real curves and fields, beside a plain analysis at each site."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.kernels import Sphere

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")]
SAMPLE = ("chain", "draw")
# For the dearest models. Two short chains measure a band well enough.
SHORT = {"chains": 2, "draws": 600, "warmup": 150}


def fitted(formula, data, settings=None, **options):
    fit = fj.Anova(formula, data, **options).fit(progress=False, **settings or {})
    print(f"\n{fit}\n{fit.draws.run}")
    return fit


def half_width(draws):
    limits = fj.band(draws, simultaneous=False)
    return ((limits["upper"] - limits["lower"]) / 2).to_series()


def welch(data, response, factor, site):
    """The half width of the interval at each site."""

    def of(rows):
        groups = [part.to_numpy() for _, part in rows.groupby(factor)[response]]
        return np.ptp(stats.ttest_ind(*groups, equal_var=False).confidence_interval()) / 2

    return data.groupby(site).apply(of)


def assert_near_one(ratios):
    """A plain interval's own width is uncertain, by a factor of about 1.5 with eight units."""
    print(ratios.describe().round(2).to_dict())
    assert ratios.min() > 0.5 and ratios.max() < 2 and 0.75 < ratios.median() < 1.25


@pytest.fixture
def heights(shared):
    return pd.read_csv(shared / "data/berkeley_growth.csv")


def test_soybean_bands_follow_a_spread_that_grows_a_hundredfold(shared):
    data = pd.read_csv(shared / "data/soybean.csv")
    fit = fitted("weight ~ Variety * Year", data, over="Time", unit="Plot")
    cells = fit.cell_mean()
    gain = cells.sel(Variety="P") - cells.sel(Variety="F")
    ours = pd.concat({year: half_width(gain.sel(Year=year)) for year in (1988, 1989, 1990)})
    assert_near_one(
        (
            ours / welch(data, "weight", "Variety", ["Year", "Time"]).rename_axis(ours.index.names)
        ).dropna()
    )
    assert fit.findings("Variety").sel(Variety="P", Time=14) == 1


def test_visibility_matters_in_the_published_window_of_the_brain_potentials(shared):
    data = pd.read_csv(shared / "data/erp.csv.gz")
    unit = ["emotion", "direction"]
    # The widest ratio is 1.95, which the default 500 draws a chain give only to within 0.07.
    long = {"draws": 3000}
    fit = fitted("uv ~ visibility + (visibility | id)", data, long, over="ms", unit=unit)
    data = data.groupby(["id", "visibility", "ms"], as_index=False)["uv"].mean()
    found = fit.findings("visibility").any("visibility").to_series()
    pairs = (
        data.pivot(index=["ms", "id"], columns="visibility", values="uv").diff(axis=1).iloc[:, 1]
    )
    paired = stats.t.ppf(0.975, 14) * pairs.groupby("ms").sem()
    print(found.index[found].min(), found.index[found].max(), found.sum())
    assert fit.verdict.trusted
    assert_near_one(half_width(fit.contrast("visibility", "166ms", "16ms")) / paired)
    assert found.loc[124:251].mean() > 0.6 and found.loc[124:251].sum() == found.sum()


def test_a_small_and_noisy_group_gets_welchs_width(heights):
    girls = heights[heights["sex"] == "girl"].copy()
    girls["group"] = girls["child"].rank(method="dense") <= 8
    mean = girls.groupby("age")["height"].transform("mean")
    girls["height"] = mean + (girls["height"] - mean) * np.where(girls["group"], 3, 1)
    fit = fitted("height ~ group", girls, over="age", unit="child")
    ratios = half_width(fit.contrast("group", True, False)) / welch(girls, "height", "group", "age")
    assert_near_one(ratios)
    assert not fit.findings("group").any()


def test_a_site_where_every_unit_is_zero_has_no_band_and_does_no_harm(heights):
    heights["height"] -= heights.groupby("child")["height"].transform("first")
    ours = half_width(
        fitted("height ~ sex", heights, over="age", unit="child").contrast("sex", "boy", "girl")
    )
    assert ours[1.0] < 0.01
    assert_near_one(ours.drop(1.0) / welch(heights.query("age > 1"), "height", "sex", "age"))


def test_a_slipped_height_is_named_and_the_student_family_keeps_the_share(heights, tmp_path):
    heights.loc[500, "height"] *= 10
    heights.to_csv(path := tmp_path / "heights.csv", index=False)
    plain, robust = (
        fitted("height ~ sex", path, over="age", unit="child", family=family)
        for family in ("gaussian", "student")
    )
    assert "line 502" in plain.verdict.misfits[0] and "--family student" in plain.verdict.misfits[0]
    assert robust.table().loc["sex", "variance_share"] == pytest.approx(0.21, abs=0.02)


def test_climate_models_differ_as_much_as_a_plain_anova_says(shared):
    data = fj.read_table(shared / "data/climate/bccaq_ensemble.nc")
    options = {"over": ["lon", "lat"], "unit": "year", "kernel": Sphere()}
    sds = fitted("tg_mean ~ model * period", data, SHORT, **options).table()["sd"]
    np.testing.assert_allclose(sds[["model", "model:period"]], [0.44, 0.56], rtol=0.25)
    two = data[data["model"].isin(["ACCESS1-0", "CCSM4-r2"])]
    gap = fitted("tg_mean ~ model * period", two, SHORT, **options).contrast(
        "model", "ACCESS1-0", "CCSM4-r2"
    )
    print(float(gap.mean()))
    assert abs(float(gap.mean())) == pytest.approx(0.64, rel=0.15)


def test_filtered_curves_converge_and_show_their_bump(shared):
    path = shared / "data/simulated_filtered.csv"
    fit = fitted("angle ~ group * sex", path, over="pct", unit="subject")
    assert fit.verdict.trusted
    bump = fit.contrast("group", "injured", "control").sel(pct=30)
    assert bump.quantile(0.025) < 3 < bump.quantile(0.975)


def test_walking_trials_are_not_independent_and_the_remedy_gives_the_subjects_width(shared):
    data = pd.read_csv(shared / "data/walking_speed_grf.csv")
    options = {"over": "stance_pct", "unit": ["subject", "trial"]}
    remedy = "grf ~ speed_class + (speed_class | subject)"
    for formula in ("grf ~ speed_class", "grf ~ speed_class + (1 | subject)"):
        fit = fitted(formula, data, {"chains": 2, "draws": 50, "warmup": 50}, **options)
        assert any(f'"{remedy}"' in misfit for misfit in fit.verdict.misfits)
    fit = fitted(remedy, data, **options)
    assert not any("not independent" in misfit for misfit in fit.verdict.misfits)
    means = data.groupby(["speed_class", "stance_pct", "subject"])["grf"].mean()
    # The model gives all pairs of speeds one error, as a repeated-measures ANOVA does.
    errors = [
        (means[a] - means[b]).groupby("stance_pct").sem() for a, b in [(2, 1), (3, 1), (3, 2)]
    ]
    paired = stats.t.ppf(0.975, 18) * np.sqrt(np.mean(np.square(errors), axis=0))
    contrast = fit.contrast("speed_class", 3, 1)
    assert_near_one(half_width(contrast) / paired)
    # The heel strike must not pull the estimate away from the raw difference.
    raw = (means[3] - means[1]).groupby("stance_pct").mean()
    assert (abs(contrast.mean(SAMPLE).to_series() - raw) < paired / 2).all()


def test_visits_of_one_person_are_not_independent(shared):
    data = pd.read_csv(shared / "data/dti.csv").query("pos % 6 == 0")
    fit = fitted("fa ~ case", data, over="pos", unit=["id", "visit"])
    assert any('"fa ~ case + (1 | id)"' in misfit for misfit in fit.verdict.misfits)


def test_water_striders_are_flagged_as_inhibited_in_the_printed_fit(shared):
    path, window = shared / "data/waterstriders.csv", (0, 48.8, 0, 48.8)
    model = fj.CoxAnova("~ 1", path, over=["x", "y"], unit="pool", window=window, grid=8)
    text = " ".join(str(model.fit(chains=2, draws=300, progress=False)).split())
    print(text)
    assert "Misfit: The check of the pair correlation is flagged. Points keep apart" in text


def test_few_subjects_in_four_groups_keep_their_raw_difference(shared):
    data = pd.read_csv(shared / "data/walking_speed_grf.csv")
    data = data.query("speed_class == 2 and stance_pct % 4 == 0").copy()
    number = data["subject"].rank(method="dense").astype(int) - 1
    data["group"] = np.array(list("abcd"))[number % 4]
    data["grf"] += np.where(data["group"] == "b", 0.1 * np.sin(np.pi * data["stance_pct"] / 100), 0)
    fit = fitted("grf ~ group + (1 | subject)", data, over="stance_pct", unit="trial")
    means = data.groupby(["group", "stance_pct"])["grf"].mean()
    raw, ours = means["b"] - means["a"], fit.contrast("group", "b", "a").mean(SAMPLE).to_series()
    print(kept := (ours @ raw) / (raw @ raw))
    assert 0.75 < kept < 1.1
    [dots] = fit.plot_contrast("group", "b", "a").findobj(lambda part: part.get_gid() == "raw")
    np.testing.assert_allclose(dots.get_ydata(), raw, atol=0.02)


def test_sparse_visits_keep_their_noise_and_converge(shared):
    """Half the squared change between close visits is nearly all noise."""
    data = pd.read_csv(shared / "data/cd4.csv").sort_values(["man", "month"])
    fit = fitted("cd4 ~ 1", data, over="month", unit="man")
    changes = data.groupby("man")[["month", "cd4"]].diff().query("month <= 6")["cd4"]
    noise = float(fit.hyperparameters["residual.noise"].median())
    assert fit.verdict.trusted and 0.7 < noise / (changes.std() / np.sqrt(2)) < 1
