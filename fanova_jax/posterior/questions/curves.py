"""The functions that a question asks for, each with its name and its plain counterpart."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import SAMPLE
from fanova_jax.posterior.questions import means
from fanova_jax.posterior.questions.averaging import At, as_conditions, fixed_factors
from fanova_jax.posterior.questions.axis import Abscissa
from fanova_jax.posterior.questions.features import derivative
from fanova_jax.posterior.questions.plain import plain_means


class Estimated(NamedTuple):
    """Draws (chain, draw, *factors, site), and the same from plain means where the data allow.

    Attributes:
        label: what is measured, and in what.
        neutral: the value that means no difference or no change, if there is one.
        linked: draws on the scale that suits bands and findings, and the way back from it, if the
            scale shown is another. So a ratio's band suits its inverse, and a share's ends at 1.
    """

    title: str
    label: str
    draws: xr.DataArray
    raw: xr.DataArray
    neutral: float | None = None
    linked: tuple[xr.DataArray, Callable[[Any], Any]] | None = None

    @property
    def phrase(self) -> str:
        """The title of means or of a contrast, within a sentence."""
        if self.neutral is None:
            return f"the {self.title[0].lower()}{self.title[1:]}"
        return f"the contrast in {self.title}"

    def raw_draws(self) -> xr.DataArray:
        """The plain means as two equal draws, which any function of draws will take."""
        return self.raw.expand_dims(dict(zip(SAMPLE, (1, 2), strict=True)))

    def slope(self, smooth: bool | None) -> "Estimated":
        """With None, it is smoothed if that halves its typical sd."""
        axis, slopes = Abscissa.of(self.draws), derivative(self.draws, smooth=bool(smooth))
        if smooth is None:
            calm = derivative(self.draws, smooth=True)
            smooth = bool(
                2 * calm.std(SAMPLE, skipna=False).median()
                < slopes.std(SAMPLE, skipna=False).median()
            )
            slopes = calm if smooth else slopes
        unit = "day" if axis.labels.dtype.kind in "mM" else axis.name
        title, label = f"Slope of {self.phrase}{', smoothed' * smooth}", f"{self.label} per {unit}"
        return Estimated(title, label, slopes, derivative(self.raw_draws())[0, 0], 0)


def estimated_means(draws: Draws, factors: tuple[str, ...], at: At, scale: str) -> Estimated:
    means.check_scale(scale, means.SCALES[:2])
    link = means.marginal_mean(draws, factors, at, "link")
    raw = means.marginal_mean(draws, factors, at, scale, plain_means)
    back = partial(means.on_scale, draws, scale=scale)
    by, found = " and ".join(map(str, link.dims[2:-1])), back(link)
    title = (f"Marginal means by {by}" if by else "Marginal mean") + conditions_text(at, factors)
    title += ", for the median unit" * (found is not link)
    return Estimated(title, means.scale_name(draws, scale), found, raw, linked=(link, back))


def estimated_contrast(
    draws: Draws, found: xr.DataArray, factor: str, a: Any, b: Any, at: At, scale: str
) -> Estimated:
    """Of the draws `found`, which `contrast` gave."""
    like = found.isel(dict.fromkeys(SAMPLE, 0), drop=True)
    raw, conditions = xr.full_like(like, np.nan, float), conditions_text(at)
    if factor in fixed_factors(draws.layout):
        if at is not None or scale != "link" or _is_marginal(draws, factor, a, b):
            raw = means.mean_contrast(draws, factor, a, b, at, scale, plain_means)
            raw = raw.reindex_like(like).transpose(*like.dims)
        else:
            conditions = ", at the other factors' reference levels"
    word = "over" if scale == "ratio" else "minus"
    title = f"{factor}: {means.side_name(a)} {word} {means.side_name(b)}{conditions}"
    logs = (xr.apply_ufunc(np.log, found), np.exp) if scale == "ratio" else None
    return Estimated(title, comparison_label(draws, scale), found, raw, float(bool(logs)), logs)


def comparison_label(draws: Draws, scale: str) -> str:
    kind = "ratio of" if scale == "ratio" else "difference in"
    return f"{kind} {means.scale_name(draws, scale)}"


def conditions_text(at: At, but: tuple[str, ...] = ()) -> str:
    """As ", at dose = 5", for the factors that are held at some levels."""
    held = [
        f"{name} = {means.side_name(levels)}"
        for name, levels in as_conditions(at).items()
        if levels is not None and name not in but
    ]
    return f", at {' and '.join(held)}" if held else ""


def _is_marginal(draws: Draws, factor: str, a: Any, b: Any) -> bool:
    """Whether a main effect's contrast is the marginal one, as it is without a reference."""
    first = {name: [0] for name in SAMPLE}
    one = replace(draws, effects={name: x.isel(first) for name, x in draws.effects.items()})
    main = means.contrast(one, factor, a, b, None, "link")
    marginal = means.mean_contrast(one, factor, a, b, None, "link")
    return bool(abs(main - marginal).max() <= 1e-4 * abs(marginal).max())
