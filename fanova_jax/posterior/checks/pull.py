"""Whether the model pulled a fixed term far from what least squares gives at some site.

Under a right model the two differ by less than the standard error of least squares. A kernel that
cannot follow an effect leaves more, in the residual or in a random term, where no other check
would see it.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import scipy.special
from jaxtyping import Float, Int

from fanova_jax.design.columns import describe_row, group_rows
from fanova_jax.effects.batched import loading_matrices, variances
from fanova_jax.effects.components import Term
from fanova_jax.posterior.checks.leakage import more_flexible
from fanova_jax.posterior.checks.residuals import DRAWS, averaged, mean_residuals
from fanova_jax.posterior.chunks import spread
from fanova_jax.posterior.fitted import Fitted
from fanova_jax.posterior.predictor import EVERY, residual_is_derived, term_at_rows

SIGNIFICANCE, LEAST_SCORE = 1e-3, 4.5
# Sites at which different units were seen need a least squares each, so only so many are checked.
MOST_PATTERNS = 32


def pull_warnings(fitted: Fitted) -> list[str]:
    """One for each such term, which names its worst site."""
    spec, layout, found = fitted.spec, fitted.draws.layout, []
    if not residual_is_derived(fitted.draws) or spec.replicates:
        return []
    for term, scores in pulls(fitted):
        limit = -scipy.special.ndtri(SIGNIFICANCE / 2 / scores.size)
        if (worst := scores.max()) > max(limit, LEAST_SCORE):
            row = int(np.argmax(layout.row_site == scores.max(axis=0).argmax()))
            found.append(
                f"At {describe_row(layout.rows, layout.over, row)}, the estimate of {term.name!r} "
                f"lies {worst:.0f} standard errors from the plain one, so its kernel misses "
                f"something that the data show. {more_flexible(term.name, term.kernel)}"
            )
    return found


def pulls(fitted: Fitted) -> Iterator[tuple[Term, Float[np.ndarray, "level site"]]]:
    """Each fixed term's distance from least squares, in the standard errors of that.

    Those are the model's own, but larger at a site whose scatter exceeds the model's.
    """
    draws, spec, layout = fitted.draws, fitted.spec, fitted.draws.layout
    values = fitted.values(chosen := spread(draws.count, DRAWS))
    left, fixed, errors = mean_residuals(draws), [], []
    for term, described in fitted.terms()[: len(spec.terms)]:
        loadings = loading_matrices(term.loadings, values, 1)[0]
        design = loadings[term.level] * term.weight[:, None]
        if layout.is_random(described):
            left = left + averaged(draws, partial(term_at_rows, draws, described, rows=EVERY))
            errors.append((design, variances(term.kernel, spec.sites, values, len(chosen)).mean(0)))
        else:
            fixed.append((term, loadings, design))
    residual = variances(spec.kernels()[-1], spec.sites, values, len(chosen)).mean(axis=0)
    scores = [np.zeros((len(loadings), len(spec.sites))) for _, loadings, _ in fixed]
    for rows in _patterns(fitted):
        units, sites = spec.row_unit[rows[:, 0]], spec.row_site[rows[0]]
        design, y = np.hstack([part[units] for *_, part in fixed]), left[rows]
        inverse, sd = np.linalg.pinv(design, rcond=1e-10), spec.unit_sd[units]
        each = [(z[units], variance[sites]) for z, variance in errors]
        if len(units) <= (leverage := (design * inverse.T).sum(axis=1)).sum() + 0.5:
            excess = np.ones(len(sites))
        else:
            expected = (1 - leverage) @ sd**2 * residual[sites]
            expected += sum(np.square(z - design @ (inverse @ z)).sum() * v for z, v in each)
            excess = np.maximum(np.square(y - design @ (inverse @ y)).sum(axis=0) / expected, 1)
        parts = np.split(inverse, np.cumsum([term.count for term, *_ in fixed])[:-1])
        for score, (_, loadings, _), part in zip(scores, fixed, parts, strict=True):
            plain = loadings @ part
            variance = np.outer(np.square(plain * sd).sum(axis=1), residual[sites])
            variance += sum(np.outer(np.square(plain @ z).sum(axis=1), v) for z, v in each)
            score[:, sites] = np.abs(plain @ y) / np.sqrt(np.maximum(variance * excess, 1e-300))
    return zip((term for term, *_ in fixed), scores, strict=True)


def _patterns(fitted: Fitted) -> list[Int[np.ndarray, "unit site"]]:
    """The rows of the commonest sets of units, at the sites at which just those were seen."""
    spec, found = fitted.spec, dict[bytes, list[np.ndarray]]()
    for rows in group_rows(spec.row_site, len(spec.sites)):
        found.setdefault(spec.row_unit[rows].tobytes(), []).append(rows)
    commonest = sorted(found.values(), key=lambda sites: -len(sites[0]) * len(sites))
    return [np.column_stack(sites) for sites in commonest[:MOST_PATTERNS]]
