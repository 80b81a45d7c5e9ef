"""A latent Gaussian model: blocks of fields, a trend and a family."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.families import Family, Poisson
from fanova_jax.effects.latent.blocks import Block, Drawn, Predictor
from fanova_jax.effects.space import ParameterSpace, Values
from fanova_jax.kernels.parameters import bind
from fanova_jax.solvers.spectral import SpectralColouring

# The trend's standardised coefficients, other than the intercept.
STANDARD = "trend.standard"


class Observations(eqx.Module):
    """The data by unit and site, zero where `observed` is false."""

    y: Float[np.ndarray, "unit site"]
    offset: Float[np.ndarray, "unit site"]
    trials: Float[np.ndarray, "unit site"]
    observed: Bool[np.ndarray, "unit site"]


class Totals(eqx.Module):
    """Poisson's sufficient statistics, where a unit adds only a level to its cell's predictor."""

    by_cell: Float[np.ndarray, "cell site"]
    by_unit: Float[np.ndarray, "unit 1"]
    exposure: Float[np.ndarray, "cell site"]

    def log_likelihood(self, predictor: Predictor) -> Float[Array, ""]:
        expected = (self.exposure * jnp.exp(predictor.cells)).sum(axis=1, keepdims=True)
        units = self.by_unit * predictor.units - expected[predictor.cell] * jnp.exp(predictor.units)
        return (self.by_cell * predictor.cells).sum() + units.sum()


class Latent(eqx.Module):
    """η = offset + fixed + columns · coefficients + the blocks, in order.

    Attributes:
        report: a pytree whose call, once bound, turns `drawn` and the coefficients into the
            arrays that a fit keeps.
        coupled: how many of the first blocks are transported together: see `coupled`.
    """

    blocks: tuple[Block, ...]
    fixed: Float[np.ndarray, "cell site"]
    columns: Float[np.ndarray, "coefficient cell site"]
    coefficients: Any
    cell: Int[np.ndarray, " unit"]
    family: Family | None
    data: Observations
    totals: Totals | None
    report: Callable[[dict[str, Drawn], Array], Any]
    coupled: int = eqx.field(static=True, default=0)

    @property
    def log_link(self) -> bool:
        return self.family is not None and self.family.link == "log"

    def build(self, draw: Callable[[int, Predictor], Drawn]) -> tuple[Predictor, dict[str, Drawn]]:
        """Add up the blocks; `draw` gets each one's number and the sum of those before it."""
        cells = jnp.asarray(self.fixed)
        if len(self.columns):
            cells += jnp.tensordot(self.coefficients, self.columns, 1)
        predictor, drawn = Predictor(cells, jnp.zeros((1, 1)), self.cell), {}
        for index, block in enumerate(self.blocks):
            drawn[block.name] = draw(index, predictor)
            predictor = block.add(predictor, drawn)
        return predictor, drawn

    def from_white(
        self, white: Callable[[str, tuple[int, int]], Array]
    ) -> tuple[Predictor, dict[str, Drawn]]:
        """The non-centred form, given a source of standard normals by name and shape."""

        def draw(index: int, _: Predictor) -> Drawn:
            block = self.blocks[index]
            colouring = block.geometry.colouring(block.kernel)
            noise = white(block.name, (block.count, colouring.white_size))
            if isinstance(colouring, SpectralColouring):
                waves = colouring.amplitude[None] * noise
                return Drawn(colouring.geometry.synthesise(waves), waves)
            fields = colouring.colour(noise)
            return Drawn(fields, fields)

        return self.build(draw)

    def pointwise(self, total: Float[Array, "unit site"]) -> Float[Array, "unit site"]:
        """Each observation's log likelihood, up to a constant."""
        assert self.family is not None
        data = self.data
        inside = jnp.where(data.observed, total + data.offset, 0.0)
        return jnp.where(
            data.observed, self.family.log_likelihood(data.y, inside, data.trials), 0.0
        )

    def log_likelihood(self, predictor: Predictor) -> Float[Array, ""]:
        if self.totals is not None:
            return self.totals.log_likelihood(predictor)
        return self.pointwise(predictor.total()).sum()

    def sample_prior(self, space: ParameterSpace) -> tuple[Values, "Latent", Predictor, Any]:
        """NumPyro sites for the hyperparameters and the blocks' white noise."""
        values = space.sample()
        bound = bind(self, values)
        predictor, drawn = bound.from_white(
            lambda name, shape: numpyro.sample(
                f"{name}.white", dist.Normal().expand(shape).to_event(2)
            )
        )
        return values, bound, predictor, bound.report(drawn, bound.coefficients)

    def numpyro_model(self, space: ParameterSpace) -> None:
        _, bound, predictor, (_, effects) = self.sample_prior(space)
        for name, effect in effects.items():
            numpyro.deterministic(name, effect)
        assert bound.family is not None
        rows = np.nonzero(self.data.observed)
        total = (predictor.total() + self.data.offset)[rows]
        observations = bound.family.distribution(total, self.data.trials[rows]).to_event(1)
        numpyro.sample("observed", observations, obs=self.data.y[rows].astype(int))


def poisson_totals(family: Family | None, data: Observations, cell: np.ndarray) -> Totals | None:
    """The totals, if the family has them. Units of one cell must share their exposures."""
    if type(family) is not Poisson:
        return None
    first = np.unique(cell, return_index=True)[1]
    by_cell = np.zeros((len(first), data.y.shape[1]))
    np.add.at(by_cell, cell, data.y)
    exposure = np.where(data.observed, np.exp(data.offset), 0.0)[first]
    return Totals(by_cell, data.y.sum(axis=1, keepdims=True), exposure)
