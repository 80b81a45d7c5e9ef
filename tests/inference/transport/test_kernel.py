"""The transport sampler against a posterior known by importance sampling, and against NUTS."""

import pickle

import arviz as az
import jax
import numpy as np
import numpyro.distributions as dist
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
from numpyro.infer import MCMC, Predictive, log_likelihood

import fanova_jax as fj
from benchmarks.ordinary import tables
from fanova_jax.effects.latent import waves
from fanova_jax.inference.runtime import computing
from fanova_jax.inference.transport import pilot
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
def test_laplace_is_the_textbooks_and_is_checked():
    """The scale is normal about the mode of Laplace's marginal, and the field about its own."""
    y, correlation = (
        np.array([14, 30, 5]),
        textbook.matern(textbook.distances(SITES, SITES), 1.5, 1, 1),
    )

    def laplace(log_scale):
        prior, field = np.linalg.inv(np.exp(2 * log_scale) * correlation), np.log(y)
        for _ in range(30):
            precision = prior + np.diag(np.exp(field))
            field = field + np.linalg.solve(precision, y - np.exp(field) - prior @ field)
        volume = np.linalg.slogdet(prior)[1] - np.linalg.slogdet(precision)[1]
        density = y @ field - np.exp(field).sum() + (volume - field @ prior @ field) / 2
        return density - 2 * (log_scale - 0.5) ** 2, field, np.diag(np.linalg.inv(precision)) ** 0.5

    mode = scipy.optimize.minimize_scalar(lambda point: -laplace(point)[0], (0, 1)).x
    bend = np.diff([laplace(mode + step)[0] for step in (-0.01, 0, 0.01)], 2)[0] / 1e-4
    kernel = {"mean": Matern(1.5, dist.LogNormal(0.5, 0.5), 1.0), "residual": None, "unit": None}
    data = table({(0,): 1}, SITES).assign(y=y)
    model = fj.Anova("y ~ 1", data, over="x", family="poisson", kernel=kernel, trend="0")
    fit = model.fit(method="laplace", draws=300, progress=False)
    assert_matches(np.log(fit.hyperparameters["mean.scale"]), mode, (-bend) ** -0.5)
    # The field's normal moves with the scale, so it is averaged over the scale's.
    nodes, weights = np.polynomial.hermite_e.hermegauss(9)
    means, sds = np.swapaxes([laplace(mode + node * (-bend) ** -0.5)[1:] for node in nodes], 0, 1)
    mean = np.average(means, 0, weights)
    sd = np.sqrt(np.average(sds**2 + (means - mean) ** 2, 0, weights))
    assert_matches(fit.effect("mean"), mean, sd)
    assert "pproximate" in fit.verdict.headline and np.isfinite(fit.draws.run["pareto_k"])


@pytest.fixture(scope="module")
def mcmc(tiny):
    fields = ("energy", "accept_prob", "mean_accept_prob", "adapt_state.step_size")
    with jax.enable_x64(True):
        mcmc = MCMC(fj.TransportKernel(tiny), num_warmup=50, num_samples=5000, progress_bar=False)
        mcmc.run(jax.random.key(0), extra_fields=fields)
    return mcmc


def test_as_a_numpyro_kernel(mcmc, known, x64):
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    assert_matches(quantities(draws, draws["a"]), *known)
    stats = jax.device_get(mcmc.get_extra_fields())
    assert stats["mean_accept_prob"][-1] == pytest.approx(stats["accept_prob"].mean())


def test_numpyro_replays_the_kernels_draws(mcmc, tiny):
    with jax.enable_x64(True):
        draws = {name: sample[:20] for name, sample in mcmc.get_samples().items()}
        again = Predictive(tiny.numpyro_model, draws)(jax.random.key(1))
        logs = log_likelihood(tiny.numpyro_model, draws)["observed"]
    np.testing.assert_allclose(again["a"], draws["a"], atol=1e-9)
    draws = jax.device_get(draws)
    eta = draws["mean"][:, None] + draws["a"][:, [0, 0, 1]] + draws["unit"][..., None]
    eta = eta.reshape(20, 9) + 0.5 + 0.5 * draws["trend.intercept.white"].reshape(20, 1)
    np.testing.assert_allclose(logs, scipy.stats.poisson.logpmf(TINY["y"], np.exp(eta)).sum(1))


def test_arviz_and_pickle_take_the_run(mcmc):
    with jax.enable_x64(True):
        copy = pickle.loads(pickle.dumps(mcmc))
        converted = az.from_numpyro(copy, log_likelihood=False)
        np.testing.assert_array_equal(converted.posterior["a"][0], mcmc.get_samples()["a"])
    assert {"energy", "step_size"} <= set(converted.sample_stats.data_vars)


def test_the_kernel_starts_where_it_is_told(mcmc):
    given = {"a.scale": np.log(0.123), "a.white": np.zeros((1, 3))}
    with jax.enable_x64(True), pytest.warns(fj.FanovaWarning, match="a.white cannot be used"):
        state = mcmc.sampler.init(jax.random.key(0), 0, given, (), {})
    assert float(state.z["a.scale"]) == pytest.approx(0.123)
    with pytest.raises(fj.InputError, match="no extra field 'r'.*potential_energy"):
        state["r"]


@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
@pytest.mark.parametrize(
    ("family", "solver"),
    [
        ("negbin", fj.Vecchia(1)),
        pytest.param("zip", fj.Spectral(1.0), marks=pytest.mark.dear),
        pytest.param(fj.Binomial(8), fj.Spectral(basis=4), marks=pytest.mark.dear),
    ],
    ids=str,
)
def test_each_family_and_solver_against_the_weighted_prior(family, solver):
    kernel = {"mean": Matern(1.5, dist.HalfNormal(0.7), 1.5), "residual": None, "unit": None}
    data = table({(0,): 2}, np.arange(3.0)[:, None]).assign(y=[0, 2, 5, 1, 0, 3])
    options = {"kernel": kernel, "solver": solver, "trend_prior": dist.Normal(0.0, 0.7)}
    model = fj.Anova("y ~ 1", data, over="x", unit="rep", family=family, **options)
    fit = model.fit(chains=2, draws=2500, progress=False)
    with computing():
        prior = Predictive(model.numpyro_model, num_samples=1_000_000, parallel=True, return_sites=[
            "mean", "trend.intercept.white", *model.space.names
        ])  # fmt: skip
        prior = jax.device_get(jax.jit(prior)(jax.random.key(0)))
    eta, y = (
        prior["mean"] + 0.7 * prior["trend.intercept.white"].reshape(-1, 1),
        data["y"].to_numpy(),
    )
    extras = [prior[name][:, None] for name in model.space.names if name != "mean.scale"]
    weights = likelihood(model.family.name, y, np.tile(eta, 2), *extras).prod(axis=1)
    assert weights.sum() ** 2 / (weights**2).sum() > 15_000
    for found, values in [
        (fit.effect("mean"), eta),
        (fit.hyperparameters["mean.scale"], prior["mean.scale"]),
    ]:
        mean = np.average(values, 0, weights)
        assert_matches(found, mean, np.sqrt(np.average((values - mean) ** 2, 0, weights)))


def likelihood(family, y, eta, extra=None):
    if family == "binomial":
        return scipy.stats.binom.pmf(y, 8, scipy.special.expit(eta))
    if family == "zip":
        return extra * (y == 0) + (1 - extra) * scipy.stats.poisson.pmf(y, np.exp(eta))
    return scipy.stats.nbinom.pmf(y, extra**-2, 1 / (1 + extra**2 * np.exp(eta)))


def test_levels_that_the_fields_could_stand_for_mix_among_many_units():
    """Rich units pin down the sum of a level and a field's own, and neither of the two."""
    data = tables.uneven_totals(0.0, None, False).query("unit < 80 and t < 0.4")
    options = {"over": "t", "unit": "unit", "family": "poisson", "offset": "log_effort"}
    fit = fj.Anova("count ~ group", data, **options).fit(draws=500, progress=False)
    assert fit.diagnostics()["ess_bulk"].min() > 400


CASES = {
    "groups": {"variance": "a"},
    "betabinomial": {"family": fj.BetaBinomial(8)},
    "poisson": {},
    "negbin": {"family": "negbin", "trend": "1 + z"},
    "zip": {"family": "zip", "levels": {"a": Reference(0)}},
    "binomial": {"family": fj.Binomial(8), "replicates": AR1("rep")},
    "smooth": {"smooth": "z", "levels": {"a": Correlated()}},
    "fft": {"solver": fj.Spectral(padding=1.0)},
    "waves": {"solver": fj.Spectral(padding=1.0), "kernel": {"residual": None}},
    "sines": {"solver": fj.Spectral(basis=8)},
    "vecchia": {"solver": fj.Vecchia(3)},
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::fanova_jax.FanovaWarning")
@pytest.mark.parametrize("case", CASES)
def test_against_a_long_nuts_run(case, monkeypatch):
    if case == "waves":
        monkeypatch.setattr(waves, "FEWEST_MODES", 1)
    data = table(crossed([2, 2, 1, 2, 3, 2]), np.arange(5.0)[:, None]).drop([3, 17])
    rate = np.exp(0.7 + 0.4 * np.sin(data["x"] + data["a"]) + 0.3 * data["y"])
    data["y"] = np.minimum(np.random.default_rng(0).poisson(rate), 8)
    model = fj.Anova(
        "y ~ a", data, over="x", unit=["b", "rep"], **{"family": "poisson"} | CASES[case]
    )
    nuts = long_nuts_run(model, monkeypatch)
    assert_fits_agree(model.fit(draws=2000, progress=False), nuts)
    spoil(monkeypatch)
    # A smooth term's spoilt centre runs away as its scale grows, so that the top few percent of
    # that scale are out of reach even of 100,000 draws. The rest must be exact all the same.
    without_tail = "a:smooth(z).scale" if case == "smooth" else None
    assert_fits_agree(model.fit(draws=4000, progress=False), nuts, without_tail)
