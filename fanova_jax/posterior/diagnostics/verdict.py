"""Whether to trust a fit: split R-hat and effective sizes (Vehtari et al. 2021), in plain words.

These are ArviZ's numbers, for many quantities at once and without the cost of importing it.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from jaxtyping import Float
from scipy import fft, special

from fanova_jax.posterior.chunks import chunks, flat, on_threads, spread
from fanova_jax.posterior.draws import Draws
from fanova_jax.posterior.labels import free_name

R_HAT_LIMIT = 1.01
FEWEST_EFFECTIVE = 400
MOST_ENTRIES = 500
# Chains that would need more draws than this are stuck, and a longer run is no remedy.
MOST_ADVISED_DRAWS = 20_000
Chains = Float[np.ndarray, "entry chain draw"]

STATISTICS = ("r_hat", "ess_bulk", "ess_tail")
FEWEST_DRAWS = 4


@dataclass(frozen=True)
class Verdict:
    """Whether the draws can be relied on, and any signs that the model does not suit the data.

    Attributes:
        trusted: whether there is no problem, so that the draws are the model's posterior.
        headline: the verdict in short.
        problems: reasons to doubt the draws, each with its remedy.
        notes: approximations in use, data that were dropped, and other things to know.
        misfits: reasons to doubt the model, each with its remedy.
    """

    trusted: bool
    headline: str
    problems: tuple[str, ...]
    notes: tuple[str, ...]
    misfits: tuple[str, ...] = ()

    def remarks(self) -> list[tuple[str, str]]:
        """All that it has to say after the headline, each with its label."""
        kinds = {"Problem": self.problems, "Misfit": self.misfits, "Note": self.notes}
        return [(label, text) for label, texts in kinds.items() for text in texts]


def doubt_of(verdict: Verdict) -> str:
    """The warning that a fit deserves, which is empty if it is trusted."""
    return "" if verdict.trusted else " ".join([verdict.headline, *verdict.problems])


def diagnose(draws: Draws) -> pd.DataFrame:
    """A row for each entry of each hyperparameter, then one with the worst values of each term."""
    rows: dict[str, np.ndarray] = {}
    for name, variable in draws.hyperparameters.items():
        values = variable.to_numpy()
        statistics = convergence(values.reshape(*values.shape[:2], -1))
        for position, row in zip(np.ndindex(values.shape[2:]), statistics, strict=True):
            # A correlation matrix's diagonal is constant by design.
            if not position or not np.isnan(row).all():
                rows[f"{name}{list(position) or ''}"] = row
    for name, effect in draws.effects.items():
        values = flat(effect.to_numpy())
        exists = np.flatnonzero(~np.isnan(values[0]))
        chosen = values[:, exists[spread(len(exists), MOST_ENTRIES)]]
        r_hat, bulk, tail = convergence(chosen.reshape(*effect.shape[:2], -1)).T
        worst = [(np.fmax, r_hat), (np.fmin, bulk), (np.fmin, tail)]
        rows[free_name(name, rows)] = np.array([f.reduce(x, initial=np.nan) for f, x in worst])
    table = pd.DataFrame(list(rows.values()), index=list(rows), columns=list(STATISTICS))
    return table.rename_axis("quantity")


def judge(draws: Draws, diagnostics: pd.DataFrame) -> Verdict:
    """The verdict on `draws`, given `diagnose(draws)`."""
    problems = (*_faults(draws), *_mixing(draws, diagnostics), *draws.doubts)
    approximate = draws.run.get("method") == "laplace"
    if problems:
        kind = "approximate fit" if approximate else "fit"
        count = "1 problem" if len(problems) == 1 else f"{len(problems)} problems"
        headline = f"Do not trust this {kind} yet: it has {count}."
    elif approximate:
        headline = "Approximate: this is a Laplace approximation, good for a first look."
    else:
        headline = (
            f"Converged: R-hat is at most {_round_down(diagnostics['r_hat'].max())}, with at least "
            f"{int(_effective(diagnostics).min()):,} effective draws"
            + (" and no divergences." if "diverging" in draws.sample_stats else ".")
        )
    if count_of_misfits := len(draws.misfits):
        signs = "1 sign" if count_of_misfits == 1 else f"{count_of_misfits} signs"
        headline += f" {'And' if problems else 'But'} the model shows {signs} of misfit."
    notes = [*draws.notes, *draws.layout.notices]
    if approximate:
        notes.append(
            "The draws are from an approximate posterior, whose error R-hat cannot show. For final "
            "results, fit again with method='auto'."
        )
    elif draws.shape[0] == 1:
        notes.append("One chain cannot show that it missed a mode. For final results, run four.")
    if large := [name for name, e in draws.effects.items() if e[0, 0].count() > MOST_ENTRIES]:
        where = f"at {MOST_ENTRIES} evenly spread entries"
        notes.append(f"Convergence of {_some(large)} was checked {where}.")
    return Verdict(not problems, headline, problems, tuple(dict.fromkeys(notes)), draws.misfits)


def _faults(draws: Draws) -> Iterable[str]:
    """What went wrong in the sampler itself."""
    broken = [str(k) for k, v in draws.hyperparameters.items() if not np.isfinite(v).all()]
    broken += [name for name, effect in draws.effects.items() if _has_holes(effect.to_numpy())]
    if broken:
        yield (
            f"Some draws of {_some(broken)} are not finite. Give the scales and lengths narrower "
            "priors, or a rougher kernel, and fit again."
        )
    if "diverging" in draws.sample_stats:
        diverging = draws.sample_stats["diverging"]
        if count := int(diverging.sum()):
            yield (
                f"{count:,} of {diverging.size:,} transitions diverged, so part of the posterior "
                "may be missing. Fit again with a longer warmup, or give narrower priors to the "
                "scales and lengths that the data say little about."
            )


def _mixing(draws: Draws, diagnostics: pd.DataFrame) -> Iterable[str]:
    """What R-hat and the effective sizes show."""
    length = draws.shape[1]
    if length < FEWEST_DRAWS:
        yield f"{length} draws a chain are too few to judge. Fit again with draws=1000."
        return
    r_hat = diagnostics["r_hat"].sort_values(ascending=False)
    variables = [*draws.hyperparameters.items(), *draws.effects.items()]
    stuck = [str(name) for name, variable in variables if _never_moved(variable.to_numpy())]
    if stuck or r_hat.isna().all():
        yield (
            f"The sampler never moved {_some(stuck or r_hat.index)}. Fit again with a longer "
            f"warmup, or with {_other_method(draws)}."
        )
    effective = _effective(diagnostics).sort_values()
    low = effective[effective < FEWEST_EFFECTIVE]
    needed = _draws_needed(draws, low.iloc[0]) if len(low) else 0
    futile = stuck or (length >= 200 and r_hat.max() >= 1.1) or needed > MOST_ADVISED_DRAWS
    # Laplace's draws are independent, so a high R-hat there is chance.
    if len(high := r_hat[r_hat >= R_HAT_LIMIT]) and draws.run.get("method") != "laplace":
        remedy = (
            f"Fit again with {'' if futile else 'more draws and '}a longer warmup."
            if high.iloc[0] < 1.1
            else "They may be in different modes: try a longer warmup, then narrower priors."
        )
        yield (
            f"The chains disagree on {_some(high.index)}: R-hat reaches {high.iloc[0]:.3f}, and "
            f"should be under {R_HAT_LIMIT}. {remedy}"
        )
    if len(low):
        remedy = f"Fit again with draws={needed}."
        if futile:
            remedy = (
                "The chains move too slowly for more draws to help. Try a longer warmup, "
                f"{_other_method(draws)}, or a simpler model."
            )
        yield (
            f"There are too few effective draws of {_some(low.index)}: as few as "
            f"{int(low.iloc[0])}, where steady intervals need {FEWEST_EFFECTIVE}. {remedy}"
        )


def _draws_needed(draws: Draws, effective: float) -> int:
    """Chains that ran on by themselves were thinned, which those given `draws` are not."""
    steps = draws.shape[1] * draws.run.get("thinning", 1)
    return 100 * int(np.ceil(1.5 * steps * FEWEST_EFFECTIVE / effective / 100))


def _other_method(draws: Draws) -> str:
    return "narrower priors" if draws.run.get("method") == "nuts" else "method='nuts'"


def _has_holes(effect: np.ndarray) -> bool:
    """Whether any entry is not finite, other than those that are NaN in every draw."""
    values = flat(effect)
    absent = np.isnan(values[0])
    pieces = (values[part] for part in chunks(*values.shape))
    return bool(absent.all()) or any((np.isfinite(piece) == absent).any() for piece in pieces)


def _never_moved(variable: np.ndarray) -> bool:
    """Whether every draw is the first. A term whose scale is fixed at zero does not count."""
    first, *rest = flat(variable)
    alike = (np.array_equal(draw, first, equal_nan=True) for draw in rest)
    return bool(np.nan_to_num(first).any()) and all(alike)


def _effective(diagnostics: pd.DataFrame) -> pd.Series:
    return diagnostics[["ess_bulk", "ess_tail"]].min(axis=1)


def _round_down(r_hat: float) -> str:
    """Three decimals, without rounding a passing value up to the limit."""
    return f"{min(r_hat, R_HAT_LIMIT - 0.001):.3f}"


def _some(names: Iterable[str], most: int = 3) -> str:
    quoted = [repr(name) for name in names]
    if len(quoted) > most + 1:
        quoted = [*quoted[:most], f"{len(quoted) - most} more"]
    return " and ".join(filter(None, [", ".join(quoted[:-1]), quoted[-1]]))


def convergence(values: Float[np.ndarray, "chain draw entry"]) -> Float[np.ndarray, "entry 3"]:
    """R-hat, bulk and tail effective size: NaN for an entry that is constant or not finite."""
    chains, draws, size = values.shape
    result = np.full((size, 3), np.nan)
    if draws < FEWEST_DRAWS:
        return result
    count = 2 * chains * (draws // 2)
    # Ties share their mean rank, so ranks go in halves.
    scores = special.ndtri((np.arange(2, 2 * count + 1) / 2 - 3 / 8) / (count + 1 / 4))

    def fill(part: slice) -> None:
        block = np.array(np.moveaxis(values[..., part], -1, 0), dtype=float, order="C")
        usable = np.isfinite(block).all((1, 2)) & (block.max((1, 2)) > block.min((1, 2)))
        if usable.any():
            with np.errstate(invalid="ignore", divide="ignore"):
                result[part][usable] = _statistics(block[usable], scores)

    on_threads(fill, chunks(size, 8 * count))  # in pieces small enough to stay in the cache
    return result


def _statistics(values: Chains, scores: np.ndarray) -> Float[np.ndarray, "entry 3"]:
    half = values.shape[2] // 2
    split = np.concatenate([values[..., :half], values[..., -half:]], axis=1)
    bulk, ordered = _normal_scores(split, scores)
    middle = ordered.shape[1] // 2
    median = (ordered[:, middle - 1] + ordered[:, middle]) / 2
    folded, _ = _normal_scores(np.abs(split - median[:, None, None]), scores)
    whole = ordered if ordered.size == values.size else values.reshape(len(values), -1)
    tails = [
        _effective_size((split <= quantile[:, None, None]).astype(float))
        for quantile in np.quantile(whole, [0.05, 0.95], axis=1)
    ]
    r_hat = np.fmax(_r_hat(bulk), _r_hat(folded))
    return np.stack([r_hat, _effective_size(bulk), np.minimum(*tails)], axis=1)


def _normal_scores(values: Chains, scores: np.ndarray) -> tuple[Chains, np.ndarray]:
    """Each draw's normal score among all of its entry's draws, and those draws in order."""
    pooled = values.reshape(len(values), -1)
    size, count = pooled.shape
    order = np.argsort(pooled, axis=1) + count * np.arange(size)[:, None]
    ordered = pooled.take(order)
    starts_run = np.ones(pooled.shape, bool)
    starts_run[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    starts = np.flatnonzero(starts_run)
    lengths = np.diff(starts, append=pooled.size)
    result = np.empty(pooled.size)
    result[order.ravel()] = np.repeat(scores[2 * (starts % count) + lengths - 1], lengths)
    return result.reshape(values.shape), ordered


def _r_hat(values: Chains) -> Float[np.ndarray, " entry"]:
    """sqrt(((n − 1) W / n + B / n) / W), from the variances within and between chains."""
    draws = values.shape[2]
    within = values.var(2, ddof=1).mean(1)
    return np.sqrt((draws - 1) / draws + values.mean(2).var(1, ddof=1) / within)


def _effective_size(values: Chains) -> Float[np.ndarray, " entry"]:
    """N / (1 + 2 Σ autocorrelations), cut off by Geyer's initial monotone sequence."""
    size, chains, draws = values.shape
    means = values.mean(2)
    length = fft.next_fast_len(2 * draws, real=True)
    spectrum = fft.rfft(values - means[..., None], length)
    power = (spectrum.real**2 + spectrum.imag**2).mean(1)
    covariance = fft.irfft(power, length)[:, :draws] / draws
    within = covariance[:, :1] * draws / (draws - 1)
    total = covariance[:, :1] + means.var(1, ddof=1, keepdims=True)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    lags = 2 * max(1, (draws - 1) // 2)
    even = correlation[:, :lags:2]
    pairs = even + correlation[:, 1:lags:2]
    ended = pairs <= 0
    ended[:, -1] = True
    end = ended.argmax(1)
    kept = np.arange(pairs.shape[1]) < end[:, None]
    last_even, last_pair = even[np.arange(size), end], pairs[np.arange(size), end]
    time = 2 * (np.minimum.accumulate(pairs, axis=1) * kept).sum(1) - 1
    time += np.where((last_even > 0) | (last_pair >= 0), last_even, 0)
    count = chains * draws
    return np.where(total[:, 0] > 0, count / np.maximum(time, 1 / np.log10(count)), count)
