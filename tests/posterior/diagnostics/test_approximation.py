"""How near Vecchia's effects are to the exact ones, and the check that users run."""

import equinox as eqx
import jax
import numpy as np
import pytest

import fanova_jax as fj
from fanova_jax.effects.parameters import Noise
from fanova_jax.inference.runtime import computing
from fanova_jax.kernels import Matern, White
from tests.effects.designs import crossed, table

pytestmark = pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")


def simulated(formula, counts, sites, solver):
    data = table(crossed(counts), np.random.default_rng(0).uniform(size=(sites, 2)))
    kernel = {
        "mean": Matern(1.5, 2.0, 0.3),
        "a": Matern(1.5, 1.0, 0.2),
        "b": Matern(0.8, 0.4, 0.3),
        "a:b": Matern(2.0, 0.2, 0.2),
        "residual": Matern(1.0, 0.7, 0.1) + White(0.2),
    }
    names = ["mean", *formula.split(" * "), *(["a:b"] if "*" in formula else []), "residual"]
    options = {
        "over": ["x", "v"],
        "unit": ["b", "rep"],
        "kernel": {name: kernel[name] for name in names},
    }
    data = fj.Anova(f"y ~ {formula}", data, solver="exact", **options).simulate(0)
    return fj.Anova(f"y ~ {formula}", data, solver=solver, **options)


@pytest.mark.slow
def test_the_check_sees_too_few_neighbours():
    fit = simulated("a", [1] * 6, 60, fj.Vecchia(1)).fit(chains=1, draws=50, progress=False)
    assert any("check_approximation" in note for note in fit.verdict.notes)
    assert fit.check_approximation(draws=10).loc["mean", "shift"] > 0.1


def test_the_check_sees_too_few_sines_and_passes_enough():
    shifts = [
        simulated("a", [1] * 6, 20, solver)
        .fit(chains=1, draws=50, progress=False)
        .check_approximation(draws=5)
        .loc["mean", "shift"]
        for solver in (fj.Spectral(1.0, basis=2), fj.Spectral(0.5, basis=10))
    ]
    assert shifts[0] > 0.5 and shifts[1] < shifts[0] / 3


def test_a_count_model_is_checked_by_fitting_it_again():
    """With two neighbours of three sites Vecchia is exact, so the shift is the known error."""
    data = table({(0,): 1}, np.array([[0.0], [0.4], [1.0]])).assign(y=[30, 0, 25])
    kernel = {"mean": Matern(2.5, 0.7, 1.0), "residual": None, "unit": None}
    fits = [
        fj.Anova(
            "y ~ 1", data, over="x", family="poisson", kernel=kernel, solver=fj.Vecchia(count)
        ).fit(method="laplace", progress=False)
        for count in (1, 2)
    ]
    rough, exact = (np.concatenate(fit.effect("mean").to_numpy()) for fit in fits)
    expected = np.sqrt(np.mean(((exact.mean(0) - rough.mean(0)) / rough.std(0)) ** 2))
    assert expected > 0.2
    assert fits[0].check_approximation().loc["mean", "shift"] == pytest.approx(expected)


@pytest.mark.slow
@pytest.mark.parametrize("counts", [[3] * 6, [3, 3, 2, 3, 3, 3]], ids=["balanced", "unbalanced"])
def test_default_vecchia_at_1000_sites(counts):
    """Means from the noise-free draw, which has no Monte Carlo error; sds from 400 draws."""
    found = {}
    for solver in ("exact", "vecchia"):
        model = simulated("a * b", counts, 1000, solver)
        with computing():
            draw = eqx.filter_jit(lambda marginal, white: marginal.draw({}, Noise(white)))
            counter = Noise(None)
            jax.eval_shape(lambda model=model, counter=counter: model.marginal.draw({}, counter))
            whites = np.random.default_rng(1).normal(size=(401, counter.used))
            whites[0] = 0
            intercept, effects = jax.device_get(jax.vmap(draw, (None, 0))(model.marginal, whites))
        # As in a fit, the mean holds the intercept.
        found[solver] = effects | {"mean": effects["mean"].reshape(401, -1) + intercept}
    for term, exact in found["exact"].items():
        near = found["vecchia"][term]
        sd, near_sd = (
            np.sqrt(np.mean((probes[1:] - probes[0]) ** 2, axis=0)) for probes in (exact, near)
        )
        assert np.sqrt(np.mean(((near[0] - exact[0]) / sd) ** 2)) < 0.1, term
        assert np.sqrt(np.mean((near_sd / sd - 1) ** 2)) < 0.1, term
