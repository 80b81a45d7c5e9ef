"""The figures of a fit. Each returns a Matplotlib figure and changes no global setting."""

from fanova_jax.display.cells import plot_cell_means
from fanova_jax.display.effects import plot_contrast, plot_effects, plot_probability
from fanova_jax.display.variation import plot_exceedance, plot_finite_sd, plot_sd_ratio

__all__ = [
    "plot_cell_means",
    "plot_contrast",
    "plot_effects",
    "plot_exceedance",
    "plot_finite_sd",
    "plot_probability",
    "plot_sd_ratio",
]
