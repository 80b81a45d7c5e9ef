"""Turns a user's `solver` argument into a solver."""

from fanova_jax.errors import InputError
from fanova_jax.solvers.base import Solver
from fanova_jax.solvers.dense import Exact
from fanova_jax.solvers.spectral import Spectral
from fanova_jax.solvers.vecchia import Vecchia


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
