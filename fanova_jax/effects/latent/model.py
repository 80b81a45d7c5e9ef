"""A specification with its fields explicit, as the samplers and simulation need it.

Each component is a *block* of latent variables, on a solver's plan. Units that all shared
components treat alike form a *cell*, and the predictor has a row for each cell until the blocks of
single units are added. docs/transport.md derives the sampler that this folder serves.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects import components
from fanova_jax.effects.components import Component, Intercept, Smooth, Specification
from fanova_jax.effects.families import Family, Poisson, is_discrete
from fanova_jax.effects.link_term import LinkTerm
from fanova_jax.effects.multitype.base import Field
from fanova_jax.effects.parameters import Outputs, ParameterSpace, Values
from fanova_jax.kernels.parameters import bind, free_parameters, resolve
from fanova_jax.solvers.base import Plan, Pointwise, Solver
from fanova_jax.solvers.spectral import SpectralPlan, SpectralRoot

# The trend's standardised coefficients, other than the intercepts.
STANDARD = "trend.standard"


class Predictor(NamedTuple):
    """η = cells[cell] + units, where `units` may be a single number, or one for each unit."""

    cells: Float[Array, "cell site"]
    units: Float[Array, "#unit #site"]
    cell: Int[Any, " unit"]

    def total(self) -> Float[Array, "unit site"]:
        return self.cells[self.cell] + self.units


class Drawn(NamedTuple):
    """A block's fields at its sites, and in the basis of its plan, such as Fourier modes."""

    fields: Float[Array, "field site"]
    coordinates: Array


class Observations(NamedTuple):
    """The data by unit and site. Where `observed` is false they stand for nothing."""

    y: Float[np.ndarray, "unit site"]
    offset: Float[np.ndarray, "unit site"]
    trials: Float[np.ndarray, "unit site"]
    observed: Bool[np.ndarray, "unit site"]


class Totals(eqx.Module):
    """Poisson's sufficient statistics, where a unit adds only a constant to its cell."""

    by_cell: Float[np.ndarray, "cell site"]
    by_unit: Float[np.ndarray, "unit 1"]
    exposure: Float[np.ndarray, "cell site"]

    @classmethod
    def of(cls, data: Observations, cell: Int[np.ndarray, " unit"]) -> "Totals":
        """Units of one cell must share their exposures."""
        first = np.unique(cell, return_index=True)[1]
        by_cell = np.zeros((len(first), data.y.shape[1]))
        np.add.at(by_cell, cell, data.y)
        exposure = np.where(data.observed, np.exp(data.offset), 0.0)[first]
        return cls(by_cell, data.y.sum(axis=1, keepdims=True), exposure)

    def log_likelihood(self, predictor: Predictor) -> Float[Array, ""]:
        expected = (self.exposure * jnp.exp(predictor.cells)).sum(axis=1, keepdims=True)
        units = self.by_unit * predictor.units - expected[predictor.cell] * jnp.exp(predictor.units)
        return (self.by_cell * predictor.cells).sum() + units.sum()


class Latent(eqx.Module):
    """η = offset + fixed + columns · coefficients + the blocks, in order.

    Attributes:
        coupled: how many of the first blocks are transported together: see `coupled`.
        keeps_predictor: whether a fit keeps η itself, as that of a joint model does.
    """

    blocks: tuple[Component, ...]
    link_term: LinkTerm | None
    fixed: Float[np.ndarray, "cell site"]
    columns: Float[np.ndarray, "coefficient cell site"]
    coefficients: Any
    cell: Int[np.ndarray, " unit"]
    family: Family
    data: Observations
    totals: Totals | None
    trend: components.Coefficients
    coupled: int = eqx.field(static=True)
    keeps_predictor: bool = eqx.field(static=True)

    @classmethod
    def of(cls, spec: Specification, solver: Solver) -> "Latent":
        observed = spec.on_grid(np.ones(len(spec.y))) > 0
        y, offset, trials = map(spec.on_grid, (spec.y, spec.offset, spec.trials))
        if not is_discrete(spec.family):  # zero may be no value of it, and would spoil gradients
            y = np.where(observed, y, spec.y[0])
        data = Observations(y, offset, trials, observed)
        columns = np.delete(spec.trend.standard_columns().T, _carried(spec.components), 0)
        fixed = spec.trend.columns @ spec.trend.centre
        linear, cell = _cells(spec, np.vstack([fixed, columns]), data)
        first = np.unique(cell, return_index=True)[1]
        shared = solver.prepare(spec.sites, spec.kernels())

        def block(part: Component) -> Component:
            if isinstance(part, Smooth):
                return dataclasses.replace(part, hats=spec.on_grid(part.hats.T).transpose(1, 2, 0))
            plan = part.plan or (Pointwise(len(spec.sites)) if part.kernel.is_white else shared)
            part = part if part.per_unit else part.among(first)
            return dataclasses.replace(part, plan=plan, follows=part.follows or bool(len(columns)))

        blocks = tuple(map(block, sorted(spec.components, key=lambda p: not isinstance(p, Smooth))))
        term = spec.active_link_term
        spectral = [isinstance(b.plan, SpectralPlan) for b in blocks if isinstance(b, Field)]
        # Under a link term, the targets' own fields must follow what it really adds.
        coupled = all(spectral) * (len(spectral) if term is None else term.source != "counts")
        coefficients = zeros = np.zeros(len(columns))
        if len(columns):
            prior = dist.Normal(zeros, zeros + 1, validate_args=False)
            coefficients = resolve(STANDARD, prior, prior, zeros)
        sufficient = type(spec.family) is Poisson and not spec.residual and spec.types == 1
        return cls(
            blocks=blocks,
            link_term=term,
            fixed=linear[0, first],
            columns=linear[1:, first],
            coefficients=coefficients,
            cell=cell,
            family=spec.family,
            data=data,
            totals=Totals.of(data, cell) if sufficient else None,
            trend=spec.trend,
            coupled=coupled,
            keeps_predictor=spec.types > 1,
        )

    def space(self) -> ParameterSpace:
        """The unknowns other than the fields, in the order in which they act."""
        return ParameterSpace.of([self.blocks[0], self.link_term, self])

    def build(self, draw: Callable[[int, Predictor], Drawn]) -> tuple[Predictor, dict[str, Drawn]]:
        """Add up the blocks; `draw` gets each one's number and the sum of those before it."""
        cells, units, drawn = jnp.asarray(self.fixed), jnp.zeros((1, 1)), {}
        if len(self.columns):
            cells += jnp.tensordot(self.coefficients, self.columns, 1)
        for index, block in enumerate(self.blocks):
            drawn[block.name] = draw(index, Predictor(cells, units, self.cell))
            added = block.load(*drawn[block.name])
            cells, units = (cells, units + added) if block.per_unit else (cells + added, units)
            if (term := self.link_term) and term.after == block.name:
                cells += term.effect(term.read(drawn[term.field].fields, cells))
        return Predictor(cells, units, self.cell), drawn

    def from_white(
        self, white: Callable[[str, tuple[int, int]], Array]
    ) -> tuple[Predictor, dict[str, Drawn]]:
        """The non-centred form, given a source of standard normals by name and shape."""

        def draw(index: int, _: Predictor) -> Drawn:
            block = self.blocks[index]
            root = cast(Plan, block.plan).square_root(block.kernel)
            noise = white(block.name, (block.count, root.white_size))
            if isinstance(root, SpectralRoot):
                modes = root.amplitude[None] * noise
                return Drawn(root.plan.synthesise(modes), modes)
            return Drawn(fields := root.apply(noise), fields)

        return self.build(draw)

    def white_shapes(self) -> tuple[tuple[int, int], ...]:
        """That of each block's white noise, for a model whose parameters are not yet bound."""

        def whites(blocks: Any) -> list[Array]:
            blocks = bind(blocks, {name: x.start for name, x in free_parameters(blocks).items()})
            return [jnp.zeros((b.count, b.plan.square_root(b.kernel).white_size)) for b in blocks]

        return tuple(white.shape for white in eqx.filter_eval_shape(whites, self.blocks))

    def outputs(self, values: Values, predictor: Predictor, drawn: dict[str, Drawn]) -> Outputs:
        effects = {components.LOG_INTENSITY: predictor.cells} if self.keeps_predictor else {}
        for block in self.blocks:
            for name, effect in block.effects(drawn[block.name].fields).items():
                effects[name] = effects[name] + effect if name in effects else effect
        intercepts = (block for block in self.blocks if isinstance(block, Intercept))
        carried = [drawn[block.name].fields[:, 0] / block.height for block in intercepts]
        positions = _carried(self.blocks)
        order = np.argsort([*positions, *np.delete(np.arange(len(self.trend.centre)), positions)])
        standard = jnp.concatenate([*carried, self.coefficients])[order.astype(int)]
        return Outputs(values, self.trend.from_standard(standard), effects)

    def pointwise(self, total: Float[Array, "unit site"]) -> Float[Array, "unit site"]:
        """Each observation's log likelihood, up to a constant."""
        y, offset, trials, observed = self.data
        inside = jnp.where(observed, total + offset, 0.0)
        return jnp.where(observed, self.family.log_likelihood(y, inside, trials), 0.0)

    def slope(self, total: Float[Array, "unit site"]) -> Float[Array, "unit site"]:
        """∂ℓ/∂η of each observation."""
        return jax.grad(lambda eta: self.pointwise(eta).sum())(total)

    def log_likelihood(self, predictor: Predictor) -> Float[Array, ""]:
        if self.totals is not None:
            return self.totals.log_likelihood(predictor)
        return self.pointwise(predictor.total()).sum()

    def sample_prior(self, space: ParameterSpace) -> tuple[Float[Array, "unit site"], Outputs]:
        """NumPyro sites for the hyperparameters and the white noise. Gives η without its offset."""
        bound = bind(self, values := space.sample())
        predictor, drawn = bound.from_white(
            lambda name, shape: numpyro.sample(
                f"{name}.white", dist.Normal().expand(shape).to_event(2)
            )
        )
        return predictor.total(), bound.outputs(values, predictor, drawn)

    def numpyro_model(self) -> None:
        total, outputs = self.sample_prior(self.space())
        for name, effect in outputs.effects.items():
            numpyro.deterministic(name, effect)
        rows, (y, offset, trials, _) = np.nonzero(self.data.observed), self.data
        given = bind(self.family, outputs.values).distribution((total + offset)[rows], trials[rows])
        y = y[rows].astype(int if is_discrete(self.family) else float)
        numpyro.sample("observed", given.to_event(1), obs=y)


def _carried(parts: Sequence[Component]) -> list[int]:
    """The positions of the trend's coefficients that are components."""
    return [i for part in parts if isinstance(part, Intercept) for i in part.coefficients]


def _cells(
    spec: Specification, linear: Float[np.ndarray, "column row"], data: Observations
) -> tuple[Float[np.ndarray, "column unit site"], Int[np.ndarray, " unit"]]:
    """The trend's fixed part and its columns at every unit and site, and each unit's cell."""
    grid = spec.on_grid(linear)
    if spec.smooths or spec.types > 1:
        grid[0] = spec.filled(linear[0])
        return grid, np.arange(spec.units)
    # Where a unit has no row it takes another's value, so that missing values split no cell.
    donor = grid[:, data.observed.argmax(axis=0), np.arange(len(spec.sites))]
    grid = np.where(data.observed, grid, donor[:, None])
    keys = [np.column_stack([term.level, term.weight]) for term in spec.terms]
    keys += list(grid) + ([] if spec.residual else [data.offset, data.observed])
    return grid, np.unique(np.hstack(keys), axis=0, return_inverse=True)[1]
