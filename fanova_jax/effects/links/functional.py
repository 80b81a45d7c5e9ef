"""Links in which the targets are a function of the source (Engl 2016, section 3.1)."""

import numbers
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jaxtyping import Array, Float, Int
from scipy.special import ndtri

from fanova_jax.effects.latent.blocks import Block, Drawn, Predictor
from fanova_jax.effects.links.base import Field, Link, Setting, finite, link_parameter
from fanova_jax.effects.links.curves import Curve, Line, PSpline, random_walk_root
from fanova_jax.errors import InputError
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import Free, Parameter, Shrunk, check_positive

SOURCES = ("field", "latent", "counts")
# How far the knots reach on either side of the centre, on the log scale.
REACH = 3.0
# About how much of a target's information on a spline is left by the unknown fields.
USEFUL_SHARE = 0.3
SAMPLED = 200


class Feed(eqx.Module):
    """Adds curve(x − centre) to the targets, where x is the source at the sites `behind`.

    Attributes:
        source: one of SOURCES.
        field: the name of the source's field.
        loaded: whether the field's loadings already do all this.
        centring: weights that take a field's average, where that is to be taken off it.
        counts: the source's, and their centre where they were not observed.
        area: a typical cell's.
    """

    curve: Curve
    source: str = eqx.field(static=True)
    field: str = eqx.field(static=True)
    loaded: bool = eqx.field(static=True)
    centre: Float[np.ndarray, ""]
    centring: Float[np.ndarray, "pattern site"] | None
    counts: Float[np.ndarray, "pattern site"]
    area: Float[np.ndarray, ""]
    behind: Int[np.ndarray, " site"] | None
    lag: Float[np.ndarray, ""]

    def read(
        self, field: Float[AnyArray, "pattern site"], rows: Float[AnyArray, "row site"]
    ) -> Any:
        """x, from the source's field and the predictor."""
        x = {"field": field, "latent": rows[: len(field)], "counts": self.counts}[self.source]
        if self.centring is not None:
            x = x - (x * self.centring).sum(axis=1, keepdims=True)
        return x if self.behind is None else x[:, self.behind]

    def effect(self, x: Float[AnyArray, "pattern site"]) -> Float[AnyArray, "target_row site"]:
        return self.curve(x.ravel() - self.centre).reshape(-1, x.shape[1])


class Feeding(Block):
    """The last block that the source needs, which passes the source on to the targets."""

    feed: Feed

    def add(self, predictor: Predictor, drawn: Mapping[str, Drawn]) -> Predictor:
        cells: Array = super().add(predictor, drawn).cells
        x = self.feed.read(drawn[self.feed.field].fields, cells)
        added = jnp.concatenate([jnp.zeros(x.shape), self.feed.effect(x)])
        return predictor._replace(cells=cells + added)


class SourceField(Field):
    """A spectral field that reaches the targets through a feed, and so learns from their counts.

    Attributes:
        others: the kernel of each target's own field, or None.
        whole: whether the curve reads the whole log intensity.
    """

    feeds = True
    curve: Curve
    others: tuple[Kernel | None, ...]
    whole: bool = eqx.field(static=True)

    def sample(
        self, field: Float[Array, "pattern site"], curvature: Float[Array, "row site"]
    ) -> tuple[Float[Array, " value"], Float[Array, "target value"]]:
        """Some of the values that the curve reads at the pilot, and their shares of each target."""
        seen = curvature[: len(field)] > 0
        x = jnp.exp(field) if self.whole else field
        mean = (x * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)
        x = field - (jnp.log(mean) if self.whole else mean)
        chosen = np.unique(np.linspace(0, field.size - 1, SAMPLED).astype(int))
        shares = curvature.reshape(-1, field.size)[1:, chosen] + 1e-12
        return x.ravel()[chosen], shares / shares.sum(axis=1, keepdims=True)

    def borrowed(
        self, weights: Float[Array, "type pattern wave"], x: Array, shares: Array
    ) -> Float[Array, "pattern wave"]:
        """About the precision that the targets lend each wave. It bears on speed alone.

        A target's own field takes up what the mean slope passes on, but only part of the rest,
        which lands on other waves.
        """
        waves: Any = self.geometry
        slopes = jax.jvp(self.curve, (jnp.asarray(x),), (jnp.ones(x.shape),))[1]
        mean, square = (shares * slopes).sum(axis=1), (shares * slopes**2).sum(axis=1)
        total = jnp.zeros(weights.shape[1:])
        for index, (weight, other) in enumerate(zip(weights[1:], self.others, strict=True)):
            left = (
                1.0
                if other is None
                else 1 / (1 + weight * jnp.exp(waves.log_variances(other))[None])
            )
            total += weight * (
                mean[index] ** 2 * left + (square[index] - mean[index] ** 2) * left**0.5
            )
        return total


class FeedingSource(Feeding, SourceField):
    """A source that is passed on as soon as its field is drawn."""


class FunctionalLink(Link):
    """A target's log intensity is its trend + g(source) + its own field."""

    source: eqx.AbstractVar[str]
    lag: eqx.AbstractVar[float]
    own: eqx.AbstractVar[bool]

    def __check_init__(self) -> None:
        if self.source not in SOURCES:
            raise InputError(f"source must be one of {', '.join(SOURCES)}, not {self.source!r}.")
        if finite("lag", self.lag).shape:
            raise InputError(f"The link's lag must be one number, not {self.lag!r}.")

    def delay(self) -> float:
        return float(self.lag)

    def fields(self, setting: Setting) -> list[Field]:
        return [setting.own_field(0, follows=False), *(setting.own_fields(1) if self.own else [])]

    def centre(self, setting: Setting) -> float:
        """The source's typical value, which keeps g apart from the targets' intercepts."""
        if self.source == "latent":
            return float(np.log((setting.counts.sum() + 0.5) / setting.area.sum()))
        return float(setting.counts[setting.area > 0].mean()) if self.source == "counts" else 0.0

    def slopes(self, setting: Setting, given: Parameter) -> Any:
        spread = setting.counts[setting.area > 0].std() if self.source == "counts" else 1.0
        default = dist.Normal(0.0, 1 / (spread or 1.0), validate_args=False)
        return link_parameter("slope", given, default, 0.0, _targets(setting))

    def feeding(
        self, setting: Setting, curve: Curve, loaded: bool = False, centred: bool = False
    ) -> Feed:
        centre, area = self.centre(setting), setting.area
        return Feed(
            curve=curve,
            source=self.source,
            field=setting.types[0],
            loaded=loaded,
            centre=np.asarray(centre),
            centring=area / area.sum(axis=1, keepdims=True) if centred else None,
            counts=np.where(area > 0, setting.counts, centre),
            area=np.asarray(np.median(area[area > 0])),
            behind=setting.behind,
            lag=np.asarray(setting.lag),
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

    def fields(self, setting: Setting) -> list[Field]:
        source, *own = super().fields(setting)
        if (feed := self.feed(setting)).loaded:
            each = np.eye(len(setting.types))
            root = setting.loadings(each[0], each[:, 1:], feed.curve.slope)
            source = setting.field(source.name, source.kernel, root, follows=not own)
        return [source, *own]

    def feed(self, setting: Setting) -> Any:
        loaded = self.source == "field" and setting.behind is None
        return self.feeding(setting, Line(self.slopes(setting, self.slope)), loaded)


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
        check_positive(self, "scale", self.scale)
        if self.order not in (1, 2):
            raise InputError(f"A spline's random walk has the order 1 or 2, not {self.order!r}.")
        if not isinstance(self.intervals, numbers.Integral) or not 1 <= self.intervals <= 50:
            raise InputError(f"intervals must be from 1 to 50, not {self.intervals!r}.")
        if self.span is not None:
            span = finite("span", self.span)
            if span.shape != (2,) or span[0] >= span[1]:
                raise InputError(f"span must be (lowest, highest), not {self.span!r}.")

    def feed(self, setting: Setting) -> Any:
        centre, targets = self.centre(setting), _targets(setting)
        usual = (centre - REACH, centre + REACH)
        if self.source == "counts":
            usual = (0.0, max(1.0, setting.counts.max()))
        low, high = np.subtract(usual if self.span is None else self.span, centre)
        peaks = low + (high - low) / self.intervals * np.arange(-1, self.intervals + 2)
        typical = (low + high) / 2 + (high - low) / 7 * ndtri(np.linspace(0.005, 0.995, 100))
        if self.source == "counts":
            typical = setting.counts[setting.area > 0] - centre
        walk, variances = random_walk_root(peaks, int(self.order), typical)
        normal, half = dist.Normal(validate_args=False), dist.HalfNormal(validate_args=False)
        scale = link_parameter("scale", self.scale, half, 0.5, targets)
        weights = link_parameter("weights", None, normal, 0.0, (*targets, walk.shape[1]))
        if isinstance(scale, Free):
            information = USEFUL_SHARE * np.multiply.outer(setting.totals[1:], variances)
            information = information.reshape(weights.start.shape)
            weights = Shrunk(weights.name, weights.prior, weights.start, scale.name, information)
        slope = self.slopes(setting, None if self.order == 2 else 0.0)
        curve = PSpline(slope, scale, weights, peaks, walk)
        return self.feeding(setting, curve, centred=self.source == "field")


def _targets(setting: Setting) -> tuple[int, ...]:
    """The shape of a parameter that each target has: one number if there is one target."""
    return () if len(setting.types) == 2 else (len(setting.types) - 1,)
