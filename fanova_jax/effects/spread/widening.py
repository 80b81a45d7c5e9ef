"""Restores to the draws the uncertainty of a spread that the model took as given.

Under a prior as wide as the floor, an effect's posterior mean hardly depends on the spread, and its
sd is proportional to it. So each draw gets a spread of its own, from the estimate's sampling error,
and its distance from the posterior mean is stretched to match. That turns a normal band into
Student's or Welch's. Where the units have heavy tails, a balanced contrast's t has lighter ones
than Student's (Box and Watson 1962), and the stretch varies less to match. Where they are
skewed, so is the t of an unbalanced contrast, and the draws lean to match (Hall 1992).
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fanova_jax.design.columns import combine, first_rows
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import RESIDUAL, Specification, Term
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread.estimate import Profile, SpreadEstimate
from fanova_jax.effects.spread.priors import varies
from fanova_jax.effects.spread.strata import error_strata
from fanova_jax.kernels.base import Kernel
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.kernels.scaled import stencil

Factors = Float[np.ndarray, "chain draw #site"]
Weights = Float[np.ndarray, " unit"]
# A smaller imbalance would move a band's limits by about 1% at the largest skewness.
BALANCED = 0.01


class Stretch(NamedTuple):
    """Draws of the spread, over the spread that the model had.

    Attributes:
        overall: by stratum, for those that are anchored.
        levels: the logs of the multipliers themselves, end to end.
        skewness: the error of the units' estimated skewness.
    """

    overall: dict[str, Float[np.ndarray, "chain draw"]]
    along: Float[np.ndarray, "chain draw #site"]
    levels: Float[np.ndarray, "chain draw level"]
    skewness: Float[np.ndarray, "chain draw"]


def draw_stretch(
    spec: Specification,
    estimate: SpreadEstimate,
    outputs: Outputs,
    generators: Sequence[np.random.Generator],
) -> Stretch:
    count, multipliers = outputs.coefficients.shape[1], estimate.multipliers

    dfs = dict(zip(anchor.strata, anchor.df, strict=True)) if (anchor := spec.anchor) else {}

    def one(random: np.random.Generator) -> Stretch:
        overall = {name: np.sqrt(df / random.chisquare(df, count)) for name, df in dfs.items()}
        errors = random.standard_normal((count, len(multipliers.logs))) @ multipliers.root
        along = np.ones((count, 1))
        if estimate.profile is not None:
            along = _along(estimate.profile, spec.kernels()[-1], spec.sites, count, random)
        skewness = random.normal(0, np.sqrt(6 / estimate.df), count)
        return Stretch(overall, along, multipliers.logs + errors, skewness)

    stretch = jax.tree.map(lambda *chains: np.stack(chains), *map(one, generators))
    for index, name in enumerate(dfs):
        assert anchor is not None
        stretch.overall[name] /= anchor.ratios(outputs.values)[..., index]
    return stretch


def _along(
    profile: Profile, kernel: Kernel, sites: np.ndarray, count: int, random: np.random.Generator
) -> Float[np.ndarray, "draw site"]:
    places = np.asarray(kernel.embed(profile.places))
    logs = random.standard_normal((count, len(profile.knots))) @ profile.root
    # To second order, the log of an inverse χ² has this skew: a quiet sample may hide a large sd.
    logs += (np.minimum(logs**2, 1.0) - np.minimum(np.square(profile.root).sum(axis=0), 1.0)) / 3
    logs = logs @ stencil(places[profile.knots], places).read(np.eye(len(profile.knots)))
    logs += profile.error * random.standard_normal(logs.shape)
    ratio = np.exp(logs) * (1.0 if varies(profile.values) else profile.values)
    if np.array_equal(profile.places, sites):
        return ratio
    return stencil(places, np.asarray(kernel.embed(sites))).read(ratio)


def widen(
    outputs: Outputs,
    spec: Specification,
    layout: Layout,
    estimate: SpreadEstimate,
    stretch: Stretch,
) -> None:
    """In place. The mean is stretched evenly, since its kernel may allow it no roughness."""
    positions = estimate.multipliers.positions(layout)
    cell = combine(list(positions.T), len(positions))
    first, sizes = first_rows(cell), np.bincount(cell)
    logs = estimate.multipliers.logs
    # A contrast among the groups' means has the variance Σ m² / n. As in Satterthwaite's rule, each
    # group's error counts by its share of that.
    shares = np.exp(2 * logs[positions[first]].sum(axis=-1)) / sizes
    errors = (stretch.levels - logs)[..., positions[first]].sum(axis=-1) @ shares / shares.sum()
    by_groups = np.exp(errors) * np.sqrt(shares.sum() / (spec.unit_sd[first] ** 2 / sizes).sum())
    strata, terms = error_strata(layout), {term.name: term for term in spec.terms[1:]}
    contrasts = _single_contrasts(spec, layout)
    for name, draws in [*outputs.effects.items(), ("mean", outputs.coefficients)]:
        # The groups' multipliers are the residual's alone.
        factor = np.where(strata.get(name, RESIDUAL) == RESIDUAL, by_groups, 1.0)
        factor = (factor * stretch.overall.get(strata.get(name, ""), 1.0))[..., None]
        if name in terms:
            factor = factor * stretch.along
        weights = contrasts.get(name)
        if weights is not None and (excess := _lightening(weights, layout, estimate)):
            # The sampler's own sd varies too, and the draws' tails are those of the product.
            sampled = spec.anchor.ratios(outputs.values) if spec.anchor else 1.0
            factor = _steadied(factor * sampled, excess) / sampled
        centre = draws.mean(axis=(0, 1))
        draws -= centre
        draws *= factor.reshape(*factor.shape[:2], *[1] * (draws.ndim - 3), -1)
        if weights is not None and abs(imbalance := _imbalance(weights)) > BALANCED:
            _lean(draws, terms[name], imbalance * (estimate.skewness + stretch.skewness[..., None]))
        draws += centre


def _single_contrasts(spec: Specification, layout: Layout) -> dict[str, Weights]:
    """The units' least-squares weights in each term of one degree of freedom.

    There are none where the units depend on each other, or the design is not known.
    """
    unknown = any(free_parameters(term.loadings) for term in spec.terms)
    if spec.replicates or layout.random or unknown or all(t.count > 1 for t in spec.terms[1:]):
        return {}
    weights = np.linalg.pinv(np.hstack([np.asarray(term.design()) for term in spec.terms]))
    ends = np.cumsum([term.count for term in spec.terms])
    each = zip(spec.terms[1:], ends[1:], strict=True)
    return {term.name: weights[end - 1] for term, end in each if term.count == 1}


def _imbalance(weights: Weights) -> float:
    """The share of the units' skewness that their contrast has: Σ w³ / (Σ w²)^(3/2).

    The groups' spreads have no say, since in skewed data their errors go with the contrast's own.
    """
    return float(np.sum(weights**3) / np.sum(weights**2) ** 1.5)


def _lean(
    draws: Float[np.ndarray, "chain draw *level site"], term: Term, skewness: Factors
) -> None:
    """In place, for draws about their mean, which stays.

    For a contrast of skewness γ, a draw t sds from the mean goes to t + γ t² / 3 + γ² t³ / 27.
    """
    by_level = draws.reshape(*draws.shape[:2], -1, draws.shape[-1])
    t = np.asarray(term.loadings.matrix())[:, 0] @ by_level
    sd = t.std(axis=(0, 1))
    t *= skewness / (3 * np.where(sd > 0, sd, 1.0))
    draws *= np.expand_dims(1 + t + t**2 / 3, tuple(range(2, draws.ndim - 1)))
    draws -= draws.mean(axis=(0, 1))


def _lightening(weights: Weights, layout: Layout, estimate: SpreadEstimate) -> float:
    """By how much the kurtosis of a single contrast's t falls short of Student's.

    For weights w on n units of excess kurtosis κ, that is κ (3 / n − Σ w⁴ / (Σ w²)²).
    """
    squares = (weights * estimate.multipliers.of_units(layout)) ** 2
    evenness = 3 / len(weights) - np.sum(squares**2) / np.sum(squares) ** 2
    return max(float(estimate.kurtosis), 0.0) * max(float(evenness), 0.0)


def _steadied(factor: Factors, excess: float) -> Factors:
    """With the same mean square, and so that a normal variable times it has less kurtosis.

    If log factor is normal with the variance v, that kurtosis is about 12 v.
    """
    logs = np.log(factor)
    centre, variance = logs.mean(axis=(0, 1)), logs.var(axis=(0, 1))
    left = np.maximum(variance - excess / 12, 0.0)
    return np.exp(centre + variance - left + (logs - centre) * np.sqrt(left / (variance + 1e-300)))
