import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import optax
import pytest
from numpyro import handlers
from numpyro.diagnostics import effective_sample_size
from numpyro.distributions.transforms import AffineTransform
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO
from numpyro.infer.autoguide import AutoDelta
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import fanova_jax as fj
from fanova_jax.kernels import (
    AR1,
    Correlated,
    Independent,
    Kronecker,
    Matern,
    Reference,
    SquaredExponential,
    SumToZero,
    White,
)
from tests.textbook import matern

X = np.array([0.0, 0.7, 0.3, 1.0, 0.45])
DISTANCES = cdist(X[:, None], X[:, None])
FIXED, CENTRE = Matern(1.5, 2.0, 0.5), np.eye(3) - 1 / 3
Y = np.random.default_rng(0).normal(size=(3, 5))


def sampled_shapes(model):
    def values():
        trace = handlers.trace(handlers.seed(model, 0)).get_trace()
        return {name: site["value"] for name, site in trace.items()}

    return {name: value.shape for name, value in jax.eval_shape(values).items()}


@pytest.mark.parametrize("solver", ["auto", "vecchia"])
def test_an_effect_has_the_kronecker_covariance(x64, solver):
    def term(white):
        with handlers.substitute(data={"ab.white": white}):
            constraint = Kronecker(SumToZero(), Reference("low"))
            return fj.effect("ab", FIXED, X, (3, ["mid", "low", "high"]), constraint, solver)

    columns = np.asarray(jax.jit(jax.vmap(term))(np.eye(20).reshape(20, 2, 2, 5)))
    expected = np.kron(np.kron(CENTRE, np.diag([1, 0, 1])), matern(DISTANCES, 1.5, 2.0, 0.5))
    np.testing.assert_allclose(
        columns.reshape(20, -1).T @ columns.reshape(20, -1), expected, atol=1e-8
    )
    assert np.abs(columns.sum(axis=1)).max() < 1e-12 and not columns[:, :, 1].any()


def test_only_contrasts_and_unknowns_are_sampled():
    def model():
        fj.gp("f", Matern(None, length=[None]) + White(), X)
        fj.effect("ab", Matern(length=1.0), X, (3, [1, 2, 4, 8]), [Correlated(), AR1()])

    assert sampled_shapes(model) == {
        "f.nu": (),
        "f.scale": (),
        "f.length": (1,),
        "f.noise": (),
        "f.white": (5,),
        "f": (5,),
        "ab.scale": (),
        "ab.correlation": (3, 3),
        "ab.rho": (),
        "ab.white": (2, 4, 5),
        "ab": (3, 4, 5),
    }


@pytest.mark.parametrize(
    ("levels", "shape"),
    [
        (3, (3,)),
        ((3, 4), (3, 4)),
        ([3, 4], (2,)),
        (("a", "b"), (2,)),
        (np.array(["a", "b", "c"]), (3,)),
        ([["a", "b"], range(3)], (2, 3)),
    ],
)
def test_levels_are_counts_or_labels(levels, shape):
    assert sampled_shapes(lambda: fj.effect("a", FIXED, X, levels))["a"] == (*shape, 5)


@pytest.mark.parametrize("solver", ["exact", pytest.param("vecchia", marks=pytest.mark.slow)])
def test_nuts_finds_the_known_posterior_in_single_precision(solver):
    def model():
        effect = fj.effect("a", Matern(length=0.5), X, 3, solver=solver)
        numpyro.sample("y", dist.Normal(effect, 0.7), obs=Y)

    @jax.jit
    def sample(key):
        sampler = MCMC(NUTS(model), num_warmup=300, num_samples=3000, progress_bar=False)
        sampler.run(key)
        return sampler.get_samples()

    draws = jax.device_get(sample(jax.random.key(0)))

    scales, prior = np.linspace(0.005, 5, 500), np.kron(CENTRE, matern(DISTANCES, 1.5, 1.0, 0.5))
    marginals = scales[:, None, None] ** 2 * prior + 0.49 * np.eye(15)
    weights = np.array([multivariate_normal.pdf(Y.ravel(), cov=marginal) for marginal in marginals])
    weights *= np.exp(-(scales**2) / 2) / (weights @ np.exp(-(scales**2) / 2))
    means = Y.ravel() - 0.49 * np.linalg.solve(marginals, Y.ravel())
    found = np.column_stack([draws["a.scale"], draws["a"].reshape(-1, 15)])
    errors = found.std(axis=0) / np.sqrt(effective_sample_size(found[None]))
    assert draws["a"].dtype == np.float32
    assert np.abs((found.mean(axis=0) - weights @ np.c_[scales, means]) / errors).max() < 4


@pytest.mark.slow
def test_nuts_without_data_returns_the_priors_of_bounded_and_levels_parameters(x64):
    order = dist.TransformedDistribution(dist.Beta(5.0, 20.0), AffineTransform(0.25, 3.5))

    def model():
        rho = dist.TransformedDistribution(dist.Beta(2.0, 6.0), AffineTransform(-1.0, 2.0))
        fj.effect("a", Matern(order, 1.0, 0.5), X, (3, 2), [Correlated(), AR1(rho=rho)])

    sampler = MCMC(NUTS(model), num_warmup=300, num_samples=2000, progress_bar=False)
    sampler.run(jax.random.key(0))
    draws = jax.device_get(sampler.get_samples())
    found = np.c_[draws["a.nu"], draws["a.rho"], draws["a.correlation"][:, 0, 1] ** 2]
    errors = found.std(axis=0) / np.sqrt(effective_sample_size(found[None]))
    assert np.abs((found.mean(axis=0) - [0.95, -0.5, 1 / 6]) / errors).max() < 4
    assert np.abs(draws["a"].sum(axis=1)).max() < 1e-10


def test_svi_finds_the_known_mode_with_traced_points(x64):
    def model(x):
        numpyro.sample("y", dist.Normal(fj.gp("f", FIXED, x), 0.7).to_event(1), obs=Y[0])

    guide = AutoDelta(model)
    svi = SVI(model, guide, optax.adam(optax.cosine_decay_schedule(0.1, 1000)), Trace_ELBO())

    @jax.jit
    def fitted(key, x):
        state = svi.init(key, x)
        state = jax.lax.fori_loop(0, 1000, lambda _, carry: svi.update(carry, x)[0], state)
        with handlers.substitute(data=guide.median(svi.get_params(state))):
            return fj.gp("f", FIXED, x)

    prior = matern(DISTANCES, 1.5, 2.0, 0.5)
    expected = prior @ np.linalg.solve(prior + 0.49 * np.eye(5), Y[0])
    np.testing.assert_allclose(fitted(jax.random.key(0), X), expected, atol=1e-6)


def test_predictive_draws_from_the_prior_with_the_users_own_parameters():
    grid = np.linspace(0, 1, 30)

    def model():
        variance = numpyro.sample("variance", dist.Uniform(1.0, 3.0))
        for solver in ("exact", "spectral"):
            fj.gp(solver, variance * Matern(2.5, 1.0, 0.15), grid, solver)

    draws = jax.jit(Predictive(model, num_samples=4000, parallel=True))(jax.random.key(0))
    expected = matern(cdist(grid[:, None], grid[:, None]), 2.5, np.sqrt(2), 0.15)
    for solver in ("exact", "spectral"):
        # An entry's standard error is at most 0.05.
        np.testing.assert_allclose(np.cov(np.asarray(draws[solver]).T), expected, atol=0.2)


@pytest.mark.parametrize("solver", ["exact", "vecchia"])
@pytest.mark.parametrize("double", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_close_and_repeated_sites_keep_a_smooth_field_finite(solver, double):
    sites = np.r_[0.0, np.linspace(0, 1, 199)]

    def variance(length):
        white = {"f.white": np.eye(200)}
        with handlers.substitute(data=white):
            fields = fj.effect(
                "f", SquaredExponential(1.0, length), sites, 200, Independent(), solver
            )
        return (fields**2).sum(axis=0).mean()

    with jax.enable_x64(double):
        compiled = jax.jit(jax.value_and_grad(variance))
        for length in (0.01, 0.3, 100.0):
            value, slope = compiled(length)
            assert value == pytest.approx(1, abs=0.05) and np.isfinite(slope)


def test_the_sites_are_ordered_once_for_any_parameters(monkeypatch):
    calls, prepare = [], fj.Vecchia.prepare
    monkeypatch.setattr(fj.Vecchia, "prepare", lambda *given: calls.append(1) or prepare(*given))
    for length, shift in [(1.0, 10), (2.0, 10), (2.0, 11)]:
        sampled_shapes(lambda: fj.gp("f", Matern(length=length), X + shift, "vecchia"))  # noqa: B023
    assert len(calls) == 2


def test_the_automatic_approximation_is_announced():
    with pytest.warns(fj.FanovaWarning, match="1,001 points.*Vecchia"):
        sampled_shapes(lambda: fj.gp("f", FIXED, np.arange(1001)))


def in_a_plate():
    with numpyro.plate("units", 2):
        fj.gp("f", FIXED, X)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: fj.gp("f", FIXED, jnp.sin(X), "vecchia"), 'solver="exact"'),
        (lambda: fj.gp("f", FIXED, jnp.sin(X), "spectral"), 'solver="exact"'),
        (lambda: fj.gp("f", FIXED, X, "fast"), "solver must be"),
        (lambda: fj.gp("f", SumToZero(), X), "domain kernel"),
        (lambda: fj.effect("a", FIXED, X, 1), "more levels"),
        (lambda: fj.effect("a", FIXED, X, 0), "from 1 up"),
        (lambda: fj.effect("a", FIXED, X, ()), "from 1 up"),
        (lambda: fj.effect("a", FIXED, X, "abc"), "from 1 up"),
        (lambda: fj.effect("a", FIXED, X, ["x", "x"]), "distinct"),
        (lambda: fj.effect("a", FIXED, X, (2, 3), [SumToZero()]), "each of the 2"),
        (lambda: fj.effect("a", FIXED, X, 3, "sum"), "levels kernel"),
        (in_a_plate, "outside any plate"),
    ],
)
def test_bad_input_is_named(model, message):
    with pytest.raises(fj.InputError, match=message):
        sampled_shapes(model)
