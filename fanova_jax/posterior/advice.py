"""What to try next for a model that does not suit its data, given what it has already."""

import numpy as np
from jaxtyping import Float

from fanova_jax.kernels.base import Kernel, summands
from fanova_jax.kernels.parameters import free_parameters


def more_flexible(term: str, kernel: Kernel) -> str:
    """The next step up from a term's kernel: a free order, two lengths, or another response."""
    noise = " + White()" * (term == "residual")
    two_lengths = f'two lengths, in Python with kernel={{"{term}": Matern() + Matern(){noise}}}'
    others = "transform the response, or fit parts of the domain apart"
    smooth = [part for part in summands(kernel) if not (part.is_white or part.is_constant)]
    if len(smooth) > 1:
        return f"It has several parts already, so {others}."
    if any(name.rpartition(".")[2].startswith("nu") for name in free_parameters(kernel)):
        return f"Its order is free already, so give it {two_lengths}; or {others}."
    return f"Give it a free order, with Matern(nu=None){noise} or --nu free, or {two_lengths}."


def other_family(
    family: str, y: Float[np.ndarray, " row"], replicates: Float[np.ndarray, "draw row"]
) -> str:
    """What could bring the replicates' distribution nearer to the data's."""
    if family == "gaussian":
        return "Look for outliers, and try transforming the response."
    # The square root keeps a few large replicates from deciding this.
    if np.sqrt(y).var() < np.median(np.sqrt(replicates).var(axis=1)):
        return (
            "The counts vary less than the model's, and no family here is narrower. The bands are "
            "then likely too wide; larger cells or bins would hide the regularity."
        )
    many_zeros = (y == 0).mean() > np.quantile((replicates == 0).mean(axis=1), 0.9)
    wider = ["negbin"] * (family in ("poisson", "zip"))
    wider += ["zip"] * bool(many_zeros and family in ("poisson", "negbin"))
    remedy = f"the family {' or '.join(wider)}" if wider else "a further term or covariate"
    return f"The counts vary more than the model's. Look for outliers, and try {remedy}."
