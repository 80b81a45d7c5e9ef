"""Restores to the draws the uncertainty of a spread that the model took as given.

Under a prior as wide as the floor, an effect's posterior mean hardly depends on the spread, and its
sd is proportional to it. So each draw gets a spread of its own, from the estimate's sampling error,
and its distance from the posterior mean is stretched to match. That turns a normal band into
Student's or Welch's. A single contrast then takes the shape that the units' `moments` give it.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from fanova_jax.design.columns import combine, first_rows
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import RESIDUAL, Specification
from fanova_jax.effects.parameters import Outputs
from fanova_jax.effects.spread import moments
from fanova_jax.effects.spread.estimate import Profile, SpreadEstimate
from fanova_jax.effects.spread.priors import varies
from fanova_jax.effects.spread.strata import error_strata
from fanova_jax.kernels.scaled import Stencil, stencil

PART_ENTRIES, FEWEST_SITES = 2**21, 256


class Stretch(NamedTuple):
    """Draws of the spread, over the spread that the model had.

    Attributes:
        overall: by stratum, for those that are anchored.
        along: at the profile's places, which the sites read by the `stencil` if they differ.
        levels: the logs of the multipliers themselves, end to end.
        skewness: the error of the units' estimated skewness.
    """

    overall: dict[str, Float[np.ndarray, "chain draw"]]
    along: Float[np.ndarray, "chain draw #place"]
    levels: Float[np.ndarray, "chain draw level"]
    skewness: Float[np.ndarray, "chain draw"]
    stencil: Stencil | None = None

    def at(self, sites: slice) -> Float[np.ndarray, "chain draw #site"]:
        if self.stencil is None:
            return _some(self.along, sites)
        return Stencil(*(x[sites] for x in self.stencil)).read(self.along)


def draw_stretch(
    spec: Specification,
    estimate: SpreadEstimate,
    outputs: Outputs,
    generators: Sequence[np.random.Generator],
) -> Stretch:
    count, multipliers = outputs.coefficients.shape[1], estimate.multipliers
    embed: Any = spec.kernels()[-1].embed
    dfs = dict(zip(anchor.strata, anchor.df, strict=True)) if (anchor := spec.anchor) else {}

    def one(random: np.random.Generator) -> Stretch:
        overall = {name: np.sqrt(df / random.chisquare(df, count)) for name, df in dfs.items()}
        errors = random.standard_normal((count, len(multipliers.logs))) @ multipliers.root
        along = np.ones((count, 1))
        if estimate.profile is not None:
            along = _along(estimate.profile, embed, count, random)
        skewness = random.normal(0, np.sqrt(6 / estimate.df), count)
        return Stretch(overall, along, multipliers.logs + errors, skewness)

    stretch = jax.tree.map(lambda *chains: np.stack(chains), *map(one, generators))
    for index, name in enumerate(dfs):
        assert anchor is not None
        stretch.overall[name] /= anchor.ratios(outputs.values)[..., index]
    if estimate.profile is None or np.array_equal(estimate.profile.places, spec.sites):
        return stretch
    ends = (np.asarray(embed(x)) for x in (estimate.profile.places, spec.sites))
    return stretch._replace(stencil=stencil(*ends))


def _along(
    profile: Profile, embed: Callable[[np.ndarray], Any], count: int, random: np.random.Generator
) -> Float[np.ndarray, "draw place"]:
    places = np.asarray(embed(profile.places))
    logs = random.standard_normal((count, len(profile.knots))) @ profile.root
    # To second order, the log of an inverse χ² has this skew: a quiet sample may hide a large sd.
    logs += (np.minimum(logs**2, 1.0) - np.minimum(np.square(profile.root).sum(axis=0), 1.0)) / 3
    logs = logs @ stencil(places[profile.knots], places).read(np.eye(len(profile.knots)))
    logs += profile.error * random.standard_normal(logs.shape)
    return np.exp(logs) * (1.0 if varies(profile.values) else profile.values)


def _some(values: Float[np.ndarray, "... #site"], sites: slice) -> Float[np.ndarray, "... #site"]:
    return values if values.shape[-1] == 1 else values[..., sites]


def site_parts(draws: Float[np.ndarray, "... site"]) -> list[slice]:
    """Slices of the sites, such that what is worked out for one is small beside all the draws."""
    step = max(FEWEST_SITES, PART_ENTRIES * draws.shape[-1] // max(draws.size, 1))
    return [slice(start, start + step) for start in range(0, draws.shape[-1], step)]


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
    contrasts, m = moments.single_contrasts(spec, layout), estimate.multipliers.of_units(layout)
    sampled = spec.anchor.ratios(outputs.values) if spec.anchor and contrasts else 1.0
    for name, draws in [*outputs.effects.items(), ("mean", outputs.coefficients)]:
        # The groups' multipliers are the residual's alone.
        factor = np.where(strata.get(name, RESIDUAL) == RESIDUAL, by_groups, 1.0)
        overall = (factor * stretch.overall.get(strata.get(name, ""), 1.0))[..., None]
        for sites in site_parts(draws):
            factor = overall * stretch.at(sites) if name in terms else overall
            if (weights := contrasts.get(name)) is not None:
                excess = moments.lightening(weights * m, float(estimate.kurtosis))
                factor = moments.steadied(factor, sampled, excess)
            centre = (part := draws[..., sites]).mean(axis=(0, 1))
            part -= centre
            part *= np.expand_dims(factor, tuple(range(2, draws.ndim - 1)))
            if weights is not None:
                skewness = _some(estimate.skewness, sites)
                moments.lean(part, terms[name], weights, skewness, stretch.skewness)
            part += centre
