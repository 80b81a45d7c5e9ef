"""The links between types of point: functions of a source, common fields, and the bivariate Matérn.

With spectral densities S₁, S₂ and S₁₂, the model is valid exactly when the coherence
γ(ω) = S₁₂ / sqrt(S₁ S₂) never leaves [−1, 1]. So its parameter is γ's extreme value, and the
correlation follows from that. Mode by mode, the second field is S₁₂ / S₁ times the first, and an
independent remainder with the density S₂ (1 − γ²).
"""

import numbers
from typing import Any, ClassVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float
from scipy.special import ndtri

from fanova_jax.effects.link_term import Curve, Line, LinkTerm, PSpline, random_walk_root
from fanova_jax.effects.multitype import base
from fanova_jax.effects.multitype.base import Arrays, Field, Link, LinkContext, TypeLoadings
from fanova_jax.errors import InputError
from fanova_jax.kernels import parameters
from fanova_jax.kernels.base import Kernel, Points
from fanova_jax.kernels.parameters import Free, Parameter, Shrunk, Stretched, shape_of
from fanova_jax.kernels.stationary import Matern
from fanova_jax.solvers.spectral import SpectralPlan

SOURCES = ("field", "latent", "counts")
# How far the knots reach on either side of the centre, on the log scale.
REACH = 3.0
# About how much of a target's information on a spline is left by the unknown fields.
USEFUL_SHARE = 0.3
LOADINGS = "link.loadings"
# The data pin a loading down in proportion to its size, once that is past about this.
KNEE = 0.15


class FunctionalLink(Link):
    """A target's log intensity is its trend + g(source) + its own field."""

    source: eqx.AbstractVar[str]
    lag: eqx.AbstractVar[float]
    own: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if self.source not in SOURCES:
            raise InputError(f"source must be one of {', '.join(SOURCES)}, not {self.source!r}.")
        if base.finite("lag", self.lag).shape:
            raise InputError(f"The link's lag must be one number, not {self.lag!r}.")

    def delay(self) -> float:
        return float(self.lag)

    def fields(self, context: LinkContext) -> list[Field]:
        return [context.own_field(0, follows=False), *(context.own_fields(1) if self.own else [])]

    def centre(self, context: LinkContext) -> float:
        """The source's typical value, which keeps g apart from the targets' intercepts."""
        if self.source == "latent":
            return float(np.log((context.counts.sum() + 0.5) / context.area.sum()))
        return float(context.counts[context.area > 0].mean()) if self.source == "counts" else 0.0

    def slopes(self, context: LinkContext, given: Parameter) -> Any:
        spread = context.counts[context.area > 0].std() if self.source == "counts" else 1.0
        default = dist.Normal(0.0, 1 / (spread or 1.0), validate_args=False)
        return base.link_parameter("slope", given, default, 0.0, _targets(context))

    def term_of(
        self, context: LinkContext, curve: Curve, linear: bool = False, centred: bool = False
    ) -> LinkTerm:
        centre, area = self.centre(context), context.area
        return LinkTerm(
            curve=curve,
            source=self.source,
            field=context.types[0],
            in_loadings=linear,
            centre=np.asarray(centre),
            centring=area / area.sum(axis=1, keepdims=True) if centred else None,
            counts=np.where(area > 0, context.counts, centre),
            area=np.asarray(np.median(area[area > 0])),
            behind=context.behind,
            lag=np.asarray(context.lag),
        )


class LinearLink(FunctionalLink):
    """Each target's log intensity gains slope · source. The first type is the source.

    Attributes:
        slope: a number or a prior, for all targets or for each; by default Normal(0, 1), and for
            counts that over their sd.
        source: "field", the source's structured field; "latent", its whole log intensity, less
            the log of its mean intensity; or "counts", its points in the cell, less their mean.
        lag: in one dimension, a target at s follows the source at s − lag.
        own: whether the targets also have fields of their own.
    """

    name = "linear"
    slope: Parameter = None
    source: str = "field"
    lag: float = 0.0
    own: bool = True

    def fields(self, context: LinkContext) -> list[Field]:
        source, *targets = super().fields(context)
        if (term := self.link_term(context)).in_loadings:
            each = np.eye(len(context.types))
            loadings = context.loadings(each[0], each[:, 1:], cast(Line, term.curve).slope)
            source = context.field(source.name, source.kernel, loadings, follows=not targets)
        return [source, *targets]

    def link_term(self, context: LinkContext) -> LinkTerm:
        linear = self.source == "field" and context.behind is None
        return self.term_of(context, Line(self.slopes(context, self.slope)), linear)


class SplineLink(FunctionalLink):
    """Each target's log intensity gains g(source), a cubic P-spline fitted with the source.

    The data cannot tell a field's level from a shift of g, so g reads a field less its average.

    Attributes:
        order: of the random walk. 2 shrinks g to a line, "link.slope", and 1 to a constant.
        intervals: how many lie between the knots.
        span: the first and last knot, in the source's units; beyond them g is linear. By default
            3 on either side of the source's centre, or from no points to the most in a cell.
        scale: the typical size of the wiggles, a number or a prior; by default HalfNormal(1).
        source, lag, own: as for `LinearLink`.
    """

    name = "spline"
    order: int = 2
    intervals: int = 12
    span: tuple[float, float] | None = None
    scale: Parameter = None
    source: str = "field"
    lag: float = 0.0
    own: bool = True

    def __check_init__(self) -> None:
        parameters.check_positive(self, "scale", self.scale)
        if self.order not in (1, 2):
            raise InputError(f"A spline's random walk has the order 1 or 2, not {self.order!r}.")
        if not isinstance(self.intervals, numbers.Integral) or not 1 <= self.intervals <= 50:
            raise InputError(f"intervals must be from 1 to 50, not {self.intervals!r}.")
        if self.span is not None:
            span = base.finite("span", self.span)
            if span.shape != (2,) or span[0] >= span[1]:
                raise InputError(f"span must be (lowest, highest), not {self.span!r}.")

    def link_term(self, context: LinkContext) -> LinkTerm:
        centre, targets = self.centre(context), _targets(context)
        usual = (centre - REACH, centre + REACH)
        if self.source == "counts":
            usual = (0.0, max(1.0, context.counts.max()))
        low, high = np.subtract(usual if self.span is None else self.span, centre)
        peaks = low + (high - low) / self.intervals * np.arange(-1, self.intervals + 2)
        typical = (low + high) / 2 + (high - low) / 7 * ndtri(np.linspace(0.005, 0.995, 100))
        if self.source == "counts":
            typical = context.counts[context.area > 0] - centre
        walk, variances = random_walk_root(peaks, int(self.order), typical)
        normal, half = dist.Normal(validate_args=False), dist.HalfNormal(validate_args=False)
        scale = base.link_parameter("scale", self.scale, half, 0.5, targets)
        weights = base.link_parameter("weights", None, normal, 0.0, (*targets, walk.shape[1]))
        if isinstance(scale, Free):
            information = USEFUL_SHARE * np.multiply.outer(context.totals[1:], variances)
            information = information.reshape(weights.start.shape)
            weights = Shrunk(weights.name, weights.prior, weights.start, scale.name, information)
        slope = self.slopes(context, None if self.order == 2 else 0.0)
        curve = PSpline(slope, scale, weights, peaks, walk)
        return self.term_of(context, curve, centred=self.source == "field")


def _targets(context: LinkContext) -> tuple[int, ...]:
    """The shape of a parameter that each target has: one number if there is one target."""
    return () if len(context.types) == 2 else (len(context.types) - 1,)


class CommonLink(Link):
    """η = trend + A w + own fields, for independent fields w of unit variance.

    A column of A and its field can change sign together. A prior that barred one sign would trap
    chains wherever that loading is near zero, so signs are free, and fixed after sampling.
    """

    identified = False
    loadings: eqx.AbstractVar[Parameter]

    def common_fields(
        self, context: LinkContext, names: list[str], used: np.ndarray
    ) -> list[Field]:
        """`used` says which entries of A are not zero."""
        start = 0.5 * np.eye(len(used), len(names)).reshape(used.shape)
        normal = dist.Normal(validate_args=False)
        matrix = base.link_parameter("loadings", self.loadings, normal, start, used.shape)
        if self.loadings is None:
            matrix = Stretched(matrix.name, matrix.prior, np.arcsinh(start / KNEE), KNEE)
        picks = np.diag(used.ravel()).astype(float).reshape(len(used), len(names), -1)
        rotatable = len(names) if used.all() else 0
        if used.shape == (2,) and len(context.own_fields(0)) == 2:
            rotatable = 3
        return [
            context.field(
                name,
                context.kernel(name, unit_scale=True),
                context.loadings(np.zeros(len(used)), picks[:, index], matrix),
                private=bool(picks[:, index].sum() == 1),
                rotatable=rotatable,
            )
            for index, name in enumerate(names)
        ]

    def fix_signs(self, matrix: np.ndarray, fields: list[np.ndarray]) -> None:
        """Each column's clearest loading gets the sign that leaves the diagonal's positive."""
        for index, field in enumerate(fields if self.loadings is None else []):
            column = matrix[..., index]
            signs = np.where(column[..., np.abs(column).mean(axis=(0, 1)).argmax()] < 0, -1, 1)
            signs *= -1 if (signs * column[..., index]).mean() < 0 else 1
            column *= signs[..., None]
            field *= signs[..., None, None]


class LMC(CommonLink):
    """The linear model of coregionalisation: each type is a mix of the fields "common1", ….

    Attributes:
        rank: the number of common fields; by default that of the types.
        triangular: whether field k leaves out the types before the k-th, which fixes the rotation.
            Otherwise only their kernels tell the fields apart, which is slower to sample, and they
            come longest first.
        own: whether each type also has a field of its own.
        loadings: the (type, field) matrix, as numbers or a prior; by default Normal(0, 1).
    """

    name = "lmc"
    rank: int | None = None
    triangular: bool = True
    own: bool = False
    loadings: Parameter = None

    def __check_init__(self) -> None:
        if not (self.rank is None or isinstance(self.rank, numbers.Integral) and self.rank > 0):
            raise InputError(f"An LMC's rank is a whole number from 1 up, not {self.rank!r}.")

    def fields(self, context: LinkContext) -> list[Field]:
        if len(names := self._names(context)) > len(context.types):
            raise InputError(
                f"An LMC of {len(context.types)} types has at most that rank, not {self.rank}. For "
                "more fields, give each type its own with own=True."
            )
        common = self.common_fields(context, names, self._used(context))
        return common + (context.own_fields(0) if self.own else [])

    def align(self, context: LinkContext, values: Arrays, fields: Arrays) -> None:
        if LOADINGS not in values:
            return
        names, matrix = self._names(context), values[LOADINGS]
        matrix[:, :, ~self._used(context)] = 0
        alike = self.loadings is None and not self.triangular and not set(names) & {*context.named}
        if alike:
            suffixes = [n.removeprefix(names[0]) for n in values if n.startswith(f"{names[0]}.")]
            keys = [[values[name + s] for name in names] for s in suffixes if "length" in s]
            sizes = keys[0] if keys else list(np.moveaxis(matrix**2, -1, 0))
            order = np.argsort([-size.reshape(*size.shape[:2], -1).sum(-1) for size in sizes], 0)
            _reorder(list(np.moveaxis(matrix, -1, 0)), order)
            _reorder([fields[name] for name in names], order)
            for suffix in suffixes:
                _reorder([values[name + suffix] for name in names], order)
        self.fix_signs(matrix, [fields[name] for name in names])

    def _names(self, context: LinkContext) -> list[str]:
        return [f"common{index + 1}" for index in range(self.rank or len(context.types))]

    def _used(self, context: LinkContext) -> np.ndarray:
        used = np.ones((len(context.types), len(self._names(context))), bool)
        return np.tril(used) if self.triangular else used


class SharedComponent(CommonLink):
    """Each type has a field of its own, and a loading on the field "shared".

    Attributes:
        loadings: one for each type, as numbers or a prior; by default Normal(0, 1).
    """

    name = "shared"
    loadings: Parameter = None

    def fields(self, context: LinkContext) -> list[Field]:
        everywhere = np.ones(len(context.types), bool)
        return self.common_fields(context, ["shared"], everywhere) + context.own_fields(0)

    def align(self, context: LinkContext, values: Arrays, fields: Arrays) -> None:
        if LOADINGS in values:
            self.fix_signs(values[LOADINGS][..., None], [fields["shared"]])


def _reorder(arrays: list[Any], order: np.ndarray) -> None:
    """Array k becomes, in each (chain, draw), the array order[k, chain, draw]."""
    stacked = np.stack(arrays)
    for array, chosen in zip(arrays, order, strict=True):
        array[...] = stacked[(chosen, *np.indices(chosen.shape))]


class MaternPair(eqx.Module):
    """Two Matérn kernels and their cross-covariance. As a spectrum, it is the remainder's."""

    first: Matern
    second: Matern
    coherence: Any
    length: Any
    axes: int = eqx.field(static=True)
    is_white: ClassVar[bool] = False
    is_constant: ClassVar[bool] = False

    def cross(self) -> Matern:
        """The cross-covariance's shape, with a variance of one."""
        nu = (self.first.nu + self.second.nu) / 2
        if self.length is not None:
            return Matern(nu, 1.0, self.length)
        share = self._share()
        rate = _rate(self.first) ** share * _rate(self.second) ** (1 - share)
        return Matern(nu=nu, scale=1.0, length=jnp.sqrt(2 * nu / rate))

    def covariance(self) -> Float[Array, ""]:
        """That of the two fields at one place."""
        return self.coherence * jnp.exp(-self._log_peak() / 2)

    def log_spectrum(self, frequency: Points, log_cell: Any) -> Float[Array, "..."]:
        relative = jnp.exp(self._log_ratio(frequency) - self._log_peak())
        squared = self.coherence**2 * jnp.minimum(relative, 1 - 1e-12)
        return self.second.log_spectrum(frequency, log_cell) + jnp.log1p(-squared)

    def _share(self) -> Any:
        return (self.first.nu + self.axes / 2) / (self.first.nu + self.second.nu + self.axes)

    def _log_ratio(self, frequency: Points) -> Float[Array, "..."]:
        """log γ² for a covariance of one."""
        kernels = self.first, self.second, self.cross()
        first, second, cross = (kernel.log_spectrum(frequency, 0.0) for kernel in kernels)
        return 2 * cross - first - second

    def _log_peak(self) -> Float[Array, ""]:
        """The ratio is greatest where |ω|² is zero, infinite, or its one stationary point."""
        p, q, m, share = _rate(self.first), _rate(self.second), _rate(self.cross()), self._share()
        n, far = share * q + (1 - share) * p, 1e13 * (p + q + m)
        turning = jnp.clip(jnp.nan_to_num((p * q - n * m) / (n + m - p - q)), 0, far)
        sizes = jax.lax.stop_gradient(jnp.sqrt(jnp.stack([0 * far, turning, far])))
        return self._log_ratio(sizes[:, None] * np.eye(self.axes)[:1]).max()


def _rate(kernel: Matern) -> Any:
    """κ², where the spectral density is proportional to (κ² + |ω|²)^−(ν + d/2)."""
    return 2 * kernel.nu / kernel.length**2


class PairLoadings(TypeLoadings):
    """The regression at one place. That of each Fourier mode is in `FirstField.gains`."""

    pair: MaternPair

    def column(self) -> Float[Array, " 2"]:
        return jnp.stack([1.0, self.pair.covariance() / self.pair.first.scale**2])


class FirstField(Field):
    """The first type's field, with the part of the second's that it explains."""

    loadings: PairLoadings

    def gains(self) -> Float[Array, "2 mode"]:
        pair, plan = self.loadings.pair, cast(SpectralPlan, self.plan)
        gain = jnp.exp(plan.log_variances(pair.cross()) - plan.log_variances(pair.first))
        return jnp.stack([jnp.ones_like(gain), pair.covariance() * gain])

    def load(self, fields: Array, coordinates: Array) -> Float[Array, "unit site"]:
        explained = cast(SpectralPlan, self.plan).synthesise(self.gains()[1:] * coordinates)
        return jnp.concatenate([fields, explained])

    def covariances(self, origin: Points, places: Points) -> Float[Array, "type type place"]:
        pair = self.loadings.pair
        first, second, cross = (
            kernel.at(kernel.separation(origin[None], places))
            for kernel in (pair.first, pair.second, pair.cross())
        )
        cross = pair.covariance() * cross
        return jnp.array([[first, cross], [cross, second]])


class Remainder(Field):
    """The rest of the second type's field. Its kernel is the `MaternPair`."""

    kernel: Any

    def marginal(self) -> Kernel:
        return self.kernel.second

    def covariances(self, origin: Points, places: Points) -> Float[Array, "type type place"]:
        return jnp.zeros((2, 2, len(places)))  # FirstField has counted it


class BivariateMatern(Link):
    """Two types with Matérn fields, and a Matérn cross-covariance of their mean order.

    It is built mode by mode, so it always uses the spectral solver.

    Attributes:
        coherence: the correlation as a share of the greatest that the lengths and orders allow, a
            number or a prior from −1 to 1; by default uniform.
        length: the cross-covariance's, a number or a prior. By default it is tied to a geometric
            mean of the two fields', which allows a strong correlation even where they differ.
    """

    name = "matern"
    needs_spectral = True
    coherence: Parameter = None
    length: Parameter = None

    def __check_init__(self) -> None:
        parameters.check_positive(self, "length", self.length)
        if (given := self.coherence) is not None:
            prior = isinstance(given, dist.Distribution)
            extent = (
                (parameters.bounds_of(given) or 0) if prior else base.finite("coherence", given)
            )
            if np.abs(extent).max() > 1:
                raise InputError(
                    "The coherence lies from −1 to 1. Give such a number, or a prior such as "
                    "Uniform(-1, 0)."
                )

    def fields(self, context: LinkContext) -> list[Field]:
        if len(context.types) != 2:
            raise InputError(
                f"The bivariate Matérn links two types, and there are {len(context.types)}. Choose "
                'two with `types`, or use link="lmc".'
            )
        source, target = context.own_field(0, follows=False), context.own_field(1, follows=True)
        uniform = dist.Uniform(-1.0, 1.0, validate_args=False)
        coherence = base.link_parameter("coherence", self.coherence, uniform, 0.0, ())
        length = self.length
        if length is not None:
            start = np.ptp(context.sites, 0).max() / 4
            length = base.link_parameter("length", length, length, start, ())
        pair = MaternPair(_plain(source), _plain(target), coherence, length, context.sites.shape[1])
        loadings = PairLoadings(2, source.count, pair)
        first = FirstField(source.name, pair.first, loadings, private=True, follows=False)
        return [first, Remainder(target.name, pair, target.loadings, private=True)]


def _plain(field: Field) -> Matern:
    kernel = field.kernel
    if (
        not isinstance(kernel, Matern)
        or not kernel.has_spectrum
        or shape_of(kernel.length)
        or (isinstance(kernel.scale, np.ndarray) and kernel.scale == 0)
    ):
        raise InputError(
            f"The bivariate Matérn needs a flat Matern kernel with one length and some variance, "
            f'but {field.name!r} has {kernel}. Change it, or use link="lmc".'
        )
    return kernel
