import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

from fanova_jax import Exact, InputError, Vecchia
from fanova_jax.kernels import Matern, Separable, Sphere, SquaredExponential, White
from tests.textbook import gradient, matern, vecchia_precision

PARAMETERS = np.array([1.2, 1.5, 0.3, 0.4])


def scattered(size):
    return np.random.default_rng(size).random((size, 2))


def kernels_at(parameters):
    return [Matern(*parameters[:3]), White(parameters[3])]


@pytest.mark.parametrize(
    ("size", "neighbours", "fields"),
    [(70, 20, 1), (20, 4, 2), pytest.param(9, 20, 3, marks=pytest.mark.slow), (1, 20, 1)],
)
def test_the_factor_and_its_gradient_match_numpy(x64, size, neighbours, fields):
    rng, sites = np.random.default_rng(0), scattered(size)
    weights = [root @ root.T + np.eye(fields) for root in rng.normal(size=(2, fields, fields))]
    columns = rng.normal(size=(2, 3, fields, size))
    flat = columns.reshape(2, 3, -1)

    def expected(parameters):
        covariance = np.kron(weights[0], matern(cdist(sites, sites), *parameters[:3]))
        covariance += np.kron(weights[1], parameters[3] ** 2 * np.eye(size))
        if neighbours >= size - 1:
            precision = np.linalg.inv(covariance)
        else:
            precision = vecchia_precision(covariance, sites, neighbours)
        gram = np.einsum("aci,bci->ab", flat @ precision, flat)
        log_determinant = -np.linalg.slogdet(precision)[1]
        return log_determinant + gram.sum(), (log_determinant, gram, flat[0] @ precision)

    def computed(parameters, plan):
        factor = plan.factor(kernels_at(parameters), weights)
        parts = factor.log_determinant(), factor.gram(columns), factor.solve(columns[0])
        return parts[0] + parts[1].sum(), parts

    plan = Vecchia(neighbours).prepare(sites, kernels_at(PARAMETERS))
    slopes, parts = jax.jit(jax.grad(computed, has_aux=True))(PARAMETERS, plan)
    for part, exact in zip(parts, expected(PARAMETERS)[1], strict=True):
        np.testing.assert_allclose(np.reshape(part, np.shape(exact)), exact, rtol=1e-9, atol=1e-9)
    np.testing.assert_allclose(slopes, gradient(lambda at: expected(at)[0], PARAMETERS), rtol=1e-7)


@pytest.mark.slow
def test_second_derivatives_and_batches_match_the_dense_solver(x64):
    sites, values = scattered(5), np.arange(5.0).reshape(1, 1, 1, 5)

    def curvatures(solver):
        plan = solver.prepare(sites, [Matern(), White()])

        def deviance(length):
            factor = plan.factor([Matern(1.5, 1.0, length), White(0.3)], [np.eye(1)] * 2)
            return factor.log_determinant() + factor.gram(values).sum()

        return jax.jit(jax.vmap(jax.hessian(deviance)))(np.array([0.2, 0.9]))

    np.testing.assert_allclose(curvatures(Vecchia()), curvatures(Exact()), rtol=1e-8)


def test_all_neighbours_equal_the_dense_answer(x64):
    sites, values = scattered(30), np.random.default_rng(0).normal(size=60)
    weights = [np.array([[2.0, -0.7], [-0.7, 1.0]]), np.diag([1.0, 3.0])]
    kernels = [Matern(2.5, 1.0, 0.3), Matern(0.5, 0.1, 0.1)]

    @jax.jit
    def results(plan):
        factor = plan.factor(kernels, weights)
        return factor.log_determinant(), factor.gram(values.reshape(1, 1, 2, 30))[0, 0]

    dense = np.kron(weights[0], matern(cdist(sites, sites), 2.5, 1.0, 0.3))
    dense += np.kron(weights[1], matern(cdist(sites, sites), 0.5, 0.1, 0.1))
    expected = np.linalg.slogdet(dense)[1], values @ np.linalg.solve(dense, values)
    np.testing.assert_allclose(results(Vecchia(29).prepare(sites, kernels)), expected, rtol=1e-10)


def test_the_colouring_matches_numpy(x64):
    sites, at = scattered(90), PARAMETERS[:3]
    white, target = np.random.default_rng(0).normal(size=(2, 2, 90))
    plan = Vecchia(6).prepare(sites, [Matern()])

    def score(parameters):
        root = plan.square_root(Matern(*parameters))
        return (root.multiply(white) * target).sum(), root

    def expected(parameters):
        return np.linalg.inv(vecchia_precision(matern(cdist(sites, sites), *parameters), sites, 6))

    slopes, root = jax.jit(jax.grad(score, has_aux=True))(at)
    columns, variance, footprint = jax.jit(
        lambda traced: (traced.apply(jnp.eye(90)), traced.innovation_variance, traced.footprint)
    )(root)
    columns = np.asarray(columns)
    np.testing.assert_allclose(columns.T @ columns, expected(at), atol=1e-7)
    np.testing.assert_allclose(variance, np.diagonal(columns) ** 2, rtol=1e-12)
    np.testing.assert_allclose(footprint, (columns**2).sum(axis=1), rtol=0.6)
    exact = gradient(lambda point: (white @ expected(point) * target).sum(), at)
    np.testing.assert_allclose(slopes, exact, rtol=1e-6)


def test_repeated_sites_are_finite_and_equal_dense_for_any_order(x64):
    sites, values = np.array([[0.0], [0.0], [1.0]]), np.array([[[[0.5, 0.5, -1.0]]]])
    plan = Vecchia().prepare(sites, [Matern()])

    def results(parameters):
        factor = plan.factor([Matern(*parameters)], [np.eye(1)])
        covariance = plan.square_root(Matern(*parameters)).multiply(jnp.eye(3))
        quadratic = factor.gram(values).sum()
        return factor.log_determinant() + quadratic + covariance.sum(), (quadratic, covariance)

    compiled = jax.jit(jax.grad(results, has_aux=True))
    distinct = values.ravel()[1:]

    def expected(parameters):
        dense = matern(cdist(sites, sites), *parameters)
        quadratic = distinct @ np.linalg.solve(dense[1:, 1:], distinct)
        # The repeat's conditional variance is a fixed share of the kernel's.
        log_determinant = np.linalg.slogdet(dense[1:, 1:])[1] + np.log(dense[0, 0])
        return log_determinant + quadratic + dense.sum(), quadratic, dense

    for nu in (0.2, 0.5, 1.0, 8.0):
        at = np.array([nu, 1.3, 0.8])
        slopes, (quadratic, covariance) = compiled(at)
        np.testing.assert_allclose(quadratic, expected(at)[1], rtol=1e-8)
        np.testing.assert_allclose(covariance, expected(at)[2], atol=1e-8)
        np.testing.assert_allclose(
            slopes, gradient(lambda point: expected(point)[0], at), rtol=1e-6
        )


def test_an_indefinite_covariance_gives_nan_and_a_zero_scale_gives_zero(x64):
    plan = Vecchia(3).prepare(scattered(8), [Matern(), White()])

    @jax.jit
    def results():
        factor = plan.factor([Matern(1.5, 1, 1), White(0.5)], [np.eye(1), -np.eye(1)])
        root = plan.square_root(Matern(1.5, 0.0, 1))
        return factor.log_determinant(), root.apply(jnp.ones((1, 8)))

    log_determinant, field = results()
    assert np.isnan(log_determinant) and not np.any(field)


@pytest.mark.parametrize(
    ("kernel", "units"),
    [
        (Matern(length=[None, None]), [1e3, 1e-2]),
        (White() + Separable(Matern(), SquaredExponential()), [1e3, 1e-2]),
        (Matern(), 1e-6),
    ],
)
def test_an_axis_with_its_own_length_may_have_its_own_units(kernel, units):
    given, rescaled = (
        Vecchia(4).prepare(scattered(40) * stretch, [kernel]) for stretch in (1, units)
    )
    np.testing.assert_array_equal(given.sites[given.members], rescaled.sites[rescaled.members])


def test_neighbours_reach_across_the_date_line():
    sites = np.array([[179.0, 0], [-179, 0], [0, 0], [90, 0], [-90, 0]])
    plan = Vecchia(1).prepare(sites, [White(), Matern(distance=Sphere())])
    assert {0, 1} in [set(block) for block in plan.sites[plan.members].T]


@pytest.mark.parametrize("neighbours", [0, 2.5, "all"])
def test_bad_neighbours_are_refused(neighbours):
    with pytest.raises(InputError, match="whole number"):
        Vecchia(neighbours)
