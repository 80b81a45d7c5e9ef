"""One experiment of each design: which curves it gets, and the effect that is planted in them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from benchmarks.sham.sets import Curves

BUMP_HEIGHT, SHIFT, PULSE_HEIGHT = 1.75, 1.5, 3.0
# As shares of the sites: half the bump's width, and the gap beyond which a site is well outside.
HALF_WIDTH, MARGIN = 1 / 6, 1 / 12


class Experiment(NamedTuple):
    """`y` is NaN where a unit was not seen.

    Attributes:
        factors: a row for each unit. The truth is group "b" minus group "a".
        outside: the sites at which a finding is plainly false.
        random: the factors whose levels are a sample.
        features: the truth's "height", "place", "area" and "onset" at half its height, if known.
    """

    formula: str
    factors: pd.DataFrame
    y: Float[np.ndarray, "unit site"]
    truth: Float[np.ndarray, " site"]
    outside: Bool[np.ndarray, " site"]
    random: tuple[str, ...] = ()
    features: dict[str, float] | None = None

    def table(self, sites: Float[np.ndarray, " site"]) -> pd.DataFrame:
        unit, site = np.nonzero(~np.isnan(self.y))
        columns = {"unit": unit, "x": sites[site], "y": self.y[unit, site]}
        return self.factors.iloc[unit].reset_index(drop=True).assign(**columns)


def _deal(curves: Curves, random: np.random.Generator, count: int) -> np.ndarray:
    return random.choice(curves.deviations, count, replace=False)


def _without_effect(
    curves: Curves, deviations: np.ndarray, formula: str = "y ~ group", **factors: Any
) -> Experiment:
    truth = np.zeros(len(curves.sites))
    return Experiment(formula, pd.DataFrame(factors), curves.mean + deviations, truth, truth == 0)


def equal(curves: Curves, random: np.random.Generator) -> Experiment:
    """Two groups of ten."""
    return _without_effect(curves, _deal(curves, random, 20), group=np.repeat(["a", "b"], 10))


def unequal(curves: Curves, random: np.random.Generator) -> Experiment:
    """Groups of 5 and 15, and the smaller has twice the sd."""
    deviations = _deal(curves, random, 20) * np.repeat([2, 1], [5, 15])[:, None]
    return _without_effect(curves, deviations, group=np.repeat(["a", "b"], [5, 15]))


def five_groups(curves: Curves, random: np.random.Generator) -> Experiment:
    """Of four units each."""
    return _without_effect(curves, _deal(curves, random, 20), group=np.repeat(list("abcde"), 4))


def six_groups(curves: Curves, random: np.random.Generator) -> Experiment:
    """Of five units each, or of as many as the set affords."""
    size = min(5, len(curves.deviations) // 6)
    deviations = _deal(curves, random, 6 * size)
    return _without_effect(curves, deviations, group=np.repeat(list("abcdef"), size))


def two_by_two(curves: Curves, random: np.random.Generator) -> Experiment:
    """Cells of 3, 5, 8 and 4 units. A finding in any of the three terms counts."""
    group, other = (np.repeat(list(levels), [3, 5, 8, 4]) for levels in ("aabb", "pqpq"))
    deviations = _deal(curves, random, 20)
    return _without_effect(curves, deviations, "y ~ group * other", group=group, other=other)


def subjects(curves: Curves, random: np.random.Generator) -> Experiment:
    """Up to five subjects a group, each a real curve, with two trials that add half of another."""
    count = 2 * min(5, len(curves.deviations) // 6)
    people, trials = np.split(_deal(curves, random, 3 * count), [count])
    subject = np.arange(count).repeat(2)
    factors = {"group": np.repeat(["a", "b"], count), "subject": subject}
    made = _without_effect(
        curves, people[subject] + trials / 2, "y ~ group + (1 | subject)", **factors
    )
    return made._replace(random=("subject",))


def sparse(curves: Curves, random: np.random.Generator) -> Experiment:
    """Two groups of ten, and each unit is seen at a third of the sites."""
    made = equal(curves, random)
    order = random.random(made.y.shape).argsort(axis=1)
    return made._replace(y=np.where(order < np.ceil(len(curves.sites) / 3), made.y, np.nan))


def _planted(made: Experiment, truth: np.ndarray, outside: np.ndarray) -> Experiment:
    second = (made.factors["group"] == "b").to_numpy()
    return made._replace(y=made.y + np.outer(second, truth), truth=truth, outside=outside)


def bump(curves: Curves, random: np.random.Generator, centre: float) -> Experiment:
    """A raised cosine over a third of the sites, in local sds."""
    gap = np.abs((np.arange(len(curves.sites)) + 0.5) / len(curves.sites) - centre)
    gap = np.minimum(gap, 1 - gap) if curves.period else gap
    shape = np.where(gap < HALF_WIDTH, np.cos(np.pi / 2 * gap / HALF_WIDTH) ** 2, 0.0)
    truth = BUMP_HEIGHT * curves.sd * shape
    return _planted(equal(curves, random), truth, gap > HALF_WIDTH + MARGIN)


def shift(curves: Curves, random: np.random.Generator) -> Experiment:
    """The same number of local sds everywhere."""
    return _planted(equal(curves, random), SHIFT * curves.sd, np.zeros(len(curves.sites), bool))


def level(curves: Curves, random: np.random.Generator) -> Experiment:
    """The same amount everywhere, so the shapes do not differ."""
    truth = np.full(len(curves.sites), SHIFT * curves.sd.mean())
    return _planted(equal(curves, random), truth, truth == 0)


def pulse(curves: Curves, random: np.random.Generator) -> Experiment:
    """A raised cosine over four fifths of the domain, whose features lie between the sites."""
    span, height = np.ptp(curves.sites), PULSE_HEIGHT * curves.sd.max()
    place, half = curves.sites[0] + 0.47 * span, 0.4 * span
    truth = height * np.cos(np.pi / 2 * np.minimum(np.abs(curves.sites - place) / half, 1)) ** 2
    known = {"height": height, "place": place, "area": height * half, "onset": place - half / 2}
    made = _planted(equal(curves, random), truth, np.zeros(len(truth), bool))
    return made._replace(features=known)


DESIGNS: dict[str, Callable[[Curves, np.random.Generator], Experiment]] = {
    "equal": equal,
    "unequal": unequal,
    "five-groups": five_groups,
    "six-groups": six_groups,
    "two-by-two": two_by_two,
    "subjects": subjects,
    "sparse": sparse,
    "bump-early": functools.partial(bump, centre=1 / 6),
    "bump-middle": functools.partial(bump, centre=1 / 2),
    "bump-late": functools.partial(bump, centre=5 / 6),
    "shift": shift,
    "level": level,
    "pulse": pulse,
}
