"""The density of a Student model. Given its departures, the model is Gaussian."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, ndtri
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from fanova_jax.effects.components import Specification
from fanova_jax.effects.gaussian.marginal import Augmented, Marginal
from fanova_jax.effects.gaussian.ragged import clusters
from fanova_jax.effects.parameters import Noise, Outputs, Position
from fanova_jax.effects.tails import Departures, Tails
from fanova_jax.errors import check_memory
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.parameters import bind
from fanova_jax.linalg import cho_solve, cholesky
from fanova_jax.solvers.pairs import Pairs

Sampled = Float[AnyArray, " free"]


class Tailed(Augmented):
    """Its departures are the free ones alone: the values', and then the units'.

    Only the units that have any are listed here. Those that were seen at the same sites, and are
    not wild, are of one *kind*, and share a factorisation.

    Attributes:
        entries: the free departures' positions among all.
        rows: each unit's, padded with −1.
        pairs, used: each kind's pairs of sites, and the slots that hold one.
        directions: what each of a unit's departures adds to it.
        direction, position: of each unit's free departures. The positions are padded with −1.
    """

    tails: Tails
    entries: Int[np.ndarray, " free"]
    rows: Int[np.ndarray, "unit slot"]
    kind: Int[np.ndarray, " unit"]
    pairs: Pairs
    used: Bool[np.ndarray, "kind slot"]
    directions: Float[np.ndarray, "kind departure slot"]
    direction: Int[np.ndarray, "unit turn"]
    position: Int[np.ndarray, "unit turn"]

    @classmethod
    def of(cls, marginal: Marginal, tails: Tails) -> Self:
        spec, rows, free = marginal.spec, clusters(marginal.spec), _joined(tails.free)
        among = np.where(free, np.cumsum(free) - 1, -1)
        of_units = among[len(spec.y) :].reshape(spec.units, -1)
        position = np.hstack([of_units, np.where(rows >= 0, among[rows], -1)])
        listed = (position >= 0).any(axis=1)
        rows, position = rows[listed], position[listed]
        direction = np.argsort(position < 0, kind="stable")[:, : (position >= 0).sum(axis=1).max()]
        sites = np.where(rows >= 0, spec.row_site[rows], -1)
        keys = np.column_stack([sites, tails.wildness[listed]])
        _, first, kind = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        sites, wildness = sites[first], keys[first, -1:]
        matrices = 12 * len(sites) + len(rows) * (len(sites) > 1)
        remedy = "Fit fewer sites, or leave out what fit.outliers() lists in a Gaussian fit."
        check_memory(16.0 * matrices * sites.shape[1] ** 2, "The Student family", remedy)
        used, sites = sites >= 0, np.where(sites >= 0, sites, sites[:, :1])
        pairs = Pairs.between(spec.sites, sites[:, :, None], sites[:, None], spec.kernels()[-1:])
        single = (wildness * tails.scale[sites])[:, None] * np.eye(sites.shape[1])
        directions = np.hstack([(tails.shapes[:, sites] * used).swapaxes(0, 1), single])
        turns = direction, np.take_along_axis(position, direction, axis=1)
        return cls(
            marginal, tails, np.flatnonzero(free), rows, kind, pairs, used, directions, *turns
        )

    @property
    def start(self) -> Sampled:
        return _joined(self.tails.start)[self.entries]

    def among_all(self, departures: Sampled) -> Departures:
        values, units = self.tails.start
        every = jnp.zeros(values.size + units.size).at[self.entries].set(departures)
        return Departures(every[: values.size], every[values.size :].reshape(units.shape))

    def given(self, departures: Sampled) -> Marginal:
        """The Gaussian model of the response less these departures."""
        spec, tails = self.marginal.spec, jax.tree.map(jnp.asarray, self.tails)
        shift = tails.at_rows(self.among_all(departures - self.start), spec.row_unit, spec.row_site)
        moved = dataclasses.replace(spec, y=spec.y - shift)
        return Marginal(self.marginal.space, moved, self.marginal.engine.less(spec, shift))

    def renewed(
        self, latent: Array, position: Position, noise: Noise, key: PRNGKeyArray
    ) -> tuple[Outputs, Array, Float[Array, ""]]:
        outputs = (given := self.given(latent)).outputs(position, noise)
        moved = self.redrawn(latent, given, outputs, key)
        return outputs, moved, self.tails.log_density(latent).sum()

    def redrawn(
        self, departures: Array, given: Marginal, outputs: Outputs, key: PRNGKeyArray
    ) -> Array:
        """Each departure in turn, for all units at once, given the effects and all the others.

        Its density is a normal one times Student's. A proposal comes from either, by the toss of a
        coin, so that it can go from negligible to huge in one Metropolis move, and back.
        """
        tails, df, free = self.tails, self.tails.df, self.position >= 0
        constant = gammaln((df + 1) / 2) - gammaln(df / 2) - jnp.log(np.pi * df) / 2
        pulls, couplings = self._normal_part(given.spec, outputs)

        def move(pulls: Array, step: Any) -> tuple[Array, Array]:
            turn, coupling, is_free, old, (coin, first, second, chance) = step
            mean, sd = old + pulls[:, turn] / coupling[:, turn], coupling[:, turn] ** -0.5
            new = jnp.where(
                coin < 0.5, tails.from_uniforms(first, second), mean + sd * ndtri(first)
            )

            def log_weight(x: Array) -> Array:
                normal = -(((x - mean) / sd) ** 2 + jnp.log(2 * np.pi * sd**2)) / 2
                return -jnp.logaddexp(-normal, -tails.log_density(x) - constant)

            new = jnp.where(
                is_free & (jnp.log(chance) < log_weight(new) - log_weight(old)), new, old
            )
            return pulls - (new - old)[:, None] * coupling, new

        uniforms = 1 - jax.random.uniform(key, (len(free.T), 4, len(free)))
        old = departures[self.position].T
        steps = jnp.arange(len(old)), couplings.swapaxes(0, 1), free.T, old, uniforms
        new = jax.lax.scan(move, pulls, steps)[1].T
        return jnp.zeros_like(departures).at[self.position].add(jnp.where(free, new, 0.0))

    def log_density(self, position: Position) -> Float[Array, ""]:
        """Of one vector, as NUTS moves it: the hyperparameters, and then the departures."""
        theta, departures = jnp.split(position, [self.marginal.space.size])
        return self.tails.log_density(departures).sum() + self.given(departures).log_density(theta)

    def outputs(self, position: Position, noise: Noise) -> Outputs:
        theta, departures = jnp.split(position, [self.marginal.space.size])
        return self.given(departures).outputs(theta, noise)

    def _normal_part(
        self, spec: Specification, outputs: Outputs
    ) -> tuple[Float[Array, "unit turn"], Float[Array, "unit turn turn"]]:
        """The gradient and the curvature of each unit's log likelihood in its free departures."""
        kernel, both = (
            bind(spec.kernels()[-1], outputs.values),
            self.used[..., None] & self.used[:, None],
        )
        covariance = self.pairs.spread(self.pairs.distinct(kernel))
        lower = cholesky(jnp.where(both, covariance, jnp.eye(self.used.shape[1])[None]))
        solved = cho_solve(lower, self.directions.mT)
        residual = jnp.where(self.rows >= 0, (spec.y - _fitted(spec, outputs))[self.rows], 0.0)
        if len(solved) == 1:
            pulls = residual @ solved[0]
        else:
            pulls = jnp.einsum("us,usd->ud", residual, solved[self.kind])
        chosen = self.kind[:, None, None], self.direction[..., None], self.direction[:, None]
        weight = jnp.asarray(spec.unit_sd)[spec.row_unit[self.rows[:, :1]]] ** -2.0
        pulls = jnp.take_along_axis(pulls, self.direction, axis=1)
        return weight * pulls, weight[..., None] * (self.directions @ solved)[chosen]


def _joined(departures: Departures) -> AnyArray:
    return namespace(*departures).concatenate([part.ravel() for part in departures])


def _fitted(spec: Specification, outputs: Outputs) -> Float[Array, " row"]:
    """The offset, the trend and the terms."""
    total, unit = spec.offset + spec.trend.columns @ outputs.coefficients, spec.row_unit
    for term in spec.terms:
        by_level = outputs.effects[term.name].reshape(-1, len(spec.sites))
        total += by_level[term.level[unit], spec.row_site] * term.weight[unit]
    for smooth in spec.smooths:
        by_level = outputs.effects[smooth.name].reshape(-1, len(smooth.knots))
        total += (by_level[smooth.level[unit]] * smooth.hats).sum(axis=1)
    return total
