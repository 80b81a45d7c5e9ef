"""The checks of a fit, as a figure and as a section of its report."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from fanova_jax.display.blocks import Block, Chart, Paragraph, Section, Table
from fanova_jax.display.sheet import Grid, balanced_columns, new_sheet
from fanova_jax.display.style import (
    INK,
    MUTED,
    POINTWISE,
    SIMULTANEOUS,
    TRUTH,
    PlainNumbers,
    lettering,
    mark_axis,
    wrap,
)
from fanova_jax.posterior.checks.envelopes import FLAG, Envelope

FOOT = 0.36


def plot_checks(envelopes: Sequence[Envelope]) -> Figure:
    """A panel for each check: the data's statistic over the bands of its replicates."""
    grid = Grid(balanced_columns(len(envelopes), 3), aspect=0.85, own_axes=True)
    legend = {
        "data": Line2D([], [], color=INK),
        "50% of replicates": Patch(color=POINTWISE),
        "95% of replicates": Patch(color=SIMULTANEOUS),
    }
    sheet = new_sheet(
        "The data beside replicates from the model",
        [f"{own.name}{': flagged' * own.flagged}" for own in envelopes],
        grid,
        xlabel="",
        ylabels=[own.ylabel for own in envelopes],
        legend=legend,
    )
    for ax, own in zip(sheet.axes, envelopes, strict=True):
        for tail, colour in [(0.025, SIMULTANEOUS), (0.25, POINTWISE)]:
            lower, upper = np.quantile(own.replicates, [tail, 1 - tail], axis=0)
            ax.fill_between(own.x, lower, upper, color=colour, linewidth=0)
        marker = "o" if len(own.x) <= 15 else None
        colour = TRUTH if own.flagged else INK
        ax.plot(own.x, own.observed.mean(axis=0), color=colour, marker=marker, ms=3, lw=1.3)
        if own.name == "pair correlation":
            ax.axhline(1, color=MUTED, lw=0.7, ls=":")
        if own.axis == "counts" and own.x.max() > 50:
            ax.set_xscale("symlog", linthresh=1, linscale=0.4)
            powers = np.arange(np.log10(own.x.max()))
            ax.set_xticks([0, *10 ** powers[:: 1 + len(powers) // 4]])
            ax.xaxis.set_major_formatter(PlainNumbers())
            ax.set_xlim(own.x.min(), own.x.max())
        else:
            mark_axis(ax.xaxis, grid.width, dated=own.axis == "dates", whole=own.axis == "counts")
        mark_axis(ax.yaxis, grid.height)
        label = wrap(own.xlabel, grid.width, 9, 1)
        ax.set_xlabel(label, **lettering(label, color=MUTED))
        ax.tick_params(labelbottom=True)
        if len(envelopes) > grid.columns:  # room for its own axis above the next row's heading
            box, foot = ax.get_position(), FOOT / sheet.figure.get_figheight()
            ax.set_position((box.x0, box.y0 + foot, box.width, box.height - foot))
    return sheet.figure


def checks_section(envelopes: Sequence[Envelope] | str) -> Section:
    """Given text in place of the checks, it says why there are none."""
    if isinstance(envelopes, str):
        return Section("Checks", [Paragraph(f"The checks could not be run. {envelopes}")])
    flagged = [own for own in envelopes if own.flagged]
    blocks: list[Block] = [Paragraph(f"Flagged, {own.name}. {own.problem}") for own in flagged]
    blocks += [
        Chart(
            partial(plot_checks, envelopes),
            "The first panel's replicates come from the prior, and should be far more varied than "
            "the data. The others come from the fit, and the data should look like one of them.",
        ),
        Table(
            ["Check", "p"],
            [[own.name, f"{own.p_value:.3f}"] for own in envelopes],
            "How often a replicate strays as far from the others as the data do. A check is "
            f"flagged at {FLAG} or less. With much data, a flagged misfit can still be slight: "
            "judge its size by the figure.",
            flagged={own.name for own in flagged},
        ),
    ]
    return Section("Checks", blocks)
