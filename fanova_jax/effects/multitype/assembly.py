"""From a user's `link` and `kernel` arguments to the specification of a joint model."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Array, Float

from fanova_jax.design.columns import listing
from fanova_jax.design.structure import Layout
from fanova_jax.design.trend import Trend
from fanova_jax.effects import components
from fanova_jax.effects.assembly import COEFFICIENT_SPREAD, PriorScale, coefficient_prior, specify
from fanova_jax.effects.components import UNIT, Component, Intercept, Specification
from fanova_jax.effects.families import Poisson
from fanova_jax.effects.link_term import LinkTerm
from fanova_jax.effects.multitype import links
from fanova_jax.effects.multitype.base import Field, IndependentLink, Link, LinkContext
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Constant, Kernel, White
from fanova_jax.kernels.distances import Distance
from fanova_jax.kernels.levels import FixedLoadings
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.stationary import Matern
from fanova_jax.labels import find_level, label_key
from fanova_jax.solvers.base import Pointwise

_KINDS = links.LinearLink, links.SplineLink, links.LMC, links.SharedComponent, links.BivariateMatern
LINKS: dict[str, type[Link]] = {kind.name: kind for kind in (IndependentLink, *_KINDS)}
# Names in the results, which a type cannot bear.
_RESERVED = "link", "trend", "observed", components.INTERCEPT, components.LOG_INTENSITY, UNIT


class Unstructured(Component):
    """One type's white noise. A fit keeps it only as a part of the log intensity."""

    def effects(self, fields: Array) -> dict[str, Array]:
        return {}


class JointParts(NamedTuple):
    """All that varies over the sites: the link's fields and term, and each type's white noise."""

    fields: list[Field]
    link_term: LinkTerm | None
    noises: list[Unstructured]

    @classmethod
    def of(cls, spec: Specification) -> "JointParts":
        fields = [part for part in spec.components if isinstance(part, Field)]
        noises = [part for part in spec.components if isinstance(part, Unstructured)]
        return cls(fields, spec.link_term, noises)


def as_link(link: Any) -> Link:
    if isinstance(link, Link):
        return link
    if isinstance(link, str) and link in LINKS:
        return LINKS[link]()
    raise InputError(
        f"link must be one of {', '.join(LINKS)}, or a link such as fj.LMC(rank=2), not {link!r}."
    )


def with_kernels(context: LinkContext, kernel: Any) -> LinkContext:
    """One kernel is the template for every field; a dict names single fields."""
    if isinstance(kernel, Distance):
        kernel = Matern(distance=kernel)
    if isinstance(kernel, Kernel):
        return dataclasses.replace(context, template=kernel)
    if not isinstance(kernel, Mapping | None):
        raise InputError(
            f"kernel must be a domain kernel such as Matern(), or a dict by field, not {kernel!r}."
        )
    named = {}
    for name, given in (kernel or {}).items():
        position = find_level(name, context.types)
        named[label_key(name) if position is None else context.types[position]] = given
    for name, given in named.items():
        suits = isinstance(given, Kernel) and (given.is_constant or name != UNIT)
        if given is not None and not suits:
            wanted = "Constant(scale)" if name == UNIT else "a domain kernel"
            raise InputError(f"kernel[{name!r}] must be {wanted} or None, not {given!r}.")
    distances = [given.distance for given in named.values() if hasattr(given, "distance")]
    template = Matern(distance=distances[0]) if distances else Matern()
    return dataclasses.replace(context, template=template, named=named)


def arrange(
    layout: Layout, lag: float, cell_size: Float[np.ndarray, " axis"]
) -> tuple[LinkContext, list[str]]:
    """The context of the link, with the sites that a lag adds; and notices."""
    (labels,), sites, behind, notices = layout.levels.values(), layout.sites, None, []
    if lag:
        steps = _lag_in_cells(layout, lag, cell_size)
        if abs(steps * cell_size[0] - lag) > 1e-6 * cell_size[0]:
            notices.append(
                f"The lag of {lag:g} was rounded to {steps * cell_size[0]:g}, a whole number of "
                "cells. Choose `grid` so that the cells divide it."
            )
        lag, cells = steps * cell_size[0], np.round((sites - sites[0])[:, 0] / cell_size[0])
        beyond = np.setdiff1d(cells - steps, cells)
        position = {cell: index for index, cell in enumerate([*cells, *beyond])}
        behind = np.array([position[cell] for cell in [*(cells - steps), *beyond]])
        sites = np.vstack([sites, sites[0] + beyond[:, None] * cell_size[0]])
    y, area = grid = np.zeros((2, len(layout.units), len(sites)))
    grid[:, layout.row_unit, layout.row_site] = layout.y, np.exp(layout.offset)
    source, totals = slice(len(y) // len(labels)), y.reshape(len(labels), -1).sum(axis=1)
    types = tuple(map(label_key, labels))
    return LinkContext(types, sites, behind, lag, y[source], area[source], totals), notices


def _lag_in_cells(layout: Layout, lag: float, cell_size: np.ndarray) -> int:
    if len(layout.over) != 1:
        raise InputError(f"A lag needs one column in `over`, not {len(layout.over)}. Leave it out.")
    extent = np.ptp(layout.sites) + cell_size[0]
    if abs(steps := round(lag / cell_size[0])) * cell_size[0] > extent - cell_size[0] / 2:
        raise InputError(
            f"The lag of {lag:g} is not shorter than the window, of {extent:g}. Give it in the "
            f"units of {layout.over[0]!r}, or in days for dates."
        )
    return steps


def specify_joint(
    layout: Layout, trend: Trend, link: Link, context: LinkContext, unstructured: Any
) -> Specification:
    """The fields, then the constants, then white noise.

    A link term that reads the source's whole log intensity needs all the source's components, so
    those then come before the targets'.
    """
    if not isinstance(unstructured, bool) and not getattr(unstructured, "is_white", False):
        raise InputError(f"unstructured must be True, False or White(scale), not {unstructured!r}.")
    fields, term = link.fields(context), link.link_term(context)
    _check_names(context, [field.name for field in fields])
    coefficients, types = _type_trends(layout, trend, context), np.arange(len(context.types))
    white = White() if unstructured is True else unstructured or None
    early = int(term is not None and term.source == "latent")
    source = [fields[0], *_constants_and_noise(context, types[:early], trend, white, ".source")]
    targets = [*fields[1:], *_constants_and_noise(context, types[early:], trend, white, "")]
    if term is not None:
        kernels = {field.name: field.kernel for field in fields}
        others = tuple(kernels.get(name) for name in context.types[1:])
        term = dataclasses.replace(term, targets=others, after=source[-1].name)
    parts, scale = (*source, *targets), {"trials": np.ones(len(layout.y)), "spread": np.ones(())}
    joint = {"link_term": term, "sites": context.sites, "types": len(types)}
    return specify(layout, parts, Poisson(), trend=coefficients, **scale, **joint)


def by_type(columns: np.ndarray, row_type: np.ndarray, types: int) -> np.ndarray:
    """A trend's columns for each type in turn, and zero in the rows of the other types."""
    return np.hstack([columns * (row_type == index)[:, None] for index in range(types)])


def _check_names(context: LinkContext, fields: list[str]) -> None:
    for name in context.types:
        if name in _RESERVED or fields.count(name) > 1:
            raise InputError(f"The results use the name {name!r}, so a type cannot. Rename it.")
    known = fields + [UNIT] * (len(context.counts) > 1)
    for name, given in context.named.items():
        if name not in known and not (given is None and name in (*context.types, UNIT)):
            raise InputError(f"kernel names {name!r}, but the fields are {listing(known, 30)}.")


def _type_trends(layout: Layout, trend: Trend, context: LinkContext) -> components.Coefficients:
    """Each type has its own coefficients, with an intercept about its log mean intensity."""
    if trend.names[:1] != ("Intercept",) or set(layout.levels) & set(trend.columns):
        raise InputError(
            "Each type gets its own intercept and its own coefficients, so the trend "
            f"{trend.formula!r} must keep its intercept and leave the types' column out."
        )
    prior = coefficient_prior(trend.matrix(layout.rows), trend.names, None, PriorScale(0.0, 1.0))
    types, (unit_type,) = len(context.types), layout.codes.values()
    return components.Coefficients(
        by_type(prior.columns, unit_type[layout.row_unit], types),
        np.kron(np.log((context.totals + 0.5) / context.area.sum()), np.eye(len(trend.names))[0]),
        np.kron(np.eye(types), prior.transform),
    )


def _constants_and_noise(
    context: LinkContext, chosen: np.ndarray, trend: Trend, white: White | None, suffix: str
) -> Iterator[Component]:
    """The intercepts of some types, their patterns' random levels, and their white noise."""
    if not len(chosen):
        return
    patterns, each = len(context.counts), np.eye(len(context.types))
    kinds, positions = np.arange(len(each)).repeat(patterns), chosen * len(trend.names)
    label = components.INTERCEPT + suffix
    yield Intercept.of(label, each[:, chosen], kinds, positions, COEFFICIENT_SPREAD)
    if patterns > 1 and (level := context.named.get(UNIT, Constant())):
        kernel = qualify(level.resolved(context.sites, 1.0), UNIT)
        loadings = FixedLoadings(np.kron(each[:, chosen], np.eye(patterns)))
        yield Component(UNIT + suffix, kernel, loadings, private=True, plan=Pointwise(1))
    for index in chosen if white else ():
        kernel = qualify(cast(White, white).resolved(context.sites, 0.5), context.types[index])
        name, plan = f"unstructured.{index}", Pointwise(len(context.sites))
        yield Unstructured(name, kernel, context.loadings(each[index]), private=True, plan=plan)
