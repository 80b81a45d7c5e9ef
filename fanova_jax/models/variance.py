"""The argument `variance`: what it asks for, what the data allow, and what the fit says of it."""

import abc
import dataclasses
import functools
import shlex
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np
import xarray as xr

from fanova_jax.design import columns as checked
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import Specification
from fanova_jax.effects.families import Family, Student
from fanova_jax.effects.spread import groups, priors
from fanova_jax.effects.spread.estimate import SpreadEstimate, estimate_spread
from fanova_jax.effects.spread.outliers import far_out, without_outliers
from fanova_jax.effects.spread.roughness import WithRoughness
from fanova_jax.effects.spread.scatter import Scatter, scatter_of
from fanova_jax.effects.spread.tails import with_tails
from fanova_jax.effects.spread.widening import draw_stretch, widen
from fanova_jax.effects.stacked.planning import plan_sampling
from fanova_jax.errors import InputError
from fanova_jax.inference.options import Options, Samples
from fanova_jax.kernels.base import summands
from fanova_jax.kernels.distances import Distance
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.spread import grouped_extras, spread_extras
from fanova_jax.solvers.base import Solver

DOMAIN = "domain"
# Unasked, groups' spreads may cost so many operations a likelihood, or slow it so many times.
CHEAP_FLOPS, MOST_SLOWING = 4e7, 4


class Request(NamedTuple):
    """Whether the spread may change along the domain, and between whose levels."""

    along: bool
    factors: tuple[str, ...]
    insists: bool = False

    @property
    def changes(self) -> bool:
        return self.along or bool(self.factors)


class Asked(NamedTuple):
    """The user's arguments, and whether the plain model's solver is the spectral one."""

    variance: Any
    kernel: Any
    solver: Solver | None
    spectral: bool

    @property
    def has_default_kernels(self) -> bool:
        return isinstance(self.kernel, Distance | None)

    def request(self, layout: Layout) -> Request:
        return read_request(self.variance, layout, self.has_default_kernels)

    def is_plain(self, layout: Layout) -> bool:
        """Whether the kernels are the user's own, and the spread is constant."""
        return not (self.has_default_kernels or self.request(layout).changes)


def read_request(variance: Any, layout: Layout, defaults: bool) -> Request:
    """`defaults` is whether the kernels are the defaults, without which "auto" is constant."""
    if isinstance(variance, SpreadEstimate):
        return Request(variance.profile is not None, variance.multipliers.factors)
    names = [variance] if isinstance(variance, str) else variance
    if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
        raise InputError(
            'variance must be "auto", "constant", "domain", a factor\'s name, or a list such as '
            f'["domain", "group"], not {variance!r}.'
        )
    if list(names) == ["auto"] and defaults:
        main = (t.factors[0] for t in layout.plain_terms if len(t.factors) == 1)
        return Request(True, tuple(name for name in main if name not in layout.random))
    if list(names) in (["auto"], ["constant"], []):
        return Request(False, ())
    factors = []
    for name in names:
        if name != DOMAIN and not (found := checked.matching_columns(list(layout.levels), name)):
            raise InputError(
                f"variance names {name!r}, which is no factor of the formula. Give one or more of "
                f'{checked.listing([DOMAIN, *layout.levels], 30)}; or "auto" or "constant" alone.'
            )
        factors += [] if name == DOMAIN else [str(found[0])]
    return Request(DOMAIN in names, tuple(dict.fromkeys(factors)), insists=True)


@dataclasses.dataclass(frozen=True, eq=False)
class Variance(abc.ABC):
    """A model with its spread.

    Attributes:
        plain: the model without a changing spread, levels or floors.
        notices: what was asked for, or is the default, and could not be had.
        loosening: how a user can let it change along the domain.
    """

    loosening: ClassVar[str] = ""
    layout: Layout
    plain: Specification
    spec: Specification
    estimate: SpreadEstimate | None = None
    notices: tuple[str, ...] = ()

    @staticmethod
    def core(layout: Layout, family: Family, trend: np.ndarray, replicates: Any) -> Layout:
        """The data from which the priors and the spread are taken."""
        if layout.transform:
            raise InputError(
                f"Only a Gaussian response can be transformed, not one of the family {family.name}."
                f" Write {layout.column!r} alone, or compute {layout.response} as a column."
            )
        return layout

    @classmethod
    @abc.abstractmethod
    def of(cls, asked: Asked, layout: Layout, core: Layout, plain: Specification) -> Self:
        """The `plain` model is that of the `core`."""

    @property
    def changes(self) -> bool:
        return self.estimate is not None

    def notes(self, draws: Draws) -> list[str]:
        """What a fit says of it."""
        return []

    def is_switched_off(self, params: Any) -> bool:
        """Whether `params` describe the plain model, by naming no parameter that it lacks."""
        added = priors.added_names(self.plain, self.spec)
        differs = self.spec is not self.plain and not self.spec.tails
        return differs and bool(params) and not added & set(params)

    def widened(self, samples: Samples, options: Options) -> dict[str, xr.DataArray]:
        """Widens the draws in place, and gives what the fit keeps of the spread's."""
        if (estimate := self.estimate) is None:
            return {}
        stretch = draw_stretch(self.spec, estimate, samples.outputs, options.generators(7))
        widen(samples.outputs, self.spec, self.layout, estimate, stretch)
        return spread_extras(self.spec, samples.outputs.values, estimate, stretch)

    def words(self) -> str:
        """For `print(model)`."""
        if (estimate := self.estimate) is None:
            return "constant"
        parts = [f"sd {estimate.sd:.4g} about the fixed terms"]
        if (profile := estimate.profile) is not None:
            parts.append(_range("s(x)", profile.values[~profile.exact], "along the domain"))
            if count := int(profile.exact.sum()):
                parts.append(f"at {count:,} of the sites the units agree exactly")
        for name, kernel in self.spec.named_kernels().items():
            if any(isinstance(part, WithRoughness) for part in summands(kernel)):
                parts.append(_range("r(x)", estimate.roughness[name], f"for {name!r}"))
        if factors := ", ".join(estimate.multipliers.factors):
            sd = estimate.multipliers.modelled(self.layout)
            parts.append(_range("a multiplier", sd, f"by {factors}"))
        if self.spec.anchor is not None:
            parts.append(f"the noise is at least {priors.NOISE_FLOOR:.0%} of the local sd")
        return "; ".join(parts)


@dataclasses.dataclass(frozen=True, eq=False)
class LatentVariance(Variance):
    """The spread of units on the link scale, whose multipliers by `factors` are sampled."""

    factors: tuple[str, ...] = ()

    @classmethod
    def of(cls, asked: Asked, layout: Layout, core: Layout, plain: Specification) -> Self:
        if not (request := read_request(asked.variance, layout, False)).changes:
            return cls(layout, plain, plain)
        if request.along:
            raise InputError(
                f"Along the domain, the spread of the family {plain.family.name} follows from its "
                'mean. Leave "domain" out of `variance`, which may name factors.'
            )
        if not plain.per_unit or plain.replicates:
            raise InputError(
                "`variance` scales the residual fields and levels of independent units, and this "
                "model has none. Leave it out, or fit several units a cell without `replicates`."
            )
        spec = groups.with_groups(plain, layout, request.factors)
        return cls(layout, plain, spec, factors=request.factors)

    @property
    def changes(self) -> bool:
        return bool(self.factors)

    def is_switched_off(self, params: Any) -> bool:
        return False

    def widened(self, samples: Samples, options: Options) -> dict[str, xr.DataArray]:
        return (
            grouped_extras(self.spec, samples.outputs.values, self.factors) if self.factors else {}
        )

    def words(self) -> str:
        each = (f"{groups.name_of(name)} ~ ZeroSumNormal({groups.LOG_SD})" for name in self.factors)
        return f"the logs of the multipliers of units' fields and levels: {', '.join(each)}"

    def notes(self, draws: Draws) -> list[str]:
        """The levels that differ most, with an interval that allows for their being chosen."""
        found = []
        for factor in self.factors:
            logs = np.concatenate(draws.hyperparameters[groups.name_of(factor)].to_numpy())
            order, levels = logs.mean(axis=0).argsort(), self.layout.levels[factor]
            tail = 0.05 / (len(order) * (len(order) - 1))
            ratio = np.exp(
                np.quantile(logs[:, order[-1]] - logs[:, order[0]], [0.5, tail, 1 - tail])
            )
            most, least = (checked.listing([str(levels[order[end]])]) for end in (-1, 0))
            found.append(
                f"By {factor}, units vary most in {most} and least in {least}. Their sds have the "
                f"ratio {ratio[0]:.2f}, from {ratio[1]:.2f} to {ratio[2]:.2f} in a 95% interval "
                "for all pairs together. fit.spread() has each level's."
            )
        return found


class NormalVariance(Variance):
    """The spread of a Gaussian response, which is estimated first."""

    loosening = 'Let it change, with variance="domain" or --variance domain.'

    @staticmethod
    def core(layout: Layout, family: Family, trend: np.ndarray, replicates: Any) -> Layout:
        return layout

    @classmethod
    def of(cls, asked: Asked, layout: Layout, core: Layout, plain: Specification) -> Self:
        if asked.is_plain(layout):
            return cls(layout, plain, plain)
        return cls._estimated(asked, layout, plain, _core_scatter(layout, core, plain))

    @classmethod
    def _estimated(
        cls, asked: Asked, layout: Layout, plain: Specification, scatter: Scatter | None
    ) -> Self:
        given, _, solver, spectral = asked
        request, defaults = asked.request(layout), asked.has_default_kernels
        notices, estimate = [], given if isinstance(given, SpreadEstimate) else None
        if spectral and (defaults or request.along):
            notices.append(
                "The spectral solver needs stationary kernels, so the spread is taken as constant "
                "along the domain, and terms have no level or floor of their own. Findings may "
                'then be false more often than 5%. For those parts, use solver="exact".'
            )
            request, defaults = request._replace(along=False), False
        if plain.replicates and request.factors:
            notices += [
                "With `replicates`, the spread is taken as the same in all groups. To compare "
                "the groups' spreads, leave `replicates` out."
            ] * request.insists
            request = request._replace(factors=())

        def specified(estimate: SpreadEstimate | None) -> Specification:
            spec = priors.with_default_parts(plain, layout, estimate) if defaults else plain
            return (
                spec if estimate is None else priors.with_spread(spec, layout, estimate, defaults)
            )

        if estimate is None and scatter:
            embed = plain.kernels()[-1].ordering_points
            by = functools.partial(estimate_spread, layout, scatter, embed, request.along)
            estimate = whole = by(request.factors)
            if not request.insists:
                estimate = _affordable(whole, by, specified, layout, solver)
                notices += _pooled_notices(whole, estimate, layout)
        if estimate is None and request.insists:
            notices.append(
                "The terms leave no scatter from which to learn the spread, so it is taken as "
                "constant. Add replicates, or leave out the highest interaction."
            )
        return cls(layout, plain, specified(estimate), estimate, tuple(notices))


class TailedVariance(NormalVariance):
    """The spread of the data without their outliers, and Student tails to match it."""

    @staticmethod
    def core(layout: Layout, family: Family, trend: np.ndarray, replicates: Any) -> Layout:
        if replicates is not None:
            raise InputError(
                "The Student family judges each unit by itself, so it takes no `replicates`. Leave "
                'those out, or use family="gaussian" without the rows that fit.outliers() lists.'
            )
        return without_outliers(layout, trend)

    @classmethod
    def of(cls, asked: Asked, layout: Layout, core: Layout, plain: Specification) -> Self:
        scatter = _core_scatter(layout, core, plain)
        normal = cls._estimated(asked, layout, plain, scatter)
        spec, estimate = normal.spec, normal.estimate
        if estimate is None or scatter is None:
            raise InputError(
                "The terms leave no scatter by which to tell an outlier, so the Student family "
                "cannot be fitted. Add replicates, or leave out the highest interaction."
            )
        scaled = scatter._replace(residual=scatter.residual / spec.unit_sd[scatter.unit])
        df = cast(Student, spec.family).df
        spec = with_tails(spec, layout, estimate, df, far_out(layout, core, scaled))
        # A plain model needs the estimate for its tails alone.
        kept = None if asked.is_plain(layout) else estimate
        return dataclasses.replace(normal, spec=spec, estimate=kept)


def _core_scatter(layout: Layout, core: Layout, plain: Specification) -> Scatter | None:
    scatter = scatter_of(core, plain.trend.columns)
    return scatter and scatter.without(core.y != layout.y)


def _affordable(
    estimate: SpreadEstimate,
    by: Callable[[Sequence[str]], SpreadEstimate],
    specified: Callable[[SpreadEstimate], Specification],
    layout: Layout,
    solver: Solver | None,
) -> SpreadEstimate:
    """Unequal spreads couple the contrasts. So the least unequal factors go, while that is dear."""

    def cost(estimate: SpreadEstimate) -> float:
        try:
            return plan_sampling(specified(estimate), solver).cost
        except InputError:  # it would not fit in memory
            return np.inf

    ratios = estimate.multipliers.ratios(layout)
    if not priors.varies(estimate.multipliers.modelled(layout)):
        return estimate
    if (flops := cost(estimate)) <= CHEAP_FLOPS:
        return estimate
    most = max(CHEAP_FLOPS, MOST_SLOWING * cost(equal := by(())))
    factors = sorted(ratios, key=ratios.__getitem__, reverse=True)
    while flops > most and factors.pop() and factors:
        flops = cost(estimate := by([name for name in ratios if name in factors]))
    return estimate if flops <= most else equal


def _pooled_notices(whole: SpreadEstimate, used: SpreadEstimate, layout: Layout) -> list[str]:
    ratios = whole.multipliers.ratios(layout)
    lost = [
        n for n in ratios if n not in used.multipliers.factors and ratios[n] > priors.NEGLIGIBLE
    ]
    if not lost:
        return []
    names = [DOMAIN, *used.multipliers.factors, *lost]
    return [
        f"The spread of units differs between the levels of {checked.listing(lost)}, by a factor "
        f"of up to {max(ratios[n] for n in lost):.2g}. It is taken as the same, since the fit "
        "would else be many times slower, so bands are too narrow for the noisier levels. To wait, "
        f"give variance={names} or --variance {shlex.join(names)}."
    ]


def _range(name: str, values: np.ndarray, where: str) -> str:
    if not priors.varies(values):
        return f"as good as constant {where}"
    return f"{name} from {values.min():.3g} to {values.max():.3g} {where}"
