"""What a solver's approximation and a grid's cells cost a fit, and what finer ones would change."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from fanova_jax.compiling import stable_jit
from fanova_jax.effects.gaussian import cubics
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.parameters import Noise, Outputs
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels.arrays import AnyArray
from fanova_jax.kernels.base import Kernel, summands
from fanova_jax.kernels.parameters import bind
from fanova_jax.posterior.chunks import flat, spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.solvers.base import Plan
from fanova_jax.solvers.spectral import FourierPlan, Spectral, SpectralPlan, approximation_errors

# The largest error that passes without a doubt, as a share of the fields' variance.
TOLERATED = 0.1
# A field is resolved while neighbouring cells keep this correlation.
LEAST_CORRELATION = np.exp(-1)
# A field matters once it credibly moves the log intensity from place to place by this much.
LEAST_VARIATION = 0.1
# For each quantity, the shift of its mean in posterior sds, and the ratio of the sds.
Shifts = dict[str, tuple[float, float]]


def spectral_remarks(
    solver: Spectral,
    plan: Plan,
    kernels: Mapping[str, Kernel],
    values: Mapping[str, np.ndarray],
    sites: np.ndarray,
) -> tuple[list[str], list[str]]:
    """Notes and doubts, at the medians of the (chain, draw, …) values. Other solvers have none."""
    if not isinstance(plan, SpectralPlan):
        return [], []
    fields = {name: bind(k, _medians(values)) for name, k in kernels.items() if not k.is_white}
    each = np.array([stable_jit(approximation_errors)(plan, k, sites) for k in fields.values()])
    if not len(each):
        return [], []
    # A field too weak to matter may be approximated badly.
    errors = each[:, :2] / each[:, 2].sum()
    fft = isinstance(plan, FourierPlan)
    finer = solver.finer(sites.shape[1], fft)
    sharper = "a finer grid" if fft else type(solver)(solver.padding, finer.basis).as_advice()
    faults = [
        ("padding", f"Give it more, with {finer.as_advice()}."),
        ("resolution", f'Use {sharper}, or solver="vecchia".'),
    ]
    notes = [
        f"At the fitted lengths, the spectral solver's padding errs by {errors[:, 0].max():.1%} of "
        f"the fields' variance, and its resolution by {errors[:, 1].max():.1%}."
    ]
    doubts = [
        f"The spectral solver's {fault} is too small for {list(fields)[error.argmax()]!r}: the "
        f"covariance errs by {error.max():.0%} of the fields' variance. {remedy}"
        for (fault, remedy), error in zip(faults, errors.T, strict=True)
        if error.max() > TOLERATED
    ]
    return notes, doubts


def knots_note(knots: int, lost: float, ignored: float) -> str:
    """`lost` is a share of a standard error, and `ignored` one of the noise's variance."""
    narrowing = np.ceil(100 * np.sqrt(1 + ignored) - 100)
    gaps = (
        f" They bridge short gaps, which narrows the bands by at most {narrowing:.0f}% on average."
    )
    return (
        f"The curves were held as splines through {knots} of their sites, plus white noise. Any "
        f"other detail is at most {np.ceil(100 * lost + 1e-9):.0f}% of a standard error."
        f"{gaps if ignored else ''} fit.check_approximation() shows what twice the knots change, "
        'and solver="exact" uses none.'
    )


def cubic_remarks(knots: int, lost: float) -> tuple[list[str], list[str]]:
    """Notes and doubts, given the share of the posterior variance that is `lost` between knots."""
    finding = (
        f"The terms were held as cubics through {knots} of the sites. The detail between those "
        f"would widen a band by at most {np.ceil(100 * np.sqrt(1 + lost) - 100 + 1e-9):.0f}%. "
        'fit.check_approximation() shows what twice the knots change, and solver="exact" uses none.'
    )
    if lost <= cubics.TOLERATED:
        return [finding], []
    return [], [f"{finding} If that is too slow or too large, fit parts of the domain apart."]


def coarseness_remarks(
    outputs: Outputs,
    kernels: Mapping[str, Kernel],
    sites: np.ndarray,
    cell_size: Float[np.ndarray, " axis"],
) -> tuple[list[str], list[str]]:
    """Notes and doubts on the fields that vary within a cell.

    A residual field that does so only adds overdispersion, which it still absorbs, so it gets a
    note. Any other is reported as its averages over the cells, and gets a doubt.
    """
    steps = np.diag(cell_size)[np.ptp(sites, axis=0) > 0]
    medians = _medians(outputs.values)
    size = " × ".join(f"{side:.3g}" for side in cell_size)
    notes, doubts = [], []
    for name, kernel in kernels.items():
        if not len(steps) or not _matters(outputs.effects[name]):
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


def _medians(values: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    return {name: np.asarray(np.median(draws, axis=(0, 1))) for name, draws in values.items()}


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


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values[np.isfinite(values)] ** 2)))


def refitted_shifts(draws: Draws, finer: Draws) -> Shifts:
    """The shifts then hold both fits' Monte Carlo error, about sqrt(2 / effective draws)."""
    ours, theirs = ({**each.hyperparameters, **each.effects} for each in (draws, finer))
    rows = {}
    for name in ours:
        first, second = flat(ours[name].to_numpy()), flat(theirs[name].to_numpy())
        sd = np.where(first.std(axis=0) > 0, first.std(axis=0), np.nan)
        rows[name] = _rms((second.mean(0) - first.mean(0)) / sd), _rms(second.std(0) / sd)
    return rows


@stable_jit
def _evaluate(model: Marginal, values: Any, key: Any) -> Any:
    """The log likelihood, and each term's conditional mean and one draw's distance from it."""
    counter = Noise(None)
    jax.eval_shape(lambda: model.draw(values, counter))
    whites = jnp.stack([jnp.zeros(counter.used), jax.random.normal(key, (counter.used,))])
    both = jax.vmap(lambda white: model.draw(values, Noise(white))[1])(whites)
    return model.log_likelihood(values), {name: (x[0], x[1] - x[0]) for name, x in both.items()}


def paired_shifts(draws: Draws, models: tuple[Marginal, Marginal], count: int) -> Shifts:
    """Both solvers at the same hyperparameters and noise, which cancels most Monte Carlo error.

    To first order, a hyperparameter's mean moves by its covariance with the change in log density.
    """
    names, chosen = models[0].space.names, spread(draws.count, count)
    values = {n: np.concatenate(draws.hyperparameters[n].to_numpy())[chosen] for n in names}
    changes, sums = [], None
    with computing():
        for index in range(len(chosen)):
            drawn, key = {n: np.asarray(v[index]) for n, v in values.items()}, jax.random.key(index)
            results = jax.device_get([_evaluate(model, drawn, key) for model in models])
            (before, ours), (after, theirs) = results
            changes.append(after - before)
            parts = {
                n: np.stack([theirs[n][0] - ours[n][0], ours[n][1] ** 2, theirs[n][1] ** 2])
                for n in ours
            }
            sums = parts if sums is None else jax.tree.map(np.add, sums, parts)
    change, rows = np.array(changes) - np.mean(changes), {}
    with np.errstate(invalid="ignore", divide="ignore"):
        for name, drawn in values.items():
            drawn = drawn.reshape(len(drawn), -1)
            rows[name] = _rms(change @ (drawn - drawn.mean(0)) / len(drawn) / drawn.std(0)), np.nan
        for name, (moved, ours, theirs) in (sums or {}).items():
            sd = draws.effects[name].std(("chain", "draw"), skipna=False).to_numpy()
            rows[name] = _rms(moved / len(chosen) / sd), float(np.sqrt(theirs.sum() / ours.sum()))
    return rows
