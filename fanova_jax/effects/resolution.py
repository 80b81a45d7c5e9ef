"""Checks a spectral solver's padding and resolution against the fitted kernels."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from fanova_jax.compiling import stable_jit
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import bind
from fanova_jax.solvers.spectral import FourierGeometry, SpectralGeometry, approximation_errors

# The largest error that passes without a doubt, as a share of the fields' variance.
TOLERATED = 0.1


def spectral_remarks(
    solver: Any,
    geometry: Any,
    kernels: Mapping[str, Kernel],
    values: Mapping[str, np.ndarray],
    sites: np.ndarray,
) -> tuple[list[str], list[str]]:
    """Notes and doubts, at the medians of the (chain, draw, …) values. Other solvers have none."""
    if not isinstance(geometry, SpectralGeometry):
        return [], []
    medians = {name: np.asarray(np.median(draws, axis=(0, 1))) for name, draws in values.items()}
    fields = {name: bind(k, medians) for name, k in kernels.items() if not k.is_white}
    each = np.array([stable_jit(approximation_errors)(geometry, k, sites) for k in fields.values()])
    if not len(each):
        return [], []
    # A field too weak to matter may be approximated badly.
    errors = each[:, :2] / each[:, 2].sum()
    fft = isinstance(geometry, FourierGeometry)
    finer = solver.finer(sites.shape[1], fft)
    sharper = "a finer grid" if fft else type(solver)(solver.padding, finer.basis).as_advice()
    faults = [
        ("padding", f"Give it more, with {finer.as_advice()}."),
        ("resolution", f'Use {sharper}, or solver="vecchia".'),
    ]
    notes = [
        f"At the fitted lengths, the spectral solver's padding errs by {errors[:, 0].max():.1%} of "
        f"the fields' variance, and its resolution by {errors[:, 1].max():.1%}."
    ]
    doubts = [
        f"The spectral solver's {fault} is too small for {list(fields)[error.argmax()]!r}: the "
        f"covariance errs by {error.max():.0%} of the fields' variance. {remedy}"
        for (fault, remedy), error in zip(faults, errors.T, strict=True)
        if error.max() > TOLERATED
    ]
    return notes, doubts
