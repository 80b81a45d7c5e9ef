"""Which solver a user's `solver` argument means, for fields that are sampled."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.exact import Exact
from fanova_jax.solvers.spectral import Spectral, has_spectrum, lattice
from fanova_jax.solvers.vecchia import Vecchia

# The most sites for the exact solver, which factorises a covariance at each proposal.
DENSE_SITES_ON_A_LATTICE, DENSE_SITES = 300, 500


def as_solver(solver: str | Solver) -> Solver | None:
    """The solver of that name with its default settings, or None for "auto"."""
    named = {"auto": None, "exact": Exact(), "vecchia": Vecchia(), "spectral": Spectral()}
    if isinstance(solver, Solver):
        return solver
    if isinstance(solver, str) and solver in named:
        return named[solver]
    raise InputError(
        f"solver must be one of {', '.join(map(repr, named))} or a solver such as "
        f"fj.Vecchia(neighbours=30), not {solver!r}."
    )


def choose_solver(
    sites: Float[AnyArray, "site axis"],
    kernels: Sequence[Kernel],
    prefer_spectral: bool = False,
    most_exact: int | None = None,
) -> Solver:
    """Exact for few sites, the FFT for many on a lattice, and else Vecchia.

    With `prefer_spectral` it is spectral wherever the kernels allow. With `most_exact` the number
    of sites decides alone, between exact and Vecchia, so the sites may be traced.
    """
    if most_exact is not None:
        return Exact() if len(sites) <= most_exact else Vecchia()
    spectra = all(has_spectrum(kernel) or kernel.is_white for kernel in kernels)
    if spectra and prefer_spectral:
        return Spectral(padding=1.0 if sites.shape[1] == 1 else 0.5)
    fft = spectra and lattice(np.asarray(sites)) is not None
    if len(sites) <= (DENSE_SITES_ON_A_LATTICE if fft else DENSE_SITES):
        return Exact()
    return Spectral(padding=1.0 if len(sites) <= 1200 else 0.5) if fft else Vecchia()


def describe_solver(solver: Solver, sites: Float[np.ndarray, "site axis"]) -> str:
    if isinstance(solver, Vecchia):
        return f"Vecchia's approximation with {solver.neighbours} neighbours"
    if isinstance(solver, Spectral):
        basis = "the FFT" if solver.uses_fft(sites) else "a sine basis"
        return f"spectral, by {basis} with a padding of {solver.padding:g}"
    return "exact, by dense matrices"
