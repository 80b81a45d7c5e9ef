"""The checks of a fit, as a figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fanova_jax.display.canvas import style
from fanova_jax.display.canvas.sheet import Arrangement, balanced_columns, new_sheet
from fanova_jax.posterior.checks.envelopes import Envelope

FOOT = 0.36


def plot_checks(envelopes: Sequence[Envelope]) -> Figure:
    """A panel for each check: the data's statistic over the bands of its replicates."""
    grid = Arrangement(balanced_columns(len(envelopes), 3), aspect=0.85, own_axes=True)
    legend = {
        "data": Line2D([], [], color=style.INK),
        "50% of replicates": Patch(color=style.POINTWISE),
        "95% of replicates": Patch(color=style.SIMULTANEOUS),
    }
    sheet = new_sheet(
        "The data beside replicates from the model",
        [f"{check.name}{': flagged' * check.flagged}" for check in envelopes],
        grid,
        xlabel="",
        ylabels=[check.ylabel for check in envelopes],
        legend=legend,
    )
    for ax, check in zip(sheet.axes, envelopes, strict=True):
        for tail, colour in [(0.025, style.SIMULTANEOUS), (0.25, style.POINTWISE)]:
            lower, upper = np.quantile(check.replicates, [tail, 1 - tail], axis=0)
            ax.fill_between(check.x, lower, upper, color=colour, linewidth=0)
        marker = "o" if len(check.x) <= 15 else None
        colour = style.TRUTH if check.flagged else style.INK
        ax.plot(check.x, check.observed.mean(axis=0), color=colour, marker=marker, ms=3, lw=1.3)
        if check.name == "pair correlation":
            ax.axhline(1, color=style.MUTED, lw=0.7, ls=":")
        if check.axis == "counts" and check.x.max() > 50:
            ax.set_xscale("symlog", linthresh=1, linscale=0.4)
            powers = np.arange(np.log10(check.x.max()))
            ax.set_xticks([0, *10 ** powers[:: 1 + len(powers) // 4]])
            ax.xaxis.set_major_formatter(style.PlainNumbers())
            ax.set_xlim(check.x.min(), check.x.max())
        else:
            dated, whole = check.axis == "dates", check.axis == "counts"
            style.mark_axis(ax.xaxis, grid.width, dated=dated, whole=whole)
        style.mark_axis(ax.yaxis, grid.height)
        label = style.wrap(check.xlabel, grid.width, 9, 1)
        ax.set_xlabel(label, **style.lettering(label, color=style.MUTED))
        ax.tick_params(labelbottom=True)
        if len(envelopes) > grid.columns:  # room for its own axis above the next row's heading
            box, foot = ax.get_position(), FOOT / sheet.figure.get_figheight()
            ax.set_position((box.x0, box.y0 + foot, box.width, box.height - foot))
    return sheet.figure
