"""The transport sampler against a posterior known by importance sampling, and against NUTS."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC

import fanova_jax as fj
from fanova_jax.inference import pilot
from fanova_jax.kernels import AR1, Constant, Correlated, Matern, Reference
from tests import textbook
from tests.effects.designs import crossed, table
from tests.inference.agreement import assert_fits_agree, assert_matches, long_nuts_run

SITES = np.array([[0.0], [1.0], [2.5]])
TINY = table({(0,): 2, (1,): 1}, SITES).assign(y=[0, 2, 1, 1, 4, 0, 3, 5, 2])


@pytest.fixture(scope="module")
def tiny():
    kernel = {
        "mean": Matern(1.5, 0.5, 1.0),
        "a": Matern(1.5, dist.HalfNormal(1.0), dist.LogNormal(0.0, 0.5)),
        "unit": Constant(dist.HalfNormal(0.5)),
        "residual": None,
    }
    options = {"family": "poisson", "kernel": kernel, "trend_prior": dist.Normal(0.5, 0.5)}
    return fj.Anova("y ~ a", TINY, over="x", unit="rep", **options)


@pytest.fixture(scope="module")
def known():
    """Means and sds of three hyperparameters and the first level's effect, weighting the prior."""
    random, count = np.random.default_rng(0), 1_500_000
    scale, length = np.abs(random.normal(size=count)), random.lognormal(0, 0.5, count)
    level, apart = np.abs(random.normal(0, 0.5, count)), textbook.distances(SITES, SITES)
    s = np.sqrt(3) * apart / length[:, None, None]
    root = scale[:, None, None] * np.linalg.cholesky((1 + s) * np.exp(-s))
    effect = np.einsum("nij,nj->ni", root, random.normal(size=(count, 3))) / np.sqrt(2)
    covariance = textbook.matern(apart, 1.5, 0.5, 1) + 0.5**2
    mean = random.multivariate_normal(np.full(3, 0.5), covariance, count)
    units = level[:, None, None] * random.normal(size=(count, 3, 1))
    eta = (mean[:, None] + np.array([1, 1, -1])[:, None] * effect[:, None] + units).reshape(
        count, 9
    )
    weights = np.exp(eta @ TINY["y"] - np.exp(eta).sum(axis=1))
    assert weights.sum() ** 2 / (weights**2).sum() > 40_000
    values = np.column_stack([scale, length, level, effect])
    centre = np.average(values, axis=0, weights=weights)
    return centre, np.sqrt(np.average((values - centre) ** 2, axis=0, weights=weights))


def quantities(values, effect):
    scalars = [
        np.asarray(values[name])[..., None] for name in ("a.scale", "a.length", "unit.scale")
    ]
    return np.concatenate([*scalars, np.asarray(effect)[:, :, 0]], axis=-1)


def spoil(monkeypatch):
    """Make each surrogate four times too sure, about the wrong place."""
    build = pilot.build_surrogates

    def poor(latent, found):
        blocks = [seen._replace(gradient=-seen.gradient) for seen in found.blocks]
        return build(latent, found._replace(blocks=blocks, curvature=4 * found.curvature))

    monkeypatch.setattr(pilot, "build_surrogates", poor)


@pytest.mark.parametrize("poor", [False, True])
def test_the_known_posterior_whatever_the_surrogate(tiny, known, poor, monkeypatch):
    if poor:
        spoil(monkeypatch)
    fit = tiny.fit(draws=2500, progress=False)
    assert fit.draws.run["method"] == "transport"
    assert fit.verdict.trusted or poor
    assert_matches(quantities(fit.hyperparameters, fit.effect("a")), *known)
    assert np.abs(fit.effect("a").sum("a")).max() < 1e-10


def test_nuts_finds_the_known_posterior(tiny, known):
    fit = tiny.fit(method="nuts", warmup=300, progress=False)
    assert_matches(quantities(fit.hyperparameters, fit.effect("a")), *known)


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
def test_laplace_is_near_and_checked(tiny, known):
    fit = tiny.fit(method="laplace", draws=100, progress=False)
    found = np.median(quantities(fit.hyperparameters, fit.effect("a")), axis=(0, 1))
    assert (np.abs(found - known[0]) < 0.75 * known[1]).all()
    assert "pproximate" in fit.verdict.headline and np.isfinite(fit.draws.run["pareto_k"])


def test_as_a_numpyro_kernel(tiny, known):
    with jax.enable_x64(True):
        mcmc = MCMC(fj.TransportKernel(tiny), num_warmup=50, num_samples=5000, progress_bar=False)
        mcmc.run(jax.random.key(0))
        draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    assert_matches(quantities(draws, draws["a"]), *known)


CASES = {
    "poisson": {},
    "negbin": {"family": "negbin", "trend": "1 + z"},
    "zip": {"family": "zip", "levels": {"a": Reference(0)}},
    "binomial": {"family": fj.Binomial(8), "replicates": AR1("rep")},
    "smooth": {"smooth": "z", "levels": {"a": Correlated()}},
    "fft": {"solver": fj.Spectral(padding=1.0)},
    "sines": {"solver": fj.Spectral(basis=8)},
    "vecchia": {"solver": fj.Vecchia(3)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
@pytest.mark.parametrize("case", CASES)
def test_against_a_long_nuts_run(case, monkeypatch):
    data = table(crossed([2, 2, 1, 2, 3, 2]), np.arange(5.0)[:, None]).drop([3, 17])
    rate = np.exp(0.7 + 0.4 * np.sin(data["x"] + data["a"]) + 0.3 * data["y"])
    data["y"] = np.minimum(np.random.default_rng(0).poisson(rate), 8)
    model = fj.Anova(
        "y ~ a", data, over="x", unit=["b", "rep"], **{"family": "poisson"} | CASES[case]
    )
    nuts = long_nuts_run(model, monkeypatch)
    assert_fits_agree(model.fit(draws=2000, progress=False), nuts)
    spoil(monkeypatch)
    assert_fits_agree(model.fit(draws=4000, progress=False), nuts)
