"""From a layout and a user's choices to a `Specification`, with default priors for the rest."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, cast

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Float

from fanova_jax.design.columns import counts, refuse
from fanova_jax.design.points.geography import check_longitude_first
from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.effects import components
from fanova_jax.effects.components import RESIDUAL, UNIT, Component, Specification, Term
from fanova_jax.effects.families import BetaBinomial, Family, is_discrete, support_of
from fanova_jax.errors import InputError
from fanova_jax.kernels import AR1, Correlated, Independent, Kronecker, LevelsKernel, SumToZero
from fanova_jax.kernels.base import Constant, Kernel, Separable, White, sphere_radius, summands
from fanova_jax.kernels.distances import Distance, Euclidean
from fanova_jax.kernels.levels import IdentityLoadings, Loadings, ProductLoadings, StackedLoadings
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.stationary import Matern, Stationary
from fanova_jax.solvers.base import Pointwise
from fanova_jax.solvers.exact import Exact

Names = tuple[str, ...]
KNOTS = 24
# Densely sampled data show their roughness. A fixed order that is too smooth then drives a term's
# length down to the finest detail, and leaves its broad shape to the residual.
SITES_FOR_FREE_ORDER = 30
# Prior sd of a coefficient, in spreads of the response for one sd of its column.
COEFFICIENT_SPREAD = 2.5


class PriorScale(NamedTuple):
    """The typical value and spread of the response on the link scale, which scale the priors."""

    centre: float
    spread: float


def prior_scale(layout: Layout, family: Family, trials: np.ndarray, centred: bool) -> PriorScale:
    """Logs and logits have a spread of one. `centred` is whether the trend has an intercept."""
    centre = family.typical_predictor(layout.y, layout.offset, trials)
    if family.link != "identity":
        return PriorScale(centre, 1.0)
    spread = np.sqrt(np.mean((layout.y - layout.offset - centre * centred) ** 2))
    if not spread > 1e-14 * abs(centre):
        raise InputError(f"{layout.response!r} less the offset is constant. Check the offset.")
    return PriorScale(centre, float(spread))


def checked_trials(layout: Layout, family: Family) -> Float[np.ndarray, " row"]:
    """Each row's number of trials, once the family is seen to allow its response."""
    given, response = getattr(family, "trials", None), layout.rows[layout.column]
    trials = read_trials(layout.rows, family)
    name = "BetaBinomial" if isinstance(family, BetaBinomial) else "Binomial"
    remedy = f'Give the number of trials, as in family=fj.{name}(trials="n").'
    excess = (layout.y > trials) & (given is not None)
    refuse(response, excess, "more successes than trials", remedy)
    if isinstance(family, BetaBinomial) and trials.max() < 2:
        raise InputError(
            f"Each value of {layout.column!r} is a single trial, so nothing shows how trials are "
            f"correlated. {remedy} For single trials, use the family binomial."
        )
    support = support_of(family)
    varies = any(isinstance(leaf, jax.ShapeDtypeStruct) for leaf in jax.tree.leaves(support))
    if not varies and not is_discrete(family):
        fault = f"a value that the family {family.name} cannot give"
        refuse(response, ~np.asarray(support(layout.y)), fault, f"Its support is {support}.")
    return trials


def read_trials(table: pd.DataFrame, family: Family) -> Float[np.ndarray, " row"]:
    given = getattr(family, "trials", 1)
    return counts(table, given) if isinstance(given, str) else np.full(len(table), float(given))


class UnitKernels(NamedTuple):
    """Of the components of single units: the defaults by the template, and which may be None."""

    defaults: Callable[[Kernel, Layout], dict[str, Kernel | None]]
    optional: tuple[str, ...] = ()


def residual_with_noise(template: Kernel, layout: Layout) -> dict[str, Kernel | None]:
    is_noisy = any(isinstance(part, White) for part in summands(template))
    return {RESIDUAL: template if is_noisy else template + White()}


def residual_and_level(template: Kernel, layout: Layout) -> dict[str, Kernel | None]:
    if saturating_term(layout):  # nothing could tell them from that term
        return {RESIDUAL: None, UNIT: None}
    return {RESIDUAL: template, UNIT: Constant()}


def term_kernels(
    kernel: Any, layout: Layout, of_units: UnitKernels, free_order: bool
) -> dict[str, Kernel | None]:
    """The kernel of each term, and those of single units."""
    named, optional = dict(kernel) if isinstance(kernel, Mapping) else {}, of_units.optional
    names = dict.fromkeys([*(term.name for term in layout.terms), RESIDUAL, *optional])
    for name, given in named.items():
        if name not in names:
            raise InputError(f"kernel names {name!r}, but the terms are {', '.join(names)}.")
        if not isinstance(given, Kernel) and not (given is None and name in optional):
            raise InputError(f"kernel[{name!r}] must be a domain kernel, not {given!r}.")
    if not isinstance(kernel, Kernel | Distance | Mapping | None):
        raise InputError(
            f"kernel must be a domain kernel such as Matern(), or a dict by term, not {kernel!r}."
        )
    smooth = [term.name for term in layout.terms if term.smooth]
    spatial = [given for name, given in named.items() if given and name not in smooth]
    nu = None if free_order and len(layout.sites) >= SITES_FOR_FREE_ORDER else 1.5
    if isinstance(kernel, Distance):
        kernel = Matern(nu, distance=kernel)
    template = kernel if isinstance(kernel, Kernel) else _default_like(spatial, nu)
    kernels: dict[str, Kernel | None] = dict.fromkeys(names, template)
    kernels |= dict.fromkeys(smooth, Matern(nu=2.5)) | of_units.defaults(template, layout)
    if (level := named.get("unit")) is not None and not level.is_constant:
        raise InputError('kernel["unit"] must be Constant(scale) or None.')
    return kernels | named


def saturating_term(layout: Layout) -> str | None:
    """The first term that has a function of its own for each unit, if any does."""
    for term in layout.terms:
        saturated = len(np.unique(flat_levels(layout, term.factors))) == len(layout.units)
        if saturated and not (term.slope or term.smooth):
            return term.name
    return None


def residual_notices(
    layout: Layout, kernels: Mapping[str, Kernel | None], replicates: LevelsKernel | None
) -> Iterator[str]:
    """What follows where a model has no residual field."""
    if kernels[RESIDUAL] is not None:
        return
    # A random term with a level for each unit is a residual field under another name.
    fixed = [term.name for term in layout.terms[1:] if not layout.is_random(term)]
    if (term := saturating_term(layout)) in fixed:
        yield (
            f"Each level of {term!r} has a single unit, so the model has no residual field, and "
            "the effects describe these very units, not others like them. For that, add "
            'replicates, leave the term out, or give kernel={"residual": …} a prior that you can '
            "defend."
        )
    if not isinstance(replicates, Independent | None) and kernels.get(UNIT) is None:
        yield (
            "`replicates` changes nothing, since the model has neither a residual field nor a "
            'level for each unit. Leave it out, or give kernel={"residual": …} or '
            '{"unit": Constant()}.'
        )


def _default_like(kernels: list[Kernel], nu: float | None) -> Kernel:
    """Matérn, on the circle or sphere if the user's own kernels are."""
    for kernel in (part for given in kernels for part in summands(given)):
        if isinstance(kernel, Separable):
            return Separable(*(_default_like([part], 1.5) for part in kernel.parts))
        if isinstance(kernel, Stationary) and not isinstance(kernel.distance, Euclidean):
            return Matern(nu, distance=kernel.distance)
    return Matern(nu)


def coefficient_prior(
    columns: Float[np.ndarray, "row coefficient"], names: Names, prior: Any, scale: PriorScale
) -> components.Coefficients:
    """The user's normal prior as it stands, or a wide one on the standardised columns."""
    count = len(names)
    if isinstance(prior, dist.Normal) and prior.shape() in [(), (1,), (count,)]:
        centre, sd = (np.full(count, np.asarray(x, float)) for x in (prior.loc, prior.scale))
        return components.Coefficients(columns, centre, np.diag(sd))
    if isinstance(prior, dist.MultivariateNormal) and prior.shape() == (count,):
        return components.Coefficients(
            columns, *(np.asarray(x, float) for x in (prior.loc, prior.scale_tril))
        )
    if prior is not None:
        raise InputError(
            "trend_prior must be a NumPyro Normal or MultivariateNormal, for all coefficients or "
            f"with an entry for each of {', '.join(names)}."
        )
    centre, transform = np.zeros(count), np.eye(count)
    size = np.sqrt((columns**2).mean(axis=0))
    if "Intercept" in names:
        intercept = names.index("Intercept")
        transform[intercept], size = -columns.mean(axis=0), columns.std(axis=0)
        centre[intercept], transform[intercept, intercept], size[intercept] = scale.centre, 1, 1
    transform = transform * COEFFICIENT_SPREAD * scale.spread / size
    return components.Coefficients(columns, centre, transform)


def anova_components(
    layout: Layout,
    kernels: Mapping[str, Kernel | None],
    levels: Mapping[str, LevelsKernel],
    replicates: Loadings,
    trend: components.Coefficients,
    spread: float,
    most_knots: int,
) -> tuple[Component, ...]:
    """Smooth terms are exact while they need `most_knots` values in all."""
    _check_latitudes(layout, kernels)

    def resolved(name: str, sites: np.ndarray, size: float = spread) -> Kernel:
        return qualify(cast(Kernel, kernels[name]).resolved(sites, size), name)

    parts: list[Component] = []
    has_smooths = any(spec.smooth for spec in layout.terms)
    for spec in layout.terms:
        across = _across_units(layout, spec, levels)
        if spec.smooth is None:
            size = spread / (across[-1].std() if spec.slope else 1.0)
            kernel, follows = resolved(spec.name, layout.sites, size), bool(parts) or has_smooths
            parts.append(Term(spec.name, kernel, *across, follows=follows))
            continue
        covariate = layout.rows[spec.smooth].to_numpy(dtype=float)
        knots = np.unique(covariate)
        if len(knots) > max(KNOTS, most_knots / sum(p.count for p in parts if p.plan is None)):
            knots = np.linspace(knots[0], knots[-1], KNOTS)
        kernel, hats = resolved(spec.name, knots[:, None]), hat_weights(covariate, knots)
        plan = Exact().prepare(knots[:, None], [kernel])
        part = components.Smooth(spec.name, kernel, *across, knots, hats, plan=plan, follows=False)
        parts.append(part)

    columns, everyone = np.asarray(trend.standard_columns()), np.zeros(len(layout.units), int)
    for index in np.flatnonzero(np.ptp(columns, axis=0) == 0)[:1]:
        height, label = columns[0, index], components.INTERCEPT
        parts.insert(1, components.Intercept.of(label, np.eye(1), everyone, [index], height))
    return *parts, *(
        Component(n, resolved(n, layout.sites), replicates, per_unit=True, private=True, plan=plan)
        for n, plan in [(RESIDUAL, None), (UNIT, Pointwise(1))]
        if kernels.get(n)
    )


def specify(
    layout: Layout, parts: tuple[Component, ...], family: Family, **others: Any
) -> Specification:
    """A specification with the layout's data. The `others` are its remaining fields."""
    data = {name: vars(layout)[name] for name in ("sites", "row_unit", "row_site", "y", "offset")}
    given: dict[str, Any] = data | {"link_term": None, "units": len(layout.units)} | others
    return Specification(components=parts, family=family, **given)


def hat_weights(
    values: Float[np.ndarray, " row"], knots: Float[np.ndarray, " knot"]
) -> Float[np.ndarray, "row knot"]:
    """The weights of linear interpolation."""
    return np.column_stack([np.interp(values, knots, hat) for hat in np.eye(len(knots))])


def _across_units(
    layout: Layout, spec: TermSpec, levels: Mapping[str, LevelsKernel]
) -> tuple[Loadings, tuple[int, ...], np.ndarray, np.ndarray]:
    """A term's loadings, shape, level and weight."""
    loadings = qualify(term_loadings(layout, spec, levels), spec.name)
    if loadings.shape[1] == 0:
        raise InputError(
            f"The constraints leave nothing of the term {spec.name!r}. Take it out of the formula, "
            "or give its factors other levels kernels."
        )
    weight = np.ones(len(layout.units))
    if spec.slope:
        covariate = layout.units[spec.slope].to_numpy(dtype=float)
        weight = covariate - covariate.mean()
    shape = tuple(len(layout.levels[factor]) for factor in spec.factors)
    return loadings, shape, flat_levels(layout, spec.factors), weight


def _check_latitudes(layout: Layout, kernels: Mapping[str, Kernel | None]) -> None:
    if len(layout.over) == 2 and sphere_radius(kernels):
        check_longitude_first(layout.over)
        beyond = np.flatnonzero(np.abs(layout.sites[layout.row_site, 1]) > 90)
        if len(beyond):
            column = layout.rows[layout.over[1]]
            raise InputError(
                f"Column {layout.over[1]!r} is read as latitude, but has {column.iloc[beyond[0]]} "
                f"in row {column.index[beyond[0]]}, beyond ±90. Give `over` as (longitude, "
                "latitude), in degrees."
            )


def check_levels(levels: Mapping[str, LevelsKernel], layout: Layout) -> None:
    known = [*layout.levels, *(term.name for term in layout.terms if len(term.factors) > 1)]
    if not isinstance(levels, Mapping):
        raise InputError('levels must be a dict, such as {"subject": Independent()}.')
    for name, kernel in levels.items():
        if name not in known:
            raise InputError(f"levels names {name!r}, but the formula has {', '.join(known)}.")
        if not isinstance(kernel, LevelsKernel):
            raise InputError(
                f"levels[{name!r}] must be a levels kernel, such as Independent() or "
                f"Reference(level), not {kernel!r}."
            )


def term_loadings(layout: Layout, term: TermSpec, levels: Mapping[str, LevelsKernel]) -> Loadings:
    """The Kronecker product of the factors' loadings; if nested, within each outer level."""
    shape = [len(layout.levels[factor]) for factor in term.factors]
    joint = levels.get(":".join(term.factors)) if len(shape) > 1 else None
    if joint is not None and not isinstance(joint, Kronecker):
        return joint.on(math.prod(shape))
    inner = [factor for factor in term.factors if factor not in term.outer]
    kernel = joint or Kronecker(*(levels.get(factor, SumToZero()) for factor in inner))
    if not term.outer:
        return kernel.on([layout.levels[factor] for factor in inner])
    outer = flat_levels(layout, term.outer)
    copies: dict[tuple[tuple[int, ...], ...], list[np.ndarray]] = {}
    for value in np.unique(outer):
        present = {f: np.unique(layout.codes[f][outer == value]) for f in term.factors}
        rows = np.ravel_multi_index(np.ix_(*present.values()), shape).ravel()
        copies.setdefault(tuple(tuple(present[factor]) for factor in inner), []).append(rows)
    parts = tuple(
        kernel.on([layout.levels[f][list(codes)] for f, codes in zip(inner, key, strict=True)])
        for key in copies
    )
    return StackedLoadings(parts, tuple(map(np.array, copies.values())), math.prod(shape))


def replicate_loadings(layout: Layout, kernel: LevelsKernel | None, unit: Names) -> Loadings:
    """Of the components of single units, with a block for each cell of the design."""
    if kernel is None or isinstance(kernel, Independent):
        return IdentityLoadings(len(layout.units))
    cell = flat_levels(layout, tuple(layout.levels))
    if isinstance(kernel, AR1) and kernel.column is not None:
        position = layout.units[kernel.column].to_numpy()
        series = _series(layout, cell, kernel.column, unit)
    elif isinstance(kernel, Correlated) and isinstance(kernel.constraint, Independent | None):
        position, series = _replicate_numbers(layout, cell, unit), cell
    else:
        raise InputError(
            'replicates must be AR1("time column"), or Correlated(matrix) without a constraint, '
            f"not {kernel}."
        )
    copies: dict[tuple[object, ...], list[np.ndarray]] = {}
    for value in np.unique(series):
        rows = np.flatnonzero(series == value)
        rows = rows[np.argsort(position[rows])]
        copies.setdefault(tuple(position[rows]), []).append(rows)
    patterns = [position[rows[0]] for rows in copies.values()]
    if isinstance(kernel, AR1):
        parts = kernel.across(patterns)
    else:
        whole = dataclasses.replace(kernel, constraint=Independent()).on(int(position.max()) + 1)
        parts = [ProductLoadings(np.eye(whole.shape[0])[pattern], whole) for pattern in patterns]
    named = tuple(qualify(part, "residual") for part in parts)
    return StackedLoadings(named, tuple(map(np.array, copies.values())), len(cell))


def _series(layout: Layout, cell: np.ndarray, time: str, unit: Names) -> np.ndarray:
    """Each unit's series: its cell, split by the other unit columns where a cell repeats a time."""
    table = layout.units.assign(**{"": cell})
    if not table.duplicated(["", time]).any():
        return cell
    return table.groupby(["", *(name for name in unit if name != time)]).ngroup().to_numpy()


def _replicate_numbers(layout: Layout, cell: np.ndarray, unit: Names) -> np.ndarray:
    """Each unit's row of the replicates' matrix: by label if cells share labels, else in order."""
    if unit:
        label = layout.units.groupby(list(unit), observed=True).ngroup().to_numpy()
        if label.max() + 1 < len(cell):
            return label
    return layout.units.groupby(cell).cumcount().to_numpy()
