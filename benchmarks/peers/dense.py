"""Plain NumPyro: each field is a Cholesky factor times white noise."""

from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np

from benchmarks.matern import correlation
from benchmarks.measure import Run
from benchmarks.peers.models import Basis, white
from benchmarks.peers.nuts import sample
from benchmarks.problem import JITTER, Anova
from benchmarks.worker import Settings


def basis(problem: Anova) -> Basis:
    distances, size = problem.distances(), len(problem.sites)

    def fields(name: str, nu: float, length: Any, count: int) -> Any:
        matrix = correlation(nu, distances, length, jnp) + JITTER * np.eye(size)
        return white(name, count, size) @ jnp.linalg.cholesky(matrix).T

    return fields


def runs(problem: Anova, settings: Settings, started: float) -> Iterator[Run]:
    return sample(problem, basis, settings, started)
