"""The Student model against the dense textbook computation."""

from dataclasses import replace

import equinox as eqx
import jax
import numpy as np
import pytest
from scipy import stats

import fanova_jax as fj
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.tailed import Tailed
from fanova_jax.effects.parameters import Outputs
from fanova_jax.kernels import Matern, White
from tests import textbook
from tests.effects.gaussian.test_marginal import engine
from tests.effects.spread.made import curves
from tests.inference.agreement import assert_matches
from tests.textbook import centred, same

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
KERNELS = {
    "mean": Matern(1.5, 2, 3),
    "g": Matern(1.5, 1, 2),
    "residual": Matern(1.5, 1, 2) + White(0.4),
}


def model_of(data):
    options = {"kernel": KERNELS, "trend": "0", "variance": "g"}
    return fj.Anova("y ~ g", data, over="x", unit="rep", family=fj.Student(3), **options)


def covariances(model, d):
    """The terms' and the residual's."""
    distance, sd = textbook.distances(d[["x"]], d[["x"]]), model.spec.unit_sd[d["rep"]]
    shape = textbook.matern(distance, 1.5, 1, 2)
    terms = textbook.matern(distance, 1.5, 2, 3) + centred(d, d, "g", 2) * shape
    return terms, same(d, d, ["rep"]) * np.outer(sd, sd) * (shape + 0.16 * (distance == 0))


def directions(tails, d):
    """(free departure, row)."""
    site, unit = d["x"].to_numpy(int), d["rep"].to_numpy()
    whole = [(unit == u) * tails.shapes[k, site] for u, k in np.argwhere(tails.free.units)]
    return np.array([*np.diag(tails.wildness[unit] * tails.scale[site])[tails.free.values], *whole])


@pytest.mark.parametrize("solver", ["dense", "elimination", "rows"])
def test_the_density_is_the_gaussian_one_of_the_data_less_their_departures(solver, x64):
    data = curves((8, 9), np.ones(8), (2, 1)).drop([2, 11, 50]).reset_index(drop=True)
    data["y"] += 60.0 * (data.index == 20) + 40.0 * (data["rep"] == 12)
    model = model_of(data)
    spec, tails = model.spec, model.spec.tails
    assert tails.free.values[20] and tails.free.units[12].all() and np.ptp(spec.unit_sd) > 0.3
    assert np.flatnonzero(tails.wildness > 1).tolist() == [12]
    tailed = Tailed.of(Marginal(model.space, spec, engine(solver, spec)), tails)
    b = tailed.start + np.random.default_rng(0).normal(0, 5, len(tailed.start))
    core = data["y"] - b @ directions(tails, data)
    expected = textbook.log_density(core, 0 * core, sum(covariances(model, data)))
    expected += (stats.t.logpdf(b, 3) - stats.t.logpdf(0, 3)).sum()
    assert eqx.filter_jit(Tailed.log_density)(tailed, b) == pytest.approx(expected, abs=1e-7)


def test_the_scan_has_the_conditional_of_two_departures_that_may_each_be_an_outlier(x64):
    data = curves((8, 9), np.ones(8), (2, 1)).drop([2, 11]).reset_index(drop=True)
    data["y"] -= 10 + np.sin(data["x"]) - 5.5 * data.index.isin([9, 10, 100]) * (1 + data.index % 2)
    model, chosen = model_of(data), np.isin(np.arange(len(data)), [9, 10, 100])
    spec = eqx.tree_at(lambda s: s.y, model.spec, data["y"].to_numpy())
    start, free = jax.tree.map(np.zeros_like, (spec.tails.start, spec.tails.free))
    free = free._replace(values=chosen)
    tails = replace(spec.tails, scale=np.full(8, 0.5), wildness=np.ones(17), start=start, free=free)
    tailed = Tailed.of(Marginal(model.space, spec, engine("rows", spec)), tails)
    zero = Outputs({}, np.zeros(0), {"mean": np.zeros(8), "g": np.zeros((2, 8))})

    @eqx.filter_jit
    def chain(tailed, zero, keys):
        def step(b, key):
            return (b := tailed.redrawn(b, tailed.given(b), zero, key)), b

        return jax.lax.scan(step, tailed.start, keys)[1]

    draws = np.asarray(chain(tailed, zero, jax.random.split(jax.random.key(0), 20_000)))
    unit = (data["rep"] == 1).to_numpy()
    grid = np.stack(np.meshgrid(*[np.linspace(-20, 50, 400)] * 2), -1).reshape(-1, 2)
    core = data["y"].to_numpy()[unit] - grid @ directions(tails, data)[:2, unit]
    residual = covariances(model, data)[1][np.ix_(unit, unit)]
    logs = textbook.log_density(core, 0 * core[0], residual) + stats.t.logpdf(grid, 3).sum(axis=1)
    mean = np.average(grid, 0, weights := np.exp(logs - logs.max()))
    assert_matches(draws[None, 100:, :2], mean, np.average((grid - mean) ** 2, 0, weights) ** 0.5)
