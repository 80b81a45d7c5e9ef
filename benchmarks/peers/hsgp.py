"""NumPyro with its Hilbert-space approximation (Solin and Särkkä 2020), on a plane's grid.

The functions and the spectrum are NumPyro's own. On a grid the basis is a Kronecker product, so it
is applied one axis at a time: the same fields as `hsgp_matern` gives, with far fewer operations.
"""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from numpyro.contrib.hsgp.laplacian import eigenfunctions, sqrt_eigenvalues
from numpyro.contrib.hsgp.spectral_densities import spectral_density_matern

from benchmarks.measure import Run
from benchmarks.peers.models import Basis, white
from benchmarks.peers.nuts import sample
from benchmarks.problem import Anova, Pair
from benchmarks.worker import Settings


def basis(problem: Anova | Pair) -> Basis:
    assert problem.sines
    counts, functions, waves = problem.sines.counts, [], []
    for column, count, box in zip(problem.sites.T, *problem.sines, strict=True):
        axis = np.unique(column)
        half = float(box * np.ptp(axis) / 2)
        functions.append(np.asarray(eigenfunctions(axis - axis.mean(), half, count)))
        waves.append(np.asarray(sqrt_eigenvalues(half, count, 1))[0])
    frequency = np.stack(np.meshgrid(*waves, indexing="ij"), axis=-1)

    def fields(name: str, nu: float, length: Any, count: int) -> Any:
        amplitude = jnp.sqrt(spectral_density_matern(2, nu, frequency, 1.0, length))
        weights = amplitude[None] * white(name, count, *counts)
        return jnp.einsum("xi,cij,yj->cxy", functions[0], weights, functions[1]).reshape(count, -1)

    return fields


def runs(problem: Anova | Pair, settings: Settings, started: float) -> Iterator[Run]:
    return sample(problem, basis, settings, started)
