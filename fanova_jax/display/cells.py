"""The figure of each cell's mean over its data, on the scale of the response."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from scipy.special import expit

from fanova_jax.display import batches
from fanova_jax.display.batches import Position, Select
from fanova_jax.display.panels import Domain, Key, Observed, Scale
from fanova_jax.display.truth import Truth, aligned, as_posterior
from fanova_jax.display.windows import Frame
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import column_dimension, free_name
from fanova_jax.posterior.predictor import unit_effects
from fanova_jax.posterior.summary import Posterior

INVERSE_LINKS: dict[str, Callable[[Any], Any] | None] = {
    "identity": None,
    "log": np.exp,
    "logit": expit,
}


def plot_cell_means(
    fit: Posterior,
    *,
    prob: float = 0.95,
    truth: Truth = None,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Each cell's mean over its data, or for maps beside their average.

    Simultaneous bands hold for all the cells shown. Options are `plot_effects`'s, and a `truth` is
    on the link scale.
    """
    draws, inverse = fit.draws, INVERSE_LINKS[fit.draws.link]
    terms = _cell_terms(draws)
    domain = Domain.of(terms[0])
    counts, unit_cell = _cells(fit, terms)
    if most is None:
        most = batches.most_panels(domain, 2 + 4 * limits + (truth is not None))
    # Multiples of the golden ratio spread any number of cells over the design, in no step with it.
    scatter = (np.arange(counts.size) * 0.6180339887 % 1).reshape(counts.shape)
    choice = batches.choose(counts.clip(max=1) - scatter, select, most, "a spread of the cells")

    def chosen(parts: list[xr.DataArray]) -> xr.DataArray:
        return _stack(parts, choice.positions, free_name("cell", terms[0].coords))

    bands = domain.is_curve or limits
    summary = batches.summarise(chosen(terms), prob, bands=bands, transform=inverse)
    if truth is not None:
        if isinstance(truth, Mapping):
            true = chosen(_cell_terms(as_posterior(fit, truth).draws))[0, 0]
        else:
            every = counts + terms[0][0, 0].drop_vars(["chain", "draw"])
            true = chosen([aligned(truth, every.rename("the cell means"))])
        if true.notnull().any():
            summary["truth"] = inverse(true) if inverse else true

    y, label, notes = _observations(draws)
    scale = Scale(label, "free" if inverse is None else "positive")
    layout, panels = fit.layout, []
    for index, at in enumerate(choice.positions):
        cell = np.ravel_multi_index(tuple(at.values()), counts.shape) if at else 0
        rows = np.flatnonzero((unit_cell == cell)[layout.row_unit] & ~np.isnan(y))
        data = Observed(layout.row_unit[rows], layout.row_site[rows], y[rows])
        title = batches.heading(counts, at) + ("" if counts[at] else " (no data)")
        own = {summary["estimate"].dims[0]: index}
        panels.append(batches.to_panel(summary, own, title, scale, data=data))
    notes = [*choice.notes, *notes]
    return batches.show(
        "Cell means and data",
        panels,
        domain,
        Key(prob=prob),
        columns=choice.columns,
        notes=notes,
        frame=Frame.of(fit.draws),
    )


def _cell_terms(draws: Draws) -> list[xr.DataArray]:
    terms = draws.layout.terms
    return [draws.effects[t.name] for t in terms if t.slope is None and t.smooth is None]


def _cells(fit: Posterior, terms: list[xr.DataArray]) -> tuple[xr.DataArray, np.ndarray]:
    """The number of units in each cell (NaN if it does not exist), and each unit's cell."""
    corners = [term.isel(chain=0, draw=0, drop=True)[..., 0] for term in terms]
    exists = sum(corners[1:], corners[0]).reset_coords(drop=True).notnull()
    codes = {column_dimension(factor): code for factor, code in fit.layout.codes.items()}
    unit_cell = np.zeros(len(fit.layout.units), int)
    for dimension, size in exists.sizes.items():
        unit_cell = unit_cell * size + codes[str(dimension)]
    counts = np.bincount(unit_cell, minlength=exists.size).reshape(exists.shape)
    return exists.copy(data=counts).where(exists), unit_cell


def _stack(terms: list[xr.DataArray], positions: list[Position], name: str) -> xr.DataArray:
    """The terms' sum in the chosen cells alone, since all cells may not fit in memory."""
    pieces = [
        [term.isel(at, drop=True, missing_dims="ignore") for term in terms] for at in positions
    ]
    like = pieces[0][0]
    values = np.zeros((*like.shape[:-1], len(positions), like.shape[-1]))
    for index, parts in enumerate(pieces):
        for part in parts:
            values[..., index, :] += part.to_numpy()
    return xr.DataArray(values, like.coords, (*like.dims[:-1], name, like.dims[-1]))


def _observations(draws: Draws) -> tuple[np.ndarray, str, list[str]]:
    """The data on the cell means' scale, that scale's name, and what the reader should know."""
    layout, notes = draws.layout, []
    y, label, has_offset = layout.y, layout.response, bool(layout.offset.any())
    if draws.link == "logit":
        label = f"proportion ({label})"
        if "trials" in draws.extras:
            trials = draws.extras["trials"].to_numpy()
            y = y / np.where(trials > 0, trials, np.nan)
        elif y.max() > 1:
            y = np.full_like(y, np.nan)
            notes.append("The data are not drawn, since the fit holds no numbers of trials.")
        if has_offset:
            notes.append("The means are for an offset of zero.")
    elif has_offset and draws.link == "log":
        y, label = y / np.exp(layout.offset), f"{label} / exp(offset)"
    elif has_offset:
        y, label = y - layout.offset, f"{label} − offset"
    if draws.row_trend or any(term.slope or term.smooth for term in layout.terms):
        notes.append("The data also vary with the covariates, which these means leave out.")
    if draws.link != "identity" and unit_effects(draws):
        notes.append("The means are those of a typical unit, whose own deviation is zero.")
    if draws.family == "zip":
        notes.append("The means leave out the extra zeros.")
    return y, label, notes
