"""Whether counts scatter about their own units' means as their family says, or less, or more."""

from collections.abc import Iterable

import numpy as np
from jaxtyping import Float

from fanova_jax.posterior.checks.envelopes import Envelope, bin_means, p_value, quantile_bins
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.predictor import AtRows

GROSS = 0.1


def dispersion(
    draws: Draws, predictor: AtRows, residuals: Iterable[AtRows], replicates: AtRows
) -> Envelope:
    """The root mean square of the data's `residuals` and of the `replicates`', by fitted value.

    The predictor holds the units' own fields. Clustering that those explain is thus gone, and what
    is left is the family's own noise.
    """
    ours, theirs = residuals
    label = quantile_bins(position := predictor.mean(axis=0))
    observed, simulated = (np.sqrt(bin_means(label, np.square(x))) for x in (ours, theirs))
    whole = [np.sqrt(np.square(x).mean(axis=1, keepdims=True)) for x in (ours, theirs)]
    ratio = float(whole[0].mean() / max(whole[1].mean(), 1e-300))
    remedy = _narrower(draws.family, draws.has_points)
    if ratio > 1:
        remedy = f"Bands may be too narrow. {_wider(draws.family, draws.core, replicates)}"
    return Envelope(
        "dispersion",
        "fitted predictor",
        "sd about the unit's mean",
        bin_means(label, position[None])[0],
        observed,
        simulated,
        p_value(*whole),
        f"The counts are {'over' if ratio > 1 else 'under'}-dispersed: about their units' means "
        f"they have {ratio:.2f} times the sd that the family gives. {remedy}",
    )


def is_gross(check: Envelope) -> bool:
    """Whether the dispersion is so far off that other checks would show it too."""
    return check.flagged and abs(check.observed.mean() / check.replicates.mean() - 1) > GROSS


def other_family(
    family: str, y: Float[np.ndarray, " row"], replicates: AtRows, are_points: bool = False
) -> str:
    """What could bring the replicates' counts nearer to the data's."""
    # The square root keeps a few large replicates from deciding this.
    if np.sqrt(y).var() < np.median(np.sqrt(replicates).var(axis=1)):
        return f"The counts vary less than the model's. {_narrower(family, are_points)}"
    return f"The counts vary more than the model's. {_wider(family, y, replicates)}"


def _narrower(family: str, are_points: bool) -> str:
    harm = "The means still stand, but their bands are too wide"
    if are_points:
        return (
            f"Points that keep apart do that, and clustered ones do not. {harm}. Larger cells "
            "would hide the regularity."
        )
    if family.endswith("binomial"):
        return f"{harm}. No family here is narrower; check the numbers of trials."
    return (
        f"{harm}. If each count has a known largest value, use the family binomial with that as "
        "its trials; large counts may also be fitted as Gaussian, on the square-root scale."
    )


def _wider(family: str, y: Float[np.ndarray, " row"], replicates: AtRows) -> str:
    many_zeros = (y == 0).mean() > np.quantile((replicates == 0).mean(axis=1), 0.9)
    wider = ["negbin"] * (family in ("poisson", "zip"))
    wider += ["zip"] * bool(many_zeros and family in ("poisson", "negbin"))
    wider += ["betabinomial"] * bool(family == "binomial" and y.max() > 1)
    remedy = f"the family {' or '.join(wider)}" if wider else "a further term or covariate"
    return f"Look for outliers, and try {remedy}."
