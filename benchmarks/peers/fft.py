"""NumPyro on FFT fields along a line, padded as the library's are.

The unknowns are the waves' coefficients, on which a diagonal mass matrix does the most good.
"""

import math
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.fft import next_fast_len

from benchmarks.measure import Run
from benchmarks.peers.models import Basis, white
from benchmarks.peers.nuts import sample
from benchmarks.problem import Pair
from benchmarks.worker import Settings


def basis(problem: Pair) -> Basis:
    size, step = len(problem.sites), problem.sites[1, 0] - problem.sites[0, 0]
    padded = next_fast_len(math.ceil(size * (1 + problem.padding)), real=True)
    squared = (2 * np.pi * np.fft.rfftfreq(padded, step)) ** 2
    # A wave shares its variance between two parts, unless it is real.
    share = np.where(2 * np.arange(len(squared)) % padded, 0.5, 1.0)

    def fields(name: str, nu: float, length: Any, count: int) -> Any:
        constant = math.sqrt(2 * np.pi / nu) * math.gamma(nu + 0.5) / math.gamma(nu)
        spectrum = constant * length * (1 + squared * length**2 / (2 * nu)) ** -(nu + 0.5)
        real, imaginary = jnp.sqrt(share * spectrum / step)[None, None] * white(
            name, 2, count, len(squared)
        )
        return jnp.fft.irfft(real + 1j * imaginary * (share < 1)[None], padded, norm="ortho")[
            :, :size
        ]

    return fields


def runs(problem: Pair, settings: Settings, started: float) -> Iterator[Run]:
    return sample(problem, basis, settings, started)
