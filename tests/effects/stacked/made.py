"""Stacked models, and their compiled parts as plain functions."""

import dataclasses

import equinox as eqx
import jax
import numpy as np
import numpyro.distributions as dist

from fanova_jax import kernels as k
from fanova_jax.effects.parameters import Noise
from fanova_jax.effects.stacked.model import RawDraw
from tests.effects.designs import NOISE, Design

NOISE_PRIOR = dist.LogNormal(-1.0, 0.5)


class WithUnknownNoise(Design):
    """A stacked model needs an unknown."""

    @classmethod
    def of(cls, design, **changes):
        return cls(**vars(dataclasses.replace(design, **changes)))

    def kernel(self, term):
        kernel = super().kernel(term)
        return kernel.parts[0] + k.White(NOISE_PRIOR) if term == "residual" else kernel


AT_THE_NOISE = np.log([NOISE])


@eqx.filter_jit
def _everything(program, position, completion, renewal, drawing):
    density = program.density
    height, store, ledger = density.evaluated(position, *density.blank(completion))
    renewed = program.renewed(store, ledger, Noise(renewal))
    drawn = program.drawn(store, ledger, Noise(drawing))
    return height - density.priors.constrain(position)[1], renewed, (ledger.values, *drawn)


def evaluate(model, position, completion=None, renewal=None, drawing=None, seed=0):
    """The log likelihood, a new completion, and a draw's outputs. Noise left out is zero."""
    completion = model.start if completion is None else completion
    sizes = model.program.noise_sizes(completion)
    noises = [
        np.zeros(n) if x is None else x for x, n in zip((renewal, drawing), sizes, strict=True)
    ]
    found = jax.device_get(_everything(model.program, position, completion, *noises))
    raw = RawDraw(*(part[None] for part in found[2]), np.array([[0, seed]]))
    return found[0], found[1], jax.tree.map(lambda leaf: leaf[0], model.outputs(raw))
