"""From a layout and a user's choices to a `Specification`, with default priors for the rest."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import numpyro.distributions as dist
from jaxtyping import Float

from fanova_jax.design.geography import check_longitude_first
from fanova_jax.design.structure import Layout, TermSpec, flat_levels
from fanova_jax.effects.factors import check_levels, replicate_root, term_root
from fanova_jax.effects.terms import Coefficients, Smooth, Specification, Term
from fanova_jax.errors import InputError
from fanova_jax.kernels.base import Constant, Kernel, Separable, White, sphere_radius, summands
from fanova_jax.kernels.distances import Distance, Euclidean
from fanova_jax.kernels.levels import LevelsKernel
from fanova_jax.kernels.parameters import qualify
from fanova_jax.kernels.stationary import Matern, Stationary
from fanova_jax.solvers.dense import Exact

KNOTS = 24
# Densely sampled data show their roughness. A fixed order that is too smooth then drives a term's
# length down to the finest detail, and leaves its broad shape to the residual.
SITES_FOR_FREE_ORDER = 30
# Prior sd of a coefficient, in spreads of the response for one sd of its column.
COEFFICIENT_SPREAD = 2.5


@dataclasses.dataclass(frozen=True)
class Units:
    """The typical value and spread of the response on the link scale, which scale the priors."""

    centre: float
    spread: float


def term_kernels(kernel: Any, layout: Layout, gaussian: bool) -> dict[str, Kernel | None]:
    """The kernel of each term, of the residual and, for counts, of a unit's level."""
    named = dict(kernel) if isinstance(kernel, Mapping) else {}
    optional = [] if gaussian else ["residual", "unit"]
    names = [*(term.name for term in layout.terms), *(optional or ["residual"])]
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
    nu = None if gaussian and len(layout.sites) >= SITES_FOR_FREE_ORDER else 1.5
    if isinstance(kernel, Distance):
        kernel = Matern(nu, distance=kernel)
    template = kernel if isinstance(kernel, Kernel) else _default_like(spatial, nu)
    kernels: dict[str, Kernel | None] = dict.fromkeys(names, template)
    kernels |= dict.fromkeys(smooth, Matern(nu=2.5))
    if not gaussian:
        kernels["unit"] = Constant()
        if saturating_term(layout):  # nothing could tell them from that term
            kernels |= dict.fromkeys(optional)
    elif not any(isinstance(part, White) for part in summands(template)):
        kernels["residual"] = template + White()
    if (level := named.get("unit")) is not None and not level.is_constant:
        raise InputError('kernel["unit"] must be Constant(scale) or None.')
    return kernels | named


def saturating_term(layout: Layout) -> str | None:
    """The first term that has a function of its own for each unit, if any does."""
    for term in layout.terms:
        own = len(np.unique(flat_levels(layout, term.factors))) == len(layout.units)
        if own and not (term.slope or term.smooth):
            return term.name
    return None


def unreplicated_notices(layout: Layout, kernels: Mapping[str, Kernel | None]) -> tuple[str, ...]:
    """Says so where a design without replicates has no residual."""
    if (term := saturating_term(layout)) in (None, "mean") or kernels["residual"] is not None:
        return ()
    return (
        f"Each level of {term!r} has a single unit, so the model has no residual field, and the "
        "effects describe these very units, not others like them. For that, add replicates, "
        'leave the term out, or give kernel={"residual": …} a prior that you can defend.',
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
    columns: Float[np.ndarray, "row coefficient"], names: tuple[str, ...], prior: Any, units: Units
) -> Coefficients:
    """The user's normal prior as it stands, or a wide one on the standardised columns."""
    count = len(names)
    if isinstance(prior, dist.Normal) and prior.shape() in [(), (1,), (count,)]:
        centre, scale = (
            np.broadcast_to(np.asarray(v, float), count) for v in (prior.loc, prior.scale)
        )
        return Coefficients(columns, centre.copy(), np.diag(scale))
    if isinstance(prior, dist.MultivariateNormal) and prior.shape() == (count,):
        return Coefficients(
            columns, np.asarray(prior.loc, float), np.asarray(prior.scale_tril, float)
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
        centre[intercept], transform[intercept, intercept], size[intercept] = units.centre, 1, 1
    return Coefficients(columns, centre, transform * COEFFICIENT_SPREAD * units.spread / size)


def assemble(
    layout: Layout,
    kernels: Mapping[str, Kernel | None],
    levels: Mapping[str, LevelsKernel],
    replicates: LevelsKernel | None,
    unit: tuple[str, ...],
    trend: Coefficients,
    spread: float,
    most_knots: int,
) -> Specification:
    """Join the parts. Smooth terms are exact while they need `most_knots` values in all."""
    check_levels(levels, layout)
    _check_latitudes(layout, kernels)
    terms, smooths = [], []
    for spec in layout.terms:
        parts, kernel = _across_units(layout, spec, levels), kernels[spec.name]
        assert kernel is not None
        if spec.smooth is None:
            own = spread / (parts["weight"].std() if spec.slope else 1.0)
            terms.append(
                Term(kernel=qualify(kernel.resolved(layout.sites, own), spec.name), **parts)
            )
            continue
        covariate = layout.rows[spec.smooth].to_numpy(dtype=float)
        knots = np.unique(covariate)
        if len(knots) > max(KNOTS, most_knots / sum(term.contrasts for term in terms)):
            knots = np.linspace(knots[0], knots[-1], KNOTS)
        kernel = qualify(kernel.resolved(knots[:, None], spread), spec.name)
        geometry = Exact().prepare(knots[:, None], [kernel])
        hats = hat_weights(covariate, knots)
        smooths.append(Smooth(kernel=kernel, knots=knots, geometry=geometry, hats=hats, **parts))
    own_kernels = [
        qualify(kernel.resolved(layout.sites, spread), name)
        if (kernel := kernels.get(name))
        else None
        for name in ("residual", "unit")
    ]
    return Specification(
        terms=tuple(terms),
        smooths=tuple(smooths),
        residual=own_kernels[0],
        level=own_kernels[1],
        replicates=replicate_root(layout, replicates, unit),
        trend=trend,
        sites=layout.sites,
        row_unit=layout.row_unit,
        row_site=layout.row_site,
        y=layout.y,
        offset=layout.offset,
    )


def hat_weights(
    values: Float[np.ndarray, " row"], knots: Float[np.ndarray, " knot"]
) -> Float[np.ndarray, "row knot"]:
    """The weights of linear interpolation."""
    return np.column_stack([np.interp(values, knots, hat) for hat in np.eye(len(knots))])


def _across_units(
    layout: Layout, spec: TermSpec, levels: Mapping[str, LevelsKernel]
) -> dict[str, Any]:
    root = qualify(term_root(layout, spec, levels), spec.name)
    if root.shape[1] == 0:
        raise InputError(
            f"The constraints leave nothing of the term {spec.name!r}. Take it out of the formula, "
            "or give its factors other levels kernels."
        )
    weight = np.ones(len(layout.units))
    if spec.slope:
        covariate = layout.units[spec.slope].to_numpy(dtype=float)
        weight = covariate - covariate.mean()
    return {
        "name": spec.name,
        "shape": tuple(len(layout.levels[factor]) for factor in spec.factors),
        "root": root,
        "level": flat_levels(layout, spec.factors),
        "weight": weight,
    }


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
