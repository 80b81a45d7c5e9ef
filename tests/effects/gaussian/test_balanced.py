"""A balanced design with its excess is the unbalanced one, by the dense textbook computation."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.effects.gaussian.planning import plan_balancing
from fanova_jax.effects.parameters import Noise
from tests import textbook
from tests.effects.designs import DESIGNS, LINE
from tests.effects.spread.made import curves
from tests.inference.agreement import assert_fits_agree

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
SLOW = ["unbalanced", "empty cell", "nested, unique labels", "LKJ levels", "smooth"]


@eqx.filter_jit
def evaluate(model, values, excess, white):
    given = model.given(excess.reshape(model.start.shape))
    _, effects, [renewed] = given.draw_with_rest(values, Noise(white))
    return given.log_likelihood(values), effects["a"][0], renewed.ravel()


@pytest.mark.parametrize(
    "name", ["unbalanced and missing", *(pytest.param(n, marks=pytest.mark.slow) for n in SLOW)]
)
def test_the_excess_integrates_out_and_a_draw_keeps_the_posterior(name, x64):
    design = DESIGNS[name]
    model, data = design.model(), design.data
    balanced, values = plan_balancing(model.spec).build(), model.space.checked(design.params)
    assert len(balanced.engine.reduction.groups) > 1 or name == "LKJ levels"
    size, counter = balanced.start.size, Noise(None)
    jax.eval_shape(lambda: balanced.given(balanced.start).draw(values, counter))

    def at(excess, white=None):
        white = np.zeros(counter.used) if white is None else white
        return jax.device_get(evaluate(balanced, values, excess, white))

    # The log density is quadratic in the excess, so differences give it exactly.
    axes, zero = np.eye(size), at(np.zeros(size))[0]
    single = np.array([at(axis)[0] for axis in axes])
    pairs = np.array([[at(one + other)[0] for one in axes] for other in axes])
    precision = single + single[:, None] - pairs - zero
    slope = single - zero + np.diag(precision) / 2
    centre, spread = np.linalg.solve(precision, slope), np.linalg.inv(precision)
    integral = zero + (slope @ centre - np.linalg.slogdet(precision)[1]) / 2
    mean, covariance = design.moments()
    assert integral == pytest.approx(textbook.log_density(data["y"], mean, covariance), abs=1e-7)

    middle = np.hstack(at(centre)[1:])
    moved = [at(centre + column) for column in np.linalg.cholesky(spread).T]
    moved += [at(centre, white) for white in np.eye(counter.used)]
    root = np.array([np.hstack(draw[1:]) for draw in moved]) - middle
    rows = pd.DataFrame({"a": 0, "x": LINE[:, 0]})
    prior, cross = (design.covariance("a", rows, other) for other in (rows, data))
    effect = textbook.conditional(prior, cross, covariance, data["y"] - mean)
    # Conjugate gradients stop within a thousandth of an sd.
    for part, (expected, variance) in [(slice(5), effect), (slice(5, None), (centre, spread))]:
        np.testing.assert_allclose(middle[part], expected, atol=2e-3)
        np.testing.assert_allclose(root[:, part].T @ root[:, part], variance, atol=5e-3)


def dense_curves(sizes, sites=200, **options):
    data = curves((sum(sizes), 0), np.ones(sites), sites=np.arange(sites * 1.0))
    data["g"] = np.repeat(list("abc"), sizes)[data["rep"]]
    return fj.Anova("y ~ g", data, over="x", unit="rep", variance="constant", **options)


@pytest.mark.parametrize(
    ("sizes", "options", "chosen"),
    [
        ((8, 10, 12), {}, True),
        ((10, 10, 10), {}, False),
        ((1, 1, 2), {}, False),
        ((8, 10, 12), {"sites": 20}, False),
        ((8, 10, 12), {"solver": "vecchia"}, False),
        ((8, 10, 12), {"family": "student"}, False),
        ((8, 10, 12), {"replicates": fj.kernels.AR1("rep")}, False),
    ],
)
def test_it_is_chosen_and_named_where_it_pays(sizes, options, chosen, never_stack):
    assert ("balances" in str(dense_curves(sizes, **options))) == chosen


@pytest.mark.slow
def test_the_default_model_agrees_with_a_long_nuts_run_and_resumes(always_balance, tmp_path):
    model = fj.Anova("y ~ g", curves((6, 16), effect=6).drop([3, 70]), over="x", unit="rep")
    settings = {"draws": 4000, "progress": False}
    ours, again = (model.fit(checkpoint=tmp_path / "steps", **settings) for _ in range(2))
    assert ours.draws.run["method"] == "gibbs"
    np.testing.assert_array_equal(ours.effect("g"), again.effect("g"))
    assert_fits_agree(ours, model.fit(method="nuts", **settings))
