"""Noise that changes along the domain: its estimate, and its likelihood against the dense one."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.effects.batched import variances
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.spread.priors import Floor, without_floors
from fanova_jax.kernels import Matern
from fanova_jax.kernels.base import components
from fanova_jax.kernels.parameters import free_parameters
from tests import textbook
from tests.effects.gaussian.test_marginal import engine, probed_draw
from tests.effects.spread.made import estimated
from tests.inference.agreement import assert_fits_agree
from tests.textbook import centred, same

SAMPLE = ("chain", "draw")
LINE = np.arange(14.0)[:, None]
MAP = np.indices((9, 9)).reshape(2, -1).T * 1.5


def fields(noise, sites=LINE, units=30, seed=0):
    """Smooth ones plus white noise, in two groups. The sd of the sum rises along the first axis."""
    random, distance = np.random.default_rng(seed), textbook.distances(sites, sites)
    smooth = textbook.matern(distance, 2.5, 1, 12) * np.outer(*[np.sqrt(1 - noise**2)] * 2)
    root = np.linalg.cholesky(smooth + np.diag(noise**2))
    y = random.normal(size=(units, len(sites))) @ root.T * (1 + sites[:, 0] / 4)
    unit, site = np.indices(y.shape).reshape(2, -1)
    columns = dict(zip(["x", "z"], sites[site].T, strict=False))
    return pd.DataFrame(columns | {"g": unit % 2, "rep": unit, "y": y.ravel()})


def early(sites):
    return np.where(sites[:, 0] < 4, 0.7, 0.04)


def model_of(data, **options):
    return fj.Anova("y ~ g", data, over="x", unit="rep", **options)


@pytest.mark.parametrize(("sites", "over"), [(LINE, "x"), (MAP, ["x", "z"])], ids=["line", "map"])
def test_rough_places_are_found_despite_missing_values(sites, over):
    data = fields(early(sites), sites).sample(frac=0.95, random_state=0)
    r = estimated(data, over=over)[1].roughness["residual"]
    assert np.mean(r**2) == pytest.approx(1)
    assert np.median(r[sites[:, 0] < 3]) > 5 * np.median(r[sites[:, 0] > 6])


@pytest.mark.parametrize("units", [6, 60])
@pytest.mark.parametrize("sites", [LINE, LINE**2 / 13], ids=["even", "uneven"])
def test_an_even_share_of_noise_has_no_roughness(sites, units):
    tables = (fields(np.full(14, 0.2), sites, units, seed) for seed in range(3))
    assert not any(estimated(data)[1].roughness for data in tables)


def test_units_of_measure_do_not_change_it():
    data = fields(early(LINE))
    other = data.assign(y=1e6 * data["y"], x=data["x"] / 300)
    np.testing.assert_allclose(*(estimated(d)[1].roughness["residual"] for d in (data, other)))


def test_only_the_default_kernels_follow_it_and_the_model_says_so():
    data = fields(early(LINE))
    assert "r(x) from" in " ".join(str(model_of(data)).split())
    assert "r(x)" not in str(model_of(data, kernel=Matern(), variance="domain"))
    assert "r(x)" not in str(model_of(data, variance="constant"))


def test_inclusion_leaves_the_detail_out_with_the_floor():
    spec = model_of(fields(early(LINE))).spec
    floors = [
        sum(isinstance(part, Floor) for part in components(each.named_kernels()["g"]))
        for each in (spec, without_floors(spec))
    ]
    assert floors == [2, 0]


def test_the_variance_at_each_site_is_kept_whatever_the_noise():
    model = model_of(fields(early(LINE)))
    kernel, s = model.spec.residual.kernel, model.recipe()["variance"].profile.values
    values = {name: np.array([1.0, 2.0, 0.0]) for name in free_parameters(kernel)}
    values["residual.noise"] = np.array([3.0, 0.1, 0.0])
    expected = np.outer([11, 8.01, 0], s**2)
    np.testing.assert_allclose(variances(kernel, LINE, values, 3), expected, atol=1e-100)


def test_likelihood_and_effects_equal_the_dense_ones(x64):
    data = fields(early(LINE), units=10)
    model = model_of(data, variance="domain", trend="0")
    found, site = model.recipe()["variance"], data["x"].to_numpy(int)
    s, r, weights = found.profile.values, found.roughness["residual"], found.correlogram.weights
    distance = textbook.distances(LINE, LINE)
    lengths = zip(weights[1:], [*found.correlogram.lengths, found.spacing], strict=True)
    floor = weights[0] + sum(w * textbook.matern(distance, 2.5, 1, length) for w, length in lengths)
    floor += np.diag(1e-4 + np.clip(weights[-1] * (r**2 - r.min() ** 2), 1e-8, 1))
    e, matern = np.maximum(s, found.profile.total / 2), textbook.matern(distance, 1.5, 0.8, 5)
    mean = matern + 9 * np.outer(e, e) * floor
    effect = np.outer(e, e) * (0.25 + matern + 4 * found.sd**2 * floor)
    least = 0.01 * found.sd
    within = 0.25 + matern + np.diag(least**2 + (0.6**2 - least**2) * r**2)
    sd = s * np.sqrt((0.25 + 0.8**2 + 0.6**2) / np.diag(within))
    at = np.ix_(site, site)
    covariance = mean[at] + centred(data, data, "g", 2) * effect[at]
    covariance += same(data, data, ["rep"]) * (np.outer(sd, sd) * within)[at]

    given = {"scale": 0.8, "length": 5.0, "level": 0.5, "noise": 0.6, "floor": 3.0}
    values = model.space.checked({n: given[n.split(".")[1]] for n in model.space.names})
    spec = eqx.tree_at(lambda spec: spec.anchor, model.spec, None)
    marginal = Marginal(model.space, spec, engine("dense", spec))
    density, means, _ = jax.device_get(probed_draw(marginal, values))
    y = data["y"].to_numpy()
    assert density == pytest.approx(textbook.log_density(y, 0 * y, covariance), abs=1e-7)
    cross = effect[:, site] * (data["g"].to_numpy() - 0.5)
    np.testing.assert_allclose(means[1]["g"][1], cross @ np.linalg.solve(covariance, y), atol=1e-7)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_a_sharp_effect_is_kept_and_the_fit_serves_every_use(tmp_path):
    data = fields(early(LINE))
    data["y"] += 2.5 * (data["x"] == 1) * data["g"]
    model = model_of(data)
    fit = model.fit(draws=2000, progress=False)
    assert_fits_agree(fit, model.fit(method="nuts", draws=1000, progress=False))
    cells, contrast = data.groupby(["g", "x"])["y"], fit.contrast("g", 1, 0)
    raw, error = cells.mean()[1] - cells.mean()[0], np.hypot(cells.sem()[0], cells.sem()[1])
    assert (abs(contrast.mean(SAMPLE).to_series() - raw) < error).all()
    np.testing.assert_allclose(contrast.std(SAMPLE), error, rtol=0.25)
    fit.save(tmp_path / "fit.nc")
    loaded, new = fj.load(tmp_path / "fit.nc"), {"g": [0, 0, 0], "x": [1.0, 1.5, 12.0]}
    assert str(loaded.model) == str(model)
    sd = (loaded.predict(new, "observation") - loaded.predict(new)).std(SAMPLE)
    np.testing.assert_allclose(sd, 1 + np.array(new["x"]) / 4, rtol=0.3)
    even = model_of(data, variance="constant").fit(progress=False)
    assert fj.compare({"rough": fit, "even": even}).index[0] == "rough"
