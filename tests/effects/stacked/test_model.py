"""A stacked model with its latent variables is the model itself, by the dense computation."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import fanova_jax as fj
from fanova_jax import kernels as k
from fanova_jax.compiling import call_compiled
from fanova_jax.effects.gaussian.marginal import Marginal
from fanova_jax.effects.gaussian.reduction import generic_cases, reduce_design
from fanova_jax.effects.parameters import Noise, ParameterSpace
from fanova_jax.effects.stacked import completion as completing
from fanova_jax.effects.stacked.covariates import TrendParts
from fanova_jax.effects.stacked.model import Stacked
from fanova_jax.effects.stacked.rows import Contrasts
from tests import textbook
from tests.effects.designs import DESIGNS, LINE, PRIOR_MEAN, PRIOR_SD, Design, a, one, table
from tests.effects.spread.made import curves
from tests.effects.stacked.made import AT_THE_NOISE, WithUnknownNoise, evaluate
from tests.textbook import same
from tests.tiny import tiny_table

pytestmark = [
    pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning"),
    pytest.mark.usefixtures("x64"),
]
SUBJECTS = table({(0, 0): 1, (0, 1): 3, (1, 2): 2, (1, 3): 1, (1, 4): 2, (2, 5): 2})
RANDOM = {"levels": {"b": k.Independent()}}
WITH_SUBJECTS = {"mean": one, "a": a, "b": lambda p, q: same(p, q, ["b"])}
CASES = {
    "unequal subjects, gaps": Design(
        "y ~ a + b", SUBJECTS.drop([2, 6, 7, 31]), WITH_SUBJECTS, RANDOM
    ),
    "empty cell": DESIGNS["empty cell"],
    "covariates": DESIGNS["unbalanced and missing"],
}
DEAR = ["balanced", "unbalanced", "one curve a cell", "missing values", "nested, unique labels"]
DEAR += ["repeated measures", "reference", "slope"]


def stacked(spec):
    return Stacked(
        spec, Contrasts.of(spec, reduce_design(generic_cases(spec))), TrendParts.of(spec)
    )


class Latents:
    """The real entries of the excess, the covariates' coefficients, and changes of the gaps."""

    def __init__(self, model):
        self.model, self.sites = model, len(model.spec.sites)
        self.site = np.nonzero(model.spec.on_grid(model.spec.y**0) == 0)[1]
        self.real = np.zeros(model.start.excess.shape, bool)
        for real, root in zip(self.real, model.contrasts.excess.values(), strict=True):
            real[: root.shape[1], : self.sites] = True
        self.standard = self.real.sum() + len(model.split.guess)
        self.size = self.standard + len(self.site)

    def completion(self, vector):
        (excess, rows, guess), split = self.model.start, self.model.split
        excess[self.real], coefficients, gaps = np.split(vector, [self.real.sum(), self.standard])
        changes = split.gaps * gaps @ np.eye(self.sites)[self.site]
        changes -= (split.covariates @ (coefficients - guess))[:, None]
        changes = self.model.strata.chunked(changes)
        rows[: len(changes), :, : self.sites] += changes
        return type(self.model.start)(excess, rows, coefficients)

    def shown(self, completion):
        excess, rows, coefficients = completion
        return np.r_[excess[self.real], coefficients, rows[..., : self.sites].ravel()]

    def posterior(self, position):
        """Its integral, mean and root. The log density is quadratic, so differences are exact."""

        def height(vector):
            white = vector[: self.standard]
            prior = -(white @ white + len(white) * np.log(2 * np.pi)) / 2
            return evaluate(self.model, position, self.completion(vector))[0] + prior

        axes, zero = np.eye(self.size), height(np.zeros(self.size))
        single, pairs = np.array([height(axis) for axis in axes]), np.zeros_like(axes)
        for i, j in zip(*np.triu_indices(self.size), strict=True):
            pairs[i, j] = pairs[j, i] = height(axes[i] + axes[j])
        precision = single + single[:, None] - pairs - zero
        slope = single - zero + np.diag(precision) / 2
        centre = np.linalg.solve(precision, slope)
        volume = self.size * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]
        root = np.linalg.cholesky(np.linalg.inv(precision))
        return zero + (slope @ centre + volume) / 2, centre, root


def moments(latents, position, centre, root, read):
    """The mean and covariance of what `read` takes of a step, which is linear in all its noise."""
    model, start = latents.model, latents.completion(centre)
    middle = read(*evaluate(model, position, start)[1:])
    moved = [evaluate(model, position, latents.completion(centre + column)) for column in root.T]
    for name, size in zip(["renewal", "drawing"], model.program.noise_sizes(start), strict=True):
        moved += [evaluate(model, position, start, **{name: white}) for white in np.eye(size)]
    away = np.array([read(*step[1:]) for step in moved]) - middle
    return middle, away.T @ away


@pytest.mark.parametrize(
    "name", [*CASES, "in batches", *(pytest.param(n, marks=pytest.mark.slow) for n in DEAR)]
)
def test_the_latents_integrate_out_and_a_step_keeps_the_posterior(name, monkeypatch):
    if name == "in batches":
        monkeypatch.setattr(completing, "LARGEST_BATCH", 2)
        name = "unbalanced and missing"
    design, trend = (
        (CASES | DESIGNS)[name],
        "1 + age + x + rep" if "covariates" in name else "1 + x",
    )
    known = 5 + (count := len(trend.split("+")))
    design = WithUnknownNoise.of(design, options=design.options | {"trend": trend})
    data, latents = design.data, Latents(stacked(design.model().spec))
    integral, centre, root = latents.posterior(AT_THE_NOISE)
    mean, covariance = design.moments()
    assert integral == pytest.approx(textbook.log_density(data["y"], mean, covariance), abs=1e-6)

    term = list(design.across)[-1]
    last = (
        data.iloc[[-1]].drop(columns=["x", "age"]).merge(pd.DataFrame({"x": LINE[:, 0]}), "cross")
    )
    prior, cross = (design.covariance(term, last, other) for other in (last, data))
    prior = np.block(
        [[prior, np.zeros((5, count))], [np.zeros((count, 5)), PRIOR_SD**2 * np.eye(count)]]
    )
    cross = np.vstack([cross, PRIOR_SD**2 * design.columns(data).T])
    effect = textbook.conditional(prior, cross, covariance, data["y"] - mean)

    def read(renewed, outputs):
        drawn = outputs.effects[term].reshape(-1, 5)[-1], outputs.coefficients - PRIOR_MEAN
        return np.concatenate([*drawn, latents.shown(renewed)])

    middle, spread = moments(latents, AT_THE_NOISE, centre, root, read)
    np.testing.assert_allclose(middle[:known], effect[0], atol=1e-6)
    np.testing.assert_allclose(spread[:known, :known], effect[1], atol=1e-6)
    before = latents.shown(latents.completion(centre))
    away = np.array([latents.shown(latents.completion(centre + c)) - before for c in root.T])
    away = away.reshape(-1, len(before))
    # Conjugate gradients stop within a thousandth of an sd.
    np.testing.assert_allclose(middle[known:], before, atol=2e-3)
    np.testing.assert_allclose(spread[known:, known:], away.T @ away, atol=5e-3)


@pytest.fixture(scope="module")
def default():
    """With a changing spread, rough places, a site where all agree, and unequal groups."""
    data = curves((6, 10), np.geomspace(0.2, 5, 14), sites=np.arange(14.0))
    data["y"] += 9 * (data["x"] > 10) * np.random.default_rng(1).normal(size=len(data))
    data.loc[data["x"] == 0, "y"] = 10.0
    model = fj.Anova("y ~ g", data, over="x", unit="rep")
    assert all(
        words in " ".join(str(model).split()) for words in ("r(x)", "agree exactly", "multiplier")
    )
    return model


def test_the_default_kernels_and_priors_keep_their_values(default):
    model = stacked(default.spec)
    position = call_compiled(ParameterSpace.start, model.space, {}) + np.cos(np.arange(10)) / 2
    latents, marginal = Latents(model), default.marginal
    integral, centre, _ = latents.posterior(position)
    log_prior = eqx.filter_jit(model.program.density.priors.constrain)(position)[1]
    expected = call_compiled(Marginal.log_density, marginal, position)
    assert integral + log_prior == pytest.approx(expected, abs=1e-4)
    ours = evaluate(model, position, latents.completion(centre))[2]
    theirs = eqx.filter_jit(lambda m, at: m.outputs(at, Noise(None)))(marginal, position)
    jax.tree.map(np.testing.assert_allclose, ours.values, theirs.values)
    np.testing.assert_allclose(ours.effects["g"], theirs.effects["g"], atol=1e-5)


def test_a_move_that_recomputes_only_its_own_part_gives_the_whole_density(default):
    model = stacked(default.spec)
    density, random = model.program.density, np.random.default_rng(0)
    completion = model.start._replace(excess=random.normal(size=model.start.excess.shape))
    evaluated, blank = eqx.filter_jit(type(density).evaluated), density.blank(completion)
    position = call_compiled(ParameterSpace.start, model.space, {})
    _, store, ledger = evaluated(density, position, *blank)
    for turn, mask in enumerate([*model.space.blocks()] * 3):
        proposal = position + 0.3 * mask * random.normal(size=len(mask))
        height, store, tried = evaluated(density, proposal, store, ledger)
        np.testing.assert_allclose(height, evaluated(density, proposal, *blank)[0], rtol=1e-12)
        if turn % 2:  # the others are refused
            position, ledger = proposal, tried


def test_data_of_a_slightly_different_size_share_a_program():
    def shapes(sizes, sites):
        data = curves(sizes, np.geomspace(0.2, 5, sites), sites=np.arange(sites * 1.0))
        model = stacked(fj.Anova("y ~ g", data, over="x", unit="rep").spec)
        leaves, structure = jax.tree.flatten((model.program, model.start))
        return structure, [np.shape(leaf) for leaf in leaves]

    assert shapes((9, 13), 30) == shapes((11, 14), 32) != shapes((11, 14), 40)


def test_only_a_large_term_with_noise_is_kept_in_single_precision(monkeypatch, x64):
    table = tiny_table().assign(subject=lambda rows: rows["plot"])

    def effects():
        anova = fj.Anova("y ~ g + (1 | subject)", table, over="t")
        model = anova.computation.sampling.stacking.model
        return evaluate(model, np.zeros(model.space.size))[2].effects

    double = effects()
    monkeypatch.setattr("fanova_jax.effects.stacked.model.MANY_VALUES", 5)
    assert [name for name, x in effects().items() if x.dtype == np.float32] == ["subject"]
    assert double["subject"].dtype == np.float64
    np.testing.assert_allclose(effects()["subject"], double["subject"], rtol=1e-6)
