"""The density of left-out rows at one draw, against the dense conditional and quadrature."""

import numpy as np
import pytest
import scipy.stats
from scipy.special import logsumexp

from fanova_jax.inference.runtime import computing
from fanova_jax.posterior.predictor import linear_predictor
from fanova_jax.posterior.scoring import pointwise, precisions
from fanova_jax.posterior.scoring.pointwise import make_groups
from fanova_jax.solvers.ordering import bisect
from tests import textbook
from tests.effects.designs import DESIGNS, NOISE, PRIOR_SD
from tests.models.made_cox import made_cox_fit, made_model
from tests.models.made_gaussian import arbitrary_fit


def scorer(fit, by, engine=None, shared=True, blocks=None):
    fitted, groups = fit.model.fitted(fit.draws), make_groups(fit.layout, 1, by, blocks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pointwise, "MOST_FLOPS", np.inf if shared else 0)
        made, rows = fit.model.computation.scorer(fitted, groups), np.arange(len(fit.layout.y))
    assert made.sigma.shared == shared
    if engine == "grid":
        made.patches = [
            precisions.GridPatch(made.sigma, rows, groups.of_row, made.sigma.reduction())
        ]
    elif engine == "dense":
        made.patches = [precisions.DensePatch(made.sigma, rows, groups.of_row)]
    return made


def left_out(gap, covariance, group):
    """Each group's mean and covariance given the others."""
    for inside in (group == value for value in range(group.max() + 1)):
        parts = [
            covariance[np.ix_(p, q)]
            for p, q in [(inside, inside), (inside, ~inside), (~inside, ~inside)]
        ]
        yield inside, *textbook.conditional(*parts, gap[~inside])


@pytest.mark.parametrize("name", [name for name in DESIGNS if name != "smooth"])
def test_gaussian_scores_are_the_dense_conditional(name):
    design = DESIGNS[name]
    fit = arbitrary_fit(design, 2)
    order = design.data.index.get_indexer(fit.layout.rows.index)
    columns = design.columns(design.data)[order]
    covariance = design.moments()[1][np.ix_(order, order)] - PRIOR_SD**2 * columns @ columns.T
    trend = [draws.values[0, 1] for key, draws in fit.hyperparameters.items() if "trend" in key]
    gap = fit.layout.y - fit.layout.offset - columns @ trend
    with computing():
        for by, engine in [
            ("unit", "grid"),
            ("unit", "dense"),
            ("block", "grid"),
            ("observation", "grid"),
        ]:
            scoring = scorer(fit, by, engine, blocks=2 if by == "block" else None)
            expected = [
                textbook.log_density(gap[inside], mean, spread)
                for inside, mean, spread in left_out(gap, covariance, scoring.groups.of_row)
            ]
            assert scoring.scores(np.arange(2))[1] == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("engine", ["grid", None])
def test_a_large_design_keeps_its_terms_at_their_draws(engine):
    design = DESIGNS["AR(1) and missing"]
    fit, rows = arbitrary_fit(design, 1), design.data
    covariance = design.along("residual", rows, rows) + NOISE**2 * textbook.same(rows, rows, "x")
    covariance *= design.replicates(rows, rows) * textbook.same(rows, rows, "a")
    gap = fit.layout.y - linear_predictor(fit.draws)[0]
    with computing():
        scores = scorer(fit, "unit", engine, shared=False).scores(np.arange(1))[0]
    groups = left_out(gap, covariance, fit.layout.row_unit)
    assert scores == pytest.approx([textbook.log_density(gap[g], *normal) for g, *normal in groups])


def test_a_halo_of_all_sites_changes_nothing(monkeypatch):
    fit = arbitrary_fit(DESIGNS["circle"], 1)
    with computing():
        whole = scorer(fit, "block", blocks=4).scores(np.arange(1))
        monkeypatch.setattr(pointwise, "MOST_SITES", 10)
        pieces = scorer(fit, "block", blocks=4)
        assert len(pieces.patches) == 4 and pieces.scores(np.arange(1)) == pytest.approx(whole)
        monkeypatch.setattr(pointwise, "TILE", 16)
        assert "product over 2 tiles" in scorer(fit, "unit").notes[0]


@pytest.mark.parametrize("variance", ["auto", "g"])
def test_count_scores_agree_with_quadrature(variance):
    fit = made_cox_fit(made_model(over="x", grid=3, variance=variance), size=0.1, draws=4)
    layout, values = fit.layout, fit.hyperparameters.isel(chain=0, draw=0)
    rows, distance = layout.rows, textbook.distances(*[layout.rows[["x"]]] * 2)

    def along(term):
        return textbook.matern(
            distance, 1.5, *(values[f"{term}.{k}"].item() for k in ("scale", "length"))
        )

    within = textbook.same(rows, rows, ["g", "rep"]) * (
        along("residual") + values["unit.scale"].item() ** 2
    )
    if variance == "g":
        sd = np.exp(values["spread.g"].to_numpy())[(rows["g"] == "b").to_numpy(int)]
        within *= np.outer(sd, sd)
    covariance = along("mean") + textbook.centred(rows, rows, "g", 2) * along("g") + within
    base = layout.offset + values["trend.Intercept"].item()
    nodes = np.linspace(-7, 7, 57)
    grid = np.stack(np.meshgrid(nodes, nodes, nodes), axis=-1).reshape(-1, 3)
    weights = scipy.stats.norm.logpdf(grid).sum(axis=1) + 3 * np.log(nodes[1] - nodes[0])
    expected = []
    for inside, mean, spread in left_out(
        linear_predictor(fit.draws)[0] - base, covariance, layout.row_unit
    ):
        rate = np.exp(base[inside] + mean + grid @ np.linalg.cholesky(spread).T)
        expected.append(
            logsumexp(weights + scipy.stats.poisson.logpmf(layout.y[inside], rate).sum(1))
        )
    with computing():
        scores = scorer(fit, "unit").scores(np.zeros(40, int), seen=False)
    assert logsumexp(scores, axis=0) - np.log(40) == pytest.approx(expected, abs=0.01)


def test_unknown_multipliers_couple_the_contrasts_on_a_grid_too():
    fit = made_cox_fit(made_model(over="x", grid=3, variance="g"), size=0.1, draws=4)
    with computing():
        made = [scorer(fit, "unit", engine) for engine in ("grid", "dense")]
        for each in made:  # the grid would scale it by each unit's multiplier
            each.sigma.nugget = 0.0
        state = made[0].sigma.fitted.normal_vector(made[0].sigma.components, np.arange(8))
        grid, dense = (next(each.patches[0].batches(state)) for each in made)
    np.testing.assert_allclose(grid.gradient, dense.gradient, rtol=1e-8)
    np.testing.assert_allclose(grid.precision[:, grid.kind], dense.precision, rtol=1e-8)


def test_blocks_are_compact_equal_and_the_same_in_any_units():
    sites = np.indices((8, 8)).reshape(2, -1).T * 0.1
    blocks = bisect(sites, 4)
    assert all(np.ptp(sites[blocks == block], axis=0) == pytest.approx(0.3) for block in range(4))
    assert (bisect(sites * 7e3 + 1, 5) == bisect(sites, 5)).all()
    assert np.ptp(np.bincount(bisect(sites, 5))) <= 1
