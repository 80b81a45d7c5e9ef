"""A joint fit as components and their draws.

It keeps each type's log intensity and the link's fields. The white noise is what they leave.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Array, Float

from fanova_jax.design.structure import TermSpec
from fanova_jax.effects.batched import loading_matrices
from fanova_jax.effects.components import Component, Intercept, Term
from fanova_jax.effects.multitype.assembly import JointParts
from fanova_jax.effects.multitype.base import Field
from fanova_jax.effects.multitype.links import FirstField, MaternPair
from fanova_jax.effects.rng import Keys, fold, key_of
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.levels import FixedLoadings, Loadings
from fanova_jax.kernels.parameters import bind
from fanova_jax.labels import find_levels
from fanova_jax.posterior.fitted import AtRows, Chosen, Fitted, NormalVector, Process
from fanova_jax.posterior.predictor import linear_predictor
from fanova_jax.solvers.ordering import Points


class _HalfCross(Kernel):
    """Plus or minus half the bivariate Matérn's cross-covariance."""

    pair: MaternPair
    sign: int

    def separation(self, x1: Points, x2: Points) -> Any:
        return self.pair.first.separation(x1, x2)

    def at(self, separation: Any) -> Float[Array, "..."]:
        return self.sign / 2 * self.pair.covariance() * self.pair.cross().at(separation)


class JointFitted(Fitted):
    """The link term is taken off the targets, which leaves them normal."""

    def terms(self) -> list[tuple[Term, TermSpec]]:
        (fields, _, noises), types = JointParts.of(self.spec), self.spec.types
        if self.spec.units > types:
            raise InputError(
                "Replicated patterns of a joint model share no field, so there is none to predict. "
                "Use fit.intensity() for the types' mean intensities, or model.simulate()."
            )
        parts = [(field.name, field.kernel, cast(Loadings, field.loadings)) for field in fields]
        parts += [(noise.name.replace(".", " "), noise.kernel, noise.loadings) for noise in noises]
        if isinstance(fields[0], FirstField):  # each type is carried by its own covariance
            kernels = [
                sum((n.kernel for n in noises[i : i + 1]), fields[i].marginal()) for i in (0, 1)
            ]
            parts = [(fields[i].name, kernels[i], self._on_types(np.eye(2)[i])) for i in (0, 1)]
        by_type = (types,), np.arange(types), np.ones(types)
        return [(Term(*part, *by_type), self.draws.layout.terms[1]) for part in parts]

    def process(self, term: Term, chosen: Chosen) -> Process:
        fields, values = JointParts.of(self.spec).fields, self.values(chosen)
        fields = [] if isinstance(fields[0], FirstField) else fields
        wanted = [field for field in fields if field.name == term.name]
        loaded = [
            loading_matrices(f.loadings, values, len(chosen)) @ self.field(f.name, chosen)
            for f in wanted or fields
        ]
        if wanted:
            return Process.plain(loaded[0])
        rest = self._unlinked(chosen)[0].reshape(len(chosen), self.spec.types, -1) - sum(loaded)
        return Process.plain(np.asarray(term.loadings.matrix()) * rest)

    def keys(self, seed: int, term: Term, *labels: str) -> Keys:
        return key_of(seed, term.name)

    def unit_keys(self, seed: int, name: str, labels: Sequence[Sequence[str]]) -> Keys:
        (types,) = self.draws.layout.levels.values()
        return fold(key_of(seed, name), find_levels([unit[0] for unit in labels], types))

    def normal_components(self, shared: bool) -> list[Component]:
        parts: list[Component] = []
        for part in self.spec.components:
            if isinstance(part, FirstField):
                # [[0, C], [C, 0]] is C / 2 on the types' sum, less C / 2 on their difference.
                parts.append(Component(part.name, part.kernel, self._on_types([1, 0])))
                halves = {sign: _HalfCross(part.loadings.pair, sign) for sign in (1, -1)}
                parts += [Component("", k, self._on_types([1, s])) for s, k in halves.items()]
            elif isinstance(part, Field):
                parts.append(Component(part.name, part.marginal(), part.loadings))
            elif not isinstance(part, Intercept):
                # Where a link term reads the source's field, the rest of the source stays put.
                moves = np.arange(self.spec.units) >= self._reads_field * self._patterns
                loadings = FixedLoadings(np.asarray(part.design()) * moves[:, None])
                parts.append(Component(part.name, part.kernel, loadings))
        return parts

    def normal_vector(self, components: list[Component], chosen: Chosen) -> NormalVector:
        vector, predictor, source = self._unlinked(chosen)
        if self._reads_field and self.spec.active_link_term:
            rows = self.spec.row_unit < self._patterns
            field = self.field(self.spec.active_link_term.field, chosen)
            vector[:, rows] = field[:, self.spec.row_unit[rows], self.spec.row_site[rows]]
        constants = np.zeros((len(chosen), len(components)))
        return NormalVector(self.values(chosen), constants, vector, predictor, source)

    def field(self, name: str, chosen: Chosen) -> Float[np.ndarray, "draw pattern site"]:
        field = self.draws.dependence.fields[name].to_numpy()
        return field.reshape(self.draws.count, self._patterns, -1)[chosen]

    @property
    def _patterns(self) -> int:
        return self.spec.units // self.spec.types

    @property
    def _reads_field(self) -> bool:
        return getattr(self.spec.active_link_term, "source", None) == "field"

    def _on_types(self, column: Any) -> Loadings:
        return FixedLoadings(np.kron(np.asarray(column, float)[:, None], np.eye(self._patterns)))

    def _unlinked(self, chosen: Chosen) -> tuple[AtRows, AtRows, AtRows]:
        """The log intensity less trend and link term; the predictor; and what that term reads.

        The fit keeps no sites beyond the window, so a lag reads the nearest one instead. The
        constant by which a spline centres its source stays at its draw.
        """
        spec, sites = self.spec, len(self.draws.layout.sites)
        predictor = linear_predictor(self.draws, chosen)
        rest = predictor - spec.offset - self.coefficients(chosen) @ spec.trend.columns.T
        if (term := spec.active_link_term) is None:
            return rest, predictor, rest[:, :0]
        if term.behind is not None:
            behind, nearest = term.behind[:sites], 0 if term.lag > 0 else sites - 1
            behind = np.where((behind < sites) | (term.source == "counts"), behind, nearest)
            centring = None if term.centring is None else term.centring[:, :sites]
            term = replace(term, behind=behind, centring=centring)
        values, source = self.values(chosen), np.empty(rest.shape)
        for draw, field in enumerate(self.field(term.field, chosen)):
            x = term.read(field, spec.on_grid(predictor[draw] - spec.offset)[:, :sites])
            gained = bind(term, {name: value[draw] for name, value in values.items()}).effect(x)
            source[draw] = x[spec.row_unit % self._patterns, spec.row_site] - term.centre
            rest[draw] -= np.asarray(gained)[spec.row_unit, spec.row_site]
        return rest, predictor, source
