"""What the table and the figures call a finding.

An excursion set is no test: it speaks of signs, under a prior by which no effect is exactly zero.
A simultaneous band that leaves out zero is one, and the sham study counts its errors.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from jaxtyping import Float, Int

from fanova_jax.posterior.bands import band, excursion
from fanova_jax.posterior.draws import Draws

Limits = Float[np.ndarray, "limit ..."]


def off_zero(limits: Limits, size: float = 0.0) -> Int[np.ndarray, "..."]:
    """+1 or −1 where a band leaves out zero. `size` is that of any larger terms that cancelled.

    The `limits` start with the mean, the lower limit and the upper.
    """
    mean, lower, upper = limits[:3]
    # A reference level's draws are zero, or off it by rounding alone.
    tiny = 1e-12 * np.fmax.reduce(np.abs(mean), axis=None, initial=size)
    return np.asarray((lower > tiny).astype(np.int8) - (upper < -tiny))


class Rule(NamedTuple):
    """`terms` share the chance of a false finding. Fits saved in format 1 go `by_excursion`."""

    terms: int = 1
    by_excursion: bool = False

    @classmethod
    def of(cls, draws: Draws) -> "Rule":
        fixed = [term for term in draws.layout.terms[1:] if not draws.layout.is_random(term)]
        return cls(max(len(fixed), 1), draws.finding == "excursion")

    def signs(self, draws: xr.DataArray, level: float = 0.0, prob: float = 0.95) -> xr.DataArray:
        """+1 or −1 where the function is found above or below `level`, and else 0."""
        if self.by_excursion:
            return excursion(draws, level, prob)
        limits = band(draws, self.band_prob(prob))
        signs = off_zero(np.stack([limit.to_numpy() - level for limit in limits.values()]))
        return limits["mean"].copy(data=signs).rename("finding")

    def band_prob(self, prob: float) -> float:
        """The probability of one term's band, if all together are to hold with `prob`."""
        return 1 - (1 - prob) / self.terms

    def sentence(self) -> str:
        if self.by_excursion:
            return (
                "A finding is a site in a term's 95% excursion set, where its signs all hold "
                "together with 95% probability; that is no test of whether the term is there."
            )
        level = f"{100 - 5 / self.terms:.{3 if self.terms < 10 else 4}g}%"
        shared = f" (5% shared among the {self.terms} fixed terms)" * (self.terms > 1)
        return (
            f"A finding is a site where a term's simultaneous {level} band{shared} leaves out "
            "zero, so about one experiment in twenty, or fewer, shows any when no factor matters."
        )
