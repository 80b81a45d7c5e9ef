"""From a `Specification` to the blocks of a latent model, with a solver for their fields."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float

from fanova_jax.effects.families import Family
from fanova_jax.effects.latent.blocks import Block, Drawn, Pointwise, SmoothBlock
from fanova_jax.effects.latent.model import STANDARD, Latent, Observations, poisson_totals
from fanova_jax.effects.memory import check_memory
from fanova_jax.effects.terms import Coefficients, Specification, Term
from fanova_jax.kernels.base import Constant, Kernel
from fanova_jax.kernels.parameters import free_parameters, resolve
from fanova_jax.kernels.roots import FixedRoot, ProductRoot, Root
from fanova_jax.solvers.base import Geometry, Solver
from fanova_jax.solvers.dense import Exact
from fanova_jax.solvers.spectral import Spectral, has_spectrum, lattice
from fanova_jax.solvers.vecchia import Vecchia

INTERCEPT = "trend.intercept"
# The most sites for the exact solver, which factorises a covariance at each proposal.
DENSE_SITES_ON_A_LATTICE, DENSE_SITES = 300, 500


def choose_solver(
    sites: Float[np.ndarray, "site axis"], kernels: Sequence[Kernel], solver: Solver | None
) -> tuple[Solver, str]:
    """The solver, and what it is in words.

    Without one given: exact for few sites, the FFT for many on a lattice, and else Vecchia.
    """
    spectra = all(has_spectrum(k) or k.is_white for k in kernels)
    fits_waves = spectra and lattice(sites) is not None
    why = "" if solver else f", because there are {len(sites):,} sites"
    if solver is None and len(sites) <= (DENSE_SITES_ON_A_LATTICE if fits_waves else DENSE_SITES):
        solver = Exact()
    elif solver is None:
        solver = Spectral(padding=1.0 if len(sites) <= 1200 else 0.5) if fits_waves else Vecchia()
    if isinstance(solver, Vecchia):
        return solver, f"Vecchia's approximation with {solver.neighbours} neighbours{why}"
    if isinstance(solver, Spectral):
        waves = "the FFT" if solver.uses_fft(sites) else "a sine basis"
        return solver, f"spectral, by {waves} with a padding of {solver.padding:g}{why}"
    remedy = 'Use solver="spectral" on a grid, or solver="vecchia".'
    check_memory(8.0 * 30 * len(kernels) * len(sites) ** 2, "The exact solver", remedy)
    return solver, f"exact, by dense matrices{why}"


def geometry_for(kernel: Kernel, shared: Geometry, sites: int) -> Geometry:
    """White noise needs no solver."""
    return Pointwise(sites) if kernel.is_white else shared


class Report(eqx.Module):
    """The trend's coefficients in the user's units, and each term's effects by name.

    Attributes:
        intercept: the coefficient that the block INTERCEPT carries, and the value of its column.
        own: the blocks of single units.
    """

    terms: tuple[Term, ...]
    own: tuple[Block, ...]
    trend: Coefficients
    intercept: int | None = eqx.field(static=True)
    height: Float[np.ndarray, ""]

    def __call__(self, drawn: dict[str, Drawn], standard: Array) -> tuple[Array, dict[str, Array]]:
        effects = {term.name: term.expand(drawn[term.name].fields) for term in self.terms}
        for block in self.own:
            rows = block.load(drawn[block.name].fields)
            effects[block.name] = rows[:, 0] if block.name == "unit" else rows
        if self.intercept is not None:
            standard = jnp.insert(
                standard, self.intercept, drawn[INTERCEPT].fields[0] / self.height
            )
        return self.trend.from_standard(jnp.asarray(standard)), effects


def build_latent(
    spec: Specification, family: Family | None, trials: np.ndarray, solver: Solver
) -> Latent:
    """Blocks come in an order in which each can make up for the moves of those before it."""
    units, sites = spec.grid_shape
    observed = spec.on_grid(np.ones(len(spec.y))) > 0
    data = Observations(
        spec.on_grid(spec.y), spec.on_grid(spec.offset), spec.on_grid(trials), observed
    )
    columns = spec.trend.standard_columns().T
    constant = [index for index, column in enumerate(columns) if np.ptp(column) == 0]
    intercept = constant[0] if constant else None
    height = np.asarray(columns[intercept, 0] if constant else 1.0)
    linear = np.vstack(
        [spec.trend.columns @ spec.trend.centre, np.delete(columns, constant[:1], 0)]
    )
    linear = _filled(spec.on_grid(linear), observed)

    keys = [np.column_stack([term.level, term.weight]) for term in spec.terms]
    keys += list(linear) + ([] if spec.residual else [data.offset, observed])
    keys += [np.arange(units)[:, None]] if spec.smooths else []
    _, first, cell = np.unique(np.hstack(keys), axis=0, return_index=True, return_inverse=True)

    def loadings(term: Term) -> Root:
        root = ProductRoot(
            np.eye(term.root.shape[0])[term.level[first]] * term.weight[first, None], term.root
        )
        return root if free_parameters(root) else FixedRoot(np.asarray(root.matrix()))

    shared = solver.prepare(spec.sites, spec.kernels())
    blocks: list[Block] = [
        SmoothBlock(
            s.name, s.kernel, s.geometry, loadings(s), s.contrasts,
            spec.on_grid(s.hats.T)[:, first].transpose(1, 2, 0), follows=False,
        )
        for s in spec.smooths
    ]  # fmt: skip
    for term in spec.terms:
        geometry, follows = (
            geometry_for(term.kernel, shared, sites),
            bool(blocks) or len(linear) > 1,
        )
        blocks.append(
            Block(term.name, term.kernel, geometry, loadings(term), term.contrasts, follows=follows)
        )
        if term.name == "mean" and constant:
            everywhere = FixedRoot(np.ones((len(first), 1)))
            blocks.append(Block(INTERCEPT, Constant(np.abs(height)), Pointwise(1), everywhere, 1))
    own = _unit_blocks(spec, shared)
    return Latent(
        blocks=(*blocks, *own),
        fixed=linear[0, first],
        columns=linear[1:, first],
        coefficients=standard_coefficients(len(linear) - 1),
        cell=cell,
        family=family,
        data=data,
        totals=None if spec.residual else poisson_totals(family, data, cell),
        report=Report((*spec.terms, *spec.smooths), own, spec.trend, intercept, height),
    )


def standard_coefficients(count: int) -> Any:
    if not count:
        return np.zeros(0)
    prior = dist.Normal(np.zeros(count), np.ones(count), validate_args=False)
    return resolve(STANDARD, prior, prior, np.zeros(count))


def _unit_blocks(spec: Specification, shared: Geometry) -> tuple[Block, ...]:
    units, sites = spec.grid_shape
    count = spec.replicates.shape[1] if spec.replicates else units
    own: list[tuple[str, Kernel, Geometry]] = []
    if spec.residual:
        own.append(("residual", spec.residual, geometry_for(spec.residual, shared, sites)))
    if spec.level:
        own.append(("unit", spec.level, Pointwise(1)))
    return tuple(
        Block(*parts, spec.replicates, count, per_unit=True, private=True) for parts in own
    )


def _filled(columns: Float[np.ndarray, "column unit site"], observed: np.ndarray) -> np.ndarray:
    """Where a unit has no row, another unit's value at the site, so that holes split no cell."""
    donor = columns[:, observed.argmax(axis=0), np.arange(observed.shape[1])]
    return np.where(observed, columns, donor[:, None])
