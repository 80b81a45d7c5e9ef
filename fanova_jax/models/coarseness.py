"""Checks the cells that points were counted in against the fitted lengths."""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.compiling import stable_jit
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel, summands
from fanova_jax.kernels.parameters import bind
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws

# A field is resolved while neighbouring cells keep this correlation.
LEAST_CORRELATION = np.exp(-1)
# A field matters once it credibly moves the log intensity from place to place by this much.
LEAST_VARIATION = 0.1


def coarseness_remarks(
    draws: Draws, kernels: Mapping[str, Kernel], cell_size: Float[np.ndarray, " axis"]
) -> tuple[list[str], list[str]]:
    """Notes and doubts on the fields, named as in `draws.effects`, that vary within a cell.

    A residual field that does so only adds overdispersion, which it still absorbs, so it gets a
    note. Any other is reported as its averages over the cells, and gets a doubt.
    """
    sites = draws.layout.sites
    steps = np.diag(cell_size)[np.ptp(sites, axis=0) > 0]
    medians = {
        str(name): np.asarray(np.median(values, axis=(0, 1)))
        for name, values in draws.hyperparameters.items()
    }
    size = " × ".join(f"{side:.3g}" for side in cell_size)
    notes, doubts = [], []
    for name, kernel in kernels.items():
        if not len(steps) or not _matters(draws.effects[name].to_numpy()):
            continue
        kept = float(_correlation(bind(kernel, medians), sites.mean(axis=0), steps))
        if not kept < LEAST_CORRELATION:
            continue
        finding = f"the correlation between neighbouring cells of {size} is only {kept:.2f}"
        if name == "residual":
            notes.append(
                f"The patterns cluster within single cells: in the residual field, {finding}. The "
                "effects allow for that as overdispersion; a finer `grid` would show its length."
            )
        else:
            doubts.append(
                f"The cells are too coarse for the fitted length of {name!r}: {finding}, so finer "
                "detail is averaged away. Fit again with twice the `grid`."
            )
    return notes, doubts


def _matters(effect: Float[np.ndarray, "chain draw *level site"]) -> bool:
    chosen = effect[:, spread(effect.shape[1], 50)]
    variances = chosen.var(axis=-1).reshape(chosen.shape[0] * chosen.shape[1], -1)
    return bool(np.quantile(np.nanmean(variances, axis=1), 0.05) > LEAST_VARIATION**2)


@stable_jit
def _correlation(
    kernel: Kernel, centre: Float[AnyArray, " axis"], steps: Float[AnyArray, "step axis"]
) -> Float[Array, ""]:
    """The least correlation over one of `steps`, leaving out white noise; NaN if that is all."""
    places = centre + jnp.concatenate([jnp.zeros_like(steps[:1]), steps])
    covariance, variance = jnp.zeros((2, len(places)))
    for part in summands(kernel):
        if not part.is_white:
            covariance += part.at(part.separation(centre[None], places))
            variance += part.at(part.separation(places, places))
    return (covariance / jnp.sqrt(variance[0] * variance))[1:].min()
