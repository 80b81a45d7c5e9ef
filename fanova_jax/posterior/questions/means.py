"""Marginal means and their contrasts, on the link scale, on the response's, or as ratios."""

from collections.abc import Callable, Sequence
from typing import Any

import xarray as xr

from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.design.transforms import TRANSFORMS
from fanova_jax.errors import InputError
from fanova_jax.labels import choices, label_key
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import column_dimension
from fanova_jax.posterior.questions.averaging import At, Averaging, Margin, is_list, positions

# From a margin to its labelled means on the link scale: the draws', or those of the data alone.
Means = Callable[[Averaging], xr.DataArray]

SCALES = ("link", "response", "ratio")


def drawn_means(averaging: Averaging) -> xr.DataArray:
    return averaging.labelled(averaging.means())


def check_scale(scale: str, known: Sequence[str] = SCALES) -> None:
    if scale not in known:
        *others, last = (f'"{name}"' for name in known)
        raise InputError(f"scale must be {', '.join(others)} or {last}, not {scale!r}.")


def on_scale(draws: Draws, means: xr.DataArray, scale: str) -> xr.DataArray:
    """Means on the link scale, or else through the inverse of the transform or the link."""
    function = draws.layout.transform or draws.link
    if scale == "link" or function == "identity":
        return means
    return means.copy(data=TRANSFORMS[function].inverse(means.to_numpy()))


def scale_name(draws: Draws, scale: str = "link") -> str:
    """What is measured on a scale, such as "log count"."""
    layout, link = draws.layout, draws.link
    response = "intensity" if draws.has_points else layout.response
    if scale == "link":
        return response if link == "identity" else f"{link} {response}"
    if link == "logit":
        return f"proportion ({response})"
    if link == "log" and layout.offset.any() and not draws.has_points:
        return f"{response} / exp(offset)"
    return layout.column if layout.transform else response


def marginal_mean(
    draws: Draws, factors: Sequence[str], at: At, scale: str, means: Means = drawn_means
) -> xr.DataArray:
    check_scale(scale, SCALES[:2])
    found = means(Averaging(draws, Margin.of(draws.layout, factors, at)))
    return on_scale(draws, found, scale).rename(scale_name(draws, scale))


def contrast(draws: Draws, factor: str, a: Any, b: Any, at: At, scale: str) -> xr.DataArray:
    """Without `at` and on the link scale, of the main effect; else of the marginal means."""
    if at is not None or scale != "link":
        return mean_contrast(draws, factor, a, b, at, scale)
    term = main_effect(draws.layout, factor)
    effect, dimension = draws.effects[term.name], column_dimension(factor)
    sides = (effect.isel({dimension: positions(draws.layout, factor, x)}) for x in (a, b))
    first, second = (_average(side, dimension) for side in sides)
    return _where_both_exist(first - second, factor, a, b).rename(contrast_name(a, b))


def mean_contrast(
    draws: Draws, factor: str, a: Any, b: Any, at: At, scale: str, means: Means = drawn_means
) -> xr.DataArray:
    check_scale(scale)
    margins = contrast_margins(draws.layout, factor, a, b, at)
    first, second = (on_scale(draws, means(Averaging(draws, side)), scale) for side in margins)
    if means is not drawn_means:  # the data may lack a cell, or hold a zero
        return first / second.where(second > 0) if scale == "ratio" else first - second
    result = positive(first) / positive(second) if scale == "ratio" else first - second
    return _where_both_exist(result, factor, a, b).rename(contrast_name(a, b, scale))


def contrast_margins(layout: Layout, factor: str, a: Any, b: Any, at: At) -> list[Margin]:
    margin = Margin.of(layout, [factor], at)
    if factor in margin.chosen:
        raise InputError(f"{factor!r} is the factor compared, so `at` cannot fix it. Leave it out.")
    return [margin.side(factor, positions(layout, factor, levels)) for levels in (a, b)]


def main_effect(layout: Layout, factor: str) -> TermSpec:
    main = {
        inner[0]: term
        for term in reversed(layout.plain_terms)
        if len(inner := [name for name in term.factors if name not in term.outer]) == 1
    }
    if factor not in main:
        raise InputError(
            f"{factor!r} is not a factor with an effect of its own. "
            + choices(factor, reversed(main))
        )
    return main[factor]


def positive(means: xr.DataArray) -> xr.DataArray:
    if (means.to_numpy() <= 0).any():
        raise InputError(
            "A ratio needs means above zero, and some draws of these are not. Compare them as "
            'differences, with scale="response", or fit the log of the response.'
        )
    return means


def contrast_name(a: Any, b: Any, scale: str = "link") -> str:
    first, second = (side_name(x) if is_list(x) else x for x in (a, b))
    return f"{first} {'/' if scale == 'ratio' else '−'} {second}"


def side_name(levels: Any) -> str:
    names = [label_key(level) for level in (levels if is_list(levels) else [levels])]
    return f"mean({', '.join(names)})" if len(names) > 1 else names[0]


def _average(side: xr.DataArray, dimension: str) -> xr.DataArray:
    """Over those levels that exist, which for a nested factor differ by outer level."""
    if side.sizes[dimension] == 1:
        return side.isel({dimension: 0}, drop=True)
    return side.sum(dimension, min_count=1) / side.count(dimension)


def _where_both_exist(result: xr.DataArray, factor: str, a: Any, b: Any) -> xr.DataArray:
    others = result.dims[2:-1]
    for dimension in others:
        result = result.dropna(dimension, how="all")
    if result.size == 0:
        raise InputError(
            f"Levels {a!r} and {b!r} of {factor!r} never share a level of "
            f"{', '.join(map(repr, others))}. Compare them through cell_mean()."
        )
    return result
