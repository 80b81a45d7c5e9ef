"""The density that the transport sampler moves on is the plain model's, by a change of variables.

The sampler sees a model through this density alone, and is itself held to known posteriors.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jax.flatten_util import ravel_pytree
from numpyro.infer.util import log_density

import fanova_jax as fj
from fanova_jax.effects.latent import waves
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport.pilot import unpiloted
from fanova_jax.kernels import AR1
from tests.effects.multitype.made import joint
from tests.releases.cases import counts, curves


def subjects(formula, **options):
    """Enough of them to be held sparsely, and one has a single curve."""
    table = curves(3).query("a == 'x' and plot == 0").merge(pd.DataFrame({"s": range(33)}), "cross")
    table["count"] = np.random.default_rng(0).poisson(3, len(table))
    table = table.query("s > 0 or b == 1")
    return fj.Anova(formula, table, over="t", family="poisson", **options)


MODELS = {
    "subjects": lambda: subjects("count ~ b + (1 | s)"),
    "subjects without fields": lambda: subjects("count ~ b + (1 | s)", kernel={"residual": None}),
    "groups": lambda: counts(family="poisson", table=curves(3), variance="a"),
    "series": lambda: counts(family="poisson", table=curves(3), replicates=AR1("plot")),
    "many fields": lambda: counts(family="negbin", table=curves(3)),
    "spline": lambda: joint("spline"),
    "shared": lambda: joint("shared", solver="exact"),
    "matern": lambda: joint("matern"),
    "lagged": lambda: joint(fj.LinearLink(lag=0.25)),
    "lmc": lambda: joint("lmc"),
    "long waves": lambda: joint("linear"),
}


def with_any_waves(transported, random):
    size = len(transported.waves.root)
    half = random.standard_normal((size, size))
    found = waves.WaveCurvature(half @ half.T + np.eye(size), *random.random((2, size)))
    return dataclasses.replace(transported, waves=transported.waves.fitted(found))


@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_plain_models_times_the_jacobian(name, monkeypatch):
    model, random = MODELS[name](), np.random.default_rng(0)
    if "waves" in name:
        monkeypatch.setattr(waves, "FEWEST_MODES", 1)
        monkeypatch.setattr(waves, "MOST_WAVES", 20)
    with computing():
        transported, start = unpiloted(model.latent)
        transported = with_any_waves(transported, random) if "waves" in name else transported
        space = transported.space

        @jax.jit
        def compare(position, z):
            values = space.values(position)
            pieces = transported.pieces(values)

            def white(z):
                sites = transported.sites(values, pieces, z)
                noise = [value for name, value in sites.items() if name.endswith(".white")]
                return ravel_pytree(noise)[0], sites

            jacobian, sites = jax.jacfwd(white, has_aux=True)(z)
            effects = transported.outputs(values, pieces, z)[0].effects
            given = {name: value for name, value in sites.items() if name not in effects}
            plain, trace = log_density(model.numpyro_model, (), {}, given)
            plain -= sum(free.prior.log_prob(values[free.name]).sum() for free in space.parameters)
            errors = [
                jnp.abs(trace[name]["value"] - value).max() for name, value in effects.items()
            ]
            ours = transported.join(values, pieces, transported.split(z))
            return ours - plain, jacobian, jnp.stack(errors).max()

        gaps = []
        for _ in range(3):
            position = start + 0.3 * random.standard_normal(len(start))
            gap, jacobian, error = compare(position, random.standard_normal(transported.white_size))
            assert error < 1e-8
            gaps.append(gap - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-4
