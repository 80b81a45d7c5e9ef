"""The checks that suit every response: its distribution, and its residuals' size and reach."""

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import KDTree
from scipy.special import expit

from fanova_jax.kernels.base import Kernel
from fanova_jax.posterior.advice import more_flexible, other_family
from fanova_jax.posterior.checks.envelopes import Envelope, p_value
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.observing import AtRows

BINS, MOST_PAIRS = 14, 3000


def distribution(draws: Draws, replicates: AtRows, prior: bool) -> Envelope:
    """The share of all values up to each level."""
    y, counts = draws.layout.y, draws.family != "gaussian"
    x = np.quantile(y, np.linspace(0.01, 0.99, 50), method="lower")
    if prior:
        x = np.append(x, np.quantile(replicates, np.linspace(0.03, 0.97, 30), method="lower"))
    x = np.unique(x)
    shares = np.stack([np.searchsorted(np.sort(own), x, "right") for own in (y, *replicates)])
    observed, simulated = np.split(shares / len(y), [1])
    problem = (
        "The prior hardly ever gives data like these. Check the priors' units, in print(model)."
        if prior
        else "The values are not distributed as the model's are. "
        + other_family(draws.family, y, replicates)
    )
    name = "prior predictive" if prior else "posterior predictive"
    return Envelope(
        name,
        draws.layout.response,
        "share up to here",
        x,
        observed,
        simulated,
        p_value(observed, simulated),
        problem,
        "counts" if counts else "linear",
    )


def residuals(draws: Draws, y: AtRows, predictor: AtRows, trials: np.ndarray) -> AtRows:
    """For counts they are on the square-root scale, where Poisson noise has one size."""
    if draws.family == "gaussian":
        return y - predictor
    mean = trials * expit(predictor) if draws.link == "logit" else np.exp(predictor)
    return 2 * (np.sqrt(y + 0.375) - np.sqrt(mean + 0.375))


def spread(draws: Draws, ours: AtRows, theirs: AtRows, predictor: AtRows) -> Envelope:
    """The residuals' root mean square along a curve's domain, or else by the fitted value."""
    layout, along = draws.layout, len(draws.layout.over) == 1
    position = layout.sites[layout.row_site, 0] if along else predictor.mean(axis=0)
    label = _bins(position, np.quantile(position, np.linspace(0, 1, BINS + 1)[1:-1]))
    observed, simulated = (np.sqrt(_means(label, np.square(own))) for own in (ours, theirs))

    def shape_and_size(sd: np.ndarray) -> np.ndarray:
        """Apart, because the size varies most between replicates and would hide the shape."""
        size = np.maximum(sd.mean(axis=1, keepdims=True), 1e-300)
        return np.hstack([sd / size, size / simulated.mean()])

    dated = along and layout.site_labels[layout.over[0]].dtype.kind == "M"
    return Envelope(
        "residual spread",
        layout.over[0] if along else "fitted predictor",
        "residual sd",
        _means(label, position[None])[0],
        observed,
        simulated,
        p_value(shape_and_size(observed), shape_and_size(simulated)),
        "The residuals' size is not the model's everywhere. Bands are too narrow where it is "
        "larger, and too wide where it is smaller. "
        + (
            "Try a transformed response, or fit parts of the domain apart."
            if draws.family == "gaussian"
            else "If it is larger in places, try a further term or covariate."
        ),
        "dates" if dated else "linear",
    )


def correlation(
    draws: Draws,
    points: Float[np.ndarray, "site axis"],
    ours: AtRows,
    theirs: AtRows,
    residual: Kernel | None,
) -> Envelope | None:
    """Of one unit's residuals at two sites, by the distance between their `points`."""
    remedy = "The model has no residual field, which would allow for that."
    if residual is not None:
        remedy = f"The residual's kernel does not suit them. {more_flexible('residual', residual)}"
    layout = draws.layout
    first, second = _pairs(layout.row_unit, points[layout.row_site])
    distance = np.linalg.norm(
        points[layout.row_site[first]] - points[layout.row_site[second]], axis=1
    )
    if not (distance > 0).any():
        return None
    edges = np.geomspace(distance[distance > 0].min(), distance.max(), BINS + 1)[1:-1]
    label = _bins(distance, edges * (1 + 1e-9))
    sizes = np.bincount(label)

    def of(own: AtRows) -> np.ndarray:
        """Each bin is scaled by its own residuals, whose size may change along the domain."""

        def sums(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            return np.stack([np.bincount(label, r[one] * r[other]) for r in own])

        size = np.sqrt(sums(first, first)) * np.sqrt(sums(second, second))
        return sums(first, second) / np.where(size > 0, size, 1.0)

    def with_pooled(own: np.ndarray) -> np.ndarray:
        """And over all pairs up to each distance, since one bin may hold only a few."""
        return np.hstack([own, (own * sizes).cumsum(axis=1) / sizes.cumsum()])

    observed, simulated = of(ours), of(theirs)
    return Envelope(
        "residual correlation",
        "distance",
        "correlation",
        np.bincount(label, distance) / sizes,
        observed,
        simulated,
        p_value(with_pooled(observed), with_pooled(simulated)),
        "A unit's residuals are not correlated as the model's are, so the effects' bands have the "
        f"wrong width. {remedy}",
    )


def _bins(values: np.ndarray, edges: np.ndarray) -> Int[np.ndarray, " value"]:
    return np.unique(np.searchsorted(edges, values), return_inverse=True)[1]


def _means(label: np.ndarray, values: AtRows) -> Float[np.ndarray, "draw bin"]:
    return np.stack([np.bincount(label, own) for own in values]) / np.bincount(label)


def _pairs(unit: np.ndarray, points: np.ndarray) -> Int[np.ndarray, "2 pair"]:
    """Rows of one unit: all pairs if they are few, and else near neighbours and random ones."""
    random, found = np.random.default_rng(0), [np.zeros((2, 0), int)]
    most = min(MOST_PAIRS, 50 * MOST_PAIRS // (unit.max() + 1))
    for rows in np.split(np.arange(len(unit)), np.flatnonzero(np.diff(unit)) + 1):
        if len(rows) * (len(rows) - 1) <= 2 * most or len(rows) < 8:
            found.append(rows[np.array(np.triu_indices(len(rows), 1))])
            continue
        start = random.integers(len(rows), size=most)
        near = KDTree(points[rows]).query(points[rows], k=8)[1]
        near = near[start, random.integers(1, 8, most)]
        other = np.where(np.arange(most) % 3, random.integers(len(rows), size=most), near)
        found.append(rows[np.stack([start, other])[:, start != other]])
    return np.hstack(found)
