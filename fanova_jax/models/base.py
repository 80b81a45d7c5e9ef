"""What all models share: running a fit, and putting the user's labels on its draws."""

import abc
import dataclasses
import os
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import xarray as xr

from fanova_jax.design.structure import Layout
from fanova_jax.effects.memory import GIGABYTE, check_memory
from fanova_jax.errors import FanovaWarning
from fanova_jax.inference.options import Options, Samples
from fanova_jax.inference.runtime import computing, find_devices
from fanova_jax.models.fit import Fit
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.convergence import convergence
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE, sample_coordinates
from fanova_jax.posterior.verdict import FEWEST_EFFECTIVE, R_HAT_LIMIT, doubt_of


class Model(abc.ABC):
    """A model with its data, ready to fit. Print it for its terms, priors and solver."""

    layout: Layout
    fit_class: type[Fit] = Fit

    @abc.abstractmethod
    def recipe(self) -> dict[str, Any]:
        """The constructor's arguments that make this model again."""

    @abc.abstractmethod
    def _values_per_draw(self) -> int:
        """How many numbers one draw's effects hold."""

    @abc.abstractmethod
    def _sample(
        self, options: Options, draws: int, converged: Callable[[Any], bool] | None
    ) -> Samples: ...

    @abc.abstractmethod
    def _label(self, samples: Samples) -> Draws: ...

    def fit(
        self,
        seed: int = 0,
        chains: int = 4,
        draws: int | None = None,
        warmup: int | None = None,
        method: str = "auto",
        progress: bool = True,
        *,
        device: str | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        memory: float | None = None,
    ) -> Fit:
        """Draw from the posterior. A fit that is not to be trusted says so in a warning.

        Args:
            seed: the same seed gives the same draws.
            chains: they share the cores.
            draws: kept from each chain. Left out, it is 1,000 for small models and 500 or 250 for
                large ones, and chains that have not converged run on, up to eight times as long.
            warmup: iterations of tuning for each chain; left out, it suits the sampler.
            method: "auto", the fastest exact sampler; "nuts"; or "laplace", quick and approximate.
            progress: whether to show it, on standard error.
            device: "cpu", "gpu", or one of several such as "gpu:1"; left out, JAX's own choice.
            checkpoint: a folder in which to keep finished steps. The same call resumes from it.
            memory: the budget for the draws in GB; left out, the memory that is free.
        """
        options = Options(seed, chains, draws, warmup, method, progress, device, checkpoint, memory)
        find_devices(device)
        size = 8.0 * options.chains * self._values_per_draw()
        count = options.draws or _default_draws(size, method)
        check_memory(
            1.5 * size * count,
            f"{options.chains} chains of {count} draws of the effects",
            "Ask for fewer draws or chains, or fit fewer sites or terms.",
            memory,
        )
        started = time.perf_counter()
        with computing():
            samples = self._sample(options, count, None if draws else _converged)
            result = self._label(samples)
        run = {"seed": options.seed, "chains": options.chains, "draws": count, **samples.run}
        run["seconds"] = round(time.perf_counter() - started, 2)
        fit = self.fit_class(dataclasses.replace(result, run=run), self)
        if doubt := doubt_of(fit.verdict):
            warnings.warn(doubt, FanovaWarning, stacklevel=2)
        return fit

    def __repr__(self) -> str:
        return str(self)


def _default_draws(bytes_per_draw: float, method: str) -> int:
    if method == "laplace" or 500 * bytes_per_draw > 2 * GIGABYTE:
        return 250
    return 1000 if bytes_per_draw < 2e4 else 500


def _converged(arrays: Any) -> bool:
    """Whether a pytree of (chain, draw, …) arrays would pass the verdict, with a margin."""
    flats = [leaf.reshape(*leaf.shape[:2], -1) for leaf in jax.tree.leaves(arrays)]
    checked = np.concatenate(
        [flat[..., spread(flat.shape[-1], 200)] for flat in flats if flat.size], axis=-1
    )
    r_hat, *effective = convergence(checked).T
    enough = min(1.25 * FEWEST_EFFECTIVE, checked[..., 0].size / 2)
    return not ((r_hat >= R_HAT_LIMIT - 0.001).any() or (np.array(effective) < enough).any())


def sample_dataset(arrays: dict[str, np.ndarray]) -> xr.Dataset:
    """Arrays that start with (chain, draw); further axes are named after their variable."""
    variables = {
        name: ((*SAMPLE, *(f"{name}.axis{axis}" for axis in range(array.ndim - 2))), array)
        for name, array in arrays.items()
    }
    coordinates = sample_coordinates(next(iter(arrays.values()))) if arrays else {}
    return xr.Dataset(variables, coords=coordinates)


def announce(notices: tuple[str, ...]) -> None:
    for notice in notices:
        warnings.warn(notice, FanovaWarning, stacklevel=3)
