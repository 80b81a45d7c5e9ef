import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax.effects import batched
from fanova_jax.effects.batched import Covariances
from fanova_jax.kernels.parameters import bind, free_parameters, qualify

SITES = np.linspace(0, 1, 32)[:, None]
ENDS = np.arange(32)[:, None], np.arange(32)[None]


def default_kernels():
    """Of curves whose spread and roughness change along the domain."""
    random, t = np.random.default_rng(0), SITES[:, 0]
    y = np.exp(2 * t) * (
        random.normal(size=(24, 1)) + (t > 0.6) * random.normal(size=(24, 32)) + np.sin(5 * t)
    )
    unit, site = np.indices(y.shape).reshape(2, -1)
    data = pd.DataFrame({"group": unit % 2, "unit": unit, "t": t[site], "y": y.ravel()})
    return fj.Anova("y ~ group", data, over="t", unit="unit").spec.kernels()


def draws_of(kernel):
    random = np.random.default_rng(1)
    return {name: random.uniform(0.3, 3, 3) for name in free_parameters(kernel)}


def one_by_one(kernel, values):
    return [bind(kernel, {name: x[i] for name, x in values.items()})(SITES) for i in range(3)]


def test_a_few_draws_of_the_usual_kernels_compile_nothing(monkeypatch, x64):
    monkeypatch.setattr(batched, "for_each_draw", lambda *_: pytest.fail("it was compiled"))
    plain = qualify((fj.kernels.Matern() + fj.kernels.White()).resolved(SITES, 1.0), "a")
    for kernel in [*default_kernels(), plain]:
        found = Covariances(kernel, SITES, *ENDS, draws=3)(values := draws_of(kernel), 3)
        np.testing.assert_allclose(found, one_by_one(kernel, values), atol=1e-8 * found.max())


class Halved(fj.kernels.Matern):
    def correlation(self, gap, axes):
        return super().correlation(gap, axes) / 2


@pytest.mark.parametrize("kernel", [Halved(), fj.kernels.Matern(nu=400.0, length=30.0)])
def test_a_changed_formula_or_an_order_that_overflows_is_compiled(kernel, x64):
    kernel = qualify(kernel.resolved(SITES, 1.0), "a")
    found = Covariances(kernel, SITES, *ENDS, draws=3)(values := draws_of(kernel), 3)
    np.testing.assert_allclose(found, one_by_one(kernel, values), atol=1e-8 * found.max())
