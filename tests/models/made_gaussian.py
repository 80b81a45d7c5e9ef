"""Fits of the designs with fixed hyperparameters, whose draws are chosen and not sampled."""

import equinox as eqx
import jax
import numpy as np

import fanova_jax as fj
from fanova_jax.effects.parameters import Noise, Outputs
from fanova_jax.inference.options import Samples
from fanova_jax.inference.runtime import computing


def labelled(model, params, coefficients, effects):
    count = len(coefficients)
    values = {name: np.array([[value] * count], float) for name, value in params.items()}
    outputs = jax.tree.map(lambda leaf: np.array(leaf)[None], (coefficients, effects))
    with computing():
        draws = model.labelled(
            Samples(Outputs(values, *outputs), {"lp": np.zeros((1, count))}, {}, [])
        )
    return fj.Fit(draws, model)


def arbitrary_fit(design, count=3, model=None):
    """Any effects that keep their constraints."""
    model, random = model or design.model(), np.random.default_rng(0)
    effects = {}
    for term in (*model.spec.terms, *model.spec.smooths):
        root = np.asarray(fj.kernels.parameters.bind(term.loadings, design.params).matrix())
        sites = len(getattr(term, "knots", model.spec.sites))
        white = random.normal(size=(count, term.count, sites))
        effects[term.name] = (root @ white).reshape(count, *term.shape, sites)
    return labelled(
        model, design.params, random.normal(size=(count, len(model.trend.names))), effects
    )


def basis_fit(design, spare):
    """Draw 0 is the posterior mean, and the next are it plus each column of a root of the
    covariance. The last `spare` are the mean again. Also gives where those start."""
    model, counter = design.model(), Noise(None)
    with computing():
        marginal, values = model.marginal, jax.tree.map(np.asarray, design.params)
        jax.eval_shape(lambda: marginal.draw(values, counter))
        whites = np.eye(1 + counter.used + spare, counter.used, -1)
        draw = eqx.filter_jit(lambda m, w: jax.lax.map(lambda z: m.draw(values, Noise(z)), w))
        coefficients, effects = jax.device_get(draw(marginal, whites))
    return labelled(model, design.params, coefficients, effects), 1 + counter.used
