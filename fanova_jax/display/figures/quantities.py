"""Figures of any draws: functions over the domain, or single numbers such as a peak's."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from fanova_jax.display.canvas import selection
from fanova_jax.display.canvas.panels import Key, Limits, Panel, Scale, drawn_numbers
from fanova_jax.display.canvas.selection import Select
from fanova_jax.display.canvas.whiskers import MOST_ROWS, Whiskers, whisker_figure
from fanova_jax.display.figures.comparisons import plot_function
from fanova_jax.errors import InputError
from fanova_jax.posterior.bands import check_draws
from fanova_jax.posterior.labels import SAMPLE, site_dimension
from fanova_jax.posterior.questions.answers import Feature
from fanova_jax.posterior.questions.axis import domain_of
from fanova_jax.posterior.questions.curves import Estimated
from fanova_jax.posterior.questions.features import AT_END, NEVER, QUANTITY
from fanova_jax.posterior.questions.intervals import LIMITS, entry_intervals
from fanova_jax.posterior.questions.means import scale_name
from fanova_jax.posterior.summary import Posterior

MOST_COEFFICIENTS = 24


def plot_draws(
    fit: Posterior,
    draws: xr.DataArray | xr.Dataset,
    *,
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
    limits: bool = False,
) -> Figure:
    """Functions in their bands, or single numbers as medians in their intervals.

    A Dataset's variables stand side by side. Options are those of `plot_effects`.
    """
    arrays = list(draws.values()) if isinstance(draws, xr.Dataset) else [draws]
    for array in arrays:
        check_draws(array, prob)
    domains = [domain_of(x) or {site_dimension(fit.layout)}.intersection(x.dims) for x in arrays]
    if not any(domains):
        found = [Feature(str(x.name or "value"), x.transpose(*SAMPLE, ...), None) for x in arrays]
        title = " and ".join(feature.name for feature in found[:3]) + ", …" * (len(found) > 3)
        return plot_features(title[:1].upper() + title[1:], found, prob, select, most)
    if len(arrays) > 1:
        raise InputError(f"Give one function at a time, as in draws[{arrays[0].name!r}].")
    last = domain_of(arrays[0]) or site_dimension(fit.layout)
    function = arrays[0].transpose(*SAMPLE, ..., last)
    name, raw = str(function.name or "value"), xr.full_like(function[0, 0], np.nan, float)
    return plot_function(fit, Estimated(name, name, function, raw), prob, select, most, limits)


def plot_features(
    title: str,
    features: Sequence[Feature],
    prob: float = 0.95,
    select: Select = None,
    most: int | None = None,
) -> Figure:
    """A chart for each feature, with a row for each curve."""
    charts, notes = [], []
    for name, draws, raw in features:
        like = draws.isel(dict.fromkeys(SAMPLE, 0), drop=True).reset_coords(drop=True)
        table = entry_intervals(draws, prob)
        exists = np.where(np.isin(np.arange(like.size), table.index), 1.0, np.nan)
        priority = like.copy(data=exists.reshape(like.shape))
        choice = selection.choose(
            priority, select, MOST_ROWS if most is None else most, "the first"
        )
        places = [np.ravel_multi_index(tuple(at.values()), like.shape) for at in choice.positions]
        rows = table.loc[places]
        columns = [rows[limit].to_numpy() for limit in LIMITS]
        columns += [] if raw is None else [raw[0, 0].to_numpy().ravel()[places]]
        (median, lower, upper, *plain), unit = drawn_numbers(np.stack(columns))
        labels = [selection.heading(like, at) for at in choice.positions]
        for event, words in ((NEVER, "never"), (AT_END, "at an end")):
            for index, share in enumerate(rows.get(event, ())):
                labels[index] += f" ({share:.0%} {words})" * (share > 0.005)
        about = unit or (draws.attrs.get(QUANTITY) if raw is None else None)
        name += f" ({about})" if about else ""
        panel = Panel(
            name, Scale(name), median, Limits(lower, upper), raw=plain[0] if plain else None
        )
        charts.append(Whiskers(panel, labels, draws.dtype.kind == "M"))
        notes += choice.notes
    return whisker_figure(title, charts, Key("posterior median", prob), [*dict.fromkeys(notes)])


def plot_coefficients(fit: Posterior, *, prob: float = 0.95, most: int | None = None) -> Figure:
    """Each has an axis of its own, since their units differ. Of too many, the surest are shown."""
    table = fit.coefficients(prob)
    if not len(table):
        raise InputError('This model has no coefficient. Give it a trend, such as trend="1 + age".')
    sureness = xr.DataArray((table["mean"].abs() / table["sd"]).to_numpy(), dims="coefficient")
    choice = selection.choose(sureness, None, MOST_COEFFICIENTS if most is None else most, "")
    charts = []
    for name, row in table.iloc[[at["coefficient"] for at in choice.positions]].iterrows():
        mean, lower, upper = row[["mean", "lower", "upper"]].to_numpy(float)[:, None]
        # Zero is no special value for an intercept.
        scale = Scale("", "free" if str(name).startswith("Intercept") else "signed")
        charts.append(Whiskers(Panel(str(name), scale, mean, Limits(lower, upper)), [""]))
    notes = [f"Each is the change in {scale_name(fit.draws)} for one unit of its regressor."]
    if len(charts) < len(table):
        notes.append(f"The {len(charts)} surest of {len(table):,} are shown. For more, pass most.")
    return whisker_figure("Coefficients of the trend", charts, Key(prob=prob), notes)
