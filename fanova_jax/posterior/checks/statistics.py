"""Checks of a model against its data, each with what to try next."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csr_array
from scipy.special import expit

from fanova_jax.design.formula import write_formula
from fanova_jax.design.sparsity import is_sparse
from fanova_jax.design.structure import Layout
from fanova_jax.effects.components import Specification
from fanova_jax.effects.families import is_discrete
from fanova_jax.effects.kriging import EXACT_SITES
from fanova_jax.effects.rng import key_of
from fanova_jax.effects.spread.scatter import pairs_within_units
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.base import Kernel
from fanova_jax.posterior.checks.dispersion import dispersion, is_gross, other_family
from fanova_jax.posterior.checks.envelopes import (
    BINS,
    REPLICATES,
    Envelope,
    bin_means,
    bins_between,
    p_value,
    quantile_bins,
)
from fanova_jax.posterior.checks.leakage import more_flexible
from fanova_jax.posterior.checks.replicates import fresh_fields, observe
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.predictor import (
    EVERY,
    AtRows,
    linear_predictor,
    residual_is_derived,
    units_at_rows,
)
from fanova_jax.posterior.spread import changes_along
from fanova_jax.posterior.subsets import rows_at_few_sites

# Beyond so many rows or sites, half the replicates and few draws of the prior keep checks quick.
MANY_ROWS, MANY_SITES = 20_000, 300
MOST_ROWS, SOME_ROWS, FEWEST_UNITS = 100_000, 25_000, 100
FEWEST_SHARING = 4
FROM_DISPERSION = "That may follow from the dispersion, so see to that first."


@computing()
def prior_check(fitted: Fitted, from_prior: Callable[[Specification, int], AtRows]) -> Envelope:
    fitted = _within_reach(fitted)
    if is_sparse(layout := fitted.draws.layout) and _may_be_thinned(fitted):
        # The terms too are drawn afresh, at every site that a row has.
        fitted = fitted.at_rows(rows_at_few_sites(layout, EXACT_SITES))
    replicates = from_prior(fitted.spec, 20 if _is_large(fitted.spec) else 99)
    return distribution(fitted.draws, replicates, is_discrete(fitted.spec.family), prior=True)


def reach_notes(fitted: Fitted) -> list[str]:
    """That the checks read only a part of the data, if they do."""
    if (kept := _rows_in_reach(fitted)).all():
        return []
    spec = fitted.spec
    units, sites = (len(np.unique(index[kept])) for index in (spec.row_unit, spec.row_site))
    return [
        f"The checks against replicates read {kept.sum():,} of the {len(kept):,} rows, at random: "
        f"{units:,} units at {sites:,} sites. A misfit that is rare or narrow may escape them, so "
        "see also fit.outliers(), which reads all rows."
    ]


def _within_reach(fitted: Fitted) -> Fitted:
    return fitted if (kept := _rows_in_reach(fitted)).all() else fitted.at_rows(kept)


def _rows_in_reach(fitted: Fitted) -> Bool[np.ndarray, " row"]:
    """Some units of a vast table of measurements, and some sites of dense curves, at random.

    Replicates of them all would take more time and memory than the fit.
    """
    spec, random = fitted.spec, np.random.default_rng(key_of("reach"))
    kept, (units, sites) = np.ones(len(spec.y), bool), spec.grid_shape
    if not _may_be_thinned(fitted):
        return kept
    if spec.sites.shape[1] == 1 and len(spec.y) > units * MANY_SITES:
        kept = random.permutation(sites)[spec.row_site] < MANY_SITES
    if kept.sum() > MOST_ROWS:
        some = max(SOME_ROWS * units // int(kept.sum()), FEWEST_UNITS)
        kept &= random.permutation(units)[spec.row_unit] < some
    return kept


def _may_be_thinned(fitted: Fitted) -> bool:
    return not fitted.spec.replicates and residual_is_derived(fitted.draws)


def _is_large(spec: Specification) -> bool:
    return len(spec.y) > MANY_ROWS or len(spec.sites) > MANY_SITES


@computing()
def posterior_checks(fitted: Fitted, loosening: str) -> list[Envelope]:
    """Replicates draw the components of single units afresh, and keep all the others.

    `loosening` says how to let the spread change, if the model has a way.
    """
    fitted = _within_reach(fitted)
    draws, spec, random = fitted.draws, fitted.spec, np.random.default_rng(key_of("checks"))
    count, discrete = REPLICATES // (1 + _is_large(spec)), is_discrete(spec.family)
    values = fitted.values(chosen := np.resize(spread(draws.count, count), count))
    predictor = linear_predictor(draws, chosen, units=not spec.per_unit)
    units = fresh_fields(spec, spec.per_unit, values, count, random)
    replicates = observe(spec, values, predictor + units)
    ours, theirs = (residuals(spec, y, predictor, discrete) for y in (draws.core, replicates))
    our_scatter, their_scatter = (x if discrete else _about_sites(spec, x) for x in (ours, theirs))
    remedy = _other_spread(draws, discrete, loosening)
    residual = spec.residual.kernel if spec.residual else None
    points = np.asarray((residual or spec.kernels()[0]).embed(draws.layout.sites))
    found = [
        distribution(draws, replicates, discrete, prior=False),
        residual_spread(draws, our_scatter, their_scatter, predictor, remedy),
        correlation(draws, points, ours, theirs, residual, spec.anchor is not None),
    ]
    if discrete and not (spec.family.link == "logit" and spec.trials.max() == 1):
        whole = predictor + units_at_rows(draws, chosen, EVERY) if spec.per_unit else predictor
        noise, *of_points = _about_own_means(fitted, whole, observe(spec, values, whole))
        if is_gross(noise):
            found[:2] = (each and each._replace(problem=FROM_DISPERSION) for each in found[:2])
        found += [noise, *of_points]
    return [envelope for envelope in found if envelope is not None]


def _about_own_means(fitted: Fitted, predictor: AtRows, counts: AtRows) -> list[Any]:
    """The checks whose replicated `counts` keep the units' fitted fields."""
    draws = fitted.draws
    both = (residuals(fitted.spec, y, predictor, True) for y in (draws.core, counts))
    noise = dispersion(draws, predictor, both, counts)
    if not draws.has_points:
        return [noise]
    from fanova_jax.posterior.checks.pairs import pair_correlation  # which loads Shapely

    return [noise, pair_correlation(draws, counts)]


def distribution(draws: Draws, replicates: AtRows, discrete: bool, prior: bool) -> Envelope:
    """The share of all values up to each level."""
    y = draws.core
    x = np.quantile(y, np.linspace(0.01, 0.99, 50), method="lower")
    if prior:
        x = np.append(x, np.quantile(replicates, np.linspace(0.03, 0.97, 30), method="lower"))
    x = np.unique(x)
    shares = np.stack([np.searchsorted(np.sort(values), x, "right") for values in (y, *replicates)])
    observed, simulated = np.split(shares / len(y), [1])
    problem = (
        "The prior hardly ever gives data like these. Check the priors' units, in print(model)."
        if prior
        else "The values are not distributed as the model's are. "
        + (
            other_family(draws.family, y, replicates, draws.has_points)
            if discrete
            else other_scale(draws.layout)
        )
    )
    name = "prior predictive" if prior else "posterior predictive"
    labels, axis = (draws.layout.response, "share up to here"), "counts" if discrete else "linear"
    p = p_value(observed, simulated)
    return Envelope(name, *labels, x, observed, simulated, p, problem, axis)


def residuals(spec: Specification, y: AtRows, predictor: AtRows, discrete: bool) -> AtRows:
    """For counts they are on the square-root scale, where Poisson noise has one size."""
    inverse = {"identity": np.positive, "logit": lambda eta: spec.trials * expit(eta)}
    mean = cast(Any, inverse).get(spec.family.link, np.exp)(predictor)
    return 2 * (np.sqrt(y + 0.375) - np.sqrt(np.maximum(mean, 0) + 0.375)) if discrete else y - mean


def _about_sites(spec: Specification, residuals: AtRows) -> AtRows:
    """A draw's error in the mean curve is in all its residuals, and would hide the quiet sites."""
    is_shared = np.bincount(spec.row_site) >= FEWEST_SHARING
    return residuals - (is_shared * bin_means(spec.row_site, residuals))[:, spec.row_site]


def residual_spread(
    draws: Draws, ours: AtRows, theirs: AtRows, predictor: AtRows, remedy: str
) -> Envelope:
    """The residuals' root mean square along a curve's domain, or else by the fitted value."""
    layout, along = draws.layout, len(draws.layout.over) == 1
    position = layout.sites[layout.row_site, 0] if along else predictor.mean(axis=0)
    label = quantile_bins(position)
    observed, simulated = (np.sqrt(bin_means(label, np.square(x))) for x in (ours, theirs))

    def shape_and_size(sd: np.ndarray) -> np.ndarray:
        """Apart, because the size varies most between replicates and would hide the shape."""
        size = np.maximum(sd.mean(axis=1, keepdims=True), 1e-300)
        return np.hstack([sd / size, size / simulated.mean()])

    dated = along and layout.site_labels[layout.over[0]].dtype.kind == "M"
    return Envelope(
        "residual spread",
        layout.over[0] if along else "fitted predictor",
        "residual sd",
        bin_means(label, position[None])[0],
        observed,
        simulated,
        p_value(shape_and_size(observed), shape_and_size(simulated)),
        "The residuals' size is not the model's everywhere. Bands are too narrow where it is "
        "larger, and too wide where it is smaller. " + remedy,
        "dates" if dated else "linear",
    )


def correlation(
    draws: Draws,
    points: Float[np.ndarray, "site axis"],
    ours: AtRows,
    theirs: AtRows,
    residual: Kernel | None,
    anchored: bool = False,
) -> Envelope | None:
    """Of one unit's residuals at two sites, by the distance between their `points`."""
    remedy = "The model has no residual field, which would allow for that."
    if residual is not None:
        remedy = f"The residual's kernel does not suit them. {more_flexible('residual', residual)}"
    harm, layout = ", so the effects' bands have the wrong width.", draws.layout
    if anchored:
        harm = ". That bears on predictions of new units, and hardly on the effects' bands."
        two_lengths = 'kernel={"residual": Matern() + Matern() + White()}, variance="domain"'
        remedy = f"For such predictions alone, fit again in Python with {two_lengths}."
    first, second = pairs_within_units(layout.row_unit, points[layout.row_site])
    places = points[layout.row_site]
    distance = np.linalg.norm(places[first] - places[second], axis=1)
    if not (distance > 0).any():
        return None
    edges = np.geomspace(distance[distance > 0].min(), distance.max(), BINS + 1)[1:-1]
    label = bins_between(distance, edges * (1 + 1e-9))
    sizes, shape = np.bincount(label), (len(places),) * 2
    bins = [
        csr_array((np.ones(size), (first[label == index], second[label == index])), shape)
        for index, size in enumerate(sizes)
    ]
    ends = [np.column_stack([pairs.sum(axis) for pairs in bins]) for axis in (0, 1)]

    def of(values: AtRows) -> np.ndarray:
        """Each bin is scaled by its own residuals, whose size may change along the domain."""
        columns, squares = np.ascontiguousarray(values.T), values**2
        cross = np.column_stack([np.einsum("rd,rd->d", columns, pairs @ columns) for pairs in bins])
        size = np.sqrt(squares @ ends[0]) * np.sqrt(squares @ ends[1])
        return cross / np.where(size > 0, size, 1.0)

    def with_pooled(values: np.ndarray) -> np.ndarray:
        """And over all pairs up to each distance, since one bin may hold only a few."""
        return np.hstack([values, (values * sizes).cumsum(axis=1) / sizes.cumsum()])

    observed, simulated = of(ours), of(theirs)
    return Envelope(
        "residual correlation",
        "distance",
        "correlation",
        np.bincount(label, distance) / sizes,
        observed,
        simulated,
        p_value(with_pooled(observed), with_pooled(simulated)),
        f"A unit's residuals are not correlated as the model's are{harm} {remedy}",
    )


def other_scale(layout: Layout) -> str:
    """A transform that the values allow, if they have none yet."""
    least = layout.y.min()
    if layout.transform or least < 0:
        return "See whether fit.outliers() holds mistakes."
    response = f"{'log' if least > 0 else 'sqrt'}({layout.response})"
    formula = write_formula(replace(layout, response=response), layout.terms)
    return (
        f'See whether fit.outliers() holds mistakes; and if the values are skewed, fit "{formula}".'
    )


def _other_spread(draws: Draws, discrete: bool, loosening: str) -> str:
    if discrete:
        return "If it is larger in places, try a further term or covariate."
    return loosening if loosening and not changes_along(draws) else other_scale(draws.layout)
