"""The slope, area, peak and onset of any curves of draws, found draw by draw."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any, Literal

import numpy as np
import xarray as xr
from jaxtyping import Bool, Float, Int
from scipy.special import ndtr

from fanova_jax.errors import InputError, warn
from fanova_jax.posterior.bands import check_draws
from fanova_jax.posterior.chunks import chunks
from fanova_jax.posterior.labels import SAMPLE, free_name
from fanova_jax.posterior.questions.axis import Abscissa, domain_of
from fanova_jax.posterior.questions.smoothing import smoothed
from fanova_jax.posterior.words import counted

Curves = Float[np.ndarray, "curve site"]
Found = Float[np.ndarray, "curve 3"]
Places = Float[np.ndarray, " place"]

NEVER, AT_START, AT_END, SMOOTHED, RISES = "never", "at_start", "at_end", "smoothed", "rises"
# The attribute that says what a height or a place is of.
QUANTITY = "quantity"
# A fit's curves are smoothed if their jitter moves a feature's median by so many of its sds.
MATERIAL = 0.5
# Sites are erratic if there are many, and some gap is this many times its neighbour.
MANY_SITES, ERRATIC = 50, 10
# Their slopes are taken over at least this share of the domain on each side.
LEAST_STEP = 1 / 200
# A parabola through sites that are spaced more unevenly than this would overshoot.
MOST_LOPSIDED = 2


def derivative(
    draws: xr.DataArray,
    *,
    smooth: bool = False,
    over: str | None = None,
    period: float | None = None,
) -> xr.DataArray:
    """Draws of the slope at each site, for one unit of the domain, or for a day if it has dates.

    It is that of the parabola through the site and its two neighbours. Where sites fall
    erratically, as people's own visits do, the neighbours are at least 1/200 of the domain away.

    Args:
        draws: any curves with dimensions "chain" and "draw", such as `fit.marginal_mean("sex")`.
        smooth: first take the jitter out of the draws, which noisy data at close sites need.
        over: the dimension of the domain. By default it is the fit's, or else the last.
        period: the length after which the domain wraps round. A fit's own is known.
    """
    axis, ordered, curves = _curves(draws, over, period)
    sites, weights = _stencils(axis)
    curves = _smoothed(axis, ordered)[0] if smooth else curves
    sites, weights = axis.site[sites][:, axis.rank], weights[:, axis.rank]

    def slopes(some: Curves) -> Curves:
        return np.einsum("ckp,kp->cp", some[:, sites], weights)

    values = _by_pieces(lambda part: slopes(curves[part]), curves).reshape(ordered.shape)
    result = xr.DataArray(values, ordered.coords, ordered.dims).transpose(*draws.dims)
    return result.rename(f"slope of {draws.name}" if draws.name else "slope")


def area(
    draws: xr.DataArray,
    *,
    between: tuple[Any, Any] | None = None,
    over: str | None = None,
    period: float | None = None,
) -> xr.DataArray:
    """Draws of the integral, by the trapezoid rule. What lies below zero counts as negative.

    Args:
        draws, over, period: as for `derivative`.
        between: two places, which need not be sites. By default it runs from the first site to the
            last, or once round a circle. On a circle (11, 2) passes the seam.
    """
    axis, ordered, curves = _curves(draws, over, period)
    stretch = axis.stretch(between)
    halves = np.diff(stretch.x) / 2
    weights = np.r_[halves, 0] + np.r_[0, halves]
    values = _by_pieces(lambda part: stretch.read(curves[part]) @ weights, curves)
    return _for_each_curve(ordered, values).rename("area")


def peak(
    draws: xr.DataArray,
    *,
    lowest: bool = False,
    between: tuple[Any, Any] | None = None,
    smooth: bool | None = None,
    over: str | None = None,
    period: float | None = None,
) -> xr.Dataset:
    """Draws of the maximum's `height` and of its `place`.

    It is the top of the parabola through the highest site and its neighbours, so it may lie between
    sites. The coordinate `at_end` is the share of draws that are highest at an end, and so have no
    peak within. On a circle, places run on past the seam, so that near ones stay near.

    Args:
        draws, over, period: as for `derivative`.
        lowest: find the minimum.
        between: as for `area`.
        smooth: whether to take the jitter out of the draws first. By default that is done, with a
            warning, to those of a fit's curves whose jitter would move the answer by half its sd.
            The coordinate `smoothed` is the width used, or zero.
    """
    found = find_peak(draws, lowest, between, smooth, over, period)
    _announce(found, smooth, "peak")
    return found


def find_peak(
    draws: xr.DataArray,
    lowest: bool,
    between: tuple[Any, Any] | None,
    smooth: bool | None,
    over: str | None = None,
    period: float | None = None,
) -> xr.Dataset:
    """`peak`, without its warning."""
    axis, ordered, _ = _curves(draws, over, period)
    stretch, sign = axis.stretch(between), -1 if lowest else 1
    circle = axis.period if between is None else None

    def tops(curves: Curves, part: slice) -> Found:
        return _top(stretch.x, sign * stretch.read(curves[part]), circle)

    (height, place, at_end), widths = _measured(tops, axis, ordered, smooth)
    if axis.period:
        place = _gathered(place, axis.x[0], axis.period)
    found = {"height": sign * height, "place": place.copy(data=axis.labelled(place.to_numpy()))}
    for values, quantity in zip(found.values(), (draws.name, axis.name), strict=True):
        values.attrs = {QUANTITY: str(quantity)} if quantity else {}
    variables = {free_name(name, height.coords): x for name, x in found.items()}
    return xr.Dataset(variables).assign_coords(_shares(height, {AT_END: at_end}) | widths)


def onset(
    draws: xr.DataArray,
    level: float | xr.DataArray,
    *,
    direction: Literal["up", "down"] | None = None,
    between: tuple[Any, Any] | None = None,
    smooth: bool | None = None,
    over: str | None = None,
    period: float | None = None,
) -> xr.DataArray:
    """Draws of the place where a curve first reaches `level`, along straight lines between sites.

    A draw that never does is NaN, and the coordinate `never` is the share of those. One that starts
    past the level has the first place, and `at_start` is their share.

    Args:
        draws, over, period: as for `derivative`.
        level: a number, or one for each curve or draw, such as `fj.peak(draws)["height"] / 2`.
        direction: whether the curve is to rise or to fall to it. By default a curve rises if most
            of its draws start below the level, and the coordinate `rises` says which it did. One
            that mostly starts past the level has to leave it first.
        between: as for `area`.
        smooth: as for `peak`.
    """
    check_direction(direction)
    found = find_onset(draws, level, direction, between, smooth, over, period)
    _announce(found, smooth, "onset")
    return found


def check_direction(direction: str | None) -> None:
    if direction not in (None, "up", "down"):
        raise InputError(f"direction must be 'up' or 'down', not {direction!r}.")


def find_onset(
    draws: xr.DataArray,
    level: float | xr.DataArray,
    direction: str | xr.DataArray | None,
    between: tuple[Any, Any] | None,
    smooth: bool | None,
    over: str | None = None,
    period: float | None = None,
) -> xr.DataArray:
    """`onset`, without its warning. `direction` may be whether each curve rises."""
    axis, ordered, curves = _curves(draws, over, period)
    stretch = axis.stretch(between)
    start = _for_each_curve(ordered, _by_pieces(lambda at: stretch.read(curves[at])[:, 0], curves))
    levels = _for_each_curve(ordered, _levels(level, start))
    rises = below = (start <= levels).mean(SAMPLE) >= 0.5
    if direction is not None:
        rises = below.copy(
            data=np.broadcast_to(
                direction == "up" if isinstance(direction, str) else direction, below.shape
            )
        )
    signs, leaves = (
        np.broadcast_to(x, start.shape).reshape(-1, 1) for x in (2.0 * rises - 1, rises != below)
    )
    heights = levels.to_numpy().reshape(-1, 1)

    def crossings(curves: Curves, part: slice) -> Found:
        excess = signs[part] * (stretch.read(curves[part]) - heights[part])
        return _first_crossing(stretch.x, excess, leaves[part])

    (place, never, at_start), widths = _measured(crossings, axis, ordered, smooth)
    shares = _shares(place, {NEVER: never, AT_START: at_start}) | widths
    shares[free_name(RISES, place.dims)] = rises.variable
    return place.copy(data=axis.labelled(place.to_numpy())).assign_coords(shares).rename("onset")


def _curves(
    draws: xr.DataArray, over: str | None, period: float | None
) -> tuple[Abscissa, xr.DataArray, Curves]:
    """The axis, the draws with that last, and their values with a row for each draw of a curve."""
    check_draws(draws)
    axis = Abscissa.of(draws, over, period)
    ordered = draws.transpose(*SAMPLE, ..., axis.dimension)
    return axis, ordered, ordered.to_numpy().reshape(-1, len(axis.labels))


def _smoothed(axis: Abscissa, ordered: xr.DataArray) -> tuple[Curves, np.ndarray]:
    count, sites = ordered.shape[0] * ordered.shape[1], ordered.shape[-1]
    values, widths = smoothed(axis, ordered.to_numpy().reshape(count, -1, sites))
    return values.reshape(-1, sites), widths


def _measured(
    measure: Callable[[Curves, slice], Found],
    axis: Abscissa,
    ordered: xr.DataArray,
    smooth: bool | None,
) -> tuple[list[xr.DataArray], dict[str, xr.Variable]]:
    """Each of the three numbers, and how each curve was smoothed. The first decides that."""

    def of(curves: Curves) -> Float[np.ndarray, "sample curve 3"]:
        found = _by_pieces(partial(measure, curves), curves)
        return found.reshape(ordered.shape[0] * ordered.shape[1], -1, 3)

    found = of(ordered.to_numpy().reshape(-1, ordered.shape[-1]))
    widths = np.zeros(found.shape[1])
    if smooth or (smooth is None and domain_of(ordered) == axis.dimension):
        curves, widths = _smoothed(axis, ordered)
        calm = of(curves)
        widths = widths if smooth else widths * _is_moved(found[..., 0], calm[..., 0])
        found = np.where(widths[:, None] > 0, calm, found)
    numbers = [_for_each_curve(ordered, found[..., index]) for index in range(3)]
    used = xr.Variable(ordered.dims[2:-1], widths.reshape(ordered.shape[2:-1]))
    return numbers, {free_name(SMOOTHED, ordered.dims): used}


def _is_moved(
    plain: Float[np.ndarray, "sample curve"], calm: Float[np.ndarray, "sample curve"]
) -> Bool[np.ndarray, " curve"]:
    """By ranks, which suit a skewed feature, and one that never comes."""
    plain, calm = (np.where(np.isnan(x), np.inf, x) for x in (plain, calm))
    middle = np.sort(plain, axis=0)[len(plain) // 2]
    rank = (calm < middle).mean(axis=0) + (calm == middle).mean(axis=0) / 2
    own = (plain < middle).mean(axis=0) + (plain == middle).mean(axis=0) / 2
    return np.abs(rank - own) > ndtr(MATERIAL) - 0.5


def _announce(found: xr.DataArray | xr.Dataset, smooth: bool | None, name: str) -> None:
    widths = found[free_name(SMOOTHED, found.dims)].to_numpy()
    if smooth is None and widths.any():
        warn(
            f"The draws of {np.count_nonzero(widths)} of {counted(widths.size, 'curve')} were "
            f"smoothed, with a width of up to {widths.max():.3g}, since their jitter from site to "
            f"site would bias the {name}. smooth=True does so without this notice, and "
            "smooth=False takes the draws as they are.",
            stacklevel=3,
        )


def _by_pieces(function: Callable[[slice], np.ndarray], curves: Curves) -> np.ndarray:
    return np.concatenate([function(part) for part in chunks(*curves.shape)])


def _for_each_curve(ordered: xr.DataArray, values: Float[np.ndarray, " curve"]) -> xr.DataArray:
    coords = {name: x for name, x in ordered.coords.items() if ordered.dims[-1] not in x.dims}
    return xr.DataArray(values.reshape(ordered.shape[:-1]), coords, ordered.dims[:-1])


def _shares(like: xr.DataArray, events: dict[str, xr.DataArray]) -> dict[str, xr.Variable]:
    return {free_name(k, like.dims): x.variable.mean(SAMPLE) for k, x in events.items()}


def _levels(level: Any, like: xr.DataArray) -> Float[np.ndarray, " curve"]:
    if isinstance(level, xr.DataArray) and set(level.dims) <= set(like.dims):
        spread = level.reindex_like(like).variable.set_dims(like.sizes).transpose(*like.dims)
        return spread.to_numpy().astype(float).ravel()
    if not isinstance(level, Real) or not np.isfinite(float(level)):
        raise InputError(
            "level must be one finite number, or a DataArray with one for each curve or draw. To "
            "compare with a function, subtract it from the draws."
        )
    return np.full(like.size, float(level))


def _stencils(axis: Abscissa) -> tuple[Int[np.ndarray, "3 place"], Float[np.ndarray, "3 place"]]:
    """Three places for each, and the weights of their values in its slope."""
    x, count = axis.x, len(axis.x)
    gaps = np.diff(axis.stretch().x)
    if count == 2:
        weights = np.array([[-1.0], [1.0]]).repeat(2, 1) / gaps[0] * (not axis.period)
        return np.array([[0, 0], [1, 1]]), weights
    erratic = count >= MANY_SITES and np.abs(np.diff(np.log(gaps))).max() > np.log(ERRATIC)
    step = erratic * LEAST_STEP * gaps.sum()
    line = np.r_[x - axis.period, x, x + axis.period] if axis.period else x

    def beside(at: np.ndarray, side: int) -> np.ndarray:
        if side < 0:
            return np.searchsorted(line, line[at] - step) - 1
        return np.searchsorted(line, line[at] + step, side="right")

    middle = np.arange(count) + (count if axis.period else 0)
    # An end takes the parabola of the first place that has neighbours on both sides.
    inner = np.flatnonzero((line - step > line[0]) & (line + step < line[-1]))
    middle = middle.clip(*inner[[0, -1]]) if len(inner) else np.full(count, count // 2)
    three = np.stack([beside(middle, -1), middle, beside(middle, 1)]).clip(0, len(line) - 1)
    own, one, other = (np.roll(line[three], shift, axis=0) - x for shift in range(3))
    return three % count, -(one + other) / ((own - one) * (own - other))


def _top(x: Places, curves: Curves, period: float | None) -> Found:
    """Each one's greatest height, its place, and whether that is an end."""
    best = np.argmax(curves[:, :-1] if period else curves, axis=1)
    if period:  # the last place is the first again
        x, curves, best = np.r_[x[-2] - period, x], np.c_[curves[:, -2], curves], best + 1
    rows, ends = np.arange(len(curves)), (best == 0) | (best == len(x) - 1)
    height = curves[rows, best]
    sides = np.clip([best - 1, best + 1], 0, len(x) - 1)
    steps = np.where(ends, [[-1], [1]], x[sides] - x[best])
    rise, fall = np.where(ends, 0, (curves[rows, sides] - height) / steps)
    back, on = np.minimum(np.abs(steps), MOST_LOPSIDED * np.abs(steps[::-1]))
    curvature = (fall - rise) / (back + on)
    slope = rise + curvature * back
    shift = np.divide(slope, -2 * curvature, np.zeros_like(slope), where=curvature < 0)
    tops = np.column_stack([height + slope * shift / 2, x[best] + shift, ends])
    return np.where(np.isnan(curves).any(axis=1, keepdims=True), np.nan, tops)


def _first_crossing(x: Places, excess: Curves, leaves: Bool[np.ndarray, "curve 1"]) -> Found:
    """Where each first reaches zero, whether it never does, and whether it starts there.

    For one that `leaves`, a start at or past zero does not count.
    """
    reached = excess >= 0
    reached &= ~(leaves & np.logical_and.accumulate(reached, axis=1))
    rows, after = np.arange(len(excess)), np.argmax(reached, axis=1)
    before = np.maximum(after - 1, 0)
    short, past = -excess[rows, before], excess[rows, after]
    share = np.divide(short, short + past, np.zeros(len(rows)), where=after > 0)
    never = ~reached.any(axis=1)
    place = np.where(never, np.nan, x[before] + share * (x[after] - x[before]))
    found = np.column_stack([place, never, excess[:, 0] >= 0])
    return np.where(np.isnan(excess).any(axis=1, keepdims=True), np.nan, found)


def _gathered(places: xr.DataArray, start: float, period: float) -> xr.DataArray:
    """Moved by whole turns, so that a curve's draws lie together, and the curves do too."""
    turns = np.exp(2j * np.pi * (places.to_numpy() - start) / period).mean(axis=(0, 1))
    own, common = (
        start + np.angle(z) / (2 * np.pi) % 1 * period for z in (turns, np.nansum(turns))
    )
    if np.fmax.reduce(own, axis=None) - np.fmin.reduce(own, axis=None) > period / 2:
        own = nearest_turn(own, common, period)
    return places.copy(data=nearest_turn(places.to_numpy(), own, period))


def nearest_turn(places: np.ndarray, centre: Any, period: float) -> np.ndarray:
    """The same places on a circle, within half a turn of `centre`."""
    return np.asarray(centre + (places - centre + period / 2) % period - period / 2)
