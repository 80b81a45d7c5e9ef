"""Credible bands, intervals and excursion sets for any function of the draws.

A region that is tuned on the draws fits them better than it fits the posterior, and over thousands
of sites the gap is large. So each draw is judged against the region that the others would give.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from numbers import Real
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.errors import InputError
from fanova_jax.posterior.chunks import chunks, on_threads
from fanova_jax.posterior.labels import SAMPLE

Dimensions = str | Sequence[Hashable] | None
Sample = Float[np.ndarray, "sample entry"]

_OUTWARD = np.array([[-1.0], [1.0]])
COLUMNS = ("mean", "sd", "lower", "upper", "hdi_lower", "hdi_upper")


class Entries(NamedTuple):
    """Draws too many to hold, such as those of all pairs. `take` makes those of some entries."""

    take: Callable[[slice], Sample]
    draws: int
    size: int


def band(
    draws: xr.DataArray,
    prob: float = 0.95,
    simultaneous: bool = True,
    *,
    method: Literal["scaled", "additive"] = "scaled",
    over: Dimensions = None,
) -> xr.Dataset:
    """The posterior `mean`, and limits `lower` and `upper` that hold with probability `prob`.

    The pointwise band is the equal-tailed interval (l, u). The simultaneous band widens it until it
    holds whole draws. With m the median, "scaled" gives (l − s (m − l), u + t (u − m)), where s and
    t leave out equally many draws on each side, so the band follows spread and skew. "additive" is
    (l − e, u + e), after Kaufman and Sain (2010). If no draw has some sign, neither has the band.

    Args:
        draws: any array with dimensions "chain" and "draw". An entry with a NaN gives NaN.
        prob: the probability that the band holds.
        simultaneous: whether it holds for all entries at once, or for each by itself.
        method: how a simultaneous band is widened.
        over: the dimensions over which it holds at once, by default all. `over="month"` gives each
            level a band of its own.
    """
    check_draws(draws, prob)
    if method not in ("scaled", "additive"):
        raise InputError(f"method must be 'scaled' or 'additive', not {method!r}.")
    limits = partial(_limits, prob=prob, method=method if simultaneous else None)
    names = ("mean", "lower", "upper")
    results = _jointly(limits, draws, over if simultaneous else None)[:3]
    attrs = {"prob": prob, "kind": "simultaneous" if simultaneous else "pointwise"}
    return xr.Dataset(dict(zip(names, results, strict=True)), attrs=attrs)


def both_bands(draws: xr.DataArray, prob: float) -> dict[str, list[xr.DataArray]]:
    """The lower and upper limits of each kind of `band`, from one pass over the draws."""
    check_draws(draws, prob)
    limits = _jointly(partial(_limits, prob=prob, method="scaled"), draws, None)
    return {"pointwise": limits[3:], "simultaneous": limits[1:3]}


def excursion(
    draws: xr.DataArray, level: float = 0, prob: float = 0.95, *, over: Dimensions = None
) -> xr.DataArray:
    """+1 or −1 where the function is above or below `level`, all at once with probability `prob`.

    Entries join in order of their marginal probability for as long as their signs hold jointly
    (Bolin and Lindgren 2015). The rest, and entries with a NaN, are 0. `over` is as for `band`.
    """
    check_draws(draws, prob)
    if not isinstance(level, Real) or not np.isfinite(float(level)):
        raise InputError(
            "level must be one finite number. To compare with a function, subtract it from the "
            "draws."
        )
    (signs,) = _jointly(partial(_signs, level=level, prob=prob), draws, over)
    return signs.rename("excursion")


def check_draws(draws: xr.DataArray, prob: float = 0.95) -> None:
    if not isinstance(draws, xr.DataArray) or not set(SAMPLE) <= set(draws.dims):
        raise InputError(
            "draws must be one DataArray with dimensions 'chain' and 'draw', such as "
            "fit.effect(term) or fit.hyperparameters[name]."
        )
    if draws.sizes["chain"] * draws.sizes["draw"] < 2 or draws.size == 0:
        raise InputError(f"draws needs two draws and one entry, but has sizes {dict(draws.sizes)}.")
    check_prob(prob)


def check_prob(prob: float) -> None:
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise InputError(f"prob must lie between 0 and 1, such as 0.95, not {prob!r}.")


def _jointly(
    summarise: Callable[[Sample], np.ndarray], draws: xr.DataArray, over: Dimensions
) -> list[xr.DataArray]:
    """Apply (sample, entry) → (result, entry) to each group of entries that is judged together."""
    dims = [dim for dim in draws.dims if dim not in SAMPLE]
    named = dims if over is None else [over] if isinstance(over, str) else list(over)
    if not set(named) <= set(dims):
        raise InputError(f"over must name dimensions among {dims}, not {over!r}.")
    apart = [dim for dim in dims if dim not in named]
    order = apart + [dim for dim in dims if dim in named]
    values = draws.transpose(*SAMPLE, *order).to_numpy()
    groups = int(np.prod([draws.sizes[dim] for dim in apart]))
    grouped = values.reshape(values.shape[0] * values.shape[1], groups, -1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        results = np.stack([summarise(grouped[:, group]) for group in range(groups)], axis=1)
    coords = {k: c.variable for k, c in draws.coords.items() if not set(SAMPLE) & set(c.dims)}
    return [
        xr.DataArray(result.reshape(values.shape[2:]), coords, order).transpose(*dims)
        for result in results
    ]


def _allowed(count: int, prob: float) -> int:
    """How many of `count` draws a region of probability `prob` may leave out."""
    return int(count * (1 - prob) + 1e-9)


def _at_rank(ordered: Float[np.ndarray, "entry sample"], rank: float) -> np.ndarray:
    below, above = ordered[:, int(np.floor(rank))], ordered[:, int(np.ceil(rank))]
    return np.where(below == above, below, below + rank % 1 * (above - below))


def is_mirrored(values: Sample) -> bool:
    """Whether the entries' second half is minus the first, as for a factor of two levels."""
    if values.shape[1] % 2 or not np.issubdtype(values.dtype, np.floating):
        return False
    first, second = np.split(values, 2, axis=1)
    rounding = 100 * np.finfo(values.dtype).eps
    return all(
        np.abs(first[part] + second[part]).max() < rounding * np.abs(first[part]).max()
        for part in chunks(*values.shape)
    )


def _limits(values: Sample, prob: float, method: str | None) -> Float[np.ndarray, "5 entry"]:
    if method is not None and is_mirrored(values):
        # Else each side would hold both tails of a skewed draw, and widen the long one too little.
        first = _limits(values[:, : values.shape[1] // 2], prob, method)
        return with_mirror(first)
    return entry_limits(Entries(lambda part: values[:, part], *values.shape), prob, method)


def with_mirror(limits: Float[np.ndarray, "5 half"]) -> Float[np.ndarray, "5 entry"]:
    """`entry_limits` of some entries, and then of their negatives."""
    return np.hstack([limits, -limits[[0, 2, 1, 4, 3]]])


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def entry_limits(
    entries: Entries, prob: float, method: str | None = "scaled"
) -> Float[np.ndarray, "5 entry"]:
    """The mean, the two limits, pointwise if there is no `method`, and the pointwise limits."""
    take, count, size = entries
    tail, middle = (count - 1) * (1 - prob) / 2, (count - 1) / 2
    mean, (limits, pointwise, widths, extremes) = np.empty(size), np.zeros((4, 2, size))

    def fill(part: slice) -> Float[np.ndarray, "2 sample"]:
        """Gives how far each draw passes each limit, in widths."""
        reach = np.full((2, count), -np.inf)
        block = np.array(take(part).T, dtype=float, order="C")
        ordered = np.sort(block, axis=1)
        ordered[np.isnan(ordered[:, -1])] = np.nan
        low, high = extremes[:, part] = ordered[:, 0], ordered[:, -1]
        mean[part] = np.clip(block.mean(1), low, high)
        limits[:, part] = _at_rank(ordered, tail), _at_rank(ordered, count - 1 - tail)
        pointwise[:, part] = limits[:, part]
        if method is None:
            return reach
        # Without a draw from its own tail, a quantile lies one rank further in.
        inward = min(tail + 1, middle)
        inner = np.stack([_at_rank(ordered, inward), _at_rank(ordered, count - 1 - inward)])
        varies = high - low > 1e-14 * np.minimum(np.abs(low), np.abs(high))
        width = inner_width = np.ones_like(inner)
        if method == "scaled":
            median = _at_rank(ordered, middle)
            width, inner_width = np.abs(limits[:, part] - median), np.abs(inner - median)
            if (tied := varies & (inner_width == 0)).any():  # as when most of a count is zero
                width, inner_width = np.where(tied, block.std(1), (width, inner_width))
        widths[:, part] = np.where(varies, width, 0)
        limits[:, part] = np.where(varies, limits[:, part], (low, high))
        for side, slope in enumerate(np.where(varies, _OUTWARD / inner_width, np.nan)):
            np.subtract(block, inner[side, :, None], out=ordered)
            ordered *= slope[:, None]
            reach[side] = np.fmax(reach[side], np.fmax.reduce(ordered, axis=0))
        return reach

    reach = np.max(on_threads(fill, chunks(size, count)), axis=0)
    if method is not None:
        widening = _widening(reach, prob, shared=method == "additive")
        limits += _OUTWARD * np.where(widths > 0, widening[:, None] * widths, 0)
        if not (extremes < 0).any():
            limits = np.maximum(limits, 0)
        if not (extremes > 0).any():
            limits = np.minimum(limits, 0)
    return np.vstack([mean, limits, pointwise])


def _widening(reach: Float[np.ndarray, "2 sample"], prob: float, shared: bool) -> np.ndarray:
    """The least widening of the two sides that holds a new draw with probability `prob`."""
    if shared:
        reach = reach.max(0, keepdims=True)
    count = reach.shape[1]
    descending = -np.sort(-reach, axis=1)
    ranks = np.argsort(np.argsort(-reach, axis=1), axis=1)
    # The draw that sets a limit counts as left out, since a new draw passes it as often as not.
    touched = np.cumsum(np.bincount(ranks.min(0), minlength=count))
    depth = int(np.searchsorted(touched, _allowed(count + 1, prob), side="right")) - 1
    return np.broadcast_to(np.maximum(descending[:, max(depth, 0)], 0), 2)


def _signs(values: Sample, level: float, prob: float) -> Int[np.ndarray, "1 entry"]:
    count, size = values.shape
    allowed = _allowed(count, prob)
    signs, doubt = np.zeros(size, np.int8), np.full(size, np.inf)

    def fill(part: slice) -> Float[np.ndarray, " sample"]:
        """Gives the doubt of the least doubtful entry that each draw gets wrong."""
        first_failure = np.full(count, np.inf)
        block = np.subtract(values[:, part], level, dtype=float)
        signs[part] = np.where((block > 0).sum(0) >= (block < 0).sum(0), 1, -1)
        block *= signs[part]
        wrong = block <= 0
        failures = wrong.sum(0)
        total, squares = block.sum(0), np.einsum("se,se->e", block, block)
        possible = (failures <= allowed) & ~np.isnan(total)
        doubt[part] = np.where(possible, _doubt(failures, total, squares, count), np.inf)
        draw, entry = np.nonzero(wrong & possible)
        value = block[draw, entry]
        without = failures[entry] - 1, total[entry] - value, squares[entry] - value**2
        others = _doubt(*without, count - 1)
        np.minimum.at(first_failure, draw, others)
        return first_failure

    limit = np.sort(np.min(on_threads(fill, chunks(size, count)), axis=0))[min(allowed, count - 1)]
    return (signs * (doubt < limit))[None]


def _doubt(failures: np.ndarray, total: np.ndarray, squares: np.ndarray, count: int) -> np.ndarray:
    """The number of draws of the wrong sign, plus a fraction that breaks ties by mean over sd."""
    return failures + np.nan_to_num(0.49 * (1 - total / np.sqrt(count * squares)))


def highest_density(draws: Float[np.ndarray, " sample"], prob: float) -> tuple[float, float]:
    """The shortest interval that holds the share `prob` of the draws (Chen and Shao 1999)."""
    ordered = np.sort(draws)
    inside = max(1, int(np.ceil(prob * len(ordered) - 1e-9)))
    start = int(np.argmin(ordered[inside - 1 :] - ordered[: len(ordered) - inside + 1]))
    return ordered[start], ordered[start + inside - 1]


def parameter_table(parameters: xr.Dataset, prob: float) -> pd.DataFrame:
    """A row for each entry that varies, such as "link.slope" or "trend.Intercept[oak]"."""
    rows = {}
    for name, variable in parameters.items():
        limits, values = band(variable, prob, simultaneous=False), variable.to_numpy()
        for index in np.ndindex(values.shape[2:]):
            draws = values[(..., *index)].ravel()
            if index and np.ptp(draws) == 0:
                continue
            places = zip(variable.dims[2:], index, strict=True)
            labels = [variable[d].values[i] if d in variable.coords else i + 1 for d, i in places]
            label = f"{name}[{', '.join(map(str, labels))}]" if index else name
            tails = [limits[end].to_numpy()[index] for end in ("lower", "upper")]
            rows[label] = [draws.mean(), draws.std(ddof=1), *tails, *highest_density(draws, prob)]
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(COLUMNS))
    return table.rename_axis("parameter")
