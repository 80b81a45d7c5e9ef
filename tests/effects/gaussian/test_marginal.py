"""One grid of designs and solvers, each against the dense textbook computation."""

import itertools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import fanova_jax as fj
from fanova_jax.effects.gaussian.contrasts import ContrastEngine
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.ragged import RowEngine
from fanova_jax.effects.gaussian.reduction import generic_cases, least_squares, reduce_design
from fanova_jax.effects.gaussian.visits import VisitEngine
from fanova_jax.effects.parameters import Noise
from fanova_jax.kernels.parameters import free_parameters
from fanova_jax.solvers.exact import (
    CirculantPlan,
    KroneckerPlan,
    LowRankPlan,
    cheapest_splitting,
    grid_axes,
)
from tests import textbook
from tests.effects.designs import DESIGNS, PRIOR_MEAN, PRIOR_SD, TWO_WAY, Design, crossed, table

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def engine(name, spec):
    """Each engine and plan on its own, whatever the planner would choose at this size."""
    if name == "rows":
        return RowEngine.of(spec)
    if name in ("by field", "by cell", "inner"):
        known = [k for k, term in enumerate(spec.terms) if not free_parameters(term.loadings)]
        inner = tuple(known[1:][-2:]) if name == "inner" else ()
        return VisitEngine.of(spec, inner, None, by_cell=name != "by field")
    cases = generic_cases(spec)
    case, reduction, kernels = cases[0], reduce_design(cases), spec.kernels()
    plan = {
        "vecchia": lambda: fj.Vecchia(len(spec.sites)).prepare(spec.sites, kernels),
        "circulant": lambda: CirculantPlan.of(spec.sites, kernels),
        "kronecker": lambda: KroneckerPlan.of(grid_axes(spec.sites), kernels),
    }.get(name, lambda: fj.Exact().prepare(spec.sites, kernels))()
    plans = [plan] * (len(reduction.groups) + 1)
    if name == "low rank":
        covariance = least_squares(reduction.basis, case, reduction.basis).covariance
        [index] = [index for index, group in enumerate(reduction.groups) if group.fields > 1]
        weights = reduction.weights(case, reduction.groups[index], covariance)
        plans[index] = LowRankPlan(plan, cheapest_splitting(weights))
    return ContrastEngine.of(spec, case, reduction, plans, name == "vecchia")


SPECIAL = [("circle", "circulant"), ("separable", "kronecker")]
SPECIAL += [
    (design, "low rank")
    for design in (
        "unbalanced",
        "nearly balanced",
        "empty cell",
        "reference",
        "unbalanced and missing",
    )
]
QUICK = [(design, "dense") for design in DESIGNS] + SPECIAL[:4]
QUICK += itertools.product(
    ["unbalanced and missing", "AR(1) with gaps"], ["by field", "by cell", "rows"]
)
QUICK += [("unbalanced and missing", "vecchia"), ("repeated measures", "inner")]
ENGINES = ["dense", "by field", "by cell", "inner", "rows", "vecchia"]
EVERY = [*itertools.product(DESIGNS, ENGINES), *SPECIAL]


@eqx.filter_jit
def probed_draw(model, values):
    """The log likelihood, and a draw as mean + root · noise, which is exact as it is affine."""
    counter = Noise(None)
    jax.eval_shape(lambda: model.draw(values, counter))
    whites = jnp.eye(counter.used + 1)[:, 1:]
    draws = jax.lax.map(lambda white: model.draw(values, Noise(white)), whites)
    mean = jax.tree.map(lambda leaf: leaf[0], draws)
    root = jax.tree.map(lambda leaf: jnp.moveaxis(leaf[1:] - leaf[:1], 0, -1), draws)
    return model.log_likelihood(values), mean, root


@pytest.mark.parametrize(
    ("name", "solver"),
    [pytest.param(*pair, marks=[] if pair in QUICK else pytest.mark.slow) for pair in EVERY],
)
def test_likelihood_and_conditionals_equal_the_dense_ones(name, solver, x64):
    design = DESIGNS[name]
    model, data = design.model(), design.data
    marginal = Marginal(model.space, model.spec, engine(solver, model.spec))
    found, means, roots = jax.device_get(probed_draw(marginal, model.space.checked(design.params)))
    mean, covariance = design.moments()
    assert found == pytest.approx(textbook.log_density(data["y"], mean, covariance), abs=1e-8)

    # All effects at once, so that their covariances with each other are checked too.
    columns = design.columns(data)
    crosses, priors = [PRIOR_SD**2 * columns.T], [PRIOR_SD**2 * np.eye(columns.shape[1])]
    ours = [(means[0] - PRIOR_MEAN, roots[0])]
    terms = {term.name: term for term in (*model.spec.terms, *model.spec.smooths)}
    for spec in model.layout.terms:
        term, levels = terms[spec.name], [model.layout.levels[factor] for factor in spec.factors]
        sites = term.knots[:, None] if spec.smooth else model.layout.sites
        rows = [(*cell, *site) for cell in itertools.product(*levels) for site in sites]
        exists = np.repeat(term.existing().ravel(), len(sites))
        axes = ["z"] if spec.smooth else design.over
        rows = pd.DataFrame(rows, columns=[*spec.factors, *axes])[exists]
        crosses.append(design.covariance(spec.name, rows, data))
        priors.append(design.covariance(spec.name, rows, rows))
        ours.append(
            (
                means[1][spec.name].ravel()[exists],
                roots[1][spec.name].reshape(len(exists), -1)[exists],
            )
        )
    prior = scipy.linalg.block_diag(*priors)
    expected = textbook.conditional(prior, np.vstack(crosses), covariance, data["y"] - mean)
    centre, root = (np.concatenate(parts) for parts in zip(*ours, strict=True))
    np.testing.assert_allclose(centre, expected[0], atol=1e-8, rtol=0)
    np.testing.assert_allclose(root @ root.T, expected[1], atol=1e-8, rtol=0)


@settings(max_examples=6)
@given(
    counts=st.lists(st.integers(1, 3), min_size=6, max_size=6),
    dropped=st.sets(st.integers(0, 29), max_size=4),
)
def test_log_marginal_on_generated_designs(counts, dropped):
    data = table(crossed(counts)).drop(list(dropped)).sample(frac=1, random_state=0)
    design = Design("y ~ a * b", data, TWO_WAY, {"trend": "1 + x"})
    expected = textbook.log_density(data["y"], *design.moments())
    assert design.model("auto").log_marginal() == pytest.approx(expected, abs=1e-8)


def test_nearly_balanced_designs_leave_only_the_odd_cells_coupled():
    spec = DESIGNS["nearly balanced"].model().spec
    [low_rank] = [g for g in engine("low rank", spec).plans if isinstance(g, LowRankPlan)]
    assert low_rank.splitting.thin.shape[1] == 1
