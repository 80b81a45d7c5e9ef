"""Whether replicates that share a label have residuals alike, so that they are not independent.

Trials of one subject, taken as independent, give bands that are too narrow by up to the root of
their number. Each test is an F test of a grouping that the formula lacks, pooled over the sites.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from jaxtyping import Float, Int
from scipy import special

from fanova_jax.design.columns import combine
from fanova_jax.design.formula import quoted_name, write_formula
from fanova_jax.design.structure import Layout, TermSpec
from fanova_jax.effects.spread.outliers import effective_sites, unit_curves
from fanova_jax.effects.spread.scatter import term_columns
from fanova_jax.posterior.checks.residuals import mean_residuals, unit_sd
from fanova_jax.posterior.draws import Draws

SIGNIFICANCE, LEAST_RATIO = 5e-4, 1.5
Grouping = Int[np.ndarray, " unit"]


class Groupings:
    """Tests of further groupings of the units, beside all the model's terms."""

    def __init__(self, draws: Draws) -> None:
        self.layout = layout = draws.layout
        self.curves = unit_curves(layout, mean_residuals(draws) / unit_sd(draws)[layout.row_unit])
        self.terms = np.hstack(
            [term_columns(layout, term) for term in layout.terms if not term.smooth]
        )

    def of(self, *names: str) -> Grouping:
        units = self.layout.units
        return combine([units[name].factorize()[0] for name in names], len(units))

    def matters(self, finer: Grouping, coarser: Grouping) -> bool:
        """Whether `finer` explains more than chance would, beyond `coarser` and the terms."""
        if finer.max() + 1 == len(finer) or finer.max() == coarser.max():
            return False
        (before, df_before), (after, df) = self._left(coarser), self._left(finer)
        within, freed = np.square(after).sum(), df_before - df
        if df < 1 or freed < 1 or not within > 0:
            return False
        ratio = (np.square(before).sum() - within) / freed / (within / df)
        sites = effective_sites(after) if df > 2 else 1.0
        chance = special.fdtrc(freed * sites, df * sites, max(ratio, 0.0))
        return bool(ratio > LEAST_RATIO and chance < SIGNIFICANCE)

    def _left(self, group: Grouping) -> tuple[Float[np.ndarray, "unit block"], int]:
        """The residuals of least squares on the terms and the groups, and their freedom."""
        both = np.hstack([self.terms, self.curves])
        sums = np.zeros((group.max() + 1, both.shape[1]))
        np.add.at(sums, group, both)
        terms, curves = np.hsplit(
            both - (sums / np.bincount(group)[:, None])[group], [len(self.terms.T)]
        )
        values, vectors = np.linalg.eigh(terms.T @ terms)
        basis = terms @ (vectors[:, values > 1e-8] / np.sqrt(values[values > 1e-8]))
        return curves - basis @ (basis.T @ curves), len(group) - len(sums) - basis.shape[1]


def dependence_warnings(draws: Draws, unit: Sequence[str]) -> list[str]:
    """`unit` names the columns that tell units apart."""
    layout = draws.layout
    labels = [name for name in unit if name not in layout.levels and name in layout.units]
    main = [term.factors[0] for term in layout.plain_terms if len(term.factors) == 1]
    fixed = [name for name in main if name not in layout.random]
    repeated = [name for name in labels if not layout.units[name].is_unique]
    apart = [pair for pair in combinations(main, 2) if not _share_a_term(layout, pair)]
    if not repeated and not apart:
        return []
    tests, found = Groupings(draws), []
    everyone = tests.of()
    for name in [*repeated, *(name for name in main if name in layout.random)]:
        lacking = [a for a in fixed if not _share_a_term(layout, (a, name))]
        varying = [a for a in lacking if tests.matters(tests.of(a, name), tests.of(name))]
        if varying or (name in repeated and tests.matters(tests.of(name), everyone)):
            shared = " and ".join(map(repr, [name, *varying]))
            formula = _with_random(layout, name, varying)
            found.append(
                f"Units with the same {shared} have residuals alike, so they are not independent "
                f'replicates, and the bands have the wrong width. Fit "{formula}".'
            )
    for pair in (pair for pair in apart if set(pair) <= set(fixed)):
        if tests.matters(tests.of(*pair), everyone):
            a, b = sorted(pair, key=lambda name: len(layout.levels[name]))
            crossed = write_formula(layout, [*layout.terms, TermSpec("", pair)])
            found.append(
                f"Units with the same {a!r} and {b!r} have residuals alike, so an interaction is "
                f'missing. Fit "{crossed}"; or if the levels of {b!r} are a sample, as subjects '
                f'are, "{_with_random(layout, b, [a])}".'
            )
    return found


def _with_random(layout: Layout, name: str, varying: Sequence[str]) -> str:
    """The formula with a random curve for each level of `name`, and each of `varying` within it."""
    others = [term for term in layout.terms if term.factors != (name,) or term.slope]
    term = f"({' + '.join(map(quoted_name, varying)) or 1} | {quoted_name(name)})"
    return f"{write_formula(layout, others, [name])} + {term}".replace("~ 1 + ", "~ ")


def _share_a_term(layout: Layout, factors: Sequence[str]) -> bool:
    return any(set(factors) <= set(term.factors) for term in layout.plain_terms)
