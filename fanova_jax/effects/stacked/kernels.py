"""All kernels of a model in one form, so that one piece of compiled code makes any of them.

    K = a aᵀ ∘ (curved + level²) + floor² F + white noise

The envelope a and the noise's variance change from site to site, F is a fixed matrix, and the
*curved* part is whatever else the kernel holds, such as a Matérn. A kernel's parameters are
positions in one vector of *numbers*: the hyperparameters, and then constants.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from fanova_jax.effects.padding import extended, grown, room_for
from fanova_jax.effects.spread.priors import Floor
from fanova_jax.effects.spread.roughness import WithRoughness, variance_factors
from fanova_jax.kernels.arrays import AnyArray, namespace
from fanova_jax.kernels.base import Constant, Kernel, White, components, summands
from fanova_jax.kernels.parameters import free_parameters, is_free
from fanova_jax.kernels.scaled import Scaled
from fanova_jax.solvers.pairs import Pairs

Sites = Float[np.ndarray, "site axis"]
ZERO, ONE = np.zeros(()), np.ones(())


class Summand(NamedTuple):
    kernel: Any
    envelope: Scaled | None

    def sd(self, sites: Sites) -> Float[np.ndarray, " site"]:
        if self.envelope is None:
            return np.ones(len(sites))
        return self.envelope.stencil(sites).read(self.envelope.sd)


class Form(NamedTuple):
    """One kernel's summands, by their place in the form. `fixed` is noise without an unknown."""

    curved: Summand | None
    level: Any
    noise: Summand | None
    floors: list[Summand]
    fixed: list[Summand]

    @classmethod
    def of(cls, kernel: Kernel) -> "Form | None":
        """None if the kernel has no such form."""
        each = []
        for part in summands(kernel):
            envelope: Any = part if type(part) in (Scaled, WithRoughness) else None
            each += [Summand(k, envelope) for k in summands(envelope.kernel if envelope else part)]
        floors = [part for part in each if type(part.kernel) is Floor]
        whites = [part for part in each if type(part.kernel) is White]
        noises = [part for part in whites if is_free(part.kernel.scale)]
        rest = [part for part in each if type(part.kernel) not in (Floor, White)]
        level = next((part for part in rest[::-1] if type(part.kernel) is Constant), None)
        others = [part.kernel for part in rest if part is not level or len(rest) == 1]
        if (
            len(noises) > 1
            or len({id(part.envelope) for part in rest}) > 1
            or len({str(getattr(s := p.kernel.scale, "name", s)) for p in floors}) > 1
            or any(part.envelope and is_free(part.envelope.sd) for part in each)
            or any(isinstance(k, Scaled) for k in others)
            or any(np.ndim(leaf) for leaf in jax.tree.leaves(others, is_leaf=is_free))
        ):
            return None
        curved = Summand(functools.reduce(operator.add, others), rest[0].envelope) if rest else None
        size = level.kernel.scale if level and len(rest) > 1 else ZERO
        fixed = [part for part in whites if not is_free(part.kernel.scale)]
        return cls(curved, size, noises[0] if noises else None, floors, fixed)

    @property
    def rough(self) -> WithRoughness | None:
        envelope = self.noise and self.noise.envelope
        return envelope if isinstance(envelope, WithRoughness) else None

    def scales(self) -> list[Any]:
        """The level's, the curved part's if the roughness reads it, the noise's and the floor's."""
        curved = components(self.curved.kernel)[0].scale if self.rough and self.curved else ZERO  # type: ignore[attr-defined]
        noise = self.noise.kernel.scale if self.noise else ZERO
        return [self.level, curved, noise, self.floors[0].kernel.scale if self.floors else ONE]

    def floor(self, sites: Sites) -> Float[np.ndarray, "site site"]:
        """F, without its white part."""
        total = np.zeros((len(sites), len(sites)))
        for part in self.floors:
            white = part.kernel.correlogram.weights[-1] * np.eye(len(sites))
            correlation = part.kernel.separation(sites[:, None], sites[None]) - white
            total += np.outer(sd := part.sd(sites), sd) * correlation
        return total

    def profiles(self, sites: Sites) -> Float[np.ndarray, "5 site"]:
        """In the order of the fields of `Profiles`."""
        zero, rough = np.zeros(len(sites)), self.rough
        whites = (p.kernel.correlogram.weights[-1] * p.sd(sites) ** 2 for p in self.floors)
        return np.stack(
            [
                self.curved.sd(sites) if self.curved else zero,
                self.noise.sd(sites) ** 2 if self.noise else zero,
                sum(whites, zero),
                sum(((p.kernel.scale * p.sd(sites)) ** 2 for p in self.fixed), zero),
                rough.stencil(sites).read(rough.roughness) if rough else zero + 1,
            ]
        )


class Profiles(eqx.Module):
    """What changes from site to site. `noise`, `floor` and `fixed` are white variances."""

    sd: Float[np.ndarray, "kernel site"]
    noise: Float[np.ndarray, "kernel site"]
    floor: Float[np.ndarray, "kernel site"]
    fixed: Float[np.ndarray, "kernel site"]
    roughness: Float[np.ndarray, "kernel site"]
    least: Float[np.ndarray, "kernel 1"]

    @classmethod
    def of(cls, forms: Sequence[Form], sites: Sites, room: int) -> Self:
        each = np.stack([form.profiles(sites) for form in forms], axis=1)
        sd, noise, floor, fixed = grown(each[:4], 4, len(forms), room)
        least = np.array([[form.rough.least if form.rough else 0.0] for form in forms])
        return cls(sd, noise, floor, fixed, grown(each[4], len(forms), room, value=1), least)

    def at(self, squares: Float[AnyArray, "4 kernel 1"]) -> tuple[Any, Any]:
        """Each kernel's envelope, and the variance of its white noise."""
        level, curved, noise, floor = squares
        smooth, white = variance_factors(level + curved, noise, self.least, self.roughness)
        variance = self.noise * noise * white + self.floor * floor + self.fixed
        return self.sd * namespace(squares).sqrt(smooth), variance


class StackedKernels(eqx.Module):
    """See the module. Sites beyond the real ones have no variance.

    Attributes:
        templates: a curved part of each structure, with positions in place of its numbers.
        template: that of each kernel.
        scales: the positions of those of `Form.scales`.
        reads: which hyperparameters each kernel depends on. A last column stands for the start.
        blur: the correlation of each kernel's noise, where the sites are knots.
    """

    constants: Float[np.ndarray, " constant"]
    pairs: Pairs
    templates: tuple[Kernel, ...]
    template: Int[np.ndarray, " kernel"]
    scales: Int[np.ndarray, "4 kernel"]
    profiles: Profiles
    floors: Float[np.ndarray, "kernel site site"]
    reads: Bool[np.ndarray, "kernel entry+1"]
    blur: Float[np.ndarray, "kernel site site"] | None = None

    @classmethod
    def of(cls, forms: Sequence[Form], names: Sequence[str], sites: Sites, room: int) -> Self:
        constants: list[float] = []

        def position(leaf: Any) -> Any:
            if is_free(leaf):
                return np.asarray(names.index(leaf.name))
            if not eqx.is_array(leaf):
                return leaf
            constants.append(float(leaf))
            return np.asarray(len(names) + len(constants) - 1)

        # A kernel without a curved part borrows one, which its envelope of zero then cancels.
        spare = next((form.curved.kernel for form in forms if form.curved), Constant(ZERO))
        curved = [form.curved.kernel if form.curved else spare for form in forms]
        placed = [jax.tree.map(position, kernel, is_leaf=is_free) for kernel in curved]
        shapes = [eqx.filter(kernel, eqx.is_array, inverse=True) for kernel in placed]
        first = [
            next(i for i, other in enumerate(shapes) if eqx.tree_equal(s, other)) for s in shapes
        ]
        kinds, template = np.unique(first, return_inverse=True)
        templates = tuple(
            jax.tree.map(_stack, *(placed[i if f == kind else kind] for i, f in enumerate(first)))
            for kind in kinds
        )
        scales = np.array([[position(scale) for scale in form.scales()] for form in forms]).T
        floors = grown([form.floor(sites) for form in forms], len(forms), room, room)
        read = [free_parameters([f.curved and f.curved.kernel, f.scales()]) for f in forms]
        reads = np.array([[*(name in each for name in names), True] for each in read])
        pairs, profiles = _pairs(sites, curved, room), Profiles.of(forms, sites, room)
        return cls(np.array(constants), pairs, templates, template, scales, profiles, floors, reads)

    def numbers(self, values: Float[AnyArray, " entry"]) -> Float[AnyArray, " number"]:
        return namespace(values).concatenate([values, self.constants])

    def squares(self, numbers: Float[AnyArray, " number"]) -> Float[AnyArray, "4 kernel 1"]:
        return numbers[self.scales][..., None] ** 2

    def matrix(
        self, kernel: Int[Array, ""], numbers: Float[Array, " number"], profiles: tuple[Any, Any]
    ) -> Float[Array, "site site"]:
        """The `profiles` are those of `Profiles.at`."""

        def curved(template: Kernel) -> Array:
            positions, rest = eqx.partition(template, eqx.is_array)
            values = jax.tree.map(lambda position: numbers[position[kernel]], positions)
            return self.pairs.distinct(eqx.combine(values, rest))

        branches = [functools.partial(curved, template) for template in self.templates]
        level, _, _, floor = self.squares(numbers)[:, kernel, 0]
        smooth = self.pairs.spread(jax.lax.switch(self.template[kernel], branches)) + level
        sd, white = (profile[kernel] for profile in profiles)
        noise = jnp.diag(white)
        if self.blur is not None:
            noise = jnp.outer(root := jnp.sqrt(white), root) * self.blur[kernel]
        return jnp.outer(sd, sd) * smooth + floor * self.floors[kernel] + noise


def _stack(*leaves: Any) -> Any:
    return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]


def _pairs(sites: Sites, kernels: Sequence[Kernel], room: int) -> Pairs:
    order = np.arange(len(sites))
    pairs = Pairs.between(sites, order[:, None], order[None], kernels)
    count = len(jax.tree.leaves(pairs.separations)[0])
    most = room * (room + 1) // 2
    size = room if count <= room else most if 2 * count > most else room_for(count, steps=2)
    separations = jax.tree.map(lambda each: extended(each, size), pairs.separations)
    return dataclasses.replace(pairs, separations=separations, index=grown(pairs.index, room, room))
